"""Makes a `Column` of each column that the analysis uses."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import pandas as pd

from deepinc.data.columns.column import Column
from deepinc.data.layout import Layout


def typed_columns(frame: pd.DataFrame, used: Collection[str], layout: Layout) -> dict[str, Column]:
    decimal = (
        layout.decimal
        or _decimal_mark(frame[sorted(used)].iloc[:2000])
        or _decimal_mark(frame.iloc[:50, :500])
    )
    return {name: Column(name, _in_days(frame[name]), layout.missing, decimal) for name in used}


def _in_days(cells: pd.Series[Any]) -> pd.Series[Any]:
    return cells / pd.Timedelta(days=1) if cells.dtype.kind == "m" else cells


def _decimal_mark(frame: pd.DataFrame) -> str | None:
    """The mark that the table's unmistakable numbers use, which settles 1.234 and 1,234."""
    cells = [v.strip() for v in frame.to_numpy(object).ravel() if isinstance(v, str)]
    texts = pd.Series(cells, dtype=str)
    found = [
        mark
        for mark, other in (".,", ",.")
        if texts.str.fullmatch(
            rf"-?(\d*\{mark}(\d\d?|\d{{4,}})|(0|\d{{4,}}|\d+\{other}\d{{3}})\{mark}\d+)"
        ).any()
    ]
    return found[0] if len(found) == 1 else None
