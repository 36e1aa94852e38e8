"""The efficient estimator, with a doubly robust target in each sequential regression."""

from collections.abc import Iterator

from deepinc.data.panel import Panel
from deepinc.estimation.estimators.efficient import (
    Estimator,
    Predictor,
)
from deepinc.estimation.grid import Grid
from deepinc.estimation.predictions import StepOutcomes
from deepinc.estimation.weights import Bounds


class SequentiallyRobust(Estimator):
    title = "the cross-fitted, sequentially doubly robust estimator"

    def outcomes(
        self, panel: Panel, grid: Grid, predictor: Predictor, bounds: Bounds
    ) -> Iterator[StepOutcomes]:
        return predictor.outcomes(grid, robust_floor=bounds.floor)
