"""The sequential regressions, which are the paper's Algorithm 1. From the horizon t back to s = 1:

m'_s = E[V_{s+1} | H_s, A_s, Y_s, returns]    but Y_s at the horizon, or after a terminal event
m_s  = E[m'_s | H_s, A_s, stays]
V_s  = sum_a q_s(a) m_s(a)
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray

from deepinc.data.panel import Panel
from deepinc.estimation.grid import Grid
from deepinc.estimation.policies.intervention import Move
from deepinc.estimation.predictions import Gates, Nuisances, StepOutcomes, Target

Following = Float[ndarray, "returning later D"]  # V_{s+1}, for those who return


@dataclass(frozen=True, eq=False)
class Step:
    """One step of the backward pass, for the subjects present and the horizons ahead."""

    panel: Panel
    gates: Gates
    horizons: Int[ndarray, " H"]
    move: Move
    m: StepOutcomes
    following: Following

    @cached_property
    def value(self) -> Float[ndarray, "rows H D"]:
        """V_s: the mean of m over the treatments that the policy gives."""
        return self.move.value(self.m)


def backwards(
    panel: Panel,
    grid: Grid,
    gates: Gates,
    regress: Callable[[int, ndarray], StepOutcomes],
    passed_back: Callable[[Step], ndarray] = lambda step: step.value,
) -> Iterator[Step]:
    """Yields each step, from the last horizon back to the first step.

    `regress` gives m at a step, from what the step after it has passed back.
    """
    following = np.zeros((0, 0, len(grid.deltas)), np.float32)
    for s in range(grid.horizons[-1], -1, -1):
        move = grid.intervention.at(panel, gates, s)
        step = Step(panel, gates, grid.ahead(s), move, regress(s, following), following)
        yield step
        following = passed_back(step)


@dataclass(frozen=True, eq=False)
class Recursion:
    """Says whom each regression is fitted on, and to what target. The learner fits it."""

    fit: Nuisances
    grid: Grid
    floor: float = 0.0

    @cached_property
    def gates(self) -> Gates:
        """The fit's probabilities, checked and floored."""
        return self.fit.gates.prepared(self.fit.panel, self.floor)

    def outcomes(self) -> Iterator[StepOutcomes]:
        """Yield m for the held-out subjects, backwards from the last horizon."""
        for step in self._steps():
            yield self._uncentred(step, self.fit.held_out(step.m.step))

    def forecast(self, subjects: slice) -> Float[ndarray, "subjects T"]:
        """Return m(A) at every step, for the first horizon and delta."""
        panel = self.fit.panel
        forecast = np.full(panel.present.shape, np.nan)
        for step in self._steps():
            m = self._uncentred(step, slice(None))
            forecast[step.move.choice.rows] = panel.taken(m.arms, m.step)[:, 0, 0]
        return forecast[subjects]

    def expected(self, last_only: bool = False) -> Float[ndarray, "n T"]:
        """Return everyone's V for the first horizon and delta: at each step, or at the last."""
        expected = np.full(self.fit.panel.present.shape, np.nan)
        for step in islice(self._steps(), 1 if last_only else None):
            expected[step.move.choice.rows] = step.value[:, 0, 0] + self.fit.centre
        return expected

    def regress(self, s: int, following: Following) -> StepOutcomes:
        """Fit m at step s. Return it for everyone present, less the outcome's centre."""
        panel, horizons, deltas = self.fit.centred, self.grid.ahead(s), self.grid.deltas
        rows, train = (panel.present[:, s], s), self._training(s)
        y = np.nan_to_num(panel.outcome[rows]).astype(np.float32)[:, None, None]
        arms = np.empty((len(panel.arm_codes), len(y), len(horizons), len(deltas)), np.float32)
        now, after = int(horizons[0] == s), None

        def fill(columns: slice, target: Target) -> None:
            for arm, values in zip(arms, self.fit.regressions.by_arm(target), strict=True):
                arm[:, columns] = values

        if now:  # the last regression does not depend on delta
            fit_rows = train & panel.recorded[rows]
            fill(slice(1), Target(s, horizons[:1], np.ones(1), fit_rows, y[fit_rows]))
        if len(horizons) > now:
            onward, fitted = self._after_outcome(s, horizons[now:], following)
            if fitted is not None:
                after = np.concatenate([arms[0, :, :now], fitted], axis=1)
            onward[panel.ends[rows]] = y[panel.ends[rows]]
            fit_rows = train & panel.stays[rows]
            fill(
                slice(now, None),
                self.grid.target(panel, s, horizons[now:], fit_rows, onward[fit_rows]),
            )
        return StepOutcomes.of(s, [*self.bounded(arms, horizons, self.fit.centre)], after)

    def passed_back(self, step: Step) -> Float[ndarray, "rows H D"]:
        """Return what the step before regresses on: V_s, which another estimator may correct."""
        return step.value

    def past_gate(self, value: ndarray, m: ndarray, chance: ndarray) -> ndarray:
        """Return the target for m of those who return, from V_{s+1}, m' and omega'."""
        return value

    def bounded(self, predictions: ndarray, horizons: ndarray, centre: float) -> ndarray:
        """Clips predictions, in place, to the outcome's range, which is exact before any event."""
        limits = (self.fit.outcome_range[:, horizons] - centre).astype(predictions.dtype)
        # Written out for each delta, they are several times quicker to apply than if broadcast.
        low, high = limits.repeat(predictions.shape[-1], axis=-1)
        return np.minimum(np.maximum(predictions, low, out=predictions), high, out=predictions)

    def _after_outcome(
        self, s: int, later: ndarray, following: Following
    ) -> tuple[ndarray, ndarray | None]:
        """Return the targets for m: V_{s+1} for those who return, and m' for the others.

        Also gives m', unless everyone in training passes.
        """
        panel, train, deltas = self.fit.panel, self._training(s), self.grid.deltas
        rows = panel.present[:, s], s
        returns, returning = panel.returns[rows], self.gates.returning[rows]
        passes_all, gates = returns, [(slice(None), returns, returning)]
        if self.gates.attending is not None and later[0] == s + 1:  # it has a gate of its own
            passes_all = panel.attends_next[rows]
            gates = [(slice(1), passes_all, returning * self.gates.attending[rows])]
            if len(later) > 1:
                gates.append((slice(1, None), returns, returning))
        onward = np.zeros((len(train), len(later), len(deltas)), np.float32)
        facing = train & panel.stays[rows] & ~panel.ends[rows]
        fitted = None if passes_all[facing].all() else np.empty_like(onward)
        for columns, passes, chance in gates:
            value = following[slice(None) if passes is returns else passes[returns], columns]
            if fitted is not None:
                fit_rows = train & passes
                target = self.grid.target(panel, s, later[columns], fit_rows, value[train[passes]])
                m = self.fit.regressions.after_outcome(target)
                m = self.bounded(m, later[columns], self.fit.centre)
                onward[:, columns] = fitted[:, columns] = m
                value = self.past_gate(value, m[passes], chance[passes, None, None])
            onward[passes, columns] = value
        return onward, fitted

    def _training(self, s: int) -> Bool[ndarray, " present"]:
        """Which of those present at step s are training subjects."""
        return np.flatnonzero(self.fit.panel.present[:, s]) < self.fit.n_train

    def _steps(self) -> Iterator[Step]:
        return backwards(self.fit.centred, self.grid, self.gates, self.regress, self.passed_back)

    def _uncentred(self, step: Step, rows: slice) -> StepOutcomes:
        """Return m in the outcome's units. Bounding again undoes single precision's rounding."""
        level = np.float64(self.fit.centre)
        return step.m.map(lambda part: self.bounded(part[rows] + level, step.horizons, 0))
