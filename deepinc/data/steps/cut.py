"""Cuts a `Timeline` into a `Panel`. `cut` calls the other modules of this package in order."""

from __future__ import annotations

from typing import NoReturn

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.columns.features import describe_values
from deepinc.data.layout import Layout
from deepinc.data.panel import Panel
from deepinc.data.steps.asof import place_codes
from deepinc.data.steps.design import read_design, read_weights
from deepinc.data.steps.follow_up import FollowUp, follow
from deepinc.data.steps.grid import StepGrid
from deepinc.data.steps.history import read_history
from deepinc.data.steps.outcome_checks import refuse_reversed
from deepinc.data.steps.outcome_kind import Outcome
from deepinc.data.steps.person_time import count_person_time
from deepinc.data.steps.several_outcomes import follow_several
from deepinc.data.steps.spans import place_spans
from deepinc.data.steps.subgroups import read_groups
from deepinc.data.steps.substeps import choose_substeps
from deepinc.data.steps.treatment import (
    add_last_dose,
    read_eligible,
    treatment_fields,
    with_known_propensity,
)
from deepinc.data.steps.trials import enrol
from deepinc.data.steps.visits import place_visits
from deepinc.data.timeline import Columns, Timeline
from deepinc.errors import InputError

_KINDS = {"continuous": "number", "binary": "0/1", "risk": "event, estimated as a cumulative risk"}


def cut(timeline: Timeline, audit: Audit) -> tuple[Panel, StepGrid, Array]:
    """Cut a timeline into steps, and record in the audit what was read and what was lost.

    Returns the panel; the grid of its subjects, which tells where each step came from; and, as
    (n, trials), who enters each sequential trial. Without the setting `trials`, there is one.
    """
    columns = timeline.columns.single
    if timeline.end is not None:
        timeline = choose_substeps(timeline, audit)

    # Where each subject's follow-up stops.
    several = None
    if timeline.each_outcome:
        everyone = _place(timeline, Audit(flow=[*audit.flow]))
        follow_up, several = follow_several(timeline, _place_and_follow, audit)
    else:
        everyone, follow_up = _place_and_follow(timeline, audit)
    outcome, entered = follow_up.outcome, follow_up.length > 0

    # Who is analysed.
    weights = read_weights(columns.get("weights"), everyone, entered, audit)
    keep = entered & (weights > 0)
    if not keep.any() or np.isnan(outcome.values[keep]).all():
        _refuse_empty(timeline.layout, bool(keep.any()))
    audit.lose("a weight of 0", entered[~keep].sum(), follow_up.outcomes[~keep].sum())
    steps_at_risk = follow_up.length
    if several is not None:
        steps_at_risk = several.steps_free_of_events(follow_up.length)
    entries = enrol(timeline, everyone, np.where(keep, steps_at_risk, 0), follow_up.outcomes, audit)
    keep &= entries.any(1)

    # Their arrays.
    grid, length, y = everyone.take(keep), follow_up.length[keep], outcome.values[keep]
    present = grid.steps < length[:, None]
    seen = present & grid.seen
    groups = read_groups(columns, grid, audit)
    covariates, baseline = read_history(timeline, grid, present, y, audit)
    if several is not None:
        several.add_pasts(covariates, keep, present)
    treatment = treatment_fields(grid, present, timeline, audit)
    if "doses" in treatment:
        add_last_dose(covariates, treatment["doses"], treatment["dose"], grid, present)
    eligible = read_eligible(columns.get("only"), (covariates, baseline), grid, seen, audit)
    design = read_design(columns, everyone, keep, entered, audit)
    panel = Panel(
        times=grid.times,
        kind=outcome.kind,
        final_only=outcome.final_only,
        ids=grid.ids,
        length=length,
        ended=follow_up.ended[keep],
        baseline=baseline.joined(),
        covariates=covariates.joined(),
        outcome=y,
        eligible=eligible,
        **design,
        weights=weights[keep],
        **groups,
        unseen=present & ~seen,
        **treatment,
        baseline_names=tuple(baseline.names),
        covariate_names=tuple(covariates.names),
        parts=timeline.axis.substeps,
        at_ends=timeline.for_first_outcome.measured,
        codes=place_codes(timeline.codes, grid, present, audit),
        **(several.fields(keep) if several else {}),
    ).with_attendance_gate()
    if "propensity" in columns:
        panel = with_known_propensity(panel, columns["propensity"].name, covariates, audit)

    _record_time_scale(timeline, audit)
    audit.terms = [baseline.terms, covariates.terms]
    if timeline.end is not None:
        of_first_outcome = panel.for_outcome(0) if several else panel
        count_person_time(timeline.for_first_outcome, of_first_outcome, keep, audit)
    audit.close(panel.n, follow_up.outcomes[keep].sum())
    return panel, grid, entries[keep]


def _place(timeline: Timeline, audit: Audit) -> StepGrid:
    if timeline.end is None:
        return place_visits(timeline, audit)
    return place_spans(timeline, audit)


def _place_and_follow(timeline: Timeline, audit: Audit) -> tuple[StepGrid, FollowUp]:
    """Return the grid of a timeline with one outcome, and where each subject's follow-up stops."""
    grid = _place(timeline, audit)
    refuse_reversed(timeline.columns.single, grid.censored, grid.outcome)
    follow_up = follow(grid, timeline.layout, audit)
    description = _describe_outcome(follow_up.outcome, timeline.columns)
    audit.columns.append((grid.outcome_name, "outcome", description))
    return grid, follow_up


def _describe_outcome(outcome: Outcome, columns: Columns) -> str:
    layout = columns.layout
    kind = "running count of events" if layout.count_events else _KINDS[outcome.kind]
    for name in ("event", "competing"):
        if values := getattr(layout, name):
            kind += f"; {name} if {' or '.join(map(str, values))}"
    if outcome.final_only:
        kind += ", final"
    return f"{kind}: {describe_values(columns.single['outcome'])}"


def _refuse_empty(layout: Layout, anyone_entered: bool) -> NoReturn:
    """Raise the error for a study in which nobody has a first treatment, or else an outcome."""
    clock_advice = ""
    if layout.clock == "study":
        clock_advice = " To count time from each subject's own entry, give clock=entry."
    if not anyone_entered:
        raise InputError(f"No subject has a treatment at the first time.{clock_advice}")
    gaps_advice = "" if layout.gaps == "carry" else ", or give gaps=carry"
    raise InputError(
        "No subject has an outcome during follow-up. If the outcome comes from a closing visit "
        f"without a treatment, move it to the row before{gaps_advice}.{clock_advice}"
    )


def _record_time_scale(timeline: Timeline, audit: Audit) -> None:
    axis = timeline.axis
    audit.dated = axis.dated
    audit.spacing = axis.spacing if timeline.end is None else axis.every
    if timeline.layout.every is not None:
        audit.step_length = axis.every / axis.substeps
