"""A policy in a study: the rows on which it acts, and what it does at one step."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from jaxtyping import Bool, Float
from numpy import ndarray

from deepinc.data.panel import Panel
from deepinc.estimation.policies.policy import Choice, Policy
from deepinc.estimation.predictions import Gates, StepOutcomes


@dataclass(frozen=True, eq=False)
class Move:
    """The policy at one step, for the subjects present. Where it does not act, it is its null."""

    policy: Policy
    deltas: Float[ndarray, " D"]
    choice: Choice
    acts: Bool[ndarray, " rows"]

    @cached_property
    def weight(self) -> Float[ndarray, "rows D"]:
        """w: the chance of the treatment taken under the policy, over its natural chance."""
        return self._by_row(partial(self.policy.weight, self.choice))

    @cached_property
    def score_weight(self) -> Float[ndarray, "rows D"]:
        """The factor on m(A) - V in S. For all but a rule that draws lots, it is w."""
        weight = self.policy.score_weight(self.choice, self.deltas)
        return self.weight if weight is None else np.where(self.acts[:, None], weight, 1.0)

    def mean(self, of: Float[ndarray, "*forms levels"]) -> Float[ndarray, "*forms rows D"]:
        """Return the mean under q of a function of the treatment, or of several."""
        means = self._by_row(partial(self.policy.shares, self.choice, of=np.atleast_2d(of)))
        return means if of.ndim > 1 else means[0]

    def value(self, m: StepOutcomes) -> Float[ndarray, "rows H D"]:
        """Return V = sum_a q(a) m(a), in the precision of m."""
        lowest, *others = m.arms
        shares = self.mean(self.choice.panel.scale.interpolation.T[1:])
        shares = shares.astype(np.result_type(lowest, np.float32))[:, :, None]
        return sum((q * (arm - lowest) for q, arm in zip(shares, others, strict=True)), lowest)

    def score(self, taken: ndarray, value: ndarray) -> Float[ndarray, "rows H D"]:
        """Return the score S, from m(A) and V."""
        return self.policy.score(self.score_weight[:, None], taken, value)

    def adherence(self) -> Float[ndarray, "rows D"]:
        """Return the natural chance of what each strict delta asks for; 1 for other deltas."""
        strict, law = self.policy.strict(self.deltas), self.choice.law
        chance = np.ones((len(law), len(self.deltas)))
        if strict.any():
            shares = self.policy.shares(self.choice, self.deltas[strict], np.eye(law.shape[1]))
            left = np.einsum("ra,ard->rd", law, shares > 0)
            chance[:, strict] = np.where(self.acts[:, None], left, 1.0)
        return chance

    def unsupported(self, tiny: float) -> Float[ndarray, "rows D"]:
        """Return the chance of being sent to a treatment that such subjects hardly ever have."""
        return self.acts[:, None] * self.policy.unsupported(self.choice, self.deltas, tiny)

    def _by_row(self, at: Callable[[ndarray], ndarray]) -> ndarray:
        """Evaluate a function of the deltas where the policy acts, and of its null elsewhere."""
        if self.acts.all():
            return at(self.deltas)
        return np.where(self.acts[:, None], at(self.deltas), at(np.array([self.policy.null])))


@dataclass(frozen=True, eq=False)
class Intervention:
    """A policy with its deltas, and the steps at which it acts."""

    policy: Policy
    deltas: Float[ndarray, " D"]
    window: tuple[int, int] | None = None  # the first and last step at which delta acts

    def at(self, panel: Panel, gates: Gates, step: int) -> Move:
        """Return what the policy does at one step."""
        choice = Choice(panel, gates, step)
        if step == 0 and (first := self.policy.first_deltas(self.deltas)) is not None:
            return Move(self.policy, first, choice, np.ones(panel.n, bool))
        eligible = panel.eligible[choice.rows] & in_window(self.window, panel.steps)[step]
        return Move(self.policy, self.deltas, choice, eligible & self.policy.acts(choice))

    def followed(self, panel: Panel) -> Bool[ndarray, "n T D"]:
        """Return whether every treatment so far is one that the policy could have given."""
        coins = Gates(*np.full((4, *panel.present.shape), 0.5))
        possible = np.ones((*panel.present.shape, len(self.deltas)), bool)
        for s in range(panel.steps):
            possible[panel.present[:, s], s] = self.at(panel, coins, s).weight > 0
        return np.logical_and.accumulate(possible, axis=1)


def acts(panel: Panel, window: tuple[int, int] | None) -> Bool[ndarray, "n T"]:
    """Return a mask of the rows on which delta acts. Elsewhere the odds stay as they are."""
    return panel.eligible & in_window(window, panel.steps)


def in_window(window: tuple[int, int] | None, steps: int) -> Bool[ndarray, " T"]:
    """Return a mask of the steps in the window, or of all steps if there is none."""
    first, last = window or (0, steps)
    return (np.arange(steps) >= first) & (np.arange(steps) <= last)
