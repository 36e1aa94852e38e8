"""Gives one cell as text, and the cells of a column in the types that the rest expects."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.data.names import fold, tidy

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", ".", "<na>", "nat"}
MAX_WRITTEN_OUT = 1e18  # a larger float is no id or code, and keeps its exponent


def label(value: object) -> str:
    """Return a cell as text. A whole number reads the same whether it is held as 7 or as 7.0."""
    if isinstance(value, float | np.floating):
        whole = value.is_integer() and abs(float(value)) < MAX_WRITTEN_OUT
        return str(int(value)) if whole else tidy(value)
    return tidy(value.decode(errors="replace") if isinstance(value, bytes) else value)


def match_key(text: str) -> str:
    """Return a key that ignores letter case, and the spelling of a number or a day."""
    try:
        return repr(float(text.replace(",", ".")))
    except ValueError:
        return fold(text).removesuffix(" 00:00:00")


def precision(cells: pd.Series[Any]) -> type[np.floating[Any]]:
    """Return the type of float in which the column is held."""
    dtype = getattr(cells.dtype, "numpy_dtype", cells.dtype)
    return dtype.type if dtype.kind == "f" else np.float64


def exact_up_to(kind: type[np.floating[Any]]) -> int:
    """Return the size from which floats of this type merge neighbouring whole numbers."""
    return 2 ** (np.finfo(kind).nmant + 1)


def plain_cells(cells: pd.Series[Any]) -> pd.Series[Any]:
    """Return the cells with durations in days, and single precision as it was typed."""
    if cells.dtype.kind == "m":
        return cells / pd.Timedelta(days=1)
    if (kind := precision(cells)) not in (np.float16, np.float32):
        return cells
    values = cells.to_numpy(float, na_value=np.nan)
    if (np.abs(values) >= exact_up_to(kind)).any():
        return cells  # its type tells that ids and long codes have been rounded
    return pd.Series(_as_typed(values, kind), cells.index)


def _as_typed(values: Array, kind: type[np.floating[Any]]) -> Array:
    """Return the shortest decimals that are stored as these values: 99.9 for 99.90000153."""
    with np.errstate(all="ignore"):
        size, typed = np.floor(np.log10(np.abs(values))), values
        for digits in (np.finfo(kind).precision + 1, np.finfo(kind).precision):
            scale = 10.0 ** np.maximum(digits - 1 - size, 0)
            rounded = np.round(values * scale) / scale
            typed = np.where(rounded.astype(kind) == values, rounded, typed)
    return typed
