"""The regressions whose targets stand in the table: who is at risk, and what they did."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel


class Given(IntEnum):
    """What a head conditions on: H_s, then A_s too, then Y_s too."""

    HISTORY = 0
    TREATMENT = 1
    OUTCOME = 2


@dataclass(frozen=True, eq=False)
class Head:
    target: Array  # (n, T)
    rows: Array  # (n, T): those at risk
    given: Given
    numeric: bool = False  # the target is no yes or no

    def constant(self) -> Array:
        """(T,): the target at each step where it never varies, and NaN where it does."""
        count, ones = self.rows.sum(0), (self.rows & (self.target > 0)).sum(0)
        return np.where(ones == count, 1.0, np.where(ones == 0, 0.0, np.nan))


def gate_heads(panel: Panel) -> dict[str, Head]:
    """One for each field of `Gates`."""
    seen = panel.present & ~panel.unseen
    heads = {
        "propensity": Head(panel.treatment, panel.present & ~panel.settled, Given.HISTORY),
        "retention": Head(panel.stays, seen, Given.TREATMENT),
        "returning": Head(panel.returns, panel.may_return, Given.OUTCOME),
        "recording": Head(panel.recorded, seen & panel.stays & panel.measured, Given.TREATMENT),
    }
    if panel.attendance_gate:
        heads["attending"] = Head(panel.attends_next, panel.returns, Given.OUTCOME)
    return heads


def with_certainties(name: str, chance: Array, panel: Panel) -> Array:
    """A gate's probabilities, with the exact ones on the rows where it is not learned."""
    if name == "propensity":
        return np.where(panel.settled, np.roll(panel.treatment, 1, axis=1), chance)
    return np.where(panel.unseen & (name in ("retention", "recording")), 1.0, chance)
