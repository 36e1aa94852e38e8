"""Separates a written time from its zone, and finds the moment that the two stand for."""

from __future__ import annotations

import re
from datetime import datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from deepinc.errors import InputError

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


def split_zone(text: str) -> tuple[str, str]:
    """The text without its zone, and the zone ("" if it has none)."""
    found = _ZONED.search(text)
    return (text[: found.end(1)] + text[found.end() :], found[2]) if found else (text, "")


def without_zone(form: str) -> str:
    """A date format for what `split_zone` leaves."""
    return re.sub(rf"(%[MSfpTX])(?: ?(?:%:?z|%Z|{_ZONE}))+(?= |$)", r"\1", form)


def moments(name: str, local: pd.DatetimeIndex, zones: list[str]) -> pd.DatetimeIndex:
    """Times that sort as they happened, even in the hour that is repeated in autumn."""
    if len(set(zones)) == 1 or (local == local.normalize()).all():
        return local  # midnight in any zone stands for the day
    offsets = [
        _offset_in(zone, time) if "/" in zone else _offset(zone)
        for zone, time in zip(zones, local.to_pydatetime(), strict=True)
    ]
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
