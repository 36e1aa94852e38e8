"""Each check of reliability fails the cells that it should, and no failure hides another."""

from dataclasses import fields, replace

import numpy as np
import pytest

import deepinc
from deepinc.estimation.diagnostics import Diagnostics
from deepinc.estimation.reliability import CHECKS, failures
from deepinc.results.review import judged
from deepinc.results.tables import tabulated

from helpers import LINEAR, ROLES, balanced, said

SOUND = {"observed": 500, "clusters": 500, "ess": 400, "mean_weight": 1, "events": 100}
SOUND |= {"lasting": 0.5}
# For each check: a diagnostic, a value that passes, and one that fails. See docs/diagnostics.md.
EDGES = {
    "observed": ("observed", 10, 9),
    "stranded": ("stranded", 0.0, 0.1),
    "vanishing": ("vanishing", 0.04, 0.06),
    "lasting": ("lasting", 0.02, 0.005),
    "straying": ("straying", 0.04, 0.06),
    "tail": ("tail", 0.09, 0.11),
    "mean_weight": ("mean_weight", 0.85, 0.8),  # with 400 subjects, 3.5 and 5 standard errors
    "events": ("events", 0.5, 0),
    "constant": ("skewness", 0, np.nan),
    "skewness": ("skewness", 3.9, 4.1),
    "clusters": ("clusters", 4, 3),
    "biased": ("biased", 0, 1),
}


@pytest.mark.parametrize("key", [key for key, check in CHECKS.items() if check.fails])
def test_each_check_alone_fails_a_cell_past_its_limit(key):
    name, passes, fails = EDGES[key]
    values = {f.name: np.full((1, 2, 1), float(SOUND.get(f.name, 0))) for f in fields(Diagnostics)}
    cells = Diagnostics(**values | {name: np.array([[[passes], [fails]]], float)})
    found = {k: v.ravel().tolist() for k, v in failures(cells, [], np.ones(1, bool)).items()}
    assert {k: failed for k, failed in found.items() if any(failed)} == {key: [False, True]}


def test_an_average_forgives_few_early_events_but_not_a_bias_behind_them():
    record = deepinc.fit(balanced(400), **ROLES, **LINEAR)._record
    early = np.broadcast_to(np.arange(3)[:, None] == 0, record.cells.ess.shape)

    def reliable(**changes):
        cells = replace(record.cells, events=np.where(early, 0.0, 100.0), **changes)
        return deepinc.Result(tabulated(judged(replace(record, cells=cells)))).average()["reliable"]

    assert reliable().all()
    assert not reliable(biased=early * 1.0).any()


def test_rows_with_a_certain_treatment_are_found_however_and_whenever_they_are_named():
    table = balanced(300).assign(must=lambda t: t["a"] * (t["id"] % 3 == 0))
    options = ROLES | LINEAR | {"covariates": ["x", "must"]}
    column, rule = (deepinc.fit(table, **options, only=only) for only in ("must", "must == 1"))
    freed = column.estimate(only=None)
    for result in (column, rule, freed.estimate(only="must")):
        assert result.tidy().query("reliable")["delta"].unique().tolist() == [1]
        assert any("'a' is certain" in warning for warning in result.warnings)
    (finding,) = column.findings().query("key == 'certain'").itertuples()
    assert finding.severity == "serious"
    assert finding.cells == column.tidy().query("delta != 1").index.tolist()
    assert column.summary().splitlines()[1] == f"Warning: {finding.text} {finding.remedy}"
    assert freed.tidy()["reliable"].all()
    assert not any("certain" in warning for warning in freed.warnings)


@pytest.mark.parametrize("intervention", ["risk", "shift"])
def test_a_map_acts_once_on_a_treatment_that_is_fixed_at_the_start(intervention):
    table, rng = balanced(600), np.random.default_rng(0)
    levels, delta = ([0, 1], 0.5) if intervention == "risk" else ([0, 1, 2], -1)
    table["a"] = rng.choice(levels, 600).repeat(3)
    table["y"] = table["a"] + rng.normal(0, 0.3, 1800)
    options = LINEAR | {"deltas": [delta], "intervention": intervention}
    rows = deepinc.fit(table, **ROLES, **options, doses=levels if levels[2:] else []).contrast()
    assert rows["reliable"].all()
    once = -0.25 if intervention == "risk" else -2 / 3
    assert ((rows["estimate"] - once).abs() < 3 * rows["std_error"]).all()


def test_coarse_steps_under_a_map_bring_advice_that_can_be_followed():
    table = balanced(300, 6).eval("stop = time").eval("start = time - 1")
    table["y"] = (table["time"] == 6) & (table["y"] > 1)
    options = {"time": None, "start": "start", "stop": "stop", "intervention": "risk"}
    advice = said(table, **options, every=3)
    assert "Give every=1;" in advice
    assert "refine" not in advice
    assert "no effect is reliable" not in said(table, **options, every=1)
