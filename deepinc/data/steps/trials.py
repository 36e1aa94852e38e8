"""Who meets the criteria, and sequential trials, in which a person enters once for each trial."""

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
from deepinc.data.steps.design import subgroups
from deepinc.data.steps.grid import StepGrid, carried_forward
from deepinc.data.timeline import Timeline
from deepinc.errors import InputError

TRIAL = "the trial's number"
MAX_ROWS = 6_000_000  # entries x steps, past which entries are sampled: a fit then takes minutes
_MIN_STARTS_CAUGHT = 0.5  # the share of all starts of treatment that should fall at a trial's start
# The fields of a panel that have a value for each step.
_BY_STEP = {"covariates", "treatment", "outcome", "eligible", "unseen", "dose"}
_BY_STEP |= {"known_propensity", "outcomes", "followed"}

# Columns by name: the term that names each, and its value for each entry.
Columns = dict[tuple[str, str], Array]


def enrol(
    timeline: Timeline, grid: StepGrid, at_risk: Array, outcomes: Array, audit: Audit
) -> Array:
    """(n, trials): who is at risk, seen and eligible at the start of each trial.

    `at_risk` has each subject's number of steps at risk, and `outcomes` their count in the flow.
    """
    parts, trials = timeline.axis.parts, timeline.layout.trials
    starts = np.arange(min(trials or 1, timeline.axis.count // parts)) * parts
    entries = (starts < at_risk[:, None]) & grid.seen[:, starts]
    counts = {"trial": [*range(1, len(starts) + 1)], "at risk": entries.sum(0).tolist()}
    subject, trial = np.nonzero(entries)
    when = grid.decision_times[subject, starts[trial]] if timeline.end is None else trial
    criteria = timeline.criteria(subject, when * 1.0) if timeline.criteria else {}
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


def stacked(panel: Panel, entries: Array, timeline: Timeline, audit: Audit) -> Panel:
    """The panel of entries into trials, from that of people. The person is the cluster."""
    if panel.final_only or any(endpoint.final_only for endpoint in panel.endpoints):
        raise InputError(
            "The outcome is recorded only at the end of the study, so later trials would have it "
            "sooner. Leave trials out."
        )
    steps = min(timeline.axis.per_trial * panel.parts, panel.steps)
    person, trial = np.nonzero(entries)
    _question_starts(panel, entries, timeline, audit)
    audit.flow.append(Stage(f"entries into {len(np.unique(trial))} trials", len(person), 0))
    kept, share = _sampled(panel, panel.level[person, trial * panel.parts], steps, audit)
    person, trial = person[kept], trial[kept]
    start = trial * panel.parts
    stack = windows(panel, person, start, steps, timeline.layout.count_events)
    stack = replace(
        stack,
        ids=np.char.add(np.char.add(stack.ids, "#"), (trial + 1).astype(str)),
        trial=(trial + 1).astype(np.int16),
        weights=stack.weights / share * share.min(),
        times=_trial_times(panel, timeline, audit)[:steps],
    )
    baseline, revealing = _earlier_history(panel, person, start, timeline, audit)
    if start.max() + steps <= panel.steps and timeline.layout.calendar:
        baseline |= revealing
    elif revealing:
        stack = replace(stack, treatment_only=np.column_stack([*revealing.values()]))
        audit.notes.append(
            "Not every trial can reach the last time, so the trial's number and the history before "
            "it enter the propensity score alone. That assumes that the trials are alike."
        )
    names = dict(zip(audit.terms[0], panel.baseline_names, strict=True))
    stack = replace(
        stack,
        baseline=np.column_stack([np.zeros((stack.n, 0)), *baseline.values()]),
        baseline_names=tuple(names.get(term, ": ".join(filter(None, term))) for term in baseline),
    )
    audit.terms[0] = [*baseline]
    audit.cut, audit.cutting.at_risk, audit.unexamined = [0] * steps, [], []
    return _regrouped(stack, timeline, audit)


def _sampled(panel: Panel, first: Array, steps: int, audit: Audit) -> tuple[Array, Array]:
    """The entries that are kept, and their chances. Rare first treatments are kept whole."""
    width = 3 * panel.covariates.shape[2] + 10
    most = min(MAX_ROWS, limits.HISTORY // (4 * width)) // steps
    if len(first) <= most:
        return np.arange(len(first)), np.ones(len(first))
    counts = np.bincount(first)
    quotas = np.arange(1, most + 1)
    quota = quotas[np.minimum(counts, quotas[:, None]).sum(1) <= most].max(initial=1)
    share = np.minimum(quota / np.maximum(counts, 1), 1)[first]
    kept = np.flatnonzero(np.random.default_rng(0).random(len(first)) < share)
    audit.flow.append(Stage("of which sampled, with weights", len(kept), 0))
    audit.warn(
        "sampled_entries",
        f"The {len(first):,} entries are too many to hold, so a random {len(kept):,} are analysed, "
        "with weights that stand for the rest. Rare first treatments are kept in full, and the "
        "intervals allow for the sampling.",
    )
    return kept, share[kept]


def windows(panel: Panel, person: Array, start: Array, steps: int, counted: bool = False) -> Panel:
    """For each entry, its person's next `steps` steps from its `start`.

    If the outcome is `counted`, it is a running count, which then begins afresh.
    """
    columns = start[:, None] + np.arange(steps)
    inside = columns < panel.length[person, None]
    fields: dict[str, Any] = {}
    for name, array in panel.arrays().items():
        if name in _BY_STEP:
            values = array[person[:, None], np.minimum(columns, panel.steps - 1)]
            values[~inside] = np.nan if values.dtype.kind == "f" else 0
            fields[name] = values
        else:
            fields[name] = array[person]
    for length, ended in (("length", "ended"), ("lengths", "endings")):
        if length in fields:
            left = (fields[length].T - start).T
            fields[length], fields[ended] = left.clip(0, steps), fields[ended] & (left <= steps)
    if panel.outcomes is not None:
        fields["competed"] = fields["competed"] & fields["ended"]
        counted = panel.endpoints[0].counted
        for k in (k for k, endpoint in enumerate(panel.endpoints) if endpoint.counted):
            fields["outcomes"][..., k] -= _count_before(panel.outcomes[..., k], person, start)
    if counted:  # a trial counts the events from its own start
        fields["outcome"] -= _count_before(panel.outcome, person, start)
    starts = np.unique(start)
    still = tuple(s for s in range(1, steps) if np.isin(starts + s, panel.still).all())
    codes = panel.codes and _codes(panel.codes.take(person), start, fields["length"])
    return replace(panel, **fields, times=panel.times[:steps], still=still, codes=codes)


def _count_before(running: Array, person: Array, start: Array) -> Array:
    return np.nan_to_num(lag(carried_forward(running)))[person, start, None]


def _codes(codes: Codes, start: Array, length: Array) -> Codes:
    """Each entry's codes. Those from before its start arrive at its first step, once each."""
    subject = codes.subject.astype(np.int64)
    step = np.maximum(codes.step - start[subject], 0)
    width, kept = int(length.max()), step < length[subject]
    keys = np.unique(((subject * width + step) * len(codes.names) + codes.code)[kept])
    subject_step, code = np.divmod(keys, len(codes.names))
    counts = np.bincount(subject_step // width, minlength=len(start))
    step = (subject_step % width).astype(np.int16)
    return replace(codes, counts=counts, step=step, code=code.astype(np.int32))


def _trial_times(panel: Panel, timeline: Timeline, audit: Audit) -> tuple[Any, ...]:
    """The labels of a trial's steps. Those of a calendar would fit the first trial alone."""
    if timeline.end is not None or panel.times[0] in (0, 1):
        return panel.times
    audit.unit = "step"
    return tuple(range(1, panel.steps + 1))


def _earlier_history(
    panel: Panel, person: Array, start: Array, timeline: Timeline, audit: Audit
) -> tuple[Columns, Columns]:
    """Each entry's baseline; and the further columns, which would reveal its trial."""
    baseline = dict(zip(audit.terms[0], panel.baseline[person].T, strict=True))
    before, later = np.maximum(start - 1, 0), start > 0
    if timeline.layout.born and ("age", "") in baseline:
        years = audit.spacing / 365.25 if audit.dated else audit.spacing
        baseline["age", ""] = baseline["age", ""] + start / panel.parts * years
    first = baseline.pop((TREATMENT_BEFORE, ""), np.zeros(len(person)))
    last = np.where(later, panel.amount[person, before], first)
    if (last != 0).any():
        baseline[TREATMENT_BEFORE, ""] = last
    ever = np.logical_or.accumulate(panel.amount > 0, axis=1)[person, before] & later
    ever = np.maximum(ever, baseline.pop((EVER_TREATED, ""), first > 0)) * 1.0
    revealing = {(TRIAL, ""): start / panel.parts + 1}
    if not np.array_equal(ever, last):
        revealing[EVER_TREATED, ""] = ever

    # The first trial has no earlier steps, and gets its own first values in their place.
    previous = np.maximum(start - panel.parts, 0)
    for (name, level), values in zip(
        audit.terms[1], np.moveaxis(panel.covariates, 2, 0), strict=True
    ):
        known = ~np.isnan(values)
        with np.errstate(invalid="ignore"):
            mean = np.where(known, values, 0).cumsum(1) / known.cumsum(1)
        now, pasts = values[person, start], {"a step before": values[person, previous]}
        if start.max() > panel.parts:
            pasts["on average before"] = mean[person, before]
        for what, past in pasts.items():
            if not np.allclose(past, now, equal_nan=True):
                revealing[f"{name}, {what} the trial", level] = past
    if panel.kind != "risk" and panel.outcomes is None:
        past = np.where(later, carried_forward(panel.outcome)[person, before], np.nan)
        revealing["the outcome before the trial", ""] = past
    return baseline, {term: values for term, values in revealing.items() if _varies(values)}


def _varies(values: Array) -> bool:
    return bool(np.fmax.reduce(values) > np.fmin.reduce(values))


def _regrouped(stack: Panel, timeline: Timeline, audit: Audit) -> Panel:
    """With the subgroups of each entry's own start, if `by` names something that changes."""
    columns = [column for role, column in timeline.columns.single.items() if role[:2] == "by"]
    terms = [*audit.terms[0], *audit.terms[1]]
    values, features = np.hstack([stack.baseline, stack.covariates[:, 0]]), []
    for column in columns:
        own = values[:, [name == column.name for name, _ in terms]]
        levels = audit.levels.get(column.name)
        codes = own @ np.arange(len(levels)) if levels and own.shape[1] > 1 else own[:, 0]
        features.append(Feature(column.name, codes, levels))
    audit.columns = [column for column in audit.columns if column[1] != "by"]
    return replace(replace(stack, modifier=None), **subgroups(features, stack.ids, audit))


def _question_starts(panel: Panel, entries: Array, timeline: Timeline, audit: Audit) -> None:
    """Warn if most people start treatment between two trials, and so are nobody's initiators."""
    if timeline.end is None:
        return
    spells, trials = timeline.treatments, entries.shape[1]
    goes_on = np.diff(spells.subject, prepend=-1) == 0
    starts = spells.time[goes_on & (spells.value > 0) & (np.roll(spells.value, 1) == 0)]
    starts = starts[(starts >= 0) & (starts < trials)]
    audit.look_for("starts_between_trials", "starts of treatment that fall between two trials")
    if len(starts) and (caught := np.mean(starts % 1 == 0)) < _MIN_STARTS_CAUGHT:
        parts = max(panel.parts, 2)
        audit.warn(
            "starts_between_trials",
            f"Only {caught:.0%} of the starts of treatment fall on the day on which a trial "
            "begins, so few entries start it at their time zero.",
            f"Begin a trial more often, as with every={timeline.axis.shown(1 / parts)} and "
            f"trials={trials * parts}.",
        )
