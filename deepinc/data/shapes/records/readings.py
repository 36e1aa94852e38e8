"""Describes the records that can be read in two ways. Each choice is a setting of their table.

Where the setting is not given and the records leave no doubt, the reading follows them. Otherwise
the usual reading is taken, and `review/readings.py` counts whom the other one would change.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.data.shapes.records.selection import Selection
from deepinc.data.timeline import follows

_END_OF_DAY = 1 - 1 / 1440  # its last minute


class Reading(ABC):
    """A choice between the usual way of reading some records and one other."""

    setting: ClassVar[str]  # a field of `Source`
    usual: ClassVar[Any]
    other: ClassVar[Any]
    taken: ClassVar[str]  # the usual reading of "the records of X", as a clause
    otherwise: ClassVar[str]  # the other, likewise
    matters_within_days_only: ClassVar[bool] = False

    @abstractmethod
    def is_open(self, records: Selection) -> bool:
        """Say whether the two readings differ for these records."""

    def is_plain(self, records: Selection) -> bool:
        """Say whether the records themselves show that the other reading is the right one."""
        return False

    @abstractmethod
    def read_otherwise(self, records: Selection) -> Selection:
        """Return the records as the other reading has them."""


class TimeOfDay(Reading):
    """A record with a date alone falls at the start of its day, or at its end."""

    setting, usual, other = "time_of_day", "start", "end"
    taken = "have a date but no time, unlike others, and are put at the start of their day"
    otherwise = "at its end"
    matters_within_days_only = True

    def is_open(self, records: Selection) -> bool:
        """Say whether the records are of single moments, and have dates without times."""
        return records.dated and not records.covers and dates_alone(records.time)

    def read_otherwise(self, records: Selection) -> Selection:
        """Return the records with those at midnight moved to the last minute of their day."""
        time = np.where(
            records.time == np.floor(records.time), records.time + _END_OF_DAY, records.time
        )
        return replace(records, time=time).take(np.lexsort((time, records.subject)))


class SameDay(Reading):
    """Supplies that are given at one time follow one another, or run together."""

    setting, usual, other = "same_day", "queue", "together"
    taken = "are sometimes several at one time, and each supply then starts when the last runs out"
    otherwise = "as running together"

    def is_open(self, records: Selection) -> bool:
        """Say whether any subject has two supplies at one time."""
        return records.supply is not None and bool(_repeats(records).any())

    def read_otherwise(self, records: Selection) -> Selection:
        """Return the records with the supplies of one time merged into one.

        They last as long as the longest. Their doses add up, but a duplicate counts once.
        """
        if not self.is_open(records):
            return records
        repeats = _repeats(records)
        merged = records.take(np.flatnonzero(~np.roll(repeats, -1)))  # the longest stands last
        if records.values is None or merged.values is None or not records.values.all_numbers:
            return merged
        moment = np.cumsum(~repeats) - 1
        doses = pd.DataFrame(
            {"moment": moment, "code": records.code, "dose": records.values.numbers()}
        )
        total = doses.drop_duplicates().groupby("moment")["dose"].sum(min_count=1)
        cells = pd.Series(total.to_numpy(), merged.values.cells.index)
        return replace(merged, values=replace(merged.values, cells=cells))


MIN_MEETINGS = 10  # pairs of records a day apart, below which they show no habit
MIN_DAY_BEFORE_RATIO = 10  # to those that meet on one day, which then count as slips


class LastDay(Reading):
    """An end date is the first day that a record does not cover, or the last that it does."""

    setting, usual, other = "last_day", False, True
    taken = "stop at the start of their end date"
    otherwise = "as covering that day too"

    def is_open(self, records: Selection) -> bool:
        """Say whether many records begin on the day after another's end date."""
        return records.stop is not None and _meetings(records)[1] >= MIN_MEETINGS

    def is_plain(self, records: Selection) -> bool:
        """Say whether records keep ending the day before the next, and hardly ever that day."""
        same_day, day_before = _meetings(records)
        others = follows(records.subject).sum() - day_before
        return (
            records.dated
            and day_before >= MIN_DAY_BEFORE_RATIO * same_day
            and day_before >= others / 2
        )

    def read_otherwise(self, records: Selection) -> Selection:
        """Return the records with each stop a day later."""
        return records if records.stop is None else replace(records, stop=records.stop + 1)


READINGS = (TimeOfDay(), SameDay(), LastDay())


MIN_MIDNIGHT_SHARE = 0.95  # a few records with a time of day do not make a table a timed one


def dates_alone(times: Array) -> bool:
    """Say whether nearly all of these times fall at midnight."""
    known = times[np.isfinite(times)]
    return not len(known) or bool(np.mean(known % 1 == 0) >= MIN_MIDNIGHT_SHARE)


def _repeats(records: Selection) -> Array:
    """Return which records have the same subject and time as the one before."""
    return follows(records.subject) & (records.time == np.roll(records.time, 1))


def _meetings(records: Selection) -> tuple[int, int]:
    """Count the records that begin on the end date of the one before, and on the next day."""
    assert records.stop is not None
    gaps = (records.time - np.roll(records.stop, 1))[follows(records.subject)]
    return int((gaps == 0).sum()), int((gaps == 1).sum())
