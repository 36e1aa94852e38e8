"""Works out the other reading of some records, and counts the subjects whom it would change."""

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

# Shares of the subjects, or of the events: from the first a change is said, and from the second
# it is serious.
_MATERIAL, _SERIOUS = 0.05, 0.2
_MIN_SUBJECTS = 5
_MIN_ROWS = 0.1  # the share of a subject's steps that must differ for their history to count


def review_readings(timeline: Timeline, study: Study) -> None:
    for reading in timeline.other_readings:
        study.audit.look_for(reading.key, f"records whose meaning depends on {reading.key}")
        try:
            other = reading.timeline()
            if study.panel.parts > 1:
                other = other.divided(study.panel.parts)
            panel, *_ = cut(replace(other, keeps_steps=True), Audit(flow=[*study.audit.flow[:1]]))
        except InputError:  # no study can be read that way
            continue
        ours = study.panel.take(np.flatnonzero(pd.Index(study.panel.ids).isin(reading.ids)))
        _report(reading, ours, panel, _named_baseline(timeline, study), study)


def _named_baseline(timeline: Timeline, study: Study) -> list[str]:
    """Return the panel's names for the user's baseline columns, and not for the derived ones."""
    sources = {column.name for column in timeline.columns.baseline}
    columns = zip(study.panel.baseline_names, study.terms[0], strict=True)
    return [name for name, (source, _) in columns if source in sources]


def _report(
    reading: OtherReading, ours: Panel, other: Panel, baseline: list[str], study: Study
) -> None:
    _, here, there = np.intersect1d(ours.ids, other.ids, return_indices=True)
    changed = _differences(ours.take(here), other.take(there), baseline)
    counts = {"eligibility": ours.n + other.n - 2 * len(here)}
    counts |= {what: int(subjects.sum()) for what, subjects in changed.items()}
    total = counts["eligibility"] + np.any([*changed.values()], axis=0).sum()
    share = total / max(ours.n, 1)
    if ours.kind == "risk":
        events = (ours.outcome == 1).any(1).sum()
        share = max(share, counts["events"] / max(events, 1))
    if share < _MATERIAL or total < _MIN_SUBJECTS:
        return
    scale = study.panel.n / max(ours.n, 1)
    about = "about " if scale > 1 else ""
    what = " or ".join(name for name, count in counts.items() if count >= max(counts.values()) / 5)
    study.audit.warn(
        reading.key,
        f"{reading.taken}. To read them {reading.otherwise} would change the {what} of {about}"
        f"{total * scale:,.0f} subjects.",
        reading.remedy,
        serious=share >= _SERIOUS,
    )


def _differences(one: Panel, other: Panel, baseline: list[str]) -> dict[str, Array]:
    """For two panels of the same subjects, those whose treatment, history or events differ."""
    steps = min(one.steps, other.steps)
    both = one.present[:, :steps] & other.present[:, :steps]

    def unequal(ours: Array, theirs: Array) -> Array:
        return (ours != theirs) & ~(np.isnan(ours) & np.isnan(theirs))

    def often(rows: Array) -> Array:
        return (rows & both).sum(1) > _MIN_ROWS * both.sum(1)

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
        "treatment": often(one.amount[:, :steps] != other.amount[:, :steps]),
        "history": often(history),
        "events": np.asarray(outcomes.any(1)),
    }
