"""Matches the roles that a user names to the columns of their table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from deepinc.data import limits
from deepinc.data.audit import Audit
from deepinc.data.columns.column import Column
from deepinc.data.columns.features import describe_values
from deepinc.data.columns.lists import vectors
from deepinc.data.columns.times import instants
from deepinc.data.columns.typed import typed_columns
from deepinc.data.columns.values import plain_cells
from deepinc.data.durations import length_of
from deepinc.data.io.tables import Table, open_table
from deepinc.data.layout import Layout
from deepinc.data.names import find, fold, matches, named_like
from deepinc.data.shapes.ages import AGE, Births
from deepinc.data.shapes.duplicates import (
    IMPUTATION_COLUMNS,
    question_repeated_subjects,
    refuse_stacked_imputations,
)
from deepinc.data.shapes.totals import without_totals
from deepinc.data.shapes.wide import lengthen
from deepinc.data.timeline import Columns
from deepinc.data.treatments import PART, combined, joint_name
from deepinc.errors import InputError

# The columns in these roles join the history: the outcome regression must know where delta acts and
# how treatment was drawn, and a subgroup must be adjusted for.
_HISTORY_ROLES = ("by", "only", "propensity")


def select_columns(
    table: Table,
    layout: Layout,
    by: Sequence[str],
    only: str | None,
    criteria: Sequence[str],
    audit: Audit,
) -> Columns:
    """Read the table, and return its named columns in long form.

    `criteria` has the names that `eligible` reads.
    """
    require_roles(layout)
    covariate_count = len(layout.covariates) + len(layout.baseline)
    limits.require_within(
        covariate_count, limits.COLUMNS, "Covariates", "Name fewer, or summarise them."
    )
    asked = [*layout.roles.values(), *layout.covariates, *layout.baseline, *by, only, *criteria]
    wanted = [str(n) for n in (*asked, *layout.categorical, *layout.codes) if n is not None]
    frame = open_subjects(table, layout, wanted, audit)
    frame = frame.assign(**layout.placeholder_columns)
    given_frame, given_layout = frame, layout
    one_point = not (layout.wide or layout.time or layout.stop)
    if layout.wide:
        stubs = [*filter(None, [only, *layout.codes, *criteria])]
        frame, layout = lengthen(frame, layout, stubs, audit)
    else:
        frame, layout = _with_implied_roles(frame, layout, audit)
    frame, layout = _with_embeddings(frame, layout, audit)
    if layout.born:
        frame, layout = _with_age(frame, layout, audit)

    names = list(frame.columns)
    codes = list(dict.fromkeys(find(name, "codes", names) for name in layout.codes))
    roles = layout.roles | by_roles(by) | {"only": only}
    single = {role: find(name, role, names) for role, name in roles.items() if name is not None}
    covariates = list(dict.fromkeys(find(name, "covariates", names) for name in layout.covariates))
    baseline = list(dict.fromkeys(find(name, "baseline", names) for name in layout.baseline))
    categorical = {find(name, "categorical", names) for name in layout.categorical}
    criteria_names = list(
        dict.fromkeys(match for name in criteria for match in matches(name, names))
    )
    refuse_overlap(single, covariates + codes, baseline)
    for role in (role for role in single if role.startswith(_HISTORY_ROLES)):
        if single[role] not in covariates + baseline:
            (baseline if role.startswith("by") else covariates).append(single[role])
    if unlisted := categorical - {*covariates, *baseline, *criteria_names}:
        raise InputError(
            f"categorical names {min(unlisted)!r}. Name it in covariates or baseline too."
        )
    used = {*single.values(), *covariates, *baseline, *codes, *criteria_names}
    audit.unused = [name for name in names if name and name not in used]
    if not _question_omitted_id(single, layout, one_point, audit):
        _question_omitted_stop(single, layout, one_point, audit)
        question_repeated_subjects(table, given_layout, audit)

    given_frame = given_frame.loc[:, ~given_frame.columns.isin([*audit.unused, ""])]
    only_codes = {*codes} - {*covariates, *single.values()}
    columns = typed_columns(frame, used - only_codes, layout, audit)
    outcomes = [name for role, name in single.items() if role.startswith("outcome")]
    outcomes += [name for role, name in single.items() if role.startswith("control")]
    chosen = Columns(
        layout,
        {role: columns[name] for role, name in single.items()},
        [columns[name] for name in covariates],
        [columns[name] for name in baseline],
        categorical,
        partial(_rows_of, ids=columns[single["id"]], table=given_frame),
        one_point,
        tuple(Column(name, plain_cells(frame[name]), layout.missing_in(name)) for name in codes),
        outcomes=tuple(columns[name] for name in outcomes) if len(outcomes) > 1 else (),
        criteria=tuple(columns[name] for name in criteria_names),
    )
    return _with_one_treatment(chosen, audit) if len(layout.treatments) > 1 else chosen


def open_subjects(table: Table, layout: Layout, wanted: list[str], audit: Audit) -> pd.DataFrame:
    """Return the table without any rows of totals, and refuse a stack of imputed tables."""
    frame = open_table(table, layout, [*wanted, *IMPUTATION_COLUMNS], audit)
    refuse_stacked_imputations(frame, wanted)
    return without_totals(frame, layout, wanted, audit)


def by_roles(by: Sequence[str]) -> dict[str, str]:
    """Return the columns of subgroups, under the roles "by", "by 2" and so on."""
    return {"by" if k == 1 else f"by {k}": name for k, name in enumerate(by, 1)}


def _with_one_treatment(columns: Columns, audit: Audit) -> Columns:
    """Replace several yes/no treatments by one column, with a level for each combination."""
    treatments = [c for role, c in columns.single.items() if role.startswith("treatment")]
    names = [column.name for column in treatments]
    remedy = "Each of several treatments is a yes or no. Recode it."
    levels, position = combined(names, [column.flags(remedy) for column in treatments])
    if len(levels) < 2:
        raise InputError(f"{joint_name(names)} never vary. Check that they are the treatments.")
    audit.columns += [(column.name, PART, describe_values(column)) for column in treatments]
    texts = np.array([*levels, None], object)[np.nan_to_num(position, nan=-1).astype(int)]
    joint = Column(joint_name(names), pd.Series(texts, treatments[0].cells.index))
    layout = replace(columns.layout, treatment=joint.name, levels=levels)
    return replace(columns, layout=layout, single=columns.single | {"treatment": joint})


def _with_age(frame: pd.DataFrame, layout: Layout, audit: Audit) -> tuple[pd.DataFrame, Layout]:
    """Add a baseline column of each subject's age at their first recorded treatment."""
    names = list(frame.columns)
    if matches(AGE, names):
        raise InputError(f"born gives {AGE!r}, but the table has that column. Leave born out.")
    roles = {"born": layout.born, "id": layout.id, "time": layout.start or layout.time}
    if roles["time"] in (None, "(time)"):
        raise InputError("born needs the date of each row. Name it as time or start.")
    named = [find(name, role, names) for role, name in roles.items()]
    named.append(find(layout.treatments[0], "treatment", names))
    columns = typed_columns(frame, named, layout, audit)
    born, ids, time, treatment = (columns[name] for name in named)
    times, dated = instants(time, layout)
    subject, births = ids.labels(as_written=True)[0], Births.read(born, layout, dated)
    first = pd.Series(np.where(treatment.filled, times, np.nan)).groupby(subject).transform("min")
    ages = births.require_plausible(births.ages(np.arange(len(frame)), first.to_numpy()))
    varying = [name for name in layout.covariates if fold(name) != AGE]
    layout = replace(layout, covariates=varying, baseline=[*layout.baseline, AGE])
    return frame.assign(**{AGE: ages}), layout


