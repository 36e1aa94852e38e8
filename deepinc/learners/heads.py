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

    def constant(self) -> Array:
        """(T,): the target at each step where it never varies, and NaN where it does."""
        count, ones = self.rows.sum(0), (self.rows & (self.target > 0)).sum(0)
        return np.where(ones == count, 1.0, np.where(ones == 0, 0.0, np.nan))


def gate_heads(panel: Panel) -> dict[str, Head]:
    """One for each field of `Gates`."""
    return {
        "propensity": Head(panel.treatment, panel.present, Given.HISTORY),
        "retention": Head(panel.stays, panel.present, Given.TREATMENT),
        "returning": Head(panel.returns, panel.may_return, Given.OUTCOME),
        "recording": Head(panel.recorded, panel.stays & panel.measured, Given.TREATMENT),
    }
