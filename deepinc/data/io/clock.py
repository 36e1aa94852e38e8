"""Turns the counts of days or seconds that programs store into dates and durations."""

from __future__ import annotations

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.io.request import UnreadableError

DAY = 86_400  # seconds
# A value shown as hours and minutes alone is a duration, unless it is this many days or more:
# then it is a date whose day is hidden.
LONGEST_SHOWN = 3_650


def durations(seconds: Array) -> Array:
    if (np.abs(seconds) > 1e12).any():
        raise UnreadableError("has an infinite duration. Correct it, or make it missing.")
    return np.round(seconds * 1e6).astype("timedelta64[us]")


def dates(seconds: Array, origin: str) -> Array:
    start = np.datetime64(origin, "s")
    low, high = (
        (np.datetime64(day) - start).astype(float) for day in ("0001-01-01", "10000-01-01")
    )
    if (far := (seconds < low) | (seconds >= high)).any():
        raise UnreadableError(
            f"has a date outside the years 1 to 9999 in row {far.argmax() + 1}. Correct it, or "
            "make it missing."
        )
    return start + durations(seconds)
