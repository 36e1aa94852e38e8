"""Holds a treatment's levels, and the few of them, its arms, at which the outcome is modelled."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from deepinc.data.arrays import Array

# A dose with more values than the sum of these is rounded. The cuts at quantiles are close where
# doses are common, and the evenly spaced ones keep the tails from being merged.
QUANTILE_CUTS, EVEN_CUTS = 24, 40
QUANTILES_KEPT = 64  # of the exact doses behind each rounded value
MIN_ATOM_SHARE = 0.05  # of the rows, from which the lowest dose stands for no treatment
TAIL_SHARE = 0.01  # of the rows: the far tail, at each end
MAX_EXACT_ARMS = 5  # up to this many doses, each is an arm of its own
KNOT_QUANTILES = (0.15, 0.5, 0.85)  # with more, the arms are these and the ends
BEND_WEIGHT = 0.5  # against the linear contrast, since a response to dose is mostly a trend


@dataclass(frozen=True)
class DoseScale:
    """The doses that a treatment takes, and how common each is.

    Yes or no is the scale with two levels, `YES_OR_NO`.
    """

    values: tuple[float, ...]  # in units, rising
    shares: tuple[float, ...]  # of the rows
    levels: tuple[str, ...] = ()  # the names of 0, 1, 2 and so on, if the doses are levels
    unit: float = 1.0  # in the column's own terms
    lows: tuple[float, ...] = ()  # if doses were rounded, the least that each value stands for
    rounding: float = 0.0  # the root mean square of what that changed, in units
    ordered: bool = True
    within: tuple[float, ...] = ()  # if doses were rounded, quantiles of those behind each value
    reach = 2.0  # how many standard deviations a fitted mean treatment may stray, about

    @classmethod
    def of(cls, amounts: Array, levels: tuple[str, ...], unit: float) -> tuple[DoseScale, Array]:
        """Return the scale, and each amount's position on it.

        Where there are many distinct amounts, they are rounded to local means.
        """
        distinct, position = np.unique(amounts, return_inverse=True)
        lows: tuple[float, ...] = ()
        if len(distinct) > QUANTILE_CUTS + EVEN_CUTS:
            above = amounts[amounts > distinct[0]]
            cuts = np.quantile(above, np.arange(1, QUANTILE_CUTS) / QUANTILE_CUTS, method="lower")
            cuts = np.unique([*cuts, *np.linspace(distinct[0], distinct[-1], EVEN_CUTS + 1)[:-1]])
            position = np.unique(np.searchsorted(cuts, amounts), return_inverse=True)[1]
            firsts = np.unique(np.searchsorted(cuts, distinct), return_index=True)[1]
            lows = tuple(distinct[firsts].tolist())
            distinct = np.bincount(position, amounts) / np.bincount(position)
        shares = np.bincount(position) / len(position)
        rounding = float(np.std(distinct[position] - amounts))
        scale = cls(tuple(distinct.tolist()), tuple(shares.tolist()), levels, unit, lows, rounding)
        if lows:
            scale = replace(scale, within=_quantiles_within(amounts, position))
        return scale, position

    def __hash__(self) -> int:
        return hash(self.values)

    @cached_property
    def exact(self) -> Array:
        """Return the equally likely doses that each value stands for, as (doses, any)."""
        if self.within or not self.lows:
            return np.reshape(self.within or self.values, (len(self.values), -1))
        # Format 2 kept only the least.
        highs = [self.lows[0], *self.lows[2:], 2 * self.values[-1] - self.lows[-1]]
        return np.linspace(self.lows, highs, QUANTILES_KEPT, endpoint=False, axis=1)

    @cached_property
    def measures(self) -> Array:
        """Return the amount or, for levels with no order, every contrast, as (doses, any)."""
        return self.standardised[:, None] if self.ordered else self.codes

    @cached_property
    def amounts(self) -> Array:
        """Return the doses as an array, in units."""
        return np.array(self.values)

    @cached_property
    def standardised(self) -> Array:
        """Return the doses scaled to mean 0 and variance 1 over the rows."""
        return (self.amounts - self.amounts @ self.shares) / self.spread

    @cached_property
    def spread(self) -> float:
        """Return the standard deviation of the dose over the rows."""
        return float(np.sqrt((self.amounts - self.amounts @ self.shares) ** 2 @ self.shares))

    @property
    def has_atom(self) -> bool:
        """Say whether the lowest dose stands for no treatment."""
        return self.shares[0] >= MIN_ATOM_SHARE or bool(self.levels)

    @cached_property
    def split(self) -> int:
        """Return the lowest dose that counts as treated, where two groups are needed."""
        median = int(np.searchsorted(np.cumsum(self.shares), 0.5)) + 1
        return 1 if self.has_atom else min(median, len(self.values) - 1)

    @cached_property
    def in_tail(self) -> Array | None:
        """Return which doses lie in either far tail, or None if they have no order."""
        if not self.ordered:
            return None
        below = np.cumsum(self.shares)
        return (below <= TAIL_SHARE) | (1 - below + self.shares <= TAIL_SHARE)

    @cached_property
    def knots(self) -> Array:
        """Return the doses that are arms. The outcome's regression is linear between them."""
        count, first = len(self.values), int(self.has_atom)
        if count <= MAX_EXACT_ARMS or not self.ordered:
            return np.arange(count)
        below = np.cumsum(self.shares[first:]) / sum(self.shares[first:])
        inner = first + np.searchsorted(below, KNOT_QUANTILES)
        return np.unique([0, first, *inner, count - 1])

    @cached_property
    def interpolation(self) -> Array:
        """Return each dose as a mixture of the arms, as (doses, arms)."""
        at, arms = self.amounts[self.knots], np.eye(len(self.knots))
        return np.column_stack([np.interp(self.amounts, at, arm) for arm in arms])

    @cached_property
    def codes(self) -> Array:
        """Return orthogonal contrasts of the arms, as (arms, arms - 1).

        The first is linear in the dose, and the bends count for less.
        """
        count, root = len(self.knots), np.sqrt(self.shares)[:, None]
        at = self.standardised[self.knots]
        bends = [
            np.maximum(at - at[k], 0) for k in sorted(range(1, count - 1), key=lambda k: abs(at[k]))
        ]
        forms = np.column_stack([np.ones(count), at, *bends])
        triangle = np.linalg.qr(root * self.interpolation @ forms, mode="r")
        codes = (forms @ np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None]))[:, 1:]
        sizes = np.append(1, np.full(count - 2, BEND_WEIGHT if self.ordered else 1))
        return (codes * sizes).astype(np.float32)

    def pick(self, arms: Sequence[Array], level: Array) -> Array:
        """Return, from values for each arm, those at each row's level."""
        level = level[(..., *[None] * (arms[0].ndim - level.ndim))]
        if len(arms) < len(self.values):
            shares = self.interpolation.T.astype(arms[0].dtype)
            return np.sum(
                [share[level] * arm for share, arm in zip(shares, arms, strict=True)], axis=0
            )
        picked = arms[0]
        for k in range(1, len(arms)):
            picked = np.where(level == k, arms[k], picked)
        return picked

    @property
    def groups(self) -> tuple[str, str]:
        """Return the names of the rows that count as untreated, and as treated."""
        if not self.ordered:
            return self.levels[0], f"anything but {self.levels[0]}"
        rounded = self.lows and not self.levels
        least = f"{self.lows[self.split] * self.unit:.6g}" if rounded else self.name(self.split)
        return f"dose below {least}", f"dose {least} or more"

    def name(self, position: int) -> str:
        """Return the dose at this position as the table has it."""
        value = self.values[position]
        return self.levels[round(value)] if self.levels else f"{value * self.unit:.4g}"


def _quantiles_within(amounts: Array, position: Array) -> tuple[float, ...]:
    """Return quantiles of the exact amounts behind each rounded dose, one dose after another."""
    counts = np.bincount(position)[:, None]
    starts = counts.cumsum(axis=0) - counts
    ranks = starts + (counts * (np.arange(QUANTILES_KEPT) + 0.5) / QUANTILES_KEPT).astype(int)
    return tuple(np.sort(amounts)[ranks].ravel().tolist())


class _YesOrNo(DoseScale):
    reach = 1.0
    in_tail = None  # rare treatment is no outlier


YES_OR_NO = _YesOrNo((0.0, 1.0), (0.5, 0.5), ("no", "yes"))
