"""Holds the codes that reach each subject's steps. Only those recorded take memory."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from deepinc.data.arrays import Array

MIN_CARRIERS = 10  # subjects, below which a code or a category could identify them


def carriers(marks: Array) -> Array:
    """Return the number of subjects who have each indicator, of (n, any) or (n, T, any)."""
    return (marks == 1).any(tuple(range(1, marks.ndim - 1))).sum(0)


@dataclass(frozen=True, eq=False)
class Codes:
    """A sparse list of (subject, step, code), with the names of the codes."""

    names: Array  # (vocabulary,) text
    sources: Array  # (vocabulary,) text: the column or table that each comes from
    counts: Array  # (n,): each subject's entries, which stand together in order of time
    step: Array  # (entries,)
    code: Array  # (entries,) positions in `names`

    @property
    def subject(self) -> Array:
        """Return the subject of each entry."""
        return np.repeat(np.arange(len(self.counts), dtype=np.int32), self.counts)

    def take(self, subjects: Array) -> Codes:
        """Return the codes of these subjects, in their order."""
        counts, starts = self.counts[subjects], (self.counts.cumsum() - self.counts)[subjects]
        entries = np.repeat(starts - (counts.cumsum() - counts), counts) + np.arange(counts.sum())
        return replace(self, counts=counts, step=self.step[entries], code=self.code[entries])

    def join(self, other: Codes) -> Codes:
        """Return these subjects' codes followed by the other's, which has the same vocabulary."""
        return replace(
            self,
            counts=np.append(self.counts, other.counts),
            step=np.append(self.step, other.step),
            code=np.append(self.code, other.code),
        )

    def carriers(self) -> Array:
        """Return the number of subjects who have each code of the vocabulary."""
        pairs = np.unique(self.subject.astype(np.int64) * len(self.names) + self.code)
        return np.bincount(pairs % len(self.names), minlength=len(self.names))
