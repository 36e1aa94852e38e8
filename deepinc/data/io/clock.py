"""Turns the counts of days or seconds that programs store into dates and durations."""

from __future__ import annotations

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.io.request import UnreadableError

DAY = 86_400  # seconds
# A value shown as hours and minutes alone is a duration, unless it is this many days or more:
# then it is a date whose day is hidden.
LONGEST_SHOWN = 3_650
MAX_SECONDS = 1e12  # as microseconds, ten times as many would overflow 64 bits


def durations(seconds: Array) -> Array:
    """Return counts of seconds as durations."""
    if (np.abs(seconds) > MAX_SECONDS).any():
        raise UnreadableError("has an infinite duration. Correct it, or make it missing.")
    return np.round(seconds * 1e6).astype("timedelta64[us]")


def dates(seconds: Array, origin: str) -> Array:
    """Return counts of seconds since the date `origin` as dates."""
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
