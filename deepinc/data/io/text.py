"""Reads delimited text as people and spreadsheets save it. Cells stay text, but in a large file."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from deepinc.data import limits
from deepinc.data.arrays import Array
from deepinc.data.io import text_blocks
from deepinc.data.io.encodings import as_utf8, codec_name
from deepinc.data.io.header import PREAMBLE, find_header
from deepinc.data.io.remarks import SAMPLE, warn_of_commas
from deepinc.data.io.request import Request
from deepinc.errors import InputError

_CELLS_AT_ONCE = 100_000  # a cell is far larger while it is parsed than once it is stored
_BREAK = re.compile(r"\r\n|\r|\n")
Body = tuple[Array, dict[int, Any]]  # the line of each row, and the wanted columns by position


def read(path: Path, request: Request) -> pd.DataFrame:
    """Return the wanted columns of a delimited text file."""
    _count_lines(path)
    with path.open("rb") as file:
        head = file.read(text_blocks.BLOCK) + file.readline()
        large = bool(file.read(1))
    encoding = codec_name(request.layout.encoding or "utf-8")
    if not large:
        return parse(head, request)
    if encoding == "utf-8" and (frame := _read_large(path, head, request)) is not None:
        return frame
    return parse(path.read_bytes(), request)


def _read_large(path: Path, head: bytes, request: Request) -> pd.DataFrame | None:
    """Read a regular file a block at a time. Return None if it is not regular."""
    data = head.removeprefix(codecs.BOM_UTF8)
    if not text_blocks.is_plain(data):
        return None
    sep, header = _find_delimiter(list(islice(_lines(data), PREAMBLE)), request)
    *above, last = islice(_lines(data), header + 1)
    names = _cells(last, sep)
    if last.count('"') % 2 or len(names) > limits.COLUMNS:
        return None
    start = len(head) - len(data) + len("".join([*above, last]).encode())
    if (body := text_blocks.read_blocks(path, start, sep, names, request)) is None:
        return None
    rows, columns = body
    numbers = pd.RangeIndex(header + 2, header + 2 + rows)
    return _remarked(request.frame(names, numbers, columns.pop), data, header + 1, sep, request)


def _count_lines(path: Path) -> None:
    """Refuse a file with too many lines, before any of it is held in memory."""
    feeds = returns = 0
    with path.open("rb") as file:
        while block := file.read(1 << 22):
            feeds, returns = feeds + block.count(b"\n"), returns + block.count(b"\r")
            lines = max(feeds, returns) - 1
            limits.require_within(lines, limits.ROWS, "Lines in the file", "Use a sample.")


FILE_COLUMNS_FACTOR = 50  # times the limit on covariates, since most of a file's columns go unused


def parse(raw: bytes, request: Request) -> pd.DataFrame:
    """Return the wanted columns of the bytes of a whole text file."""
    data = as_utf8(raw, request)
    sep, header = _find_delimiter(list(islice(_lines(data), PREAMBLE)), request)
    reader = csv.reader(islice(_lines(data), header, None), delimiter=sep, skipinitialspace=True)
    try:
        names = next(reader, [])
        what = "Columns in the file"
        max_columns = FILE_COLUMNS_FACTOR * limits.COLUMNS
        limits.require_within(len(names), max_columns, what, "Keep those you need.")
        above, wanted = header + reader.line_num, request.positions(names)
        start = sum(len(line.encode()) for line in islice(_lines(data), above))
        regular = read_regular(data, start, above, sep, len(names), wanted)
        numbers, columns = regular or _read_rows(reader, header, sep, names, wanted)
    except csv.Error as error:
        raise InputError(
            f"The file cannot be read near line {header + reader.line_num} ({error}). Check its "
            "quotes."
        ) from None
    return _remarked(request.frame(names, numbers, columns.pop), data, above, sep, request)


def _remarked(
    frame: pd.DataFrame, data: bytes, above: int, sep: str, request: Request
) -> pd.DataFrame:
    sample = (_cells(line, sep) for line in islice(_lines(data), above, above + SAMPLE))
    warn_of_commas(
        frame, zip(*(r for r in sample if len(r) == frame.shape[1]), strict=True), request
    )
    return frame


def _lines(data: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")


MIN_TABLE_WIDTH = 3  # if no usual delimiter gives as many columns, spaces are tried too


def _find_delimiter(lines: list[str], request: Request) -> tuple[str, int]:
    """Return the delimiter, and the number of lines above the header."""
    if not "".join(lines).strip():
        raise InputError(
            "The file is empty. It needs a header and a row for each subject and step."
        )
    rows = {sep: [_cells(line, sep) for line in lines] for sep in ",;\t|"}
    narrow = all(len(row) < MIN_TABLE_WIDTH for split in rows.values() for row in split)
    headers = {sep: find_header(split, request) for sep, split in rows.items()}
    if narrow:
        headers[" "] = find_header([_cells(line, " ") for line in lines], request)
    sep = max(headers, key=lambda sep: headers[sep][1])
    return sep, headers[sep][0]


def _cells(line: str, sep: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=sep, skipinitialspace=True), [])
    except csv.Error:
        return []


def read_regular(
    data: bytes, start: int, above: int, sep: str, width: int, wanted: list[int]
) -> Body | None:
    """Read the rows quickly through pyarrow. Return None unless each line holds one whole row."""
    table = text_blocks.split_regular(data, start, sep, width, wanted)
    if table is None:
        return None
    return np.arange(len(table)) + above + 1, {i: table[str(i)].to_pandas() for i in wanted}


def _read_rows(reader: Any, header: int, sep: str, names: list[str], wanted: list[int]) -> Body:
    """Read the rows with Python's own reader, which copes with irregular lines."""
    chunks_of = {i: [pd.Series([], dtype=str)] for i in wanted}
    numbers, first = [np.zeros(0, int)], header + reader.line_num + 1
    while rows := list(islice(reader, _CELLS_AT_ONCE // (len(names) + 1) + 1)):
        after = header + reader.line_num + 1
        rows, starts = _squared(rows, _starts(rows, first, after, sep, len(names)), names, sep)
        for i, chunks in chunks_of.items():
            chunks.append(pd.Series([row[i] for row in rows], dtype=str))
        numbers.append(starts)
        first = after
    return np.concatenate(numbers), {i: pd.concat(chunks_of.pop(i)) for i in wanted}


def _starts(rows: list[list[str]], first: int, after: int, sep: str, width: int) -> Array:
    """Return the line on which each row starts. A quoted cell may hold line breaks."""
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
    """Return the rows at the header's length, without empty lines; and the line of each.

    A row that lacks a named cell is refused, since padding it could shift a value.
    """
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
