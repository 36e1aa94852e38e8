"""G-computation: the mean of V_1, with errors from bootstrap refits."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from deepinc.data.panel import Panel
from deepinc.estimation.estimators.efficient import (
    Estimator,
    Predictor,
    Procedure,
)
from deepinc.estimation.grid import Grid
from deepinc.estimation.weights import Bounds


class GComputation(Estimator):
    title = "g-computation, with bootstrap standard errors"
    caveat = (
        "The bootstrap interval of g-computation is not guaranteed to be valid: it misses the "
        "bias of flexibly learned regressions. Prefer estimator=sdr."
    )
    models = ("treatment", "outcome")
    cross_fitted = False
    bootstrapped = True

    def influence(
        self, panel: Panel, grid: Grid, predictor: Predictor, bounds: Bounds
    ) -> Float[ndarray, "n H D"]:
        first = next(m for m in predictor.outcomes(grid) if m.step == 0)
        gates = predictor.gates.prepared(panel, bounds.floor)
        return grid.intervention.at(panel, gates, 0).value(first)

    def standard_errors(self, run: Procedure) -> str:
        return f"{run.resamples:,} bootstrap resamples"

    def modelling(self, run: Procedure) -> str:
        # Weights enter its diagnostics alone, so their cap is not part of the method.
        return super().modelling(replace(run, bounds=replace(run.bounds, cap=np.inf)))
