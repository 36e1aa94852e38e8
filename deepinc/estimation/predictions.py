"""What the estimator needs from a learner, or from anywhere else."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from numpy import ndarray

from deepinc.data.panel import Panel
from deepinc.errors import InputError


@dataclass(frozen=True, eq=False)
class Gates:
    """The probabilities that serve all columns. Absent rows are ignored."""

    propensity: Float[ndarray, "n T"]  # pi: P(treated | H)
    retention: Float[ndarray, "n T"]  # omega: P(stays | H, A)
    returning: Float[ndarray, "n T"]  # omega': P(returns | H, A, Y)
    recording: Float[ndarray, "n T"]  # P(Y is recorded | H, A, stays): 1 if nobody skips one
    # P(attends the next step | H, A, Y, returns), needed only if the panel has that gate
    attending: Float[ndarray, "n T"] | None = None
    doses: Float[ndarray, "n T doses"] | None = None  # the chance of each, if the panel has doses

    def by_name(self) -> dict[str, ndarray]:
        return {name: values for name, values in vars(self).items() if values is not None}

    def map(self, change: Callable[[ndarray], ndarray]) -> Gates:
        return Gates(**{name: change(values) for name, values in self.by_name().items()})

    def prepared(self, panel: Panel, floor: float) -> Gates:
        """Checked, floored, and 1 wherever a row does not face the gate. pi is never clipped."""

        def ready(name: str, rows: Bool[ndarray, "n T"], lowest: float) -> Float[ndarray, "n T"]:
            values = np.asarray(getattr(self, name), float)
            if values.shape != rows.shape or not np.all(np.abs(values[rows] - 0.5) < 0.5 + 1e-9):
                raise InputError(
                    f"The predictions for {name} must be probabilities, in an array of {panel.n} "
                    f"subjects by {panel.steps} steps. Check them for NaN."
                )
            return np.where(rows, np.clip(values, lowest, 1), 1.0)

        seen = panel.present & ~panel.unseen
        return Gates(
            np.where(panel.unseen, panel.treatment, ready("propensity", seen, 0.0)),
            ready("retention", seen, floor),
            ready("returning", panel.may_return, floor),
            ready("recording", seen, floor),
            ready("attending", panel.returns, floor) if panel.attendance_gate else None,
            None if panel.doses is None else self._law(panel, seen),
        )

    def _law(self, panel: Panel, seen: Bool[ndarray, "n T"]) -> Float[ndarray, "n T doses"]:
        assert panel.doses is not None
        certain = np.eye(len(panel.doses.values), dtype=np.float32)[panel.dose]
        law = np.asarray(0.0 if self.doses is None else self.doses)
        if law.shape != certain.shape or not np.all(np.abs(law[seen].sum(1) - 1) < 1e-4):
            raise InputError(
                f"The predictions for doses must be probabilities that sum to 1, in an array of "
                f"shape {certain.shape}: subjects, steps and the values in panel.doses."
            )
        return np.where(seen[..., None], law, certain)

    def expected(self, panel: Panel, step: int | None = None) -> ndarray:
        """The mean treatment given the history: at all steps, or for those present at one."""
        rows = slice(None) if step is None else (panel.present[:, step], step)
        if panel.doses is None or self.doses is None:
            return self.propensity[rows]
        return self.doses[rows] @ panel.doses.amounts / self.doses[rows].sum(-1, dtype=float)

    def attendance(self, panel: Panel, step: int) -> Float[ndarray, " rows"]:
        """For those present at a step, the chance that they had of attending it."""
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
        return cls(step, arms[0], arms[-1], after, tuple(arms[1:-1]))

    @property
    def arms(self) -> list[Float[ndarray, "rows H D"]]:
        return [self.untreated, *self.between, self.treated]

    def map(self, change: Callable[[ndarray], ndarray]) -> StepOutcomes:
        after = None if self.after is None else change(self.after)
        return self.of(self.step, [*map(change, self.arms)], after)
