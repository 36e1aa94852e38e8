"""The models behind learner=linear, forest and stack, and those of the user's own."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from scipy.optimize import nnls
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin, is_classifier
from sklearn.ensemble import RandomForestRegressor
from sklearn.model_selection import KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.svm import SVR

from deepinc.data.arrays import Array
from deepinc.errors import InputError
from deepinc.learners.options import LearnerOptions
from deepinc.learners.protocol import Unsaved
from deepinc.learners.regression.ridge import ridge
from deepinc.learners.regression.selection import fit_sparse
from deepinc.learners.tabular.learner import TabularLearner

_TREES = 100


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
    """Ridge regression. With `by_arm`, each term is also multiplied by the first: A."""

    def __init__(self, by_arm: bool = True) -> None:
        self.by_arm = by_arm

    def fit(self, x: Array, y: Array, sample_weight: Array | None = None) -> Self:
        coef, intercept = ridge(self._terms(x), y.reshape(len(y), -1), _weights(sample_weight, y))
        self.coef_, self.intercept_ = coef.reshape(-1, *y.shape[1:]), intercept
        return self

    def predict(self, x: Array) -> Array:
        return self._terms(x) @ self.coef_ + self.intercept_

    def _terms(self, x: Array) -> Array:
        return np.hstack([x, x[:, :1] * x[:, 1:] / 2]) if self.by_arm else x

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


def _forest(seed: int | None = None) -> RandomForestRegressor:
    return RandomForestRegressor(_TREES, min_samples_leaf=10, max_features=0.5, random_state=seed)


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
    """Makes `learner=linear`."""
    return TabularLearner(
        Logistic(),
        Linear(),
        "linear and logistic regressions at each step",
        "learner=linear misses confounding that is not linear in the history, and its intervals "
        "may not allow for that. Confirm the result with the default learner.",
        options.lags,
        Linear(by_arm=False),
    )


def forest(options: LearnerOptions) -> TabularLearner:
    """Makes `learner=forest`."""
    return TabularLearner(_forest(), _forest(), "random forests at each step", lags=options.lags)


def stack(options: LearnerOptions) -> TabularLearner:
    """Makes `learner=stack`."""
    return TabularLearner(
        SuperLearner(),
        SuperLearner(),
        "a super learner of a support vector machine, a random forest and nearest neighbours",
        lags=options.lags,
    )


def own_learner(choice: Any, lags: int | None) -> TabularLearner:
    """A learner from the user's own model, or from a pair (classifier, regressor)."""
    if isinstance(choice, Unsaved):
        return TabularLearner(choice, choice, "a scikit-learn model at each step")
    paired = isinstance(choice, tuple | list)
    pair = tuple(choice) if paired else (choice, choice)
    if len(pair) != 2 or not all(map(_is_model, pair)):
        raise InputError(
            "learner must be a name, a scikit-learn model that predicts, such as Ridge() "
            f"with its brackets, or a pair (classifier, regressor), not {choice!r}."
        )
    classifier, regressor = pair
    if is_classifier(classifier) and not hasattr(classifier, "predict_proba"):
        raise InputError(f"{classifier!r} gives no probabilities. Choose one with predict_proba.")
    names = [type(model).__name__ for model in pair]
    caveat, on_history = "", None
    if is_classifier(regressor):
        regressor, on_history, names[1] = Linear(), Linear(by_arm=False), "ridge regression"
        caveat = (
            f"{type(pair[1]).__name__} is a classifier, but the sequential regressions have real "
            "targets even for a 0/1 outcome, so the outcome was modelled by linear regression. "
            "To choose that model, give learner=(classifier, regressor)."
        )
    description = f"{names[0]} for the probabilities and {names[1]} for the outcome, at each step"
    return TabularLearner(classifier, regressor, description, caveat, lags, on_history)


def _is_model(model: Any) -> bool:
    methods = all(hasattr(model, name) for name in ("get_params", "fit", "predict"))
    return methods and not isinstance(model, type)
