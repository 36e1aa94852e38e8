"""Applies the criteria in `eligible`, and stacks sequential trials.

A person enters each trial at whose start they are eligible, and each entry is a subject.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from deepinc.data import limits
from deepinc.data.arrays import Array, lag
from deepinc.data.audit import Audit, Stage
from deepinc.data.codes import Codes
from deepinc.data.columns.features import Feature
from deepinc.data.panel import EVER_TREATED, TREATMENT_BEFORE, Panel
from deepinc.data.steps.grid import StepGrid, carried_forward, varies
from deepinc.data.steps.subgroups import subgroup_fields
from deepinc.data.timeline import Timeline, follows
from deepinc.errors import InputError

TRIAL = "the trial's number"
MAX_ROWS = 6_000_000  # entries x steps, past which entries are sampled: a fit then takes minutes
# The fields of a panel that have a value for each step.
_FIELDS_BY_STEP = {
    "covariates",
    "treatment",
    "outcome",
    "eligible",
    "unseen",
    "dose",
    "known_propensity",
    "outcomes",
    "followed",
}

# Columns by name: the term that names each, and its value for each entry.
TermColumns = dict[tuple[str, str], Array]


def enrol(
    timeline: Timeline, grid: StepGrid, at_risk: Array, outcomes: Array, audit: Audit
) -> Array:
    """Return, as (n, trials), who is at risk, seen and eligible at the start of each trial.

    `at_risk` has each subject's number of steps at risk, and `outcomes` their count in the flow.
    """
    substeps, trials = timeline.axis.substeps, timeline.layout.trials
    starts = np.arange(min(trials or 1, timeline.axis.count // substeps)) * substeps
    entries = (starts < at_risk[:, None]) & grid.seen[:, starts]
    counts = {"trial": [*range(1, len(starts) + 1)], "at risk": entries.sum(0).tolist()}
    subject, trial = np.nonzero(entries)
    when = grid.decision_times[subject, starts[trial]] if timeline.end is None else trial
    criteria = timeline.criteria(subject, when.astype(float)) if timeline.criteria else {}
    for name, holds in criteria.items():
        before = entries.copy()
        entries[subject, trial] &= holds == 1
        removed = np.any(before, axis=1) & ~np.any(entries, axis=1)
        audit.exclude(name, removed.sum(), outcomes[removed].sum())
        audit.note_unknown(name, len(np.unique(subject[np.isnan(holds) & removed[subject]])))
        counts[f"fail: {name}"] = (before & ~entries).sum(0).tolist()
    if not entries.any():
        audit.refuse_empty("Check eligible.")
    if trials:
        audit.cutting.trials = counts | {"entries": entries.sum(0).tolist()}
    return entries


def stack_trials(panel: Panel, entries: Array, timeline: Timeline, audit: Audit) -> Panel:
    """Return the panel of entries into trials, from that of people. The person is the cluster."""
    if panel.final_only or any(endpoint.final_only for endpoint in panel.endpoints):
        raise InputError(
            "The outcome is recorded only at the end of the study, so later trials would have it "
            "sooner. Leave trials out."
        )
    steps = min(timeline.axis.per_trial * panel.parts, panel.steps)
    person, trial = np.nonzero(entries)
    _question_starts(panel, entries, timeline, audit)
    audit.flow.append(Stage(f"entries into {len(np.unique(trial))} trials", len(person), 0))
    kept, share = _sample_entries(panel, panel.level[person, trial * panel.parts], steps, audit)
    person, trial = person[kept], trial[kept]
    start = trial * panel.parts
    stacked = windows(panel, person, start, steps, timeline.layout.count_events)
    stacked = replace(
        stacked,
        ids=np.char.add(np.char.add(stacked.ids, "#"), (trial + 1).astype(str)),
        trial=(trial + 1).astype(np.int16),
        weights=stacked.weights / share * share.min(),
        times=_trial_times(panel, timeline, audit)[:steps],
    )
    baseline, revealing = _earlier_history(panel, person, start, timeline, audit)
    all_reach_the_end = start.max() + steps <= panel.steps
    if all_reach_the_end and timeline.layout.calendar:
        baseline |= revealing
    elif revealing:
        stacked = replace(stacked, treatment_only=np.column_stack([*revealing.values()]))
        audit.notes.append(
            "Not every trial can reach the last time, so the trial's number and the history before "
            "it enter the propensity score alone. That assumes that the trials are alike."
        )
    names = dict(zip(audit.terms[0], panel.baseline_names, strict=True))
    stacked = replace(
        stacked,
        baseline=np.column_stack([np.zeros((stacked.n, 0)), *baseline.values()]),
        baseline_names=tuple(names.get(term, ": ".join(filter(None, term))) for term in baseline),
    )
    audit.terms[0] = [*baseline]
    audit.cut, audit.cutting.at_risk, audit.unexamined = [0] * steps, [], []
    return _with_subgroups_at_entry(stacked, timeline, audit)


def _sample_entries(
    panel: Panel, first_level: Array, steps: int, audit: Audit
) -> tuple[Array, Array]:
    """Return the entries that are kept, and the chance that each had of being kept.

    If they are too many, the common first treatments are sampled and the rare ones kept whole.
    """
    width = 3 * panel.covariates.shape[2] + 10  # each covariate brings two of its past
    max_entries = min(MAX_ROWS, limits.HISTORY // (4 * width)) // steps
    if len(first_level) <= max_entries:
        return np.arange(len(first_level)), np.ones(len(first_level))
    counts = np.bincount(first_level)
    # Each first treatment keeps up to one quota of its entries: the largest quota that fits.
    quotas = np.arange(1, max_entries + 1)
    quota = quotas[np.minimum(counts, quotas[:, None]).sum(1) <= max_entries].max(initial=1)
    share = np.minimum(quota / np.maximum(counts, 1), 1)[first_level]
    kept = np.flatnonzero(np.random.default_rng(0).random(len(first_level)) < share)
    audit.flow.append(Stage("of which sampled, with weights", len(kept), 0))
    audit.warn(
        "sampled_entries",
        f"The {len(first_level):,} entries are too many to hold, so a random {len(kept):,} are "
        "analysed, with weights that stand for the rest. Rare first treatments are kept in full, "
        "and the intervals allow for the sampling.",
    )
    return kept, share[kept]


def windows(panel: Panel, person: Array, start: Array, steps: int, counted: bool = False) -> Panel:
    """Return the panel of each entry's `steps` steps, from its person's step `start` on.

    If the outcome is `counted`, it is a running count, which then begins afresh.
    """
    step = start[:, None] + np.arange(steps)
    inside = step < panel.length[person, None]
    fields: dict[str, Any] = {}
    for name, array in panel.arrays().items():
        if name in _FIELDS_BY_STEP:
            values = array[person[:, None], np.minimum(step, panel.steps - 1)]
            values[~inside] = np.nan if values.dtype.kind == "f" else 0
            fields[name] = values
        else:
            fields[name] = array[person]
    for length, ended in (("length", "ended"), ("lengths", "endings")):
        if length in fields:
            remaining = (fields[length].T - start).T
            fields[length] = remaining.clip(0, steps)
            fields[ended] = fields[ended] & (remaining <= steps)
    if panel.outcomes is not None:
        fields["competed"] = fields["competed"] & fields["ended"]
        counted = panel.endpoints[0].counted
        for k, endpoint in enumerate(panel.endpoints):
            if endpoint.counted:
                fields["outcomes"][..., k] -= _count_before(panel.outcomes[..., k], person, start)
    if counted:  # a trial counts the events from its own start
        fields["outcome"] -= _count_before(panel.outcome, person, start)
    starts = np.unique(start)
    still = tuple(s for s in range(1, steps) if np.isin(starts + s, panel.still).all())
    codes = panel.codes and _window_codes(panel.codes.take(person), start, fields["length"])
    return replace(panel, **fields, times=panel.times[:steps], still=still, codes=codes)


def _count_before(running: Array, person: Array, start: Array) -> Array:
    """Return, as (entries, 1), the running count of events just before each entry's start."""
    return np.nan_to_num(lag(carried_forward(running)))[person, start, None]


