"""Influence values of N, of P, and of other totals over the steps up to a horizon."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from deepinc.estimation.grid import Grid
from deepinc.estimation.influence import bracket, weighted_sum
from deepinc.estimation.memory.fading import fade
from deepinc.estimation.policies.intervention import Move, in_window
from deepinc.estimation.policies.tilt import Toward
from deepinc.estimation.predictions import Nuisances, StepOutcomes
from deepinc.estimation.recursion import Recursion, Step, backwards
from deepinc.estimation.weights import Bounds, Carried, capped_weights

# What a step adds to a total, (rows, D), and the influence on that of having learned pi.
Count = Callable[[Move], tuple[ndarray, ndarray]]


def steps(move: Move) -> tuple[ndarray, ndarray]:
    """Count 1 for each step."""
    return np.ones(move.weight.shape), np.zeros(move.weight.shape)


def treated(move: Move) -> tuple[ndarray, ndarray]:
    """Count the treatment that the policy gives."""
    exposure = _exposure(move)
    given, taken = move.mean(exposure), exposure[move.choice.taken]
    return given, move.score(taken[:, None, None], given[:, None])[:, 0]


def added(move: Move) -> tuple[ndarray, ndarray]:
    """Count the treatment that delta gives, less the usual: a step's part of N."""
    (given, score), choice, exposure = treated(move), move.choice, _exposure(move)
    usual = (choice.law @ exposure)[:, None]
    return given - usual, score - (exposure[choice.taken, None] - usual)


def _exposure(move: Move) -> ndarray:
    scale = move.choice.panel.scale
    exposure = move.policy.exposure(scale)
    return scale.amounts if exposure is None else exposure


def advised(move: Move) -> tuple[ndarray, ndarray]:
    """Count 1 for each decision on which the policy acts."""
    return np.ones(move.weight.shape) * move.acts[:, None], np.zeros(move.weight.shape)


def following(move: Move) -> tuple[ndarray, ndarray]:
    """Count the chance, under the policy, that a decision follows the rule."""
    assert isinstance(move.policy, Toward)
    advice, taken = move.policy.advised(move.choice) * move.acts[:, None], move.choice.taken
    share = np.einsum("ra,ard->rd", advice, move.mean(np.eye(advice.shape[1])))
    followed = advice[np.arange(len(taken)), taken, None, None] * 1.0
    return share, move.score(followed, share[:, None])[:, 0]


class _Unbounded(Recursion):
    """The sequential regressions of a total, which the outcome's range does not bound."""

    def bounded(self, predictions: ndarray, horizons: ndarray, centre: float) -> ndarray:
        return predictions


@dataclass(frozen=True, eq=False)
class Totals:
    """Estimates totals over the steps, without any training.

    `fit` has out-of-fold gates, and plain regressions that are fitted on everyone.
    """

    fit: Nuisances
    bounds: Bounds

    def slopes(self, grid: Grid) -> dict[str, Float[ndarray, "n H D"]]:
        """Return the slope of the curve's influence values in each sensitivity parameter."""
        lost = [regime.by_blocks(self.fit.panel.n, self._lost) for regime in grid.regimes()]
        return {"confounding": -self.of(grid, added)[0], "dropout": np.hstack(lost)}

    def of(self, grid: Grid, *counts: Count) -> list[Float[ndarray, "n H D"]]:
        """Return the influence values of each count's total, had nobody left.

        Several take one pass, since they share each step's regression.
        """
        n, tiled = self.fit.panel.n, replace(grid, deltas=np.tile(grid.deltas, len(counts)))

        def count(step: Step) -> ndarray:
            move = replace(step.move, deltas=step.move.deltas[: len(grid.deltas)])
            counted = in_window(grid.window, step.panel.steps)[step.m.step] or move.acts.any()
            return counted * np.concatenate([of_step(move) for of_step in counts], axis=-1)

        by_regime = [
            regime.by_blocks(n, partial(self._counted, count)) for regime in tiled.regimes()
        ]
        return np.split(np.hstack(by_regime), len(counts), axis=2)

    def forecast(self, horizon: int) -> Float[ndarray, "n T"]:
        """Return the outcome expected at a horizon, from each step, with treatment as it is."""
        return _Unbounded(self.fit, Grid([horizon], [1])).forecast(slice(None))

    def carried(self, grid: Grid) -> Carried:
        """Return W_{s-1}, faded if the grid has a memory, and capped."""
        fit, bounds = self.fit, self.bounds
        faded = fade(fit, grid, bounds, np.array([grid.memory], float)) if grid.memory else None
        return capped_weights(fit.panel, grid, fit.gates, bounds.cap, faded)

    def _counted(self, count: Callable[[Step], ndarray], grid: Grid) -> Float[ndarray, "n H D"]:
        """Return the influence values of the sum of `count` over the steps up to each horizon."""
        # Nothing is added at a horizon, or after a terminal event.
        panel = replace(self.fit.panel, outcome=np.where(self.fit.panel.recorded, 0.0, np.nan))
        count = lru_cache(1)(count)

        def total(step: Step) -> ndarray:
            return step.value + count(step)[0][:, None]

        def term(step: Step) -> ndarray:
            return bracket(step) + count(step)[1][:, None]

        regress = _Unbounded(replace(self.fit, panel=panel, centre=0.0), grid).regress
        passes = backwards(panel, grid, self.fit.gates, regress, total)
        return weighted_sum(panel, grid, passes, self.carried(grid), term, total)

    def _lost(self, grid: Grid) -> Float[ndarray, "n H D"]:
        """Return the influence values of P, from a study in which leaving is a terminal event."""
        panel, ones = self.fit.panel, np.ones(self.fit.panel.present.shape)
        no_dropout = replace(panel, ended=np.ones(panel.n, bool), attendance_gate=False)
        gates = replace(self.fit.gates, retention=ones, returning=ones, attending=None)

        def is_lost(s: int, later: ndarray) -> ndarray:
            rows = panel.present[:, s], s
            lost = np.ones((rows[0].sum(), len(grid.ahead(s)), len(grid.deltas)))
            lost[panel.ends[rows]] = 0
            if later.shape[1]:
                lost[panel.returns[rows], -later.shape[1] :] = later
            if s in grid.horizons:
                lost[:, 0] = ~panel.recorded[rows][:, None]
            return lost

        def regress(s: int, later: ndarray) -> StepOutcomes:
            lost = is_lost(s, later)
            target = grid.target(panel, s, grid.ahead(s), np.ones(len(lost), bool), lost)
            return StepOutcomes.of(s, [m.clip(0, 1) for m in self.fit.regressions.by_arm(target)])

        def term(step: Step) -> ndarray:
            taken = panel.taken(step.m.arms, step.m.step).astype(float)
            residual = is_lost(step.m.step, step.following) - taken
            return step.move.score(taken, step.value) + step.move.weight[:, None] * residual

        carried = replace(self, fit=replace(self.fit, panel=no_dropout, gates=gates)).carried(grid)
        return weighted_sum(
            no_dropout, grid, backwards(no_dropout, grid, gates, regress), carried, term
        )
