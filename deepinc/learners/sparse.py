"""Linear and logistic regression that drops the terms which the data do not support.

Each group of terms has a normal prior whose precision is learned by MacKay's update, times a
hurdle. A lone term is then shrunk by 1 - hurdle / z^2, and dropped if z^2 is below its hurdle:
strong terms keep their size, which a lasso would not allow.
"""

from __future__ import annotations

import numpy as np
from scipy.special import expit, logit

from deepinc.data.arrays import Array

_DROPPED = 1e7
_LOOSEST = 1e-2


def fit_sparse(
    x: Array, y: Array, weights: Array, groups: Array, hurdles: Array, binary: bool
) -> Array:
    """Coefficients for the columns of x, then the intercept. `hurdles` has one entry a column."""
    # Survey weights add no information: scale them to their effective sample size.
    weights = weights * weights.sum() / (weights @ weights)
    centre = (weights / weights.sum()).astype(x.dtype) @ x
    live = np.append(np.flatnonzero(np.ptp(x, axis=0) > 0), x.shape[1])
    # The last column is taken twice, to make room for the intercept without another copy.
    centred = np.take(x, live, axis=1, mode="clip")
    centred -= np.take(centre, live, mode="clip")
    centred[:, -1] = 1
    groups, hurdles = np.append(groups, groups.max(initial=0) + 1), np.append(hurdles, 0.0)

    coef, precision = np.zeros(len(live)), np.append(np.full(len(live) - 1, 4.0), _LOOSEST)
    mean = np.average(y, weights=weights)
    coef[-1] = logit(np.clip(mean, 1e-6, 1 - 1e-6)) if binary else mean
    for iteration in range(25):
        information, score = _quadratic(centred, y, weights, coef, binary)
        pull = information @ coef + score
        settled = iteration >= (3 if binary else 1)  # judge terms only near the optimum
        for _ in range(6 if settled else 0):
            precision = reweigh(information, pull, precision, groups[live], hurdles[live])
        step = np.linalg.solve(information + np.diag(precision), pull) - coef
        if binary:
            step = _damped(centred, y, weights, coef, step, precision)
        coef = coef + step
        keep = precision < _DROPPED
        if not keep.all():
            live, coef, precision, centred = (
                live[keep],
                coef[keep],
                precision[keep],
                centred[:, keep],
            )
        elif settled and step @ information @ step < 1e-2:
            break
    full = np.zeros(x.shape[1] + 1)
    full[live] = coef
    full[-1] -= centre @ full[:-1]
    return full


def _quadratic(
    x: Array, y: Array, weights: Array, coef: Array, binary: bool
) -> tuple[Array, Array]:
    fit = (x @ coef.astype(x.dtype)).astype(float)
    if binary:
        fit = expit(fit)
        curvature = weights * fit * (1 - fit)
    else:
        weights = weights / max(np.average((y - fit) ** 2, weights=weights), 1e-4)
        curvature = weights
    scaled = x * np.sqrt(curvature + 1e-12).astype(x.dtype)[:, None]
    information = (scaled.T @ scaled).astype(float)
    # Outweighs the rounding of a single-precision product, which duplicate columns would expose.
    information[np.diag_indices_from(information)] *= 1 + 1e-5
    return information, (weights * (y - fit)).astype(x.dtype) @ x


def reweigh(
    information: Array, pull: Array, precision: Array, groups: Array, hurdles: Array
) -> Array:
    live = np.flatnonzero(precision < _DROPPED)
    covariance = np.linalg.inv(information[np.ix_(live, live)] + np.diag(precision[live]))
    coef, member = covariance @ pull[live], groups[live]
    determined = np.bincount(member, np.maximum(1 - precision[live] * np.diag(covariance), 1e-12))
    size = np.bincount(member, coef**2) + 1e-30
    updated = precision.copy()
    updated[live] = np.clip(hurdles[live] * (determined / size)[member], _LOOSEST, _DROPPED)
    return updated


def _damped(
    x: Array, y: Array, weights: Array, coef: Array, step: Array, precision: Array
) -> Array:
    """Halve a Newton step until it helps, since a full one can overshoot a rare event."""

    def loss(b: Array) -> float:
        fit = (x @ b.astype(x.dtype)).astype(float)
        softplus = np.maximum(fit, 0) + np.log1p(np.exp(-np.abs(fit)))
        return float(weights @ (softplus - y * fit) + precision @ b**2 / 2)

    start = loss(coef) + 1e-3
    for _ in range(10):
        if loss(coef + step) <= start:
            break
        step = step / 2
    return step
