"""What the estimator needs from a learner, or from anywhere else."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray

from deepinc.data.panel import Panel
from deepinc.errors import InputError


@dataclass(frozen=True, eq=False)
class Gates:
    """The fitted probabilities, which serve every horizon and delta. Absent rows are ignored."""

    propensity: Float[ndarray, "n T"]  # pi: P(treated | H)
    retention: Float[ndarray, "n T"]  # omega: P(stays | H, A)
    returning: Float[ndarray, "n T"]  # omega': P(returns | H, A, Y)
    recording: Float[ndarray, "n T"]  # P(Y is recorded | H, A, stays): 1 if nobody skips one
    # P(attends the next step | H, A, Y, returns), needed only if the panel has that gate
    attending: Float[ndarray, "n T"] | None = None
    doses: Float[ndarray, "n T doses"] | None = None  # the chance of each, if the panel has doses

    def by_name(self) -> dict[str, ndarray]:
        """Return the probabilities that are given, by the name of their head."""
        return {name: values for name, values in vars(self).items() if values is not None}

    def map(self, change: Callable[[ndarray], ndarray]) -> Gates:
        """Apply a function to each array."""
        return Gates(**{name: change(values) for name, values in self.by_name().items()})

    def prepared(self, panel: Panel, floor: float) -> Gates:
        """Return the gates checked, floored, and 1 where a row faces none. pi is never clipped."""

        def checked(name: str, rows: Bool[ndarray, "n T"], lowest: float) -> Float[ndarray, "n T"]:
            values = np.asarray(getattr(self, name), float)
            if values.shape != rows.shape or not np.all(np.abs(values[rows] - 0.5) < 0.5 + 1e-9):
                raise InputError(
                    f"The predictions for {name} must be probabilities, in an array of {panel.n} "
                    f"subjects by {panel.steps} steps. Check them for NaN."
                )
            return np.where(rows, np.clip(values, lowest, 1), 1.0)

        seen = panel.seen
        return Gates(
            np.where(panel.unseen, panel.treatment, checked("propensity", seen, 0.0)),
            checked("retention", seen, floor),
            checked("returning", panel.may_return, floor),
            checked("recording", seen, floor),
            checked("attending", panel.returns, floor) if panel.attendance_gate else None,
            None if panel.doses is None else self._checked_law(panel, seen),
        )

    def _checked_law(self, panel: Panel, seen: Bool[ndarray, "n T"]) -> Float[ndarray, "n T doses"]:
        """Return the doses' checked distribution, which is certain on rows that are not seen."""
        certain = np.eye(len(panel.scale.values), dtype=np.float32)[panel.level]
        law = np.asarray(0.0 if self.doses is None else self.doses)
        if law.shape != certain.shape or not np.all(np.abs(law[seen].sum(1) - 1) < 1e-4):
            raise InputError(
                f"The predictions for doses must be probabilities that sum to 1, in an array of "
                f"shape {certain.shape}: subjects, steps and the values in panel.doses."
            )
        return np.where(seen[..., None], law, certain)

    def law(self, rows: Any = ...) -> Float[ndarray, "*rows levels"]:
        """Return the chance of each level of the treatment, on these rows."""
        if self.doses is None:
            return np.stack([1 - self.propensity[rows], self.propensity[rows]], axis=-1)
        return self.doses[rows] / self.doses[rows].sum(-1, dtype=float, keepdims=True)

    def expected(self, panel: Panel, step: int | None = None) -> ndarray:
        """Return the mean treatment given the history: at all steps, or on one step's rows."""
        return (
            self.law(... if step is None else (panel.present[:, step], step)) @ panel.scale.amounts
        )

    def attendance(self, panel: Panel, step: int) -> Float[ndarray, " rows"]:
        """Return, for those present at a step, the chance that they had of attending it."""
        rows = panel.present[:, step]
        if self.attending is None or step == 0:
            return np.ones(rows.sum())
        return self.attending[rows, step - 1]


