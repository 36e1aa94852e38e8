"""Turns visits, at shared times or on subjects' own dates, into a `Timeline`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from deepinc.data import limits
from deepinc.data.arrays import Array, Label
from deepinc.data.audit import Audit
from deepinc.data.columns.features import Feature
from deepinc.data.columns.times import instants, order_times
from deepinc.data.durations import (
    calendar_days,
    calendar_unit,
    length_of,
    shown_length,
    shown_span,
    shown_time,
    step_labels,
    time_until,
)
from deepinc.data.shapes import clocks
from deepinc.data.shapes.levels import merged_states, merged_treatments
from deepinc.data.shapes.rows import Rows, from_first_treatment, question_last_events
from deepinc.data.timeline import (
    Axis,
    Dates,
    Outcomes,
    RowDates,
    Timeline,
    Treatments,
    Variable,
    follows,
    last_values,
    nearest_step,
)
from deepinc.errors import InputError


@dataclass(frozen=True, eq=False, kw_only=True)
class _Timing:
    """Where each row falls among the steps."""

    steps: Array  # each row's time, in steps
    used: Array  # the rows that stand in a step
    labels: list[Label]
    elapsed: list[Variable]  # the time since the last visit, if the steps do not tell it
    entry: Array | None  # when each subject's own clock starts
    cut_short: Array | bool  # who entered too late to reach the last step
    dated: bool
    spacing: float  # between steps, in the unit of the times; 0 if it is uneven
    per_trial: int  # the steps up to `until`; later ones serve later trials


def read_visits(rows: Rows, audit: Audit) -> Timeline:
    """Return the timeline of these visits, with their times in steps."""
    layout = rows.layout
    timing = _rounded_times(rows, audit) if layout.every else _shared_times(rows, audit)
    steps, kept, earlier = timing.steps, rows.take(timing.used), {}
    times = steps if kept is rows else steps[timing.used]
    question_last_events(rows, steps, audit)
    after, recorded = ~timing.used & (steps > 0), ~np.isnan(rows.outcome)
    audit.lose("after until=", 0, (after & recorded).sum())
    if not (layout.declares_event or layout.final_outcome):
        before = ~timing.used & (steps < 0)
        last = last_values(rows.subject, steps, rows.outcome, len(rows.ids), before)
        earlier["the outcome before the first step"] = last
    dates = RowDates(rows.subject, steps, row=rows.position)
    covariates = rows.covariates(dates) + timing.elapsed
    covariates += merged_treatments(rows, steps) + merged_states(rows, steps, lagged=True)
    return Timeline(
        rows.columns,
        rows.ids,
        Axis(
            tuple(timing.labels),
            dated=timing.dated,
            spacing=timing.spacing,
            per_trial=timing.per_trial,
        ),
        Treatments(kept.subject, times, value=kept.treatment, row=kept.position),
        Outcomes(kept.subject, times, value=kept.outcome, ended=kept.ended, left=kept.left),
        covariates,
        dates,
        entry=timing.entry,
        cut_short=timing.cut_short,
        beyond=rows.count(after & (recorded | ~np.isnan(rows.treatment))) > 0,
        earlier=earlier,
    )


def _rounded_times(rows: Rows, audit: Audit) -> _Timing:
    """Put each visit at the nearest multiple of `every`."""
    layout, column, visit = rows.layout, rows.column("time"), rows.visit
    times, dated = instants(column, layout)
    clocks.refuse_false_times(column, times, dated)
    every = length_of("every", layout.every, dated)
    audit.columns.append((column.name, "time", shown_span(times, dated)))
    clocks.check_single_rows(rows.take(visit), times[visit], dated, audit)
    entry, origin, used = None, times[visit].min(), np.ones(len(times), bool)
    if (first := times[~np.isnan(rows.treatment)].min()) > origin + every / 2:
        origin = first  # what comes before anyone's first treatment is history
    if layout.clock == "entry":
        entry, used = from_first_treatment(rows, times, audit)
    steps = (times - (origin if entry is None else entry[rows.subject])) / every

    nearest = nearest_step(steps)
    count = per_trial = nearest[used & visit].max() + 1
    if layout.until is not None:
        wanted = 1 + clocks.steps_until(layout, origin if entry is None else None, dated, audit)
        clocks.warn_if_unreached(layout, wanted > count, audit)
        count, per_trial = min(count, wanted + (layout.trials or 1) - 1), min(count, wanted)
    limits.require_within(count, limits.STEPS, "Steps", "Raise every, or end earlier with until=.")
    since = "entry" if entry is not None else shown_time(origin, dated)
    audit.cutting.steps = (
        f"Each visit goes to the nearest multiple of {shown_length(every, dated)} from {since}."
    )
    if dated:
        audit.unit, days = calendar_unit(layout.every)
    else:
        audit.unit, days = (None if entry is None else "time"), 1
    labels = every / days * np.arange(count) + (0 if dated or entry is not None else origin)
    cut_short = entry is not None and nearest_step((times[visit].max() - entry) / every) < count - 1
    steps = np.where(used | (steps < 0), steps, -np.inf)  # of those who never have a treatment
    used &= (nearest >= 0) & (nearest < count)
    elapsed = _time_since_last_visit(rows, times, steps, dated)
    return _Timing(
        steps=steps,
        used=used,
        labels=step_labels(labels),
        elapsed=elapsed,
        entry=entry,
        cut_short=cut_short,
        dated=dated,
        spacing=every,
        per_trial=per_trial,
    )


def _shared_times(rows: Rows, audit: Audit) -> _Timing:
    """Make a step of each time at which someone has a visit."""
    layout, column, visit = rows.layout, rows.column("time"), rows.visit
    ranks, labels, kind = order_times(column, layout)
    _refuse_repeats(rows.take(visit), ranks[visit], labels)
    # Labels have an order but no distance, so their ranks stand in.
    times, dated = (ranks * 1.0, False) if kind == "labels" else instants(column, layout)
    audit.columns.append((column.name, "time", f"{kind}, {labels[0]} to {labels[-1]}"))
    clocks.check_single_rows(rows.take(visit), times[visit], dated, audit)

    is_step = np.bincount(ranks[visit], minlength=len(labels)) > 0
    used, entry, cut_short = is_step[ranks], None, False
    steps = _place_between_steps(np.cumsum(is_step) - is_step, is_step, np.arange(len(labels)))[
        ranks
    ]
    if layout.clock != "study":
        entry, entered = from_first_treatment(rows, times, audit)
        used &= entered & (visit | (layout.clock == "entry"))
        start = rows.earliest(steps, used)
        if layout.clock == "visit":
            steps = _visit_numbers(rows, ranks, used)
        else:
            steps = steps - np.where(np.isfinite(start), start, 0)[rows.subject]
        steps = np.where(entered, steps, ranks - len(labels))

    wanted = used
    if layout.until is not None:
        wanted = used & _rows_until(rows, times, entry, dated, kind, audit)
    per_trial = int(steps[wanted].max()) + 1
    used = used & (steps < per_trial + layout.trials - 1) if layout.trials else wanted
    spacing = 1.0 if layout.clock == "visit" and not dated else _even_gap(times[visit], dated)
    kept, kept_steps = rows.take(used), steps[used].astype(int)
    labels = [label for label, step in zip(labels, is_step, strict=True) if step][
        : kept_steps.max() + 1
    ]
    if layout.clock != "study":
        labels = list(range(1, kept_steps.max() + 2))
        unit = "visits" if layout.clock == "visit" else "steps since their first row"
        audit.cutting.steps = f"Times 1 to {len(labels)} count each subject's own {unit}."
        audit.unit, cut_short = "step", is_step.sum() - start < len(labels)
        clocks.check_own_clock(kept, times[used], kept_steps, dated, audit)
    _require_shared(kept, kept_steps, times[used], dated)
    elapsed = []
    if layout.clock == "visit":
        entry, cut_short = None, False
        if kind != "labels":
            elapsed = _time_since_last_visit(rows, times, steps, dated)
    return _Timing(
        steps=steps,
        used=used,
        labels=labels,
        elapsed=elapsed,
        entry=entry,
        cut_short=cut_short,
        dated=dated,
        spacing=spacing,
        per_trial=per_trial,
    )


# How much even gaps may differ, as a share of their mean: months have 28 to 31 days, and numbers
# may be rounded.
MAX_DATE_GAP_SPREAD, MAX_NUMBER_GAP_SPREAD = 0.11, 0.02


def _even_gap(times: Array, dated: bool) -> float:
    """Return the gap between the distinct times, or 0 if it is uneven."""
    gaps = np.diff(np.unique(times))
    if not len(gaps):
        return 1.0
    tolerance = MAX_DATE_GAP_SPREAD if dated else MAX_NUMBER_GAP_SPREAD
    return float(gaps.mean()) if np.ptp(gaps) <= tolerance * gaps.mean() else 0.0


def _place_between_steps(following: Array, is_step: Array, ranks: Array) -> Array:
    """Return times in steps. One that is no step comes a little before the `following` step."""
    # Such a time is 0.4 to 0.1 early, so the nearest step is still the one that follows it.
    return following - np.where(is_step, 0, 0.4 - 0.3 * ranks / (ranks.max() + 1))


def _visit_numbers(rows: Rows, ranks: Array, counted: Array) -> Array:
    """Return each row's time in steps, where a subject's `counted` rows are steps 0, 1, 2..."""
    order = np.lexsort((counted, ranks, rows.subject))
    before = np.empty(len(ranks), int)  # the counted rows that precede each, in the whole table
    sizes = rows.count(counted)
    before[order] = np.cumsum(counted[order]) - counted[order]
    return _place_between_steps(before - (np.cumsum(sizes) - sizes)[rows.subject], counted, ranks)


GAP_TOLERANCE = 1e-3  # gaps that differ by a smaller share are the same but for rounding


def _time_since_last_visit(rows: Rows, times: Array, steps: Array, dated: bool) -> list[Variable]:
    """Return the real time since the last visit as a covariate, unless the steps tell it.

    It may be a confounder, since the unwell return sooner.
    """
    order = np.flatnonzero(~np.isnan(rows.treatment))
    order = order[np.lexsort((times[order], rows.subject[order]))]
    subject, times, later = rows.subject[order], times[order], follows(rows.subject[order])
    previous, step = np.roll(times, 1), nearest_step(steps[order])

    def varies(gaps: Array) -> bool:
        pair_of_steps = step * limits.STEPS + np.roll(step, 1)
        alike = pd.Series(gaps[later]).groupby(pair_of_steps[later])
        return bool(((alike.max() - alike.min()) > GAP_TOLERANCE * alike.max()).any())

    if not varies(times - previous) or (dated and not varies(calendar_days(times, previous))):
        return []
    feature = Feature("the time since the last visit", np.where(later, times - previous, np.nan))
    return [Variable(feature, Dates(subject, steps[order]))]


MAX_TIMES_PER_ROW = 2  # of the longest history; with more, everyone misses most of the times
MAX_STEPS_PER_VISIT = 10  # with gaps=carry; with more, nearly all values would be carried ones


def _require_shared(rows: Rows, steps: Array, times: Array, dated: bool) -> None:
    """Refuse times that so few subjects share that they cannot be the steps."""
    count, carry, most_rows = steps.max() + 1, rows.layout.gaps == "carry", rows.count().max()
    steps_followed = (rows.latest(steps * 1.0)[rows.count() > 0] + 1).sum()
    if count > limits.STEPS:
        problem = f"which is past the limit of {limits.STEPS:,} steps"
    elif not carry and count > MAX_TIMES_PER_ROW * most_rows:
        problem = (
            f"but no subject has more than {most_rows} rows, so nearly everyone would miss a step"
        )
    elif carry and len(steps) < steps_followed / MAX_STEPS_PER_VISIT:
        problem = "and subjects are seen at fewer than a tenth of them"
    else:
        return
    raise InputError(
        f"The table has {count:,} distinct times, {problem}. "
        f"{clocks.own_dates_remedy(rows, times, dated)}"
    )


def _refuse_repeats(rows: Rows, ranks: Array, labels: list[Label]) -> None:
    """Refuse two visits of one subject at one time."""
    subject_time = rows.subject.astype(np.int64) * len(labels) + ranks
    # A competing event, or any without a treatment, may have a row of its own beside the visit's.
    apart = rows.ended | ((rows.outcome > 0) & np.isnan(rows.treatment))
    repeated = pd.Series(2 * subject_time + (apart & rows.layout.declares_event)).duplicated()
    if not repeated.any():
        return
    row, single = int(repeated.to_numpy().argmax()), rows.columns.single
    subject = str(rows.ids[rows.subject[row]])
    if rows.columns.one_point:
        raise InputError(
            f"Subject {subject!r} has more than one row. Name the column for time: time=... in "
            "Python, or data.time=... on the command line. For start-stop rows, name start=, "
            "stop= and every= instead."
        )
    raise InputError(
        f"Subject {subject!r} has more than one row at time {labels[ranks[row]]} (row "
        f"{single['id'].cells.index[rows.position[row]]}; columns {single['id'].name!r} and "
        f"{single['time'].name!r}). Keep one row for each subject and time. If ids repeat between "
        "sites, make them distinct. If the column is the end of follow-up, name it as stop=, and "
        "the time of each visit as start=. In a stack of trials, give each copy an id of its own, "
        "and name the person as cluster=."
    )


MAX_UNTIL_RATIO = 1.5  # to the longest follow-up; `until` need not fall on the time of a visit


def _rows_until(
    rows: Rows, times: Array, entry: Array | None, dated: bool, kind: str, audit: Audit
) -> Array:
    """Return which rows come no later than `until`."""
    if kind == "labels":
        raise InputError("until needs times that are numbers or dates. Use horizons= instead.")
    first = times[rows.visit].min()
    origin = first if entry is None else entry[rows.subject]
    reach = time_until(rows.layout.until, first if entry is None else None, dated)
    if reach < 0:
        raise InputError(f"until is {rows.layout.until}, before the first time. Raise it.")
    clocks.warn_if_unreached(rows.layout, reach > MAX_UNTIL_RATIO * (times - origin).max(), audit)
    return times - origin <= reach + 1e-9 * abs(reach)
