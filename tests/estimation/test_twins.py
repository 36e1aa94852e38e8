"""Whole fits against the same estimator worked by hand, on the same folds."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import deepinc

from helpers import ROLES

pytestmark = pytest.mark.shapes

N, DELTA = 600, 3.0


@pytest.fixture(scope="module")
def study():
    """Two steps and a final outcome that no linear model fits. People leave at both steps."""
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2, (N, 2))
    a = (rng.random((N, 2)) < 0.3 + 0.35 * x) * 1
    stays = np.cumprod(rng.random((N, 2)) < 0.9 - 0.2 * x + 0.05 * a, axis=1) == 1
    y = 2 * x[:, 1] * a[:, 1] * (1 + a[:, 0]) - x[:, 0] + rng.uniform(-3, 3, N)
    first = pd.DataFrame({"id": range(N), "time": 1, "x": x[:, 0], "a": a[:, 0], "y": np.nan})
    second = first.assign(time=2, x=x[:, 1], a=a[:, 1], y=np.where(stays[:, 1], y, np.nan))
    return pd.concat([first, second[stays[:, 0]]]), x, a, stays, y


def by_hand(estimator, x, a, stays, y, train):
    def regress(features, target, rows):
        def matrix(columns):
            return np.column_stack([np.ones(N), *columns])

        coef = np.linalg.lstsq(matrix(features)[train & rows], target[train & rows])[0]
        return lambda *columns: matrix(columns) @ coef

    everyone, ones = np.ones(N, bool), np.ones(N)
    histories = [[x[:, 0]], [x[:, 0], a[:, 0], x[:, 1]]]
    target, residuals = y, np.zeros(N)
    for s, present in ((1, stays[:, 0]), (0, everyone)):
        h, took = histories[s], a[:, s]
        pi = regress(h, took, present)(*h)
        omega = regress([*h, took], stays[:, s] * 1.0, present)(*h, took).clip(0.01, 1)
        q, w = DELTA * pi / (DELTA * pi + 1 - pi), (DELTA * took + 1 - took) / (DELTA * pi + 1 - pi)
        m = regress([*h, took], target, stays[:, s])
        m0, m1 = (m(*h, arm * ones) * (estimator != "ipw") for arm in (0, 1))
        value, fitted = q * m1 + (1 - q) * m0, np.where(took, m1, m0)
        later = y if s == 1 else residuals
        residuals = value + w * (fitted - value + stays[:, s] / omega * (later - fitted))
        target = residuals if estimator == "sdr" else value
    return residuals


@pytest.mark.parametrize("estimator", ["efficient", "ipw", "sdr"])
def test_the_estimator_is_its_twin(study, estimator):
    table, *arrays = study
    result = deepinc.fit(
        table, **ROLES, deltas=[DELTA], folds=2, learner=LinearRegression(), estimator=estimator
    )
    fold = result.predictions().groupby("id")["fold"].first().to_numpy()

    def twin(name):
        return np.choose(fold - 1, [by_hand(name, *arrays, train=fold != k) for k in (1, 2)])

    row = result.tidy().iloc[0]
    assert row["estimate"] == pytest.approx(twin(estimator).mean(), abs=1e-6)
    assert row["std_error"] == pytest.approx(twin(estimator).std(ddof=1) / np.sqrt(N), abs=1e-6)
    others = {"efficient", "ipw", "sdr"} - {estimator}
    assert min(abs(row["estimate"] - twin(name).mean()) for name in others) > 1e-4
