"""Warns where another reading of some ambiguous records would change the study.

A date without a time, for example, may mean the start of that day or its end.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.panel import AGE_PREFIX, Panel
from deepinc.data.steps.cut import cut
from deepinc.data.study import Study
from deepinc.data.timeline import OtherReading, Timeline
from deepinc.errors import InputError

# The share of the subjects, or of the events, that the other reading changes. Almost any reading
# changes a few, which is not worth a warning.
MIN_CHANGED_SHARE, MIN_SERIOUS_SHARE = 0.05, 0.2
MIN_CHANGED_SUBJECTS = 5  # in a small study, one or two would make that share
MAX_DIFFERING_STEP_SHARE = 0.1  # of a subject's steps; so few leave their course much the same
MIN_LISTED_SHARE = 0.2  # of the largest kind of change, for another kind to be named too


def review_readings(timeline: Timeline, study: Study) -> None:
    """Cut the timeline again under each other reading, and warn if many subjects would differ."""
    for reading in timeline.other_readings:
        study.audit.look_for(reading.key, f"records whose meaning depends on {reading.key}")
        try:
            reread = reading.timeline()
            if study.panel.parts > 1:
                reread = reread.divided(study.panel.parts)
            other, *_ = cut(replace(reread, keeps_steps=True), Audit(flow=[*study.audit.flow[:1]]))
        except InputError:  # no study can be read that way
            continue
        ours = study.panel.take(np.flatnonzero(pd.Index(study.panel.ids).isin(reading.ids)))
        _warn_if_many_differ(reading, ours, other, _named_baseline(timeline, study), study)


def _named_baseline(timeline: Timeline, study: Study) -> list[str]:
    """Return the panel's names for the user's baseline columns, and not for the derived ones."""
    sources = {column.name for column in timeline.columns.baseline}
    columns = zip(study.panel.baseline_names, study.terms[0], strict=True)
    return [name for name, (source, _) in columns if source in sources]


def _warn_if_many_differ(
    reading: OtherReading, ours: Panel, other: Panel, baseline: list[str], study: Study
) -> None:
    _, in_ours, in_other = np.intersect1d(ours.ids, other.ids, return_indices=True)
    changed = _differences(ours.take(in_ours), other.take(in_other), baseline)
    counts = {"eligibility": ours.n + other.n - 2 * len(in_ours)}
    counts |= {what: int(subjects.sum()) for what, subjects in changed.items()}
    total = counts["eligibility"] + np.any([*changed.values()], axis=0).sum()
    share = total / max(ours.n, 1)
    if ours.kind == "risk":
        events = (ours.outcome == 1).any(1).sum()
        share = max(share, counts["events"] / max(events, 1))
    if share < MIN_CHANGED_SHARE or total < MIN_CHANGED_SUBJECTS:
        return
    scale = study.panel.n / max(ours.n, 1)  # above 1 if only a sample was read again
    about = "about " if scale > 1 else ""
    least_listed = MIN_LISTED_SHARE * max(counts.values())
    what = " or ".join(name for name, count in counts.items() if count >= least_listed)
    study.audit.warn(
        reading.key,
        f"{reading.taken}. To read them {reading.otherwise} would change the {what} of {about}"
        f"{total * scale:,.0f} subjects.",
        reading.remedy,
        serious=share >= MIN_SERIOUS_SHARE,
    )


def _differences(one: Panel, other: Panel, baseline: list[str]) -> dict[str, Array]:
    """Return whose treatment, history and events differ, between two panels of the same subjects.

    Of the baseline, only the columns in `baseline` are compared.
    """
    steps = min(one.steps, other.steps)
    both = one.present[:, :steps] & other.present[:, :steps]

    def unequal(ours: Array, theirs: Array) -> Array:
        return (ours != theirs) & ~(np.isnan(ours) & np.isnan(theirs))

    def on_many_steps(rows: Array) -> Array:
        return (rows & both).sum(1) > MAX_DIFFERING_STEP_SHARE * both.sum(1)

    history = np.zeros(both.shape, bool)
    for j, name in enumerate(one.covariate_names):
        if name in other.covariate_names and not name.startswith(AGE_PREFIX):
            k = other.covariate_names.index(name)
            history |= unequal(one.covariates[:, :steps, j], other.covariates[:, :steps, k])
    for j, name in enumerate(one.baseline_names):
        if name in other.baseline_names and name in baseline:
            k = other.baseline_names.index(name)
            history |= unequal(one.baseline[:, j, None], other.baseline[:, k, None])
    reported = np.flatnonzero(one.reported[:steps])
    outcomes = unequal(one.carried_outcome[:, reported], other.carried_outcome[:, reported])
    return {
        "treatment": on_many_steps(one.amount[:, :steps] != other.amount[:, :steps]),
        "history": on_many_steps(history),
        "events": np.asarray(outcomes.any(1)),
    }
