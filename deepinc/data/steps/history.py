"""The columns of the history: the covariates and the baseline, as arrays with names."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from deepinc.data import limits
from deepinc.data.arrays import Array, lag
from deepinc.data.audit import Audit
from deepinc.data.codes import FEWEST_CARRIERS, carriers
from deepinc.data.columns.features import Feature, read_feature
from deepinc.data.panel import AGE_PREFIX
from deepinc.data.steps.asof import AsOfJoin
from deepinc.data.steps.grid import StepGrid, carried_forward
from deepinc.data.timeline import Dates, Timeline, Variable, last_values

ENTRY = "the time of entry, counted from the first"
_STATES = 5  # a number with no more values than this is a state, as a category is


@dataclass(eq=False)
class NamedColumns:
    """Arrays side by side on their last axis, with a name for each column."""

    parts: list[Array]
    names: list[str] = field(default_factory=list)  # as a message would put them
    terms: list[tuple[str, str]] = field(default_factory=list)  # the column, and its level or ""

    def add(self, values: Array, source: Feature | str) -> None:
        names = [source] if isinstance(source, str) else source.names
        self.parts.append(values.reshape(*self.parts[0].shape[:-1], len(names)))
        self.names += names
        self.terms += [(names[0].rstrip(","), "")] if isinstance(source, str) else source.terms

    def sources(self) -> Iterator[tuple[Array, str]]:
        """Each part, with the column that it came from."""
        starts = np.cumsum([part.shape[-1] for part in self.parts])
        return ((part, self.terms[j][0]) for part, j in zip(self.parts[1:], starts, strict=False))

    def column(self, name: str) -> Array:
        return next(part[..., 0] for part, source in self.sources() if source == name)

    def joined(self) -> Array:
        """A few subjects at a time, since thin columns are slow to interleave outside the cache."""
        whole = np.empty((*self.parts[0].shape[:-1], len(self.names)))
        size = max(1, 50_000 // max(whole[0].size, 1))
        for i in range(0, len(whole), size):
            np.concatenate([part[i : i + size] for part in self.parts], -1, whole[i : i + size])
        return whole


def read_history(
    timeline: Timeline, grid: StepGrid, present: Array, outcome: Array, audit: Audit
) -> tuple[NamedColumns, NamedColumns]:
    """The covariates and the baseline."""
    variables = [*timeline.covariates, *grid.between_steps]
    named = [(v.feature, v.about, "covariate") for v in variables if v.about]
    named += [
        (*read_feature(c, timeline.columns.categorical), "baseline")
        for c in timeline.columns.baseline
    ]
    for feature, about, role in named:
        audit.columns.append((feature.name, role, about))
        audit.levels |= {feature.name: feature.levels} if feature.levels else {}
        if len(feature.values) and np.isnan(feature.values).all():
            audit.warn(
                "empty_column",
                f"Column {feature.name!r} is empty, so it adjusts for nothing.",
                "Fill it in.",
            )
    width = sum(feature.width for feature, _, _ in named)
    ages = sum(variable.aged for variable in variables)  # each has its time since, too
    remedy = "Name fewer covariates, merge categories, or use a sample of subjects."
    limits.require_within(width, limits.COLUMNS, "Covariates, with one for each category", remedy)
    limits.require_within(
        present.size * (width + ages + 10),
        limits.HISTORY,
        "Subjects x steps x (covariates + 10)",
        remedy,
    )
    fixed = [feature for feature, _, role in named if role == "baseline"]
    covariates = _covariates(variables, timeline, grid, present, audit)
    _add_missed_visits(covariates, present & ~grid.seen, present, outcome)
    baseline = _baseline(fixed, timeline, grid, audit)
    for feature, about, role in named:
        if feature.width > 1 or (role == "baseline" and about.endswith("missing")):
            own = baseline if role == "baseline" else covariates
            place = audit.columns.index((feature.name, role, about))
            audit.columns[place] = feature.name, role, _by_subject(feature, about, own)
    return covariates, baseline


def _by_subject(feature: Feature, about: str, named: NamedColumns) -> str:
    """A description that names no rare category, and counts a baseline's gaps as Table 1 does."""
    values = next((p for p, name in named.sources() if name == feature.name), np.zeros((0, 1)))
    kinds, _, missing = about.rpartition("; ") if about.endswith("% missing") else (about, "", "")
    if feature.width > 1 and (carriers(values) < FEWEST_CARRIERS).any():
        kinds = f"{feature.width} categories, some of them rare"
    if values.ndim == 2:
        missing = f"{share:.1%} missing" if (share := np.isnan(values[:, 0]).mean()) else ""
    return "; ".join(filter(None, (kinds, missing)))


