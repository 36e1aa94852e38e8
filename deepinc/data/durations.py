"""Reads the settings `every` and `until`, and measures times in steps."""

from __future__ import annotations

import re
from datetime import date, timedelta
from fractions import Fraction
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.errors import InputError

_YEAR = 365.25
_MONTH = _YEAR / 12
_DAYS = {
    "min|mins|minutes?": 1 / 1440,
    "h|hours?": 1 / 24,
    "d|days?": 1.0,
    "w|weeks?": 7.0,
    "mo|months?": _MONTH,
    "y|years?": _YEAR,
}


def tidy_duration(name: str, value: Any) -> int | float | str | None:
    """Return the setting `name` as a number or as text, which a run folder can hold."""
    if isinstance(value, timedelta | np.timedelta64):
        return f"{pd.Timedelta(value) / pd.Timedelta(days=1)!r}d"
    if isinstance(value, date | np.datetime64):
        value = pd.Timestamp(value).tz_localize(None).isoformat(" ").removesuffix(" 00:00:00")
    if value is None or (name == "until" and _date(value) is not None):
        return value
    size, unit = _size_and_unit(name, value)
    if name == "every" and size <= 0:
        raise InputError(f"every is the length of a step, so it must be above 0, not {value!r}.")
    if unit:
        return str(value)
    return int(size) if size.is_integer() else size


MAX_ROUND_DECIMALS = 2  # a length with more is awkward to read and to type


def divided_duration(every: Any, substeps: int) -> int | float | str | None:
    """Return the length of a substep or, if that is no round length, a little less."""
    size, unit = _size_and_unit("every", every)
    exact = size * (unit or 1) / substeps
    shown = shown_length(exact, unit is not None)
    if len(shown.partition(".")[2]) > MAX_ROUND_DECIMALS:
        scale = 1 if exact > 1 else 10 ** np.floor(np.log10(exact))
        shown = shown_length(np.floor(exact / scale) * scale, unit is not None)
    return tidy_duration("every", shown)


MIN_FRACTION_DECIMALS = 3  # a step such as 0.0833 is a rounded fraction, but 0.08 is meant


def length_of(name: str, value: Any, dated: bool) -> float:
    """Return the setting `name` in the column's units, which for dates are days."""
    size, unit = _size_and_unit(name, value)
    if unit and not dated:
        raise InputError(
            f"{name} is {value!r}, but the times are plain numbers, whose unit deepinc cannot "
            f"know. Give {name} as a number in that same unit."
        )
    decimals = len(repr(size).partition(".")[2])
    if name == "every" and not unit and size < 0.5 and decimals >= MIN_FRACTION_DECIMALS:
        fraction = 1 / round(1 / size)  # 0.0833 stands for 1/12, or the steps would drift
        size = fraction if abs(fraction - size) <= 0.5 * 10.0**-decimals else size
    return size * (unit or 1)


def calendar_unit(every: Any) -> tuple[str, float]:
    """Return the unit in which dated steps are labelled, and its length in days."""
    unit = _size_and_unit("every", every)[1]
    if unit == _MONTH:
        return "month", _MONTH
    if unit == _YEAR:
        return "year", _YEAR
    return "day", 1


def calendar_days(days: Array, origin: Array | float) -> Array:
    """Return the days from the origin, with every calendar month as long as the average one."""

    def month(day: Array | float) -> Array:
        return np.floor(day).astype(int).astype("datetime64[D]").astype("datetime64[M]")

    def first_day(months: Array) -> Array:
        return months.astype("datetime64[D]").astype(int)

    def anniversary(count: Array) -> Array:
        start = first_day(month(origin) + count)
        offset = origin - first_day(month(origin))
        return np.minimum(start + offset, first_day(month(origin) + count + 1) - 1 + offset % 1)

    whole = (month(days) - month(origin)).astype(int)
    whole -= days < anniversary(whole)
    fraction = (days - anniversary(whole)) / (anniversary(whole + 1) - anniversary(whole))
    return _MONTH * (whole + fraction)


def time_until(value: Any, origin: float | None, dated: bool) -> float:
    """Return how long after the origin `until` is. `origin` is None if each has their own."""
    day = _date(value)
    if day is None:
        return length_of("until", value, dated) - (0 if dated or origin is None else origin)
    if not dated or origin is None:
        raise InputError(
            f"until is the date {value}, which needs dates on one clock for everyone. Give it as "
            f"the length of follow-up, such as until={shown_length(360, dated)}."
        )
    return day - origin


COMMON_FRACTIONS = (3, 6, 12, 24, 52)  # of a year or a day, which have no short decimal


def shown_length(size: float, dated: bool) -> str:
    """Return a length of time as `every` and `until` take it, such as 6h, 3mo or 1/12."""
    if not dated:
        return f"1/{round(1 / size)}" if round(1 / size, 6) in COMMON_FRACTIONS else f"{size:.6g}"
    if size < 1:
        hours = size * 24
        return f"{hours:.6g}h" if round(hours, 6) % 1 == 0 else f"{size * 1440:.6g}min"
    months = size / _MONTH
    return f"{round(months)}mo" if round(months, 6) % 1 == 0 else f"{size:.6g}d"


def shown_span(times: Array, dated: bool) -> str:
    """Return the kind and the range of these times, in words."""
    ends = (shown_time(time, dated) for time in (times.min(), times.max()))
    return f"{'dates' if dated else 'numbers'}, {' to '.join(ends)}"


def shown_time(time: float, dated: bool) -> str:
    """Return a time as text: a date if it is in days since 1970, and else a number."""
    if not dated:
        return f"{time:g}"
    moment = np.datetime64(round(time * 86400), "s")
    return str(moment).replace("T", " ").removesuffix(" 00:00:00")


MAX_DECIMALS = 7  # about all that single precision holds


def rounding_of(written: Array) -> float:
    """Return how far rounding may have moved these numbers: 0.17 may stand for 2/12."""
    decimals = 0
    while decimals < MAX_DECIMALS:
        if np.allclose(written, written.round(decimals), rtol=2e-7, atol=0):
            break
        decimals += 1
    return 0.499 * 10.0**-decimals  # just under half of the last place


def step_labels(times: Array) -> list[Any]:
    """Return the times without floating-point noise, and as integers if all are whole."""
    rounded = [float(f"{time:.10g}") for time in times]
    return [int(t) for t in rounded] if all(t.is_integer() for t in rounded) else rounded


def _date(value: Any) -> float | None:
    """Return the days since 1970 if the value is a date in ISO form, and else None."""
    if not isinstance(value, str) or not re.fullmatch(r"\d{4}-\d\d-\d\d([ T][\d:]+)?", value):
        return None
    try:
        return float((np.datetime64(value) - np.datetime64(0, "s")) / np.timedelta64(1, "D"))
    except ValueError:
        return None


def _size_and_unit(name: str, value: Any) -> tuple[float, float | None]:
    """Return a length's number, and the days in its unit if it has one."""
    if isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value)):
        return float(value), None
    match = re.fullmatch(r"(-?[\d./]+(?:e-?\d+)?) ?([a-z]*)", str(value).strip().lower())
    if match:
        unit = next((v for k, v in _DAYS.items() if re.fullmatch(k, match[2])), None)
        try:
            if unit or not match[2]:
                return float(Fraction(match[1])), unit
        except (ValueError, ZeroDivisionError):
            pass
    raise InputError(
        f"{name} cannot be {value!r}. Give a number in the unit of the times or, for dates, a "
        "length such as 12h, 30d, 2w, 6mo or 1y."
    )
