"""The tabular learners, and scikit-learn's models in their place."""

import numpy as np
import pytest
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import deepinc

from helpers import (
    DELTAS,
    LINEAR,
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
