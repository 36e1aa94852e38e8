"""Confounders that are summaries of a history: finding them, and saying when they were missed."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import deepinc
from deepinc.learners.heads import Given
from deepinc.learners.history.scaling import Scaling
from deepinc.learners.history.summaries import FlatHistory, candidates, chosen_lags
from deepinc.learners.protocol import Task
from deepinc.learners.sparse.model import SparseModel

from helpers import LINEAR, QUICK, ROLES, balanced, errors_in_se, read

CONFOUNDERS = {
    "peak": lambda x, by: 1.2 * x.groupby(by).cummax(),
    "latch": lambda x, by: 2.5 * ((x < -0.3) & (x.groupby(by).shift() < -0.3)).groupby(by).cummax(),
    "plain": lambda x, by: x,
}


def study(name, n=2000):
    """The treatment does nothing, so every contrast is 0."""
    table, rng = balanced(n, 6), np.random.default_rng(1)
    table["u"] = CONFOUNDERS[name](table["x"], table["id"])
    table["pi"] = expit(table["u"] - 1.5)
    table["a"] = rng.random(len(table)) < table["pi"]
    return table.assign(y=table["u"] + rng.normal(size=len(table)))


@pytest.mark.parametrize(("name", "learner"), [("peak", "neural"), ("latch", "sparse")])
def test_the_search_finds_the_summary(name, learner, tmp_path):
    table = study(name)
    result = deepinc.fit(table, **ROLES, **QUICK, learner=learner, horizons="last", folder=tmp_path)
    rows = table.merge(result.predictions())
    assert np.sqrt(np.mean((rows["propensity"] - rows["pi"]) ** 2)) < 0.025
    assert np.abs(errors_in_se(result.contrast().query("delta != 1"), 0)).max() < 3
    assert result.balance()["balanced"].all()
    assert deepinc.load(tmp_path).estimate().tidy().equals(result.tidy())


def test_a_missed_summary_is_named_and_adding_it_mends_the_estimate():
    table, options = study("latch"), LINEAR | {"horizons": "last"}
    with pytest.warns(deepinc.DeepincWarning, match="higher of two values in a row of 'x' still"):
        blind = deepinc.fit(table, **ROLES, **options)
    told = deepinc.fit(table, **ROLES | {"covariates": ["x", "u"]}, **options)
    errors = [
        np.abs(errors_in_se(r.contrast().query("delta != 1"), 0)).max() for r in (blind, told)
    ]
    assert errors[1] < 3 < errors[0]
    assert told.balance()["balanced"].all()


def test_a_trial_randomised_by_cluster_is_balanced():
    table, rng = balanced(900, 2), np.random.default_rng(0)
    table["c"] = table["id"] // 30
    x, a, y = rng.normal(size=(3, 30))[:, table["c"]]
    table = table.assign(x=x, a=a > 0, y=y + table["y"] / 9)
    assert deepinc.fit(table, **ROLES, **LINEAR, cluster="c").balance()["balanced"].all()


def test_where_nothing_is_missing_nothing_is_found():
    task = Task(read(study("plain")).panel, 0)
    assert SparseModel.fit(task).derived.summaries == []


def test_many_columns_get_the_component_behind_them():
    table, rng = balanced(400, 2), np.random.default_rng(0)
    tests = pd.DataFrame(table[["x"]].to_numpy() + 1.5 * rng.normal(size=(800, 20))).add_prefix("t")
    panel = read(table.join(tests), covariates=list(tests)).panel
    fitted = SparseModel.fit(Task(panel, 0))
    component = fitted.predict(panel)[0].derived[..., 0]
    assert fitted.derived.axes.shape == (20, 1)
    assert abs(np.corrcoef(component.ravel(), read(table).panel.covariates.ravel())[0, 1]) > 0.93


def test_no_summary_sees_a_later_step():
    signals = np.random.default_rng(0).normal(size=(9, 6, 2)).astype(np.float32)
    changed, early = signals.copy(), np.broadcast_to(np.arange(6) < 3, (9, 6))
    changed[:, 3:] *= -5
    (summaries, one), (_, other) = (
        candidates(s, [0, 1], [], [0, 1], early) for s in (signals, changed)
    )
    np.testing.assert_array_equal(one, other)
    np.testing.assert_array_equal(one.T, [summary.values(changed)[early] for summary in summaries])


def test_a_tabular_history_is_bounded_in_a_long_study_alone():
    panel = read(balanced(20, 40)).panel
    history = FlatHistory(Scaling.fit(panel)(panel), chosen_lags(None, 40))
    widths = [history.at(s, panel.present[:, s], Given.HISTORY).shape[1] for s in (4, 10, 39)]
    assert widths == [13, 28, 28]  # five x, four a and four y; and five summaries of each
    assert (chosen_lags(None, 15), chosen_lags(2, 15)) == (15, 2)


def test_a_bounded_history_still_holds_a_running_peak():
    result = deepinc.fit(study("peak"), **ROLES, **LINEAR, horizons="last", lags=0)
    assert np.abs(errors_in_se(result.contrast().query("delta != 1"), 0)).max() < 3
