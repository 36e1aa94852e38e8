"""How far each cell can be trusted, judged by the weights on its outcome."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.estimation.grid import Grid, tilt
from deepinc.estimation.inference import FEWEST_CLUSTERS, group_shares
from deepinc.estimation.influence import carried_weights
from deepinc.estimation.predictions import Gates

FEWEST_OBSERVED = 10
LOWEST_ESS = 50


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """Each is (groups, H, D)."""

    observed: Array  # subjects whose outcome is known, with those who had a terminal event
    clusters: Array  # that hold them
    ess: Array  # Kish's effective sample size of the weights on Y_t
    mean_weight: Array  # near 1 unless a kind of subject has vanished
    max_weight: Array
    events: Array  # for a 0/1 outcome, the effective sample size of its rarer value
    vanishing: Array  # the share of the population whose chance of staying so far is tiny
    straying: Array  # the same for their chance of being never, or always, treated so far
    capped: Array  # the share of subjects on whom the cap has bound
    capped_weight: Array  # the share of all weight that the cap has taken off
    floored: Array  # the share of subjects on whom the floor has bound

    @classmethod
    def mean(cls, repeats: list[Diagnostics]) -> Diagnostics:
        return cls(*(np.mean([getattr(r, f.name) for r in repeats], 0) for f in fields(cls)))

    @property
    def estimable(self) -> Array:
        return (self.observed >= FEWEST_OBSERVED) & (self.clusters >= 2)

    def reasons(self) -> Array:
        """Why each cell is not reliable, or "" if it is. docs/diagnostics.md tests this rule."""
        rules = {
            "not estimable: too few subjects are observed": ~self.estimable,
            "some kinds of subject almost never stay this long": self.vanishing > 0.05,
            "some kinds of subject almost never follow this rule": self.straying > 0.05,
            "the effective sample size is too small": self.ess < LOWEST_ESS,
            "the weights do not average 1": np.abs(self.mean_weight - 1) > 0.25,
            "the cap on the weights binds heavily": self.capped_weight > 0.1,
            "too few events": self.events < 20,
            "too few clusters": self.clusters < FEWEST_CLUSTERS,
        }
        return np.select(list(rules.values()), list(rules), "")


def diagnose(
    panel: Panel, grid: Grid, gates: Gates, members: Array, cap: float, floor: float
) -> Diagnostics:
    """`gates` are `prepared`. `members` is (groups, n)."""
    shares, shifted = group_shares(panel, members), grid.shifted(panel)
    heads = members / np.maximum(members.sum(1, keepdims=True), 1)
    frozen = np.zeros((panel.n, len(grid.deltas)))  # the weights of those who have ended
    capped, trimmed = np.zeros(frozen.shape, bool), np.zeros((len(members), len(grid.deltas)))
    vanished = np.zeros_like(trimmed)
    chance, floored = np.ones(panel.n), np.zeros(panel.n, bool)
    tiny = min(0.1, 1.5 / np.sqrt(panel.n))
    cells = []
    for s, carried in enumerate(carried_weights(panel, grid, gates)):
        rows = panel.present[:, s]
        _, w = tilt(
            gates.propensity[rows, s], panel.treatment[rows, s], shifted[rows, s], grid.deltas
        )
        stay, record, back = (
            g[rows, s] for g in (gates.retention, gates.recording, gates.returning)
        )
        arriving, here = carried * w, shares[:, rows]
        capped[rows] |= carried > cap
        trimmed = np.maximum(trimmed, here @ np.maximum(carried - cap, 0))
        floored[rows] |= stay <= floor
        # Count a subject when their chance first turns tiny: until then their weight is stable.
        turns = [(chance[rows] >= tiny) & (chance[rows] * stay * g < tiny) for g in (record, back)]
        if s in grid.horizons:
            weight = frozen.copy()
            weight[rows] = arriving * (panel.recorded[rows, s] / (stay * record))[:, None]
            cell = _weight_summary(panel, s, weight, members, shares)
            cell["vanishing"] = vanished + (here * turns[0]) @ arriving
            cell["capped"], cell["capped_weight"] = heads @ capped, trimmed
            cell["floored"] = heads @ (floored | (gates.recording[:, s] <= floor))[:, None]
            cells.append({name: np.broadcast_to(v, trimmed.shape) for name, v in cell.items()})
        vanished = vanished + (here * turns[1]) @ arriving
        chance[rows] *= stay * back
        floored[rows] |= back <= floor
        frozen[panel.ends[:, s]] = (arriving / stay[:, None])[panel.ends[rows, s]]
    stacked = {name: np.stack([cell[name] for cell in cells], 1) for name in cells[0]}
    return Diagnostics(**stacked, straying=_straying(panel, grid, gates, shares, tiny))


def _straying(panel: Panel, grid: Grid, gates: Gates, shares: Array, tiny: float) -> Array:
    """Treatment positivity, which only delta = 0 and infinity need.

    The weights cannot show its failure in a small part of the population: those who would have
    had the large ones are not in the data.
    """
    found = np.zeros((len(shares), grid.horizons[-1] + 1, len(grid.deltas)))
    is_rule = np.isin(grid.deltas, (0, np.inf))
    rules, shifted = replace(grid, deltas=grid.deltas[is_rule]), grid.shifted(panel)
    chance = np.ones((panel.n, len(rules.deltas)))
    for s, carried in enumerate(carried_weights(panel, rules, gates)):
        rows = panel.present[:, s]
        pi, before = gates.propensity[rows, s, None], chance[rows]
        chance[rows] *= np.where(shifted[rows, s, None], np.where(rules.deltas > 1, pi, 1 - pi), 1)
        turns = (before >= tiny) & (chance[rows] < tiny)
        found[:, s, is_rule] = shares[:, rows] @ (carried * turns)
    return found.cumsum(1)[:, grid.horizons]


def share_treated(panel: Panel, grid: Grid, gates: Gates) -> Array:
    """(steps, D): the share treated under each delta, of those who have had no terminal event."""
    shifted, shares = grid.shifted(panel), []
    for s, carried in enumerate(carried_weights(panel, grid, gates)):
        rows = panel.present[:, s]
        q, _ = tilt(
            gates.propensity[rows, s], panel.treatment[rows, s], shifted[rows, s], grid.deltas
        )
        shares.append(_ratio(panel.weights[rows] @ (carried * q), panel.weights[rows] @ carried))
    return np.array(shares)


def diagnose_subsets(panel: Panel, grid: Grid, chosen: Array) -> Diagnostics:
    """For plain means over the subjects `chosen`, (n, H, D), which have no fitted weights."""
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
    panel: Panel, s: int, weight: Array, members: Array, shares: Array
) -> dict[str, Array]:
    def kish(subjects: Array) -> Array:
        share = shares * subjects
        return np.nan_to_num(_ratio((share @ weight) ** 2, share**2 @ weight**2))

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


def _ratio(top: Array, bottom: Array) -> Array:
    return top / np.where(bottom > 0, bottom, np.nan)
