"""Reads start and stop: when each row begins, how long it holds, and when its status falls."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.columns.summary import describe_values
from deepinc.data.columns.times import instants
from deepinc.data.durations import shown_span
from deepinc.data.follow_up.clocks import refuse_false_times
from deepinc.data.follow_up.rows import Rows
from deepinc.data.names import named_like
from deepinc.errors import InputError


@dataclass(frozen=True, eq=False)
class Intervals:
    start: Array
    hold: Array  # its covariates and treatment hold until then
    stop: Array  # its status falls then
    dated: bool

    def map(self, change: Callable[[Array], Array]) -> Intervals:
        return Intervals(change(self.start), change(self.hold), change(self.stop), self.dated)

    def take(self, rows: Array) -> Intervals:
        return self.map(lambda times: times[rows])


def read_intervals(rows: Rows, audit: Audit) -> tuple[Rows, Intervals]:
    """The rows come back sorted by subject and time, and each status stands on one row only."""
    stop, dated = _times(rows, "stop", audit)
    if "start" in rows.columns.single:
        start, start_dated = _times(rows, "start", audit)
        if start_dated != dated:
            raise InputError(
                "One of start and stop holds dates, and the other numbers. Make them alike."
            )
        order = np.lexsort((stop, start, rows.subject))
        rows, start, stop = rows.take(order), start[order], stop[order]
    else:
        grouped = (~_follows(rows)).sum() == len(rows.ids)
        falls = (np.diff(stop, prepend=0) < 0)[_follows(rows)]
        if grouped and len(falls) >= 10 and 0.2 < falls.mean() < 0.8:
            raise InputError(
                "The stops rise and fall within subjects, as the lengths of rows would. If they "
                "are lengths, add them up within each subject; if not, sort the rows by them."
            )
        order = np.lexsort((stop, rows.subject))
        rows, stop = rows.take(order), stop[order]
        start = _implied_starts(rows, stop, dated)
    repeats = ((rows.earliest(stop) == rows.latest(stop)) & (rows.count() > 1))[rows.subject]
    later = repeats & (start > stop) & _follows(rows)
    what = "have visits after their follow-up stopped, which are not used"
    audit.set_aside(rows.count(later) > 0, rows.ids, what, "Check their stop= column.")
    rows = _status_on_last_row(rows, repeats, later, audit).take(~later)
    start, stop, repeats = start[~later], stop[~later], repeats[~later]
    if (start > stop).any():
        rows.column("stop").refuse(start > stop, "comes before its row's start", "Correct it.")

    goes_on = np.roll(_follows(rows), -1)
    following = np.where(goes_on, np.roll(start, -1), np.inf)
    hold = np.where(repeats, np.minimum(following, stop), stop)
    if (overlap := hold > following + 1e-6 * np.abs(hold) * (not dated)).any():
        remedy = (
            "End each row where the next starts, or repeat one stop on all of a subject's rows."
        )
        rows.column("stop").refuse(overlap, "runs past the start of the subject's next row", remedy)
    if (twice := repeats & (following == start) & (start < stop)).any():
        rows.column("start").refuse(twice, "has one start twice for a subject", "Keep one row.")
    return rows, Intervals(start, hold, stop, dated)


def with_both_ends(
    rows: Rows, spans: Intervals, on_steps: Callable[[Array], Array], audit: Audit
) -> Intervals:
    """Closes the holes between rows that hold both their ends, as in days 1 to 30 and 31 to 60."""
    later = _follows(rows)
    if not later.any() or (spans.start - np.roll(spans.hold, 1) == 1)[later].mean() <= 0.9:
        return spans
    audit.notes.append("Each row starts one unit after the last stops, so both ends are in it.")
    at_start, at_stop = ((on_steps(spans.start - k) % 1 == 0)[later].mean() for k in (0, 1))
    from_one = on_steps(spans.start - 1) == 0
    if at_stop > at_start or (from_one & ~later).sum() > (~later).sum() / 2:
        return replace(spans, start=spans.start - (later | from_one))
    return replace(spans, hold=spans.hold + 1, stop=spans.stop + 1)


def _follows(rows: Rows) -> Array:
    """The row before is the same subject's."""
    return np.diff(rows.subject, prepend=-1) == 0


