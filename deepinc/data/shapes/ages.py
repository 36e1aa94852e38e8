"""Works out ages in years from the column that `born` names."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.columns.column import Column
from deepinc.data.columns.times import instants
from deepinc.data.durations import calendar_days
from deepinc.data.layout import Layout
from deepinc.errors import InputError

AGE = "age"
DAYS_PER_YEAR = 365.25
MIN_YEAR, MAX_YEAR = 1800, 2300  # a column whose numbers all lie between these holds years
MIN_AGE, MAX_AGE = -1, 125  # under 0, since a birth may be known only by its year


@dataclass(frozen=True, eq=False)
class Births:
    """The time of each birth, in days since 1970 if the study is `dated`, and else in years."""

    time: Array
    dated: bool
    by_calendar: bool = True  # or else every year has 365.25 days

    @classmethod
    def read(cls, column: Column, layout: Layout, dated: bool) -> Births:
        """Read a column of dates or years of birth.

        If the study's times are dates, a year of birth stands for the middle of that year.
        """
        if column.all_numbers and _are_years(years := column.numbers()):
            return cls((years - 1970 + 0.5) * DAYS_PER_YEAR if dated else years, dated)
        times, born_dated = instants(column, layout)
        if not born_dated:
            remedy = "For an age, leave born out and name the column in baseline."
            column.refuse(column.filled, "is named as born, but holds no dates or years", remedy)
        return cls(times if dated else 1970 + times / DAYS_PER_YEAR, dated)

    def ages(self, positions: Array, times: Array) -> Array:
        """Return the age at each of these times, for the births at these positions.

        An age is whole on the birthday itself, in a leap year or not.
        """
        born, ages = self.time[positions], np.full(len(times), np.nan)
        known = np.isfinite(times) & ~np.isnan(born)
        if self.dated and self.by_calendar:
            ages[known] = (calendar_days(times[known], born[known]) / DAYS_PER_YEAR).round(9)
        else:
            ages[known] = (times[known] - born[known]) / (DAYS_PER_YEAR if self.dated else 1)
        return ages

    def require_plausible(self, ages: Array) -> Array:
        """Return the ages at time zero, or refuse them if most are impossible."""
        if np.mean((ages < MIN_AGE) | (ages > MAX_AGE)) > 0.5:
            raise InputError(
                f"With born, most ages at time zero would be near {np.nanmedian(ages):,.0f}. It "
                "needs times that are dates or calendar years. Otherwise leave it out, and name a "
                "column of ages in baseline."
            )
        return ages


def _are_years(numbers: Array) -> bool:
    known = numbers[~np.isnan(numbers)]
    return bool(((known > MIN_YEAR) & (known < MAX_YEAR)).all())
