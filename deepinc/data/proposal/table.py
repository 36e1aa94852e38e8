"""Describes a table whose roles are not yet named, and proposes a study file for it."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.columns.column import DATE, Column
from deepinc.data.columns.features import describe_values
from deepinc.data.columns.times import instants
from deepinc.data.columns.typed import typed_columns
from deepinc.data.durations import shown_length, tidy_duration
from deepinc.data.io.tables import Table, open_table
from deepinc.data.layout import Layout
from deepinc.data.names import named_like, stub_of
from deepinc.data.proposal.dry_run import dry_run
from deepinc.data.proposal.study_file import Proposal
from deepinc.data.shapes.clocks import step_for_spells, usual_interval
from deepinc.data.shapes.totals import without_totals
from deepinc.errors import InputError


def _usable_names(frame: pd.DataFrame) -> list[str]:
    """Return the names of the columns, but for any that is empty or occurs twice."""
    return [name for name in frame.columns[~frame.columns.duplicated(keep=False)] if name]


def described_columns(
    frame: pd.DataFrame, layout: Layout, audit: Audit
) -> tuple[dict[str, str], dict[str, Column]]:
    """Return each column's description, or why it cannot be read; and those that can."""
    names = _usable_names(frame)
    described, columns = {}, {}
    for name, column in typed_columns(frame, names, layout, audit).items():
        try:
            described[name], columns[name] = describe_values(column), column
        except InputError as error:
            described[name] = str(error)
    return described, columns


def propose_table(table: Table, layout: Layout, source: dict[str, Any]) -> Proposal:
    """Return a proposal for one table. What `layout` already says is kept."""
    audit = Audit()
    frame = open_table(table, layout, [], audit)
    names = _usable_names(frame)
    # The word Total stands in the column of ids, or else in the first.
    likely_id = next((name for name in names if named_like("id", name)), next(iter(names), None))
    frame = without_totals(frame, replace(layout, id=likely_id), names, audit)
    described, columns = described_columns(frame, layout, audit)
    given = {k: v for k, v in vars(layout).items() if v != getattr(Layout(), k)}
    data = _wide_settings(columns) or _long_settings(columns, layout)
    if stops := _rival_stops(data, columns):  # a wrong guess would give a wrong risk in silence
        data["stop"] = None
        data["baseline"] = [name for name in data["baseline"] if name not in stops]
    data, remarks = dry_run(frame, columns, data | given)
    remarks = [*audit.notes, *audit.warnings, *remarks]
    return Proposal(len(frame), described, source | data | given, tuple(remarks), stops)


MAX_STATUSES = 5  # a column with more values is no status, and one with fewer is no time
MAX_TREATMENTS = 6  # a column with more values is not proposed as the treatment


def _rival_stops(data: dict[str, Any], columns: dict[str, Column]) -> tuple[str, ...]:
    """Return the columns that could each end follow-up, if there are several."""
    stop = data.get("stop")
    if not stop or stop.casefold() in ("time", "stop", "tstop"):
        return ()
    role = "stop" if named_like("stop", stop) else "length"
    rivals = [
        n
        for n in data["baseline"]
        if named_like(role, n) and _count_values(columns[n]) > MAX_STATUSES
    ]
    return (stop, *rivals) if rivals else ()


def _codes(column: Column) -> Array:
    """Return a code for each row: equal for equal cells, and -1 for an empty one."""
    return np.where(column.filled, pd.factorize(column.cells)[0], -1)


def _count_values(column: Column) -> int:
    """Return the number of distinct values in a column."""
    return int(column.cells[column.filled].nunique())


def _take_by_name(
    role: str, unassigned: dict[str, Column], max_levels: float = np.inf
) -> str | None:
    """Take out of `unassigned` the column with this role's name, or else the first like it."""
    candidates = [
        name
        for name, column in unassigned.items()
        if named_like(role, name) and 1 < _count_values(column) <= max_levels
    ]
    if not candidates:
        return None
    name = min(candidates, key=lambda name: name.casefold() != role)
    del unassigned[name]
    return name


def _wide_settings(columns: dict[str, Column]) -> dict[str, Any]:
    """Return the settings for a wide table, or none if the table does not look wide."""
    families: dict[str, list[str]] = {}
    for name in columns:
        if stub_of(name) not in (name, "", *columns):
            families.setdefault(stub_of(name), []).append(name)
    stubs = {stub: columns[names[-1]] for stub, names in families.items() if len(names) > 1}
    unassigned = {name: c for name, c in columns.items() if stub_of(name) not in stubs}
    subject = _take_by_name("id", unassigned)
    repeats = subject and _count_values(columns[subject]) < columns[subject].filled.sum()
    if repeats or not any(named_like(r, stub) for stub in stubs for r in ("treatment", "outcome")):
        return {}
    roles = {
        r: _take_by_name(r, stubs) or _take_by_name(r, unassigned) for r in ("treatment", "outcome")
    }
    baseline = [name for name in unassigned if not named_like("row", name)]
    if roles["treatment"] in columns:  # a single treatment comes after the outcome numbered 0
        baseline += [n for n in families.get(roles["outcome"] or "", []) if re.search(r"\D0+$", n)]
    settings: dict[str, Any] = {"wide": True}
    if subject:
        settings["id"] = subject
    return settings | roles | {"covariates": list(stubs), "baseline": baseline}


SAMPLE_ROWS = 5000  # their subjects show which columns vary within a subject


