"""From a table to a `Study`: its timeline, the `Panel`, and an audit of how it was read."""

from __future__ import annotations

from dataclasses import replace

from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.io.tables import Table
from deepinc.data.layout import Layout
from deepinc.data.preview import preview
from deepinc.data.review.columns import review_columns
from deepinc.data.review.entry import review_entry
from deepinc.data.review.leaks import review_leaks, row_outcomes
from deepinc.data.review.readings import review_readings
from deepinc.data.shapes.records.meds import shards_of
from deepinc.data.shapes.records.timeline import read_records
from deepinc.data.shapes.roles import select
from deepinc.data.shapes.rows import read_rows
from deepinc.data.shapes.spells import read_spells
from deepinc.data.shapes.visits import read_visits
from deepinc.data.steps.cut import cut
from deepinc.data.study import Study
from deepinc.data.timeline import Timeline


def read_study(
    table: Table,
    layout: Layout,
    by: str | None = None,
    only: str | None = None,
    previewed: bool = False,
    keeps_steps: bool = False,
) -> Study:
    """`by` names a column of subgroups; `only` names a 0/1 column of the rows where delta acts.

    With `keeps_steps`, the steps are never divided, whatever the layout allows.
    """
    audit = Audit()
    timeline, outcomes = _read_timeline(table, layout, by, only, audit)
    panel, cells = cut(replace(timeline, keeps_steps=keeps_steps), audit)
    study = Study(panel, audit)
    review_leaks(timeline.columns, study, outcomes, cells.rows[panel.seen])
    review_columns(timeline.columns, study, previewed)
    review_readings(timeline, study)
    review_entry(timeline, cells.subjects, study)
    return Study(panel, audit, preview(timeline.columns, study) if previewed else "")


def read_for_pretraining(table: Table, layout: Layout, parts: int = 1) -> Study:
    """Everyone in the table or, if the layout has criteria, those whom they leave out.

    The treatment and the outcome need not be named. Each step is divided into `parts`.
    """
    audit = Audit(left_out=layout.has_criteria)
    timeline, _ = _read_timeline(table, layout.with_placeholders(), None, None, audit)
    if parts > 1:
        timeline = timeline.divided(parts)
    return Study(cut(replace(timeline, keeps_steps=True), audit)[0], audit)


def _read_timeline(
    table: Table, layout: Layout, by: str | None, only: str | None, audit: Audit
) -> tuple[Timeline, Array | None]:
    """For a table of rows, also gives `row_outcomes`."""
    if layout.has_records or shards_of(table):
        return read_records(table, layout, by, only, audit), None
    rows = read_rows(select(table, layout, by, only, audit), audit)
    timeline = (read_spells if rows.layout.stop else read_visits)(rows, audit)
    if layout.blanks == "unchanged":
        timeline = timeline.with_values_held()
    return timeline.with_codes_of_rows(), row_outcomes(rows.position, rows.outcome)
