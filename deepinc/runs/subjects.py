"""Finds the subjects whom two studies share, by their ids or by their values."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.results.record import Origin

# Subjects with other ids count as shared only if this many match in their values, which guards
# against a few that agree by chance.
MIN_MATCHES = 5


@dataclass(frozen=True, eq=False)
class Subjects:
    """The ids and values by which a study's subjects can be recognised in another study."""

    ids: Array
    outcomes: Array  # (n, T)
    first_values: Array  # (n, any): the baseline and the first covariates, sorted within each row
    seed: int | None  # of the simulation that made them, if one did

    @classmethod
    def of(cls, panel: Panel, origin: Origin) -> Subjects:
        """Return those of a panel."""
        known = np.sort(np.hstack([panel.baseline, panel.covariates[:, 0]]), axis=1)
        values = panel.outcome.astype(np.float32), known.astype(np.float32)
        return cls(panel.persons, *values, origin.source.get("seed"))

    def arrays(self) -> dict[str, Array]:
        """Return the arrays that a pretraining's folder saves."""
        return {"ids": self.ids, "outcomes": self.outcomes, "first_values": self.first_values}

    def shared_with(self, other: Subjects) -> tuple[Array, Array]:
        """Return the positions, here and in `other`, of subjects with equal ids or values."""
        if None not in (self.seed, other.seed) and self.seed != other.seed:  # simulated apart
            return np.zeros(0, int), np.zeros(0, int)
        pairs = [np.intersect1d(self.ids, other.ids, return_indices=True)[1:]]
        steps = min(self.outcomes.shape[1], other.outcomes.shape[1])
        for ours, theirs in (
            (self.outcomes[:, :steps], other.outcomes[:, :steps]),
            (self.first_values, other.first_values),
        ):
            (our_rows, our_keys), (their_rows, their_keys) = (
                _unique_hashes(ours),
                _unique_hashes(theirs),
            )
            _, i, j = np.intersect1d(our_keys, their_keys, return_indices=True)
            if len(i) >= MIN_MATCHES:
                pairs.append((our_rows[i], their_rows[j]))
        here, there = (np.concatenate(side) for side in zip(*pairs, strict=True))
        return here, there


def _unique_hashes(values: Array) -> tuple[Array, Array]:
    """Return the rows with no missing value, and a hash of each.

    If two rows agree, these values cannot identify a subject, and both arrays are empty.
    """
    values = values[:, ~np.isnan(values).all(0)]
    rows = np.flatnonzero(~np.isnan(values).any(1))
    if not values.shape[1] or not len(rows):
        return rows[:0], rows[:0]
    keys = pd.util.hash_pandas_object(pd.DataFrame(values[rows]), index=False)
    return (rows[:0], rows[:0]) if keys.duplicated().any() else (rows, keys.to_numpy())
