"""Turns one table of visits or spells into a `Timeline`, for one outcome or several."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from deepinc.data.audit import Audit
from deepinc.data.columns.column import Column
from deepinc.data.io.tables import Table
from deepinc.data.layout import Layout
from deepinc.data.names import fold, named_like
from deepinc.data.shapes.eligibility import TableCriteria
from deepinc.data.shapes.roles import select_columns
from deepinc.data.shapes.rows import Rows, event_test, read_outcome, read_rows, require_used
from deepinc.data.shapes.spells import read_spells
from deepinc.data.shapes.visits import read_visits
from deepinc.data.timeline import Columns, Timeline


def read_table(
    table: Table,
    layout: Layout,
    by: Sequence[str],
    only: str | None,
    criteria: Sequence[str],
    audit: Audit,
) -> tuple[Timeline, list[Rows]]:
    """Return the table's timeline, and the rows of each outcome.

    `criteria` has the names that `eligible` reads.
    """
    all_rows: list[Rows] = []
    timelines: list[Timeline] = []
    for columns in _each_outcome(select_columns(table, layout, by, only, criteria, audit)):
        # Only the first outcome describes the columns and the subjects, which all of them share.
        outcome_audit = Audit() if timelines else audit
        rows = read_rows(columns, outcome_audit)
        read_timeline = read_spells if columns.layout.stop else read_visits
        all_rows.append(rows)
        timelines.append(read_timeline(rows, outcome_audit))
        if outcome_audit is not audit:
            audit.adopt(outcome_audit)
    if layout.stop and all_rows[1:]:
        _question_shared_stop(all_rows, audit)
    timeline = timelines[0]
    for further in timelines[1 : len(layout.outcomes)]:  # controls stay out of the history
        name = further.columns.single["outcome"].name
        past = {f"{name}: {what}": v for what, v in further.earlier.items() if "treat" not in what}
        timeline = replace(timeline, earlier=timeline.earlier | past)
    if layout.blanks == "unchanged":
        timeline = timeline.with_values_held()
    if layout.eligible and not audit.pretraining:
        timeline = replace(timeline, criteria=TableCriteria(timelines, layout, audit))
    return timeline.with_codes_of_rows().sharing(timelines, layout.controls), all_rows


def _question_shared_stop(all_rows: list[Rows], audit: Audit) -> None:
    """Warn of an event that is dated at the end of follow-up, since each subject has one row."""
    audit.look_for("shared_stop", "several events with one time between them")
    for rows in all_rows:
        name, layout = rows.columns.single["outcome"].name, rows.layout
        if not layout.declares_event or (rows.count() > 1).any():
            continue
        if ((rows.outcome > 0) & ~np.asarray(rows.columns.competing) & ~rows.ended).any():
            audit.warn(
                "shared_stop",
                f"Each subject has one row, so {name!r} is taken to happen at {layout.stop!r}, "
                "when follow-up ends.",
                "If it has a time of its own, give it a row of its own, with that time as the "
                "stop. If it does end follow-up, name it in competing=.",
                serious=True,
            )


def _each_outcome(columns: Columns) -> list[Columns]:
    """Return the columns as they would be with each outcome alone. All keep the same rows."""
    if not columns.outcomes:
        return [columns]
    layout, per_outcome = columns.layout, []
    for column in columns.outcomes:
        outcome_layout = layout.for_outcome(column.name, event_test(column))
        if fold(column.name) in map(fold, layout.controls) or layout.stop:
            outcome_layout = _with_event_declared(outcome_layout, column)
        per_outcome.append(
            replace(columns, layout=outcome_layout, single=columns.single | {"outcome": column})
        )
    require_used(layout, [alone.layout for alone in per_outcome])
    competing = np.zeros(len(columns.single["id"].cells), bool)
    for alone in per_outcome:
        events, competing_rows = read_outcome(alone.single["outcome"], alone.layout, Audit())
        competing |= competing_rows
        if fold(alone.layout.outcome) in map(fold, layout.competing):
            competing |= events > 0
    return [replace(alone, competing=competing) for alone in per_outcome]


def _with_event_declared(layout: Layout, column: Column) -> Layout:
    """Declare 1 as the event of a 0/1 column, whose rows go on after it for the other outcomes."""
    answers = column.answers()
    if layout.declares_event or answers is None or not (answers == 1).any():
        return layout
    if named_like("survival", column.name):  # 1 may be no event, which the reader will ask
        return layout
    return replace(layout, event=[1])
