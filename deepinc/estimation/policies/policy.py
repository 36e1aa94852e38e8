"""What an intervention must say about one step.

V = sum_a q(a) m(a)        w = the weight on the treatment taken        S = the score
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from jaxtyping import Bool, Float, Integer
from numpy import ndarray

from deepinc.data.doses import DoseScale
from deepinc.data.panel import Panel
from deepinc.estimation.predictions import Gates


@dataclass(frozen=True, eq=False)
class Choice:
    """The treatment at one step, for the subjects present."""

    panel: Panel
    gates: Gates
    step: int

    @cached_property
    def rows(self) -> tuple[Bool[ndarray, " n"], int]:
        """The index of these subjects at this step, in an (n, T) array."""
        return self.panel.present[:, self.step], self.step

    @cached_property
    def law(self) -> Float[ndarray, "rows levels"]:
        """pi: the natural chance of each level of the treatment."""
        return self.gates.law(self.rows)

    @cached_property
    def taken(self) -> Integer[ndarray, " rows"]:
        """A, as a position among the levels."""
        return self.panel.level[self.rows]


class Policy(ABC):
    """An intervention with one number, delta. Its phi must be the derivative of its psi."""

    # 1/4 to 4 in equal steps on the log scale, with 1/2, 1 and 2 among them.
    default_deltas: ClassVar = tuple(float(f"{2 ** (k / 7):.3g}") for k in range(-14, 15))
    # What it does, for the report. It follows the word "had".
    action: ClassVar[str] = "the treatment been changed by δ"
    has_null = True  # otherwise even `null` changes the first treatment
    null = 1.0  # the delta that leaves treatment as it is
    lowest = 0.0
    needs_positivity = False  # at every delta
    has_score = True  # without one, a step's term in phi is only w times a residual of m
    rule = 0  # which of the panel's rules it reads

    @abstractmethod
    def shares(
        self, choice: Choice, deltas: Float[ndarray, " D"], of: Float[ndarray, "forms levels"]
    ) -> Float[ndarray, "forms rows D"]:
        """Return sum_a q(a) f(a), for each f in `of`. q itself would be large for a dose."""

    @abstractmethod
    def weight(self, choice: Choice, deltas: Float[ndarray, " D"]) -> Float[ndarray, "rows D"]:
        """Return w: the chance of the treatment taken under the policy, over its natural one."""

    @abstractmethod
    def score(
        self,
        weight: Float[ndarray, "rows 1 D"],
        taken: Float[ndarray, "rows H #D"],
        value: Float[ndarray, "rows H D"],
    ) -> Float[ndarray, "rows H D"]:
        """Return S, from w, m(A) and V: the influence on V of having learned pi."""

    def score_weight(
        self, choice: Choice, deltas: Float[ndarray, " D"]
    ) -> Float[ndarray, "rows D"] | None:
        """Return what takes the place of w in `score`, or None if that is w itself."""
        return None

    def first_deltas(self, deltas: Float[ndarray, " D"]) -> Float[ndarray, " D"] | None:
        """Return the deltas for everyone at the first step, or None if it is like the others."""
        return None

    def exposure(self, scale: DoseScale) -> Float[ndarray, " levels"] | None:
        """Return how much treatment each level is, for a sensitivity analysis; or None."""
        return scale.amounts if scale.ordered else None

    def has_tipping_point(self, scale: DoseScale) -> bool:
        """Say whether `confounding` describes a confounder of this policy's own contrast."""
        return self.exposure(scale) is not None

    def strict(self, deltas: Float[ndarray, " D"]) -> Bool[ndarray, " D"]:
        """Return a mask of the deltas that allow one treatment alone, and so need positivity."""
        return np.zeros(len(deltas), bool)

    def acts(self, choice: Choice) -> Bool[ndarray, " rows"] | bool:
        """Return the rows at this step on which the policy may change the treatment."""
        return True

    def unsupported(self, choice: Choice, deltas: Float[ndarray, " D"], tiny: float) -> ndarray:
        """Return the chance, (rows, D), of being sent where such subjects hardly ever go."""
        return np.zeros((1, len(deltas)))

    def as_tilt(self, deltas: Float[ndarray, " D"]) -> Float[ndarray, " D"]:
        """Return the paper's deltas that these resemble, for a learner's first guess."""
        return np.ones(len(deltas))

    def as_factor(self, deltas: ndarray) -> ndarray:
        """Return the deltas on a scale from 0 to infinity, on which 1 is the null."""
        return deltas

    def state(self, panel: Panel, step: int) -> Float[ndarray, "rows any"] | None:
        """Return what the regressions must know of its rule, and of the rule for the rows."""
        if panel.rule_state is None:
            return None
        return panel.rule_state[panel.present[:, step], step, self.rule]
