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
    """When each row starts and stops, and what kind of row it is."""

    start: Array
    hold: Array  # its covariates and treatment hold until then
    stop: Array
    dated: bool
    repeats: Array  # the row's stop is the end of the subject's follow-up
    aside: Array  # it holds a value or an event alone, and does not interrupt the treatment

    def map(self, change: Callable[[Array], Array]) -> Intervals:
        """Return the intervals with `change` applied to all their times."""
        return replace(
            self, start=change(self.start), hold=change(self.hold), stop=change(self.stop)
        )


def read_intervals(rows: Rows, audit: Audit) -> tuple[Rows, Intervals]:
    """Return the rows, sorted by subject and time, and their intervals."""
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
    after_stop = repeats & (start > stop) & follows(rows.subject)
    audit.set_aside(
        "visits_after_stop",
        rows.count(after_stop) > 0,
        rows.ids,
        "have visits after their follow-up stopped, which are not used",
        f"Check their stop= column. {_LENGTHS}",
    )
    if (backward := (start > stop) & ~after_stop).any():
        remedy = f"Correct it. {_LENGTHS}"
        rows.column("stop").refuse(backward, "comes before its row's start", remedy)

    no_visit = (start == stop) | (repeats & _stand_apart(rows))
    aside = after_stop | (np.isnan(rows.treatment) & no_visit)
    chain = np.flatnonzero(~aside)  # the rows that follow one another
    next_start = np.full(len(start), np.inf)
    next_start[chain[:-1]] = np.where(follows(rows.subject[chain])[1:], start[chain[1:]], np.inf)
    hold = np.where(aside, start, np.where(repeats, np.minimum(next_start, stop), stop))
    rounding = 0 if dated else 1e-6 * np.abs(hold)  # numbers may have been in single precision
    if (overlap := hold > next_start + rounding).any():
        remedy = (
            "End each row where the next starts, or repeat one stop on all of a subject's rows. "
            + _LENGTHS
        )
        rows.column("stop").refuse(overlap, "runs past the start of the subject's next row", remedy)
    _refuse_repeated_starts(rows, chain, next_start == start, repeats & (start < stop))
    return rows, Intervals(start, hold, stop, dated, repeats, aside)


def _refuse_repeated_starts(rows: Rows, chain: Array, tied: Array, visits: Array) -> None:
    """Refuse a visit that is `tied` with the next row of the chain, unless one is an event's."""
    first = chain[:-1][tied[chain[:-1]]]
    second = chain[np.searchsorted(chain, first) + 1]
    events = (rows.outcome > 0) | rows.ended
    clash = (rows.treatment[first] != rows.treatment[second]) | ~(events[first] | events[second])
    repeated = first[clash & visits[first]]
    if repeated.size:
        wrong = np.isin(np.arange(len(tied)), repeated)
        rows.column("start").refuse(wrong, "has one start twice for a subject", "Keep one row.")


MIN_ONE_APART_SHARE = 0.9  # under 1, since a table of such rows may also have true gaps


def with_both_ends(
    rows: Rows, spans: Intervals, on_steps: Callable[[Array], Array], audit: Audit
) -> Intervals:
    """Close the holes between rows that hold both their ends, as in days 1 to 30 and 31 to 60."""
    later = follows(rows.subject)
    one_apart = spans.start - np.roll(spans.hold, 1) == 1
    if not later.any() or one_apart[later].mean() <= MIN_ONE_APART_SHARE:
        return spans
    audit.notes.append("Each row starts one unit after the last stops, so both ends are in it.")
    # Move the end that is off the steps: the starts of 1-30, 31-60, or the stops of 0-29, 30-59.
    starts_on_steps = (on_steps(spans.start) % 1 == 0)[later].mean()
    stops_on_steps = (on_steps(spans.start - 1) % 1 == 0)[later].mean()
    from_one = on_steps(spans.start - 1) == 0
    most_count_from_one = (from_one & ~later).sum() > (~later).sum() / 2
    if stops_on_steps > starts_on_steps or most_count_from_one:
        return replace(spans, start=spans.start - (later | from_one))
    return replace(spans, hold=spans.hold + 1, stop=spans.stop + 1)


def _times(rows: Rows, role: str, audit: Audit) -> tuple[Array, bool]:
    column = rows.column(role)
    times, dated = instants(column, rows.layout)
    refuse_false_times(column, times, dated)
    audit.columns.append((column.name, role, shown_span(times, dated)))
    return times, dated


