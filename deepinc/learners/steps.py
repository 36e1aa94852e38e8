"""One step of the sequential regressions: whom each is fitted on, and to what target."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.estimation.grid import Grid
from deepinc.estimation.predictions import Gates, StepOutcomes


@dataclass(frozen=True, eq=False)
class StepRegression:
    """A regression at one step, to be predicted for everyone present there."""

    step: int
    horizons: Array  # either this step alone, or later ones alone
    deltas: Array
    fit_rows: Array  # mask over those present; may be empty
    targets: Array  # (fit rows, horizons, deltas), less the outcome's centre


class Regressions(Protocol):
    def by_arm(self, regression: StepRegression) -> Sequence[Array]:
        """Regress on (H, A), and predict for each arm: A = 0 and A = 1, or the knots of a dose."""

    def after_outcome(self, regression: StepRegression) -> Array:
        """Regress on (H, A, Y)."""

    def state(self, step: int) -> Array:
        """(rows, any): what these regressions know of H."""


def arm_terms(history: Array, codes: Array) -> list[Array]:
    """For each arm: the history, its product with the treatment, and the treatment."""
    shape = len(history), codes.shape[1]
    return [np.hstack([history, c[0] / 2 * history, np.broadcast_to(c, shape)]) for c in codes]


def _fill(arms: Array, fitted: Sequence[Array]) -> None:
    for arm, values in zip(arms, fitted, strict=True):
        arm[:] = values


@dataclass(frozen=True, eq=False)
class StepFitter:
    """Fits on the first `n_train` subjects of `panel`."""

    panel: Panel
    n_train: int
    regressions: Regressions
    centre: float = 0.0
    limits: Array | None = None  # (2, T, 1): the range of the outcome at each horizon

    def at(self, s: int, grid: Grid, following: Array, robust: Gates | None = None) -> StepOutcomes:
        """m for everyone present, less the centre. `following` is V_{s+1} for those who return."""
        panel, horizons = self.panel, grid.ahead(s)
        rows = np.flatnonzero(panel.present[:, s])
        train = rows < self.n_train
        y = np.nan_to_num(panel.outcome[rows, s] - self.centre).astype(np.float32)[:, None, None]
        arms = np.empty(
            (len(panel.arm_codes), len(rows), len(horizons), len(grid.deltas)), np.float32
        )
        after = None
        now = int(horizons[0] == s)

        if now:  # the last regression does not depend on delta
            fit = train & panel.recorded[rows, s]
            regression = StepRegression(s, horizons[:1], np.ones(1), fit, y[fit])
            _fill(arms[:, :, :1], self.regressions.by_arm(regression))
        if len(horizons) > now:
            later, stays, ends = horizons[now:], panel.stays[rows, s], panel.ends[rows, s]
            target, fitted = self._onward(s, later, grid.deltas, following, robust)
            if fitted is not None:
                after = np.concatenate([arms[0, :, :now], fitted], axis=1)
            target[ends] = y[ends]
            regression = StepRegression(s, later, grid.deltas, train & stays, target[train & stays])
            _fill(arms[:, :, now:], self.regressions.by_arm(regression))
        return StepOutcomes.of(s, [*self.bounded(arms, horizons, self.centre)], after)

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
                m = self.bounded(
                    self.regressions.after_outcome(regression), later[columns], self.centre
                )
                target[:, columns] = fitted[:, columns] = m
                if robust is not None:
                    value = m[passes] + (value - m[passes]) / chance[passes, None, None]
            target[passes, columns] = value
        return target, fitted

    def bounded(self, predictions: Array, horizons: Array, centre: float) -> Array:
        """A mean lies within the range of its outcome; before any event, that makes it exact."""
        if self.limits is None:
            return predictions
        low, high = (self.limits[:, horizons] - centre).astype(predictions.dtype)
        return np.clip(predictions, low, high, out=predictions)
