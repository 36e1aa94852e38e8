"""The regressions whose targets stand in the table: who is at risk, and what they did."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel

GATES = ("propensity", "retention", "returning", "recording")


@dataclass(frozen=True, eq=False)
class Head:
    target: Array  # (n, T)
    rows: Array  # (n, T)

    def fixed(self) -> Array:
        """(T,): the target at each step where it never varies, and NaN where it must be learned."""
        count, ones = self.rows.sum(0), (self.rows & (self.target > 0)).sum(0)
        return np.where(ones == count, 1.0, np.where(ones == 0, 0.0, np.nan))


def gate_heads(panel: Panel) -> dict[str, Head]:
    return {
        "propensity": Head(panel.treatment, panel.present),
        "retention": Head(panel.stays, panel.present),
        "returning": Head(panel.returns, panel.may_return),
        "recording": Head(panel.recorded, panel.stays & panel.measured),
    }
