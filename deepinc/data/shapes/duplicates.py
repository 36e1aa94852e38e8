"""Detects subjects who appear several times: stacked imputations, or stacked emulated trials."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from deepinc.data.audit import Audit
from deepinc.data.columns.typed import typed_columns
from deepinc.data.io.tables import Table, open_table
from deepinc.data.layout import Layout
from deepinc.data.names import fold, matches, named_like
from deepinc.errors import InputError

# What mice, SAS, SPSS and Stata call the column that numbers a stack of imputed tables.
IMPUTATION_COLUMNS = (
    *(".imp", "imp", "_imputation_", "imputation_", "imputation", "_mi_m", "_mj"),
    *("imp_num", "imp_no", "imputation_id", "imputation_number"),
)


def refuse_stacked_imputations(frame: pd.DataFrame, named: list[str]) -> None:
    """Refuse a stack of imputed tables.

    Read as one table, a stack would have many times the subjects and too narrow intervals.
    """
    for name in frame.columns[~frame.columns.duplicated(keep=False)]:
        if fold(name) in {*map(fold, IMPUTATION_COLUMNS)} - {*map(fold, named)}:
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


def question_repeated_subjects(table: Table, layout: Layout, audit: Audit) -> None:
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
