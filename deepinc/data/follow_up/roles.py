"""Matches the roles that a user names to the columns of their table."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from deepinc.data import limits
from deepinc.data.audit import Audit
from deepinc.data.columns.column import Column
from deepinc.data.columns.typed import typed_columns
from deepinc.data.follow_up.wide import lengthen
from deepinc.data.io.tables import Table, open_table
from deepinc.data.layout import ROLES, Layout
from deepinc.data.names import find
from deepinc.errors import InputError


@dataclass(frozen=True, eq=False)
class Columns:
    """The named columns of a long table. `layout` is the one that fits that long form."""

    layout: Layout
    single: dict[str, Column]
    covariates: list[Column]
    baseline: list[Column]
    categorical: set[str]

    def rows(self, keep: np.ndarray) -> Columns:
        if keep.all():
            return self
        single = {role: replace(c, cells=c.cells[keep]) for role, c in self.single.items()}
        lists = [
            [replace(c, cells=c.cells[keep]) for c in part]
            for part in (self.covariates, self.baseline)
        ]
        return Columns(self.layout, single, lists[0], lists[1], self.categorical)


def select(table: Table, layout: Layout, by: str | None, only: str | None, audit: Audit) -> Columns:
    _require_roles(layout)
    count = len(layout.covariates) + len(layout.baseline)
    limits.require_within(count, limits.COLUMNS, "Covariates", "Name fewer, or summarise them.")
    wanted = [getattr(layout, role) for role in ROLES] + [*layout.covariates, *layout.baseline]
    wanted += [by, only, *layout.categorical]
    frame = open_table(table, layout, [str(name) for name in wanted if name is not None], audit)
    if layout.wide:
        frame, layout = lengthen(frame, layout, [only] if only else [])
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

    columns = typed_columns(frame, used, layout)
    return Columns(
        layout,
        {role: columns[name] for role, name in single.items()},
        [columns[name] for name in covariates],
        [columns[name] for name in baseline],
        categorical,
    )


def _require_roles(layout: Layout) -> None:
    needed = ("treatment", "outcome") if layout.wide else ("id", "time", "treatment", "outcome")
    if absent := [role for role in needed if getattr(layout, role) is None]:
        wide = " For a table with one row a subject, give wide=true." * (not layout.wide)
        raise InputError(
            f"Name the column for {' and '.join(absent)}: {absent[0]}=... in Python, or "
            f"data.{absent[0]}=... on the command line.{wide}"
        )


def _refuse_overlap(single: dict[str, str], covariates: list[str], baseline: list[str]) -> None:
    core = {role: single[role] for role in ("id", "time", "treatment", "outcome")}
    if len(set(core.values())) < len(core):
        raise InputError(
            f"id, time, treatment and outcome need a column each, but they are {core}."
        )
    history = covariates + baseline + [single[role] for role in ("by", "only") if role in single]
    for role in ("treatment", "outcome", "ended", "censored", "observed"):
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
