"""Lists the file formats. A new format is a module with a `read` function, and a line here."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from deepinc.data.io import arrow, r_files, readstat, text, xls, xlsx
from deepinc.data.io.request import Request

HEAD = 1024  # a file is recognised from this many bytes


@dataclass(frozen=True)
class Format:
    """How to recognise a file format, and how to read it."""

    name: str
    endings: str
    signature: bytes | None  # a regular expression for the file's first bytes
    read: Callable[[Path, Request], pd.DataFrame]
    # Refuses an oversized table from its first bytes, before the rest is decompressed.
    check_head: Callable[[bytes, Request], None] | None = None


TEXT = Format("text", ".csv .tsv .tab .psv", None, text.read)
FORMATS = (
    TEXT,
    Format("Excel", ".xlsx .xlsm", rb"PK\x03\x04", xlsx.read),  # other zips are unpacked first
    Format("Excel 97-2003", ".xls", rb"\xd0\xcf\x11\xe0", xls.read),
    Format("Parquet", ".parquet .pq", rb"PAR1\x15", arrow.read_parquet),
    Format("Feather", ".feather .arrow .ipc", rb"ARROW1\0\0|FEA1\0", arrow.read_feather),
    Format("Arrow stream", ".arrows", rb"\xff{4}", arrow.read_stream),
    Format("Stata", ".dta", rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0", readstat.read_stata),
    Format("SAS", ".sas7bdat", rb"\0{12}\xc2\xea\x81\x60", readstat.read_sas),
    Format("SAS transport", ".xpt", rb"HEADER RECORD\*{7}LIB", readstat.read_transport),
    Format("SPSS", ".sav .zsav", rb"\$FL[23]@", readstat.read_spss),
    Format("R", ".rds .rda .rdata", r_files.SIGNATURE, r_files.read, r_files.check_head),
)


def by_ending(name: str) -> Format | None:
    """Return the format that a file's ending stands for, or None."""
    ending = Path(name).suffix.lower()
    return next((kind for kind in FORMATS if ending in kind.endings.split()), None)


def recognise(head: bytes, name: str) -> Format:
    """Return the format of a file with these first bytes and this name.

    The content outranks the ending: many programs export delimited text as .xls.
    """
    for kind in FORMATS:
        if kind.signature and re.match(kind.signature, head):
            return kind
    binary = b"\0" in head and not head.startswith((b"\xff\xfe", b"\xfe\xff"))
    return (by_ending(name) if binary else None) or TEXT
