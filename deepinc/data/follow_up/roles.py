"""Matches the roles that a user names to the columns of their table."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from deepinc.data import limits
from deepinc.data.audit import Audit
from deepinc.data.columns.column import Column
from deepinc.data.columns.typed import typed_columns
from deepinc.data.durations import length_of
from deepinc.data.follow_up.wide import lengthen
from deepinc.data.io.tables import Table, open_table
from deepinc.data.layout import ROLES, Layout
from deepinc.data.names import find, fold, named_like
from deepinc.errors import InputError

# What mice, SAS, SPSS and Stata call the column that numbers a stack of imputed tables.
_IMPUTATION = (".imp", "imp", "_imputation_", "imputation_", "imputation", "_mi_m", "_mj")


@dataclass(frozen=True, eq=False)
class Columns:
    """The named columns of a long table. `layout` is the one that fits that long form."""

    layout: Layout
    single: dict[str, Column]
    covariates: list[Column]
    baseline: list[Column]
    categorical: set[str]
    table: pd.DataFrame  # those columns as they were given, wide or long
    one_point: bool  # no times were named

    def as_given(self, rows: np.ndarray) -> pd.DataFrame:
        """The rows of the user's table behind these rows of the long form."""
        numbers = self.single["id"].cells.index[rows]
        return self.table.iloc[np.flatnonzero(self.table.index.isin(numbers))]


def select(table: Table, layout: Layout, by: str | None, only: str | None, audit: Audit) -> Columns:
    _require_roles(layout)
    count = len(layout.covariates) + len(layout.baseline)
    limits.require_within(count, limits.COLUMNS, "Covariates", "Name fewer, or summarise them.")
    wanted = [getattr(layout, role) for role in ROLES] + [*layout.covariates, *layout.baseline]
    wanted += [by, only, *layout.categorical, *_IMPUTATION]
    frame = open_table(table, layout, [str(name) for name in wanted if name is not None], audit)
    _refuse_stacked(frame, [name for name in wanted[: -len(_IMPUTATION)] if name is not None])
    given, one_point = frame, not (layout.wide or layout.time or layout.stop)
    if layout.wide:
        frame, layout = lengthen(frame, layout, [only] if only else [], audit)
    else:
        frame, layout = _completed(frame, layout, audit)
    names = list(frame.columns)
    roles = {role: getattr(layout, role) for role in ROLES} | {"by": by, "only": only}
    single = {role: find(name, role, names) for role, name in roles.items() if name is not None}
    covariates = list(dict.fromkeys(find(name, "covariates", names) for name in layout.covariates))
    baseline = list(dict.fromkeys(find(name, "baseline", names) for name in layout.baseline))
    categorical = {find(name, "categorical", names) for name in layout.categorical}
    _refuse_overlap(single, covariates, baseline)
    # Both join the history: m must know where delta acts, and a subgroup must be adjusted for.
    for role, joins in (("only", covariates), ("by", baseline)):
        if role in single and single[role] not in covariates + baseline:
            joins.append(single[role])
    if stray := categorical - {*covariates, *baseline}:
        raise InputError(
            f"categorical names {min(stray)!r}. Name it in covariates or baseline too."
        )
    used = {*single.values(), *covariates, *baseline}
    audit.unused = [name for name in names if name and name not in used]
    _check_omissions(single, layout, one_point, audit)
    columns = typed_columns(frame, used, layout, audit)
    return Columns(
        layout,
        {role: columns[name] for role, name in single.items()},
        [columns[name] for name in covariates],
        [columns[name] for name in baseline],
        categorical,
        given.loc[:, ~given.columns.isin([*audit.unused, ""])],
        one_point,
    )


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


def _completed(frame: pd.DataFrame, layout: Layout, audit: Audit) -> tuple[pd.DataFrame, Layout]:
    """Without an id each row is a subject, and without times the treatment is at one point."""
    if layout.id is None:
        frame, layout = frame.assign(**{"(row)": frame.index}), replace(layout, id="(row)")
    timed = find(layout.stop or layout.time, "time", list(frame.columns)) if layout.every else None
    if timed and frame[timed].dtype.kind == "m":  # durations are read in days
        until = layout.until and length_of("until", layout.until, dated=True)
        layout = replace(layout, every=length_of("every", layout.every, dated=True), until=until)
    if layout.stop and layout.time:  # visits that repeat the end of follow-up
        return frame, replace(layout, start=layout.time, time=None)
    if not layout.stop and not layout.time:
        audit.unit = ""
        return frame.assign(**{"(time)": 1}), replace(layout, time="(time)")
    return frame, layout


def _check_omissions(single: dict[str, str], layout: Layout, one_point: bool, audit: Audit) -> None:
    """Leaving out id or time is easily an oversight. The unused columns' names may show it."""
    ids, times, stops, lengths = (
        [name for name in audit.unused if named_like(role, name)]
        for role in ("id", "time", "stop", "length")
    )
    if single["id"] == "(row)" and ids and (layout.stop or (one_point and times)):
        time = f" and time={times[0]}" if one_point else ""
        audit.warnings.append(
            f"Each row is read as a subject of its own. If subjects have several rows, give "
            f"id={ids[0]}{time}. If they do not, id={ids[0]} confirms it."
        )
    elif (
        one_point
        and (stops or lengths)
        and (layout.event or named_like("status", single["outcome"]))
    ):
        audit.warnings.append(
            f"{single['outcome']!r} is read as an outcome for which everyone was followed equally "
            "long. If follow-up varies, name its length as stop=. The table has "
            f"{', '.join(map(repr, dict.fromkeys(stops + lengths)))}."
        )


def _require_roles(layout: Layout) -> None:
    needed = ("id",) * bool(layout.time and not layout.wide and not layout.stop)
    if absent := [r for r in (*needed, "treatment", "outcome") if getattr(layout, r) is None]:
        one_row = (
            " With one row a subject, leave time out, or name the length of follow-up as stop=."
        )
        raise InputError(
            f"Name the column for {' and '.join(absent)}: {absent[0]}=... in Python, or "
            f"data.{absent[0]}=... on the command line.{one_row * ('id' in absent)}"
        )


def _refuse_overlap(single: dict[str, str], covariates: list[str], baseline: list[str]) -> None:
    roles = ("id", "time", "start", "stop", "treatment", "outcome")
    core = {role: single[role] for role in roles if role in single}
    if len(set(core.values())) < len(core):
        raise InputError(f"These roles need a column each, but they are {core}.")
    history = covariates + baseline + [single[role] for role in ("by", "only") if role in single]
    for role in ("treatment", "outcome", "stop", "ended", "censored", "observed"):
        if single.get(role) in history:
            raise InputError(
                f"Column {single[role]!r} is the {role} column, so it cannot also be a covariate: "
                "it is not known before its own row's treatment. Remove it there; earlier "
                "treatments and outcomes are in the history already."
            )
    if both := set(covariates) & set(baseline):
        raise InputError(
            f"Column {min(both)!r} is in both covariates and baseline. Keep it in one."
        )
