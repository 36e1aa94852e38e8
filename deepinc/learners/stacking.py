"""Weights for an ensemble's members, from their out-of-fold predictions (short-stacking).

A head's target is regressed on the members' linear predictors, with weights of 0 or more, and on a
constant. Every choice of members is tried, and each weight must earn its place in likelihood.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.special import expit, log_softmax

from deepinc.data.arrays import Array
from deepinc.learners.regression.newton import effective

# In log-likelihood. The first member, the simplest, is taken as it is unless others do better by
# these prices. Another member's is doubled at `_FEW_EVENTS`, where luck decides a comparison.
_PRICE_OF_A_WEIGHT, _PRICE_OF_A_MEMBER, _FEW_EVENTS = 0.75, 1.0, 30
_SUM_PRECISION = 25.0  # of a prior that the weights sum to 1, give or take a fifth
_MIN_WEIGHT = 0.05  # less would change no estimate, and the member would have to be run for it


@dataclass(frozen=True, eq=False)
class HeldOut:
    """One head's held-out rows."""

    predictors: Array  # (rows, members + 1), or (rows, doses, members + 1). The last is a constant
    target: Array
    weights: Array
    numeric: bool

    @classmethod
    def joined(cls, folds: Sequence[HeldOut]) -> HeldOut:
        """The rows of all the folds, as one."""
        fields = zip(*((fold.predictors, fold.target, fold.weights) for fold in folds), strict=True)
        predictors, target, weights = map(np.concatenate, fields)
        return cls(predictors.astype(float), target, weights, folds[0].numeric)

    @cached_property
    def events(self) -> int:
        """The number of rows that do not have the commonest target, and at least one."""
        return max(len(self.target) - np.unique(self.target, return_counts=True)[1].max(), 1)

    def deviance(self, coef: Array) -> tuple[float, Array]:
        """Minus the log-likelihood, and its gradient."""
        fitted, y, w = self.predictors @ coef, self.target, self.weights
        if fitted.ndim == 2:
            logs, taken = log_softmax(fitted, axis=1), (np.arange(len(y)), y.astype(int))
            errors = np.exp(logs)
            errors[taken] -= 1
            return -w @ logs[taken], np.tensordot(errors * w[:, None], self.predictors, 2)
        if self.numeric:
            variance = np.average((fitted - y) ** 2, weights=w) + 1e-9
            return w.sum() * np.log(variance) / 2, (w * (fitted - y) / variance) @ self.predictors
        loss = w @ (np.logaddexp(0, fitted) - y * fitted)
        return loss, (w * (expit(fitted) - y)) @ self.predictors


def stack_weights(rows: HeldOut, members: Sequence[int]) -> Array:
    """A weight for each of the predictors. Only `members` and the constant may have one."""
    if not len(rows.target):
        return np.eye(rows.predictors.shape[-1])[members[0]]
    options, rows = [], replace(rows, weights=effective(rows.weights))
    for count in range(1, len(members) + 1):
        for chosen in combinations(members, count):
            price = (
                _PRICE_OF_A_MEMBER * (1 + _FEW_EVENTS / rows.events) * len({*chosen} - {members[0]})
            )
            equal = np.zeros(rows.predictors.shape[-1])
            equal[[*chosen]] = 1 / count
            options.append((rows.deviance(equal)[0] + price, equal))
            deviance, coef = _fitted(rows, equal)
            options.append((deviance + price + _PRICE_OF_A_WEIGHT * (count + 1), coef))
    return min(options, key=lambda option: option[0])[1]


def _fitted(rows: HeldOut, start: Array) -> tuple[float, Array]:
    """The best weights for the members that have one in `start`, and their deviance."""
    from scipy.optimize import minimize  # slow to import

    def objective(coef: Array) -> tuple[float, Array]:
        deviance, gradient = rows.deviance(coef)
        excess = coef[:-1].sum() - 1
        gradient[:-1] += _SUM_PRECISION * excess
        return deviance + _SUM_PRECISION * excess**2 / 2, gradient

    limits = [(_MIN_WEIGHT, None) if weight else (0, 0) for weight in start[:-1]]
    optimum = minimize(
        objective, start, jac=True, method="L-BFGS-B", bounds=[*limits, (None, None)]
    )
    return optimum.fun, optimum.x
