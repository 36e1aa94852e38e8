"""The slopes of a fit's curve in the two sensitivity parameters, and its tipping points."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import stdtrit
from threadpoolctl import threadpool_limits

from deepinc.crossfit.side import SideQuestions
from deepinc.data.arrays import Array
from deepinc.errors import InputError
from deepinc.estimation.grid import Grid
from deepinc.estimation.sampling import Sampling, subgroup_members
from deepinc.estimation.sensitivity import tipping_points
from deepinc.learners.recent import random_parts
from deepinc.results.record import Record

KINDS = ("confounding", "dropout")


def side_questions(record: Record, subjects: Array) -> SideQuestions:
    panel, bounds = record.panel.take(subjects), record.settings.bounds(record.panel)
    return SideQuestions(
        panel, record.fitted.mean_gates(subjects).prepared(panel, bounds.floor), bounds
    )


def side_influence(record: Record, grid: Grid, kinds: Sequence[str]) -> dict[str, Array]:
    shape = record.panel.n, len(grid.horizons), len(grid.deltas)
    found = {kind: np.empty(shape) for kind in kinds}
    with threadpool_limits(1):
        for part in random_parts(record.panel):
            for kind, values in side_questions(record, part).influence(grid, kinds).items():
                found[kind][part] = values
    return found


def as_slopes(found: dict[str, Array]) -> dict[str, Array]:
    return {"confounding": -found["added"], "dropout": found["lost"]}


def with_slopes(record: Record) -> Record:
    """They are worked out once, and kept with the fit."""
    record.settings.chosen_estimator.require_sensitivity()
    record.require_single("A sensitivity analysis")
    if not record.fitted.slopes:
        record.fitted.slopes.update(
            as_slopes(side_influence(record, record.grid, ("added", "lost")))
        )
    return record


def possible_dropout(record: Record) -> Array:
    """(2, H): the least and the most that keep a probability within 0 and 1 among the lost."""
    panel, horizons = record.panel, record.grid.horizons
    if panel.kind == "continuous":
        return np.full((2, len(horizons)), [[-np.inf], [np.inf]])
    usual = record.fitted.influence[..., np.searchsorted(record.grid.deltas, 1)]
    mean, seen, lost = (
        np.average(values, axis=0, weights=panel.weights)
        for values in (usual, panel.carried_outcome[:, horizons] == 1, ~panel.observed[:, horizons])
    )
    among_lost = ((mean - seen) / np.maximum(lost, 1e-300)).clip(0, 1)
    return np.where(lost > 0, [-among_lost, 1 - among_lost], [[-1], [1]])


def tipping_table(record: Record) -> pd.DataFrame:
    """Each kind of gamma moves alone, while the other stays as this result has it."""
    settings, slopes = record.settings, with_slopes(record).fitted.slopes
    if settings.deltas == (settings.against,):
        raise InputError("This result has no contrast to tip. Add one with estimate(deltas=...).")
    table = record.contrasts[
        [name for name in ("group", "time", "delta") if name in record.contrasts]
    ]
    columns: dict[str, Array] = {}
    for kind, other in (KINDS, KINDS[::-1]):
        influence = record.fitted.influence + getattr(settings, other) * slopes[other]
        points = tipped(record, record.grid, influence, slopes[kind]).reshape(2, -1)
        points[:, record.contrasts["estimate"].isna()] = np.nan
        columns |= {kind: points[0], f"{kind}_interval": points[1]}
    table = record.asked(table.assign(**columns, reliable=record.contrasts["reliable"]))
    return table[table["delta"] != settings.against].reset_index(drop=True)


def tipped(record: Record, grid: Grid, influence: Array, slope: Array) -> Array:
    """(2, groups, H, D), for the differences on a part of the record's grid."""
    settings, members = record.settings, subgroup_members(record.panel)
    against = np.searchsorted(grid.deltas, settings.against)
    replicates = record.fitted.replicates[:, :, *record.grid.positions(grid)]
    between = (replicates - replicates[..., [against]]).var(0)
    points = np.empty((2, len(members), *influence.shape[1:]))
    for h in range(len(grid.horizons)):
        pair = np.stack([influence[:, h], slope[:, h]], axis=1)
        pair -= pair[..., [against]]
        for groups in record.banded_groups:
            joint = Sampling.of(record.panel, pair, members[groups])
            covariance = np.einsum("rgad,rgbd->abgd", joint.root, joint.root)
            covariance[0, 0] += between[groups, h]
            critical = float(stdtrit(joint.df, (1 + settings.level) / 2))
            effect, rate = joint.estimate.swapaxes(0, 1)
            points[:, groups, h] = tipping_points(effect, rate.round(12), covariance, critical)
    return points
