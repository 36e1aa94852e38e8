"""The table on a grid of subjects by steps, before anyone's follow-up is cut."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from deepinc.data import limits
from deepinc.data.arrays import Array, Label
from deepinc.data.follow_up.rows import Rows


@dataclass(frozen=True, eq=False)
class Visits:
    """Each array is (n, T), but for `ids`, `entry` and `beyond`."""

    name: str  # of the outcome's column
    ids: Array
    times: list[Label]
    rows: Array  # the position of the table's row that gives X and A, or -1
    treatment: Array
    outcome: Array  # for an event, how often it falls in the step
    ended: Array
    censored: Array
    entry: Array | None = None  # when each subject's own clock starts
    beyond: Array | bool = False  # the subject has a record after `until`

    @classmethod
    def of(cls, rows: Rows, cells: Array, times: list[Label], entry: Array | None) -> Visits:
        """`cells` holds positions in `rows`, or -1."""

        def spread(values: Array, absent: object) -> Array:
            return np.append(values, np.array(absent, values.dtype))[cells]

        return cls(
            rows.columns.single["outcome"].name,
            rows.ids,
            times,
            spread(rows.position, -1),
            spread(rows.treatment, np.nan),
            spread(rows.outcome, np.nan),
            spread(rows.ended, False),
            spread(rows.left, False),
            entry,
        )

    @property
    def steps(self) -> Array:
        return np.arange(len(self.times))

    @property
    def seen(self) -> Array:
        """The step has a recorded treatment."""
        return ~np.isnan(self.treatment)

    @property
    def informative(self) -> Array:
        """The step shows that the subject had not left."""
        return self.seen | ~np.isnan(self.outcome) | self.ended

    def last_record(self, marks: Array) -> Array:
        """The last marked step of each subject, or T for one with a record after `until`."""
        return np.where(self.beyond, len(self.times), last(marks))

    def grid(self, values: Array) -> Array:
        """A column's values on the grid, with NaN where there is no row."""
        return np.append(values, np.nan)[self.rows]

    def take(self, subjects: Array) -> Visits:
        """`subjects` is a mask."""
        if subjects.all():
            return self
        arrays = {k: v[subjects] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **arrays)  # type: ignore[arg-type]


def empty_cells(subjects: int, steps: int, remedy: str) -> Array:
    limits.require_within(steps, limits.STEPS, "Steps", remedy)
    limits.require_within(subjects * steps, limits.GRID, "Subjects x steps", "Use a sample.")
    return np.full((subjects, steps), -1)


def first(marks: Array) -> Array:
    """The first marked step of each subject, or T."""
    return np.where(marks.any(1), marks.argmax(1), marks.shape[1])


def last(marks: Array) -> Array:
    """The last marked step of each subject, or -1."""
    return marks.shape[1] - 1 - first(marks[:, ::-1])
