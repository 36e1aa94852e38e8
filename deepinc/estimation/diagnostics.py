"""Summaries of the weights on each cell's outcome."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np
from jaxtyping import Bool, Float, Real
from numpy import ndarray

from deepinc.data.panel import Panel
from deepinc.estimation.grid import Grid
from deepinc.estimation.inference import group_shares
from deepinc.estimation.predictions import Gates
from deepinc.estimation.weights import Bounds, cumulative_weights

Cells = Real[ndarray, "groups H D"]


@dataclass(frozen=True, eq=False)
class Diagnostics:
    observed: Cells  # subjects whose outcome is known, with those who had a terminal event
    clusters: Cells  # that hold them
    ess: Cells  # Kish's effective sample size of the weights on Y_t
    mean_weight: Cells  # near 1 unless a kind of subject has vanished
    max_weight: Cells
    events: Cells  # for a 0/1 outcome, the effective sample size of its rarer value
    vanishing: Cells  # the share of the population whose chance of staying so far is tiny
    straying: Cells  # the same for their chance of being never, or always, treated so far
    capped: Cells  # the share of subjects on whom the cap has bound
    capped_weight: Cells  # the share of all weight that the cap has taken off
    floored: Cells  # the share of subjects on whom the floor has bound
    stranded: Cells  # the share in groups of which hardly anyone is observed

    @classmethod
    def mean(cls, repeats: list[Diagnostics]) -> Diagnostics:
        return cls(*(np.mean([getattr(r, f.name) for r in repeats], 0) for f in fields(cls)))


def diagnose(
    panel: Panel,
    grid: Grid,
    gates: Gates,
    members: Bool[ndarray, "groups n"],
    bounds: Bounds,
    stranded: Float[ndarray, "groups T"],
) -> Diagnostics:
    """`gates` are `prepared`."""
    shares, cap, floor = group_shares(panel, members), bounds.cap, bounds.floor
    heads = members / np.maximum(members.sum(1, keepdims=True), 1)
    frozen = np.zeros((panel.n, len(grid.deltas)))  # the weights of those who have ended
    capped, trimmed = np.zeros(frozen.shape, bool), np.zeros((len(members), len(grid.deltas)))
    vanished = np.zeros_like(trimmed)
    chance, floored = np.ones(panel.n), np.zeros(panel.n, bool)
    tiny = min(0.1, 1.5 / np.sqrt(panel.n))
    cells = []
    for s, (carried, shift) in enumerate(cumulative_weights(panel, grid, gates)):
        rows = panel.present[:, s]
        stay, record, back = (
            g[rows, s] for g in (gates.retention, gates.recording, gates.returning)
        )
        arriving, here = carried * shift.weight, shares[:, rows]
        capped[rows] |= carried > cap
        trimmed = np.maximum(trimmed, here @ np.maximum(carried - cap, 0))
        floored[rows] |= stay <= floor
        # Count a subject when their chance first turns tiny: until then their weight is stable.
        attend = gates.attendance(panel, s)
        last = (attend * record, back)
        turns = [(chance[rows] >= tiny) & (chance[rows] * stay * g < tiny) for g in last]
        if s in grid.horizons:
            weight = frozen.copy()
            weight[rows] = arriving * (panel.recorded[rows, s] / (attend * stay * record))[:, None]
            cell = _weight_summary(panel, s, weight, members, shares)
            cell["vanishing"] = vanished + (here * turns[0]) @ arriving
            cell["capped"], cell["capped_weight"] = heads @ capped, trimmed
            at_horizon = floored.copy()
            at_horizon[rows] |= np.minimum(attend, record) <= floor
            cell["floored"], cell["stranded"] = heads @ at_horizon[:, None], stranded[:, [s]]
            cells.append({name: np.broadcast_to(v, trimmed.shape) for name, v in cell.items()})
        vanished = vanished + (here * turns[1]) @ arriving
        chance[rows] *= stay * back
        floored[rows] |= back <= floor
        frozen[panel.ends[:, s]] = (arriving / stay[:, None])[panel.ends[rows, s]]
    stacked = {name: np.stack([cell[name] for cell in cells], 1) for name in cells[0]}
    return Diagnostics(**stacked, straying=_straying(panel, grid, gates, shares, tiny))


def _straying(
    panel: Panel, grid: Grid, gates: Gates, shares: Float[ndarray, "groups n"], tiny: float
) -> Cells:
    """Treatment positivity, which only delta = 0 and infinity need.

    The weights cannot show its failure in a small part of the population: those who would have
    had the large ones are not in the data.
    """
    found = np.zeros((len(shares), grid.horizons[-1] + 1, len(grid.deltas)))
    static = grid.intervention.static
    if static.any():
        rules = replace(grid, deltas=grid.deltas[static])
        chance = np.ones((panel.n, len(rules.deltas)))
        for s, (carried, _) in enumerate(cumulative_weights(panel, rules, gates)):
            rows = panel.present[:, s]
            before = chance[rows]
            chance[rows] *= rules.intervention.adherence(panel, gates, s)
            turns = (before >= tiny) & (chance[rows] < tiny)
            found[:, s, static] = shares[:, rows] @ (carried * turns)
    return found.cumsum(1)[:, grid.horizons]


def diagnose_subsets(panel: Panel, grid: Grid, chosen: Bool[ndarray, "n H D"]) -> Diagnostics:
    """For plain means over the subjects `chosen`, which have no fitted weights."""
    everyone = np.ones((1, panel.n), bool)
    shares, shape = group_shares(panel, everyone), (1, *chosen.shape[1:])
    found = {field.name: np.full(shape, np.nan) for field in fields(Diagnostics)}
    for h, d in np.ndindex(chosen.shape[1:]):
        weight = chosen[:, h, d, None] / max((shares @ chosen[:, h, d]).item(), 1e-300)
        cell = _weight_summary(panel, int(grid.horizons[h]), weight, chosen[None, :, h, d], shares)
        for name, value in cell.items():
            found[name][0, h, d] = value.item()
    return Diagnostics(**found)


def _weight_summary(
    panel: Panel,
    s: int,
    weight: Float[ndarray, "n D"],
    members: Bool[ndarray, "groups n"],
    shares: Float[ndarray, "groups n"],
) -> dict[str, ndarray]:
    def kish(subjects: Bool[ndarray, " n"]) -> Float[ndarray, "groups D"]:
        share = shares * subjects
        squares = share**2 @ weight**2
        return np.nan_to_num((share @ weight) ** 2 / np.where(squares > 0, squares, np.nan))

    seen, y = members & panel.observed[:, s], panel.carried_outcome[:, s]
    continuous = panel.kind == "continuous"
    return {
        "observed": seen.sum(1, keepdims=True),
        "clusters": np.array([[len(np.unique(panel.cluster[group]))] for group in seen]),
        "ess": kish(panel.observed[:, s]),
        "mean_weight": shares @ weight,
        "max_weight": np.array([weight[group].max(0, initial=0) for group in members]),
        "events": np.array(np.nan) if continuous else np.minimum(kish(y == 0), kish(y == 1)),
    }
