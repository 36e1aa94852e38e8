"""How many of a fold's subjects each part of a learner uses. A large study is sampled here alone.

Samples are drawn from one random order, so a smaller one lies within every larger one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel

_MAX_CELLS = 20_000_000  # subjects x steps x columns: it bounds a part's memory in a wide table


@dataclass(frozen=True)
class Budget:
    """The most rows that one part of a learner takes, unless they hold too few subjects."""

    name: str  # as a run folder and the report call the part
    rows: int
    min_subjects: int = 1000

    def size(self, panel: Panel) -> int:
        """The number of the panel's subjects that it takes."""
        by_rows = self.rows / panel.length.mean()
        columns = panel.covariates.shape[2] + panel.baseline.shape[1]
        by_cells = _MAX_CELLS / (panel.steps * max(columns, 1))
        return min(panel.n, max(int(min(by_rows, by_cells)), self.min_subjects))

    def subjects(self, panel: Panel, seed: int) -> Array:
        """The positions in the panel of the subjects that it takes."""
        if (size := self.size(panel)) == panel.n:
            return np.arange(panel.n)
        return np.random.default_rng(seed).permutation(panel.n)[:size]

    def sample(self, panel: Panel, seed: int) -> Panel:
        """The panel of the subjects that it takes."""
        return panel if self.size(panel) == panel.n else panel.take(self.subjects(panel, seed))


REGRESSIONS = Budget("the regressions", 150_000)
# It scores about a thousand summaries on every row, in each of its rounds.
SEARCH = Budget("the search for summaries", 20_000, min_subjects=20)
TREES = Budget("the trees", 60_000)
STACKING = Budget("the weights of the members", 20_000, min_subjects=200)  # of those held out
# They are fitted a step at a time, on a few dozen features, so only the subjects count.
BACKWARD = Budget("the sequential regressions", 0, min_subjects=10_000)
CODES = "the choice of groups of codes"  # see `code_sample_size`


def dose_law(panel: Panel) -> Budget:
    """The budget for the law of a dose. It is small, as each row is repeated for every dose."""
    return Budget("the law of the dose", 250_000 // len(panel.scale.values), min_subjects=20)


def fold_limit(panel: Panel) -> int:
    """The most subjects that a fold trains on. Codes add up to a hundred columns to each row."""
    if panel.codes is not None:
        return max(600_000 // panel.steps, 10_000)
    return max(3_000_000 // panel.steps, 20_000)


def code_sample_size(panel: Panel, times: int = 1) -> int:
    """The subjects among whom groups of codes are chosen. Their company is counted on more."""
    assert panel.codes is not None
    load = np.maximum(panel.length / 100_000, panel.codes.counts / 1_000_000)
    return min(max(int(times / load.mean()), 1000), panel.n)
