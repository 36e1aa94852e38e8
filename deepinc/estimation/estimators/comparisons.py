"""The estimators that the paper compares with the efficient one."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Float
from numpy import ndarray

from deepinc.data.panel import Panel
from deepinc.errors import InputError
from deepinc.estimation.diagnostics import Diagnostics, Sums, diagnose_subsets
from deepinc.estimation.estimators.efficient import Estimator
from deepinc.estimation.grid import Grid
from deepinc.estimation.influence import no_outcomes
from deepinc.estimation.predictions import Gates, Nuisances, StepOutcomes
from deepinc.estimation.weights import Bounds, Carried


class InverseWeighting(Estimator):
    """The influence function with m = 0."""

    title = "inverse probability weighting"
    caveat = (
        "The interval of inverse weighting treats the weights as known. It is not valid when "
        "they are learned flexibly, and it misses the uncertainty in the propensity that defines "
        "the effect."
    )
    models = ("treatment", "dropout")
    capped = False  # where the cap binds, an estimate leans on m

    def outcomes(self, fit: Nuisances, grid: Grid, bounds: Bounds) -> Iterator[StepOutcomes]:
        return no_outcomes(fit.test, grid)


class PlugIn(Estimator):
    """The efficient estimator, trained and evaluated on the same subjects."""

    title = "the plug-in Z-estimator, without sample splitting"
    caveat = (
        "The plug-in estimator uses the data twice. Its interval is not valid for a learner that "
        "can overfit, such as a forest or a network."
    )
    cross_fitted = False


class GComputation(Estimator):
    """The mean of V_1, with errors from bootstrap refits."""

    title = "g-computation, with bootstrap standard errors"
    caveat = (
        "The bootstrap interval of g-computation is not guaranteed to be valid: it misses the "
        "bias of flexibly learned regressions. Prefer estimator=sdr."
    )
    models = ("treatment", "outcome")
    cross_fitted = False
    bootstrapped = True

    def influence(
        self, panel: Panel, grid: Grid, gates: Gates, m: Iterator[StepOutcomes], carried: Carried
    ) -> Float[ndarray, "n H D"]:
        return grid.intervention.at(panel, gates, 0).value(next(s for s in m if s.step == 0))


class Finishers(Estimator):
    """The estimator for studies without dropout, applied to those who finished."""

    title = "Kennedy's estimator on those who finished"
    caveat = (
        "This estimator ignores dropout. Its estimate and interval are not valid unless people "
        "leave completely at random."
    )
    models = ("treatment", "outcome")
    population = "those who finished"

    def subjects(self, panel: Panel) -> Bool[ndarray, " n"]:
        if not panel.observed[:, -1].any():
            raise InputError(
                "Nobody finished the study, so estimator=finishers has no subjects. Use the "
                "default."
            )
        return panel.observed[:, -1]


class CompleteCase(Estimator):
    """Plain means among the never and the always treated who are still observed."""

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


def _followers(panel: Panel, grid: Grid) -> Bool[ndarray, "n H D"]:
    """Return a mask of those who are observed at each horizon, and have followed each regime."""
    followed = np.concatenate(
        [of_rule.intervention.followed(panel) for of_rule in grid.each_rule()], -1
    )
    return (followed & panel.observed[..., None])[:, grid.horizons]
