"""Matches the roles that a user names to the columns of their table."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from deepinc.data import limits
from deepinc.data.audit import Audit
from deepinc.data.columns.cells import plain_cells
from deepinc.data.columns.column import Column
from deepinc.data.columns.lists import vectors
from deepinc.data.columns.typed import typed_columns
from deepinc.data.durations import length_of
from deepinc.data.io.tables import Table
from deepinc.data.layout import Layout
from deepinc.data.names import find, matches, named_like
from deepinc.data.shapes import strays
from deepinc.data.shapes.wide import lengthen
from deepinc.data.timeline import Columns
from deepinc.errors import InputError


def select(table: Table, layout: Layout, by: str | None, only: str | None, audit: Audit) -> Columns:
    require_roles(layout)
    count = len(layout.covariates) + len(layout.baseline)
    limits.require_within(count, limits.COLUMNS, "Covariates", "Name fewer, or summarise them.")
    wanted = [*layout.roles.values(), *layout.covariates, *layout.baseline]
    wanted = [
        str(name)
        for name in (*wanted, by, only, *layout.categorical, *layout.codes)
        if name is not None
    ]
    frame = strays.open_subjects(table, layout, wanted, audit)
    frame = frame.assign(**layout.placeholder_columns)
    given, named, one_point = frame, layout, not (layout.wide or layout.time or layout.stop)
    if layout.wide:
        frame, layout = lengthen(frame, layout, [*filter(None, [only, *layout.codes])], audit)
    else:
        frame, layout = _completed(frame, layout, audit)
    frame, layout = with_vectors(frame, layout, audit)
    names = list(frame.columns)
    codes = list(dict.fromkeys(find(name, "codes", names) for name in layout.codes))
    roles = layout.roles | {"by": by, "only": only}
    single = {role: find(name, role, names) for role, name in roles.items() if name is not None}
    covariates = list(dict.fromkeys(find(name, "covariates", names) for name in layout.covariates))
    baseline = list(dict.fromkeys(find(name, "baseline", names) for name in layout.baseline))
    categorical = {find(name, "categorical", names) for name in layout.categorical}
    refuse_overlap(single, covariates + codes, baseline)
    # Both join the history: m must know where delta acts, and a subgroup must be adjusted for.
    for role, joins in (("only", covariates), ("by", baseline)):
        if role in single and single[role] not in covariates + baseline:
            joins.append(single[role])
    if stray := categorical - {*covariates, *baseline}:
        raise InputError(
            f"categorical names {min(stray)!r}. Name it in covariates or baseline too."
        )
    used = {*single.values(), *covariates, *baseline, *codes}
    audit.unused = [name for name in names if name and name not in used]
    if not _check_omissions(single, layout, one_point, audit):
        strays.question_repeats(table, named, audit)
    given = given.loc[:, ~given.columns.isin([*audit.unused, ""])]
    columns = typed_columns(
        frame, used - ({*codes} - {*covariates, *single.values()}), layout, audit
    )
    return Columns(
        layout,
        {role: columns[name] for role, name in single.items()},
        [columns[name] for name in covariates],
        [columns[name] for name in baseline],
        categorical,
        partial(_rows_of, ids=columns[single["id"]], table=given),
        one_point,
        tuple(Column(name, plain_cells(frame[name]), layout.missing_in(name)) for name in codes),
    )


def with_vectors(frame: pd.DataFrame, layout: Layout, audit: Audit) -> tuple[pd.DataFrame, Layout]:
    """An embedding becomes a column for each of its places."""
    lists = {key: [*getattr(layout, key)] for key in ("covariates", "baseline", "codes")}
    for key, name in [(key, name) for key, names in lists.items() for name in names]:
        found = matches(name, list(frame.columns))
        if len(found) == 1 and (spread := vectors(frame[found[0]], key == "codes")) is not None:
            audit.notes.append(
                f"{found[0]!r} is read as an embedding of {spread.shape[1]} numbers."
            )
            frame = pd.concat([frame.drop(columns=found), spread], axis=1)
            lists[key].remove(name)
            lists["baseline" if key == "baseline" else "covariates"] += [*spread.columns]
    return frame, replace(layout, **lists)  # type: ignore[arg-type]


def _rows_of(subject: str, ids: Column, table: pd.DataFrame) -> pd.DataFrame:
    """The rows of the user's table, wide or long, behind a subject's rows in the long form."""
    numbers = ids.cells.index[ids.rows_of(subject)]
    return table.iloc[np.flatnonzero(table.index.isin(numbers))]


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


def _check_omissions(single: dict[str, str], layout: Layout, one_point: bool, audit: Audit) -> bool:
    """Leaving out id or time is easily an oversight. Says whether it asked for the id."""
    ids, times, stops, lengths = (
        [name for name in audit.unused if named_like(role, name)]
        for role in ("id", "time", "stop", "length")
    )
    if single["id"] == "(row)" and ids and (layout.stop or (one_point and times)):
        time = f" and time={times[0]}" if one_point else ""
        audit.warn(
            "row_per_subject",
            "Each row is read as a subject of its own.",
            f"If subjects have several rows, give id={ids[0]}{time}. If they do not, id={ids[0]} "
            "confirms it.",
        )
        return True
    if (
        one_point
        and (stops or lengths)
        and (layout.declares_event or named_like("status", single["outcome"]))
    ):
        audit.warn(
            "equal_follow_up",
            f"{single['outcome']!r} is read as an outcome for which everyone was followed equally "
            "long.",
            "If follow-up varies, name its length as stop=. The table has "
            f"{', '.join(map(repr, dict.fromkeys(stops + lengths)))}.",
        )
    return False


def require_roles(layout: Layout) -> None:
    needed = ("id",) * bool(layout.time and not layout.wide and not layout.stop)
    if absent := [r for r in (*needed, "treatment", "outcome") if getattr(layout, r) is None]:
        one_row = (
            " With one row a subject, leave time out, or name the length of follow-up as stop=."
        )
        raise InputError(
            f"Name the column for {' and '.join(absent)}: {absent[0]}=... in Python, or "
            f"data.{absent[0]}=... on the command line.{one_row * ('id' in absent)}"
        )


def refuse_overlap(single: dict[str, str], covariates: list[str], baseline: list[str]) -> None:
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
