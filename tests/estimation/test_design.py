"""Strata, against their closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import deepinc

from helpers import LINEAR, ROLES, balanced, read


@pytest.fixture(scope="module")
def survey():
    table = balanced(240, 1)
    table = table.assign(region=table["id"] // 30, psu=table["id"] % 3, w=1 + table["id"] % 7)
    return table.assign(y=table["y"] + 2 * table["region"], g=table["id"] % 4 == 0)


def test_strata_give_the_textbook_variance_of_a_weighted_mean(survey, tmp_path):
    design = {"strata": "region", "cluster": "psu", "weights": "w", "by": "g"}
    result = deepinc.fit(survey, **ROLES, **LINEAR, **design)
    assert any("recur in several strata" in text for text in result.warnings)
    rows = result.tidy().query("delta == 1")  # where phi is the outcome itself
    for (_, row), inside in zip(rows.iterrows(), (True, ~survey["g"], survey["g"]), strict=True):
        w = survey["w"] * inside
        scores = w * (survey["y"] - np.average(survey["y"], weights=w)) / w.sum()
        totals = scores.groupby([survey["region"], survey["psu"]]).sum()
        error = np.sqrt((3 * totals.groupby("region").var()).sum())
        assert row["std_error"] == pytest.approx(error)
        freedom = min(16, row["ess"] / 3)  # the design's, unless the weights leave fewer
        reach = stats.t.ppf(0.975, freedom) * error
        assert row["conf_high"] - row["estimate"] == pytest.approx(reach)
    again = deepinc.load(result.save(tmp_path)).estimate(draws=500)
    pd.testing.assert_frame_equal(again.tidy(), result.tidy())


def test_strata_of_one_are_said_or_refused(survey):
    lonely = survey.assign(region=survey["region"].where(survey["id"] > 0, 99))
    assert "1 of the strata hold one subject" in read(lonely, strata="region").audit.warnings[0]
    with pytest.raises(deepinc.InputError, match="Merge"):
        read(survey.assign(s=survey["id"]), strata="s")


def test_a_subgroup_with_one_cluster_in_each_stratum_keeps_its_degrees_of_freedom():
    table = balanced(240, 1)
    table = table.assign(psu=table["id"] // 10, region=table["id"] // 20, g=table["id"] // 10 % 2)
    row = deepinc.fit(table, **ROLES, **LINEAR, cluster="psu", strata="region", by="g").tidy()
    row = row.query("delta == 1")
    reach = (row["conf_high"] - row["estimate"]) / row["std_error"]
    assert reach.iloc[-1] == pytest.approx(stats.t.ppf(0.975, 11))
