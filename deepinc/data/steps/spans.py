"""Places spans: a step takes the treatment at its start, and the events that fall in it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from deepinc.data.arrays import Array, lag
from deepinc.data.audit import Audit
from deepinc.data.steps.grid import StepGrid, empty_grid
from deepinc.data.timeline import Timeline, earliest, follows, last_in_each

_COARSE = 0.2  # the share of a step's subjects who may be lost inside it


def place_spans(timeline: Timeline, audit: Audit) -> StepGrid:
    assert timeline.end is not None
    steps, end, outcomes = np.arange(timeline.axis.count), timeline.end, timeline.outcomes
    chosen, live = _holding(timeline, end), outcomes.time <= end[outcomes.subject]
    # Follow-up that ends on the day it starts still has a first step.
    begun = steps < np.where(np.isneginf(end), 0, np.maximum(end, 1e-9))[:, None]
    step = np.maximum(np.ceil(outcomes.time) - 1, 0).astype(int)
    inside, ended = live & (step < len(steps)), np.zeros(chosen.shape, bool)
    ended[outcomes.subject[inside & outcomes.ended], step[inside & outcomes.ended]] = True
    if timeline.measured:
        outcome = np.where(begun, _last_measures(timeline, step, inside), np.nan)
        final = inside & outcomes.ended
        outcome[outcomes.subject[final], step[final]] = outcomes.value[final]
    else:
        subject_step = outcomes.subject[inside] * len(steps) + step[inside]
        outcome = (
            np.bincount(subject_step, outcomes.value[inside], chosen.size).reshape(chosen.shape)
            * 1.0
        )
        final = outcomes.ended | ((outcomes.value > 0) & (not timeline.layout.count_events))
        ending = earliest(outcomes.subject, outcomes.time, len(end), final & live)
        lost = np.where(np.isinf(ending), end, np.inf)
        # The actuarial rule. Dropping all who are lost in a step would inflate its risk.
        unknown = ~begun | (steps + 0.5 >= lost[:, None])
        if timeline.layout.gaps != "carry":  # a hole between two spells then counts as a loss
            i, s = np.nonzero((chosen[:, 1:] < 0) & (chosen[:, :-1] >= 0) & begun[:, 1:])
            early = np.asarray(timeline.treatments.until)[chosen[i, s]] <= s + 0.5
            unknown[i, s] |= early & (outcome[i, s] == 0) & ~ended[i, s]
        outcome[unknown] = np.nan
        _check_losses(timeline, lost, ((chosen >= 0) & begun).sum(0), audit)
    chosen[~begun] = -1
    grid = StepGrid.of(timeline, chosen, None, outcome)
    audit.recount((~np.isnan(outcome[:, grid.reported])).sum())
    decision_times = _decision_times(timeline, chosen, grid)
    return replace(grid, decision_times=decision_times, ended=ended)


def _holding(timeline: Timeline, end: Array) -> Array:
    """(n, T): the treatment with time <= the step's start < until, or -1."""
    spells, chosen = timeline.treatments, empty_grid(timeline)
    low, high = (
        np.clip(np.ceil(np.asarray(times)), 0, chosen.shape[1]).astype(int)
        for times in (spells.time, spells.until)
    )
    high = np.where((spells.time == 0) & (end[spells.subject] == 0), np.maximum(high, 1), high)
    sizes = np.maximum(high - low, 0)
    spell = np.repeat(np.arange(len(sizes)), sizes)
    offset = spells.subject * chosen.shape[1] + low - (sizes.cumsum() - sizes)
    chosen.ravel()[offset[spell] + np.arange(len(spell))] = spell
    return chosen


def _decision_times(timeline: Timeline, chosen: Array, grid: StepGrid) -> Array:
    """A step's start, or the moment of the change if the treatment is not the last step's.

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


def _last_measures(timeline: Timeline, step: Array, inside: Array) -> Array:
    """(n, T): the last value in each given step, which stands at the last of its parts."""
    outcomes, parts = timeline.outcomes, timeline.axis.parts
    kept, shape = inside & ~np.isnan(outcomes.value), (len(timeline.ids), timeline.axis.count)
    subject_step = outcomes.subject * shape[1] + (step // parts + 1) * parts - 1
    times, values = outcomes.time[kept], outcomes.value[kept]
    latest = last_in_each(subject_step[kept], shape[0] * shape[1], times, values)
    return np.append(values, np.nan)[latest].reshape(shape)


def _check_losses(timeline: Timeline, lost: Array, at_risk: Array, audit: Audit) -> None:
    times = timeline.axis.labels
    when = lost[(lost > 0) & (lost < len(times))]
    counts = np.bincount(when[when % 1 > 0].astype(int), minlength=len(times))
    shares = np.where(counts >= max(5, len(lost) / 20), counts / np.maximum(at_risk, 1), 0)
    if shares.max() > _COARSE:
        audit.finer = max(audit.finer, 2)
        audit.warn(
            "losses_within_step",
            f"The steps are too coarse: {min(shares.max(), 1):.0%} of those at risk are lost "
            f"inside the one that ends at {times[shares.argmax()]}, and the risk in it is only "
            "approximate.",
            "Make every smaller.",
        )
