"""The backward pass of sequential regressions, which every learner shares."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.estimation.fading import faded_weights
from deepinc.estimation.grid import Grid
from deepinc.estimation.influence import correction
from deepinc.estimation.predictions import Gates, StepOutcomes
from deepinc.estimation.weights import Bounds, Carried
from deepinc.learners.projection import RidgeProjection


@dataclass(frozen=True, eq=False)
class StepRegression:
    """A regression at one step, to be predicted for everyone present there."""

    step: int
    horizons: Array  # either this step alone, or later ones alone
    deltas: Array
    fit_rows: Array  # mask over those present; may be empty
    targets: Array  # (fit rows, horizons, deltas), less the outcome's centre


class Regressions(Protocol):
    def by_arm(self, regression: StepRegression) -> tuple[Array, Array]:
        """Regress on (H, A); predict at A = 0 and at A = 1."""

    def after_outcome(self, regression: StepRegression) -> Array:
        """Regress on (H, A, Y)."""

    def state(self, step: int) -> Array:
        """(rows, any): what these regressions know of H."""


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
            propensity = gates.propensity[panel.present[:, step], step, None]
            return np.hstack([self.regressions.state(step), propensity])

        project = RidgeProjection(panel, self.n_train, state)
        weights = faded_weights(panel, grid, gates, memories, bounds.cap, project, self.n_train)
        return [w[panel.present[: self.n_train, s].sum() :] for s, w in enumerate(weights)]

    def outcomes(self, grid: Grid, robust_floor: float | None = None) -> Iterator[StepOutcomes]:
        panel = self.panel
        gates = self.all_gates.prepared(panel, robust_floor or 0.0)
        value = np.zeros((0, 0, len(grid.deltas)), np.float32)
        for s in range(grid.horizons[-1], -1, -1):
            rows = panel.present[:, s]
            robust = robust_floor is not None
            m = self._step(s, grid, value, gates if robust else None)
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
        parts = [m.untreated, m.treated] + ([] if m.after is None else [m.after])
        level, horizons = np.float64(self.centre), grid.ahead(m.step)
        return StepOutcomes(m.step, *(self._bounded(p[rows] + level, horizons, 0) for p in parts))

    def _step(self, s: int, grid: Grid, following: Array, robust: Gates | None) -> StepOutcomes:
        panel, horizons = self.panel, grid.ahead(s)
        rows = np.flatnonzero(panel.present[:, s])
        train = rows < self.n_train
        y = np.nan_to_num(panel.outcome[rows, s] - self.centre).astype(np.float32)[:, None, None]
        arms = np.empty((2, len(rows), len(horizons), len(grid.deltas)), np.float32)
        after = None
        now = int(horizons[0] == s)

        if now:  # the last regression does not depend on delta
            fit = train & panel.recorded[rows, s]
            regression = StepRegression(s, horizons[:1], np.ones(1), fit, y[fit])
            arms[0, :, :1], arms[1, :, :1] = self.regressions.by_arm(regression)
        if len(horizons) > now:
            later, stays, ends = horizons[now:], panel.stays[rows, s], panel.ends[rows, s]
            target, fitted = self._onward(s, later, grid.deltas, following, robust)
            if fitted is not None:
                after = np.concatenate([arms[0, :, :now], fitted], axis=1)
            target[ends] = y[ends]
            regression = StepRegression(s, later, grid.deltas, train & stays, target[train & stays])
            arms[0, :, now:], arms[1, :, now:] = self.regressions.by_arm(regression)
        untreated, treated = self._bounded(arms, horizons, self.centre)
        return StepOutcomes(s, untreated, treated, after)

    def _onward(
        self, s: int, later: Array, deltas: Array, following: Array, robust: Gates | None
    ) -> tuple[Array, Array | None]:
        """Targets for m: V_{s+1} for those who pass the gate after the outcome, and else m'.

        Also gives m', unless everyone in training passes.
        """
        panel, rows = self.panel, self.panel.present[:, s]
        train, returns = np.flatnonzero(rows) < self.n_train, panel.returns[rows, s]
        chance = np.ones(len(train)) if robust is None else robust.returning[rows, s]
        gates = [(slice(None), returns, chance)]
        if panel.attendance_gate and later[0] == s + 1:  # that horizon has a gate of its own
            attending = (
                1 if robust is None or robust.attending is None else robust.attending[rows, s]
            )
            gates = [(slice(1), panel.attends_next[rows, s], chance * attending)]
            gates += [(slice(1, None), returns, chance)] * (len(later) > 1)
        target = np.zeros((len(train), len(later), len(deltas)), np.float32)
        facing = train & panel.stays[rows, s] & ~panel.ends[rows, s]
        fitted = None if gates[0][1][facing].all() else np.empty_like(target)
        for columns, passes, chance in gates:
            value = (
                following[:, columns] if passes is returns else following[passes[returns], columns]
            )
            if fitted is not None:
                regression = StepRegression(
                    s, later[columns], deltas, train & passes, value[train[passes]]
                )
                m = self._bounded(
                    self.regressions.after_outcome(regression), later[columns], self.centre
                )
                target[:, columns] = fitted[:, columns] = m
                if robust is not None:
                    value = m[passes] + (value - m[passes]) / chance[passes, None, None]
            target[passes, columns] = value
        return target, fitted

    @cached_property
    def _range(self) -> Array:
        """(2, T, 1): the least and the greatest training outcome at each horizon."""
        y = self.panel.carried_outcome[: self.n_train]
        low, high = np.fmin.reduce(y, axis=0), np.fmax.reduce(y, axis=0)
        return np.where(np.isnan(low), [[-np.inf], [np.inf]], [low, high])[..., None]

    def _bounded(self, predictions: Array, horizons: Array, centre: float) -> Array:
        """A mean lies within the range of its outcome; before any event, that makes it exact."""
        low, high = (self._range[:, horizons] - centre).astype(predictions.dtype)
        return np.clip(predictions, low, high, out=predictions)
