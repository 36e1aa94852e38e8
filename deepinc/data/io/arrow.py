"""Reads Parquet files and folders, Feather files and Arrow streams, through pyarrow."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd

from deepinc.data import limits
from deepinc.data.io.request import Request, UnreadableError, optional
from deepinc.data.names import fold
from deepinc.errors import InputError, suggest

_PART = 2_000_000  # the rows that `parquet_parts` holds in memory at a time
# Spark's INT96 times would overflow in nanoseconds, and 9999 would become 1816.
_OLD_DATES = {"coerce_int96_timestamp_unit": "us"}


def read_parquet(path: Path, request: Request) -> pd.DataFrame:
    """Return the wanted columns of a Parquet file, or of a folder of them, as one table."""
    pa, parquet = _pyarrow(), optional("pyarrow.parquet")
    files = _partitions(path)
    rows = size = 0
    for file in files:
        with parquet.ParquetFile(file) as opened:
            header, schema = opened.metadata, opened.schema_arrow
        stored = sum(header.row_group(i).total_byte_size for i in range(header.num_row_groups))
        rows, size = rows + header.num_rows, size + max(stored, _size(schema, header.num_rows))
        limits.require_size(rows, size)
    if path.is_dir():
        request.note(f"The folder's {len(files):,} Parquet file(s) were read as one table.")
    names: list[str] = []
    tables = []
    for file, keys in files.items():
        with parquet.ParquetFile(file, **_OLD_DATES) as opened:
            stored_names = opened.schema_arrow.names
            keys = {key: value for key, value in keys.items() if key not in stored_names}
            names = names or [*stored_names, *keys]
            if unshared := set(names) ^ {*stored_names, *keys}:
                raise InputError(
                    f"Only some files in the folder have the column {min(unshared)!r}. Keep the "
                    "parts of one table in it, or name one file."
                )
            table = opened.read([stored_names[i] for i in request.positions(stored_names)])
        tables.append(_with_keys(table, keys))
    return _frame(names, pa.concat_tables(tables, promote_options="permissive"), rows, request)


def parquet_parts(path: Path, request: Request) -> Iterator[pd.DataFrame]:
    """Yield a Parquet file or folder in runs of rows, which are numbered through.

    Labels come as categories, which spares making a text for each row.
    """
    pa, parquet = _pyarrow(), optional("pyarrow.parquet")
    rows_read = 0
    for file, keys in _partitions(path).items():
        names = parquet.read_schema(file).names
        wanted = [names[i] for i in request.positions(names)]
        labels = [name for name in wanted if fold(name) in request.layout.label_columns]
        keys = {key: value for key, value in keys.items() if key not in names}
        with parquet.ParquetFile(file, read_dictionary=labels, **_OLD_DATES) as opened:
            unread_index = _saved_index(opened.schema_arrow, opened.metadata.num_rows)
            for batch in opened.iter_batches(_PART, columns=wanted):
                table = _with_keys(pa.table(batch), keys)
                if not (rows := len(table)):
                    continue
                index = {name: values[:rows] for name, values in unread_index.items()}
                unread_index = {name: values[rows:] for name, values in unread_index.items()}
                frame = _frame([*names, *keys], table, rows, request, index)
                yield frame.set_axis(pd.RangeIndex(rows_read + 1, rows_read + rows + 1))
                rows_read += rows


def parquet_columns(path: Path) -> tuple[str, ...]:
    """Return the sorted names of a file's columns, or none if it is no Parquet file.

    The reader will then say what is wrong with it.
    """
    try:
        return tuple(sorted(optional("pyarrow.parquet").read_schema(path).names))
    except (OSError, ValueError):
        return ()


def _with_keys(table: Any, keys: dict[str, str | None]) -> Any:
    """Add the folders' values as columns of text, so that an id keeps its leading zeros."""
    pa = _pyarrow()
    for key, value in keys.items():
        table = table.append_column(key, pa.repeat(pa.scalar(value, pa.string()), len(table)))
    return table


def _files_under(folder: Path) -> Iterator[Path]:
    """Yield every file under a folder. Linked folders are followed too, each once."""
    seen = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        folders.sort()
        if (real := os.path.realpath(parent)) in seen:
            folders.clear()
        else:
            seen.add(real)
            yield from (Path(parent, name) for name in names)


def first_parquet(folder: Path) -> Path | None:
    """Return one Parquet file from under this folder, or None if it has none."""
    return next((file for file in _files_under(folder) if file.suffix == ".parquet"), None)


