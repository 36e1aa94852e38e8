"""Reads a table into a `Study`: first as a timeline, then cut into steps, and then reviewed."""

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
    """Read a table by its layout, and return the panel with the audit of how it was read.

    `by` names the columns of subgroups, and `only` a 0/1 column of the rows where delta acts.
    `previewed` adds a preview of a few subjects, and the further notes that `check` gives.
    With `keeps_steps`, the steps are never divided, whatever the layout allows.
    """
    audit = audit or Audit()
    timeline, rows = _read_timeline(table, layout, names_in(by), only, audit)
    keeps_steps = keeps_steps or layout.propensity is not None  # a chance is for a whole step
    panel, grid, entries = cut(replace(timeline, keeps_steps=keeps_steps), audit)

    study = Study(panel, audit)
    by_outcome, timelines = study.each_outcome(), timeline.each_outcome or [timeline]
    for k, single in enumerate(by_outcome):
        outcomes = row_outcomes(rows[k].position, rows[k].outcome) if rows else None
        review_leaks(timelines[k].columns, single, outcomes, grid.rows[single.panel.seen])
    review_columns(timelines[0].columns, by_outcome[0], previewed)
    review_readings(timeline, study)
    review_entry(timeline, grid.subjects, by_outcome[0])

    shown = preview(timeline.columns, study) if previewed else ""
    if layout.trials:
        panel = stack_trials(panel, entries, timeline, audit)
    return Study(panel, audit, shown)


def read_for_pretraining(table: Table, layout: Layout, substeps: int = 1) -> Study:
    """Return the study of everyone in the table or, with criteria, of those whom they leave out.

    The treatment and the outcome need not be named. Each step is divided into `substeps`.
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
    """Return the table's timeline and, unless it has dated records, the rows of each outcome."""
    criteria_names = names_read(table, layout)
    if layout.has_records or shards_of(table):
        return read_records(table, layout, by, only, criteria_names, audit), []
    return read_table(table, layout, by, only, criteria_names, audit)