def _window_codes(codes: Codes, start: Array, length: Array) -> Codes:
    """Return each entry's codes. Earlier ones arrive at its first step, once each."""
    subject = codes.subject.astype(np.int64)
    step = np.maximum(codes.step - start[subject], 0)
    width, kept = int(length.max()), step < length[subject]
    keys = np.unique(((subject * width + step) * len(codes.names) + codes.code)[kept])
    subject_step, code = np.divmod(keys, len(codes.names))
    counts = np.bincount(subject_step // width, minlength=len(start))
    step = (subject_step % width).astype(np.int16)
    return replace(codes, counts=counts, step=step, code=code.astype(np.int32))


def _trial_times(panel: Panel, timeline: Timeline, audit: Audit) -> tuple[Any, ...]:
    """Return the labels of a trial's steps. Those of a calendar would fit the first trial alone."""
    if timeline.end is not None or panel.times[0] in (0, 1):
        return panel.times
    audit.unit = "step"
    return tuple(range(1, panel.steps + 1))


def _earlier_history(
    panel: Panel, person: Array, start: Array, timeline: Timeline, audit: Audit
) -> tuple[TermColumns, TermColumns]:
    """Return each entry's baseline, and the further columns that would reveal its trial.

    Those are the trial's number, and summaries of the person's steps before it.
    """
    baseline = dict(zip(audit.terms[0], panel.baseline[person].T, strict=True))
    step_before, has_past = np.maximum(start - 1, 0), start > 0
    if timeline.layout.born and ("age", "") in baseline:
        years_per_step = audit.spacing / 365.25 if audit.dated else audit.spacing
        baseline["age", ""] = baseline["age", ""] + start / panel.parts * years_per_step

    before_zero = baseline.pop((TREATMENT_BEFORE, ""), np.zeros(len(person)))
    last_treatment = np.where(has_past, panel.amount[person, step_before], before_zero)
    if (last_treatment != 0).any():
        baseline[TREATMENT_BEFORE, ""] = last_treatment
    ever_before_zero = baseline.pop((EVER_TREATED, ""), before_zero > 0)
    ever_since_zero = np.logical_or.accumulate(panel.amount > 0, axis=1)[person, step_before]
    ever_treated = np.maximum(ever_since_zero & has_past, ever_before_zero).astype(float)

    revealing = {(TRIAL, ""): start / panel.parts + 1}
    if not np.array_equal(ever_treated, last_treatment):
        revealing[EVER_TREATED, ""] = ever_treated
    revealing |= _earlier_covariates(panel, person, start, audit.terms[1])
    if panel.kind != "risk" and panel.outcomes is None:
        last_outcome = carried_forward(panel.outcome)[person, step_before]
        revealing["the outcome before the trial", ""] = np.where(has_past, last_outcome, np.nan)
    return baseline, {term: values for term, values in revealing.items() if varies(values)}


def _earlier_covariates(
    panel: Panel, person: Array, start: Array, terms: list[tuple[str, str]]
) -> TermColumns:
    """Return each covariate's value a step before each entry, and its mean before it.

    The first trial has no earlier steps, and gets its own first values in their place.
    """
    columns: TermColumns = {}
    for (name, level), values in zip(terms, np.moveaxis(panel.covariates, 2, 0), strict=True):
        pasts = {"a step before": values[person, np.maximum(start - panel.parts, 0)]}
        if start.max() > panel.parts:
            known = ~np.isnan(values)
            with np.errstate(invalid="ignore"):
                running_mean = np.where(known, values, 0).cumsum(1) / known.cumsum(1)
            pasts["on average before"] = running_mean[person, np.maximum(start - 1, 0)]
        for what, past in pasts.items():
            if not np.allclose(past, values[person, start], equal_nan=True):
                columns[f"{name}, {what} the trial", level] = past
    return columns


def _with_subgroups_at_entry(stacked: Panel, timeline: Timeline, audit: Audit) -> Panel:
    """Return the panel with each entry's subgroups as of its own start, since they may change."""
    columns = [column for role, column in timeline.columns.single.items() if role.startswith("by")]
    terms = [*audit.terms[0], *audit.terms[1]]
    values, features = np.hstack([stacked.baseline, stacked.covariates[:, 0]]), []
    for column in columns:
        encoded = values[:, [name == column.name for name, _ in terms]]
        levels = audit.levels.get(column.name)
        codes = (
            encoded @ np.arange(len(levels)) if levels and encoded.shape[1] > 1 else encoded[:, 0]
        )
        features.append(Feature(column.name, codes, levels))
    audit.columns = [column for column in audit.columns if column[1] != "by"]
    return replace(replace(stacked, modifier=None), **subgroup_fields(features, stacked.ids, audit))


# Of the starts of treatment. With fewer on the day a trial begins, most initiators are missed.
MIN_SHARE_AT_TRIAL_START = 0.5


def _question_starts(panel: Panel, entries: Array, timeline: Timeline, audit: Audit) -> None:
    """Warn if most people start treatment between two trials, and so are nobody's initiators."""
    if timeline.end is None:
        return
    spells, trials = timeline.treatments, entries.shape[1]
    after_none = follows(spells.subject) & (np.roll(spells.value, 1) == 0)
    starts = spells.time[after_none & (spells.value > 0)]
    starts = starts[(starts >= 0) & (starts < trials)]
    audit.look_for("starts_between_trials", "starts of treatment that fall between two trials")
    if len(starts) and (caught := np.mean(starts % 1 == 0)) < MIN_SHARE_AT_TRIAL_START:
        substeps = max(panel.parts, 2)
        audit.warn(
            "starts_between_trials",
            f"Only {caught:.0%} of the starts of treatment fall on the day on which a trial "
            "begins, so few entries start it at their time zero.",
            f"Begin a trial more often, as with every={timeline.axis.shown(1 / substeps)} and "
            f"trials={trials * substeps}.",
        )
