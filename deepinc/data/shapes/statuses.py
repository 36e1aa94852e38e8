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

MIN_SUBJECTS = 3  # a pattern in fewer may be chance, or a slip in typing
MAX_SLIP_SHARE = 0.05  # of the subjects; what more of them show is a habit of the table


@dataclass(frozen=True, eq=False)
class Statuses:
    """The events, terminal events and leaving on each row, and their times.

    A status that was copied onto several rows stands on one alone.
    """

    events: Array  # how many
    ended: Array
    left: Array
    event_time: Array
    end_time: Array  # of `ended`
    state_time: Array  # when any other value of the outcome is known


def read_statuses(rows: Rows, spans: Intervals, audit: Audit) -> Statuses:
    """Return each row's status, and whether it falls at the row's start or its stop."""
    layout, events = rows.layout, np.nan_to_num(rows.outcome)
    require_event(rows.columns.single["outcome"], rows.outcome, layout)
    closing = ~np.roll(follows(rows.subject), -1)
    final = bool(layout.final_outcome)
    events_at_visits = not final and _at_own_visits(rows, spans, events > 0)
    ends_at_visits = not final and _at_own_visits(rows, spans, rows.ended)

    def gathered(marks: Array, at_visits: bool) -> Array:
        """Move a status that belongs to the whole subject onto their last row."""
        of_subject = (spans.repeats & (not at_visits)) | final
        on_last_row = np.where(closing, rows.latest(marks.astype(float))[rows.subject], 0)
        return np.where(of_subject, on_last_row, marks)

    if not final:
        _check_copies(rows, spans, closing, audit)
    if events_at_visits:
        audit.notes.append(
            "Rows without the event follow rows with it, so each event falls at its row's start."
        )
        state_time = spans.start
    elif _states_vary(rows, spans):
        state_time = spans.hold
    else:
        state_time = spans.stop
    statuses = Statuses(
        events=gathered(events, events_at_visits),
        ended=gathered(rows.ended, ends_at_visits) > 0,
        left=gathered(rows.left, False) > 0,
        event_time=spans.start if events_at_visits else spans.stop,
        end_time=spans.start if ends_at_visits else spans.stop,
        state_time=state_time,
    )
    _check_what_follows(rows, spans, statuses, audit)
    _question_reversal(rows, spans, statuses, closing, audit)
    return statuses


def require_event(column: Column, values: Array, layout: Layout) -> None:
    """Refuse an outcome of spans unless it is plain which of its values is the event."""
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


DECISIVE_SHARE = 0.25  # of the marked subjects; in a small table, this is enough however few


def _at_own_visits(rows: Rows, spans: Intervals, marks: Array) -> bool:
    """Say whether, where stops repeat, each mark belongs to its own visit.

    It does if rows go on after a mark that is no copy of the subject's last status.
    """
    marks = marks & spans.repeats
    if not (marks & follows(rows.subject)).any():  # a status may stand on the first row alone
        return False
    unmarked = ~marks & ~(np.isnan(rows.outcome) & np.isnan(rows.treatment))
    first = rows.earliest(spans.start, marks)[rows.subject]
    # A blank before the first mark may only be waiting for it, so it must be a written "no".
    has_written_no = rows.count(unmarked & ~np.isnan(rows.outcome)) > 0
    marked_again = rows.count(marks & (spans.start > first)) > 0
    unmarked_later = rows.count(unmarked & (spans.start > first)) > 0
    followed = ((marked_again & has_written_no) | unmarked_later).sum()
    marked = (rows.count(marks) > 0).sum()
    needed = min(max(MIN_SUBJECTS, MAX_SLIP_SHARE * marked), DECISIVE_SHARE * marked)
    return bool(followed >= needed)


def _states_vary(rows: Rows, spans: Intervals) -> bool:
    """Say whether the outcome's other values, such as a stage, change within subjects."""
    if not rows.layout.event or not spans.repeats.any():
        return False
    states = spans.repeats & (rows.outcome == 0) & ~rows.ended
    codes = rows.column("outcome").labels()[0].astype(float)
    varies = rows.earliest(codes, states) < rows.latest(codes, states)
    # A value that never changes is a final status, and would show the future.
    return bool(varies.sum() > MAX_SLIP_SHARE * (rows.count(states) > 1).sum())


MIN_COPIED_SHARE = 0.95  # of those with an event; true recurrences leave a last row without one


def _check_copies(rows: Rows, spans: Intervals, closing: Array, audit: Audit) -> None:
    """Refuse a final status that is copied onto every spell, and warn of a blank last one."""
    name, events, count = rows.columns.single["outcome"].name, rows.outcome > 0, rows.count()
    spells = (rows.count(~spans.repeats) > 1) & (rows.count(events) > 0)
    same = rows.earliest(np.nan_to_num(rows.outcome)) == rows.latest(np.nan_to_num(rows.outcome))
    copies = (spells & same & (count > 1)).sum()
    if rows.layout.final_outcome is None and copies >= max(
        MIN_SUBJECTS, MIN_COPIED_SHARE * spells.sum()
    ):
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


MAX_ROW_STEPS = 1.5  # a longer row rounds to several steps
MAX_DELAYED_EVENT_SHARE = 0.05  # fewer late events hardly lower the earlier counts


def _check_what_follows(rows: Rows, spans: Intervals, statuses: Statuses, audit: Audit) -> None:
    """Refuse rows that go on after an undeclared event, and warn of counts in long rows."""
    name, events = rows.columns.single["outcome"].name, statuses.events > 0
    later = statuses.event_time < rows.latest(spans.stop)[rows.subject]
    if not rows.layout.declares_event and (again := events & later & ~statuses.ended).any():
        raise InputError(
            f"The rows of {len(np.unique(rows.subject[again])):,} subject(s) go on after "
            f"{name!r} is 1, as for an event that recurs. Give event=[1] for the risk of a "
            "first event, or count_events=true for the running count."
        )
    long_rows = spans.stop - spans.start > MAX_ROW_STEPS
    delayed = statuses.events[long_rows & (statuses.events > 1)].sum()
    total = statuses.events.sum()
    if statuses.event_time is spans.stop and delayed > MAX_DELAYED_EVENT_SHARE * total:
        audit.warn(
            "events_in_long_rows",
            f"{delayed / total:.0%} of the events are counted in rows that "
            "span several steps, and all fall at their row's stop, so the counts at earlier times "
            "are too low.",
            "End a row at each event, or raise every to the length of the rows.",
        )


# A study has a closing time if this many subjects, and this share, stop together at the last time.
MIN_CLOSING_SUBJECTS, MIN_CLOSING_SHARE = 10, 0.05
NEARLY_ALL = 0.9


def _question_reversal(
    rows: Rows, spans: Intervals, statuses: Statuses, closing: Array, audit: Audit
) -> None:
    """Warn of an outcome that seems to mark censoring, and not the event.

    When a study ends, all who remain are censored at once. Events do not come like that.
    """
    stop, events = spans.stop[closing], statuses.events[closing] > 0
    last = stop == stop.max()
    study_closes = last.sum() >= max(MIN_CLOSING_SUBJECTS, MIN_CLOSING_SHARE * len(stop))
    if study_closes and events[last].mean() > NEARLY_ALL > events[~last].mean():
        audit.warn(
            "censoring_as_event",
            f"Nearly all of the {last.sum():,} subjects who are followed longest have the event "
            f"at that very time, so {rows.columns.single['outcome'].name!r} may mark censoring.",
            "If it does, name its other value with event=, as in event=[0].",
            serious=True,
        )
