"""Finds the data frame in an .rds or .RData file, and converts its columns by type and class."""

from __future__ import annotations

import re
import struct
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from deepinc.data import limits
from deepinc.data.io.clock import DAY, dates, durations
from deepinc.data.io.encodings import WINDOWS_NOTE, codec_name, undecodable
from deepinc.data.io.request import Request, UnreadableError, optional

if TYPE_CHECKING:
    from deepinc.data.io.r_objects import Item, Text

SIGNATURE = rb"RD[XAB][23]\r?\n|[XB]\n(\0\0\0[\x02\x03]|[\x02\x03]\0\0\0)|A\r?\n[23]\r?\n\d{6}\r?\n"
_FIRST_FRAME = re.compile(
    rb"(?:RDX.\n)?X\n.{12,100}?"  # the versions and, in a workspace, the first object's name
    rb"\0.\x03\x13(\0...)"  # a list with a class, and its length
    rb"(?:\0.[\x00-\x03][\x0a\x0d\x0e\x10](....)"  # the length of its first vector,
    rb"|\0\0[\x00-\x03]\xee.{16}compact_.{40,90}?\x0e\0\0\0\x03(.{8}))",  # or of a range, 1:n
    re.DOTALL,
)

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": DAY, "weeks": 7 * DAY}
_LATIN1, _UTF8 = 1 << 2, 1 << 3  # flags on a string
_NA, _NA_64 = -(2**31), -(2**63)


def check_head(head: bytes, request: Request) -> None:
    """Refuse a file whose first bytes show a data frame that is too large."""
    if request.layout.sheet is None and (match := _FIRST_FRAME.match(head)):
        columns, vector_length, range_length = match.groups()
        if vector_length:
            rows = int.from_bytes(vector_length)
        else:
            rows = int(struct.unpack(">d", range_length)[0])
        limits.require_size(rows, 8 * rows * int.from_bytes(columns))


def read(path: Path, request: Request) -> pd.DataFrame:
    """Return the wanted columns of the file's data frame."""
    optional("rdata")
    from deepinc.data.io.r_objects import parse

    with path.open("rb") as file:
        check_head(file.read(1024), request)
        file.seek(0)
        saved, encoding = parse(file)
        converter = _Converter(request, encoding)
        table = _choose(dict(_frames(saved, (), converter)), path.stem, request)
        names, rows = converter.strings(table, "names"), converter.rows(table)
        columns = table.values()
        wanted = request.positions(names)
        limits.require_size(rows, 8 * rows * len(wanted))
        frame = request.frame(names, rows, lambda i: converter.column(columns[i], rows, names[i]))
        labelled = (i for i in wanted if columns[i].attribute("labels") is not None)
        request.note_labels([names[i] for i in labelled])
    return frame


def _frames(
    item: Item, path: tuple[str, ...], converter: _Converter
) -> Iterator[tuple[tuple[str, ...], Item]]:
    """Yield each data frame, with the names of the lists that lead to it."""
    if item.kind == "LIST":
        for name, element in item.pairs():
            yield from _frames(element, (*path, converter.decode((name, 0)) or ""), converter)
    elif item.kind == "VEC" and "data.frame" in converter.strings(item, "class"):
        if len(path) < 2 or item.attribute("terms") is None:  # else a fitted model's own copy
            yield path, item
    elif item.kind == "VEC":
        names = converter.strings(item, "names") or [""] * len(item)
        counts = Counter(names)
        for i, (key, element) in enumerate(zip(names, item.values(), strict=True), 1):
            label = key if key and counts[key] == 1 else str(i)
            yield from _frames(element, (*path, label), converter)


def _choose(frames: dict[tuple[str, ...], Item], stem: str, request: Request) -> Item:
    """Return the data frame that `sheet` names, or else the only one that is least nested."""
    named = {"$".join(path) or stem: item for path, item in frames.items()}
    sheet = request.layout.sheet
    if sheet is None:
        depth = min(map(len, frames), default=0)
        candidates = [path for path in frames if len(path) == depth]
    else:
        candidates = [path for path in frames if path[-1:] == (sheet,) and sheet not in named]
    if len(candidates) != 1:
        return request.choose(named)
    if sheet is None and len(frames) > 1:
        request.note(f"The data frame {'$'.join(candidates[0])!r} was read; sheet= names another.")
    return frames[candidates[0]]


