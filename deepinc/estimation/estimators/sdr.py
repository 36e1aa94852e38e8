"""The efficient estimator, with a doubly robust target in each sequential regression.

In place of V_s, the step before regresses the influence value from s on: V_s plus phi's bracket.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from deepinc.estimation.estimators.efficient import Estimator
from deepinc.estimation.grid import Grid
from deepinc.estimation.influence import bracket
from deepinc.estimation.predictions import Nuisances, StepOutcomes
from deepinc.estimation.recursion import Recursion, Step
from deepinc.estimation.weights import Bounds


class RobustRecursion(Recursion):
    """The sequential regressions, with doubly robust targets."""

    def passed_back(self, step: Step) -> Float[ndarray, "rows H D"]:
        # Without positivity these targets grow without bound.
        return np.clip(step.value + bracket(step), -1e15, 1e15).astype(np.float32)

    def past_gate(self, value: ndarray, m: ndarray, chance: ndarray) -> ndarray:
        return m + (value - m) / chance


class SequentiallyRobust(Estimator):
    """The efficient estimator, with m from `RobustRecursion`."""

    title = "the cross-fitted, sequentially doubly robust estimator"

    def outcomes(self, fit: Nuisances, grid: Grid, bounds: Bounds) -> Iterator[StepOutcomes]:
        return RobustRecursion(fit, grid, bounds.floor).outcomes()