def _covariates(
    variables: list[Variable], timeline: Timeline, grid: StepGrid, present: Array, audit: Audit
) -> NamedColumns:
    covariates, axis = NamedColumns([np.zeros((*present.shape, 0))]), timeline.axis
    shared: dict[tuple[Dates, bool], AsOfJoin] = {}
    changes = timeline.layout.refine and (np.abs(np.diff(grid.treatment))[present[:, 1:]] > 0).any()
    for variable in variables:
        feature, key = variable.feature, (variable.dates, variable.lagged)
        if key not in shared:  # those that share their dates come together
            shared = {key: AsOfJoin.of(variable.dates, grid, present, variable.lagged)}
        fresh, held = shared[key].sources(feature.values)
        values = np.append(feature.values, np.nan)[held]
        if not np.isnan(variable.absent):
            values[present & np.isnan(values)] = variable.absent
        if variable.about or _varies(values):
            covariates.add(feature.encode(values), feature)
        if variable.aged:  # to the step's start for everyone, or it would give a change away
            since = grid.steps - np.append(variable.dates.time, np.nan)[held]
            covariates.add(since * (axis.every / axis.parts), AGE_PREFIX + feature.name)
        known = ~np.isnan(feature.values)
        arrived, used = known[shared[key].records].sum(), np.append(known, False)[fresh].sum()
        if variable.about:
            fates = used, arrived - used, known.sum() - arrived
            audit.cutting.values.append((feature.name, *map(int, fates)))  # type: ignore[arg-type]
        if changes and arrived > used:
            _add_passing(covariates, feature, shared[key], values)
    return covariates


def _varies(values: Array) -> bool:
    return bool(np.fmax.reduce(values, axis=None) > np.fmin.reduce(values, axis=None))


def _add_passing(covariates: NamedColumns, feature: Feature, join: AsOfJoin, values: Array) -> None:
    """A state that comes and goes between two decisions, as a flare does, shows at neither."""
    recorded, subject_step = feature.values[join.records], join.subject_step
    if feature.levels is None and len(np.unique(recorded[:10_000])) > _STATES + 1:
        return
    before = lag(values, np.nan)
    passing = (recorded != values.ravel()[subject_step]) & (
        recorded != before.ravel()[subject_step]
    )
    passing &= ~np.isnan(recorded) & (subject_step % values.shape[1] > 0)
    for state in np.unique(recorded[passing])[: limits.LEVELS]:
        marks = np.where(join.present, 0.0, np.nan)
        marks.ravel()[subject_step[passing & (recorded == state)]] = 1
        if np.nansum(marks) >= max(5, ((values == state) & (before != state)).sum() / 20):
            covariates.add(marks, f"{feature.name} being {feature.show(state)} between steps")


def _add_missed_visits(
    covariates: NamedColumns, unseen: Array, present: Array, outcome: Array
) -> None:
    if not unseen.any():
        return
    steps = np.arange(unseen.shape[1])
    since = steps - carried_forward(np.where(unseen, np.nan, steps))
    covariates.add(np.where(present, since, np.nan), "the steps since a visit")
    # Who comes back often depends on it, and a regression would not find it behind the gaps.
    before = lag(carried_forward(outcome), np.nan)
    if (unseen & np.isnan(outcome) & ~np.isnan(before)).any():
        covariates.add(np.where(present, before, np.nan), "the last recorded outcome")


def _baseline(
    features: list[Feature], timeline: Timeline, grid: StepGrid, audit: Audit
) -> NamedColumns:
    baseline, rows, n = (
        NamedColumns([np.zeros((len(grid.ids), 0))]),
        timeline.rows,
        len(timeline.ids),
    )
    for feature in features:
        remedy = "Name it in covariates instead."
        values = feature.per_subject(grid.place(feature.values), grid.ids, remedy)
        known = feature.values[grid.rows[:, 0]]
        if np.isnan(known).any():  # it may stand on a row before the first step
            start = np.full(n, -np.inf)
            start[grid.subjects] = grid.decision_times[:, 0]
            early = rows.time <= start[rows.subject]
            before = last_values(rows.subject, rows.time, feature.values[rows.row], n, early)
            known = np.where(np.isnan(known), before[grid.subjects], known)
        # Filled only at a later visit, it would tell the first step who is going to stay.
        what = (
            f"have the baseline column {feature.name!r} only on a later row, so it counts as "
            "missing"
        )
        option = "Copy it to their first row if it was known then."
        audit.set_aside(
            "late_baseline", ~np.isnan(values) & np.isnan(known), grid.ids, what, option
        )
        baseline.add(feature.encode(known), feature)
    entry = None if timeline.entry is None else timeline.entry[grid.subjects]
    if entry is not None and np.ptp(entry) > 0 and timeline.layout.calendar:
        audit.notes.append("The time of entry joins the baseline, since calendar time confounds.")
        baseline.add(entry - entry.min(), f"{ENTRY},")
        audit.first_entry = float(entry.min())
    for name, values in timeline.earlier.items():
        if _varies(values[grid.subjects]):
            audit.notes.append(f"The baseline also holds {name}.")
            baseline.add(values[grid.subjects], name)
    return baseline