def _times(rows: Rows, role: str, audit: Audit) -> tuple[Array, bool]:
    column = rows.column(role)
    times, dated = instants(column, rows.layout)
    refuse_false_times(column, times, dated)
    audit.columns.append((column.name, role, shown_span(times, dated)))
    return times, dated


def _implied_starts(rows: Rows, stop: Array, dated: bool) -> Array:
    if dated:
        raise InputError("stop holds dates, so name the date on which each row begins as start=.")
    start = np.where(_follows(rows), np.roll(stop, 1), 0.0)
    if (same := _follows(rows) & (start == stop)).any():
        remedy = "Name the time of each visit as start=."
        rows.column("stop").refuse(same, "has one time twice for a subject", remedy)
    return start


def _status_on_last_row(rows: Rows, repeats: Array, unused: Array, audit: Audit) -> Rows:
    """Where one stop is repeated, or under final_outcome, the status is the subject's."""
    layout, column = rows.layout, rows.columns.single["outcome"]
    if not layout.event and not np.isin(rows.outcome[~np.isnan(rows.outcome)], (0, 1)).all():
        raise InputError(
            f"With stop=, the outcome is an event, but {column.name!r} is not 0/1 "
            f"({describe_values(column)}). Name the event's values with event=, and any that rule "
            "it out with competing=. For a measured outcome, give time= in place of start and stop."
        )
    if not layout.event and named_like("survival", column.name):
        raise InputError(
            f"By its name, {column.name!r} may be 1 for those without the event. Say which value "
            "is the event, as in event=[0] or event=[1]."
        )
    events = rows.outcome == 1
    whole = repeats | bool(layout.final_outcome)
    kept = np.flatnonzero(~unused)
    closing = np.zeros(len(events), bool)
    closing[kept[np.diff(rows.subject[kept], append=-1) != 0]] = True

    def gathered(marks: Array) -> Array:
        return np.where(whole, closing & (rows.count(marks) > 0)[rows.subject], marks)

    if not layout.final_outcome:
        _check_statuses(rows, repeats, closing, audit)
    outcome, ended, left = gathered(events) * 1.0, gathered(rows.ended), gathered(rows.left)
    if not layout.event and (again := (outcome == 1) & ~closing & ~ended).any():
        raise InputError(
            f"The rows of {len(np.unique(rows.subject[again])):,} subject(s) go on after "
            f"{column.name!r} is 1, as for an event that recurs. Give event=[1] for the risk of a "
            "first event, or event=[1] with count_events=true for the running count."
        )
    return replace(rows, outcome=outcome, ended=ended, left=left)


def _check_statuses(rows: Rows, repeats: Array, closing: Array, audit: Audit) -> None:
    name, events, count = rows.columns.single["outcome"].name, rows.outcome == 1, rows.count()
    both = repeats & events & ~rows.ended & (rows.count(rows.ended & ~events) > 0)[rows.subject]
    if both.any():
        remedy = "Give the subject one status, or each row its own stop."
        rows.column("outcome").refuse(both, "has two statuses for one stop", remedy)
    spells = (rows.count(~repeats) > 1) & (rows.count(events) > 0)
    copies = (spells & (rows.count(events) == count)).sum()
    if rows.layout.final_outcome is None and copies >= max(3, 0.95 * spells.sum()):
        raise InputError(
            f"{copies:,} subjects have the event on every one of their rows, so {name!r} looks "
            "like a final status copied onto each. If so, give final_outcome=true, and it falls at "
            "their last stop. If each row ends in an event, give final_outcome=false."
        )
    if (closing & (rows.outcome == 0) & ~rows.ended).any():
        blank = rows.count(closing & np.isnan(rows.outcome) & ~rows.ended) > 0
        what = f"have an empty {name!r} on their last row, which is read as no event"
        audit.set_aside(blank, rows.ids, what, "If it is unknown, stop them when last known.")
