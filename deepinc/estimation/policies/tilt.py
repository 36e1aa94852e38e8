"""The incremental interventions, in which delta multiplies odds.

q(a) = pi(a) delta^f(a) / sum_b pi(b) delta^f(b)        w = q(A) / pi(A)        S = w (m(A) - V)

The paper's has f(a) = a, so that for yes or no q(1) = delta pi / (delta pi + 1 - pi).
Towards a rule, f(a) is 1 if a is what the rule advises, and else 0.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from jaxtyping import Bool, Float
from numpy import ndarray

from deepinc.data.doses import DoseScale
from deepinc.estimation.policies.policy import Choice, Policy

# Keeps 1/pi finite when delta is 0 or infinite and a fit calls the treatment taken impossible.
_TINY = 1e-8


@dataclass(frozen=True)
class Tilt(Policy):
    """The paper's intervention: delta multiplies the odds of each further unit of treatment."""

    def shares(
        self, choice: Choice, deltas: Float[ndarray, " D"], of: Float[ndarray, "forms levels"]
    ) -> Float[ndarray, "forms rows D"]:
        powers, strict = _powers(choice, deltas), self.strict(deltas)
        shares = choice.law @ (of[..., None] * powers) / self._normaliser(choice, powers, deltas)
        shares[..., strict] = (of @ powers[:, strict])[:, None]
        return shares

    def weight(self, choice: Choice, deltas: Float[ndarray, " D"]) -> Float[ndarray, "rows D"]:
        powers = _powers(choice, deltas)
        return powers[choice.taken] / self._normaliser(choice, powers, deltas)

    def score(self, weight: ndarray, taken: ndarray, value: ndarray) -> Float[ndarray, "rows H D"]:
        return weight * (taken - value)

    def strict(self, deltas: Float[ndarray, " D"]) -> Bool[ndarray, " D"]:
        return (deltas == 0) | (deltas == np.inf)

    def as_tilt(self, deltas: Float[ndarray, " D"]) -> Float[ndarray, " D"]:
        return deltas

    def _normaliser(
        self, choice: Choice, powers: ndarray, deltas: ndarray
    ) -> Float[ndarray, "rows D"]:
        return np.maximum(choice.law @ powers, np.where(self.strict(deltas), _TINY, 1e-300))


@dataclass(frozen=True)
class Toward(Tilt):
    """The tilt in which delta multiplies the odds of following a rule.

    To follow the rule or not is a yes or no. The other treatments keep their proportions.

    A rule that gives a chance p draws a lot between the tilts towards 1 and towards 0. Then q and
    w are the mixtures of theirs, and S = p w1 (m(A) - V1) + (1 - p) w0 (m(A) - V0).
    """

    default_deltas: ClassVar = (*(float(f"{2 ** (k / 2):.3g}") for k in range(9)), np.inf)
    rule: int = 0

    def advised(self, choice: Choice) -> Bool[ndarray, "rows levels"]:
        """Return a mask of the level that the rule advises on each row, if any."""
        assert choice.panel.advice is not None
        return choice.panel.advice[*choice.rows, self.rule, None] == np.arange(choice.law.shape[1])

    def acts(self, choice: Choice) -> Bool[ndarray, " rows"]:
        return self.advised(choice).sum(1) > 0

    def shares(
        self, choice: Choice, deltas: Float[ndarray, " D"], of: Float[ndarray, "forms levels"]
    ) -> Float[ndarray, "forms rows D"]:
        return np.add.reduce([p * tilt.shares(of) for p, tilt in self._lots(choice, deltas)])

    def weight(self, choice: Choice, deltas: Float[ndarray, " D"]) -> Float[ndarray, "rows D"]:
        return np.add.reduce([p * tilt.weight() for p, tilt in self._lots(choice, deltas)])

    def score_weight(
        self, choice: Choice, deltas: Float[ndarray, " D"]
    ) -> Float[ndarray, "rows D"] | None:
        """Return the factor on m(A) - V in S, for a rule that draws lots.

        Each m(A) - Vk is (A - qk)(m(1) - m(0)), so S is a mean of the wk times m(A) - V.
        """
        if choice.panel.lots is None:
            return None
        lots, treated = self._lots(choice, deltas), np.array([[0.0, 1.0]])
        gaps = [p * np.abs(choice.taken[:, None] - tilt.shares(treated)[0]) for p, tilt in lots]
        weighted = [gap * tilt.weight() for gap, (_, tilt) in zip(gaps, lots, strict=True)]
        return np.add(*weighted) / np.maximum(np.add(*gaps), 1e-300)

    def unsupported(self, choice: Choice, deltas: Float[ndarray, " D"], tiny: float) -> ndarray:
        """Count both treatments of a lot, since it needs both to be possible."""
        if choice.panel.lots is None:
            return super().unsupported(choice, deltas, tiny)
        shares = self.shares(choice, deltas, np.eye(2))
        drawn = (choice.panel.lots[*choice.rows, self.rule, None] % 1 > 0) & self.strict(deltas)
        return (shares * (tiny * shares > choice.law.T[..., None])).sum(0) * drawn

    def as_tilt(self, deltas: Float[ndarray, " D"]) -> Float[ndarray, " D"]:
        return np.ones(len(deltas))

    def _lots(self, choice: Choice, deltas: ndarray) -> list[tuple[ndarray | float, _Advice]]:
        """Each advice that the rule may give, with its chance."""
        if choice.panel.lots is None:
            return [(1.0, _Advice(choice, deltas, self.advised(choice)))]
        p = choice.panel.lots[*choice.rows, self.rule, None].astype(float)
        treat = np.broadcast_to([False, True], choice.law.shape)
        return [(p, _Advice(choice, deltas, treat)), (1 - p, _Advice(choice, deltas, ~treat))]


