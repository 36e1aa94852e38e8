"""Reads dates, whether they are stored as such or written as text, and their time zones."""

from __future__ import annotations

import re
import warnings
from contextlib import suppress
from datetime import date, datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from deepinc.data.arrays import Array
from deepinc.data.columns.column import Column
from deepinc.errors import InputError

_PARSES_IN_NANOSECONDS = pd.__version__.startswith("2.")
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[ T].*)?")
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
    """Return each row's code (-1 if missing) and, for each code, its local time and zone.

    `given` is the user's `date_format`, if any.
    """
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
        if given:
            problem = f"is not in the form {given}"
            remedy = "Correct the cell, or change date_format to the form that the column has."
        else:
            problem = "is not all in one known form of date"
            remedy = "Give their form, as in date_format=%d/%m/%Y (or %y for a year of two digits)."
        column.refuse(np.append(np.isnat(local), False)[codes], problem, remedy)
    times = pd.DatetimeIndex(local)
    if stored.any() and not stored.all():
        _refuse_half_converted(column.name, times, stored, clocks)
    return codes, times, [zone for _, zone in split]


def _parse(texts: Array, form: str) -> Array:
    """Return the times of these texts, with NaT where a text is not in this form."""
    try:
        parsed = pd.to_datetime(pd.Index(texts, dtype=object), format=form, errors="coerce")
    except (ValueError, re.error):  # the form is no form, or zones are left in the texts
        return np.full(len(texts), np.datetime64("NaT", "us"))
    times = parsed.tz_localize(None).to_numpy("datetime64[us]", copy=True)
    if _PARSES_IN_NANOSECONDS:
        for i in np.flatnonzero(np.isnat(times)):
            times[i] = _beyond_nanoseconds(texts[i], form)
    return times


def _beyond_nanoseconds(text: str, form: str) -> np.datetime64:
    """Return a date such as 9999-12-31, which nanoseconds cannot hold; or NaT for any other."""
    with suppress(ValueError):
        time = datetime.fromisoformat(text) if form == "ISO8601" else datetime.strptime(text, form)
        if not pd.Timestamp.min.year < time.year < pd.Timestamp.max.year:
            return np.datetime64(time.replace(tzinfo=None), "us")
    return np.datetime64("NaT", "us")


def _written(name: str, texts: Array, given: str | None) -> Array:
    """Return the times of dates that are written as text, by the form that fits best."""
    forms = [_without_zone(given)] if given else _guesses(texts)
    readings = {form: _parse(texts, form) for form in forms}
    complete = {form: times for form, times in readings.items() if not np.isnat(times).any()}
    if not complete:
        if all(map(_ISO.fullmatch, texts)):  # date_format may be meant for another column
            return _parse(texts, "ISO8601")
        return min(readings.values(), key=lambda times: np.isnat(times).sum())
    form, times = next(iter(complete.items()))
    if any((other != times).any() for other in complete.values()):
        raise InputError(
            f"The dates in column {name!r}, such as {texts[0]!r}, could be day first or month "
            "first. Give their form, as in date_format=%d/%m/%Y (or %y for a year of two digits)."
        )
    return _in_century(name, times) if re.search("%[yDx]", form) else times


# Forms are guessed from several cells, since May alone does not show if months are abbreviated.
CELLS_GUESSED_FROM = 8


