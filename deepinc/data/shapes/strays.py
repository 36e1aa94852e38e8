"""Rows that are no subjects of their own: a spreadsheet's totals, and copies in a stack."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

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
_ENDS = 5  # rows at each end of the table, where totals stand
_TRIED = 8  # unused columns, those named like an id first
_REPEATED = 0.05  # the share of subjects who are someone's further copy, from which it is said


def open_subjects(table: Table, layout: Layout, wanted: list[str], audit: Audit) -> pd.DataFrame:
    """The table without its totals. A stack of imputed tables is refused."""
    frame = open_table(table, layout, [*wanted, *_IMPUTATION], audit)
    _refuse_stacked(frame, wanted)
    return without_totals(frame, layout, wanted, audit)


def without_totals(
    frame: pd.DataFrame, layout: Layout, wanted: list[str], audit: Audit
) -> pd.DataFrame:
    """Such a row would be a subject, and its time a last step that nobody reaches."""
    names, totals = list(frame.columns), np.zeros(len(frame), bool)
    for role in (layout.id, layout.time, layout.start, layout.stop):
        for i in (names.index(name) for name in matches(role or "", names) if role):
            ends = frame.iloc[np.r_[: min(_ENDS, len(frame)), -min(_ENDS, len(frame)) : 0], i]
            if any(isinstance(cell, str) and _TOTAL.fullmatch(label(cell)) for cell in ends):
                codes, texts = pd.factorize(frame.iloc[:, i])
                named = np.array([*(bool(_TOTAL.fullmatch(label(t))) for t in texts), False])
                # A name such as Sum, with a row for each visit, is a subject's.
                plain = np.array([*("total" in fold(text) for text in texts), False])
                single = np.append(np.bincount(codes[codes >= 0]) == 1, False)
                totals |= (named & (plain | single))[codes]
    if totals.mean() > 0.5:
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


def _sums_the_rest(frame: pd.DataFrame) -> bool:
    """The last row does, in two columns, whatever it is called."""
    if len(frame) < 10 or frame.shape[1] < 2:
        return False
    sample = frame.iloc[np.r_[: min(200, len(frame) - 1), -1]]
    found = 0
    for i in (i for i, dtype in enumerate(frame.dtypes) if dtype.kind in "iufO"):
        some = pd.to_numeric(sample.iloc[:, i].astype(object), errors="coerce").abs()
        if some.iloc[-1] > 3 * some.iloc[:-1].max():
            values = pd.to_numeric(frame.iloc[:, i].astype(object), errors="coerce")
            found += bool(np.isclose(values.iloc[:-1].sum(), values.iloc[-1], rtol=1e-3))
    return found >= 2


def _refuse_stacked(frame: pd.DataFrame, named: list[str]) -> None:
    """Read as one table, a stack would have many times the subjects and too narrow intervals."""
    for name in frame.columns[~frame.columns.duplicated(keep=False)]:
        if fold(name) in {*map(fold, _IMPUTATION)} - {*map(fold, named)}:
            sizes = frame[name].astype(str).value_counts().to_numpy()
            # The first of a stack may be the table as it was, and longer than the others.
            if len(sizes) > 1 and sizes[min(1, len(sizes) - 2)] == sizes[-1] > 1:
                raise InputError(
                    f"Column {name!r} shows that this is a stack of {len(sizes)} imputed tables. "
                    "Fit each imputation alone, and combine the fits with deepinc.pool(results) "
                    "or `deepinc pool RUN...`. If it is no such stack, rename that column."
                )


def question_repeats(table: Table, layout: Layout, audit: Audit) -> None:
    """An unused column may show that one person is several subjects, as in a stack of trials."""
    named = (*audit.unused, *layout.covariates, *layout.baseline)
    copies = [name for name in named if named_like("copy", name)][:1]
    people = [name for name in audit.unused if named_like("person", name)]
    stacked = bool(copies) or named_like("copy", layout.id or "")
    others = [n for n in audit.unused if n not in copies and (copies or named_like("key", n))]
    keys = sorted(others, key=lambda name: not named_like("key", name)) * stacked
    tried = list(dict.fromkeys(people + keys))[:_TRIED]
    roles = {"subject": layout.id, "cluster": layout.cluster, "copy": next(iter(copies), None)}
    roles |= {f"({name})": name for name in tried}
    if not tried or (codes := _codes(table, layout, roles)) is None:
        return
    for name in tried:
        subjects = codes.assign(person=codes[f"({name})"]).query("person >= 0")
        subjects = subjects.drop_duplicates(["subject", "person"])
        count = subjects["person"].nunique()
        if subjects["subject"].duplicated().any() or count >= (1 - _REPEATED) * len(subjects):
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
    """These columns are read apart, since a fault in an unused one must not stop the analysis."""
    names = {role: name for role, name in roles.items() if name}
    try:
        frame = open_table(table, replace(layout, wide=False), list(names.values()), Audit())
        found = {role: matches(name, list(frame.columns)) for role, name in names.items()}
        if any(len(columns) != 1 for columns in found.values()):
            return None
        columns = typed_columns(frame, [name for (name,) in found.values()], layout, Audit())
        codes = {role: columns[name].labels()[0] for role, (name,) in found.items()}
    except InputError:
        return None
    return pd.DataFrame({"subject": np.arange(len(frame))} | codes)
