"""The regressions whose targets stand in the table: who is at risk, and what they did."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from deepinc.data.arrays import Array, lag
from deepinc.data.panel import Panel

# A step at which all have one treatment is so by design, if chance would do it more rarely.
MIN_CHANCE_OF_ACCIDENT = 1e-4


class Given(IntEnum):
    """What a head conditions on: H_s, then A_s too, then Y_s too."""

    HISTORY = 0
    TREATMENT = 1
    OUTCOME = 2


@dataclass(frozen=True, eq=False)
class Head:
    """One regression's target, its rows, and what it conditions on."""

    target: Array  # (n, T)
    rows: Array  # (n, T): those at risk
    given: Given
    numeric: bool = False  # the target is no yes or no

    def constant(self) -> Array:
        """(T,): the target at each step where it never varies, and NaN where it does."""
        count, ones = self.rows.sum(0), (self.rows & (self.target > 0)).sum(0)
        return np.where(ones == count, 1.0, np.where(ones == 0, 0.0, np.nan))


def gate_heads(panel: Panel) -> dict[str, Head]:
    """The heads of treatment and of dropout: one for each field of `Gates`."""
    seen = panel.seen
    heads = {
        "propensity": Head(panel.treatment, panel.free, Given.HISTORY),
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


def constant_step_propensity(train: Panel, panel: Panel, head: Head, chance: Array) -> Array:
    """`chance`, (panel.n, T), with a pooled rate in place of 0 or 1 wherever the step is thin.

    A thin step can hold no treated row by chance, and pi = 0 there would give a held-out subject
    who is still treated a weight of delta at every step.
    """
    if len(np.unique(head.target[head.rows])) < 2:
        return chance
    before, chance = lag(train.treatment), chance.copy()
    groups = [head.rows & (before == was) for was in (False, True)]
    pooled = np.array([(head.target[rows].sum() + 0.5) / (rows.sum() + 1) for rows in groups])
    for s in np.flatnonzero(~np.isnan(head.constant())):
        counts, value = np.array([rows[:, s].sum() for rows in groups]), chance[0, s]
        if np.prod(np.where(value, pooled, 1 - pooled) ** counts) > MIN_CHANCE_OF_ACCIDENT:
            shrunk = (counts * value + pooled) / (counts + 1)
            chance[:, s] = shrunk[lag(panel.treatment)[:, s].astype(int)]
    return chance