def _repeating(rows: Rows, start: Array, stop: Array) -> Array:
    """Return the rows whose stop is the end of follow-up, repeated on all the subject's rows.

    A spell and a death on a row of no length share a stop too, so the whole table decides.
    """
    several, same = rows.count() > 1, rows.earliest(stop) == rows.latest(stop)
    telling = rows.count(start != stop) > 1
    mostly = (same & telling).sum() > telling.sum() / 2
    return (same & (telling | (mostly & several)))[rows.subject]


# Rows without a treatment are tests if some covariate is filled in this much more often on them,
# and are events' own rows if nearly all hold an event.
MIN_EXTRA_FILLED_SHARE, MIN_EVENT_SHARE = 0.25, 0.9


def _stand_apart(rows: Rows) -> Array | bool:
    """Return which rows without a treatment are a test's or an event's own, and no visit."""
    blank = np.isnan(rows.treatment)
    if not blank.any():
        return False
    for column in rows.columns.covariates:
        filled = column.filled[rows.position]
        if filled[blank].mean() > filled[~blank].mean() + MIN_EXTRA_FILLED_SHARE:
            return True
    events = (rows.outcome > 0) | rows.ended
    return events if events[blank].mean() > MIN_EVENT_SHARE else False


MIN_EVIDENCE = 10  # pairs of rows, or subjects; the order of fewer may be chance
# Lengths fall from one row to the next about half of the time, and sorted stops never or always.
MIN_FALLING_SHARE, MAX_FALLING_SHARE = 0.2, 0.8
# Where this share of the subjects have just one row without an event, it is their last row,
MIN_ONE_QUIET_SHARE = 0.8
MAX_QUIET_NOT_LAST_SHARE = 1 / 3  # and so should seldom have any but their greatest stop


def _question_lengths(rows: Rows, stop: Array, audit: Audit) -> None:
    """Refuse, or warn of, stops that seem to be the lengths of rows.

    Without starts, the times between events would pass for the times of events.
    """
    order = np.argsort(rows.subject, kind="stable")
    later = follows(rows.subject[order])
    falls = (np.diff(stop[order], prepend=0) < 0)[later]
    if len(falls) < MIN_EVIDENCE:
        return
    unsorted = MIN_FALLING_SHARE < falls.mean() < MAX_FALLING_SHARE
    grouped_by_subject = (~follows(rows.subject)).sum() == len(rows.ids)
    if unsorted and grouped_by_subject:
        raise InputError(
            "The stops rise and fall within subjects, as the lengths of rows would. If they "
            "are lengths, add them up within each subject; if not, sort the rows by them."
        )
    quiet, several = rows.outcome == 0, rows.count() > 2
    one_quiet = several & (rows.count(quiet) == 1)
    quiet_not_last = one_quiet & (rows.earliest(stop, quiet) < rows.latest(stop))
    sorted_by_length = (
        one_quiet.sum() >= max(MIN_EVIDENCE, MIN_ONE_QUIET_SHARE * several.sum())
        and quiet_not_last.sum() > MAX_QUIET_NOT_LAST_SHARE * one_quiet.sum()
    )
    if unsorted or sorted_by_length:
        audit.warn(
            "stops_out_of_order",
            "The stops are out of order within subjects, as the lengths of rows would be.",
            "If they are lengths, add them up within each subject. If not, sort the rows by "
            "subject and stop, or name start= too.",
        )


def _implied_starts(rows: Rows, stop: Array, dated: bool) -> Array:
    """Return each row's start: the stop of the row before, or 0 for a subject's first."""
    if dated:
        raise InputError("stop holds dates, so name the date on which each row begins as start=.")
    later = follows(rows.subject)
    start = np.where(later, np.roll(stop, 1), 0.0)
    same = later & (start == stop)
    # One status may follow another on its day. Where most rows share a stop, they are visits.
    statuses = (rows.outcome > 0) | rows.ended
    ties = (statuses | np.roll(statuses, 1)) & (same.sum() < later.sum() / 2)
    if (same & ~ties).any():
        remedy = (
            "Name the time of each visit as start=. If each row is for one kind of event, keep "
            f"the rows of one kind. {_LENGTHS}"
        )
        rows.column("stop").refuse(same & ~ties, "has one time twice for a subject", remedy)
    return start
