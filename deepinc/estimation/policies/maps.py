"""Modified treatment policies: the natural treatment a becomes b, with chance K(a, b).

q(b) = sum_a pi(a) K(a, b)        w = q(A) / pi(A)        V = sum_b K(A, b) m(b)        S = 0

V holds no pi, so the estimator is doubly robust (Diaz, Williams, Hoffman and Schenck, 2023).
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np
from jaxtyping import Bool, Float
from numpy import ndarray

from deepinc.data.doses import DoseScale
from deepinc.estimation.policies.policy import Choice, Policy

_TINY = 1e-8  # keeps 1/pi finite when a fit calls the treatment taken impossible
MAX_DOSE_GAP = 0.25  # in standard deviations: further from any recorded dose, m is an extrapolation


class Map(Policy):
    """A modified treatment policy, which a subclass defines by its `moves`."""

    needs_positivity = True
    has_score = False

    @abstractmethod
    def moves(self, scale: DoseScale, delta: float) -> Float[ndarray, "levels levels"]:
        """Return K: the chance that each natural treatment becomes each other one."""

    def acts(self, choice: Choice) -> bool:
        """Act at every step; but just once on a treatment that is fixed at the start."""
        return choice.step == 0 or not all(choice.panel.absorbing)

    def shares(
        self, choice: Choice, deltas: Float[ndarray, " D"], of: Float[ndarray, "forms levels"]
    ) -> Float[ndarray, "forms rows D"]:
        """Return sum_b K(A, b) f(b), which depends on the natural treatment A."""
        means = [of @ self.moves(choice.panel.scale, delta).T for delta in deltas]
        moved = np.stack(means, axis=-1)[:, choice.taken]
        if choice.panel.acts_on is None:
            return moved
        return np.where(_movable(choice)[_taken(choice)][:, None], moved, of[:, choice.taken, None])

    def weight(self, choice: Choice, deltas: Float[ndarray, " D"]) -> Float[ndarray, "rows D"]:
        taken, movable = _taken(choice), _movable(choice)
        law, weights = choice.law * movable, []
        for moves in (self.moves(choice.panel.scale, delta) for delta in deltas):
            stay = np.diag(moves)  # apart, since those who stay need no positivity
            arriving = (law @ (moves - np.diag(stay)))[taken]
            staying = np.where(movable[taken], stay[choice.taken], 1.0)
            weights.append(staying + arriving / np.maximum(choice.law[taken], _TINY))
        return np.column_stack(weights)

    def score(self, weight: ndarray, taken: ndarray, value: ndarray) -> Float[ndarray, "rows H D"]:
        return np.zeros(value.shape)

    def unsupported(self, choice: Choice, deltas: Float[ndarray, " D"], tiny: float) -> ndarray:
        law = choice.law * _movable(choice)
        laws = (law @ self.moves(choice.panel.scale, delta) + choice.law - law for delta in deltas)
        sent = np.column_stack([(q * (tiny * q > choice.law)).sum(1) for q in laws])
        return sent * ~self.strict(deltas)


def _taken(choice: Choice) -> tuple[ndarray, ndarray]:
    """The index of each row's own treatment, in an array of rows by levels."""
    return np.arange(len(choice.taken)), choice.taken


def _movable(choice: Choice) -> Bool[ndarray, "rows levels"]:
    """The natural treatments that the map may change, which `only` can limit."""
    if choice.panel.acts_on is None:
        return np.broadcast_to(True, choice.law.shape)
    return choice.panel.acts_on[choice.rows]


@dataclass(frozen=True)
class RiskRatio(Map):
    """Below 1, a treatment is kept with chance delta. Above 1, its absence is, with 1 / delta."""

    default_deltas: ClassVar = Policy.default_deltas[7:-7]  # 1/2 to 2

    def moves(self, scale: DoseScale, delta: float) -> Float[ndarray, "levels levels"]:
        untreated, treated = 1 / max(delta, 1), min(delta, 1)
        return np.array([[untreated, 1 - untreated], [1 - treated, treated]], float)

    def strict(self, deltas: Float[ndarray, " D"]) -> Bool[ndarray, " D"]:
        return (deltas == 0) | (deltas == np.inf)

    def as_tilt(self, deltas: Float[ndarray, " D"]) -> Float[ndarray, " D"]:
        return deltas


@dataclass(frozen=True)
class Shift(Map):
    """The natural dose plus delta units. One that would leave the limits stays as it is."""

    limits: tuple[float, float] = (-np.inf, np.inf)  # in units; never wider than the doses seen
    default_deltas: ClassVar = (-1.0, 0.0, 1.0)
    null = 0.0
    lowest = -np.inf

    def moves(self, scale: DoseScale, delta: float) -> Float[ndarray, "levels levels"]:
        return _shift_matrix(scale, float(delta), self.limits)[0]

    def unsupported(self, choice: Choice, deltas: Float[ndarray, " D"], tiny: float) -> ndarray:
        unseen = [
            _shift_matrix(choice.panel.scale, float(delta), self.limits)[1] for delta in deltas
        ]
        far = (choice.law * _movable(choice)) @ np.column_stack(unseen)
        return np.minimum(super().unsupported(choice, deltas, tiny) + far, 1)

    def as_factor(self, deltas: ndarray) -> ndarray:
        return np.asarray(2.0 ** np.clip(deltas, -500, 500))


@lru_cache(maxsize=512)
def _shift_matrix(
    scale: DoseScale, delta: float, limits: tuple[float, float]
) -> tuple[ndarray, ndarray]:
    """Return K, and the share of each dose that lands far from any recorded one.

    The exact doses behind each value are moved. One that lands between two values is split.
    """
    doses, count = scale.exact, len(scale.values)
    low, high, slack = max(limits[0], doses.min()), min(limits[1], doses.max()), 1e-7 * scale.spread
    inside = (doses + delta >= low - slack) & (doses + delta <= high + slack)
    moved, ends = np.where(inside, doses + delta, doses), doses[:, [0, -1]].ravel()
    place = np.interp(moved, ends, np.arange(count).repeat(2)).round(6)
    moves = np.maximum(1 - np.abs(place[..., None] - np.arange(count)), 0).mean(1)
    gap = np.abs(moved[..., None] - ends).min(-1) * (place % 1 > 0)
    return moves, (gap > MAX_DOSE_GAP * scale.spread).mean(1)
