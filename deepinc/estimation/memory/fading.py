"""Weights that fade towards their projection on the present state, and so stay bounded.

u_s = W_{s-1} w_s R_s R'_s / (omega_s omega'_s),   W_s = k(u_s) + E[u_s - k(u_s) | z_{s+1}]

k(u) = min(lambda u, cap) is the part that a subject keeps. Whatever k is, W_s gives every function
of z_{s+1} the mean that the exact weights give it, provided that the past acts through z alone.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from deepinc.data.panel import Panel
from deepinc.estimation.estimators.efficient import Estimator, Evaluation
from deepinc.estimation.grid import Grid
from deepinc.estimation.influence import influence_values
from deepinc.estimation.predictions import Gates, Nuisances, Regressions, StepOutcomes, Target
from deepinc.estimation.weights import Bounds, Carried, passed_on

# From a step, and values for the subjects present at it, to their regression on its state.
Projection = Callable[[int, ndarray], ndarray]
_MEMORY_MULTIPLES = (0.25, 0.5, 1, 2, 4, 8)  # of the chosen memory, to be shown beside it


def fade(fit: Nuisances, grid: Grid, bounds: Bounds, memory: Float[ndarray, " #D"]) -> Carried:
    """Return the faded weights of everyone in a fit, projected on its state and cut off at 0."""
    panel, train = fit.panel, slice(fit.n_train)

    def project(step: int, values: ndarray) -> ndarray:
        survey = panel.weights[train][panel.present[train, step]]
        if (count := len(survey)) < 2:
            return values
        fitted = np.maximum(fit.on_state(step, values, grid.policy.state(panel, step)), 0)
        # Cutting off must not add weight.
        return fitted * (survey @ values[:count]) / np.maximum(survey @ fitted[:count], 1e-300)

    gates = fit.gates.prepared(panel, bounds.floor)
    return faded_weights(panel, grid, gates, memory, bounds.cap, project, fit.n_train)


def faded_weights(
    panel: Panel,
    grid: Grid,
    gates: Gates,
    memory: Float[ndarray, " #D"],
    cap: float,
    project: Projection,
    n_train: int,
) -> list[Float[ndarray, "_ D"]]:
    """Return W_{s-1} at each step, for lambda = 1 - 1 / `memory`.

    The projection is fitted on the first `n_train` subjects. Their total weight should not change
    at a step, and is held to that: left alone it would wander, and take everyone's with it.
    """
    weights = [np.ones((panel.n, len(grid.deltas)))]
    for s in range(grid.horizons[-1]):
        rows, move = panel.present[:, s], grid.intervention.at(panel, gates, s)
        onward, count = passed_on(panel, gates, s, weights[s], move), rows[:n_train].sum()
        survey = panel.weights[rows][:count]
        goes_on = (panel.returns[rows, s] | panel.ends[rows, s])[:count]
        after = (survey * goes_on) @ onward[:count]
        onward[:count] *= survey @ weights[s][:count] / np.where(after > 0, after, np.inf)
        onward = onward[panel.returns[rows, s]]
        kept = np.minimum((1 - 1 / memory) * onward, cap)
        weights.append(kept + project(s + 1, onward - kept))
    return weights


def spans_of(memory: int) -> tuple[float, ...]:
    """Return the spans, in steps, of the averages that stand for the recent history."""
    return (1 + memory / 3, memory + 0.5, 2.0 * memory)


def forgetting(fit: Nuisances, memory: int) -> Nuisances:
    """Return the same fit, in which m sees only the recent history when far from its horizon.

    A learner's state may hold slow summaries, such as the share of all steps that were treated.
    Delta carries those far outside the data, where faded weights cannot follow, so that a little
    noise in their coefficients would add up over the steps and stay out of the standard error.
    An outcome that accumulates feels every step, and keeps the learner's own m.
    """
    if accumulates(fit.panel.take(np.arange(fit.n_train))):
        return fit
    far = fit.on_recent(spans_of(memory))
    return replace(fit, regressions=_NearAndFar(fit.regressions, far, 2 * memory))


def accumulates(panel: Panel) -> bool:
    """Whether the outcome is a risk, is fixed by a terminal event in most, or moves one way."""
    subject = np.nonzero(panel.recorded)[0]
    moves = np.diff(panel.outcome[panel.recorded])[np.diff(subject) == 0]
    fixed = panel.kind == "risk" or panel.ends[:, :-1].any(1).mean() > 0.5
    return bool(fixed or (moves > 0).any() != (moves < 0).any())


@dataclass(frozen=True, eq=False)
class _NearAndFar:
    """`Regressions` that are `near` for horizons up to `reach` steps ahead, and `far` beyond."""

    near: Regressions
    far: Regressions
    reach: int

    def by_arm(self, target: Target) -> list[ndarray]:
        predictions = [models.by_arm(part) for models, part in self._split(target)]
        return [np.concatenate(arm, axis=1) for arm in zip(*predictions, strict=True)]

    def after_outcome(self, target: Target) -> ndarray:
        predictions = [models.after_outcome(part) for models, part in self._split(target)]
        return np.concatenate(predictions, axis=1)

    def _split(self, whole: Target) -> Iterator[tuple[Regressions, Target]]:
        """The target's near and far horizons, each with the regressions that serve them."""
        cut = np.searchsorted(whole.horizons, whole.step + self.reach, "right")
        for models, columns in ((self.near, slice(cut)), (self.far, slice(cut, None))):
            if len(horizons := whole.horizons[columns]):
                yield models, replace(whole, horizons=horizons, values=whole.values[:, columns])


