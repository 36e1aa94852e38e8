"""Plain means among the never and the always treated who are still observed."""

from collections.abc import Collection, Sequence

import numpy as np
from jaxtyping import Bool, Float
from numpy import ndarray

from deepinc.data.panel import Panel
from deepinc.errors import InputError
from deepinc.estimation.diagnostics import Diagnostics, diagnose_subsets
from deepinc.estimation.estimators.efficient import (
    Estimator,
    Procedure,
)
from deepinc.estimation.grid import Grid
from deepinc.estimation.weight_sums import Sums


class CompleteCase(Estimator):
    title = "the simple complete-case comparison"
    caveat = (
        "The complete-case comparison adjusts for nothing. It is not valid unless both adherence "
        "and dropout are completely at random."
    )
    models = ()
    cross_fitted = False
    population = "those still observed"
    default_deltas = (0.0, np.inf)

    def require(self, deltas: Collection[float], subgroups: bool) -> None:
        if subgroups or not {*deltas} <= {0, 1, np.inf}:
            raise InputError(
                "estimator=complete_case compares the never and the always treated. Give "
                "deltas=[0,inf] and against=0, and no by."
            )

    def without_models(self, panel: Panel, grid: Grid) -> Float[ndarray, "n H D"]:
        y = np.nan_to_num(panel.carried_outcome[:, grid.horizons, None])
        chosen = _followers(panel, grid)
        weight = chosen / np.maximum(np.average(chosen, axis=0, weights=panel.weights), 1e-300)
        mean = np.average(weight * y, axis=0, weights=panel.weights)
        return mean + weight * (y - mean)

    def diagnose(self, panel: Panel, grid: Grid, sums: Sequence[Sequence[Sums]]) -> Diagnostics:
        return diagnose_subsets(panel, grid, _followers(panel, grid))

    def methods(self, run: Procedure) -> str:
        return (
            f"Of {run.subjects:,} subjects, we took those still observed at each time, and gave "
            f"the {run.quantity} among those untreated (δ = 0) or treated (δ = ∞) {run.scope} so "
            "far, or among them all (δ = 1). No model was fitted, and neither confounding nor "
            "dropout was adjusted for."
        )

    def standard_errors(self, run: Procedure) -> str:
        return "the spread of the outcomes in each group"


def _followers(panel: Panel, grid: Grid) -> Bool[ndarray, "n H D"]:
    return (grid.intervention.followed(panel) & panel.observed[..., None])[:, grid.horizons]
