"""How large each sensitivity parameter would be, had a recorded covariate been hidden.

This is the formula for an omitted variable. At each step the fitted outcome is regressed on the
recent history, with and without the covariate, and the coefficient of treatment or of being lost
changes by gamma. Steps are averaged by the information that they hold; for confounding, only the
rows on which delta acts count.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from deepinc.crossfit.job import scoring_horizon
from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.learners.scaling import standardised
from deepinc.learners.summaries import lag, running
from deepinc.results.record import Record
from deepinc.results.sensitivity import side_questions

_MOST_STEPS = 20
_FEWEST_LOST = 10  # about, below which dropout gets no benchmark
_WIDE = 60  # covariates, past which their earlier values are left out


def benchmark_table(record: Record, last: int) -> pd.DataFrame:
    """For the outcome at step `last`."""
    record.settings.chosen_estimator.require_sensitivity()
    record.require_single("A sensitivity analysis")
    some, panel = record.sample
    forecast = record.fitted.predictions["outcome"][:, some].mean(0)
    if last != scoring_horizon(record.panel):  # the learner's own is kept for that one alone
        forecast = side_questions(record, some).forecast(last)
    baseline, covariates = ([name for name, _ in terms] for terms in record.study.terms)
    known = [_filled(values, panel) for values in (panel.covariates, panel.outcome[..., None])]
    taken = panel.amount[..., None] * 1.0
    past = _with_past(np.concatenate([lag(taken), lag(known[1])], axis=-1))
    varying = _with_past(known[0]) if len(covariates) <= _WIDE else known[0]
    owners = np.array(baseline + covariates * (varying.shape[2] // max(len(covariates), 1)), object)
    names, fixed = list(dict.fromkeys(owners)), _filled(panel.baseline[:, None], panel)[:, 0]
    groups = [np.flatnonzero(owners == name) for name in names]
    sums = np.zeros((2, 2, len(names)))
    chosen = record.grid.shifted(panel) & panel.present & ~panel.settled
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
                columns = np.column_stack([terms, mark, forecast[:, s]])[rows]
                sums[kind] += _omitted(columns, panel.weights[rows], groups)
    gammas = sums[:, 0] / np.where(sums[:, 1] > [[0], [_FEWEST_LOST]], sums[:, 1], np.nan)
    table = pd.DataFrame({"covariate": names, "confounding": gammas[0], "dropout": gammas[1]})
    return table.sort_values("confounding", key=np.abs, ascending=False, ignore_index=True)


def _some(steps: Array) -> Array:
    return steps[np.linspace(0, len(steps) - 1, min(len(steps), _MOST_STEPS)).round().astype(int)]


def _filled(values: Array, panel: Panel) -> Array:
    """On a common scale, with the mean in place of a missing value."""
    rows = values[panel.present[:, : values.shape[1]]]
    mean = np.nansum(rows, axis=0) / np.maximum((~np.isnan(rows)).sum(0), 1)
    filled = np.where(np.isnan(values), mean, values) - mean
    flat = filled.reshape(values.shape[0] * values.shape[1], -1 if values.size else 0)
    flat = flat / np.maximum(np.abs(flat).max(0), 1e-300)
    return standardised(flat, len(flat)).reshape(values.shape)


def _with_past(values: Array) -> Array:
    fading = running(values / 4, lambda past, now: 0.75 * past + now)
    return np.concatenate([values, lag(values), fading], axis=-1)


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
