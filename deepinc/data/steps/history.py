"""Builds the history: the covariates and the baseline, as arrays whose columns have names."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import groupby

import numpy as np

from deepinc.data import limits
from deepinc.data.arrays import Array, lag
from deepinc.data.audit import Audit
from deepinc.data.codes import MIN_CARRIERS, carriers
from deepinc.data.columns.features import Feature, read_feature
from deepinc.data.panel import AGE_PREFIX
from deepinc.data.steps.asof import AsOfJoin
from deepinc.data.steps.grid import StepGrid, carried_forward, varies
from deepinc.data.timeline import Timeline, Variable, last_values

ENTRY = "the time of entry, counted from the first"  # its name in the baseline
CHUNK_VALUES = 50_000  # thin columns are slow to interleave once they outgrow the cache


@dataclass(eq=False)
class NamedColumns:
    """Blocks of columns, side by side on their last axis, with a name for each column."""

    shape: tuple[int, ...]  # of one column: (n,) or (n, T)
    blocks: list[tuple[str, Array]] = field(default_factory=list)  # each with its source's name
    names: list[str] = field(default_factory=list)  # as a message would put them
    terms: list[tuple[str, str]] = field(default_factory=list)  # the source, and its level or ""

    def add(self, values: Array, source: Feature | str) -> None:
        """Add a feature's encoded columns, or one derived column with this name."""
        if isinstance(source, str):
            names, terms = [source], [(source.rstrip(","), "")]
        else:
            names, terms = source.names, source.terms
        self.blocks.append((terms[0][0], values.reshape(*self.shape, len(names))))
        self.names += names
        self.terms += terms

    def block(self, name: str) -> Array:
        """Return the columns that came from this source."""
        return next(block for source, block in self.blocks if source == name)

    def column(self, name: str) -> Array:
        """Return the first column that came from this source."""
        return self.block(name)[..., 0]

    def joined(self) -> Array:
        """Return all the columns as one array, which is filled a chunk of subjects at a time."""
        joined = np.empty((*self.shape, len(self.names)))
        if not self.blocks:
            return joined
        size = max(1, CHUNK_VALUES // joined[0].size)
        for start in range(0, len(joined), size):
            chunk = slice(start, start + size)
            np.concatenate([block[chunk] for _, block in self.blocks], axis=-1, out=joined[chunk])
        return joined


def read_history(
    timeline: Timeline, grid: StepGrid, present: Array, outcome: Array, audit: Audit
) -> tuple[NamedColumns, NamedColumns]:
    """Return the covariates and the baseline, and describe the user's columns in the audit."""
    variables = [*timeline.covariates, *grid.between_steps]
    # The columns that the user named, each with its description and its role.
    named = [(v.feature, v.about, "covariate") for v in variables if v.about]
    for column in timeline.columns.baseline:
        named.append((*read_feature(column, timeline.columns.categorical), "baseline"))
    for feature, about, role in named:
        audit.columns.append((feature.name, role, about))
        if feature.levels:
            audit.levels[feature.name] = feature.levels
        if len(feature.values) and np.isnan(feature.values).all():
            audit.warn(
                "empty_column",
                f"Column {feature.name!r} is empty, so it adjusts for nothing.",
                "Fill it in.",
            )
    _require_room([feature for feature, _, _ in named], variables, present.size)

    covariates = _read_covariates(variables, timeline, grid, present, audit)
    _add_missed_visits(covariates, present & ~grid.seen, present, outcome)
    baseline_features = [feature for feature, _, role in named if role == "baseline"]
    baseline = _read_baseline(baseline_features, timeline, grid, audit)

    for feature, about, role in named:
        if feature.width > 1 or (role == "baseline" and about.endswith("missing")):
            values = (baseline if role == "baseline" else covariates).block(feature.name)
            position = audit.columns.index((feature.name, role, about))
            audit.columns[position] = feature.name, role, _redescribe(feature, about, values)
    return covariates, baseline


def _require_room(features: list[Feature], variables: list[Variable], subject_steps: int) -> None:
    """Refuse a history that is past the limits on size, before it is built."""
    width = sum(feature.width for feature in features)
    ages = sum(variable.aged for variable in variables)  # each has its time since, too
    remedy = "Name fewer covariates, merge categories, or use a sample of subjects."
    limits.require_within(width, limits.COLUMNS, "Covariates, with one for each category", remedy)
    size = subject_steps * (width + ages + 10)
    limits.require_within(size, limits.HISTORY, "Subjects x steps x (covariates + 10)", remedy)


def _redescribe(feature: Feature, about: str, values: Array) -> str:
    """Return the description `about` as it holds for the subjects who are analysed.

    It names no rare category, and counts a baseline's missing values by subject, as Table 1 does.
    """
    kinds, missing = about, ""
    if about.endswith("% missing"):
        kinds, _, missing = about.rpartition("; ")
    if feature.width > 1 and (carriers(values) < MIN_CARRIERS).any():
        kinds = f"{feature.width} categories, some of them rare"
    is_baseline = values.ndim == 2
    if is_baseline:
        share = np.isnan(values[:, 0]).mean()
        missing = f"{share:.1%} missing" if share else ""
    return "; ".join(filter(None, (kinds, missing)))


def _read_covariates(
    variables: list[Variable], timeline: Timeline, grid: StepGrid, present: Array, audit: Audit
) -> NamedColumns:
    """Return each variable's value as of each decision, with the columns derived from it."""
    covariates, axis = NamedColumns(present.shape), timeline.axis
    treatment_changes = (np.abs(np.diff(grid.treatment))[present[:, 1:]] > 0).any()
    # Neighbours that share their dates share one join.
    for (dates, lagged), neighbours in groupby(variables, lambda v: (v.dates, v.lagged)):
        join = AsOfJoin.of(dates, grid, present, strictly=lagged)
        for variable in neighbours:
            feature = variable.feature
            fresh, held = join.sources(feature.values)
            values = np.append(feature.values, np.nan)[held]
            if not np.isnan(variable.absent):
                values[present & np.isnan(values)] = variable.absent
            if variable.about or varies(values):
                covariates.add(feature.encode(values), feature)
            if variable.aged:  # to the step's start for everyone, or it would give a change away
                since = grid.steps - np.append(dates.time, np.nan)[held]
                covariates.add(since * (axis.every / axis.substeps), AGE_PREFIX + feature.name)

            known = ~np.isnan(feature.values)
            in_time, used = (
                int(known[join.records].sum()),
                int(np.append(known, False)[fresh].sum()),
            )
            replaced, outside = in_time - used, int(known.sum()) - in_time
            if variable.about:
                audit.cutting.values.append((feature.name, used, replaced, outside))
            if replaced > 0 and treatment_changes and timeline.layout.refine:
                _add_transient_states(covariates, feature, join, values)
    return covariates


MAX_STATES = 6  # distinct values, with the blank; a number with more is a measure, and no state
RECORDS_SAMPLED = 10_000  # the first ones, in which those values are counted
# A state gets a column if it is hidden this often: in all, and for each onset that a step shows.
# A rarer one would give an almost empty column.
MIN_HIDDEN, MIN_HIDDEN_PER_ONSET = 5, 0.05


def _add_transient_states(
    covariates: NamedColumns, feature: Feature, join: AsOfJoin, values: Array
) -> None:
    """Add an indicator for each state that comes and goes between two decisions.

    Such a state, as a flare is, shows at neither decision, but may have prompted the second.
    """
    recorded, subject_step = feature.values[join.records], join.subject_step
    if feature.levels is None and len(np.unique(recorded[:RECORDS_SAMPLED])) > MAX_STATES:
        return
    before = lag(values, np.nan)
    hidden = (recorded != values.ravel()[subject_step]) & (recorded != before.ravel()[subject_step])
    after_first_step = subject_step % values.shape[1] > 0
    hidden &= ~np.isnan(recorded) & after_first_step
    for state in np.unique(recorded[hidden])[: limits.LEVELS]:
        marks = np.where(join.present, 0.0, np.nan)
        marks.ravel()[subject_step[hidden & (recorded == state)]] = 1
        onsets = ((values == state) & (before != state)).sum()
        if np.nansum(marks) >= max(MIN_HIDDEN, MIN_HIDDEN_PER_ONSET * onsets):
            covariates.add(marks, f"{feature.name} being {feature.show(state)} between steps")


def _add_missed_visits(
    covariates: NamedColumns, unseen: Array, present: Array, outcome: Array
) -> None:
    """Add the steps since the last visit, and the last recorded outcome, if visits are missed."""
    if not unseen.any():
        return
    steps = np.arange(unseen.shape[1])
    since = steps - carried_forward(np.where(unseen, np.nan, steps))
    covariates.add(np.where(present, since, np.nan), "the steps since a visit")
    # Who comes back often depends on it, and a regression would not find it behind the gaps.
    before = lag(carried_forward(outcome), np.nan)
    if (unseen & np.isnan(outcome) & ~np.isnan(before)).any():
        covariates.add(np.where(present, before, np.nan), "the last recorded outcome")


def _read_baseline(
    features: list[Feature], timeline: Timeline, grid: StepGrid, audit: Audit
) -> NamedColumns:
    """Return the user's baseline columns, the time of entry, and what came before time zero."""
    baseline = NamedColumns((len(grid.ids),))
    for feature in features:
        remedy = "Name it in covariates instead."
        on_any_row = feature.per_subject(grid.place(feature.values), grid.ids, remedy)
        at_start = _known_at_start(feature, timeline, grid)
        # Filled only at a later visit, it would tell the first step who is going to stay.
        audit.set_aside(
            "late_baseline",
            ~np.isnan(on_any_row) & np.isnan(at_start),
            grid.ids,
            f"have the baseline column {feature.name!r} only on a later row, so it counts as "
            "missing",
            "Copy it to their first row if it was known then.",
        )
        baseline.add(feature.encode(at_start), feature)
    entry = None if timeline.entry is None else timeline.entry[grid.subjects]
    if entry is not None and np.ptp(entry) > 0 and timeline.layout.calendar:
        audit.notes.append("The time of entry joins the baseline, since calendar time confounds.")
        baseline.add(entry - entry.min(), f"{ENTRY},")
        audit.first_entry = float(entry.min())
    for name, values in timeline.earlier.items():
        if varies(values[grid.subjects]):
            audit.notes.append(f"The baseline also holds {name}.")
            baseline.add(values[grid.subjects], name)
    return baseline


def _known_at_start(feature: Feature, timeline: Timeline, grid: StepGrid) -> Array:
    """Return each subject's value on the row of their first step, or else on an earlier row."""
    on_first_row = feature.values[grid.rows[:, 0]]
    if not np.isnan(on_first_row).any():
        return on_first_row
    rows, n = timeline.rows, len(timeline.ids)
    start = np.full(n, -np.inf)
    start[grid.subjects] = grid.decision_times[:, 0]
    in_time = rows.time <= start[rows.subject]
    earlier = last_values(rows.subject, rows.time, feature.values[rows.row], n, in_time)
    return np.where(np.isnan(on_first_row), earlier[grid.subjects], on_first_row)
