"""Reads columns whose cells hold several values: codes, and vectors."""

from __future__ import annotations

import re
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.data.columns.column import Column
from deepinc.data.columns.values import MISSING, label, match_key
from deepinc.data.names import fold
from deepinc.errors import InputError

_LISTS = list | tuple | set | frozenset | np.ndarray
_TOKEN = re.compile(r"""[^;,|\s\[\]{}'"]+""")  # brackets and quotes come from a list saved as text


def read_codes(column: Column) -> tuple[Array, Array, Array]:
    """Return each code's row, its position among the distinct codes, and those codes."""
    cells = [_items(cell) for cell in column.cells.to_numpy(object)]
    rows = np.repeat(np.arange(len(cells), dtype=np.int32), [*map(len, cells)])
    try:
        positions, written = pd.factorize(
            np.fromiter(chain.from_iterable(cells), object, len(rows))
        )
    except TypeError:
        raise InputError(f"Column {column.name!r} holds lists of lists. Flatten them.") from None
    absent = {match_key(label(value)) for value in column.missing}
    texts = [label(value) for value in written]
    kept = [
        text if fold(text) not in MISSING and match_key(text) not in absent else None
        for text in texts
    ]
    code, names = pd.factorize(np.array(kept, object), sort=True)
    code = np.append(code, -1)[positions]
    return rows[code >= 0], code[code >= 0], names


def _items(cell: Any) -> Any:
    if isinstance(cell, str):
        return _TOKEN.findall(cell)
    if isinstance(cell, _LISTS):
        return cell
    return [] if pd.isna(cell) else [cell]


MAX_CODE_DECIMALS = 2  # as in the ICD-9 code 250.01


def vectors(cells: pd.Series[Any], or_codes: bool) -> pd.DataFrame | None:
    """Return a column for each place of the cells' vectors, or None if they hold no vectors.

    With `or_codes`, lists that vary in length or hold only round numbers are left to be read as
    codes.
    """
    if cells.dtype != object or not isinstance(next(iter(cells.dropna().iloc[:1]), None), _LISTS):
        return None
    filled = np.array([isinstance(cell, _LISTS) and len(cell) > 0 for cell in cells])
    first = next(iter(cells[filled]), ["text"])
    if isinstance(first, set | frozenset) or not all(isinstance(item, Real) for item in first):
        return None
    if len(lengths := {*map(len, cells[filled])}) > 1 and or_codes:
        return None
    try:
        values = np.array(cells[filled].tolist(), float)
    except (TypeError, ValueError):
        raise InputError(
            f"Column {cells.name!r} holds vectors of {min(lengths)} to {max(lengths)} values. An "
            "embedding needs numbers, and one length; give a list of codes in codes=."
        ) from None
    if or_codes and np.allclose(
        values, values.round(MAX_CODE_DECIMALS), rtol=1e-7, atol=0, equal_nan=True
    ):
        return None
    spread = np.full((len(cells), values.shape[1]), np.nan)
    spread[filled] = values
    names = [f"{cells.name}[{k + 1}]" for k in range(values.shape[1])]
    return pd.DataFrame(spread, cells.index, names)
