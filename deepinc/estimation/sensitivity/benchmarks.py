"""How large each sensitivity parameter would be, had a part of the history been hidden.

This is the formula for an omitted variable. At each step the final outcome is regressed on the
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

MAX_STEPS_USED = 20  # evenly spaced, to keep a long study quick
MIN_ROWS = 20  # for one step's regression, which with fewer would be noise
MIN_LOST = 10  # about this many subjects must be lost, for dropout to get a benchmark
MAX_LAGGED_COVARIATES = 60  # with more, their earlier values are left out, to bound the width


def benchmarks(
    panel: Panel,
    grid: Grid,
    forecast: Array,
    last: int,
    columns: Sequence[list[str]],
    standardised: Callable[[Array], Array],
) -> tuple[list[str], Array]:
    """Return the covariates' names and their benchmarks, (2, names), for the outcome at `last`.

    `forecast` is its fitted value at each step. `columns` names the owner of each baseline term,
    and of each covariate.
    """

    def filled(values: Array) -> Array:
        return standardised(_mean_imputed(values, panel)).reshape(values.shape)

    # The forecast stands in only for those who were lost. In a small study it is shrunk so far
    # that every covariate would seem harmless.
    at_last_row = panel.at_last_row(forecast, last)
    final = np.where(panel.observed[:, last], panel.carried_outcome[:, last], at_last_row)
    baseline, covariates = columns
    current, outcome = filled(panel.covariates), filled(panel.outcome[..., None])
    exposure = grid.policy.exposure(panel.scale)
    taken = (panel.amount if exposure is None else exposure[panel.level])[..., None]
    past = _with_past(np.concatenate([lag(taken), lag(outcome)], axis=-1))
    varying = _with_past(current) if len(covariates) <= MAX_LAGGED_COVARIATES else current
    owners = np.array(baseline + covariates * (varying.shape[2] // max(len(covariates), 1)), object)
    earlier = [  # a column with no owner gets no benchmark
        "earlier treatments" if last > 0 else "",
        "earlier outcomes" if last > 0 and _outcome_is_history(panel) else "",
    ]
    owners = np.append(owners, earlier * (past.shape[2] // 2))
    names, fixed = [*filter(None, dict.fromkeys(owners))], filled(panel.baseline[:, None])[:, 0]
    groups = [np.flatnonzero(owners == name) for name in names]
    sums = np.zeros((2, 2, len(names)))
    chosen = grid.shifted(panel) & panel.free
    steps = np.arange(last + 1)
    for s in np.union1d(_evenly_spaced(steps), _evenly_spaced(steps[chosen[:, steps].any(0)])):
        x = np.hstack([fixed, varying[:, s], past[:, s]])
        after = np.hstack([x, taken[:, s], outcome[:, s]])
        # Each has the parameter's position, the history, the mark, and the rows that count.
        regressions = [
            (0, x, taken[:, s, 0], chosen[:, s]),
            (1, after[:, :-1], ~panel.stays[:, s], panel.present[:, s]),
            (1, after, ~panel.returns[:, s], panel.may_return[:, s] & (s < last)),
        ]
        for kind, terms, mark, rows in regressions:
            if rows.sum() >= MIN_ROWS and np.ptp(mark[rows] * 1.0) > 0:
                table = np.column_stack([terms, mark, final])[rows]
                sums[kind] += _omitted_variable_bias(table, panel.weights[rows], groups)
    return names, sums[:, 0] / np.where(sums[:, 1] > [[0], [MIN_LOST]], sums[:, 1], np.nan)


def _outcome_is_history(panel: Panel) -> bool:
    """Whether the outcome varies on rows that a later step follows. A terminal event never does."""
    return len(np.unique(panel.outcome[panel.recorded & panel.returns])) > 1


def _evenly_spaced(steps: Array) -> Array:
    return steps[
        np.linspace(0, len(steps) - 1, min(len(steps), MAX_STEPS_USED)).round().astype(int)
    ]


def _mean_imputed(values: Array, panel: Panel) -> Array:
    """Return (rows, columns), centred and scaled, with the mean in place of a missing value."""
    rows = values[panel.present[:, : values.shape[1]]]
    mean = np.nansum(rows, axis=0) / np.maximum((~np.isnan(rows)).sum(0), 1)
    filled = np.where(np.isnan(values), mean, values) - mean
    flat = filled.reshape(values.shape[0] * values.shape[1], -1 if values.size else 0)
    return flat / np.maximum(np.abs(flat).max(0), 1e-300)


def _with_past(values: Array) -> Array:
    """Append each column's last value and its fading average."""
    return np.concatenate([values, lag(values), fading_average(values, 0.75)], axis=-1)


def _omitted_variable_bias(columns: Array, weights: Array, groups: list[Array]) -> Array:
    """Return how leaving out each group of columns changes the mark's coefficient.

    The last two columns are the mark, such as treatment, and the outcome. The result's first row is
    the change times its information, and the second is that information.
    """
    weights = weights / weights.mean()
    centred = columns - np.average(columns, axis=0, weights=weights)
    products = (centred.T * weights) @ centred
    inverse = np.linalg.inv(products[:-1, :-1] + 1e-2 * np.eye(len(products) - 1))
    coef, sums = inverse @ products[:-1, -1], np.zeros((2, len(groups)))
    for k, group in enumerate(groups):
        pull = np.linalg.solve(inverse[np.ix_(group, group)], inverse[group, -1])
        information = 1 / (inverse[-1, -1] - pull @ inverse[group, -1])
        sums[:, k] = -pull @ coef[group] * information, information
    return sums