def _guesses(texts: Array) -> list[str]:
    """Return the forms of date that these texts may have."""
    if re.match(r"\d{4}-\d", texts[0]):
        return ["ISO8601"]
    if re.match(r"\d\d[A-Za-z]{3}\d{4}", texts[0]):  # as SAS and Stata export them
        return ["%d%b%Y", "%d%b%Y:%H:%M:%S", "%d%b%Y %H:%M:%S"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        guesses = [
            guess_datetime_format(text, dayfirst=first)
            for text in texts[:: len(texts) // CELLS_GUESSED_FROM + 1]
            for first in (False, True)
        ]
    # Nobody writes year, day, month.
    forms = [form for form in guesses if form and not re.match("%Y.*%d.*%m", form)]
    return list(dict.fromkeys(forms)) or ["ISO8601"]


MAX_YEARS_AHEAD = 10  # a two-digit year may lie this far in the future, as a planned visit does


def _in_century(name: str, parsed: Array) -> Array:
    """Put two-digit years in the past. Python would put 68 in 2068, but 69 in 1969."""
    times, latest = pd.DatetimeIndex(parsed), date.today().year + MAX_YEARS_AHEAD
    times = times.where(times.year <= latest, times - pd.DateOffset(years=100))
    years = np.unique(times.year)
    # The years would lie closer together if the century were cut at the widest gap between them.
    if np.diff(years).max(initial=0) > 100 - (years[-1] - years[0]):
        raise InputError(
            f"The two-digit years in column {name!r} would run from {years[0]} to {years[-1]}, "
            "so their century is unclear. Write them with four digits, and %Y in date_format."
        )
    return times.to_numpy("datetime64[us]")


def _refuse_half_converted(name: str, times: pd.DatetimeIndex, stored: Array, texts: Array) -> None:
    """Refuse a column in which a spreadsheet has swapped some days and months.

    One that expects the month first converts 01/02 wrongly, and leaves 13/02 as text.
    """
    numeric = all(re.match(r"\d\d?[-/.]\d\d?[-/.]", text) for text in texts[~stored])
    swappable = (times.day <= 12) == stored
    if numeric and swappable.all() and (times.day != times.month)[stored].any():
        raise InputError(
            f"In column {name!r}, days up to the 12th are stored as dates and later days as "
            "text, as when a spreadsheet has swapped days and months. Import the column again "
            "as text, or make every cell a date."
        )


def _split_zone(text: str) -> tuple[str, str]:
    """Return the text without its zone, and the zone ("" if it has none)."""
    match = _ZONED.search(text)
    if match is None:
        return text, ""
    return text[: match.end(1)] + text[match.end() :], match[2]


def _without_zone(form: str) -> str:
    """Return the date format for what `_split_zone` leaves."""
    return re.sub(rf"(%[MSfpTX])(?: ?(?:%:?z|%Z|{_ZONE}))+(?= |$)", r"\1", form)


# Times in zones of unknown offset are taken to be in order if they lie at least this far apart.
MIN_GAP_BETWEEN_ZONES = np.timedelta64(12, "h")


def moments(name: str, local: pd.DatetimeIndex, zones: list[str]) -> pd.DatetimeIndex:
    """Return times that sort as they happened, even in the hour that is repeated in autumn."""
    if len(set(zones)) == 1 or (local == local.normalize()).all():
        return local  # midnight in any zone stands for the day
    offsets = [*map(offset_of, zones, local.to_pydatetime())]
    if None not in offsets:
        return local - pd.to_timedelta(offsets).as_unit("us")
    order = local.argsort()
    names = np.array(zones)[order]
    close = (names[1:] != names[:-1]) & (np.diff(local[order]) < MIN_GAP_BETWEEN_ZONES)
    if close.any():
        raise InputError(
            f"Column {name!r} has times a few hours apart in the zones {sorted(set(zones))}, so "
            "their order is unclear. Write each zone as an offset, such as +01:00."
        )
    return local


def written_with_zones(column: Column) -> bool:
    """Say whether any cell names a time zone."""
    return any(_ZONED.search(text) for text in column.labels()[1])


def offset_of(zone: str, time: datetime) -> timedelta | None:
    """Return how far ahead of UTC the zone is at that local time, or None if that is unknown."""
    return _offset_in(zone, time) if "/" in zone else _offset(zone)


@cache
def _offset(zone: str) -> timedelta | None:
    if zone in _HOURS:
        return timedelta(hours=_HOURS[zone])
    if match := re.search(r"^(?:GMT|UTC)?([+-])(\d\d):?(\d\d)?", zone):
        sign, hours, minutes = match.groups("0")
        offset = timedelta(hours=int(hours), minutes=int(minutes))
        return -offset if sign == "-" else offset
    return None


def _offset_in(place: str, time: datetime) -> timedelta | None:
    try:
        return ZoneInfo(place).utcoffset(time)
    except (KeyError, ValueError, OSError):
        return None
