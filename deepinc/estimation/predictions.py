"""What the estimator needs from a learner, or from anywhere else."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.errors import InputError


@dataclass(frozen=True, eq=False)
class Gates:
    """The probabilities that serve all columns, each (n, T). Absent rows are ignored."""

    propensity: Array  # pi: P(treated | H)
    retention: Array  # omega: P(stays | H, A)
    returning: Array  # omega': P(returns | H, A, Y)
    recording: Array  # P(Y is recorded | H, A, stays): 1 where nobody skips an outcome

    def prepared(self, panel: Panel, floor: float) -> Gates:
        """Checked, floored, and 1 wherever a row does not face the gate. pi is never clipped."""

        def ready(name: str, rows: Array, lowest: float) -> Array:
            values = np.asarray(getattr(self, name), float)
            if values.shape != rows.shape or not np.all(np.abs(values[rows] - 0.5) < 0.5 + 1e-9):
                raise InputError(
                    f"The predictions for {name} must be probabilities, in an array of {panel.n} "
                    f"subjects by {panel.steps} steps. Check them for NaN."
                )
            return np.where(rows, np.clip(values, lowest, 1), 1.0)

        return Gates(
            ready("propensity", panel.present, 0.0),
            ready("retention", panel.present, floor),
            ready("returning", panel.may_return, floor),
            ready("recording", panel.present, floor),
        )


@dataclass(frozen=True, eq=False)
class StepOutcomes:
    """The outcome regressions at one step.

    Each array is (subjects present at the step, horizons at or after it, deltas).
    """

    step: int
    untreated: Array  # m(0)
    treated: Array  # m(1)
    after: Array | None = None  # m', which may be left out if nobody leaves after the outcome
