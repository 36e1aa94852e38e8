"""Reads delimited text as people and spreadsheets save it. Every cell stays text."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from deepinc.data import limits
from deepinc.data.arrays import Array
from deepinc.data.io.encodings import as_utf8
from deepinc.data.io.header import PREAMBLE, find_header
from deepinc.data.io.remarks import SAMPLE, warn_of_commas
from deepinc.data.io.request import Request
from deepinc.errors import InputError

_CELLS_AT_ONCE = 300_000  # a cell is far larger while it is parsed than once it is stored
_BREAK = re.compile(r"\r\n|\r|\n")


def read(path: Path, request: Request) -> pd.DataFrame:
    _count_lines(path)
    return parse(path.read_bytes(), request)


def _count_lines(path: Path) -> None:
    feeds = returns = 0
    with path.open("rb") as file:
        while block := file.read(1 << 22):
            feeds, returns = feeds + block.count(b"\n"), returns + block.count(b"\r")
            lines = max(feeds, returns) - 1
            limits.require_within(lines, limits.ROWS, "Lines in the file", "Use a sample.")


def parse(raw: bytes, request: Request) -> pd.DataFrame:
    data = as_utf8(raw, request)
    sep, header = _find_delimiter(list(islice(_lines(data), PREAMBLE)), request)
    lines = islice(_lines(data), header, None)
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
    try:
        names = next(reader, [])
        what = "Columns in the file"
        limits.require_within(len(names), 50 * limits.COLUMNS, what, "Keep those you need.")
        parts: dict[int, list[pd.Series]] = {i: [] for i in request.positions(names)}
        numbers: list[Array] = []
        sample: list[list[str]] = []
        first = header + reader.line_num + 1
        while rows := list(islice(reader, _CELLS_AT_ONCE // (len(names) + 1) + 1)):
            after = header + reader.line_num + 1
            starts = _starts(rows, first, after, sep, len(names))
            rows, starts = _squared(rows, starts, names, sep)
            if rows:
                cells = np.array(rows, dtype=object)
                for i, part in parts.items():
                    part.append(pd.Series(cells[:, i].copy(), dtype=str))
                numbers.append(starts)
            first, sample = after, sample or rows[:SAMPLE]
    except csv.Error as error:
        raise InputError(
            f"The file cannot be read near line {header + reader.line_num} ({error}). Check its "
            "quotes."
        ) from None
    if not numbers:
        return pd.DataFrame(columns=names)
    frame = request.frame(names, np.concatenate(numbers), lambda i: pd.concat(parts.pop(i)))
    warn_of_commas(frame, sample, request)
    return frame


def _lines(data: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")


def _find_delimiter(lines: list[str], request: Request) -> tuple[str, int]:
    """The delimiter, and the number of lines above the header."""
    if not "".join(lines).strip():
        raise InputError(
            "The file is empty. It needs a header and a row for each subject and step."
        )
    rows = {sep: [_cells(line, sep) for line in lines] for sep in ",;\t|"}
    narrow = all(len(row) < 3 for split in rows.values() for row in split)
    found = {sep: find_header(split, request) for sep, split in rows.items()}
    if narrow:
        found[" "] = find_header([_cells(line, " ") for line in lines], request)
    sep = max(found, key=lambda sep: found[sep][1])
    return sep, found[sep][0]


def _cells(line: str, sep: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=sep, skipinitialspace=True), [])
    except csv.Error:
        return []


def _starts(rows: list[list[str]], first: int, after: int, sep: str, width: int) -> Array:
    """The line on which each row starts. A quoted cell may hold line breaks."""
    if after - first == len(rows):
        return np.arange(first, after)
    starts = []
    for row in rows:
        starts.append(first)
        lines = _BREAK.split(sep.join(row))
        # A stray quote swallows the rows below it, which then stand whole within one cell.
        whole = [line.count(sep) == width - 1 for line in lines[1:] if line.strip()]
        if sep != " " and lines[0].count(sep) >= width - 1 > 1 and sum(whole) > len(whole) / 2:
            raise InputError(
                f"A quote opens on line {first} and takes the next rows into its cell. Close "
                "the quote or remove it; if the cell is meant so, remove its line breaks."
            )
        first += len(lines)
    return np.array(starts)


def _squared(
    rows: list[list[str]], starts: Array, names: list[str], sep: str
) -> tuple[list[list[str]], Array]:
    """Rows of the header's length, less empty lines. Padding a short row could shift a value."""
    width = len(names)
    named = max((i + 1 for i, name in enumerate(names) if name.strip()), default=0)
    keep = np.ones(len(rows), bool)
    for i in np.flatnonzero(np.fromiter(map(len, rows), int) != width):
        row = rows[i]
        keep[i] = bool("".join(row).strip())
        if keep[i] and (len(row) < named or "".join(row[width:]).strip()):
            raise InputError(
                f"Line {starts[i]} has {len(row)} cells, but the header has {named}: "
                f"{sep.join(row)[:80]!r}. Remove the line if it is a note, give empty cells "
                f"their {sep!r}, or put quotes around a value that holds one."
            )
        rows[i] = row[:width] + [""] * (width - len(row))
    return [row for row, kept in zip(rows, keep, strict=True) if kept], starts[keep]