def _with_embeddings(
    frame: pd.DataFrame, layout: Layout, audit: Audit
) -> tuple[pd.DataFrame, Layout]:
    """Replace each named column of vectors by a column for each dimension."""
    names_by_role = {role: [*getattr(layout, role)] for role in ("covariates", "baseline", "codes")}
    for role, name in [(role, name) for role, names in names_by_role.items() for name in names]:
        matched = matches(name, list(frame.columns))
        if (
            len(matched) == 1
            and (embedding := vectors(frame[matched[0]], role == "codes")) is not None
        ):
            audit.notes.append(
                f"{matched[0]!r} is read as an embedding of {embedding.shape[1]} numbers."
            )
            frame = pd.concat([frame.drop(columns=matched), embedding], axis=1)
            names_by_role[role].remove(name)
            names_by_role["baseline" if role == "baseline" else "covariates"] += [
                *embedding.columns
            ]
    return frame, replace(layout, **names_by_role)  # type: ignore[arg-type]


def _rows_of(subject: str, ids: Column, table: pd.DataFrame) -> pd.DataFrame:
    """Return a subject's rows as they stand in the user's table, wide or long."""
    numbers = ids.cells.index[ids.rows_of(subject)]
    return table.iloc[np.flatnonzero(table.index.isin(numbers))]


