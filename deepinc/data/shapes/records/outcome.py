"""The outcome in time, and whatever ends follow-up before the records stop."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array, is_binary
from deepinc.data.columns.cells import label
from deepinc.data.columns.column import Column
from deepinc.data.layout import Layout
from deepinc.data.shapes.records.meanings import Meanings
from deepinc.data.shapes.rows import event_test, marked_rows, read_outcome, require_used
from deepinc.data.shapes.statuses import require_event
from deepinc.data.timeline import Outcomes, earliest, last_values
from deepinc.errors import InputError

_EVERYONE = 0.95  # the share of subjects with one record, past which it may mark censoring too


@dataclass(frozen=True, eq=False)
class Fates:
    column: Column  # the outcome's values, to describe
    outcomes: Outcomes  # after time zero
    end: Array  # of each subject's follow-up
    measured: bool
    earlier: Array  # each subject's events up to time zero


def outcome_layouts(meanings: Meanings) -> list[Layout]:
    """The layout of each outcome alone, and then of each control."""
    layout, layouts = meanings.base.layout, []
    if not layout.has_several_outcomes:
        return [layout]
    for name in (*layout.outcomes, *layout.controls):
        records = meanings.records(name)
        column = records.values if records else meanings.column(name, "outcome")
        holds = event_test(column) if column else lambda value: False
        layouts.append(layout.for_outcome(name, holds))
    require_used(layout, layouts)
    return layouts


def fates_of(meanings: Meanings, stop: Array) -> Fates:
    """What becomes of each subject, for a study with one outcome."""
    layout, audit, n = meanings.base.layout, meanings.base.audit, meanings.n
    codes = [value for value in layout.competing if not meanings.records(label(value))]
    if codes and not layout.event:
        meanings.base.required(codes[0], "competing")
    coded, records = replace(layout, competing=codes), meanings.records(layout.outcome)
    valued = bool(records and records.values and (layout.declares_event or not records.covers))
    if records is None:
        column, subject, time = meanings.column(str(layout.outcome), "outcome"), np.arange(n), stop
        value, competing = read_outcome(column, coded, audit)
        require_event(column, value, layout)
        what = f"have an empty {column.name!r}, which is read as no event"
        blank = np.isnan(value) & (value == 0).any()
        ids = meanings.base.ids[meanings.cohort.members]
        audit.set_aside(
            "blank_status", blank, ids, what, "If it is unknown, stop them when last known."
        )
    else:
        subject, time = records.subject, meanings.steps(records.subject, records.time)
        column = Column(records.name, pd.Series(np.bincount(subject, time > 0, n).clip(max=1)))
        value, competing = np.ones(len(time)), np.zeros(len(time), bool)
        if valued and records.values:
            column = records.values
            value, competing = read_outcome(column, coded, audit)
        if not valued or (not layout.declares_event and is_binary(value)):
            _question_everyones_event(meanings)

    rivals = [("competing", label(value)) for value in layout.competing if value not in codes]
    ending = earliest(subject, time, n, competing & (time > 0))
    ending = np.minimum(ending, _first_of(meanings, [*rivals, ("ended", layout.ended)], stop))
    left = _first_of(meanings, [("censored", layout.censored), ("observed", layout.observed)], stop)
    measured, end = valued and not layout.declares_event, np.min([stop, ending, left], axis=0)
    final = None
    if measured and np.isfinite(ending).any():
        final = last_values(subject, time, value, n, time <= ending[subject])
        ending = _ending_with_a_value(
            meanings, column, np.where(ending <= end, ending, np.inf), final
        )
    known = ~np.isnan(value) if measured else value > 0
    kept, early = known & (time > 0), known & (time <= 0) & (not measured)
    if not measured and not layout.count_events:
        end = np.minimum(end, earliest(subject, time, n, kept))
        kept &= ~pd.MultiIndex.from_arrays([subject, time, kept]).duplicated()  # one at a moment
    ending = np.where(ending <= end, ending, np.inf)
    outcomes = Outcomes.of_spans(subject[kept], time[kept], value[kept], ending, final)
    return Fates(column, outcomes, end, measured, np.bincount(subject[early], value[early], n))


def _ending_with_a_value(meanings: Meanings, column: Column, ending: Array, final: Array) -> Array:
    """A measure keeps its last value after a competing event. Those who have none leave instead."""
    audit, ids = meanings.base.audit, meanings.base.ids[meanings.cohort.members]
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


def _question_everyones_event(meanings: Meanings) -> None:
    base = meanings.base
    records = base.selection(base.layout.outcome)
    assert records is not None
    if np.mean(np.bincount(records.subject, minlength=len(base.ids)) == 1) > _EVERYONE:
        base.audit.warn(
            "censoring_as_event",
            f"Almost everyone has just one record of {records.name!r}, as in a table of event "
            "times.",
            "If a column says which are censored, name it as that table's value, and give its "
            "events, as in event=[1].",
            serious=True,
        )


def _first_of(meanings: Meanings, marks: list[tuple[str, str | None]], stop: Array) -> Array:
    """When any of these, each with its role, first happens after time zero; or infinity."""
    first, described = np.full(meanings.n, np.inf), meanings.base.audit.columns
    for role, name in ((role, name) for role, name in marks if name is not None):
        if (records := meanings.records(name)) is None:
            column = meanings.column(name, role)
            described.append((column.name, role, "at the stop"))
            first = np.minimum(first, np.where(marked_rows(column, role), stop, np.inf))
            continue
        if role == "observed":
            raise InputError(
                f"observed cannot be the records {name!r}. Name those of leaving as censored=."
            )
        described.append((records.name, role, "the first record"))
        time = meanings.steps(records.subject, records.time)
        first = np.minimum(first, earliest(records.subject, time, meanings.n, time > 0))
    return first