def other_memories(grid: Grid) -> list[float]:
    """Return the memories that could be tested at the last horizon, and then infinity."""
    assert grid.memory is not None
    memories = {max(1, round(grid.memory * factor)) for factor in _MEMORY_MULTIPLES}
    return [*sorted(k for k in memories if 2 * k <= grid.horizons[-1]), np.inf]


def compared_columns(grid: Grid) -> Int[ndarray, " shown"]:
    """Return the positions of the deltas nearest to 1/2 and to 2."""
    logs = np.log(grid.policy.as_factor(grid.deltas).clip(1e-9, 1e9))
    distance = np.abs(logs - np.log([[0.5], [2.0]])) + 100 * ~grid.acting
    return np.unique(distance.argmin(1))


class Fading(Estimator):
    """The efficient estimator with faded weights, and the same estimate under other memories."""

    def evaluate(self, fit: Nuisances, grid: Grid, bounds: Bounds, study_size: int) -> Evaluation:
        *early, late = grid.regimes()
        if late.memory is None:
            return super().evaluate(fit, late, bounds, study_size)
        faded, forgetful = (
            _held_out_weights(fit, late, bounds, [late.memory]),
            forgetting(fit, late.memory),
        )
        last: list[StepOutcomes] = []  # m for the last horizon, which the finite memories share

        def outcomes(block: Grid) -> Iterator[StepOutcomes]:
            last.clear()
            for m in self.outcomes(forgetful, block, bounds):
                last.append(_compared_outcomes(m, late))
                yield m

        by_subject, sums = self._evaluated(fit, late, bounds, study_size, outcomes, faded)
        influence = by_subject["influence"]
        for regime in early:
            exact, before = super().evaluate(fit, regime, bounds, study_size)
            influence, sums = np.hstack([exact["influence"], influence]), before + sums
        others = self._under_other_memories(fit, late, bounds, last)
        return {"influence": influence, "other_memories": others}, sums

    def _under_other_memories(
        self, fit: Nuisances, grid: Grid, bounds: Bounds, last: list[StepOutcomes]
    ) -> Float[ndarray, "n memories shown"]:
        """The influence values at the last horizon, under each of `other_memories`."""
        test, gates = fit.test, fit.test_gates.prepared(fit.test, bounds.floor)
        # With every delta, since a tabular learner's m depends a little on which are asked for.
        whole = replace(grid, horizons=grid.horizons[-1:], memory=None)
        shown = replace(whole, deltas=grid.deltas[compared_columns(grid)])
        *memories, _ = other_memories(grid)
        tiled = replace(shown, deltas=np.tile(shown.deltas, len(memories)))
        faded = _held_out_weights(
            fit, tiled, bounds, np.repeat(memories, len(shown.deltas)).tolist()
        )
        by_memory = zip(*(np.hsplit(weights, len(memories)) for weights in faded), strict=True)
        finite = [
            influence_values(test, shown, gates, last, bounds.cap, weights) for weights in by_memory
        ]
        exact = (_compared_outcomes(m, grid) for m in self.outcomes(fit, whole, bounds))
        return np.hstack([*finite, influence_values(test, shown, gates, exact, bounds.cap)])


def _held_out_weights(fit: Nuisances, grid: Grid, bounds: Bounds, memories: list[float]) -> Carried:
    """The faded weights of the held-out subjects."""
    faded = fade(fit, grid, bounds, np.array(memories, float))
    return [weights[fit.held_out(s)] for s, weights in enumerate(faded)]


def _compared_outcomes(m: StepOutcomes, grid: Grid) -> StepOutcomes:
    """m at the last horizon, for the deltas of `compared_columns`."""
    columns = compared_columns(grid)
    return m.map(lambda part: part[:, -1:, columns])
