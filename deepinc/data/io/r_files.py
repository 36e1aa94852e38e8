"""Finds the data frame in an .rds or .RData file."""

from __future__ import annotations

import re
import struct
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from deepinc.data import limits
from deepinc.data.io.r_columns import Converter
from deepinc.data.io.request import Request, optional

if TYPE_CHECKING:
    from deepinc.data.io.r_objects import Item

SIGNATURE = rb"RD[XAB][23]\r?\n|[XB]\n(\0\0\0[\x02\x03]|[\x02\x03]\0\0\0)|A\r?\n[23]\r?\n\d{6}\r?\n"
_FIRST_FRAME = re.compile(
    rb"(?:RDX.\n)?X\n.{12,100}?"  # the versions and, in a workspace, the first object's name
    rb"\0.\x03\x13(\0...)"  # a list with a class, and its length
    rb"(?:\0.[\x00-\x03][\x0a\x0d\x0e\x10](....)"  # the length of its first vector,
    rb"|\0\0[\x00-\x03]\xee.{16}compact_.{40,90}?\x0e\0\0\0\x03(.{8}))",  # or of a range, 1:n
    re.DOTALL,
)


def check_head(head: bytes, request: Request) -> None:
    if request.layout.sheet is None and (found := _FIRST_FRAME.match(head)):
        rows = int.from_bytes(found[2]) if found[2] else int(struct.unpack(">d", found[3])[0])
        limits.require_size(rows, 8 * rows * int.from_bytes(found[1]))


def read(path: Path, request: Request) -> pd.DataFrame:
    optional("rdata")
    from deepinc.data.io.r_objects import parse

    with path.open("rb") as file:
        check_head(file.read(1024), request)
        file.seek(0)
        saved, encoding = parse(file)
        r = Converter(request, encoding)
        table = _choose(dict(_frames(saved, (), r)), path.stem, request)
        names, columns, rows = r.strings(table, "names"), table.values(), r.rows(table)
        limits.require_size(rows, 8 * rows * len(request.positions(names)))
        frame = request.frame(names, rows, lambda i: r.column(columns[i], rows, names[i]))
        request.note_labels(
            [
                names[i]
                for i in request.positions(names)
                if columns[i].attribute("labels") is not None
            ]
        )
    return frame


def _frames(
    item: Item, path: tuple[str, ...], r: Converter
) -> Iterator[tuple[tuple[str, ...], Item]]:
    """Each data frame, with the names of the lists that lead to it."""
    if item.kind == "LIST":
        for name, part in item.pairs():
            yield from _frames(part, (*path, r.decode((name, 0)) or ""), r)
    elif item.kind == "VEC" and "data.frame" in r.strings(item, "class"):
        if len(path) < 2 or item.attribute("terms") is None:  # else a fitted model's own copy
            yield path, item
    elif item.kind == "VEC":
        names = r.strings(item, "names") or [""] * len(item)
        counts = Counter(names)
        for i, (key, part) in enumerate(zip(names, item.values(), strict=True), 1):
            yield from _frames(part, (*path, key if key and counts[key] == 1 else str(i)), r)


def _choose(frames: dict[tuple[str, ...], Item], stem: str, request: Request) -> Item:
    named = {"$".join(path) or stem: item for path, item in frames.items()}
    sheet = request.layout.sheet
    if sheet is None:
        depth = min(map(len, frames), default=0)
        found = [path for path in frames if len(path) == depth]
    else:
        found = [path for path in frames if path[-1:] == (sheet,) and sheet not in named]
    if len(found) != 1:
        return request.choose(named)
    if sheet is None and len(frames) > 1:
        request.note(f"The data frame {'$'.join(found[0])!r} was read; sheet= names another.")
    return frames[found[0]]
