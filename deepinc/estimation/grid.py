"""The columns to estimate: a policy's deltas, at some horizons."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray

from deepinc.data.panel import Panel
from deepinc.errors import InputError
from deepinc.estimation.policies.intervention import Intervention, acts
from deepinc.estimation.policies.policy import Policy
from deepinc.estimation.policies.tilt import Tilt, Toward
from deepinc.estimation.predictions import Target


@dataclass(frozen=True, eq=False)
class Grid:
    """One column for each pair (horizon t, delta). Steps are counted from 0."""

    horizons: Any  # H steps in rising order; a list becomes an array
    deltas: Any  # D factors on the odds, likewise
    window: tuple[int, int] | None = None  # the first and last step at which delta acts
    memory: int | None = None  # the steps over which the weights fade
    policy: Policy = field(default=Tilt(), kw_only=True)  # what each delta does
    rules: tuple[str, ...] = field(default=(), kw_only=True)  # if named, each has all the deltas

    def __post_init__(self) -> None:
        horizons, deltas = np.asarray(self.horizons), np.asarray(self.deltas, float)
        are_steps = horizons.ndim == 1 and horizons.size and horizons.dtype.kind == "i"
        if not are_steps or (np.diff(horizons, prepend=-1) <= 0).any():
            raise InputError(
                f"horizons must list steps in rising order, counted from 0, not {self.horizons}."
            )
        if deltas.ndim != 1 or not (deltas >= self.policy.lowest).all():
            raise InputError(f"deltas must list numbers from 0 to inf, not {self.deltas}.")
        object.__setattr__(self, "horizons", horizons)
        object.__setattr__(self, "deltas", deltas)

    @property
    def intervention(self) -> Intervention:
        """The policy, with its deltas and window."""
        return Intervention(self.policy, self.deltas, self.window)

    def each_rule(self) -> list[Grid]:
        """Return a grid for each named rule, or just this one if there are none."""
        if not self.rules:
            return [self]
        assert isinstance(self.policy, Toward)
        policies = [replace(self.policy, rule=k) for k in range(len(self.rules))]
        return [replace(self, policy=policy, rules=()) for policy in policies]

    @property
    def columns(self) -> Float[ndarray, " columns"]:
        """The deltas of each rule in turn."""
        return np.tile(self.deltas, max(len(self.rules), 1))

    @property
    def rule_of_column(self) -> Int[ndarray, " columns"]:
        """The position of each column's rule."""
        return np.arange(len(self.columns)) // len(self.deltas)

    def ahead(self, step: int) -> Int[ndarray, " ahead"]:
        """Return the horizons at or after this step."""
        return self.horizons[self.horizons >= step]

    def target(
        self, panel: Panel, step: int, horizons: ndarray, rows: ndarray, values: ndarray
    ) -> Target:
        """Return what a learner is to regress at this step: `values`, on these `rows`."""
        deltas, state = self.policy.as_tilt(self.deltas), self.policy.state(panel, step)
        return Target(step, horizons, deltas, rows, values, state)

    def shifted(self, panel: Panel) -> Bool[ndarray, "n T"]:
        """Return a mask of the rows on which delta acts."""
        first = (np.arange(panel.steps) == 0) & (not self.policy.has_null)
        return acts(panel, self.window) | first

    def positions(self, part: Grid) -> tuple[Int[ndarray, "H 1"], Int[ndarray, " D"]]:
        """Return where the horizons and deltas of a part of this grid stand in it."""
        rows = np.searchsorted(self.horizons, part.horizons)
        return rows[:, None], np.array([self.column(delta) for delta in part.deltas])

    def column(self, delta: float) -> int:
        """Return the position of a delta."""
        return self.deltas.tolist().index(delta)

    @property
    def acting(self) -> Bool[ndarray, " D"]:
        """A mask of the deltas that change the treatment."""
        return (self.deltas != self.policy.null) | (not self.policy.has_null)

    @property
    def acting_columns(self) -> Bool[ndarray, " columns"]:
        """`acting`, for the columns of all the rules."""
        return np.resize(self.acting, len(self.columns))

    def share_null(self, values: ndarray) -> ndarray:
        """Copy the first rule's values at the null delta to the others, in place."""
        null = np.flatnonzero(~self.acting_columns)
        values[..., null[1:]] = values[..., null[:1]]
        return values

    def regimes(self) -> list[Grid]:
        """Split the grid into the horizons with exact weights, and any with faded ones.

        Up to twice the memory nothing could test the fading, so the weights there are exact.
        """
        late = self.horizons >= (np.inf if self.memory is None else 2 * self.memory)
        regimes = ((self.horizons[~late], None), (self.horizons[late], self.memory))
        return [replace(self, horizons=h, memory=memory) for h, memory in regimes if len(h)]

    def by_blocks(self, subjects: int, compute: Callable[[Grid], ndarray]) -> ndarray:
        """Return `compute` for the whole grid, (subjects, H, D), a few horizons at a time."""
        values = np.empty((subjects, len(self.horizons), len(self.deltas)))
        for block in self.blocks(4 * subjects):
            values[:, np.isin(self.horizons, block.horizons)] = compute(block)
        return values

    def blocks(self, subjects: int, cells: int = 8_000_000) -> Iterator[Grid]:
        """Yield runs of horizons that each hold about `cells` values for this many subjects."""
        size = max(1, cells // (subjects * len(self.deltas)))
        for start in range(0, len(self.horizons), size):
            yield replace(self, horizons=self.horizons[start : start + size])
