"""The tabular learners and the paper's comparison estimators."""

import numpy as np
import pytest
from scipy import stats
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import deepinc
from deepinc.estimation import Grid
from deepinc.estimation.estimators.sdr import RobustRecursion
from deepinc.estimation.recursion import Recursion

from helpers import (
    DELTAS,
    LINEAR,
    QUICK,
    ROLES,
    balanced,
    errors_in_se,
    scenario,
    simulate,
    trained,
)

OWN = [
    HistGradientBoostingRegressor(max_iter=30, max_depth=3),
    LogisticRegression(),
    (LogisticRegression(), LinearRegression()),
]


@pytest.mark.parametrize("learner", ["linear", "forest", "stack", *OWN], ids=str)
@pytest.mark.usefixtures("no_balance_check")
def test_tabular_learners_find_the_truth(learner):
    table, roles = simulate("clinic", 600, steps=2)
    result = deepinc.fit(table, **roles, **LINEAR | {"learner": learner}, horizons="last")
    truth = scenario("clinic", 2).truth(DELTAS, 300_000)[-1]
    assert np.abs(errors_in_se(result.tidy(), truth)).max() < 3
    assert result.scores().set_index("head")["skill"]["outcome"] > 0.25


def test_unusable_learners_are_refused():
    table = balanced().assign(w=lambda t: 1 + t["id"])
    for learner, message in (
        (SVC(), "no probabilities"),
        (3, "scikit-learn"),
        (LinearRegression, "with its brackets"),
        (StandardScaler(), "that predicts"),
        (PoissonRegressor(), "any real target"),
        (KNeighborsRegressor(), "survey weights"),
    ):
        with pytest.raises(deepinc.InputError, match=message):
            deepinc.fit(table, **ROLES, **LINEAR | {"learner": learner}, weights="w")


def test_a_classifier_for_the_outcome_is_not_replaced_in_silence():
    pair = (LogisticRegression(), LogisticRegression())
    with pytest.warns(deepinc.DeepincWarning, match=r"modelled by linear.*\(classifier, regressor"):
        deepinc.fit(balanced(), **ROLES, **LINEAR | {"learner": pair})
    pair = (LogisticRegression(), LinearRegression())
    result = deepinc.fit(balanced(), **ROLES, **LINEAR | {"learner": pair})
    assert not any("classifier" in text for text in result.warnings)


@pytest.mark.parametrize(("untreated", "expected"), [(4, 0.95), (150, 0)])
def test_no_treated_row_fixes_the_propensity_only_if_the_step_is_not_thin(untreated, expected):
    """Treatment goes on with a chance of 0.95, but nobody in training has it at the last step."""
    table, rng = balanced(301, 4), np.random.default_rng(0)
    switches = (rng.random(len(table)) < 0.05) | ((table["time"] == 1) & (table["id"] % 2 == 0))
    table["a"] = switches.groupby(table["id"]).cumsum() % 2
    table.loc[table["id"] == 300, "a"] = 1
    before = table.query("time == 3").sort_values("a", kind="stable")["id"]
    stay = before.head(4) if untreated == 4 else range(untreated)
    table = table[(table["time"] < 4) | table["id"].isin([*stay, 300])]
    table.loc[(table["time"] == 4) & (table["id"] < 300), "a"] = 0
    panel = deepinc.check(table, **ROLES).panel
    held = panel.ids == "300"
    gates = trained(panel.take(~held), panel.take(held), learner="linear").test_gates
    assert gates.propensity[0, 3] == pytest.approx(expected, rel=0.1)


def test_survey_weights_reach_a_wrapped_model():
    table, model = balanced(200, 1).assign(w=lambda t: np.exp(t["x"])), LinearRegression()
    search = GridSearchCV(model, {"fit_intercept": [True]}, cv=2)
    plain, *wrapped = (
        deepinc.fit(table, **ROLES, **LINEAR | {"learner": learner}, weights="w").tidy()["estimate"]
        for learner in (model, make_pipeline(StandardScaler(), model), search)
    )
    np.testing.assert_allclose(wrapped, [plain, plain], atol=1e-5)


def test_the_linear_learner_names_its_limit():
    with pytest.warns(deepinc.DeepincWarning, match="not linear in the history"):
        deepinc.fit(balanced(), **ROLES, **LINEAR)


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
