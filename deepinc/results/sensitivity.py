"""The tables of a sensitivity analysis: tipping points and benchmarks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from deepinc.crossfit.losses import scoring_horizon
from deepinc.data.arrays import Array
from deepinc.errors import InputError
from deepinc.estimation.grid import Grid
from deepinc.estimation.sensitivity import PARAMETERS, tipping
from deepinc.estimation.sensitivity.benchmarks import benchmarks
from deepinc.learners.history.scaling import standardised
from deepinc.results.record import Record


def response(record: Record, grid: Grid, terms: list[Array], groups: slice) -> tipping.Response:
    """`grid` is a part of the record's, with one horizon, and each term is (n, D)."""
    cells, against = record.grid.positions(grid), grid.column(record.settings.against)
    allowance = record.allowances[record.banded_groups.index(groups)]
    shift, stretch = allowance.shift[:, *cells][:, 0], allowance.stretch[:, *cells]
    replicates = record.fitted.replicates[:, groups, *cells][:, :, 0] * stretch[:, 0]
    further = allowance.further[..., *cells][:, :, 0]

    def differences(values: Array) -> Array:
        return values - values[..., [against]]

    joint = record.sampling(np.stack(terms, axis=1), groups)
    estimate, root = differences(joint.estimate), differences(joint.root * stretch)
    return tipping.Response.of(
        replace(joint, estimate=estimate, root=root),
        differences(replicates).var(0) + (differences(further) ** 2).sum(0),
        differences(shift),
        record.settings.level,
    )


def tipping_table(record: Record) -> pd.DataFrame:
    """Each kind of gamma moves alone, while the other stays as this result has it."""
    if record.grid.rules:
        rules = zip(record.grid.rules, record.each_rule, strict=True)
        tables = [tipping_table(one).assign(rule=name) for name, one in rules]
        return pd.concat(tables, ignore_index=True)[["rule", *tables[0].columns[:-1]]]
    settings, slopes, grid = record.settings, record.slopes, record.grid
    if settings.deltas == (settings.against,):
        raise InputError("This result has no contrast to tip. Add one with estimate(deltas=...).")
    table = record.contrasts.filter(["group", "time", "delta"])
    for kind, other in (PARAMETERS, PARAMETERS[::-1]):
        influence = record.fitted.influence + getattr(settings, other) * slopes[other]
        points = np.empty((2, *record.failed.shape))
        for h, one in enumerate(grid.blocks(1, cells=1)):
            for groups in record.banded_groups:
                terms = [influence[:, h], slopes[kind][:, h]]
                points[:, groups, h] = response(record, one, terms, groups).tipping_points()
        undefined = kind == "confounding" and not record.panel.scale.ordered
        points = np.where(
            record.contrasts["estimate"].isna() | undefined, np.nan, points.reshape(2, -1)
        )
        table = table.assign(**{kind: points[0], f"{kind}_interval": points[1]})
    table = record.asked(table.assign(reliable=record.contrasts["reliable"]))
    return table[table["delta"] != settings.against].reset_index(drop=True)


def possible_dropout(record: Record) -> Array:
    usual = record.fitted.influence[..., record.grid.column(record.grid.policy.null)]
    return tipping.possible_dropout(record.panel, record.grid.horizons, usual)


def benchmark_table(record: Record, last: int) -> pd.DataFrame:
    """For the outcome at step `last`."""
    record.require_sensitivity()
    some, panel = record.sample
    forecast = record.fitted.predictions["outcome"][:, some].mean(0)
    if last != scoring_horizon(record.panel):  # the learner's own is kept for that one alone
        forecast = record.totals(some).forecast(last)
    columns = [[name for name, _ in terms] for terms in record.study.terms]
    names, gammas = benchmarks(panel, record.grid, forecast, last, columns, standardised)
    table = pd.DataFrame({"covariate": names, **dict(zip(PARAMETERS, gammas, strict=True))})
    return table.sort_values("confounding", key=np.abs, ascending=False, ignore_index=True)
