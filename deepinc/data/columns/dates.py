"""Reads dates, whether they are stored as such or written as text, and their time zones."""

from __future__ import annotations

import re
import warnings
from datetime import date, datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from deepinc.data.arrays import Array
from deepinc.data.columns.column import Column
from deepinc.errors import InputError

_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[ T].*)?")
_YEARS_AHEAD = 10  # a two-digit year may lie this far in the future, as a planned visit does
_ZONE = (
    r"(?:GMT|UTC)?[+-]\d\d(?::?\d\d){0,2}|[A-Z][a-z]+(?:/[\w+-]+)+|Z"
    r"|(?!AM|PM|JAN|FEB|MAR|APR|MAY|JUN|JUL|AUG|SEP|OCT|NOV|DEC)[A-Z]{3,5}"
)
_TIME = r"(?:\d:\d\d(?::\d\d)?|T\d{4}(?:\d\d)?)(?:[.,]\d+)?(?: ?[AaPp][Mm])?"
_ZONED = re.compile(rf"({_TIME}) ?({_ZONE})(?= |$)")
# Hours ahead of UTC. Python knows places, but not the names of their winter and summer times.
_HOURS = {
    **{"": 0, "Z": 0, "UTC": 0, "GMT": 0, "BST": 1, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2},
    **{"EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6},
    **{"PST": -8, "PDT": -7, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}


def read_dates(column: Column, given: str | None) -> tuple[Array, pd.DatetimeIndex, list[str]]:
    """Each row's code (-1 if missing) and, for each code, the local time and its zone."""
    codes, texts = column.labels()
    split = [_split_zone(text) for text in texts]
    clocks = np.array([clock for clock, _ in split], dtype=object)
    stored_labels = column.stored_dates
    stored = np.array([text in stored_labels for text in texts], bool)
    local = np.full(len(texts), np.datetime64("NaT", "us"))
    local[stored] = _parse(clocks[stored], "ISO8601")
    if not stored.all():
        local[~stored] = _written(column.name, clocks[~stored], given)
    if np.isnat(local).any():
        remedy = (
            "Correct the cell, or change date_format to the form that the column has."
            if given
            else "Give their form, as in date_format=%d/%m/%Y (or %y for a year of two digits)."
        )
        problem = f"is not in the form {given}" if given else "is not all in one known form of date"
        column.refuse(np.append(np.isnat(local), False)[codes], problem, remedy)
    times = pd.DatetimeIndex(local)
    if stored.any() and not stored.all():
        _refuse_half_converted(column.name, times, stored, clocks)
    return codes, times, [zone for _, zone in split]


def _parse(texts: Array, form: str) -> Array:
    """NaT where a text is not in this form."""
    try:
        parsed = pd.to_datetime(pd.Index(texts, dtype=object), format=form, errors="coerce")
    except (ValueError, re.error):  # the form is no form, or zones are left in the texts
        return np.full(len(texts), np.datetime64("NaT", "us"))
    return parsed.tz_localize(None).to_numpy("datetime64[us]")


def _written(name: str, texts: Array, given: str | None) -> Array:
    forms = [_without_zone(given)] if given else _guesses(texts)
    readings = {form: _parse(texts, form) for form in forms}
    whole = {form: times for form, times in readings.items() if not np.isnat(times).any()}
    if not whole:
        if all(map(_ISO.fullmatch, texts)):  # date_format may be meant for another column
            return _parse(texts, "ISO8601")
        return min(readings.values(), key=lambda times: np.isnat(times).sum())
    form, times = next(iter(whole.items()))
    if any((other != times).any() for other in whole.values()):
        raise InputError(
            f"The dates in column {name!r}, such as {texts[0]!r}, could be day first or month "
            "first. Give their form, as in date_format=%d/%m/%Y (or %y for a year of two digits)."
        )
    return _in_century(name, times) if re.search("%[yDx]", form) else times


def _guesses(texts: Array) -> list[str]:
    if re.match(r"\d{4}-\d", texts[0]):
        return ["ISO8601"]
    if re.match(r"\d\d[A-Za-z]{3}\d{4}", texts[0]):  # as SAS and Stata export them
        return ["%d%b%Y", "%d%b%Y:%H:%M:%S", "%d%b%Y %H:%M:%S"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # Several cells, since May alone does not show whether months are abbreviated.
        guesses = [
            guess_datetime_format(text, dayfirst=first)
            for text in texts[:: len(texts) // 8 + 1]
            for first in (False, True)
        ]
    # Nobody writes year, day, month.
    forms = [form for form in guesses if form and not re.match("%Y.*%d.*%m", form)]
    return list(dict.fromkeys(forms)) or ["ISO8601"]


def _in_century(name: str, parsed: Array) -> Array:
    """Two-digit years lie in the past. Python would put 68 in 2068, but 69 in 1969."""
    times, latest = pd.DatetimeIndex(parsed), date.today().year + _YEARS_AHEAD
    times = times.where(times.year <= latest, times - pd.DateOffset(years=100))
    years = np.unique(times.year)
    if np.diff(years).max(initial=0) > 100 - (years[-1] - years[0]):
        raise InputError(
            f"The two-digit years in column {name!r} would run from {years[0]} to {years[-1]}, "
            "so their century is unclear. Write them with four digits, and %Y in date_format."
        )
    return times.to_numpy("datetime64[us]")


def _refuse_half_converted(name: str, times: pd.DatetimeIndex, stored: Array, texts: Array) -> None:
    """A spreadsheet that expects the month first converts 01/02 wrongly, and leaves 13/02."""
    numeric = all(re.match(r"\d\d?[-/.]\d\d?[-/.]", text) for text in texts[~stored])
    swappable = (times.day <= 12) == stored
    if numeric and swappable.all() and (times.day != times.month)[stored].any():
        raise InputError(
            f"In column {name!r}, days up to the 12th are stored as dates and later days as "
            "text, as when a spreadsheet has swapped days and months. Import the column again "
            "as text, or make every cell a date."
        )


def _split_zone(text: str) -> tuple[str, str]:
    """The text without its zone, and the zone ("" if it has none)."""
    found = _ZONED.search(text)
    return (text[: found.end(1)] + text[found.end() :], found[2]) if found else (text, "")


def _without_zone(form: str) -> str:
    """A date format for what `_split_zone` leaves."""
    return re.sub(rf"(%[MSfpTX])(?: ?(?:%:?z|%Z|{_ZONE}))+(?= |$)", r"\1", form)


def moments(name: str, local: pd.DatetimeIndex, zones: list[str]) -> pd.DatetimeIndex:
    """Times that sort as they happened, even in the hour that is repeated in autumn."""
    if len(set(zones)) == 1 or (local == local.normalize()).all():
        return local  # midnight in any zone stands for the day
    offsets = [*map(offset_of, zones, local.to_pydatetime())]
    if None not in offsets:
        return local - pd.to_timedelta(offsets)
    order = local.argsort()
    names = np.array(zones)[order]
    close = (names[1:] != names[:-1]) & (np.diff(local[order]) < np.timedelta64(12, "h"))
    if close.any():
        raise InputError(
            f"Column {name!r} has times a few hours apart in the zones {sorted(set(zones))}, so "
            "their order is unclear. Write each zone as an offset, such as +01:00."
        )
    return local


def written_with_zones(column: Column) -> bool:
    return any(_ZONED.search(text) for text in column.labels()[1])


def offset_of(zone: str, time: datetime) -> timedelta | None:
    """How far ahead of UTC the zone is at that local time, if that is known."""
    return _offset_in(zone, time) if "/" in zone else _offset(zone)


@cache
def _offset(zone: str) -> timedelta | None:
    if zone in _HOURS:
        return timedelta(hours=_HOURS[zone])
    if found := re.search(r"^(?:GMT|UTC)?([+-])(\d\d):?(\d\d)?", zone):
        return timedelta(hours=int(found[2]), minutes=int(found[3] or 0)) * int(found[1] + "1")
    return None


def _offset_in(place: str, time: datetime) -> timedelta | None:
    try:
        return ZoneInfo(place).utcoffset(time)
    except (KeyError, ValueError, OSError):
        return None
