"""Against figures from R 4.5, with survey 4.5 and survival 3.8. Each test gives the call."""

import numpy as np
import pandas as pd
import pytest

import deepinc
from deepinc.report.contents import Contents
from deepinc.results.participants import at_risk

from helpers import LINEAR, ROLES, balanced


def survey():
    """Six strata of five clusters. Some clusters have weight 0, and group 1 is in few."""
    table = balanced(600, 1).assign(psu=lambda t: t["id"] // 20)
    table = table.eval("region = psu // 10").eval("urban = psu % 2").eval("g = 1 * (psu % 10 < 4)")
    weight = (1 + table["id"] % 3) * ((table["psu"] < 10) | (table["psu"] % 10 < 6))
    return table.assign(w=weight, y=table["y"] + 3 * table["region"])


def spells():
    rng, n = np.random.default_rng(0), 900
    times = rng.exponential([400, 900, 700], (n, 3)).round() + 1
    status = np.array([1, 2, 0])[times.argmin(1)]
    return pd.DataFrame({"a": rng.integers(0, 2, n), "t": times.min(1), "status": status})


def drifting():
    table = balanced(500, 4)
    return table.assign(x=table["x"] + table["a"] + 2.5 * table["time"])


def test_weights_of_zero_several_strata_and_each_subgroups_freedom(tmp_path):
    """d <- svydesign(~psu, strata = ~interaction(region, urban), weights = ~w); then for d and
    each subset(d, g == k): SE(svymean(~y, .)) and confint(svymean(~y, .), df = degf(.))."""
    design = {"cluster": "psu", "strata": ["region", "urban"], "weights": "w", "by": "g"}
    result = deepinc.fit(survey(), **ROLES, **LINEAR, **design, folder=tmp_path)
    for found in (result, deepinc.load(tmp_path).estimate(draws=500)):
        rows = found.tidy().query("delta == 1")
        np.testing.assert_allclose(rows["std_error"], [0.298088, 0.687200, 0.642726], rtol=1e-5)
        np.testing.assert_allclose(rows["conf_high"], [3.597459, 4.115741, 5.168131], rtol=1e-5)
    assert "stratified by region and urban" in (tmp_path / "report.html").read_text()
    assert result.tipping()["confounding_interval"].notna().all()
    assert deepinc.pool([result, result]).contrast(group=0)["band_high"].notna().all()


def test_the_numbers_at_risk_and_the_headlines_unadjusted_risk():
    """summary(survfit(Surv(t, factor(status)) ~ 1), times = seq(0, 300, 60))."""
    roles = {"stop": "t", "treatment": "a", "outcome": "status", "event": 1, "competing": 2}
    result = deepinc.fit(spells(), **roles, **LINEAR, every=60, until=300, labels={"t": "day"})
    assert [*at_risk(result._record.study).values()] == [900, 681, 491, 366, 267, 208]
    assert "at day 300" in result.summary()
    risk = result.summary().partition("Aalen-Johansen risk is ")[2].partition("%")[0]
    assert float(risk) == pytest.approx(45.495, abs=0.15)


def test_the_standardised_difference_is_taken_within_each_step():
    """The mean over times of diff(tapply(x, a, mean)) / sqrt(mean(tapply(x, a, var)))."""
    balance = Contents(deepinc.fit(drifting(), **ROLES, **LINEAR)._record).balance
    assert balance["before"][0] == pytest.approx(0.988, abs=0.005)