@dataclass(frozen=True)
class Arm(Toward):
    """A rule that everyone follows at the first step. After that, delta multiplies the odds.

    So delta = 1 is intention to treat, and delta = infinity is per protocol.
    """

    has_null = False
    exposed: int | None = None  # of levels with no order, the one that a hidden confounder marks

    def acts(self, choice: Choice) -> Bool[ndarray, " rows"]:
        """Act where the rule advises; but leave alone those who can never come to the arm.

        If nobody changes treatment, those who began otherwise have no weight. To move them would
        only make the regressions extrapolate, and part per protocol from intention to treat.
        """
        panel, acts = choice.panel, super().acts(choice)
        if not all(panel.absorbing) or panel.lots is not None:
            return acts
        assert panel.advice is not None
        return acts & (panel.level[:, 0] == panel.advice[:, 0, self.rule])[choice.rows[0]]

    def first_deltas(self, deltas: Float[ndarray, " D"]) -> Float[ndarray, " D"]:
        return np.full(len(deltas), np.inf)

    def exposure(self, scale: DoseScale) -> Float[ndarray, " levels"] | None:
        if scale.ordered or self.exposed is None:
            return super().exposure(scale)
        return np.eye(len(scale.values))[self.exposed]

    def has_tipping_point(self, scale: DoseScale) -> bool:
        # A confounder that marks the second arm leaves a later arm's contrast as it is.
        return super().has_tipping_point(scale) and (scale.ordered or self.rule <= 1)


@dataclass(frozen=True, eq=False)
class _Advice:
    """The tilt towards one level on each row."""

    choice: Choice
    deltas: Float[ndarray, " D"]
    advised: Bool[ndarray, "rows levels"]

    def shares(self, of: Float[ndarray, "forms levels"]) -> Float[ndarray, "forms rows D"]:
        follows, strays = self._odds()
        share = np.where(self.deltas == np.inf, 1.0, follows / np.maximum(follows + strays, 1e-300))
        others = ~self.advised * (self.choice.law + 1e-300)
        others = of @ others.T / others.sum(1)
        return others[..., None] + share * (of @ self.advised.T - others)[..., None]

    def weight(self) -> Float[ndarray, "rows D"]:
        taken, deltas = self.choice.taken, self.deltas
        followed = self.advised[np.arange(len(taken)), taken, None]
        strict = (deltas == 0) | (deltas == np.inf)
        total = np.maximum(np.add(*self._odds()), np.where(strict, _TINY, 0))
        return np.where(followed, np.minimum(deltas, 1), 1 / np.maximum(deltas, 1)) / total

    def _odds(self) -> tuple[ndarray, ndarray]:
        """delta p and 1 - p, in a form that reaches infinity."""
        p, deltas = (self.choice.law * self.advised).sum(1, keepdims=True), self.deltas
        return np.minimum(deltas, 1) * p, np.maximum(1 - p, 0) / np.maximum(deltas, 1)


def _powers(choice: Choice, deltas: Float[ndarray, " D"]) -> Float[ndarray, "levels D"]:
    """delta^a, counted from the end that delta favours, so that it reaches 0 and infinity."""
    amounts = choice.panel.scale.amounts
    return deltas ** (amounts[:, None] - np.where(deltas > 1, amounts[-1], amounts[0]))
