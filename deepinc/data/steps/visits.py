"""Places visits on the grid: each is the decision of the nearest step."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from deepinc.data.arrays import Array, is_binary
from deepinc.data.audit import Audit
from deepinc.data.columns.features import Feature
from deepinc.data.steps.grid import StepGrid, empty_grid
from deepinc.data.timeline import (
    Dates,
    Timeline,
    Variable,
    earliest,
    follows,
    last_in_each,
    nearest_step,
)

MAX_ROUNDING = 0.05  # of a step; an event that comes later than this has a date of its own


def place_visits(timeline: Timeline, audit: Audit) -> StepGrid:
    """Return the visits on the grid of subjects by steps.

    Of two visits in one step the nearer counts, but an event on either is kept.
    """
    visits, outcomes = timeline.treatments, timeline.outcomes
    steps = nearest_step(visits.time)
    # For each subject and step, the visit that gives the treatment, and that for the outcome.
    treatment_visit = empty_grid(timeline)
    shape, size = treatment_visit.shape, treatment_visit.size
    subject_step = visits.subject * shape[1] + steps
    treatment_visit.ravel()[subject_step] = np.arange(len(subject_step))
    outcome_visit = treatment_visit
    punctual = np.array_equal(steps, visits.time)
    crowded = (treatment_visit >= 0).sum() < len(subject_step)
    if crowded or not punctual:
        events = _events(timeline)
        final = outcomes.ended if timeline.layout.count_events else outcomes.ended | events
        late = final & np.isnan(visits.value) & (visits.time > steps + MAX_ROUNDING)
        _question_own_dates(late, final, audit)
    if crowded:
        at_risk = visits.time <= earliest(subject_step, visits.time, size, final)[subject_step]
        nearest = -np.abs(visits.time - steps), -visits.time, ~outcomes.ended
        has_treatment, has_outcome = ~np.isnan(visits.value), ~np.isnan(outcomes.value)
        treatment_visit = last_in_each(
            subject_step, size, at_risk, has_treatment, *nearest
        ).reshape(shape)
        outcome_visit = last_in_each(
            subject_step, size, at_risk, final, final & events, has_outcome, *nearest
        ).reshape(shape)
    decision_times = None
    if not punctual:
        on_the_step = np.arange(shape[1]) + 1e-6
        decision_times = np.where(treatment_visit < 0, on_the_step, visits.time[treatment_visit])
    outcome = np.append(outcomes.value, np.nan)[outcome_visit]
    ended = np.append(outcomes.ended, False)[outcome_visit]
    censored = np.zeros(shape, bool)
    censored.ravel()[subject_step[outcomes.left]] = True
    grid = StepGrid.of(timeline, treatment_visit, decision_times, outcome)
    grid = replace(grid, ended=ended, censored=censored, slack=0.5)
    if not crowded:
        return grid
    if timeline.layout.count_events:
        counts = np.bincount(
            subject_step, np.where(at_risk, np.nan_to_num(outcomes.value), 0), size
        )
        grid = replace(grid, outcome=np.where(np.isnan(outcome), np.nan, counts.reshape(shape)))
    positions = np.arange(len(subject_step))
    unused_treatment = at_risk & (positions != treatment_visit.ravel()[subject_step])
    unused_outcome = at_risk & (positions != outcome_visit.ravel()[subject_step])
    history = _between_steps(timeline, grid, unused_treatment, unused_outcome, audit)
    return replace(grid, between_steps=history)


def _events(timeline: Timeline) -> Array:
    """Return which visits record an event.

    Without event=, a 0/1 outcome that is never 0 after it is 1 is an event too.
    """
    outcomes = timeline.outcomes
    y, ones = outcomes.value, outcomes.value > 0
    first = earliest(outcomes.subject, outcomes.time, len(timeline.ids), ones)
    undone = (y == 0) & (outcomes.time > first[outcomes.subject])
    return ones & (timeline.layout.declares_event or (is_binary(y) and not undone.any()))


# From this many events on dates of their own, that is how the table records them.
MIN_LATE_EVENTS, MIN_LATE_EVENT_SHARE = 3, 0.1


def _question_own_dates(late: Array, final: Array, audit: Audit) -> None:
    if late.sum() >= max(MIN_LATE_EVENTS, MIN_LATE_EVENT_SHARE * final.sum()):
        audit.warn(
            "events_between_visits",
            "Events stand on dates of their own and go to the nearest step, so the risk at each "
            "time includes events up to half a step later.",
            "For exact times, name the visit's date as start= and the end of follow-up as stop=, "
            "in place of time.",
        )


# Visits between steps join the history from here on. Fewer would give an almost empty column.
MIN_EXTRA_VISITS, MIN_EXTRA_VISIT_SHARE = 10, 0.02


def _between_steps(
    timeline: Timeline, grid: StepGrid, unused_treatment: Array, unused_outcome: Array, audit: Audit
) -> tuple[Variable, ...]:
    """Account for the visits that no step uses, and return their values as history."""
    visits, y = timeline.treatments, timeline.outcomes.value
    own_time = visits.time != grid.decision_times[visits.subject, nearest_step(visits.time)]
    extra = unused_treatment & own_time & ~(np.isnan(visits.value) & np.isnan(y))
    subjects = np.bincount(visits.subject[extra], minlength=len(timeline.ids)) > 0
    what = (
        f"have two visits in one step, of which the nearer counts ({extra.sum():,} rows are only "
        "history for the next)"
    )
    warning = audit.set_aside(
        "two_visits_in_a_step", subjects, timeline.ids, what, "Shorter steps keep more."
    )
    lost = (~np.isnan(y)).sum() - (~np.isnan(grid.outcome)).sum()
    audit.lose("a second visit in one step", 0, lost, warning)
    order = np.lexsort((visits.time, visits.subject))
    order = order[~np.isnan(visits.value[order])]
    changes = order[follows(visits.subject[order]) & (np.diff(visits.value[order], prepend=0) != 0)]
    if extra.any() and len(changes):
        share = 1 - float(extra[changes].mean())
        audit.cutting.placed = [("changes of treatment", len(changes), share, share)]
    is_measure = not (timeline.layout.declares_event or timeline.layout.final_outcome)
    variables = []
    for name, values, rows in (
        ("treatment", visits.value, extra),
        ("outcome", y, unused_outcome & is_measure),
    ):
        rows = rows & ~np.isnan(values)
        enough = rows.sum() >= max(MIN_EXTRA_VISITS, MIN_EXTRA_VISIT_SHARE * len(rows))
        if enough and np.ptp(values[rows]) > 0:
            feature = Feature(f"the {name} at a visit between steps", values[rows])
            dates = Dates(visits.subject[rows], visits.time[rows])
            variables.append(Variable(feature, dates, lagged=True))
    return tuple(variables)
