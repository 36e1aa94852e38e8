"""The paper's comparison estimators, and positivity at delta = 0 and at infinity."""

import numpy as np
import pytest
from scipy import stats

import deepinc
from deepinc.estimation import Grid
from deepinc.estimation.estimators.sdr import RobustRecursion
from deepinc.estimation.recursion import Recursion

from helpers import (
    LINEAR,
    QUICK,
    ROLES,
    balanced,
    errors_in_se,
    scenario,
    simulate,
    trained,
)


@pytest.mark.parametrize("estimator", ["finishers", "complete_case"])
@pytest.mark.parametrize(("name", "warned"), [("survival", True), ("clinic", False)])
def test_keeping_some_subjects_warns_of_terminal_events(estimator, name, warned):
    table, roles = simulate(name, 300, steps=3)
    result = deepinc.fit(table, **roles, **LINEAR | {"deltas": [0, 1]}, estimator=estimator)
    assert any("With terminal events" in text for text in result.warnings) == warned


@pytest.mark.parametrize("estimator", ["efficient", "sdr", "ipw", "plugin", "finishers"])
def test_only_ignoring_dropout_biases_the_papers_study(estimator):
    table, roles = simulate("paper28", 4000)
    result = deepinc.fit(table, **roles, **QUICK, horizons="last", estimator=estimator)
    errors = errors_in_se(result.tidy(), np.ones(3))
    assert errors.min() > 4 if estimator == "finishers" else np.abs(errors).max() < 3
    assert any("not valid" in text for text in result.warnings) == (
        estimator not in ("efficient", "sdr")
    )


@pytest.mark.parametrize(
    ("estimator", "options"), [("sdr", QUICK), ("sdr", LINEAR), ("gcomp", LINEAR)]
)
def test_observed_against_never_treated(estimator, options):
    table, roles = simulate("survey", 3000, steps=3)
    truth = scenario("survey", 3).truth([0, 1], 500_000)
    options = options | {"deltas": [1], "against": 0, "resamples": 40}
    rows = deepinc.fit(table, **roles, **options, estimator=estimator).contrast()
    assert np.abs(errors_in_se(rows, truth[:, 1] - truth[:, 0])).max() < 3
    assert (rows["conf_high"] < 0).all()


def test_sdr_regressions_survive_a_wrong_later_model():
    """At the last step m misses x^2; weights repair the first step's m only under sdr."""
    table, rng = balanced(20_000, 2), np.random.default_rng(5)
    table["a"] = (rng.random(len(table)) < 1 / (1 + np.exp(1 - table["x"]))).astype(int)
    table["y"] = table["x"] ** 3
    panel = deepinc.check(table, **ROLES).panel
    fit = trained(panel, panel, learner="linear")
    grid = Grid(np.array([1]), np.array([np.inf]))
    plain, robust = (
        list(kind(fit, grid, 0.01).outcomes())[-1].treated.mean()
        for kind in (Recursion, RobustRecursion)
    )
    assert abs(robust) < 0.15 < 0.3 < abs(plain)  # the truth is E[x^3] = 0


def test_the_bootstrap_of_g_computation_matches_a_means_error():
    table = balanced(400, 1).assign(a=0)
    with pytest.warns(deepinc.DeepincWarning, match="not guaranteed"):
        rows = deepinc.fit(table, **ROLES, **LINEAR, estimator="gcomp", resamples=300).tidy()
    np.testing.assert_allclose(rows["std_error"], table["y"].sem(), rtol=0.12)


def test_the_complete_case_contrast_is_a_difference_of_means():
    table, roles = simulate("clinic", 2000, steps=2)
    finishers = (
        table.dropna().groupby("subject").filter(lambda rows: len(rows) == 2).groupby("subject")
    )
    last, doses = finishers["outcome"].last(), finishers["treated"].sum()
    always, never = last[doses == 2], last[doses == 0]
    result = deepinc.fit(table, **roles, estimator="complete_case", against=0)
    row = result.contrast().iloc[-1]
    assert not result.contrast()["reliable"].any()
    assert row["estimate"] == pytest.approx(always.mean() - never.mean())
    assert row["std_error"] == pytest.approx(
        np.hypot(stats.sem(always), stats.sem(never)), rel=0.01
    )


def test_always_treating_a_placebo_arm_is_flagged():
    table = balanced(1000, 2).assign(arm=lambda t: t["id"] % 2, a=lambda t: t["a"] * (t["id"] % 2))
    with pytest.warns(deepinc.DeepincWarning, match=r"always treat\) needs positivity"):
        result = deepinc.fit(table, **ROLES, **QUICK | {"deltas": [0, np.inf]}, baseline=["arm"])
    assert result.tidy()["reliable"].tolist() == [True, False, True, False]


def _some_always_treated(share):
    table = balanced(2000, 2)
    bound = (table["id"] % 100 < 100 * share).astype(int)
    return table.assign(bound=bound, a=np.maximum(table["a"], bound))


@pytest.mark.parametrize("share", [0, 0.15])
def test_a_minority_that_is_never_untreated_is_flagged(share):
    """The weights of the other 85% look fine."""
    options = LINEAR | {"deltas": [0, 0.5, np.inf], "baseline": ["bound"]}
    rows = deepinc.fit(_some_always_treated(share), **ROLES, **options).diagnostics()
    never = rows["delta"] == 0
    np.testing.assert_allclose(rows["straying"], share * never, atol=0.01)
    assert (rows["reliable"] == ~(never & (share > 0))).all()
    assert (rows["mean_weight"] - 1).abs().max() < 0.25


def test_a_reference_without_positivity_warns_though_it_has_no_rows():
    options = LINEAR | {"deltas": [1], "against": 0, "baseline": ["bound"]}
    result = deepinc.fit(_some_always_treated(0.5), **ROLES, **options)
    assert result.tidy()["reliable"].all()
    assert not result.contrast()["reliable"].any()
    assert any("against delta = 0 are not reliable" in text for text in result.warnings)
    assert any("never treat) needs positivity" in text for text in result.warnings)
