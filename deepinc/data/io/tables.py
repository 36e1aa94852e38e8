"""Opens a file, a folder or a table in memory as a DataFrame."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from deepinc.data import limits
from deepinc.data.audit import Audit
from deepinc.data.io import arrow, frames
from deepinc.data.io.formats import recognise
from deepinc.data.io.packed import head_of, unpack
from deepinc.data.io.remarks import note_durations
from deepinc.data.io.request import Request
from deepinc.data.layout import Layout
from deepinc.data.names import tidy
from deepinc.errors import InputError, suggest

Table: TypeAlias = pd.DataFrame | frames.ArrowTable | str | os.PathLike[str]


def open_table(table: Table, layout: Layout, wanted: Collection[str], audit: Audit) -> pd.DataFrame:
    """Return the table with every column listed, and the `wanted` ones converted.

    If `wanted` is empty, all are converted. The index holds the row numbers that messages quote.
    """
    request = Request(layout, wanted, audit)
    if isinstance(table, str | os.PathLike):
        frame = _open_path(Path(table).expanduser(), request)
    else:
        frame = frames.read(table, request)
    limits.require_size(rows=len(frame))
    if frame.empty:
        raise InputError("The table has no rows. It needs a row for each subject and step.")
    return _tidied(frame, request)


def open_parts(
    table: Table, layout: Layout, wanted: Collection[str], audit: Audit
) -> Iterator[pd.DataFrame]:
    """Yield the table of `open_table` in runs of rows.

    Parquet is never held whole, so it may be of any size.
    """
    path = Path(table).expanduser() if isinstance(table, str | os.PathLike) else None
    request, empty = Request(layout, wanted, audit), True
    if path and (path.is_dir() or (path.is_file() and path.suffix in (".parquet", ".pq"))):
        with _reading(path, ["Parquet"]):
            for part in arrow.parquet_parts(path, request):
                empty = False
                yield _tidied(part, request)
    if empty:
        yield open_table(table, layout, wanted, audit)


def _tidied(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    frame = frame.set_axis([tidy(name) for name in frame.columns], axis=1)
    note_durations(frame, request)
    return frame


def _open_path(path: Path, request: Request) -> pd.DataFrame:
    what = ["a file"]
    with _reading(path, what), ExitStack() as cleanup:
        _require_file(path)
        plain, request = unpack(path, request, cleanup)
        if plain.is_dir():
            what.append("a Parquet folder")
            return arrow.read_parquet(plain, request)
        kind = recognise(head_of(plain), plain.name)
        what.append(f"a file in {kind.name} format")
        return kind.read(plain, request)


@contextmanager
def _reading(path: Path, what: list[str]) -> Iterator[None]:
    """Turn any failure to read the file into an InputError.

    The last of `what` is the most that is known of the format when something fails.
    """
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(
            f"{str(path)!r} does not fit in memory. Save fewer columns, or a sample of subjects."
        ) from None
    except Exception as error:  # each format's library has errors of its own
        raise InputError(
            f"{str(path)!r} cannot be read as {what[-1]} ({str(error) or type(error).__name__}). "
            "Check that it is whole and has no password, or save the table as CSV."
        ) from None


def _require_file(path: Path) -> None:
    if path.is_file():
        limits.require_within(
            path.stat().st_size, limits.BYTES, "Bytes in the file", "Use a sample."
        )
    elif not path.is_dir():
        near = [p.name for p in path.parent.iterdir()] if path.parent.is_dir() else []
        hint = suggest(path.name, near) if near else "Check the path."
        raise InputError(f"There is no file {str(path)!r}. {hint}")
