"""Reads start and stop: when each row begins, and how long it holds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.columns.times import instants
from deepinc.data.durations import shown_span
from deepinc.data.shapes.clocks import refuse_false_times
from deepinc.data.shapes.rows import Rows
from deepinc.data.timeline import follows
from deepinc.errors import InputError

_LENGTHS = "If the stops are lengths, add them up within each subject."


@dataclass(frozen=True, eq=False)
class Intervals:
    start: Array
    hold: Array  # its covariates and treatment hold until then
    stop: Array
    dated: bool
    repeats: Array  # the row's stop is the end of the subject's follow-up
    aside: Array  # it holds a value or an event alone, and does not interrupt the treatment

    def map(self, change: Callable[[Array], Array]) -> Intervals:
        return replace(
            self, start=change(self.start), hold=change(self.hold), stop=change(self.stop)
        )


def read_intervals(rows: Rows, audit: Audit) -> tuple[Rows, Intervals]:
    """The rows come back sorted by subject and time."""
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
        _question_lengths(rows, stop, audit)
        order = np.lexsort((stop, rows.subject))
        rows, stop = rows.take(order), stop[order]
        start = _implied_starts(rows, stop, dated)
    repeats = _repeating(rows, start, stop)
    later = repeats & (start > stop) & follows(rows.subject)
    what = "have visits after their follow-up stopped, which are not used"
    audit.set_aside(
        "visits_after_stop",
        rows.count(later) > 0,
        rows.ids,
        what,
        f"Check their stop= column. {_LENGTHS}",
    )
    if (backward := (start > stop) & ~later).any():
        remedy = f"Correct it. {_LENGTHS}"
        rows.column("stop").refuse(backward, "comes before its row's start", remedy)

    aside = later | np.isnan(rows.treatment) & ((start == stop) | (repeats & _stand_apart(rows)))
    chain, following = np.flatnonzero(~aside), np.full(len(start), np.inf)
    following[chain[:-1]] = np.where(follows(rows.subject[chain])[1:], start[chain[1:]], np.inf)
    hold = np.where(aside, start, np.where(repeats, np.minimum(following, stop), stop))
    if (overlap := hold > following + 1e-6 * np.abs(hold) * (not dated)).any():
        remedy = (
            "End each row where the next starts, or repeat one stop on all of a subject's rows. "
            + _LENGTHS
        )
        rows.column("stop").refuse(overlap, "runs past the start of the subject's next row", remedy)
    # An event may have a row of its own, on the day of a visit.
    pairs = chain[:-1][(following == start)[chain[:-1]]]
    second = chain[np.searchsorted(chain, pairs) + 1]
    marks = (rows.outcome > 0) | rows.ended
    twice = (rows.treatment[pairs] != rows.treatment[second]) | ~(marks[pairs] | marks[second])
    if (twice := pairs[twice & (repeats & (start < stop))[pairs]]).size:
        wrong = np.isin(np.arange(len(start)), twice)
        rows.column("start").refuse(wrong, "has one start twice for a subject", "Keep one row.")
    return rows, Intervals(start, hold, stop, dated, repeats, aside)


def with_both_ends(
    rows: Rows, spans: Intervals, on_steps: Callable[[Array], Array], audit: Audit
) -> Intervals:
    """Closes the holes between rows that hold both their ends, as in days 1 to 30 and 31 to 60."""
    later = follows(rows.subject)
    if not later.any() or (spans.start - np.roll(spans.hold, 1) == 1)[later].mean() <= 0.9:
        return spans
    audit.notes.append("Each row starts one unit after the last stops, so both ends are in it.")
    at_start, at_stop = ((on_steps(spans.start - k) % 1 == 0)[later].mean() for k in (0, 1))
    from_one = on_steps(spans.start - 1) == 0
    if at_stop > at_start or (from_one & ~later).sum() > (~later).sum() / 2:
        return replace(spans, start=spans.start - (later | from_one))
    return replace(spans, hold=spans.hold + 1, stop=spans.stop + 1)


def _times(rows: Rows, role: str, audit: Audit) -> tuple[Array, bool]:
    column = rows.column(role)
    times, dated = instants(column, rows.layout)
    refuse_false_times(column, times, dated)
    audit.columns.append((column.name, role, shown_span(times, dated)))
    return times, dated


def _repeating(rows: Rows, start: Array, stop: Array) -> Array:
    """A spell and a death on a row of no length share a stop too, so the whole table decides."""
    several, same = rows.count() > 1, rows.earliest(stop) == rows.latest(stop)
    telling = rows.count(start != stop) > 1
    mostly = (same & telling).sum() > telling.sum() / 2
    return (same & (telling | (mostly & several)))[rows.subject]


def _stand_apart(rows: Rows) -> Array | bool:
    """Of rows without a treatment, those that are a test's or an event's own, and no visit."""
    blank = np.isnan(rows.treatment)
    if not blank.any():
        return False
    filled = (column.filled[rows.position] for column in rows.columns.covariates)
    tests = any(has[blank].mean() > has[~blank].mean() + 0.25 for has in filled)
    events = (rows.outcome > 0) | rows.ended
    return tests or (events & (events[blank].mean() > 0.9))


def _question_lengths(rows: Rows, stop: Array, audit: Audit) -> None:
    """Without starts, the times between events would pass for the times of events."""
    order = np.argsort(rows.subject, kind="stable")
    later = follows(rows.subject[order])
    falls = (np.diff(stop[order], prepend=0) < 0)[later]
    if len(falls) < 10:
        return
    mixed = 0.2 < falls.mean() < 0.8
    if mixed and (~follows(rows.subject)).sum() == len(rows.ids):
        raise InputError(
            "The stops rise and fall within subjects, as the lengths of rows would. If they "
            "are lengths, add them up within each subject; if not, sort the rows by them."
        )
    # After a run of events, the one row without is the last.
    quiet, several = rows.outcome == 0, rows.count() > 2
    once = several & (rows.count(quiet) == 1)
    inner = once & (rows.earliest(stop, quiet) < rows.latest(stop))
    if mixed or (once.sum() >= max(10, 0.8 * several.sum()) and inner.sum() > once.sum() / 3):
        audit.warn(
            "stops_out_of_order",
            "The stops are out of order within subjects, as the lengths of rows would be.",
            "If they are lengths, add them up within each subject. If not, sort the rows by "
            "subject and stop, or name start= too.",
        )


def _implied_starts(rows: Rows, stop: Array, dated: bool) -> Array:
    if dated:
        raise InputError("stop holds dates, so name the date on which each row begins as start=.")
    later = follows(rows.subject)
    start = np.where(later, np.roll(stop, 1), 0.0)
    same = later & (start == stop)
    # One status may follow another on its day. Where most rows share a stop, they are visits.
    statuses = (rows.outcome > 0) | rows.ended
    ties = (statuses | np.roll(statuses, 1)) & (same.sum() < later.sum() / 2)
    if (same & ~ties).any():
        remedy = f"Name the time of each visit as start=. {_LENGTHS}"
        rows.column("stop").refuse(same & ~ties, "has one time twice for a subject", remedy)
    return start
