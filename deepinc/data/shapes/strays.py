"""Finds rows that are no subjects of their own: a spreadsheet's totals, and copies in a stack."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.columns.cells import label
from deepinc.data.columns.typed import typed_columns
from deepinc.data.io.request import Request
from deepinc.data.io.tables import Table, open_table
from deepinc.data.layout import Layout
from deepinc.data.names import fold, matches, named_like
from deepinc.errors import InputError

# What mice, SAS, SPSS and Stata call the column that numbers a stack of imputed tables.
_IMPUTATION = (
    *(".imp", "imp", "_imputation_", "imputation_", "imputation", "_mi_m", "_mj"),
    *("imp_num", "imp_no", "imputation_id", "imputation_number"),
)
_TOTAL = re.compile(
    r"(?i)(.*\W)?(sub)?(total(s|e)?|gesamt\w*|totaal)(\W.*)?"
    r"|(sum|summe|mean|average|overall|合计|总计|合計|итого):?"
)


def open_subjects(table: Table, layout: Layout, wanted: list[str], audit: Audit) -> pd.DataFrame:
    """Return the table without its totals, and refuse a stack of imputed tables."""
    frame = open_table(table, layout, [*wanted, *_IMPUTATION], audit)
    _refuse_stacked(frame, wanted)
    return without_totals(frame, layout, wanted, audit)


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


def _refuse_stacked(frame: pd.DataFrame, named: list[str]) -> None:
    """Refuse a stack of imputed tables.

    Read as one table, a stack would have many times the subjects and too narrow intervals.
    """
    for name in frame.columns[~frame.columns.duplicated(keep=False)]:
        if fold(name) in {*map(fold, _IMPUTATION)} - {*map(fold, named)}:
            sizes = frame[name].dropna().astype(str).value_counts().to_numpy()
            # The first of a stack may be the table as it was, and longer than the others.
            if len(sizes) > 1 and sizes[min(1, len(sizes) - 2)] == sizes[-1] > 1:
                raise InputError(
                    f"Column {name!r} shows that this is a stack of {len(sizes)} imputed tables. "
                    "Fit each imputation alone, and combine the fits with deepinc.pool(results) "
                    "or `deepinc pool RUN...`. If it is no such stack, rename that column."
                )


MAX_COLUMNS_TRIED = 8  # each must be read from the file, so only the likeliest are
MIN_COPY_SHARE = 0.05  # of the subjects; fewer copies hardly narrow the intervals


def question_repeats(table: Table, layout: Layout, audit: Audit) -> None:
    """Warn if an unused column shows that one person is several subjects.

    That is so in a stack of emulated trials.
    """
    named = (*audit.unused, *layout.covariates, *layout.baseline)
    copies = [name for name in named if named_like("copy", name)][:1]
    people = [name for name in audit.unused if named_like("person", name)]
    stacked = bool(copies) or named_like("copy", layout.id or "")
    keys: list[str] = []
    if stacked:  # the person's column may then have any name
        keys = [n for n in audit.unused if n not in copies and (copies or named_like("key", n))]
        keys.sort(key=lambda name: not named_like("key", name))
    tried = list(dict.fromkeys(people + keys))[:MAX_COLUMNS_TRIED]
    roles = {"subject": layout.id, "cluster": layout.cluster, "copy": next(iter(copies), None)}
    roles |= {f"({name})": name for name in tried}
    if not tried or (codes := _codes(table, layout, roles)) is None:
        return
    for name in tried:
        subjects = codes.assign(person=codes[f"({name})"]).query("person >= 0")
        subjects = subjects.drop_duplicates(["subject", "person"])
        count = subjects["person"].nunique()
        if subjects["subject"].duplicated().any():
            continue  # it changes within a subject, so it names no person
        if count >= (1 - MIN_COPY_SHARE) * len(subjects):
            continue
        if copies and name not in people and subjects.duplicated(["person", "copy"]).any():
            continue  # a site or a family, of which several are in one trial
        if layout.cluster and len(subjects.drop_duplicates(["person", "cluster"])) == count:
            continue
        audit.warn(
            "repeated_subjects",
            f"The {len(subjects):,} subjects have only {count:,} values of the unused column "
            f"{name!r}.",
            "If one person is several subjects, as in a stack of emulated trials, the standard "
            f"errors are too small: give cluster={name}. If the copies are imputations, fit each "
            "alone, and combine the fits with pool.",
        )
        return


def _codes(table: Table, layout: Layout, roles: dict[str, str | None]) -> pd.DataFrame | None:
    """Return these columns as codes, under the names of their roles; or None if that fails.

    They are read apart, since a fault in an unused column must not stop the analysis.
    """
    names = {role: name for role, name in roles.items() if name}
    try:
        frame = open_table(table, replace(layout, wide=False), list(names.values()), Audit())
        matched = {role: matches(name, list(frame.columns)) for role, name in names.items()}
        if any(len(columns) != 1 for columns in matched.values()):
            return None
        columns = typed_columns(frame, [name for (name,) in matched.values()], layout, Audit())
        codes = {role: columns[name].labels()[0] for role, (name,) in matched.items()}
    except InputError:
        return None
    return pd.DataFrame({"subject": np.arange(len(frame))} | codes)