def _partitions(folder: Path) -> dict[Path, dict[str, str | None]]:
    """Return each Parquet file, with the values that folders such as visit=1 give its rows."""
    if not folder.is_dir():
        return {folder: {}}
    if any(folder.rglob("_delta_log")):
        raise InputError("A Delta table's folder also holds deleted rows. Export it as Parquet.")
    files: dict[Path, dict[str, str | None]] = {}
    others = []
    for file in sorted(_files_under(folder)):
        parts = file.relative_to(folder).parts
        if not file.is_file() or any(p.startswith((".", "_")) and "=" not in p for p in parts):
            continue
        with file.open("rb") as opened:
            is_parquet = opened.read(4) == b"PAR1" or file.suffix == ".parquet"
        if not is_parquet:
            others.append("/".join(parts))
            continue
        pairs = (map(unquote, part.split("=", 1)) for part in parts[:-1] if "=" in part)
        files[file] = {k: None if v == "__HIVE_DEFAULT_PARTITION__" else v for k, v in pairs}
    if not files:
        message = f"{str(folder)!r} is a folder without Parquet files. Name the table's file."
        if others:
            message += f" {suggest('', others)}"
        raise InputError(message)
    return files


def read_feather(path: Path, request: Request) -> pd.DataFrame:
    """Return the wanted columns of a Feather or Arrow file."""
    pa = _pyarrow()
    with pa.OSFile(str(path)) as file:
        if file.read(4) == b"FEA1":  # version 1 is never compressed
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # that the version is old
                table = optional("pyarrow.feather").read_table(path, memory_map=True)
            return from_batches(table.to_reader(), request)
        schema = pa.ipc.open_file(file).schema

        def batches(fields: list[int]) -> Iterable[Any]:
            reader = pa.ipc.open_file(file, options=pa.ipc.IpcReadOptions(included_fields=fields))
            return map(reader.get_batch, range(reader.num_record_batches))

        rows = 0
        for batch in batches([0]):
            rows += len(batch)
            limits.require_size(rows, _size(schema, rows))
        kept = list(batches(request.positions(schema.names) or [0]))
    table = pa.Table.from_batches(kept) if kept else schema.empty_table()
    return _frame(schema.names, table, rows, request)


def read_stream(path: Path, request: Request) -> pd.DataFrame:
    """Return the wanted columns of a file in Arrow's streaming format."""
    pa = _pyarrow()
    with pa.OSFile(str(path)) as file:
        return from_batches(pa.ipc.open_stream(file), request)


def from_batches(reader: Any, request: Request) -> pd.DataFrame:
    """Return the wanted columns of an Arrow reader, and refuse it once it grows too large."""
    names, rows, size, kept = reader.schema.names, 0, 0, []
    chosen = request.positions(names)
    for batch in reader:
        kept.append(batch.select(chosen))
        rows, size = rows + len(batch), size + kept[-1].nbytes
        limits.require_size(rows, size)
    table = _pyarrow().Table.from_batches(kept) if kept else reader.schema.empty_table()
    return _frame(names, table, rows, request)


def to_cells(array: Any) -> pd.Series[Any]:
    """Return an Arrow array as a Series, with its integers exact."""
    pa = _pyarrow()
    items = getattr(array.type, "value_type", None) if pa.types.is_nested(array.type) else None
    if pa.types.is_nested(items or array.type) or pa.types.is_map(array.type):
        raise UnreadableError("holds records, or lists of lists. Give it one value a cell.")
    try:
        if pa.types.is_integer(array.type) and array.null_count:
            # As floats, neighbouring long ids would merge.
            exact = pd.UInt64Dtype() if array.type == pa.uint64() else pd.Int64Dtype()
            return array.to_pandas(types_mapper=lambda _: exact)
        if pa.types.is_dictionary(array.type):
            # polars has unsigned indices, which older versions of pyarrow cannot convert.
            array = array.cast(pa.dictionary(pa.int32(), array.type.value_type, array.type.ordered))
        return array.to_pandas(date_as_object=False)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError, ValueError):
        raise UnreadableError(
            f"has the type {array.type}, which is not read. Save it as numbers, text or dates."
        ) from None


def _pyarrow() -> Any:
    pa = optional("pyarrow")
    pd.io.parquet.get_engine("pyarrow")  # registers the types of pandas, such as periods
    return pa


def _size(schema: Any, rows: int) -> int:
    """Return the least bytes that these rows take in memory.

    Repeated values take almost no room in the file, so its size says little.
    """
    fixed = _pyarrow().types.is_primitive
    bits = sum(kind.bit_width if fixed(kind) and kind != "null" else 32 for kind in schema.types)
    return rows * bits // 8


def _saved_index(schema: Any, rows: int) -> dict[str, range]:
    """Return each index that pandas saved as a range in the metadata, and not as a column.

    It does that with evenly spaced numbers, such as ids.
    """
    ranges = {
        index["name"]: range(index["start"], index["stop"], index["step"])
        for index in (schema.pandas_metadata or {}).get("index_columns", [])
        if isinstance(index, dict) and index["name"] is not None
    }
    return {name: values for name, values in ranges.items() if len(values) == rows}


def _frame(
    names: list[str], table: Any, rows: int, request: Request, index: dict[str, range] | None = None
) -> pd.DataFrame:
    index = _saved_index(table.schema, rows) if index is None else index
    ranges = {name: values for name, values in index.items() if name not in names}
    names = [*ranges, *(name for name in names if not re.fullmatch(r"__index_level_\d+__", name))]
    return request.frame(names, rows, lambda i: ranges.get(names[i]) or to_cells(table[names[i]]))
