"""Reads a large text file a block at a time, and holds its plain numbers as numbers.

As text, a table takes twice the size of its file. Only a column whose cells mean the same as
numbers is converted, and a file that is in any way irregular is left to the usual reader.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from deepinc.data.io.request import Request, optional
from deepinc.data.names import fold

BLOCK = 1 << 25  # bytes
_CLEAR_POINT = re.compile(r"-?\d*\.(?:\d\d?|\d{4,})")  # it cannot mark thousands


def read_blocks(
    path: Path, start: int, sep: str, names: list[str], request: Request
) -> tuple[int, dict[int, Any]] | None:
    """Return the number of rows after byte `start`, and the wanted columns by position.

    Returns None if the file is irregular.
    """
    pa, layout = optional("pyarrow"), request.layout
    wanted = request.positions(names)
    labels = layout.label_columns
    measures = {fold(name) for name in (*layout.covariates, *layout.baseline, layout.outcome or "")}
    roles = {i: request.match(names[i]) for i in wanted}
    kinds: dict[int, str] = {}  # they outlast a pass over the file, and only ever turn to "text"
    while True:
        chunks: dict[int, list[Any]] = {i: [] for i in wanted}
        rows, start_again = 0, False
        with path.open("rb") as file:
            file.seek(start)
            for block in _blocks(file):
                if not is_plain(block):
                    return None
                if (table := split_regular(block, 0, sep, len(names), wanted)) is None:
                    return None
                rows += len(table)
                for i in wanted:
                    cells = table[str(i)].combine_chunks()
                    kinds.setdefault(i, _kind(cells, roles[i] in measures - labels))
                    converted = _converted(cells, kinds[i], roles[i] in labels)
                    if converted is None:
                        kinds[i], converted = "text", cells
                        if chunks[i]:  # its earlier blocks were made numbers
                            start_again = True
                    chunks[i].append(converted)
                if start_again:
                    break
        if not start_again:
            columns = {i: _series(pa.chunked_array(chunks.pop(i))) for i in wanted}
            pa.default_memory_pool().release_unused()
            return rows, columns


def _blocks(file: IO[bytes]) -> Iterator[bytes]:
    """Yield the file in blocks of whole lines.

    Empty lines at a block's end join the next block, where they make it irregular.
    """
    blank = b""
    while block := file.read(BLOCK) + file.readline():
        if lines := block.rstrip(b"\r\n"):
            yield blank + lines
            blank = b"\n" * (block.count(b"\n", len(lines)) - 1)
        else:
            blank += block


def is_plain(block: bytes) -> bool:
    """Say whether a block is UTF-8 without control bytes. Else the whole file must be judged."""
    try:
        if not block.isascii():
            block.decode()
    except UnicodeError:
        return False
    return b"\0" not in block and b"\x1a" not in block


PROBE_CELLS = 1000  # if none of these has a clear decimal point, the column is tried as whole


def _kind(cells: Any, measure: bool) -> str:
    """Return the kind of number to try for a column: "decimal" or "whole"."""
    clear = measure and any(map(_CLEAR_POINT.fullmatch, cells[:PROBE_CELLS].to_pylist()))
    return "decimal" if clear else "whole"


def _converted(cells: Any, kind: str, label: bool) -> Any:
    """Return the cells as that kind, or None if one is not of it.

    A whole number must be written as it prints, so that an id such as 007 stays text.
    """
    if kind == "text":
        return cells
    pa, compute = optional("pyarrow"), optional("pyarrow.compute")
    absent = compute.is_in(cells, pa.array([""] if label else ["", "NA"], cells.type))
    cells = compute.if_else(absent, None, cells)
    try:
        numbers = cells.cast(pa.float64() if kind == "decimal" else pa.int64())
    except pa.ArrowInvalid:
        return None
    return numbers if kind == "decimal" or numbers.cast(cells.type).equals(cells) else None


def _series(cells: Any) -> pd.Series[Any]:
    """Return the cells as a Series. Integers become floats only where that is exact."""
    pa = optional("pyarrow")
    if not pa.types.is_integer(cells.type):
        return cells.to_pandas()
    exact = cells.to_pandas(types_mapper=lambda _: pd.Int64Dtype())
    return exact.astype(np.float64) if (exact.between(-(2**53) + 1, 2**53 - 1)).all() else exact


def split_regular(data: bytes, start: int, sep: str, width: int, wanted: list[int]) -> Any:
    """Return an Arrow table of text, or None unless each line holds one whole row."""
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