def _with_implied_roles(
    frame: pd.DataFrame, layout: Layout, audit: Audit
) -> tuple[pd.DataFrame, Layout]:
    """Fill in the id and the time that a long table's layout may leave out.

    Without an id each row is a subject, and without times the treatment is at one point.
    """
    if layout.id is None:
        frame, layout = frame.assign(**{"(row)": frame.index}), replace(layout, id="(row)")
    time_name = (
        find(layout.stop or layout.time, "time", list(frame.columns)) if layout.every else None
    )
    if time_name and frame[time_name].dtype.kind == "m":  # durations are read in days
        until = layout.until and length_of("until", layout.until, dated=True)
        layout = replace(layout, every=length_of("every", layout.every, dated=True), until=until)
    if layout.stop and layout.time:  # visits that repeat the end of follow-up
        return frame, replace(layout, start=layout.time, time=None)
    if not layout.stop and not layout.time:
        audit.unit = ""
        return frame.assign(**{"(time)": 1}), replace(layout, time="(time)")
    return frame, layout


def _unused_like(role: str, audit: Audit) -> list[str]:
    """Return the unused columns whose names suggest this role."""
    return [name for name in audit.unused if named_like(role, name)]


def _question_omitted_id(
    single: dict[str, str], layout: Layout, one_point: bool, audit: Audit
) -> bool:
    """Warn if no id is named although the table seems to have one, and say whether it warned."""
    ids, times = _unused_like("id", audit), _unused_like("time", audit)
    if single["id"] == "(row)" and ids and (layout.stop or (one_point and times)):
        time = f" and time={times[0]}" if one_point else ""
        audit.warn(
            "row_per_subject",
            "Each row is read as a subject of its own.",
            f"If subjects have several rows, give id={ids[0]}{time}. If they do not, id={ids[0]} "
            "confirms it.",
        )
        return True
    return False


def _question_omitted_stop(
    single: dict[str, str], layout: Layout, one_point: bool, audit: Audit
) -> None:
    """Warn if an event has no times although the table seems to have a length of follow-up."""
    stops = _unused_like("stop", audit) + _unused_like("length", audit)
    if one_point and stops and (layout.declares_event or named_like("status", single["outcome"])):
        audit.warn(
            "equal_follow_up",
            f"{single['outcome']!r} is read as an outcome for which everyone was followed equally "
            "long.",
            "If follow-up varies, name its length as stop=. The table has "
            f"{', '.join(map(repr, dict.fromkeys(stops)))}.",
        )


def require_roles(layout: Layout) -> None:
    """Refuse a layout that lacks a treatment, an outcome or, for visits, an id."""
    needed = ["treatment", "outcome"]
    if layout.time and not layout.wide and not layout.stop:
        needed.insert(0, "id")
    if absent := [role for role in needed if getattr(layout, role) is None]:
        message = (
            f"Name the column for {' and '.join(absent)}: {absent[0]}=... in Python, or "
            f"data.{absent[0]}=... on the command line."
        )
        if "id" in absent:
            message += (
                " With one row a subject, leave time out, or name the length of follow-up as stop=."
            )
        raise InputError(message)


def refuse_overlap(single: dict[str, str], covariates: list[str], baseline: list[str]) -> None:
    """Refuse a column in two roles that exclude each other, such as outcome and covariate."""
    roles = ("id", "time", "start", "stop", "treatment", "outcome", "control")
    core = {role: name for role, name in single.items() if role.split()[0] in roles}
    if len(set(core.values())) < len(core):
        raise InputError(f"These roles need a column each, but they are {core}.")
    history = covariates + baseline
    history += [name for role, name in single.items() if role.startswith(_HISTORY_ROLES)]
    after_treatment = ("treatment", "outcome", "control", "stop", "ended", "censored", "observed")
    for role in (role for role in single if role.startswith(after_treatment)):
        if single[role] in history:
            raise InputError(
                f"Column {single[role]!r} is the {role.split()[0]} column, so it cannot also be a "
                "covariate: it is not known before its own row's treatment. Remove it there; "
                "earlier treatments and outcomes are in the history already."
            )
    if both := set(covariates) & set(baseline):
        raise InputError(
            f"Column {min(both)!r} is in both covariates and baseline. Keep it in one."
        )
