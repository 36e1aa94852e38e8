"""Holds the records that one definition matches, and works out the time that they cover."""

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
    """The records of one definition, sorted by subject and time.

    Times are the table's own: for dates, days since 1970.
    """

    name: str
    subject: Array
    time: Array
    code: Array  # positions in `codes`
    codes: Array
    values: Column | None = None
    stop: Array | None = None  # when each record ends
    supply: Array | None = None  # or else how long it lasts
    grace: float = 0.0  # how long cover goes on after a course of records has run out
    table: str = ""
    dated: bool = False
    supply_column: str = ""
    expression: str = ""  # if it is built from other definitions
    reads_treatment: bool = False  # its expression does, so it is known only after each decision

    @property
    def covers(self) -> bool:
        """Whether the records last for a time, as prescriptions do, and are not single moments."""
        return self.stop is not None or self.supply is not None

    @property
    def meaning(self) -> str:
        """A description of the records when they are read as a yes or no."""
        if self.expression:
            return f"whether {self.expression}"
        if self.covers:
            return "whether a record covers the moment"
        return "whether there has been a record"

    def take(self, rows: Array) -> Selection:
        """Return the records at these positions."""
        arrays = {
            k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray) and k != "codes"
        }
        values = self.values and replace(self.values, cells=self.values.cells.iloc[rows])
        return replace(self, **arrays, values=values)  # type: ignore[arg-type]

    def first(self, subjects: int, among: Array | bool = True) -> Array:
        """Return each subject's first time `among` these records, or infinity."""
        return earliest(self.subject, self.time, subjects, among)

    def changes(self, values: Array | None = None) -> tuple[Array, Array, Array]:
        """Return the subject, time and new value of each change.

        The value is 1, or that in `values`, from each record on, and 0 once its cover ends.
        """
        subject, time = self.subject, self.time
        value = np.ones(len(time)) if values is None else values
        if self.covers:
            begin, last, end = self.cover()
            subject = np.insert(subject, last + 1, subject[last])
            time = np.insert(begin, last + 1, end)
            value = np.insert(value, last + 1, 0)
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
        """Return when each record's cover begins, the records that end a course, and those ends.

        A refill's supply starts when the last one runs out. The grace follows every course, since
        to bridge only the gaps that end in a refill would read the future.
        """

        def running(values: Array, how: str) -> Array:
            return pd.Series(values).groupby(self.subject, sort=False).transform(how).to_numpy()

        begin, end = self.time, self.stop
        if self.supply is not None:
            earlier_supply = running(self.supply, "cumsum") - self.supply
            begin = earlier_supply + running(self.time - earlier_supply, "cummax")
            end = begin + self.supply
        assert end is not None
        reach = running(end, "cummax") + self.grace
        goes_on = np.roll(follows(self.subject) & (self.time <= np.roll(reach, 1)), -1)
        return begin, np.flatnonzero(~goes_on), reach[~goes_on]

    def resumptions(self) -> tuple[Array, Array]:
        """Return the records that hold again when a later, shorter one stops, and when that is."""
        if self.stop is None:
            return np.zeros(0, int), np.zeros(0)
        reach = pd.Series(self.stop).groupby(self.subject, sort=False).cummax().to_numpy()
        nested = np.isin(self.subject, self.subject[self.stop < reach])
        records, times = [], []
        for _, subject_rows in groupby(np.flatnonzero(nested), self.subject.__getitem__):
            rows = np.array([*subject_rows])
            for end in np.unique(self.stop[rows]):
                before = rows[(self.time[rows] < end) & (self.stop[rows] >= end)]
                after = rows[(self.time[rows] <= end) & (self.stop[rows] > end)]
                if len(before) and len(after) and after[-1] < before[-1]:
                    records.append(after[-1])
                    times.append(end)
        return np.array(records, int), np.array(times)
