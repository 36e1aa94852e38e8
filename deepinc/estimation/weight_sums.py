"""Sums over subjects of their weights. They add over folds, so no process needs every weight."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from deepinc.data.panel import Panel
from deepinc.estimation.grid import Grid
from deepinc.estimation.predictions import Gates
from deepinc.estimation.sampling import subgroup_members
from deepinc.estimation.weights import Bounds, Carried, cumulative_weights

# Each is (groups, H, D), but for "trimmed" and "tail", which have every step.
Sums = dict[str, ndarray]


def weight_sums(
    panel: Panel,
    grid: Grid,
    gates: Gates,
    bounds: Bounds,
    study_size: int,
    faded: Carried | None = None,
) -> Sums:
    """For part of a study. `gates` are `prepared`."""
    members, static = subgroup_members(panel), grid.intervention.static
    survey, shape = members * panel.weights, (len(members), len(grid.deltas))
    frozen = np.zeros((panel.n, len(grid.deltas)))  # the weights of those who have ended
    capped, floored = np.zeros(frozen.shape, bool), np.zeros(panel.n, bool)
    chance, adherence = np.ones(panel.n), np.ones((panel.n, static.sum()))
    vanished, strayed = np.zeros(shape), np.zeros(shape)
    tiny, sums = min(0.1, 1.5 / np.sqrt(study_size)), defaultdict(list)
    for s, (carried, shift) in enumerate(cumulative_weights(panel, grid, gates, faded)):
        rows = panel.present[:, s]
        stay, record, back = (
            g[rows, s] for g in (gates.retention, gates.recording, gates.returning)
        )
        arriving, here = carried * shift.weight, survey[:, rows]
        capped[rows] |= carried > bounds.cap
        sums["trimmed"].append(here @ np.maximum(carried - bounds.cap, 0))
        if shift.tail is not None:
            sums["tail"].append(here @ (carried * shift.tail))
        floored[rows] |= stay <= bounds.floor
        # Count a subject when their chance first turns tiny: until then their weight is stable.
        attend = gates.attendance(panel, s)
        last = (attend * record, back)
        turns = [(chance[rows] >= tiny) & (chance[rows] * stay * g < tiny) for g in last]
        if static.any():
            # Weights cannot show a failure of treatment positivity in a small part of the
            # population: those who would have had the large ones are not in the data.
            before = adherence[rows]
            adherence[rows] *= grid.intervention.adherence(panel, gates, s)[:, static]
            strays = (before >= tiny) & (adherence[rows] < tiny)
            strayed[:, static] += here @ (carried[:, static] * strays)
        if s in grid.horizons:
            weight = frozen.copy()
            weight[rows] = arriving * (panel.recorded[rows, s] / (attend * stay * record))[:, None]
            at_horizon = floored.copy()
            at_horizon[rows] |= np.minimum(attend, record) <= bounds.floor
            cell = moments(panel, s, weight, survey) | {
                "vanishing": vanished + (here * turns[0]) @ arriving,
                "straying": strayed.copy(),
                "capped": (members * 1.0) @ capped,
                "floored": (members * 1.0) @ at_horizon[:, None],
            }
            for name, values in cell.items():
                sums[name].append(np.broadcast_to(values, shape))
        vanished = vanished + (here * turns[1]) @ arriving
        chance[rows] *= stay * back
        floored[rows] |= back <= bounds.floor
        frozen[panel.ends[:, s]] = (arriving / stay[:, None])[panel.ends[rows, s]]
    return {name: np.stack(values, 1) for name, values in sums.items()}


def moments(
    panel: Panel, step: int, weight: Float[ndarray, "n D"], survey: Float[ndarray, "groups n"]
) -> Sums:
    """Of the weights on one step's outcome: for all who are observed, and for each 0/1 value."""
    y, squared = panel.carried_outcome[:, step], weight**2
    found = {"largest": np.array([weight[group > 0].max(0, initial=0) for group in survey])}
    kinds = {"all": ~np.isnan(y)}
    kinds |= {} if panel.kind == "continuous" else {"zeros": y == 0, "ones": y == 1}
    for name, subjects in kinds.items():
        own = survey * subjects
        found |= {f"{name}_total": own @ weight, f"{name}_squares": own**2 @ squared}
    return found


def added(parts: Iterable[Sums]) -> Sums:
    listed = list(parts)
    return {
        name: (np.max if name == "largest" else np.sum)([part[name] for part in listed], axis=0)
        for name in listed[0]
    }
