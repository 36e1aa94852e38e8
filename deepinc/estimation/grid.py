"""The interventions and horizons to estimate, and what an intervention does to one step."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.errors import InputError

# Keeps 1/pi finite when delta is 0 or infinite and a fit calls the treatment taken impossible.
_TINY = 1e-8


@dataclass(frozen=True, eq=False)
class Grid:
    """One column for each pair (horizon t, delta). Steps are counted from 0."""

    horizons: Array  # (H,) ascending
    deltas: Array  # (D,)
    window: tuple[int, int] | None = None  # the first and last step at which delta acts

    def __post_init__(self) -> None:
        horizons, deltas = np.asarray(self.horizons), np.asarray(self.deltas, float)
        steps = horizons.ndim == 1 and horizons.size and horizons.dtype.kind == "i"
        if not steps or (np.diff(horizons, prepend=-1) <= 0).any():
            raise InputError(
                f"horizons must list steps in rising order, counted from 0, not {self.horizons}."
            )
        if deltas.ndim != 1 or not (deltas >= 0).all():
            raise InputError(f"deltas must list numbers from 0 to inf, not {self.deltas}.")
        object.__setattr__(self, "horizons", horizons)
        object.__setattr__(self, "deltas", deltas)

    def ahead(self, step: int) -> Array:
        """The horizons at or after this step."""
        return self.horizons[self.horizons >= step]

    def shifted(self, panel: Panel) -> Array:
        """(n, T): delta acts on this row. Elsewhere the odds stay as they are."""
        return panel.eligible & in_window(self.window, panel.steps)

    def blocks(self, subjects: int, cells: int = 8_000_000) -> Iterator[Grid]:
        """The grid in runs of horizons, each small enough to hold for this many subjects."""
        size = max(1, cells // (subjects * len(self.deltas)))
        for start in range(0, len(self.horizons), size):
            yield replace(self, horizons=self.horizons[start : start + size])


def in_window(window: tuple[int, int] | None, steps: int) -> Array:
    first, last = window or (0, steps)
    return (np.arange(steps) >= first) & (np.arange(steps) <= last)


def tilt(propensity: Array, treated: Array, shifted: Array, deltas: Array) -> tuple[Array, Array]:
    """The shifted propensity q and the weight w, each (rows, D).

        q = delta pi / (delta pi + 1 - pi)        w = (delta A + 1 - A) / (delta pi + 1 - pi)

    Both are written with delta = up / down, which reaches delta = 0 and infinity.
    """
    delta = np.where(shifted[:, None], deltas, 1.0)
    up, down = np.minimum(delta, 1.0), 1 / np.maximum(delta, 1.0)
    pi = propensity[:, None]
    total = up * pi + down * (1 - pi)
    total = np.where((up == 0) | (down == 0), np.maximum(total, _TINY), total)
    q = np.where(down == 0, 1.0, up * pi / total)
    return q, np.where(treated[:, None], up, down) / total
