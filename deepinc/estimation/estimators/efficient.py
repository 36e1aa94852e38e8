"""The efficient estimator. Every other one overrides what it does differently."""

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial

import numpy as np
from jaxtyping import Bool, Float
from numpy import ndarray

from deepinc.data.panel import Panel
from deepinc.errors import InputError
from deepinc.estimation.diagnostics import Diagnostics, Sums, diagnose, weight_sums
from deepinc.estimation.grid import Grid
from deepinc.estimation.influence import influence_values
from deepinc.estimation.positivity import stranded_groups, stranded_shares
from deepinc.estimation.predictions import Gates, Nuisances, StepOutcomes
from deepinc.estimation.recursion import Recursion
from deepinc.estimation.remainder import Remainder
from deepinc.estimation.weights import Bounds, Carried, capped_through_step, capped_weights

# Arrays with a row for each held-out subject, and the sums of their weights in each regime.
Evaluation = tuple[dict[str, ndarray], list[Sums]]


class Estimator:
    """The cross-fitted efficient estimator, and the base class of the others."""

    title = "the cross-fitted efficient estimator"
    caveat = ""  # where its interval is not valid
    # The nuisance models whose predictions it uses. With none, it must have `without_models`.
    models: tuple[str, ...] = ("treatment", "dropout", "outcome")
    cross_fitted = True
    bootstrapped = False  # its spread comes from refits on resamples, and not from phi
    capped = True
    population = ""  # whom it describes, if not everyone
    default_deltas: tuple[float, ...] | None = None

    def require(self, deltas: Collection[float], subgroups: bool) -> None:
        """Refuse a question that it cannot answer. This one answers all."""

    @property
    def has_sensitivity(self) -> bool:
        """Whether its influence values are of everyone's mean, so that a shift can be added."""
        return not (self.bootstrapped or self.population)

    def require_sensitivity(self) -> None:
        """Refuse an estimator that has no sensitivity analysis."""
        if not self.has_sensitivity:
            raise InputError(
                f"There is no sensitivity analysis for {self.title}. Fit with estimator=efficient."
            )

    def subjects(self, panel: Panel) -> Bool[ndarray, " n"]:
        """Return a mask of the subjects that it analyses."""
        return np.ones(panel.n, bool)

    def bounds(self, n: int, cap: bool, floor: float) -> Bounds:
        """Return the limits on the weights in a study of n subjects."""
        return Bounds(float(np.sqrt(n)) if cap and self.capped else np.inf, floor)

    def evaluate(self, fit: Nuisances, grid: Grid, bounds: Bounds, study_size: int) -> Evaluation:
        """Return one fold's influence values, and its sums for the diagnostics."""
        return self._evaluated(
            fit, grid, bounds, study_size, partial(self.outcomes, fit, bounds=bounds)
        )

    def _evaluated(
        self,
        fit: Nuisances,
        grid: Grid,
        bounds: Bounds,
        study_size: int,
        outcomes: Callable[[Grid], Iterator[StepOutcomes]],
        faded: Carried | None = None,
    ) -> Evaluation:
        """`evaluate`, with these outcome regressions and perhaps faded weights."""
        test, gates = fit.test, fit.test_gates.prepared(fit.test, bounds.floor)
        carried = capped_weights(test, grid, gates, bounds.cap, faded)
        remainder = Remainder(fit, grid, gates, carried) if self.cross_fitted else None
        in_sum = capped_through_step(test, grid, gates, bounds, carried)

        def influence(block: Grid) -> ndarray:
            m = remainder.watch(block, outcomes(block)) if remainder else outcomes(block)
            return self.influence(test, block, gates, m, in_sum)

        by_subject = {"influence": grid.by_blocks(test.n, influence)}
        sums = weight_sums(test, grid, gates, bounds, study_size, faded)
        return by_subject, [sums | (remainder.sums() if remainder else {})]

    def influence(
        self, panel: Panel, grid: Grid, gates: Gates, m: Iterator[StepOutcomes], carried: Carried
    ) -> Float[ndarray, "n H D"]:
        """Return the values whose mean is the estimate."""
        return influence_values(panel, grid, gates, m, faded=carried)

    def outcomes(self, fit: Nuisances, grid: Grid, bounds: Bounds) -> Iterator[StepOutcomes]:
        """Yield m for the held-out subjects, backwards from the last horizon."""
        return Recursion(fit, grid).outcomes()

    def without_models(self, panel: Panel, grid: Grid) -> Float[ndarray, "n H D"] | None:
        """Return the influence values of an estimator that learns nothing; otherwise None."""
        return None

    def diagnose(self, panel: Panel, grid: Grid, sums: Sequence[Sequence[Sums]]) -> Diagnostics:
        """Return each cell's diagnostics, averaged over the repeats.

        `sums` has an entry for each repeat and, within it, for each of the grid's regimes.
        """
        stranded = stranded_shares(*stranded_groups(panel))
        return Diagnostics.joined(
            [
                Diagnostics.mean([diagnose(panel, regime, repeat[k], stranded) for repeat in sums])
                for k, regime in enumerate(grid.regimes())
            ]
        )
