"""The tables of a sensitivity analysis: tipping points and benchmarks."""

from __future__ import annotations

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from deepinc.crossfit.losses import scoring_horizon
from deepinc.data.arrays import Array
from deepinc.errors import InputError
from deepinc.estimation.sensitivity import PARAMETERS, tipping
from deepinc.estimation.sensitivity.benchmarks import benchmarks
from deepinc.learners.history.scaling import standardised
from deepinc.results.record import Record
from deepinc.results.reported import references


def response(
    record: Record, horizon: int, terms: list[Array], groups: slice, columns: Array | None = None
) -> tipping.Response:
    """Return how the contrasts at one horizon respond to the sensitivity parameters.

    `horizon` is a position among the record's. `terms` are the influence values and then their
    slopes, each (n, columns). The columns must hold their own references.
    """
    columns = np.arange(len(record.grid.columns)) if columns is None else columns
    against = np.searchsorted(columns, references(record, record.reference)[columns])
    allowance = record.allowances[record.banded_groups.index(groups)]
    shift, stretch, further = (
        array[..., horizon, :][..., columns]
        for array in (allowance.shift, allowance.stretch, allowance.further)
    )
    replicates = record.fitted.replicates[:, groups, horizon][..., columns] * stretch

    def differences(values: Array) -> Array:
        return values - values[..., against]

    joint = record.sampling(np.stack(terms, axis=1), groups)
    estimate, root = differences(joint.estimate), differences(joint.root * stretch[:, None])
    return tipping.Response.of(
        replace(joint, estimate=estimate, root=root),
        differences(replicates).var(0) + (differences(further) ** 2).sum(0),
        differences(shift),
        record.settings.level,
    )


def tipping_table(record: Record) -> pd.DataFrame:
    """Return the `confounding` and the `dropout` that would undo each contrast.

    Each kind of gamma moves alone, while the other stays as this result has it.
    """
    settings, slopes, grid = record.settings, record.slopes, record.grid
    if settings.deltas == (record.reference,):
        raise InputError("This result has no contrast to tip. Add one with estimate(deltas=...).")
    table = record.contrasts.filter(["rule", "group", "time", "delta"])
    for kind, other in (PARAMETERS, PARAMETERS[::-1]):
        influence = record.fitted.influence + getattr(settings, other) * slopes[other]
        points = np.empty((2, *record.failed.shape))
        for h, groups in product(range(len(grid.horizons)), record.banded_groups):
            terms = [influence[:, h], slopes[kind][:, h]]
            points[:, groups, h] = response(record, h, terms, groups).tipping_points()
        if kind == "confounding":
            tips = [rule.policy.has_tipping_point(record.panel.scale) for rule in grid.each_rule()]
            points[..., ~np.array(tips)[grid.rule_of_column]] = np.nan
        points = np.where(record.contrasts["estimate"].isna(), np.nan, points.reshape(2, -1))
        table = table.assign(**{kind: points[0], f"{kind}_interval": points[1]})
    table = table.assign(reliable=record.contrasts["reliable"])
    column = np.arange(len(table)) % len(grid.columns)
    table = table[references(record, record.reference)[column] != column]
    by_rule = np.argsort(grid.rule_of_column[column[table.index]], kind="stable")
    return record.asked(table.iloc[by_rule])


def possible_dropout(record: Record, horizons: Array) -> Array:
    """Return the least and the greatest value, (2, H), that `dropout` can take at these steps."""
    panel, grid = record.panel, record.grid
    if panel.kind == "continuous":
        return np.full((2, len(horizons)), [[-np.inf], [np.inf]])
    lost = ~panel.observed[:, horizons]
    if grid.policy.has_null:
        positions = np.searchsorted(grid.horizons, horizons)
        at_null = record.fitted.influence[:, positions, grid.column(grid.policy.null)]
        among_lost = tipping.risk_among_lost(panel, horizons, at_null)
    else:  # no column has treatment as it is
        among_lost = np.array([_forecast_among_lost(record, step) for step in horizons])
    return np.where(lost.any(0), [-among_lost, 1 - among_lost], [[-1], [1]])


def _forecast_among_lost(record: Record, step: int) -> float:
    """Return the mean forecast of the outcome at `step`, at the last row of those who lack it."""
    subjects, panel = record.sample
    lost = np.flatnonzero(~panel.observed[:, step])
    if not len(lost):
        return 0.0
    forecast = panel.at_last_row(record.totals(subjects).forecast(step), step)
    return float(np.average(forecast[lost], weights=panel.weights[lost]).clip(0, 1))


def benchmark_table(record: Record, last: int) -> pd.DataFrame:
    """Return what each parameter would be were a covariate hidden, for the outcome at `last`."""
    record.require_sensitivity()
    subjects, panel = record.sample
    forecast = record.fitted.predictions["outcome"][:, subjects].mean(0)
    if last != scoring_horizon(record.panel):  # the learner's own is kept for that one alone
        forecast = record.totals(subjects).forecast(last)
    columns = [[name for name, _ in terms] for terms in record.study.terms]
    names, gammas = benchmarks(panel, record.grid, forecast, last, columns, standardised)
    table = pd.DataFrame({"covariate": names, **dict(zip(PARAMETERS, gammas, strict=True))})
    return table.sort_values("confounding", key=np.abs, ascending=False, ignore_index=True)
