"""Reads delimited text as people and spreadsheets save it. Cells stay text, but in a large file."""

from __future__ import annotations

import codecs
import csv
import io
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import pandas as pd

from deepinc.data import limits
from deepinc.data.io import text_blocks
from deepinc.data.io.encodings import as_utf8, codec_name
from deepinc.data.io.header import PREAMBLE, find_header
from deepinc.data.io.remarks import SAMPLE, warn_of_commas
from deepinc.data.io.request import Request
from deepinc.data.io.text_rows import read_regular, read_rows
from deepinc.errors import InputError


def read(path: Path, request: Request) -> pd.DataFrame:
    _count_lines(path)
    with path.open("rb") as file:
        head = file.read(text_blocks.BLOCK) + file.readline()
        large = bool(file.read(1))
    encoding = codec_name(request.layout.encoding or "utf-8")
    frame = _read_large(path, head, request) if large and encoding == "utf-8" else None
    return parse(path.read_bytes() if large else head, request) if frame is None else frame


def _read_large(path: Path, head: bytes, request: Request) -> pd.DataFrame | None:
    data = head.removeprefix(codecs.BOM_UTF8)
    if not text_blocks.is_plain(data):
        return None
    sep, header = _find_delimiter(list(islice(_lines(data), PREAMBLE)), request)
    *above, last = islice(_lines(data), header + 1)
    names = _cells(last, sep)
    if last.count('"') % 2 or len(names) > limits.COLUMNS:
        return None
    start = len(head) - len(data) + len("".join([*above, last]).encode())
    if (found := text_blocks.read_blocks(path, start, sep, names, request)) is None:
        return None
    numbers = pd.RangeIndex(header + 2, header + 2 + found[0])
    return _remarked(request.frame(names, numbers, found[1].pop), data, header + 1, sep, request)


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
    reader = csv.reader(islice(_lines(data), header, None), delimiter=sep, skipinitialspace=True)
    try:
        names = next(reader, [])
        what = "Columns in the file"
        limits.require_within(len(names), 50 * limits.COLUMNS, what, "Keep those you need.")
        above, wanted = header + reader.line_num, request.positions(names)
        start = sum(len(line.encode()) for line in islice(_lines(data), above))
        regular = read_regular(data, start, above, sep, len(names), wanted)
        numbers, columns = regular or read_rows(reader, header, sep, names, wanted)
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
