"""The last horizon's influence values under other memories, up to the exact weights."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.estimation.estimators.efficient import Predictor
from deepinc.estimation.grid import Grid
from deepinc.estimation.influence import influence_values
from deepinc.estimation.predictions import Gates, StepOutcomes
from deepinc.estimation.weights import Bounds, Carried

_FACTORS = (0.25, 0.5, 1, 2, 4, 8)


def rungs(grid: Grid) -> list[float]:
    """The memories that could be tested at the last horizon, and then infinity."""
    assert grid.memory is not None
    memories = {max(1, round(grid.memory * factor)) for factor in _FACTORS}
    return [*sorted(k for k in memories if 2 * k <= grid.horizons[-1]), np.inf]


def ladder_columns(grid: Grid) -> Array:
    """The positions of the deltas nearest to 1/2 and to 2."""
    logs = np.log(grid.deltas.clip(1e-9, 1e9))
    distance = np.abs(logs - np.log([[0.5], [2.0]])) + 100 * (grid.deltas == 1)
    return np.unique(distance.argmin(1))


def _shown(m: StepOutcomes, grid: Grid) -> StepOutcomes:
    columns = ladder_columns(grid)
    return m.map(lambda part: part[:, -1:, columns])


@dataclass(eq=False)
class Ladder:
    """A `Predictor` that keeps the last horizon's m, which the finite memories share."""

    inner: Predictor
    kept: list[StepOutcomes] = field(default_factory=list)

    @property
    def gates(self) -> Gates:
        return self.inner.gates

    def faded(self, grid: Grid, bounds: Bounds) -> Carried | None:
        return self.inner.faded(grid, bounds)

    def faded_over(self, memories: Array, grid: Grid, bounds: Bounds) -> Carried:
        return self.inner.faded_over(memories, grid, bounds)

    def outcomes(self, grid: Grid, robust_floor: float | None = None) -> Iterator[StepOutcomes]:
        self.kept = []
        for m in self.inner.outcomes(grid, robust_floor):
            self.kept.append(_shown(m, grid))
            yield m

    def influence(self, panel: Panel, grid: Grid, gates: Gates, bounds: Bounds) -> Array:
        """(n, rungs, deltas)."""
        few = replace(grid, horizons=grid.horizons[-1:], deltas=grid.deltas[ladder_columns(grid)])
        *memories, _ = rungs(grid)
        count, tiled = len(few.deltas), replace(few, deltas=np.tile(few.deltas, len(memories)))
        faded = self.faded_over(np.repeat(memories, count) * 1.0, tiled, bounds)
        weights = [[w[:, k * count : (k + 1) * count] for w in faded] for k in range(len(memories))]
        parts = [influence_values(panel, few, gates, self.kept, bounds.cap, w) for w in weights]
        # With every delta, since a tabular learner's m depends a little on which are asked for.
        whole = replace(grid, horizons=few.horizons, memory=None)
        exact = (_shown(m, grid) for m in self.inner.outcomes(whole))
        return np.hstack([*parts, influence_values(panel, few, gates, exact, bounds.cap)])
