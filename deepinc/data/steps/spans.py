"""Places spans on the grid: a step takes the treatment at its start, and the events inside it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from deepinc.data.arrays import Array, lag
from deepinc.data.audit import Audit
from deepinc.data.steps.grid import StepGrid, empty_grid
from deepinc.data.timeline import Timeline, earliest, follows, last_in_each


def place_spans(timeline: Timeline, audit: Audit) -> StepGrid:
    """Return the spans on the grid of subjects by steps."""
    assert timeline.end is not None
    steps, end, outcomes = np.arange(timeline.axis.count), timeline.end, timeline.outcomes
    chosen = _holding(timeline, end)
    # Follow-up that ends on the day it starts still has a first step.
    begun = steps < np.where(np.isneginf(end), 0, np.maximum(end, 1e-9))[:, None]
    # For each record of the outcome: its step, and whether it falls in follow-up and on the grid.
    step = np.maximum(np.ceil(outcomes.time) - 1, 0).astype(int)
    in_follow_up = outcomes.time <= end[outcomes.subject]
    on_grid = in_follow_up & (step < len(steps))
    terminal = on_grid & outcomes.ended
    ended = np.zeros(chosen.shape, bool)
    ended[outcomes.subject[terminal], step[terminal]] = True
    if timeline.measured:
        outcome = np.where(begun, _last_measures(timeline, step, on_grid), np.nan)
        outcome[outcomes.subject[terminal], step[terminal]] = outcomes.value[terminal]
    else:
        subject_step = outcomes.subject[on_grid] * len(steps) + step[on_grid]
        events = np.bincount(subject_step, outcomes.value[on_grid], chosen.size)
        outcome = events.reshape(chosen.shape).astype(float)
        final = outcomes.ended | ((outcomes.value > 0) & (not timeline.layout.count_events))
        ending = earliest(outcomes.subject, outcomes.time, len(end), final & in_follow_up)
        lost_at = np.where(np.isinf(ending), end, np.inf)
        # The actuarial rule: those lost in a step's second half count as free of the event in it.
        # Dropping all who are lost in a step would inflate its risk.
        unknown = ~begun | (steps + 0.5 >= lost_at[:, None])
        if timeline.layout.gaps != "carry":  # a hole between two spells then counts as a loss
            i, s = np.nonzero((chosen[:, 1:] < 0) & (chosen[:, :-1] >= 0) & begun[:, 1:])
            in_first_half = np.asarray(timeline.treatments.until)[chosen[i, s]] <= s + 0.5
            unknown[i, s] |= in_first_half & (outcome[i, s] == 0) & ~ended[i, s]
        outcome[unknown] = np.nan
        _check_losses(timeline, lost_at, ((chosen >= 0) & begun).sum(0), audit)
    chosen[~begun] = -1
    grid = StepGrid.of(timeline, chosen, None, outcome)
    audit.recount((~np.isnan(outcome[:, grid.reported])).sum())
    return replace(grid, decision_times=_decision_times(timeline, chosen, grid), ended=ended)


def _holding(timeline: Timeline, end: Array) -> Array:
    """Return, as (n, T), the spell of treatment that holds at each step's start, or -1."""
    spells, chosen = timeline.treatments, empty_grid(timeline)
    low, high = (
        np.clip(np.ceil(np.asarray(times)), 0, chosen.shape[1]).astype(int)
        for times in (spells.time, spells.until)
    )
    # Follow-up that ends on the day it starts still has a first treatment.
    high = np.where((spells.time == 0) & (end[spells.subject] == 0), np.maximum(high, 1), high)
    sizes = np.maximum(high - low, 0)
    spell = np.repeat(np.arange(len(sizes)), sizes)
    offset = spells.subject * chosen.shape[1] + low - (sizes.cumsum() - sizes)
    chosen.ravel()[offset[spell] + np.arange(len(spell))] = spell
    return chosen


def _decision_times(timeline: Timeline, chosen: Array, grid: StepGrid) -> Array:
    """Return when each step's treatment was decided: at its start, or at the change that led to it.

    What was recorded after the change may be its effect, and so belongs to the next step.
    """
    spells = timeline.treatments
    goes_on = follows(spells.subject) & (np.diff(spells.value, prepend=np.nan) == 0)
    began = spells.time[np.maximum.accumulate(np.where(goes_on, 0, np.arange(len(goes_on))))]
    i, s = np.nonzero(np.abs(grid.treatment - lag(grid.treatment, np.nan)) > 0)
    when = began[chosen[i, s]]
    if (when == s).all():
        return grid.decision_times
    decision_times = grid.decision_times.astype(float)
    decision_times[i, s] = when
    return decision_times


def _last_measures(timeline: Timeline, step: Array, on_grid: Array) -> Array:
    """Return, as (n, T), the last value in each given step, placed at its last substep."""
    outcomes, substeps = timeline.outcomes, timeline.axis.substeps
    kept, shape = on_grid & ~np.isnan(outcomes.value), (len(timeline.ids), timeline.axis.count)
    subject_step = outcomes.subject * shape[1] + (step // substeps + 1) * substeps - 1
    times, values = outcomes.time[kept], outcomes.value[kept]
    latest = last_in_each(subject_step[kept], shape[0] * shape[1], times, values)
    return np.append(values, np.nan)[latest].reshape(shape)


MAX_LOST_SHARE = 0.2  # of those at risk in one step; the rule's error grows with this share
# Late steps have few at risk, where a handful of losses would make a large share.
MIN_LOST, MIN_LOST_SHARE_OF_ALL = 5, 0.05


def _check_losses(timeline: Timeline, lost_at: Array, at_risk: Array, audit: Audit) -> None:
    """Warn if so many are lost inside one step that the actuarial rule is too rough."""
    times = timeline.axis.labels
    when = lost_at[(lost_at > 0) & (lost_at < len(times))]
    counts = np.bincount(when[when % 1 > 0].astype(int), minlength=len(times))
    enough = counts >= max(MIN_LOST, MIN_LOST_SHARE_OF_ALL * len(lost_at))
    shares = np.where(enough, counts / np.maximum(at_risk, 1), 0)
    if shares.max() > MAX_LOST_SHARE:
        audit.finer = max(audit.finer, 2)
        audit.warn(
            "losses_within_step",
            f"The steps are too coarse: {min(shares.max(), 1):.0%} of those at risk are lost "
            f"inside the one that ends at {times[shares.argmax()]}, and the risk in it is only "
            "approximate.",
            "Make every smaller.",
        )
