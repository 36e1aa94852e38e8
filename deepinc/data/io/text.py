"""Reads delimited text as people and spreadsheets save it. Every cell stays text."""

from __future__ import annotations

import codecs
import csv
import io
import re
from array import array
from collections.abc import Collection, Iterable
from itertools import islice

import numpy as np
import pandas as pd

from deepinc.data import limits
from deepinc.data.names import fold, stub_of
from deepinc.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
PREAMBLE = 50  # the header is sought in this many lines


def read_text(
    raw: bytes, encoding: str | None, wanted: Collection[str], notes: list[str]
) -> pd.DataFrame:
    """`wanted` are the names that the user gave, which find the header and the delimiter."""
    data = _as_utf8(raw, encoding, notes)
    limits.require_within(
        max(data.count(b"\n"), data.count(b"\r")), limits.ROWS, "Lines in the file", "Use a sample."
    )
    head = data[:4_000_000].decode(errors="ignore")
    lines = list(islice(io.StringIO(head, newline=""), PREAMBLE))
    if not head.strip():
        raise InputError(
            "The file is empty. It needs a header and a row for each subject and step."
        )
    rows = {sep: [_cells(line, sep) for line in lines] for sep in ",;\t|"}
    if all(len(row) < 3 for candidates in rows.values() for row in candidates):
        rows[" "] = [_cells(line, " ") for line in lines]
    header, sep = max(
        ((header_row(candidates, wanted), sep) for sep, candidates in rows.items()),
        key=lambda found: _merit(rows[found[1]][found[0]], wanted),
    )
    names = rows[sep][header]
    limits.require_within(
        len(names), 50 * limits.COLUMNS, "Columns in the file", "Keep those you need."
    )
    body = data[len("".join(lines[: header + 1]).encode()) :]
    return _parse(body, sep, names, header + 2)


def header_row(rows: list[list[str]], wanted: Collection[str]) -> int:
    """The first row that holds the most wanted names, so that a title above it is passed over."""
    return max(range(len(rows)), key=lambda i: (_merit(rows[i], wanted), -i))


def _merit(cells: Iterable[str], wanted: Collection[str]) -> tuple[int, int]:
    folded = {fold(cell) for cell in cells} - {""}
    stubs = {stub_of(cell) for cell in folded}
    found = len((folded | stubs) & {fold(name) for name in wanted})
    return found, len(folded) if found else min(len(folded), 3)


def _cells(line: str, sep: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=sep, skipinitialspace=True), [])
    except csv.Error:
        return []


def _as_utf8(raw: bytes, encoding: str | None, notes: list[str]) -> bytes:
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:2000].count(0) > len(raw[:2000]) / 4:
        encoding = "utf-16-be" if raw[:2000:2].count(0) > raw[1:2000:2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"{encoding!r} is not an encoding. Try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        text = raw.decode("cp1252", errors="replace")
        # Valid UTF-8 accents elsewhere mean a damaged file, not a Windows one.
        accents = re.search("[\xc0-\xff]", raw.decode(errors="ignore"))
        if encoding or accents or "\ufffd" in text:
            line = raw.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"Line {line} is not {encoding or 'UTF-8 or Windows-1252'} text. Name the file's "
                "encoding with encoding=, or save it as UTF-8."
            ) from None
        notes.append(
            "The file is not UTF-8, so it was read as Windows-1252; encoding= changes that."
        )
    if "\0" in text:
        raise InputError(
            "The file holds a NUL byte, so it is not text. Remove that byte, or give the file "
            "the ending of its format, such as .xlsx or .dta."
        )
    return text.lstrip("\ufeff").rstrip("\x1a").encode()


def _parse(body: bytes, sep: str, names: list[str], first_line: int) -> pd.DataFrame:
    # pandas pads a short row, which could shift or lose a value in silence.
    reader = csv.reader(
        io.TextIOWrapper(io.BytesIO(body), "utf-8", newline=""),
        delimiter=sep,
        skipinitialspace=True,
    )
    named = max((i + 1 for i, name in enumerate(names) if name.strip()), default=0)
    widest, lines, line = len(names), array("q"), first_line
    try:
        for row in reader:
            misfit = len(row) < named or "".join(row[len(names) :]).strip()
            if misfit and "".join(row).strip():
                raise InputError(
                    f"Line {line} has {len(row)} cells, but the header has {named}: "
                    f"{sep.join(row)[:80]!r}. Remove the line if it is a note, give empty cells "
                    f"their {sep!r}, or put quotes around a value that holds one."
                )
            widest = max(widest, len(row))
            lines.append(line)
            line = first_line + reader.line_num
        if not lines:
            return pd.DataFrame(columns=names)
        chunks = pd.read_csv(
            io.BytesIO(body),
            sep=sep,
            header=None,
            names=range(widest),
            dtype=str,
            na_filter=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            chunksize=100_000,  # a cell is far larger while it is parsed than once it is stored
        )
        frame = pd.concat(chunks)
    except (csv.Error, pd.errors.ParserError) as error:
        raise InputError(
            f"The file cannot be read near line {line} ({error}). Check its quotes."
        ) from None
    frame = frame.iloc[:, : len(names)].set_axis(names, axis=1)
    return frame.set_axis(np.asarray(lines)) if len(lines) == len(frame) else frame
