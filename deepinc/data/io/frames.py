"""Takes a table that is already in memory: pandas, polars, or any that exports Arrow."""

from __future__ import annotations

from typing import Any, Protocol

import pandas as pd

from deepinc.data import limits
from deepinc.data.io import arrow
from deepinc.data.io.remarks import SAMPLE, warn_of_commas
from deepinc.data.io.request import Request, UnreadableError, optional
from deepinc.errors import InputError


class ArrowTable(Protocol):
    """Any table that exports Arrow's C stream interface."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


def read(table: Any, request: Request) -> pd.DataFrame:
    """Return the wanted columns of a table in memory."""
    if isinstance(table, pd.DataFrame):
        return _from_pandas(table, request)
    if type(table).__module__.startswith("polars.") and hasattr(table, "collect_schema"):
        return _from_polars(table, request)
    if hasattr(table, "__arrow_c_stream__"):
        pa = optional("pyarrow")
        try:
            batches = pa.RecordBatchReader.from_stream(table)
        except pa.ArrowInvalid:  # a single column has the same interface
            pass
        else:
            return arrow.from_batches(batches, request)
    message = (
        "The table must be a pandas or polars DataFrame, an Arrow table or a path, not a "
        f"{type(table).__name__}."
    )
    if isinstance(table, list | dict):
        message += " Of several tables, give the main one, and the others as records=."
    raise InputError(message)


MAX_COLUMNS_SEARCHED = 500  # for decimal commas, so that a very wide table stays quick


def _from_pandas(table: pd.DataFrame, request: Request) -> pd.DataFrame:
    limits.require_size(rows=len(table))
    levels = [name for name in table.index.names if name is not None and name not in table]
    table = table.reset_index(levels) if levels else table

    def convert(i: int) -> Any:
        cells = table.iloc[:, i]
        if isinstance(cells.dtype, pd.ArrowDtype):
            return arrow.to_cells(optional("pyarrow").array(cells))
        return cells.sparse.to_dense() if isinstance(cells.dtype, pd.SparseDtype) else cells

    frame = request.frame(list(table.columns), len(table), convert)
    start = table.iloc[:SAMPLE, :MAX_COLUMNS_SEARCHED].items()
    texts = (cells if pd.api.types.is_string_dtype(cells.dtype) else () for _, cells in start)
    warn_of_commas(frame, texts, request)
    return frame


def _from_polars(table: Any, request: Request) -> pd.DataFrame:
    """Convert the columns one by one, since polars has types that Arrow lacks."""
    polars = optional("polars")
    optional("pyarrow")
    names = table.collect_schema().names()
    chosen = [polars.nth(i) for i in request.positions(names) or range(len(names))[:1]]
    named = table.lazy().select(chosen).collect()
    limits.require_size(rows=named.height)

    def convert(i: int) -> Any:
        cells = named[names[i]]
        if cells.dtype == polars.Object:
            raise UnreadableError("holds Python objects. Make them numbers, text or dates.")
        wide_integers = str(cells.dtype) in ("Int128", "UInt128")
        return arrow.to_cells((cells.cast(polars.String) if wide_integers else cells).to_arrow())

    return request.frame(names, named.height, convert)
