"""The columns of the history: the covariates and the baseline, as arrays with names."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from deepinc.data import limits
from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.columns.column import Column
from deepinc.data.columns.features import Feature
from deepinc.data.columns.summary import describe_values
from deepinc.data.follow_up.gaps import carried
from deepinc.data.follow_up.roles import Columns
from deepinc.data.follow_up.visits import Visits


@dataclass(eq=False)
class Named:
    """Arrays side by side on their last axis, with a name for each column."""

    parts: list[Array]
    names: list[str] = field(default_factory=list)  # as a message would put them
    terms: list[tuple[str, str]] = field(default_factory=list)  # the column, and its level or ""

    def add(self, values: Array, source: Feature | str) -> None:
        names = [source] if isinstance(source, str) else source.names
        self.parts.append(values.reshape(*self.parts[0].shape[:-1], len(names)))
        self.names += names
        self.terms += [(names[0].rstrip(","), "")] if isinstance(source, str) else source.terms

    def joined(self) -> Array:
        return np.concatenate(self.parts, axis=-1)


def read_history(
    columns: Columns, visits: Visits, present: Array, outcome: Array, audit: Audit
) -> tuple[Named, Named]:
    """The covariates and the baseline."""

    def feature_of(column: Column, role: str) -> Feature:
        feature = Feature.read(column, column.name in columns.categorical)
        kind = "number" if feature.levels is None else "categories"
        values = describe_values(column, feature.levels is not None)
        audit.columns.append((column.name, role, f"{kind}: {values}"))
        if np.isnan(feature.values).all():
            audit.warnings.append(
                f"Column {feature.name!r} is empty, so it adjusts for nothing. Fill it in."
            )
        return feature

    varying = [feature_of(column, "covariate") for column in columns.covariates]
    fixed = [feature_of(column, "baseline") for column in columns.baseline]
    width = sum(feature.width for feature in varying + fixed)
    remedy = "Name fewer covariates, merge categories, or use a sample of subjects."
    limits.require_within(width, limits.COLUMNS, "Covariates, with one for each category", remedy)
    limits.require_within(
        present.size * (width + 10), limits.HISTORY, "Subjects x steps x (covariates + 10)", remedy
    )
    return _covariates(varying, visits, present, outcome), _baseline(fixed, visits, audit)


def _covariates(features: list[Feature], visits: Visits, present: Array, outcome: Array) -> Named:
    covariates, unseen = Named([np.zeros((*present.shape, 0))]), present & ~visits.seen
    for feature in features:
        values = np.where(present, visits.grid(feature.values), np.nan)
        values = np.where(unseen, carried(values), values) if unseen.any() else values
        covariates.add(feature.encode(values), feature)
    if unseen.any():
        since = visits.steps - carried(np.where(unseen, np.nan, visits.steps))
        covariates.add(np.where(present, since, np.nan), "the steps since a visit")
        # Who comes back often depends on it, and a regression would not find it behind the gaps.
        before = np.pad(carried(outcome)[:, :-1], ((0, 0), (1, 0)), constant_values=np.nan)
        if (unseen & np.isnan(outcome) & ~np.isnan(before)).any():
            covariates.add(np.where(present, before, np.nan), "the last recorded outcome")
    return covariates


def _baseline(features: list[Feature], visits: Visits, audit: Audit) -> Named:
    baseline = Named([np.zeros((len(visits.ids), 0))])
    for feature in features:
        remedy = "Name it in covariates instead."
        values = feature.per_subject(visits.grid(feature.values), visits.ids, remedy)
        # Filled only at a later visit, it would tell the first step who is going to stay.
        late = ~np.isnan(values) & np.isnan(feature.values[visits.rows[:, 0]])
        what = (
            f"have the baseline column {feature.name!r} only on a later row, so it counts as "
            "missing"
        )
        audit.set_aside(late, visits.ids, what, "Copy it to their first row if it was known then.")
        baseline.add(feature.encode(np.where(late, np.nan, values)), feature)
    if visits.entry is not None and np.ptp(visits.entry) > 0:
        audit.notes.append("The time of entry joins the baseline, since calendar time confounds.")
        baseline.add(
            visits.entry - visits.entry.min(), "the time of entry, counted from the first,"
        )
    return baseline
