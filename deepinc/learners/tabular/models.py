"""The models behind learner=linear, forest and stack."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from scipy.optimize import nnls
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import RandomForestRegressor
from sklearn.model_selection import KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.svm import SVR

from deepinc.data.arrays import Array
from deepinc.learners.options import LearnerOptions
from deepinc.learners.ridge import ridge
from deepinc.learners.sparse import fit_sparse
from deepinc.learners.tabular.learner import TabularLearner


def _weights(sample_weight: Array | None, y: Array) -> Array:
    return np.ones(len(y)) if sample_weight is None else sample_weight


class Logistic(RegressorMixin, BaseEstimator):
    """Sparse logistic regression, which predicts the probability."""

    def fit(self, x: Array, y: Array, sample_weight: Array | None = None) -> Self:
        terms = np.arange(x.shape[1])
        hurdles = np.full(len(terms), max(2.0, 1.5 * np.log(len(terms))))
        self.coef_ = fit_sparse(
            x, y.astype(float), _weights(sample_weight, y), terms, hurdles, True
        )
        return self

    def predict(self, x: Array) -> Array:
        return expit(x @ self.coef_[:-1] + self.coef_[-1])


class Linear(RegressorMixin, BaseEstimator):
    """Ridge regression, with every term also multiplied by the first, which is the treatment."""

    def fit(self, x: Array, y: Array, sample_weight: Array | None = None) -> Self:
        coef, intercept = ridge(self._terms(x), y.reshape(len(y), -1), _weights(sample_weight, y))
        self.coef_, self.intercept_ = coef.reshape(-1, *y.shape[1:]), intercept
        return self

    def predict(self, x: Array) -> Array:
        return self._terms(x) @ self.coef_ + self.intercept_

    @staticmethod
    def _terms(x: Array) -> Array:
        return np.hstack([x, x[:, :1] * x[:, 1:] / 2])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


def _forest(seed: int | None = None) -> RandomForestRegressor:
    return RandomForestRegressor(100, min_samples_leaf=10, max_features=0.5, random_state=seed)


class SuperLearner(RegressorMixin, BaseEstimator):
    """A support vector machine, a forest and nearest neighbours, weighted by cross-validation.

    scikit-learn's stacking would not do: nearest neighbours refuse the survey weights that it
    passes on, and its weights need not sum to one.
    """

    def __init__(self, random_state: int | None = None) -> None:
        self.random_state = random_state

    def fit(self, x: Array, y: Array, sample_weight: Array | None = None) -> Self:
        weights, held_out = _weights(sample_weight, y), np.zeros((len(y), 3))
        for train, test in KFold(3, shuffle=True, random_state=self.random_state).split(x):
            models = self._members(x[train], y[train], weights[train])
            held_out[test] = np.column_stack([model.predict(x[test]) for model in models])
        mix = nnls(held_out * np.sqrt(weights)[:, None], y * np.sqrt(weights))[0]
        self.mix_ = mix / mix.sum() if mix.any() else np.full(3, 1 / 3)
        self.members_ = self._members(x, y, weights)
        return self

    def predict(self, x: Array) -> Array:
        return np.column_stack([model.predict(x) for model in self.members_]) @ self.mix_

    def _members(self, x: Array, y: Array, weights: Array) -> list[Any]:
        return [
            SVR(epsilon=0.1 * y.std()).fit(x, y, weights),
            _forest(self.random_state).fit(x, y, weights),
            KNeighborsRegressor(min(len(y), max(5, round(np.sqrt(len(y)))))).fit(x, y),
        ]


def linear(options: LearnerOptions) -> TabularLearner:
    return TabularLearner(
        Logistic(),
        Linear(),
        "linear and logistic regressions at each step",
        "learner=linear misses confounding that is not linear in the history, and its intervals "
        "do not allow for that. Confirm the result with the default learner.",
        lags=options.lags,
    )


def forest(options: LearnerOptions) -> TabularLearner:
    return TabularLearner(_forest(), _forest(), "random forests at each step", lags=options.lags)


def stack(options: LearnerOptions) -> TabularLearner:
    return TabularLearner(
        SuperLearner(),
        SuperLearner(),
        "a super learner of a support vector machine, a random forest and nearest neighbours",
        lags=options.lags,
    )
