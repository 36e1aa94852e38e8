"""Inverse probability weighting: the influence function with m = 0."""

from collections.abc import Iterator

from deepinc.data.panel import Panel
from deepinc.estimation.estimators.efficient import (
    Estimator,
    Predictor,
    Procedure,
)
from deepinc.estimation.grid import Grid
from deepinc.estimation.influence import no_outcomes
from deepinc.estimation.predictions import StepOutcomes
from deepinc.estimation.weights import Bounds


class InverseWeighting(Estimator):
    title = "inverse probability weighting"
    caveat = (
        "The interval of inverse weighting treats the weights as known. It is not valid when "
        "they are learned flexibly, and it misses the uncertainty in the propensity that defines "
        "the effect."
    )
    models = ("treatment", "dropout")
    capped = False  # where the cap binds, an estimate leans on m

    def outcomes(
        self, panel: Panel, grid: Grid, predictor: Predictor, bounds: Bounds
    ) -> Iterator[StepOutcomes]:
        return no_outcomes(panel, grid)

    def standard_errors(self, run: Procedure) -> str:
        return "the spread of the weighted outcomes, with the weights treated as known"
