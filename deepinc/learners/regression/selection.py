"""Linear, logistic and multinomial regressions that drop the terms which the data do not support.

Each group of terms has a normal prior whose precision is learned by MacKay's update, times a
hurdle. A lone term is then shrunk by 1 - hurdle / z^2, and dropped if z^2 is below its hurdle:
strong terms keep their size, which a lasso would not allow.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from deepinc.data.arrays import Array
from deepinc.learners.regression.newton import (
    Glm,
    Multinomial,
    best_constant,
    effective,
    towards_optimum,
)

MAX_PRECISION = 1e7  # of a term's prior. It holds the term at 0, so that it is dropped
MIN_PRECISION = 1e-2  # it keeps a coefficient finite where a rare event is separated
_SETTLED = 0.1  # in chi-square


def fit_sparse(
    x: Array, y: Array, weights: Array, groups: Array, hurdles: Array, binary: bool
) -> Array:
    """Coefficients for the columns of x, then the intercept. `hurdles` has one entry a column."""
    weights = effective(weights)
    centre = (weights / weights.sum()).astype(x.dtype) @ x
    live = np.append(np.flatnonzero(np.ptp(x, axis=0) > 0), x.shape[1])
    # The last column is taken twice, to make room for the intercept without another copy. Each
    # stays contiguous, since whole columns are dropped below.
    centred = np.take(x.T, live, axis=0, mode="clip").T
    centred -= np.take(centre, live, mode="clip")
    centred[:, -1] = 1
    groups, hurdles = np.append(groups, groups.max(initial=0) + 1), np.append(hurdles, 0.0)

    coef, precision = np.zeros(len(live)), np.append(np.full(len(live) - 1, 4.0), MIN_PRECISION)
    coef[-1] = best_constant(y, weights, binary)
    model = Glm(centred, y, weights, binary)
    start, worst = coef, model.deviance(coef) + 1
    for iteration in range(25):
        if binary and model.deviance(coef) > worst:
            # Dropping many terms at once can leave a rare event's fit so far off that it diverges.
            coef = start[-len(coef) :]
        information, pull = model.quadratic(coef)
        settled = iteration >= (3 if binary else 1)  # judge terms only near the optimum
        for _ in range(6 if settled else 0):
            precision = _reweigh(information, pull, precision, groups[live], hurdles[live])
        step = model.damped(coef, towards_optimum(information, pull, precision) - coef, precision)
        coef = coef + step
        keep = precision < MAX_PRECISION
        if not keep.all():
            live, coef, precision = live[keep], coef[keep], precision[keep]
            model = Glm(model.x.T[keep].T, y, weights, binary)
        elif settled and step @ information @ step < 1e-2:
            break
    full = np.zeros(x.shape[1] + 1)
    full[live] = coef
    full[-1] -= centre @ full[:-1]
    return full


def fit_multinomial(model: Multinomial) -> Array:
    """The coefficients of a multinomial regression, with the unsupported ones near 0."""
    terms = np.arange(model.x.shape[2])
    precision = np.ones(len(terms))
    coef, information, pull = model.solved(np.zeros(len(terms)), precision, _SETTLED)
    # Terms are judged only at an optimum. Far from it, a sharp law's main terms look weak.
    for _ in range(8):
        for _ in range(6):
            precision = _reweigh(information, pull, precision, terms, np.full(len(terms), 2.0))
        before, guess = coef, towards_optimum(information, pull, precision)
        start = min(guess, coef, 0 * coef, key=partial(model.loss, precision=precision))
        coef, information, pull = model.solved(start, precision, _SETTLED)
        if (coef - before) @ information @ (coef - before) < _SETTLED:
            break
    return coef


def _reweigh(
    information: Array, pull: Array, precision: Array, groups: Array, hurdles: Array
) -> Array:
    """The precisions after one of MacKay's updates, each times its hurdle."""
    live = np.flatnonzero(precision < MAX_PRECISION)
    covariance = np.linalg.inv(information[np.ix_(live, live)] + np.diag(precision[live]))
    coef, member = covariance @ pull[live], groups[live]
    determined = np.bincount(member, np.maximum(1 - precision[live] * np.diag(covariance), 1e-12))
    size = np.bincount(member, coef**2) + 1e-30
    updated = precision.copy()
    updated[live] = np.clip(
        hurdles[live] * (determined / size)[member], MIN_PRECISION, MAX_PRECISION
    )
    return updated
