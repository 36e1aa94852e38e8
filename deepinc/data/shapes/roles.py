"""Matches the roles that a user names to the columns of their table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from deepinc.data import limits
from deepinc.data.audit import Audit
from deepinc.data.columns.cells import plain_cells
from deepinc.data.columns.column import Column
from deepinc.data.columns.features import describe_values
from deepinc.data.columns.lists import vectors
from deepinc.data.columns.times import instants
from deepinc.data.columns.typed import typed_columns
from deepinc.data.durations import length_of
from deepinc.data.io.tables import Table
from deepinc.data.layout import Layout
from deepinc.data.names import find, fold, matches, named_like
from deepinc.data.shapes import strays
from deepinc.data.shapes.ages import AGE, Births
from deepinc.data.shapes.wide import lengthen
from deepinc.data.timeline import Columns
from deepinc.data.treatments import PART, combined, joint_name
from deepinc.errors import InputError

_IN_THE_HISTORY = ("by", "only", "propensity")  # roles whose columns join it


def select(
    table: Table,
    layout: Layout,
    by: Sequence[str],
    only: str | None,
    criteria: Sequence[str],
    audit: Audit,
) -> Columns:
    """The named columns of a table of rows, in long form. `eligible` reads those in `criteria`."""
    require_roles(layout)
    count = len(layout.covariates) + len(layout.baseline)
    limits.require_within(count, limits.COLUMNS, "Covariates", "Name fewer, or summarise them.")
    asked = [*layout.roles.values(), *layout.covariates, *layout.baseline, *by, only, *criteria]
    wanted = [str(n) for n in (*asked, *layout.categorical, *layout.codes) if n is not None]
    frame = strays.open_subjects(table, layout, wanted, audit)
    frame = frame.assign(**layout.placeholder_columns)
    given, named, one_point = frame, layout, not (layout.wide or layout.time or layout.stop)
    if layout.wide:
        stubs = [*filter(None, [only, *layout.codes, *criteria])]
        frame, layout = lengthen(frame, layout, stubs, audit)
    else:
        frame, layout = _completed(frame, layout, audit)
    frame, layout = with_vectors(frame, layout, audit)
    if layout.born:
        frame, layout = _with_age(frame, layout, audit)
    names = list(frame.columns)
    codes = list(dict.fromkeys(find(name, "codes", names) for name in layout.codes))
    roles = layout.roles | by_roles(by) | {"only": only}
    single = {role: find(name, role, names) for role, name in roles.items() if name is not None}
    covariates = list(dict.fromkeys(find(name, "covariates", names) for name in layout.covariates))
    baseline = list(dict.fromkeys(find(name, "baseline", names) for name in layout.baseline))
    categorical = {find(name, "categorical", names) for name in layout.categorical}
    read = list(dict.fromkeys(found for name in criteria for found in matches(name, names)))
    refuse_overlap(single, covariates + codes, baseline)
    # These join the history: m must know where delta acts and how treatment was drawn, and a
    # subgroup must be adjusted for.
    for role in (role for role in single if role.startswith(_IN_THE_HISTORY)):
        if single[role] not in covariates + baseline:
            (baseline if role.startswith("by") else covariates).append(single[role])
    if stray := categorical - {*covariates, *baseline, *read}:
        raise InputError(
            f"categorical names {min(stray)!r}. Name it in covariates or baseline too."
        )
    used = {*single.values(), *covariates, *baseline, *codes, *read}
    audit.unused = [name for name in names if name and name not in used]
    if not _check_omissions(single, layout, one_point, audit):
        strays.question_repeats(table, named, audit)
    given = given.loc[:, ~given.columns.isin([*audit.unused, ""])]
    columns = typed_columns(
        frame, used - ({*codes} - {*covariates, *single.values()}), layout, audit
    )
    outcomes = [name for role, name in single.items() if role.startswith("outcome")]
    outcomes += [name for role, name in single.items() if role.startswith("control")]
    chosen = Columns(
        layout,
        {role: columns[name] for role, name in single.items()},
        [columns[name] for name in covariates],
        [columns[name] for name in baseline],
        categorical,
        partial(_rows_of, ids=columns[single["id"]], table=given),
        one_point,
        tuple(Column(name, plain_cells(frame[name]), layout.missing_in(name)) for name in codes),
        outcomes=tuple(columns[name] for name in outcomes) if outcomes[1:] else (),
        criteria=tuple(columns[name] for name in read),
    )
    return _with_one_treatment(chosen, audit) if layout.treatments[1:] else chosen


def by_roles(by: Sequence[str]) -> dict[str, str]:
    """The columns of subgroups, under the roles "by", "by 2" and so on."""
    return {"by" if k == 1 else f"by {k}": name for k, name in enumerate(by, 1)}


def _with_one_treatment(columns: Columns, audit: Audit) -> Columns:
    """With one column of levels in place of several yes/no treatments."""
    parts = [column for role, column in columns.single.items() if role.startswith("treatment")]
    names = [part.name for part in parts]
    remedy = "Each of several treatments is a yes or no. Recode it."
    levels, position = combined(names, [part.flags(remedy) for part in parts])
    if len(levels) < 2:
        raise InputError(f"{joint_name(names)} never vary. Check that they are the treatments.")
    audit.columns += [(part.name, PART, describe_values(part)) for part in parts]
    texts = np.array([*levels, None], object)[np.nan_to_num(position, nan=-1).astype(int)]
    joint = Column(joint_name(names), pd.Series(texts, parts[0].cells.index))
    layout = replace(columns.layout, treatment=joint.name, levels=levels)
    return replace(columns, layout=layout, single=columns.single | {"treatment": joint})


def _with_age(frame: pd.DataFrame, layout: Layout, audit: Audit) -> tuple[pd.DataFrame, Layout]:
    """With a baseline column of each subject's age at their first recorded treatment."""
    names = list(frame.columns)
    if matches(AGE, names):
        raise InputError(f"born gives {AGE!r}, but the table has that column. Leave born out.")
    roles = {"born": layout.born, "id": layout.id, "time": layout.start or layout.time}
    if roles["time"] in (None, "(time)"):
        raise InputError("born needs the date of each row. Name it as time or start.")
    named = [find(name, role, names) for role, name in roles.items()]
    named.append(find(layout.treatments[0], "treatment", names))
    born, ids, time, treatment = map(typed_columns(frame, named, layout, audit).__getitem__, named)
    times, dated = instants(time, layout)
    subject, births = ids.labels(as_written=True)[0], Births.read(born, layout, dated)
    first = pd.Series(np.where(treatment.filled, times, np.nan)).groupby(subject).transform("min")
    ages = births.require_plausible(births.ages(np.arange(len(frame)), first.to_numpy()))
    varying = [name for name in layout.covariates if fold(name) != AGE]
    layout = replace(layout, covariates=varying, baseline=[*layout.baseline, AGE])
    return frame.assign(**{AGE: ages}), layout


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
    roles = ("id", "time", "start", "stop", "treatment", "outcome", "control")
    core = {role: name for role, name in single.items() if role.split()[0] in roles}
    if len(set(core.values())) < len(core):
        raise InputError(f"These roles need a column each, but they are {core}.")
    history = covariates + baseline
    history += [name for role, name in single.items() if role.startswith(_IN_THE_HISTORY)]
    later = ("treatment", "outcome", "control", "stop", "ended", "censored", "observed")
    for role in (role for role in single if role.startswith(later)):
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
