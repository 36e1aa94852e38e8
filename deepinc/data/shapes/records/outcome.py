"""Reads the outcome over time, and whatever ends follow-up before the records stop."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array, is_binary
from deepinc.data.columns.column import Column
from deepinc.data.columns.values import label
from deepinc.data.layout import Layout
from deepinc.data.shapes.records.variables import CohortVariables
from deepinc.data.shapes.rows import event_test, marked_rows, read_outcome, require_used
from deepinc.data.shapes.statuses import require_event
from deepinc.data.timeline import Outcomes, earliest, last_values
from deepinc.errors import InputError


@dataclass(frozen=True, eq=False)
class FollowUp:
    """One outcome of all the members, and how long each is followed for it."""

    column: Column  # the outcome's values, to describe
    outcomes: Outcomes  # after time zero
    end: Array  # of each subject's follow-up
    measured: bool  # the outcome is a measure, and no event
    earlier: Array  # each subject's events up to time zero


def outcome_layouts(variables: CohortVariables) -> list[Layout]:
    """Return the layout of each outcome alone, and then of each control."""
    layout, layouts = variables.database.layout, []
    if not layout.has_several_outcomes:
        return [layout]
    for name in (*layout.outcomes, *layout.controls):
        records = variables.records(name)
        column = records.values if records else variables.column(name, "outcome")
        holds = event_test(column) if column else lambda value: False
        layouts.append(layout.for_outcome(name, holds))
    require_used(layout, layouts)
    return layouts


def follow_up_of(variables: CohortVariables, stop: Array) -> FollowUp:
    """Return the follow-up for a layout with one outcome. `stop` is in steps."""
    layout, audit, n = variables.database.layout, variables.database.audit, variables.n
    competing_values = [value for value in layout.competing if not variables.records(label(value))]
    if competing_values and not layout.event:
        variables.database.required(competing_values[0], "competing")
    # Keep in `competing` only the values of the outcome itself.
    value_layout = replace(layout, competing=competing_values)
    records = variables.records(layout.outcome)
    has_values = bool(records and records.values and (layout.declares_event or not records.covers))
    if records is None:
        column, subject, time = variables.column(str(layout.outcome), "outcome"), np.arange(n), stop
        value, competing = read_outcome(column, value_layout, audit)
        require_event(column, value, layout)
        what = f"have an empty {column.name!r}, which is read as no event"
        blank = np.isnan(value) & (value == 0).any()
        ids = variables.database.ids[variables.cohort.members]
        audit.set_aside(
            "blank_status", blank, ids, what, "If it is unknown, stop them when last known."
        )
    else:
        subject, time = records.subject, variables.steps(records.subject, records.time)
        column = Column(records.name, pd.Series(np.bincount(subject, time > 0, n).clip(max=1)))
        value, competing = np.ones(len(time)), np.zeros(len(time), bool)
        if has_values and records.values:
            column = records.values
            value, competing = read_outcome(column, value_layout, audit)
        if not has_values or (not layout.declares_event and is_binary(value)):
            _question_everyones_event(variables)

    competing_records = [
        ("competing", label(value)) for value in layout.competing if value not in competing_values
    ]
    ending = earliest(subject, time, n, competing & (time > 0))
    ending = np.minimum(
        ending, _first_of(variables, [*competing_records, ("ended", layout.ended)], stop)
    )
    left = _first_of(
        variables, [("censored", layout.censored), ("observed", layout.observed)], stop
    )
    end = np.min([stop, ending, left], axis=0)

    measured = has_values and not layout.declares_event
    final = None
    if measured and np.isfinite(ending).any():
        final = last_values(subject, time, value, n, time <= ending[subject])
        ending = _ending_with_a_value(
            variables, column, np.where(ending <= end, ending, np.inf), final
        )
    known = ~np.isnan(value) if measured else value > 0
    kept, early = known & (time > 0), known & (time <= 0) & (not measured)
    if not measured and not layout.count_events:
        end = np.minimum(end, earliest(subject, time, n, kept))
        kept &= ~pd.MultiIndex.from_arrays([subject, time, kept]).duplicated()  # one at a moment
    ending = np.where(ending <= end, ending, np.inf)
    outcomes = Outcomes.of_spans(subject[kept], time[kept], value[kept], ending, final)
    earlier = np.bincount(subject[early], value[early], n)
    return FollowUp(column, outcomes, end, measured, earlier)


def _ending_with_a_value(
    variables: CohortVariables, column: Column, ending: Array, final: Array
) -> Array:
    """Return the times of competing events, for those who have a measure's value by then.

    They keep that value afterwards. Those who have none count as leaving instead.
    """
    audit, ids = variables.database.audit, variables.database.ids[variables.cohort.members]
    audit.set_aside(
        "measure_after_event",
        np.isfinite(ending) & ~np.isnan(final),
        ids,
        f"have a competing event, after which {column.name!r} keeps its last value",
        "The estimate is the mean of the last value while alive; quote the event's risk beside it.",
    )
    audit.set_aside(
        "no_measure_before_event",
        np.isfinite(ending) & np.isnan(final),
        ids,
        f"have a competing event before any value of {column.name!r}, and count as having left",
        f"To avoid that, make a value a criterion, as in eligible: 'time_since({column.name} > 0) "
        "< 1y'.",
    )
    return np.where(np.isnan(final), np.inf, ending)


MAX_ONE_RECORD_SHARE = 0.95  # of the subjects; if more have just one, it may mark censoring too


def _question_everyones_event(variables: CohortVariables) -> None:
    """Warn if almost everyone has just one record of the outcome."""
    database = variables.database
    records = database.selection(database.layout.outcome)
    assert records is not None
    if (
        np.mean(np.bincount(records.subject, minlength=len(database.ids)) == 1)
        > MAX_ONE_RECORD_SHARE
    ):
        database.audit.warn(
            "censoring_as_event",
            f"Almost everyone has just one record of {records.name!r}, as in a table of event "
            "times.",
            "If a column says which are censored, name it as that table's value, and give its "
            "events, as in event=[1].",
            serious=True,
        )


def _first_of(
    variables: CohortVariables, marks: list[tuple[str, str | None]], stop: Array
) -> Array:
    """Return when any of these (role, name) pairs first happens after time zero, or infinity."""
    first, described = np.full(variables.n, np.inf), variables.database.audit.columns
    for role, name in ((role, name) for role, name in marks if name is not None):
        if (records := variables.records(name)) is None:
            column = variables.column(name, role)
            described.append((column.name, role, "at the stop"))
            first = np.minimum(first, np.where(marked_rows(column, role), stop, np.inf))
            continue
        if role == "observed":
            raise InputError(
                f"observed cannot be the records {name!r}. Name those of leaving as censored=."
            )
        described.append((records.name, role, "the first record"))
        time = variables.steps(records.subject, records.time)
        first = np.minimum(first, earliest(records.subject, time, variables.n, time > 0))
    return first
