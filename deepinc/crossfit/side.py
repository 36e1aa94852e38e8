"""Side questions that a finished fit answers from its out-of-fold gates, with no training."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.estimation import sensitivity
from deepinc.estimation.fading import faded_weights
from deepinc.estimation.grid import Grid
from deepinc.estimation.predictions import Gates, StepOutcomes
from deepinc.estimation.weights import Bounds, Carried, cumulative_weights
from deepinc.learners.plain import PlainRegressions
from deepinc.learners.projection import RidgeProjection
from deepinc.learners.steps import Regressions, StepFitter, StepRegression


@dataclass(frozen=True, eq=False)
class SideQuestions:
    panel: Panel
    gates: Gates  # prepared
    bounds: Bounds

    @cached_property
    def regressions(self) -> Regressions:
        return PlainRegressions.of(self.panel, self.gates)

    def influence(self, grid: Grid, kinds: Sequence[str]) -> dict[str, Array]:
        """(n, H, D) for "lost", and for any of the kinds of `sensitivity.totals`."""
        counted = [kind for kind in kinds if kind != "lost"]
        parts = []
        for regime in grid.regimes():
            for block in regime.blocks(4 * self.panel.n * max(len(counted), 1)):
                parts.append(self._totals(block, counted) if counted else {})
                parts[-1] |= {"lost": self._lost(block)} if "lost" in kinds else {}
        return {kind: np.hstack([part[kind] for part in parts]) for kind in kinds}

    def forecast(self, horizon: int) -> Array:
        """(n, T): the outcome expected at a horizon, from each step on, with treatment as it is."""
        panel, grid = self.panel, Grid([horizon], [1])
        fitter = StepFitter(panel, panel.n, self.regressions, float(np.nanmean(panel.outcome)))
        forecast, value = np.full(panel.present.shape, np.nan), np.zeros((0, 0, 1), np.float32)
        for s in range(horizon, -1, -1):
            m = fitter.at(s, grid, value)
            forecast[panel.present[:, s], s] = panel.taken(m.arms, s)[:, 0, 0] + fitter.centre
            value = grid.intervention.at(panel, self.gates, s).value(m)
        return forecast

    def carried(self, grid: Grid, gated: bool = True) -> Carried:
        """W_{s-1}, faded if the grid has a memory, and capped."""
        panel, gates, cap = self.panel, self.gates, self.bounds.cap
        if not gated:
            panel, gates = sensitivity.without_gates(panel, gates)
        faded = None
        if grid.memory is not None:
            project = RidgeProjection(panel, panel.n, self.regressions.state)
            memory = np.array([grid.memory * 1.0])
            faded = faded_weights(panel, grid, gates, memory, cap, project, panel.n)
        return [np.minimum(w, cap) for w, _ in cumulative_weights(panel, grid, gates, faded)]

    def _totals(self, grid: Grid, kinds: list[str]) -> dict[str, Array]:
        """Several in one pass, since they share each step's regression."""
        panel, tiled = sensitivity.without_outcome(self.panel), np.tile(grid.deltas, len(kinds))
        columns, fitter = replace(grid, deltas=tiled), StepFitter(panel, panel.n, self.regressions)
        phi = sensitivity.totals(
            panel,
            columns,
            self.gates,
            lambda step, following: fitter.at(step, columns, following),
            [np.tile(weight, len(kinds)) for weight in self.carried(grid)],
            np.repeat(kinds, len(grid.deltas)).tolist(),
        )
        return dict(zip(kinds, np.split(phi, len(kinds), axis=2), strict=True))

    def _lost(self, grid: Grid) -> Array:
        by_arm, carried = partial(self._by_arm, grid), self.carried(grid, gated=False)
        return sensitivity.lost(self.panel, grid, self.gates, by_arm, carried)

    def _by_arm(self, grid: Grid, step: int, targets: Array) -> StepOutcomes:
        everyone = np.ones(len(targets), bool)
        regression = StepRegression(step, grid.ahead(step), grid.deltas, everyone, targets)
        return StepOutcomes.of(step, [m.clip(0, 1) for m in self.regressions.by_arm(regression)])
