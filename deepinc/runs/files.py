"""Atomic writes and careful reads."""

from __future__ import annotations

import errno
import json
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import reduce
from os import fsync
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from deepinc.descriptions import flatten
from deepinc.errors import InputError, RunError
from deepinc.learners.protocol import State

MANIFEST, RESULT, FAILURE = "run.json", "result.json", "failed.txt"
_TEXT = ("group", "rule", "time", "reason", "failed_checks", "hypothesis", "reliable", "head")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        cause = "the disk is full. Free some space" if full else f"{error.strerror}. Mend that"
        raise RunError(
            f"Cannot write {path}: {cause}, and run again with the same folder; finished work is "
            "kept."
        ) from None


@contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """The file appears whole or not at all."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.draft")
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("wb") as file:
                yield file
                file.flush()
                fsync(file.fileno())
            draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()


def write_text(path: Path, text: str) -> None:
    with atomic(path) as file:
        file.write(text.encode())


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, ensure_ascii=False, allow_nan=False))


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    with atomic(path) as file:
        np.savez(file, **flatten(arrays, joint="/"))


def write_csv(path: Path, table: pd.DataFrame) -> None:
    """A spreadsheet would run text that starts like a formula, so that gets an apostrophe."""

    def as_text(cell: Any) -> Any:
        risky = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{cell}" if risky else cell

    safe = table.apply(
        lambda column: column if column.dtype.kind in "biuf" else column.map(as_text)
    )
    # Without the byte-order mark, Excel would read accents in the system's code page.
    text = safe.to_csv(index=False, lineterminator="\n")
    write_text(path, text if text.isascii() else f"\ufeff{text}")


@contextmanager
def reading(path: Path, remedy: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (
        OSError,
        ValueError,
        LookupError,
        TypeError,
        EOFError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(f"{path} is damaged or missing ({error}). {remedy}") from None


RESTORE = "Restore it from a copy, or fit again in a new folder."


def read_json(path: Path) -> Any:
    with reading(path, RESTORE):
        return json.loads(path.read_bytes())


def read_arrays(path: Path, remedy: str = RESTORE) -> State:
    """Every array's checksum is verified as it is read."""
    with (
        reading(path, remedy),
        path.open("rb") as file,
        np.load(file, allow_pickle=False) as archive,
    ):
        nested: State = {}
        for key, values in archive.items():
            *parents, name = key.split("/")
            reduce(lambda part, step: part.setdefault(step, {}), parents, nested)[name] = values
        return nested


def table_of(columns: dict[str, list[Any]]) -> pd.DataFrame:
    """A table from JSON, which has null for NaN and "inf" for infinity."""
    return pd.DataFrame(
        {k: v if k in _TEXT else np.array(v, dtype=float) for k, v in columns.items()}
    )
