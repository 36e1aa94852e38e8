"""Writes a run's files atomically, and reads them with errors that name a remedy."""

from __future__ import annotations

import errno
import json
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from os import fsync
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from deepinc.errors import InputError, RunError
from deepinc.learners.protocol import State
from deepinc.settings.descriptions import flatten

MANIFEST, RESULT, FAILURE = "run.json", "result.json", "failed.txt"
RESTORE = "Restore it from a copy, or fit again in a new folder."
_TEXT_COLUMNS = (
    "group",
    "rule",
    "time",
    "reason",
    "failed_checks",
    "hypothesis",
    "reliable",
    "head",
)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write to `path` into a `RunError`."""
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
    """Open a file for writing, so that it appears whole or not at all."""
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
    """Write text in UTF-8, atomically."""
    with atomic(path) as file:
        file.write(text.encode())


def write_json(path: Path, content: Any) -> None:
    """Write strict JSON, which has no NaN or infinity, atomically."""
    write_text(path, json.dumps(content, ensure_ascii=False, allow_nan=False))


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """Write nested arrays as one .npz file, with "/" between their keys."""
    with atomic(path) as file:
        np.savez(file, **flatten(arrays, joint="/"))


def write_csv(path: Path, table: pd.DataFrame) -> None:
    """Write a table that is safe to open in a spreadsheet.

    Text that starts like a formula would be run there, so it gets a leading apostrophe.
    """

    def as_text(value: Any) -> Any:
        risky = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{value}" if risky else value

    safe = table.apply(
        lambda column: column if column.dtype.kind in "biuf" else column.map(as_text)
    )
    # Without the byte-order mark, Excel would read accents in the system's code page.
    text = safe.to_csv(index=False, lineterminator="\n")
    write_text(path, text if text.isascii() else f"\ufeff{text}")


@contextmanager
def reading(path: Path, remedy: str) -> Iterator[None]:
    """Turn the errors that a damaged or missing file causes into an `InputError`."""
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


def read_json(path: Path) -> Any:
    """Return the content of a JSON file."""
    with reading(path, RESTORE):
        return json.loads(path.read_bytes())


def read_arrays(path: Path, remedy: str = RESTORE) -> State:
    """Return the nested arrays of an .npz file. Each one's checksum is verified."""
    with (
        reading(path, remedy),
        path.open("rb") as file,
        np.load(file, allow_pickle=False) as archive,
    ):
        nested: State = {}
        for key, values in archive.items():
            *parents, name = key.split("/")
            branch = nested
            for parent in parents:
                branch = branch.setdefault(parent, {})
            branch[name] = values
        return nested


def table_of(columns: dict[str, list[Any]]) -> pd.DataFrame:
    """Return a table from its columns in JSON, which has null for NaN and "inf" for infinity."""
    return pd.DataFrame(
        {k: v if k in _TEXT_COLUMNS else np.array(v, dtype=float) for k, v in columns.items()}
    )
