"""Reads the files of Stata, SAS and SPSS, through pyreadstat."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from deepinc.data import limits
from deepinc.data.arrays import Array
from deepinc.data.io.clock import DAY, LONGEST_SHOWN, dates, durations
from deepinc.data.io.encodings import WINDOWS_NOTE, codec_name, undecodable
from deepinc.data.io.request import Request, optional
from deepinc.data.names import tidy
from deepinc.errors import InputError

# Dates are converted here, from each column's display format, because pyreadstat wraps a
# duration at 24 hours and knows only some spellings of a format.
Clock = Callable[[Array, str], Array]


def read_stata(path: Path, request: Request) -> pd.DataFrame:
    """Return the wanted columns of a Stata file."""
    return _read(path, request, "dta", _stata_clock)


def read_sas(path: Path, request: Request) -> pd.DataFrame:
    """Return the wanted columns of a SAS data set."""
    return _read(path, request, "sas7bdat", _sas_clock)


def read_transport(path: Path, request: Request) -> pd.DataFrame:
    """Return the wanted columns of a SAS transport file."""
    return _read(path, request, "xport", _sas_clock)


def read_spss(path: Path, request: Request) -> pd.DataFrame:
    """Return the wanted columns of an SPSS file."""
    return _read(path, request, "sav", _spss_clock)


def _stata_clock(values: Array, shown: str) -> Array:
    if re.match(r"%-?t?d", shown):
        return dates(np.floor(values) * DAY, "1960-01-01")
    if not re.match(r"%-?t[cC]", shown):
        return values
    seconds = values / 1000
    hours_only = re.fullmatch(
        r"%-?t[cC](?:[Hh][Hh]|MM|mm|SS|ss|\.s+|[ap]\.?m\.?|[AP]M|[\W_])+", shown
    )
    if hours_only and not (np.abs(seconds) >= LONGEST_SHOWN * DAY).any():
        return durations(seconds)
    return dates(seconds, "1960-01-01")


def _sas_clock(values: Array, shown: str) -> Array:
    name = shown.upper().rstrip("0123456789.")
    if re.fullmatch(r"TIME(AMPM)?|HHMM|HOUR|MMSS|TOD|(E|B|IS)8601TM", name):
        hidden_day = name in ("TOD", "TIMEAMPM") and (np.abs(values) >= LONGEST_SHOWN * DAY).any()
        return dates(values, "1960-01-01") if hidden_day else durations(values)
    if re.fullmatch(r"DATETIME|DATEAMPM|MDYAMPM|DTDATE|(E|B|IS)8601D[TN]", name):
        return dates(values, "1960-01-01")
    days = r"DATE|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(WEEK|WORD)DAT[EX]|(E|B|IS)8601DA"
    return dates(np.floor(values) * DAY, "1960-01-01") if re.fullmatch(days, name) else values


def _spss_clock(values: Array, shown: str) -> Array:
    name = shown.upper().rstrip("0123456789.")
    if name in ("TIME", "DTIME", "MTIME"):
        return durations(values)
    if re.fullmatch(r"[AEJS]?DATE", name):
        return dates(np.floor(values / DAY) * DAY, "1582-10-14")
    return dates(values, "1582-10-14") if name in ("DATETIME", "YMDHMS") else values


def _read(path: Path, request: Request, kind: str, clock: Clock) -> pd.DataFrame:
    read = partial(_decoded, getattr(optional("pyreadstat"), f"read_{kind}"), path, request)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        header = read(metadataonly=True)[1]
    # pyreadstat renames a repeated name, and says so only in a warning.
    said = (re.search(r"'(.*)' is duplicated, renamed to '(.*)'", str(w.message)) for w in caught)
    renamed = {match[2]: match[1] for match in said if match}
    names = [renamed.get(name, name) for name in header.column_names]
    chosen = [names[i] for i in request.positions(names)]
    rows = _transport_rows(path, header) if kind == "xport" else header.number_rows or 0
    limits.require_size(rows, 8 * rows * len(chosen))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table, header = read(usecols=chosen or names[:1], row_limit=0 if rows else limits.ROWS + 1)
    request.note_labels([name for name in chosen if name in header.variable_value_labels])

    described = header.column_names_to_labels
    request.audit.labels |= {tidy(name): text for name in chosen if (text := described.get(name))}

    def convert(i: int) -> Any:
        cells, stored = table[names[i]], header.readstat_variable_types[names[i]]
        if stored == "string":
            return cells
        values, width = cells.to_numpy(float), header.variable_storage_width[names[i]]
        if kind in ("sas7bdat", "xport") and width < 8:
            values = _untruncated(values, width)
        values = clock(values, header.original_variable_types[names[i]] or "")
        return values.astype(np.float32) if stored == "float" and values.dtype == float else values

    return request.frame(names, len(table), convert)


def _untruncated(values: Array, width: int) -> Array:
    """Return SAS's short numbers as they were typed.

    SAS cuts a short number's last bytes, so that a code of 99.9 comes back as 99.89996.
    """
    bits = 8 * width - 12
    with np.errstate(all="ignore"):
        decimals = int(bits * np.log10(2)) - 1 - np.floor(np.log10(np.abs(values)))
        scale = 10.0 ** np.maximum(decimals, 0)
        typed = np.round(values * scale) / scale
        lost = 1 - values / typed
    return np.where((lost > 0) & (lost < 2.0**-bits) & (values != values.round()), typed, values)


RECORD_BYTES = 80  # a transport file is made of records of this length


def _transport_rows(path: Path, header: Any) -> int:
    """Return the number of rows, which a transport file does not state.

    They are all of one length, so the file's size gives it.
    """
    members = start = 0
    with path.open("rb") as file:
        while block := file.read(RECORD_BYTES * 50_000):  # so that no header is cut in two
            members += block.count(b"HEADER RECORD*******MEMB")
            if not start and (offset := block.find(b"HEADER RECORD*******OBS")) >= 0:
                start = file.tell() - len(block) + offset + RECORD_BYTES
    if members > 1:  # pyreadstat would take the second data set for rows of the first
        raise InputError(f"The transport file holds {members} data sets. Export the one you need.")
    return (path.stat().st_size - start) // max(sum(header.variable_storage_width.values()), 1)


def _decoded(read: Callable[..., Any], path: Path, request: Request, **options: Any) -> Any:
    """Call pyreadstat's `read` with each likely encoding, and return the first result."""
    given = request.layout.encoding
    # The library takes the names of iconv, which lacks some of Python's, such as latin-1.
    for encoding in (given, codec_name(given)) if given else (None, "WINDOWS-1252"):
        try:
            result = read(str(path), encoding=encoding, disable_datetime_conversion=True, **options)
        except (UnicodeDecodeError, optional("pyreadstat").ReadstatError) as error:
            if not re.search("decode|encoding|character set|convert string", str(error)):
                raise
            continue
        if encoding and not given:
            request.note(WINDOWS_NOTE)
        return result
    raise undecodable(given)