@dataclass(frozen=True, eq=False)
class StepOutcomes:
    """The outcome regressions at one step, for those present and the horizons at or after it."""

    step: int
    untreated: Float[ndarray, "rows H D"]  # m(0)
    treated: Float[ndarray, "rows H D"]  # m(1)
    after: Float[ndarray, "rows H D"] | None = None  # m'; not needed if all return after Y
    # With doses, the two above are for the lowest and the highest, and these for the other arms.
    between: tuple[Float[ndarray, "rows H D"], ...] = ()

    @classmethod
    def of(cls, step: int, arms: Sequence[ndarray], after: ndarray | None = None) -> StepOutcomes:
        """Build from a prediction for each arm, from the lowest to the highest."""
        return cls(step, arms[0], arms[-1], after, tuple(arms[1:-1]))

    @property
    def arms(self) -> list[Float[ndarray, "rows H D"]]:
        """m for each arm, from the lowest to the highest."""
        return [self.untreated, *self.between, self.treated]

    def map(self, change: Callable[[ndarray], ndarray]) -> StepOutcomes:
        """Apply a function to each array."""
        after = None if self.after is None else change(self.after)
        return self.of(self.step, [*map(change, self.arms)], after)


@dataclass(frozen=True, eq=False)
class Target:
    """What to regress at one step. It is to be predicted for everyone present there."""

    step: int
    horizons: Int[ndarray, " H"]
    deltas: Float[ndarray, " D"]  # of the paper's tilts that the columns resemble
    rows: Bool[ndarray, " present"]  # those to fit on; there may be none
    values: Float[ndarray, "rows H D"]
    state: Float[ndarray, "present any"] | None = None  # of a rule, to be added to the history

    def with_state(self, history: ndarray) -> ndarray:
        """Return the history's columns, followed by any that the rule needs."""
        return history if self.state is None else np.hstack([history, self.state])

    @property
    def columns(self) -> int:
        """The number of regressions: horizons times deltas."""
        return len(self.horizons) * len(self.deltas)


@runtime_checkable
class Regressions(Protocol):
    """How a learner fits the sequential regressions."""

    def by_arm(self, target: Target) -> Sequence[ndarray]:
        """Regress on (H, A), and predict for each arm: A = 0 and A = 1, or the knots of a dose."""

    def after_outcome(self, target: Target) -> ndarray:
        """Regress on (H, A, Y)."""


@dataclass(frozen=True, eq=False)
class Probes:
    """A wide basis of the history, orthonormal in training, for the first held-out subjects."""

    values: Float[ndarray, "subjects T basis"]
    widths: tuple[int, int, int]  # of the columns that know H; those that know A too; and Y too
    spread: float  # of the outcome
    residuals: Float[ndarray, "subjects T"]  # each step's own outcome less its forecast, in spreads


@dataclass(frozen=True, eq=False)
class Nuisances(ABC):
    """A learner's fit to one fold. `panel` holds the training subjects and then the held-out."""

    panel: Panel
    n_train: int
    gates: Gates
    regressions: Regressions
    centre: float  # of the outcome: regressions run in single precision, so they work around zero

    @property
    @abstractmethod
    def probes(self) -> Probes: ...

    @abstractmethod
    def on_state(self, step: int, values: ndarray, further: ndarray | None) -> ndarray:
        """Return the linear regression of these values on the learner's state and `further`."""

    @abstractmethod
    def on_recent(self, spans: Sequence[float]) -> Regressions:
        """Return regressions that see only the present, and past averages over these spans."""

    @cached_property
    def test(self) -> Panel:
        """The panel of the held-out subjects."""
        return self.panel.take(np.arange(self.n_train, self.panel.n))

    @property
    def test_gates(self) -> Gates:
        """The held-out subjects' probabilities."""
        return self.gates.map(lambda values: values[self.n_train :])

    def in_sample_gates(self) -> Gates:
        """Return the training subjects' probabilities, from models fitted to their own rows."""
        return self.gates.map(lambda values: values[: self.n_train])

    def held_out(self, step: int) -> slice:
        """Return where the held-out subjects stand among those present at a step."""
        return slice(self.panel.present[: self.n_train, step].sum(), None)

    @cached_property
    def centred(self) -> Panel:
        """The panel with `centre` taken off the outcome."""
        return replace(self.panel, outcome=self.panel.outcome - self.centre)

    @cached_property
    def outcome_range(self) -> Float[ndarray, "2 T 1"]:
        """The least and the greatest outcome at each horizon, among the training subjects."""
        y = self.panel.carried_outcome[: self.n_train]
        low, high = np.fmin.reduce(y, axis=0), np.fmax.reduce(y, axis=0)
        return np.where(np.isnan(low), [[-np.inf], [np.inf]], [low, high])[..., None]
