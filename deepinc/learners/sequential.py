"""The backward pass of sequential regressions, which every learner shares."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.estimation.fading import faded_weights
from deepinc.estimation.grid import Grid
from deepinc.estimation.influence import correction
from deepinc.estimation.predictions import Gates, StepOutcomes
from deepinc.estimation.weights import Bounds, Carried
from deepinc.learners.forgetting import forgetting
from deepinc.learners.projection import RidgeProjection
from deepinc.learners.steps import Regressions, StepFitter


@dataclass(frozen=True, eq=False)
class BackwardPass:
    """A `Predictor`. `panel` holds the training subjects and then the held-out ones."""

    panel: Panel
    n_train: int
    all_gates: Gates
    regressions: Regressions
    centre: float  # regressions run in single precision, so they work around zero
    _faded: dict[tuple[object, ...], Carried] = field(default_factory=dict)

    @property
    def gates(self) -> Gates:
        return self.all_gates.map(lambda values: values[self.n_train :])

    def faded(self, grid: Grid, bounds: Bounds) -> Carried | None:
        if grid.memory is None:
            return None
        key = (grid.memory, bounds, grid.window, *grid.deltas)
        if len(self._faded.get(key, ())) <= grid.horizons[-1]:
            self._faded[key] = self.faded_over(np.array([grid.memory * 1.0]), grid, bounds)
        return self._faded[key]

    def faded_over(self, memories: Array, grid: Grid, bounds: Bounds) -> Carried:
        """With a memory for each delta of the grid."""
        panel, gates = self.panel, self.all_gates.prepared(self.panel, bounds.floor)

        def state(step: int) -> Array:
            propensity = gates.expected(panel, step)[:, None]
            return np.hstack([self.regressions.state(step), propensity])

        project = RidgeProjection(panel, self.n_train, state)
        weights = faded_weights(panel, grid, gates, memories, bounds.cap, project, self.n_train)
        return [w[panel.present[: self.n_train, s].sum() :] for s, w in enumerate(weights)]

    def outcomes(self, grid: Grid, robust_floor: float | None = None) -> Iterator[StepOutcomes]:
        panel = self.panel
        gates = self.all_gates.prepared(panel, robust_floor or 0.0)
        value = np.zeros((0, 0, len(grid.deltas)), np.float32)
        regressions = forgetting(self.regressions, panel, self.n_train, gates, grid.memory)
        fitter = replace(self._fitter, regressions=regressions)
        for s in range(grid.horizons[-1], -1, -1):
            rows = panel.present[:, s]
            robust = robust_floor is not None
            m = fitter.at(s, grid, value, gates if robust else None)
            yield self._restored(m, slice(rows[: self.n_train].sum(), None), grid)
            shift = grid.intervention.at(panel, gates, s)
            following, value = value, shift.value(m)
            if robust:
                everyone = self._restored(m, slice(None), grid)
                level = np.float64(self.centre)
                term = shift.weight[:, None] * correction(
                    panel, gates, everyone, grid.ahead(s), value + level, following + level
                )
                # Without positivity these targets grow without bound.
                value = np.clip(value + term, -1e15, 1e15).astype(np.float32)

    def _restored(self, m: StepOutcomes, rows: slice, grid: Grid) -> StepOutcomes:
        """In the outcome's own units. Bounding again undoes the rounding of single precision."""
        level, horizons = np.float64(self.centre), grid.ahead(m.step)
        return m.map(lambda part: self._fitter.bounded(part[rows] + level, horizons, 0))

    @cached_property
    def _fitter(self) -> StepFitter:
        y = self.panel.carried_outcome[: self.n_train]
        low, high = np.fmin.reduce(y, axis=0), np.fmax.reduce(y, axis=0)
        limits = np.where(np.isnan(low), [[-np.inf], [np.inf]], [low, high])[..., None]
        return StepFitter(self.panel, self.n_train, self.regressions, self.centre, limits)
