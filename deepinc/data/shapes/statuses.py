"""Decides when the status on each start-stop row falls, and questions one that would mislead."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from deepinc.data.arrays import Array, is_binary
from deepinc.data.audit import Audit
from deepinc.data.columns.column import Column
from deepinc.data.columns.features import describe_values
from deepinc.data.layout import Layout
from deepinc.data.names import named_like
from deepinc.data.shapes.intervals import Intervals
from deepinc.data.shapes.rows import Rows
from deepinc.data.timeline import follows
from deepinc.errors import InputError


@dataclass(frozen=True, eq=False)
class Statuses:
    """For each row. A status that was copied onto several stands on one alone."""

    events: Array  # how many
    ended: Array
    left: Array
    event_time: Array
    end_time: Array  # of `ended`
    state_time: Array  # when any other value of the outcome is known


def read_statuses(rows: Rows, spans: Intervals, audit: Audit) -> Statuses:
    layout, events = rows.layout, np.nan_to_num(rows.outcome)
    require_event(rows.columns.single["outcome"], rows.outcome, layout)
    closing = ~np.roll(follows(rows.subject), -1)
    final = bool(layout.final_outcome)
    own_events, own_ends = (
        not final and _at_own_visits(rows, spans, marks) for marks in (events > 0, rows.ended)
    )

    def gathered(marks: Array, own: bool) -> Array:
        whole = (spans.repeats & (not own)) | final
        return np.where(whole, closing * rows.latest(marks * 1.0)[rows.subject], marks)

    if not final:
        _check_copies(rows, spans, closing, audit)
    if own_events:
        audit.notes.append(
            "Rows without the event follow rows with it, so each event falls at its row's start."
        )
    copied = not own_events and not _states_vary(rows, spans)
    statuses = Statuses(
        gathered(events, own_events),
        gathered(rows.ended, own_ends) > 0,
        gathered(rows.left, False) > 0,
        spans.start if own_events else spans.stop,
        spans.start if own_ends else spans.stop,
        spans.start if own_events else spans.stop if copied else spans.hold,
    )
    _check_what_follows(rows, spans, statuses, audit)
    _question_reversal(rows, spans, statuses, closing, audit)
    return statuses


def require_event(column: Column, values: Array, layout: Layout) -> None:
    if layout.declares_event:
        return
    if not is_binary(values):
        raise InputError(
            f"With stop=, the outcome is an event, but {column.name!r} is not 0/1 "
            f"({describe_values(column)}). Name the event's values with event=, and any that rule "
            "it out with competing=. If it is the number of events in a row, give count_events="
            "true alone. For a measured outcome, give time= in place of start and stop."
        )
    if named_like("survival", column.name):
        raise InputError(
            f"By its name, {column.name!r} may be 1 for those without the event. Say which value "
            "is the event, as in event=[0] or event=[1]."
        )


def _at_own_visits(rows: Rows, spans: Intervals, marks: Array) -> bool:
    """Where stops repeat: rows go on after a mark that is no copy of the subject's last status."""
    marks = marks & spans.repeats
    if not (marks & follows(rows.subject)).any():  # a status may stand on the first row alone
        return False
    unmarked = ~marks & ~(np.isnan(rows.outcome) & np.isnan(rows.treatment))
    first = rows.earliest(spans.start, marks)[rows.subject]
    # A blank before the first mark may only be waiting for it, so it must be a written "no".
    carried = (rows.count(marks & (spans.start > first)) > 0) & (
        rows.count(unmarked & ~np.isnan(rows.outcome)) > 0
    )
    followed = (carried | (rows.count(unmarked & (spans.start > first)) > 0)).sum()
    marked = (rows.count(marks) > 0).sum()
    return bool(followed >= min(max(3, marked / 20), marked / 4))


def _states_vary(rows: Rows, spans: Intervals) -> bool:
    """A value that never does is a final status, and would show the future."""
    if not rows.layout.event or not spans.repeats.any():
        return False
    states = spans.repeats & (rows.outcome == 0) & ~rows.ended
    codes = rows.column("outcome").labels()[0] * 1.0
    varies = rows.earliest(codes, states) < rows.latest(codes, states)
    return bool(varies.sum() > (rows.count(states) > 1).sum() / 20)


def _check_copies(rows: Rows, spans: Intervals, closing: Array, audit: Audit) -> None:
    name, events, count = rows.columns.single["outcome"].name, rows.outcome > 0, rows.count()
    spells = (rows.count(~spans.repeats) > 1) & (rows.count(events) > 0)
    same = rows.earliest(np.nan_to_num(rows.outcome)) == rows.latest(np.nan_to_num(rows.outcome))
    copies = (spells & same & (count > 1)).sum()
    if rows.layout.final_outcome is None and copies >= max(3, 0.95 * spells.sum()):
        raise InputError(
            f"{copies:,} subjects have the event on every one of their rows, so {name!r} looks "
            "like a final status copied onto each. If so, give final_outcome=true, and it falls at "
            "their last stop. If each row ends in an event, give final_outcome=false."
        )
    if (closing & (rows.outcome == 0) & ~rows.ended).any():
        blank = rows.count(closing & np.isnan(rows.outcome) & ~rows.ended & ~spans.aside) > 0
        what = f"have an empty {name!r} on their last row, which is read as no event"
        audit.set_aside(
            "blank_status", blank, rows.ids, what, "If it is unknown, stop them when last known."
        )


def _check_what_follows(rows: Rows, spans: Intervals, statuses: Statuses, audit: Audit) -> None:
    name, events = rows.columns.single["outcome"].name, statuses.events > 0
    later = statuses.event_time < rows.latest(spans.stop)[rows.subject]
    if not rows.layout.declares_event and (again := events & later & ~statuses.ended).any():
        raise InputError(
            f"The rows of {len(np.unique(rows.subject[again])):,} subject(s) go on after "
            f"{name!r} is 1, as for an event that recurs. Give event=[1] for the risk of a "
            "first event, or count_events=true for the running count."
        )
    several = statuses.events * (statuses.events > 1) * (spans.stop - spans.start > 1.5)
    if statuses.event_time is spans.stop and several.sum() > statuses.events.sum() / 20:
        audit.warn(
            "events_in_long_rows",
            f"{several.sum() / statuses.events.sum():.0%} of the events are counted in rows that "
            "span several steps, and all fall at their row's stop, so the counts at earlier times "
            "are too low.",
            "End a row at each event, or raise every to the length of the rows.",
        )


def _question_reversal(
    rows: Rows, spans: Intervals, statuses: Statuses, closing: Array, audit: Audit
) -> None:
    """When a study ends, all who remain are censored at once. Events do not come like that."""
    stop, events = spans.stop[closing], statuses.events[closing] > 0
    last = stop == stop.max()
    if last.sum() >= max(10, len(stop) / 20) and events[last].mean() > 0.9 > events[~last].mean():
        audit.warn(
            "censoring_as_event",
            f"Nearly all of the {last.sum():,} subjects who are followed longest have the event "
            f"at that very time, so {rows.columns.single['outcome'].name!r} may mark censoring.",
            "If it does, name its other value with event=, as in event=[0].",
            serious=True,
        )
