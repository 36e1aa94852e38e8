"""Splits the lines below a header into cells, and refuses a row that does not fit."""

from __future__ import annotations

import re
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.data.io.request import optional
from deepinc.errors import InputError

_CELLS_AT_ONCE = 100_000  # a cell is far larger while it is parsed than once it is stored
_BREAK = re.compile(r"\r\n|\r|\n")
Body = tuple[Array, dict[int, Any]]  # the line of each row, and the wanted columns by position


def read_regular(
    data: bytes, start: int, above: int, sep: str, width: int, wanted: list[int]
) -> Body | None:
    """A fast path through pyarrow, for a file with one whole row on each line."""
    table = split_regular(data, start, sep, width, wanted)
    if table is None:
        return None
    return np.arange(len(table)) + above + 1, {i: table[str(i)].to_pandas() for i in wanted}


def split_regular(data: bytes, start: int, sep: str, width: int, wanted: list[int]) -> Any:
    """An Arrow table of text, or None."""
    # pyarrow would not see a quote that follows a space.
    spaced = b'"' in data and any(f"{before} ".encode() in data for before in (sep, "\n", "\r"))
    if spaced or sep == " " or not wanted:
        return None
    pa, reader = optional("pyarrow"), optional("pyarrow.csv")
    end = len(data.rstrip(b"\r\n"))
    try:
        table = reader.read_csv(
            pa.py_buffer(data).slice(min(start, end), max(end - start, 0)),
            reader.ReadOptions(column_names=[str(i) for i in range(width)], use_threads=False),
            reader.ParseOptions(delimiter=sep, newlines_in_values=True),
            reader.ConvertOptions(
                include_columns=[str(i) for i in wanted],
                column_types={str(i): pa.large_string() for i in wanted},
            ),
        )
    except pa.ArrowInvalid:
        return None
    feeds, returns = data.count(b"\n", start, end), data.count(b"\r", start, end)
    breaks = feeds + returns - (data.count(b"\r\n", start, end) if returns else 0)
    return table if len(table) == breaks + 1 else None


def read_rows(reader: Any, header: int, sep: str, names: list[str], wanted: list[int]) -> Body:
    parts = {i: [pd.Series([], dtype=str)] for i in wanted}
    numbers, first = [np.zeros(0, int)], header + reader.line_num + 1
    while rows := list(islice(reader, _CELLS_AT_ONCE // (len(names) + 1) + 1)):
        after = header + reader.line_num + 1
        rows, starts = _squared(rows, _starts(rows, first, after, sep, len(names)), names, sep)
        for i, part in parts.items():
            part.append(pd.Series([row[i] for row in rows], dtype=str))
        numbers.append(starts)
        first = after
    return np.concatenate(numbers), {i: pd.concat(parts.pop(i)) for i in wanted}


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
