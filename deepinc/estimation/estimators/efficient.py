"""The efficient estimator. Every other one overrides what it does differently."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from jaxtyping import Bool, Float
from numpy import ndarray

from deepinc.data.panel import Panel
from deepinc.errors import InputError
from deepinc.estimation.diagnostics import Diagnostics, diagnose
from deepinc.estimation.grid import Grid
from deepinc.estimation.influence import influence_values
from deepinc.estimation.positivity import shares_of, stranded_groups
from deepinc.estimation.predictions import Gates, StepOutcomes
from deepinc.estimation.weight_sums import Sums
from deepinc.estimation.weights import Bounds, Carried

_TERMINAL_EVENT_BIAS = (
    "With terminal events, this estimator is biased even if people leave and are treated "
    "completely at random: those whose follow-up ends early have fewer chances to be left out, "
    "so they count too much. Use the default estimator."
)


@runtime_checkable
class Predictor(Protocol):
    """A learner's predictions for one fold's held-out subjects."""

    @property
    def gates(self) -> Gates: ...

    def outcomes(self, grid: Grid, robust_floor: float | None = None) -> Iterator[StepOutcomes]:
        """m for each step, backwards. `robust_floor` asks for doubly robust regression targets."""

    def faded(self, grid: Grid, bounds: Bounds) -> Carried | None:
        """The weights under the grid's memory, if it has one."""

    def faded_over(self, memories: ndarray, grid: Grid, bounds: Bounds) -> Carried:
        """Likewise, with a memory for each delta."""


@dataclass(frozen=True)
class Procedure:
    """What a Methods paragraph needs to know of a run, in words."""

    quantity: str  # as in "mean score"
    scope: str  # as in "at every step"
    subjects: int
    learner: str
    folds: int
    repeats: int
    resamples: int
    bounds: Bounds
    odds: str = "odds of treatment"


class Estimator:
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
        """Its influence values are those of everyone's mean, so that a shift can be added."""
        return not (self.bootstrapped or self.population)

    def require_sensitivity(self) -> None:
        if not self.has_sensitivity:
            raise InputError(
                f"There is no sensitivity analysis for {self.title}. Fit with estimator=efficient."
            )

    def subjects(self, panel: Panel) -> Bool[ndarray, " n"]:
        return np.ones(panel.n, bool)

    def bounds(self, n: int, cap: bool, floor: float) -> Bounds:
        return Bounds(float(np.sqrt(n)) if cap and self.capped else np.inf, floor)

    def influence(
        self, panel: Panel, grid: Grid, predictor: Predictor, bounds: Bounds
    ) -> Float[ndarray, "n H D"]:
        gates = predictor.gates.prepared(panel, bounds.floor)
        outcomes = self.outcomes(panel, grid, predictor, bounds)
        return influence_values(
            panel, grid, gates, outcomes, bounds.cap, predictor.faded(grid, bounds)
        )

    def outcomes(
        self, panel: Panel, grid: Grid, predictor: Predictor, bounds: Bounds
    ) -> Iterator[StepOutcomes]:
        return predictor.outcomes(grid)

    def without_models(self, panel: Panel, grid: Grid) -> Float[ndarray, "n H D"] | None:
        """The influence values of an estimator that learns nothing."""
        return None

    def diagnose(self, panel: Panel, grid: Grid, sums: Sequence[Sequence[Sums]]) -> Diagnostics:
        """`sums` has an entry for each repeat and, within it, for each of the grid's regimes."""
        stranded = shares_of(*stranded_groups(panel))
        return Diagnostics.joined(
            [
                Diagnostics.mean([diagnose(panel, part, repeat[k], stranded) for repeat in sums])
                for k, part in enumerate(grid.regimes())
            ]
        )

    def cautions(self, panel: Panel) -> list[str]:
        selected = bool(self.population and panel.ends[:, :-1].any())
        return [self.caveat] * bool(self.caveat) + [_TERMINAL_EVENT_BIAS] * selected

    def methods(self, run: Procedure) -> str:
        """What was estimated, and how."""
        return (
            f"We estimated the {run.quantity} had each subject's {run.odds} been multiplied "
            f"by δ {run.scope} and had nobody left, an incremental propensity score intervention "
            "(Kennedy, 2019; Kim, Kennedy and Naimi, 2021), in "
            f"{run.subjects:,} subjects, using {self.title}. {self.modelling(run)}"
        )

    def standard_errors(self, run: Procedure) -> str:
        return "the efficient influence function"

    def modelling(self, run: Procedure) -> str:
        *others, last = self.models
        text = (
            f"{', '.join(others).capitalize()} and {last} were modelled on the recorded history "
            f"by {run.learner}"
        )
        text += (
            f", with {run.folds}-fold cross-fitting (Chernozhukov and others, 2018)"
            * self.cross_fitted
        )
        text += f", repeated {run.repeats} times." if run.repeats > 1 else "."
        if "dropout" in self.models:
            text += (
                " In the inverse probability of censoring weights, probabilities of staying were "
                f"floored at {run.bounds.floor}."
            )
        if np.isfinite(run.bounds.cap):
            text += " Cumulative weights were capped at the square root of the sample size."
        return text
