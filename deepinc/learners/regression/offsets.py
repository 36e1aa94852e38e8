"""Corrects fitted probabilities by a few further columns, in a ridge regression with an offset."""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from deepinc.data.arrays import Array
from deepinc.learners.history.scaling import standardised
from deepinc.learners.regression.ridge import ridge

_ROUNDS = 4  # of Newton's method, which starts near its solution
_MAX_STEP = 2.0  # on the logit scale, or a round could overshoot where events are rare
_MIN_VARIANCE = 1e-4  # keeps the working response finite where a chance is near 0 or 1
_YES = np.array([[0.0], [1.0]])


def log_odds_shifts(law: Array, taken: Array, measures: Array, x: Array, weights: Array) -> Array:
    """(rows, levels): what to add to the log of each row's `law`, given the columns `x`.

    `taken` is each row's level, and the shift is linear in the levels' `measures`. The regression
    is fitted on the first rows, which are those that have `weights`.
    """
    count, shifts = len(weights), np.zeros((len(law), measures.shape[1]))
    if len(np.unique(taken[:count])) < 2:
        return shifts @ measures.T
    x = standardised(np.nan_to_num(x - np.nan_to_num(_means(x[:count]))), count)
    logs = np.log(np.maximum(law[:count], 1e-300))
    for _ in range(_ROUNDS):
        for j, measure in enumerate(measures.T):
            now = softmax(logs + shifts[:count] @ measures.T, axis=1)
            mean = now @ measure
            variance = np.maximum(now @ measure**2 - mean**2, _MIN_VARIANCE)
            response = shifts[:count, j] + (measure[taken[:count]] - mean) / variance
            coef, intercept = ridge(x[:count], response[:, None], weights * variance)
            step = x @ coef[:, 0] + intercept - shifts[:, j]
            shifts[:, j] += np.clip(step, -_MAX_STEP, _MAX_STEP)
    return shifts @ measures.T


def shifted(law: Array, shifts: Array) -> Array:
    """The law with these added to its logarithm. What was impossible stays so."""
    tilted = law * np.exp(shifts)
    return tilted / tilted.sum(-1, keepdims=True)


def corrected(chance: Array, passed: Array, x: Array, weights: Array) -> Array:
    """The chance of a yes or no on each row, corrected as in `log_odds_shifts`."""
    law = np.column_stack([1 - chance, chance])
    return shifted(law, log_odds_shifts(law, passed.astype(int), _YES, x, weights))[:, 1]


def _means(x: Array) -> Array:
    return np.nansum(x, axis=0) / np.maximum((~np.isnan(x)).sum(0), 1)
