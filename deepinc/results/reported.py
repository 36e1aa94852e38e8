"""Estimates as they are reported, and the contrasts, intervals and bands made from them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.errors import InputError
from deepinc.estimation.contrasts import contrast, on_scale
from deepinc.estimation.inference import Bands, bands
from deepinc.estimation.sampling import Sampling
from deepinc.results.record import Record

_COLUMNS = ("estimate", "std_error", "conf_low", "conf_high", "band_low", "band_high")


@dataclass(frozen=True, eq=False)
class Reported:
    """Estimates as they are reported, with a `Sampling` for each set of groups that has a band."""

    record: Record
    samplings: list[Sampling]
    allowed: list[Sampling]  # the same, with all that the intervals allow for
    reliable: Array
    sizes: Array

    @classmethod
    def of(cls, record: Record, estimates: pd.DataFrame) -> Reported:
        """Take the estimates from their table, and their covariance from the record."""
        values, reliable = (
            estimates[name].to_numpy(kind).reshape(record.cells.ess.shape)
            for name, kind in (("estimate", float), ("reliable", bool))
        )
        samplings = [
            replace(sampling, estimate=values[groups]) for groups, sampling in record.samplings
        ]
        return cls(record, samplings, record.allowed(samplings), reliable, record.cells.sizes)

    def map(self, change: Callable[[Sampling], Sampling]) -> Reported:
        """Apply one change to the estimates, and to what their intervals allow for."""
        plain, allowed = [*map(change, self.samplings)], [*map(change, self.allowed)]
        return replace(self, samplings=plain, allowed=allowed)

    def subgroups_only(self) -> Reported:
        """Return these estimates without those for everyone."""
        return Reported(
            self.record, self.samplings[1:], self.allowed[1:], self.reliable[1:], self.sizes[1:]
        )

    def compared(self, against: int | Array, scale: str, axis: int = -1) -> Reported:
        """Return the contrasts with the columns, or the subgroups, at the positions `against`."""
        effects = self.map(lambda sampling: contrast(sampling, against, scale, axis))
        pairs = zip(effects.samplings, effects.allowed, strict=True)
        defined = ~np.isnan(
            np.concatenate([plain.estimate + allowed.estimate for plain, allowed in pairs])
        )
        positions = np.atleast_1d(against)
        reliable = self.reliable & self.reliable.take(positions, axis) & defined
        sizes = np.fmin(self.sizes, self.sizes.take(positions, axis))
        return replace(effects, reliable=reliable, sizes=sizes)

    def limits(self) -> list[Bands]:
        """Return the intervals and bands, around the centres that allow for bias."""
        sizes = np.split(
            self.sizes, np.cumsum([len(sampling.estimate) for sampling in self.allowed])
        )
        return [
            uniform_bands(self.record, *pair) for pair in zip(self.allowed, sizes, strict=False)
        ]

    def bands(self) -> list[Bands]:
        """Return the same limits, beside the plain estimates and their standard errors."""
        pairs = zip(self.limits(), self.samplings, strict=True)
        return [limits.around(sampling) for limits, sampling in pairs]

    def pointwise(self, scale: str) -> dict[str, Array]:
        """Return these contrasts with their pointwise intervals, which need no bootstrap."""
        level, kind = self.record.settings.level, self.record.panel.kind
        pairs = zip(self.allowed, self.samplings, strict=True)
        intervals = [bands(allowed, level, 1, 0).around(plain) for allowed, plain in pairs]
        columns = stacked([on_scale(interval, scale, kind) for interval in intervals])
        return {name: columns[name] for name in ("estimate", "conf_low", "conf_high")}

    def columns(self, scale: str) -> tuple[dict[str, Array], list[Bands]]:
        """Return the columns of a table of these contrasts, and the bands behind them."""
        intervals, ess = self.bands(), self.record.cells.ess[-len(self.sizes) :]
        columns = stacked(
            [on_scale(interval, scale, self.record.panel.kind) for interval in intervals]
        )
        p_value = np.concatenate([interval.p_value for interval in intervals])
        return columns | {"ess": ess, "reliable": self.reliable, "p_value": p_value}, intervals


def references(record: Record, against: float | None) -> Array:
    """Return each column's reference: the same rule at this delta or, if None, the first rule."""
    grid = record.grid
    if against is None:
        return np.arange(len(grid.columns)) % len(grid.deltas)
    if against not in grid.deltas:
        raise InputError(
            f"This result has no delta {against:g} to compare against. Add it with "
            f"result.estimate(against={against:g})."
        )
    return grid.rule_of_column * len(grid.deltas) + grid.column(against)


def uniform_bands(record: Record, sampling: Sampling, sizes: Array) -> Bands:
    """Return pointwise intervals, and a band that holds together with the other outcomes'."""
    settings = record.settings
    uniform = bands(sampling, record.band_level, settings.draws, settings.seed, sizes)
    if record.band_level == settings.level:
        return uniform
    pointwise = bands(sampling, settings.level, 1, 0)
    return replace(uniform, conf_low=pointwise.conf_low, conf_high=pointwise.conf_high)


def stacked(intervals: list[Bands]) -> dict[str, Array]:
    """Return the estimates and limits of all the groups, by the name of their column."""
    return {
        name: np.concatenate([getattr(interval, name) for interval in intervals])
        for name in _COLUMNS
    }