@dataclass(frozen=True, eq=False)
class _Converter:
    """Turns R's objects into Python's, with their text decoded."""

    request: Request
    native: str | None  # the encoding of unmarked text, which version 2 does not record

    def decode(self, text: Text) -> str | None:
        """Return one of R's strings as text, or None for NA."""
        raw, flags = text
        if raw is None:
            return None
        if raw.isascii():
            return raw.decode()
        if flags & (_LATIN1 | _UTF8):  # R takes Latin-1 to mean Windows-1252
            return raw.decode("cp1252" if flags & _LATIN1 else "utf-8", errors="backslashreplace")
        given = self.request.layout.encoding
        encodings = [codec_name(given)] if given else [self.native or "utf-8", "utf-8", "cp1252"]
        for encoding in encodings:
            try:
                decoded = raw.decode(encoding)
            except (UnicodeError, LookupError):
                continue
            if encoding == "cp1252" and not given:
                self.request.note(WINDOWS_NOTE)
            return decoded
        raise undecodable(given)

    def strings(self, item: Item, attribute: str) -> list[str]:
        """Return the strings of an attribute, or none if the object lacks it."""
        value = item.attribute(attribute)
        texts = value.values() if value is not None and value.kind == "STR" else []
        return [self.decode(text) or "" for text in texts]

    def rows(self, frame: Item) -> int:
        """Return the number of rows of a data frame."""
        names = frame.attribute("row.names")
        if names is None:
            return max(map(len, frame.values()[:1]), default=0)
        # R stores the row names 1 to n as the pair (NA, -n).
        short = names.kind == "INT" and len(names) == 2 and names.values()[0] == _NA
        return abs(int(names.values()[1])) if short else len(names)

    def column(self, item: Item, rows: int, name: str) -> Any:
        """Return a column's values in the type that its class calls for."""
        classes = self.strings(item, "class")
        if "POSIXlt" in classes or "Period" in classes:
            raise UnreadableError("holds times in parts. Save it as POSIXct or as a difftime.")
        if item.kind not in ("LGL", "INT", "REAL", "STR"):
            raise UnreadableError(
                "holds lists or other objects. Save it as numbers, text or dates, as unlist() does."
            )
        if len(item) != rows:
            raise UnreadableError("is a matrix. Save each of its columns under a name of its own.")
        if "integer64" in classes or "nanotime" in classes:  # whole numbers in a double's bytes
            whole = item.values().view(np.int64)
            exact = pd.arrays.IntegerArray(whole, whole == _NA_64)
            return whole.view("datetime64[ns]") if "nanotime" in classes else exact
        values = self._plain(item)
        if "factor" in classes and (levels := item.attribute("levels")) is not None:
            codes, texts = pd.factorize(self._plain(levels))  # a level may be NA, or repeated
            cells = np.append(-1, codes)[np.nan_to_num(values).astype(int)]
            return pd.Categorical.from_codes(cells, texts, ordered="ordered" in classes)
        values = self._without_declared_missing(item, values)
        if item.kind == "LGL" and not {"Date", "POSIXct", "difftime"} & {*classes}:
            return pd.array(values, dtype="boolean")
        if "Date" in classes and item.kind != "STR":
            return dates(np.floor(values) * DAY, "1970-01-01")
        if "POSIXct" in classes:
            return self._zoned(item, pd.DatetimeIndex(dates(values, "1970-01-01")), name)
        if "difftime" in classes:
            return durations(values * _SECONDS[self.strings(item, "units")[0]])
        return durations(values) if {"ITime", "Duration"} & {*classes} else values

    def _plain(self, item: Item) -> Any:
        values = item.values()
        if item.kind == "STR":
            decoded = {text: self.decode(text) for text in set(values)}
            return np.array([decoded[text] for text in values], dtype=object)
        # R's NA is a signalling NaN, about which numpy warns in every sum.
        return np.where(np.isnan(values) if item.kind == "REAL" else values == _NA, np.nan, values)

    def _without_declared_missing(self, item: Item, values: Any) -> Any:
        """Blank the missing-value codes of SPSS, which haven keeps and lists beside a column."""
        absent = np.zeros(len(values), bool)
        if (codes := item.attribute("na_values")) is not None:
            absent |= pd.Series(values).isin(self._plain(codes)).to_numpy()
        if (span := item.attribute("na_range")) is not None:
            absent |= pd.Series(values).between(*self._plain(span)).to_numpy()
        return np.where(absent, np.nan, values)

    def _zoned(self, item: Item, utc: pd.DatetimeIndex, name: str) -> pd.DatetimeIndex:
        zone = next(iter(self.strings(item, "tzone")), "")
        try:
            if zone:
                return utc.tz_localize("UTC").tz_convert(zone)
        except (KeyError, ValueError):
            pass
        self.request.note(f"Column {name!r} names no known time zone, so it is shown in UTC.")
        return utc
