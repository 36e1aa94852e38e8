"""The test of lasting effects, and the estimates under other memories."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from deepinc.crossfit.ladder import ladder_columns, rungs
from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.estimation.grid import Grid
from deepinc.estimation.inference import bands
from deepinc.estimation.predictions import Gates
from deepinc.estimation.reliability import FEWEST_OBSERVED
from deepinc.estimation.sampling import Sampling, subgroup_members
from deepinc.learners.recent import Recent, leading_axes, random_parts, spans_of
from deepinc.results.record import Record

_MOST_COVARIATES = 100  # whose next values are tested


def with_memory_checked(record: Record) -> Record:
    """The record with the test's p-value on each cell that rests on it, and with its ladder."""
    grid, panel, settings = record.grid.regimes()[-1], record.panel, record.settings
    if grid.memory is None or record.fitted.ladder is None:
        return record
    parts = list(random_parts(panel))
    scores = np.concatenate(
        [lasting_scores(panel.take(p), grid, record.fitted.mean_gates(p)) for p in parts]
    )
    scores = scores[np.argsort(np.concatenate(parts))] * np.nanmax(np.abs(panel.outcome))
    # Each subgroup has a curve of its own, and opposite effects would cancel over everyone.
    sampling = Sampling.of(panel, scores, subgroup_members(panel))
    found = bands(sampling, settings.level, 10_000, settings.seed)
    resting = np.isin(record.grid.horizons, grid.horizons)[:, None] & (grid.deltas != 1)
    p_value = np.where(resting, found.all_zero(found.std_error > 0), np.nan)
    weights = replace(record.weights, lasting=np.broadcast_to(p_value, record.weights.ess.shape))

    found = bands(Sampling.of(panel, record.fitted.ladder), settings.level, 100, settings.seed)
    rows = pd.MultiIndex.from_product(
        [rungs(grid), grid.deltas[ladder_columns(grid)]], names=["memory", "delta"]
    )
    columns = {name: getattr(found, name).ravel() for name in ("estimate", "conf_low", "conf_high")}
    return replace(record, weights=weights, ladder=pd.DataFrame(columns, rows).reset_index())


def lasting_scores(panel: Panel, grid: Grid, gates: Gates) -> Array:
    """(n, 2 + covariates, kinds of surprise). Each has mean 0 if no effect lasts.

    A surprise is A - pi. Those at least twice the memory old should not predict the outcome,
    another terminal event or the next covariates, given the recent history. That history is not
    the learner's own, which may hold a lasting effect and so hide it, although the faded weights
    could not carry it.
    """
    assert grid.memory is not None
    gap, last, recent = 2 * grid.memory, grid.horizons[-1], Recent.of(panel, spans_of(grid.memory))
    kinds = [panel.present & ~panel.unseen]
    kinds += [grid.shifted(panel)] * bool((grid.shifted(panel) != kinds[0]).any())
    surprise = (panel.amount - gates.expected(panel)) / (panel.doses.spread if panel.doses else 1)
    surprises = np.stack([np.where(k, surprise, 0) for k in kinds], axis=-1)
    old = np.roll(surprises.cumsum(1), gap, axis=1)
    steps, width = np.arange(panel.steps), min(panel.covariates.shape[2], _MOST_COVARIATES)
    scores = np.zeros((panel.n, 2 + width, len(kinds)))

    i, s = np.nonzero(panel.recorded & (steps >= gap) & (steps <= last))
    y = panel.outcome[i, s, None] / (np.nanstd(panel.outcome) or 1.0)
    competing = panel.ends[i, s] & ((panel.outcome[i, s] != 1) | (panel.kind != "risk"))
    y = np.column_stack([y, competing])
    scores[:, :2] = _products(panel, i, s, _terms(panel, recent, i, s), y, old[i, s])

    i, s = np.nonzero(panel.returns & (steps >= gap) & (steps < last))
    x = np.hstack([_terms(panel, recent, i, s), recent.outcome[i, s]])
    scores[:, 2:] = _products(panel, i, s, x, recent.now[i, s + 1, :width], old[i, s])
    return scores


def _terms(panel: Panel, recent: Recent, subject: Array, step: Array) -> Array:
    now, arm = recent.now[subject, step], panel.treatment[subject, step, None]
    arm = arm if panel.doses is None else panel.doses.standardised[panel.dose][subject, step, None]
    parts = [recent.baseline[subject], now, np.abs(now), arm, arm * now]
    return np.hstack([*parts, recent.averages[subject, step]], dtype=np.float32)


def _products(panel: Panel, subject: Array, step: Array, x: Array, y: Array, old: Array) -> Array:
    """Each subject's sum of y times `old`, both as residuals on x and the step."""
    scores = np.zeros((panel.n, y.shape[1], old.shape[1]))
    if len(subject) < FEWEST_OBSERVED:
        return scores
    if x.shape[1] > len(subject) // 2:  # or the terms would leave no residual to test
        x = x @ leading_axes(x, len(subject) // 4)
    weights, columns = panel.weights[subject], np.hstack([x, y, old], dtype=float)
    totals = np.bincount(step, weights)[step]
    for column in columns.T:
        column -= np.bincount(step, weights * column)[step] / totals
    terms, targets = np.split(columns, [x.shape[1]], axis=1)
    weighted = terms.T * weights
    errors = targets - terms @ np.linalg.lstsq(weighted @ terms, weighted @ targets, 1e-10)[0]
    errors[:, errors.std(0) < 1e-4] = 0  # a column that the history settles, such as age
    np.add.at(scores, subject, errors[:, : y.shape[1], None] * errors[:, None, y.shape[1] :])
    return scores
