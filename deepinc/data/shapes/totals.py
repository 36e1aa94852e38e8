"""Drops the rows in which a spreadsheet sums up the others, such as a last row of totals."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.columns.values import label
from deepinc.data.io.request import Request
from deepinc.data.layout import Layout
from deepinc.data.names import fold, matches

_TOTAL = re.compile(
    r"(?i)(.*\W)?(sub)?(total(s|e)?|gesamt\w*|totaal)(\W.*)?"
    r"|(sum|summe|mean|average|overall|合计|总计|合計|итого):?"
)


def without_totals(
    frame: pd.DataFrame, layout: Layout, wanted: list[str], audit: Audit
) -> pd.DataFrame:
    """Return the frame without the rows that sum up the others.

    Such a row would be a subject, and its time a last step that nobody reaches.
    """
    names, totals = list(frame.columns), np.zeros(len(frame), bool)
    for role in filter(None, (layout.id, layout.time, layout.start, layout.stop)):
        for name in matches(role, names):
            totals |= _labelled_as_totals(frame.iloc[:, names.index(name)])
    if totals.mean() > 0.5:  # then these are the subjects' own names
        return frame
    totals[-1] |= _sums_the_rest(frame.iloc[:, Request(layout, wanted, audit).positions(names)])
    if totals.any():
        audit.warn(
            "total_rows",
            f"{totals.sum():,} row(s), such as row {frame.index[totals][-1]}, hold a "
            "spreadsheet's Total or another summary of the rest, and are left out.",
            "Delete them; if one is a subject's, give that subject another id.",
        )
    return frame[~totals] if totals.any() else frame


EDGE_ROWS = 5  # totals stand at the top or the bottom, so the rest need not be searched first


def _labelled_as_totals(cells: pd.Series) -> Array:
    """Return the rows on which this column says Total, or the like."""
    edges = [*cells.iloc[:EDGE_ROWS], *cells.iloc[-EDGE_ROWS:]]
    if not any(isinstance(cell, str) and _TOTAL.fullmatch(label(cell)) for cell in edges):
        return np.zeros(len(cells), bool)
    codes, texts = pd.factorize(cells)
    like_total = np.array([bool(_TOTAL.fullmatch(label(text))) for text in texts])
    # A name such as Sum, with a row for each visit, is a subject's.
    says_total = np.array(["total" in fold(text) for text in texts])
    single = np.bincount(codes[codes >= 0]) == 1
    return np.append(like_total & (says_total | single), False)[codes]


# In a shorter table, or in one column alone, a value may equal the sum of the rest by chance.
MIN_SUMMED_ROWS, MIN_SUMMED_COLUMNS = 10, 2
# A column is added up only if its last value is this many times the greatest of its first rows.
MIN_SUM_RATIO, SAMPLE_ROWS = 3, 200
SUM_TOLERANCE = 1e-3  # a spreadsheet exports rounded cells, but sums the exact ones


def _sums_the_rest(frame: pd.DataFrame) -> bool:
    """Say whether the last row holds the sums of the others, whatever it is called."""
    if len(frame) < MIN_SUMMED_ROWS or frame.shape[1] < MIN_SUMMED_COLUMNS:
        return False
    sample = frame.iloc[np.r_[: min(SAMPLE_ROWS, len(frame) - 1), -1]]
    summed_columns = 0
    for i, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "iufO":
            continue
        sizes = _as_floats(sample.iloc[:, i]).abs()
        if sizes.iloc[-1] > MIN_SUM_RATIO * sizes.iloc[:-1].max():
            values = _as_floats(frame.iloc[:, i])
            if np.isclose(values.iloc[:-1].sum(), values.iloc[-1], rtol=SUM_TOLERANCE):
                summed_columns += 1
    return summed_columns >= MIN_SUMMED_COLUMNS


def _as_floats(cells: pd.Series) -> pd.Series:
    """Return the cells as floats, with NaN for text. As integers, 64-bit ids would overflow."""
    return pd.to_numeric(cells.astype(object), errors="coerce").astype(float)