def _long_settings(columns: dict[str, Column], layout: Layout) -> dict[str, Any]:
    """Return the settings for a table of visits, of spells, or of one row for each subject."""
    unassigned = {
        n: c for n, c in columns.items() if not named_like("row", n) and _count_values(c) > 1
    }
    name = _take_by_name("id", unassigned) or _take_panel_unit(unassigned)
    rows = len(next(iter(columns.values())).cells) if columns else 0
    subject = _codes(columns[name]) if name else np.arange(rows)
    repeats = len(np.unique(subject)) < rows
    sample = np.isin(subject, subject[:SAMPLE_ROWS])

    def varies(column: Column) -> bool:
        codes = pd.Series(_codes(column)[sample]).where(lambda code: code >= 0)
        return bool((codes.groupby(subject[sample]).nunique() > 1).any())

    settings: dict[str, Any] = {"id": name} if name else {}
    stop, start = _take_by_name("stop", unassigned), _take_by_name("start", unassigned)
    time = None
    if repeats and not start:
        time = _take_by_name("time", unassigned)
    elif not start and not stop:
        time = _take_by_name("length", unassigned)
    status = _take_by_name("status", unassigned, MAX_STATUSES)
    if status and (stop or not repeats) and (stop or time):
        start, stop = (start or time, stop) if stop else (None, time)
        if start:
            settings["start"] = start
        settings["stop"] = stop
    elif repeats:
        settings["time"] = time or start or _take_key_column(unassigned, subject)
    settings |= _time_settings(settings, columns, subject, layout)
    settings["treatment"] = _take_by_name("treatment", unassigned, MAX_TREATMENTS)
    settings["outcome"] = status or _take_by_name("outcome", unassigned)
    for role, setting in (("treatment", "treated"), ("outcome", "event")):
        unclear = settings[role] and (role == "treatment" or status)
        if unclear and columns[settings[role]].answers() is None:
            settings[setting] = []  # for the user to fill in
    if status and named_like("survival", status):
        settings["event"] = (
            [0] if named_like("censored", status) and "event" not in settings else []
        )
    usable = {n: c for n, c in unassigned.items() if c.all_numbers or is_category(c)}
    varying = [name for name, column in usable.items() if repeats and varies(column)]
    return settings | {"covariates": varying, "baseline": [n for n in usable if n not in varying]}


MAX_PANEL_TIMES = 2000  # with more, the times are each subject's own
MIN_PANEL_UNITS = 10  # a column with fewer values is more likely a category


def _take_panel_unit(unassigned: dict[str, Column]) -> str | None:
    """Take out a column, such as a firm or a state, that has one row at each of several times."""
    for time_name, time in unassigned.items():
        if not named_like("time", time_name) or _count_values(time) > MAX_PANEL_TIMES:
            continue
        rows = len(time.cells)
        # On average a unit has two rows or more, and is there at half of the times or more.
        max_units = min(rows / 2, 2 * rows / _count_values(time))
        units = {
            name: column
            for name, column in unassigned.items()
            if column is not time and MIN_PANEL_UNITS <= _count_values(column) <= max_units
        }
        if name := _take_key_column(units, _codes(time)):
            return unassigned.pop(name).name
    return None


def _take_key_column(unassigned: dict[str, Column], subject: Array) -> str | None:
    """Take out the column with the fewest values that never repeats within a `subject`."""
    for name in sorted(unassigned, key=lambda name: _count_values(unassigned[name])):
        if not pd.DataFrame({"id": subject, "time": _codes(unassigned[name])}).duplicated().any():
            return unassigned.pop(name).name
    return None


MAX_CATEGORIES = 20  # text with more values is more likely a name or a note than a confounder


def is_category(column: Column) -> bool:
    """Say whether a column of text has few enough values to be proposed as a covariate."""
    return _count_values(column) <= MAX_CATEGORIES and not all(
        map(DATE.fullmatch, column.labels()[1])
    )


MAX_LABELS_LISTED = 50  # in a proposed time_order
MAX_TIMES_PER_VISIT = 2  # with more distinct times than this, subjects have times of their own
MIN_SHARE_FROM_ZERO = 0.1  # where so many spells start at 0, the others joined late on one clock
MIN_STAGGERED_SHARE = 0.2  # where so many enter late, one clock for all would leave out too much


def _time_settings(
    roles: dict[str, Any], columns: dict[str, Column], subject: Array, layout: Layout
) -> dict[str, Any]:
    """Return `every`, `clock` and `time_order`, where the times call for them."""
    name = roles.get("stop") or roles.get("time")
    if not name:
        return {}
    try:
        times, dated = instants(columns[name], layout)
        start = instants(columns[roles["start"]], layout)[0] if "start" in roles else times * 0
    except InputError:
        return {
            "time_order": pd.unique(columns[name].cells.astype(str))[:MAX_LABELS_LISTED].tolist()
        }
    known = ~np.isnan(times + start)
    times, start, subject = times[known], start[known], subject[known]
    entry = (
        pd.Series(start if "stop" in roles else times).groupby(subject).transform("min").to_numpy()
    )
    if "stop" in roles:
        every = step_for_spells(start - entry, times - entry)
    elif len(np.unique(times)) > MAX_TIMES_PER_VISIT * np.bincount(subject + 1).max():
        every = usual_interval(subject, times)
    else:
        return {}
    settings = {"every": tidy_duration("every", shown_length(every, dated))}
    shared_clock = "stop" in roles and not dated and (entry == 0).mean() > MIN_SHARE_FROM_ZERO
    if (entry > entry.min()).mean() > MIN_STAGGERED_SHARE and not shared_clock:
        settings["clock"] = "entry"
    return settings
