"""Finds each subject's observation period: the stretch in which their records are complete."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.data.columns.column import Column
from deepinc.data.durations import shown_span
from deepinc.data.shapes.clocks import refuse_false_times
from deepinc.data.shapes.records.database import Database
from deepinc.data.shapes.records.selection import Selection
from deepinc.data.shapes.records.zones import on_one_clock
from deepinc.data.timeline import earliest
from deepinc.errors import InputError


def read_bound(database: Database, role: str) -> Array | Selection | None:
    """Return the "start" or "stop": a time for each subject, or the records that give one."""
    name = getattr(database.layout, role)
    closed = _closing_time(database) if role == "stop" else None
    if name is None:
        return None if closed is None else np.full(len(database.ids), closed)
    if selection := database.selection(name):
        database.audit.columns.append((selection.name, role, "records"))
        if selection.covers and _one_table_of_periods(database):
            return _ends_of_cover(selection, role)
        return selection
    column = database.column(name, role)
    times, dated = on_one_clock(column, database.layout, database.audit)
    if closed is not None:
        times = np.fmin(times, closed)
    if_open = "Where follow-up is still open, give the day on which the records close as closed=."
    if np.isnan(times).any():
        remedy = if_open if role == "stop" else "Give every subject their start."
        column.refuse(np.isnan(times), "has a row without a value", remedy)
    refuse_false_times(column, times, dated, if_open if role == "stop" else "Correct it.")
    database.audit.columns.append((column.name, role, shown_span(times, dated)))
    database.dated[f"the main table's {column.name}"] = dated
    return times


def observation_period(
    database: Database,
    start: Array | Selection | None,
    stop: Array | Selection | None,
    zero: Array | None,
    dated: bool,
) -> tuple[Array, Array, Array]:
    """Return the start and stop of the stretch of complete records that holds time zero.

    Also returns who has no record of its end, and so is followed to their last record.
    """
    layout, n = database.layout, len(database.ids)
    if isinstance(stop, Selection) and isinstance(start, Selection):
        stop = _without_renewals(stop, start, n, 1 if dated else 0)
    if isinstance(start, Selection):
        since = np.full(n, -np.inf)
        if isinstance(stop, Selection) and zero is not None:
            since = -earliest(stop.subject, -stop.time, n, stop.time < zero[stop.subject])
        start = start.first(n, start.time > since[start.subject])
    elif start is None and database.stream and (dated or zero is not None):
        start = np.nan_to_num(database.span("first"), nan=np.inf)
    elif start is None:
        if layout.lookback or (dated and zero is None):
            raise InputError(
                "Name the column at which each subject's records begin to be complete as start=, "
                f"since {'lookback' if layout.lookback else 'time zero'} counts from there."
            )
        start = np.zeros(n) if zero is None else np.full(n, -np.inf)
    if isinstance(stop, np.ndarray):
        if (
            (backward := stop < start).any()
            and layout.start
            and not database.selection(layout.start)
        ):
            database.column(str(layout.stop), "stop").refuse(
                backward, "comes before its row's start", "Correct it."
            )
        return start, stop, np.zeros(n, bool)
    # Without a record of the start, the first record of the stop counts.
    since = np.where(np.isfinite(start), start, -np.inf)
    ends = np.full(n, np.inf) if stop is None else stop.first(n, stop.time >= since[stop.subject])
    last = np.nan_to_num(database.span("last"), nan=-np.inf)
    if (closed := _closing_time(database)) is not None:
        return start, np.minimum(ends, closed), np.zeros(n, bool)
    return start, np.where(np.isinf(ends), last, ends), np.isinf(ends)


def _closing_time(database: Database) -> float | None:
    """Return the time in `closed`, at which all records end, or None."""
    if database.layout.closed is None:
        return None
    column = Column("closed", pd.Series([database.layout.closed]))
    times, database.dated["closed"] = on_one_clock(
        column, replace(database.layout, date_format=None), database.audit
    )
    return float(times[0])


def _one_table_of_periods(database: Database) -> bool:
    """Say whether one table of periods is named as both the start and the stop."""
    return database.selection(database.layout.start) is database.selection(database.layout.stop)


def _ends_of_cover(periods: Selection, role: str) -> Selection:
    """Return a record at each start of cover, or at each end. Periods that overlap are one."""
    _, last, ends = periods.cover()
    if role == "stop":
        return replace(periods.take(last), time=ends)
    return periods.take(np.append(0, last[:-1] + 1))


def _without_renewals(stop: Selection, start: Selection, n: int, gap: float) -> Selection:
    """Return the records of a stop without those that a new start follows within `gap`."""
    restarts = start.time > start.first(n)[start.subject]
    # Complex numbers sort by their real part first, as the records do by subject.
    starts = np.append(start.subject[restarts] + 1j * start.time[restarts], n)
    following = starts[np.searchsorted(starts, stop.subject + 1j * stop.time)]
    renewed = (following.real == stop.subject) & (following.imag <= stop.time + gap)
    return stop.take(np.flatnonzero(~renewed))
