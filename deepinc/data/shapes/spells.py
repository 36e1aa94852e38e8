"""Turns start-stop rows into a `Timeline`. A row holds on (start, stop]."""

from __future__ import annotations

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.durations import calendar_days, rounding_of, shown_length, shown_time
from deepinc.data.panel import TREATMENT_BEFORE
from deepinc.data.shapes.clocks import StepGrid, step_for_spells
from deepinc.data.shapes.intervals import Intervals, read_intervals, with_both_ends
from deepinc.data.shapes.levels import merged_states, merged_treatments
from deepinc.data.shapes.rows import Rows, from_first_treatment, question_last_events
from deepinc.data.shapes.statuses import Statuses, read_statuses
from deepinc.data.timeline import Outcomes, RowDates, Timeline, Treatments, last_values
from deepinc.errors import InputError


def read_spells(rows: Rows, audit: Audit) -> Timeline:
    """Return the timeline of these start-stop rows, with their times in steps."""
    rows, written = read_intervals(rows, audit)
    layout, dated = rows.layout, written.dated
    origin = written.start[~written.aside].min(initial=written.stop.max()) if dated else 0.0
    entry, entered = None, np.ones(len(rows.subject), bool)
    if layout.clock == "entry":
        entry, entered = from_first_treatment(rows, written.start, audit)
    zero = origin if entry is None else entry[rows.subject]
    if layout.every is None:
        raise InputError(
            f"With stop=, give the length of a step too. For this table, try "
            f"every={_suggested_step(rows, written, zero)}; until= then sets the last time of "
            "interest."
        )
    rounding = rounding_of(np.concatenate([written.start, written.stop]))
    grid = StepGrid.of(layout, dated, rounding, own_zeros=entry is not None)
    spans = with_both_ends(rows, written, lambda times: grid.in_steps(times, zero), audit)
    spans = spans.map(lambda times: grid.in_steps(times, zero))
    since = "entry" if entry is not None else shown_time(origin, dated)
    axis = grid.labelled_axis(
        spans.stop[entered].max(), origin if entry is None else None, since, audit
    )

    statuses = read_statuses(rows, spans, audit)
    question_last_events(rows, spans.stop, audit)
    end, outcomes, earlier = _outcomes(rows, spans, statuses, entered, audit)
    earlier[TREATMENT_BEFORE] = last_values(
        rows.subject, spans.start, rows.treatment, len(rows.ids), spans.start < 0
    )
    # A test on a row of its own is not undone by the next visit's blank.
    has_test_rows = (spans.aside & (spans.start < end[rows.subject])).any()
    dates = RowDates(
        rows.subject, spans.start, np.inf if has_test_rows else spans.hold, row=rows.position
    )
    covariates = rows.covariates(dates)
    covariates += merged_treatments(rows, spans.start)
    covariates += merged_states(rows, statuses.state_time, lagged=False)
    used = entered & ~spans.aside
    return Timeline(
        rows.columns,
        rows.ids,
        axis,
        Treatments(
            *(values[used] for values in (rows.subject, spans.start, spans.hold)),
            value=rows.treatment[used],
            row=rows.position[used],
        ),
        outcomes,
        covariates,
        dates,
        end,
        entry=entry,
        cut_short=entry is not None and grid.cut_short(entry, written.stop.max(), axis),
        earlier=earlier,
    )


def _suggested_step(rows: Rows, spans: Intervals, zero: Array | float) -> str:
    """Return a value for `every` that suits these rows, in calendar months if those fit."""

    def step(elapsed: Intervals) -> float:
        return step_for_spells(elapsed.start, rows.latest(elapsed.stop)[rows.count() > 0])

    if spans.dated:
        monthly = shown_length(step(spans.map(lambda times: calendar_days(times, zero))), True)
        if monthly.endswith("mo"):
            return monthly
    return shown_length(step(spans.map(lambda times: times - zero)), spans.dated)


def _outcomes(
    rows: Rows, spans: Intervals, statuses: Statuses, entered: Array, audit: Audit
) -> tuple[Array, Outcomes, dict[str, Array]]:
    """Return the end of each subject's follow-up, the events in it, and those before it."""
    events, counting = statuses.events > 0, rows.layout.count_events
    ending = rows.earliest(statuses.end_time, statuses.ended & entered)
    left = rows.earliest(spans.stop, statuses.left & entered)
    end = np.minimum(np.minimum(ending, left), rows.latest(spans.stop, entered))
    what = "have rows after a competing event or a mark of leaving, which are not used"
    remedy = "If the mark stands for the subject as a whole, keep it on their last row only."
    after_end = np.where(spans.repeats, spans.start, spans.stop) > end[rows.subject]
    audit.set_aside(
        "rows_after_end", rows.count(after_end & entered & ~spans.aside) > 0, rows.ids, what, remedy
    )

    early = ~entered | (statuses.event_time < 0) | ((statuses.event_time == 0) & (spans.start < 0))
    earlier = np.bincount(rows.subject, statuses.events * early, len(rows.ids))
    # Someone whose follow-up was over before the origin never enters.
    first_event = rows.earliest(statuses.event_time, events & entered & (not counting))
    over_before_origin = (np.minimum(first_event, ending) <= 0) & (
        rows.earliest(spans.start, entered) < 0
    )
    kept = events & ~early
    ending = np.where(ending <= end, ending, np.inf)
    outcomes = Outcomes.of_spans(
        rows.subject[kept], statuses.event_time[kept], statuses.events[kept], ending
    )
    return (
        np.where(over_before_origin, -np.inf, end),
        outcomes,
        {"the events before the first step": earlier},
    )
