"""From a table to a `Study`: its timeline, the `Panel`, and an audit of how it was read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from deepinc.data.audit import Audit
from deepinc.data.io.tables import Table
from deepinc.data.layout import Layout, names_in
from deepinc.data.preview import preview
from deepinc.data.review.columns import review_columns
from deepinc.data.review.entry import review_entry
from deepinc.data.review.leaks import review_leaks, row_outcomes
from deepinc.data.review.readings import review_readings
from deepinc.data.rules.study import names_read
from deepinc.data.shapes.records.meds import shards_of
from deepinc.data.shapes.records.timeline import read_records
from deepinc.data.shapes.rows import Rows
from deepinc.data.shapes.table import read_table
from deepinc.data.steps.cut import cut
from deepinc.data.steps.trials import stack_trials
from deepinc.data.study import Study
from deepinc.data.timeline import Timeline


def read_study(
    table: Table,
    layout: Layout,
    by: Any = None,
    only: str | None = None,
    previewed: bool = False,
    keeps_steps: bool = False,
    audit: Audit | None = None,
) -> Study:
    """`by` names the columns of subgroups; `only` names a 0/1 column of the rows where delta acts.

    With `keeps_steps`, the steps are never divided, whatever the layout allows.
    """
    audit = audit or Audit()
    timeline, rows = _read_timeline(table, layout, names_in(by), only, audit)
    keeps_steps = keeps_steps or layout.propensity is not None  # a chance is for a whole step
    panel, grid, entries = cut(replace(timeline, keeps_steps=keeps_steps), audit)
    study = Study(panel, audit)
    alone = study.each_outcome()
    for k, (one, own) in enumerate(zip(alone, timeline.each_outcome or [timeline], strict=False)):
        outcomes = row_outcomes(rows[k].position, rows[k].outcome) if rows else None
        review_leaks(own.columns, one, outcomes, grid.rows[one.panel.seen])
    review_columns((timeline.each_outcome or [timeline])[0].columns, alone[0], previewed)
    review_readings(timeline, study)
    review_entry(timeline, grid.subjects, alone[0])
    shown = preview(timeline.columns, study) if previewed else ""
    return Study(
        stack_trials(panel, entries, timeline, audit) if layout.trials else panel, audit, shown
    )


def read_for_pretraining(table: Table, layout: Layout, substeps: int = 1) -> Study:
    """Everyone in the table or, if the layout has criteria, those whom they leave out.

    The treatment and the outcome need not be named. Each step is divided into `parts`.
    """
    audit = Audit(left_out=layout.has_criteria, pretraining=True)
    layout = layout.with_placeholders()
    layout = replace(layout, outcome=layout.outcomes[0], controls=(), propensity=None)
    timeline, _ = _read_timeline(table, layout, (), None, audit)
    if substeps > 1:
        timeline = timeline.divided(substeps)
    return Study(cut(replace(timeline, keeps_steps=True), audit)[0], audit)


def _read_timeline(
    table: Table, layout: Layout, by: Sequence[str], only: str | None, audit: Audit
) -> tuple[Timeline, list[Rows]]:
    """For a table of rows, also gives those of each outcome."""
    read = names_read(table, layout)
    if layout.has_records or shards_of(table):
        return read_records(table, layout, by, only, read, audit), []
    return read_table(table, layout, by, only, read, audit)
