"""The records that one definition matches, and the time that they cover."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.data.columns.column import Column
from deepinc.data.timeline import earliest, follows


@dataclass(frozen=True, eq=False)
class Selection:
    """Sorted by subject and time. Times are the table's own: for dates, days since 1970."""

    name: str
    subject: Array
    time: Array
    code: Array  # positions in `codes`
    codes: Array
    values: Column | None = None
    stop: Array | None = None
    supply: Array | None = None
    grace: float = 0.0
    table: str = ""
    dated: bool = False
    supply_column: str = ""
    expression: str = ""  # if it is built from other definitions
    reads_treatment: bool = False  # it is, and so is known only after a decision at its own time

    @property
    def covers(self) -> bool:
        return self.stop is not None or self.supply is not None

    @property
    def meaning(self) -> str:
        """What it says, as a yes or no."""
        if self.expression:
            return f"whether {self.expression}"
        return (
            f"whether {'a record covers the moment' if self.covers else 'there has been a record'}"
        )

    def take(self, rows: Array) -> Selection:
        parts = {
            k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray) and k != "codes"
        }
        values = self.values and replace(self.values, cells=self.values.cells.iloc[rows])
        return replace(self, **parts, values=values)  # type: ignore[arg-type]

    def first(self, subjects: int, among: Array | bool = True) -> Array:
        return earliest(self.subject, self.time, subjects, among)

    def changes(self, values: Array | None = None) -> tuple[Array, Array, Array]:
        """Subjects, times and values: 1 or `values` from each record on, and 0 when cover ends."""
        subject, time = self.subject, self.time
        value = np.ones(len(time)) if values is None else values
        if self.covers:
            begin, last, end = self.cover()
            subject, time, value = (
                np.insert(part, last + 1, ends)
                for part, ends in ((subject, subject[last]), (begin, end), (value, 0))
            )
        if values is not None and len((resumed := self.resumptions())[0]):
            rows, when = resumed
            subject, time = np.append(subject, self.subject[rows]), np.append(time, when)
            order = np.lexsort((time, subject))
            subject, time = subject[order], time[order]
            value = np.append(value, values[rows])[order]
        known = ~np.isnan(value) & (time < np.inf)
        if self.covers:  # a cover of no length gives way to what follows it
            known &= ~np.roll(follows(subject) & (time <= np.roll(time, 1)), -1)
        return subject[known], time[known], value[known]

    def cover(self) -> tuple[Array, Array, Array]:
        """When each record's cover begins; and the records that end a course, with those ends.

        A refill's supply starts when the last one runs out. The grace follows every course, since
        to bridge only the gaps that end in a refill would read the future.
        """

        def running(values: Array, how: str) -> Array:
            return pd.Series(values).groupby(self.subject, sort=False).transform(how).to_numpy()

        begin, end = self.time, self.stop
        if self.supply is not None:
            before = running(self.supply, "cumsum") - self.supply
            begin = before + running(self.time - before, "cummax")
            end = begin + self.supply
        assert end is not None
        reach = running(end, "cummax") + self.grace
        goes_on = np.roll(follows(self.subject) & (self.time <= np.roll(reach, 1)), -1)
        return begin, np.flatnonzero(~goes_on), reach[~goes_on]

    def resumptions(self) -> tuple[Array, Array]:
        """The records that hold again when a later, shorter one stops; and when that is."""
        if self.stop is None:
            return np.zeros(0, int), np.zeros(0)
        reach = pd.Series(self.stop).groupby(self.subject, sort=False).cummax().to_numpy()
        nested = np.isin(self.subject, self.subject[self.stop < reach])
        records, times = [], []
        for _, own in groupby(np.flatnonzero(nested), self.subject.__getitem__):
            rows = np.array([*own])
            for end in np.unique(self.stop[rows]):
                before = rows[(self.time[rows] < end) & (self.stop[rows] >= end)]
                after = rows[(self.time[rows] <= end) & (self.stop[rows] > end)]
                if len(before) and len(after) and after[-1] < before[-1]:
                    records.append(after[-1])
                    times.append(end)
        return np.array(records, int), np.array(times)
