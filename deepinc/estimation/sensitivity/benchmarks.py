"""How large each sensitivity parameter would be, had a part of the history been hidden.

This is the formula for an omitted variable. At each step the fitted outcome is regressed on the
recent history, with and without the covariate, and the coefficient of treatment or of being lost
changes by gamma. Steps are averaged by the information that they hold; for confounding, only the
rows on which delta acts count.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from deepinc.data.arrays import Array, fading_average, lag
from deepinc.data.panel import Panel
from deepinc.estimation.grid import Grid

_MOST_STEPS = 20
_FEWEST_LOST = 10  # about, below which dropout gets no benchmark
_WIDE = 60  # covariates, past which their earlier values are left out


def benchmarks(
    panel: Panel,
    grid: Grid,
    forecast: Array,
    last: int,
    columns: Sequence[list[str]],
    standardised: Callable[[Array], Array],
) -> tuple[list[str], Array]:
    """Names, and (2, names): confounding and dropout, for the outcome at step `last`.

    `forecast` is its fitted value at each step. `columns` names the owner of each baseline term,
    and of each covariate.
    """

    def filled(values: Array) -> Array:
        return standardised(_filled(values, panel)).reshape(values.shape)

    baseline, covariates = columns
    known = [filled(values) for values in (panel.covariates, panel.outcome[..., None])]
    exposure = grid.policy.exposure(panel.scale)
    taken = (panel.amount if exposure is None else exposure[panel.level])[..., None]
    past = _with_past(np.concatenate([lag(taken), lag(known[1])], axis=-1))
    varying = _with_past(known[0]) if len(covariates) <= _WIDE else known[0]
    owners = np.array(baseline + covariates * (varying.shape[2] // max(len(covariates), 1)), object)
    earlier = [
        "earlier treatments" * (last > 0),
        "earlier outcomes" * bool(last and _outcome_is_history(panel)),
    ]
    owners = np.append(owners, earlier * (past.shape[2] // 2))
    names, fixed = [*filter(None, dict.fromkeys(owners))], filled(panel.baseline[:, None])[:, 0]
    groups = [np.flatnonzero(owners == name) for name in names]
    sums = np.zeros((2, 2, len(names)))
    chosen = grid.shifted(panel) & panel.free
    steps = np.arange(last + 1)
    for s in np.union1d(_some(steps), _some(steps[chosen[:, steps].any(0)])):
        x = np.hstack([fixed, varying[:, s], past[:, s]])
        after = np.hstack([x, taken[:, s], known[1][:, s]])
        questions = [
            (0, x, taken[:, s, 0], chosen[:, s]),
            (1, after[:, :-1], ~panel.stays[:, s], panel.present[:, s]),
            (1, after, ~panel.returns[:, s], panel.may_return[:, s] & (s < last)),
        ]
        for kind, terms, mark, rows in questions:
            if rows.sum() >= 20 and np.ptp(mark[rows] * 1.0) > 0:
                table = np.column_stack([terms, mark, forecast[:, s]])[rows]
                sums[kind] += _omitted(table, panel.weights[rows], groups)
    return names, sums[:, 0] / np.where(sums[:, 1] > [[0], [_FEWEST_LOST]], sums[:, 1], np.nan)


def _outcome_is_history(panel: Panel) -> bool:
    """It varies on rows that a later step follows, which a terminal event never does."""
    return len(np.unique(panel.outcome[panel.recorded & panel.returns])) > 1


def _some(steps: Array) -> Array:
    return steps[np.linspace(0, len(steps) - 1, min(len(steps), _MOST_STEPS)).round().astype(int)]


def _filled(values: Array, panel: Panel) -> Array:
    """(rows, columns), with the mean in place of a missing value."""
    rows = values[panel.present[:, : values.shape[1]]]
    mean = np.nansum(rows, axis=0) / np.maximum((~np.isnan(rows)).sum(0), 1)
    filled = np.where(np.isnan(values), mean, values) - mean
    flat = filled.reshape(values.shape[0] * values.shape[1], -1 if values.size else 0)
    return flat / np.maximum(np.abs(flat).max(0), 1e-300)


def _with_past(values: Array) -> Array:
    return np.concatenate([values, lag(values), fading_average(values, 0.75)], axis=-1)


def _omitted(columns: Array, weights: Array, groups: list[Array]) -> Array:
    """The last two columns are a mark and the outcome.

    For each group left out: the change in the mark's coefficient times its information, and that.
    """
    weights = weights / weights.mean()
    centred = columns - np.average(columns, axis=0, weights=weights)
    products = (centred.T * weights) @ centred
    inverse = np.linalg.inv(products[:-1, :-1] + 1e-2 * np.eye(len(products) - 1))
    coef, found = inverse @ products[:-1, -1], np.zeros((2, len(groups)))
    for k, group in enumerate(groups):
        pull = np.linalg.solve(inverse[np.ix_(group, group)], inverse[group, -1])
        information = 1 / (inverse[-1, -1] - pull @ inverse[group, -1])
        found[:, k] = -pull @ coef[group] * information, information
    return found
