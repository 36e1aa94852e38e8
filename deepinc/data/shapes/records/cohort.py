"""Time zero and eligibility. Both are settled by what is on record at time zero, and no later."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from deepinc.data import limits
from deepinc.data.arrays import Array
from deepinc.data.audit import Stage
from deepinc.data.columns.column import Column
from deepinc.data.durations import calendar_days, calendar_unit, length_of, shown_span, time_until
from deepinc.data.expressions.dated import Moments
from deepinc.data.shapes.clocks import refuse_false_times
from deepinc.data.shapes.records.database import Database
from deepinc.data.shapes.records.expressions import Expressions, with_expressions
from deepinc.data.shapes.records.readings import dates_alone
from deepinc.data.shapes.records.selection import Selection
from deepinc.data.shapes.records.zones import on_one_clock
from deepinc.data.timeline import earliest
from deepinc.errors import InputError


@dataclass(frozen=True, eq=False)
class Cohort:
    """The eligible subjects. Times are the tables' own."""

    members: Array  # their positions in the database
    zero: Array
    stop: Array
    dated: bool
    own_zeros: bool
    daily: bool  # times of day are not used
    selections: dict[str, Selection]  # their records up to `stop`, with `subject` counting here


def those_left_out(base: Database) -> Cohort:
    """The subjects whom the criteria leave out, each followed from their own start."""
    members = form_cohort(base).members
    if len(members) == len(base.ids):
        raise InputError(
            "The criteria leave nobody out, so there is no one to pretrain on. Pretrain on another "
            "table, and give its folder as network.init."
        )
    base.audit.flow.clear()
    base.audit.columns[1:] = []  # all but the id, which are described afresh
    layout = replace(base.layout, entry=None, lookback=None, exclude=(), eligible=None)
    return form_cohort(replace(base, layout=layout), members)


def form_cohort(base: Database, taken: Array | None = None) -> Cohort:
    """`taken` has the positions of any subjects who are in another cohort, and so not in this."""
    layout, audit, n = base.layout, base.audit, len(base.ids)
    start, stop = (_bound(base, role) for role in ("start", "stop"))
    dated = _one_kind(base)
    daily = is_daily(base, start)
    on_day = day_of(daily)
    zero, failing = entry_times(base, daily) if layout.entry else (None, {})
    start, stop, open_ended = _complete_between(base, start, stop, zero, dated)
    start, stop = on_day(start), on_day(stop)
    lookback = length_of("lookback", layout.lookback or 0, dated)
    if zero is None:
        zero = start + (round(lookback) if daily else lookback)
        if lookback:
            audit.notes.append(f"Time zero is {layout.lookback} after the start.")
        if not layout.trials:  # or else each trial has its own time zero
            failing = first_eligible(base, Moments(np.arange(n), zero), daily)[1]
    if dated and not daily:
        base = _with_events_after_zero(base, zero)
    if any(records.expression and not records.covers for records in base.selections.values()):
        base = with_expressions(base, _step_starts(base, zero, stop))
    selections = {name: _until(s, stop, on_day, dated, base) for name, s in base.selections.items()}

    audit.flow.append(Stage("in the table", n, 0))
    eligible = np.ones(n, bool)

    def exclude(subjects: Array, why: str) -> None:
        audit.lose(why, (eligible & subjects).sum(), 0)
        eligible[subjects] = False

    if taken is not None:
        exclude(np.isin(np.arange(n), taken), "in the study")
    if layout.entry:
        day = np.floor(zero) if dated and _whole(stop) else zero  # all of the last day counts
        exclude(~(day <= stop), f"no record of {' or '.join(map(str, layout.entries))}")
        short = f"less than {layout.lookback} of" if lookback else "no complete"
        exclude(
            ~_covered(start, zero, lookback, layout.lookback, dated),
            f"{short} records before time zero",
        )
    exclude(~np.isfinite(zero), f"no record of {layout.start or 'any kind'}")
    for criterion, subjects in failing.items():
        audit.exclude(criterion, (eligible & subjects).sum())
        eligible[subjects] = False
    ending = [s.name for name in (*layout.competing, layout.ended) if (s := base.selection(name))]
    for name in [base.required(name, "exclude").name for name in layout.exclude] + ending:
        before = has_earlier(base, selections[name], np.arange(n), zero)
        exclude(before, f"{name} before time zero")
    # Where follow-up ends at the last record, to ask for a later one would read the future.
    exclude(~np.where(open_ended, zero <= stop, zero < stop), "no follow-up after time zero")
    if not eligible.any():
        audit.refuse_empty("Check entry, lookback, exclude and eligible.")
    _warn_of_last_records(base, open_ended & eligible)
    place = np.cumsum(eligible) - 1
    selections = {
        name: s.take(np.flatnonzero(eligible[s.subject])) for name, s in selections.items()
    }
    selections = {name: replace(s, subject=place[s.subject]) for name, s in selections.items()}
    own = bool(dated or layout.entry or layout.start)
    return Cohort(
        np.flatnonzero(eligible), zero[eligible], stop[eligible], dated, own, daily, selections
    )


def entry_times(base: Database, daily: bool) -> tuple[Array, dict[str, Array]]:
    """Each subject's first record of any entry at which they are eligible; see `first_eligible`."""
    entries = [base.required(name, "entry") for name in base.layout.entries]
    subject, time = (np.concatenate([getattr(r, k) for r in entries]) for k in ("subject", "time"))
    return first_eligible(base, Moments(subject, day_of(daily)(time)), daily)


def first_eligible(
    base: Database, candidates: Moments, daily: bool
) -> tuple[Array, dict[str, Array]]:
    """Each subject's first of these moments at which all criteria hold, or else their first.

    Also gives, for each criterion in turn, the subjects whom it leaves with no such moment.
    """
    n, candidates = len(base.ids), candidates.take(np.isfinite(candidates.time))
    first = earliest(candidates.subject, candidates.time, n)
    left, failing, times = np.ones(len(candidates.time), bool), {}, first
    criteria = Expressions(base, day_of(daily), as_criteria=True).criteria
    for name, holds in criteria(candidates.subject, candidates.time).items():
        unknown = earliest(candidates.subject, candidates.time, n, left & np.isnan(holds)) < np.inf
        left &= holds == 1
        times = earliest(candidates.subject, candidates.time, n, left)
        failing[name] = np.isinf(times)
        base.audit.note_unknown(name, (unknown & failing[name]).sum())
    return np.where(np.isfinite(times), times, first), failing


def has_earlier(base: Database, records: Selection, subject: Array, zero: Array) -> Array:
    """Whether each of these subjects has one of the records before their time in `zero`.

    An event ends the time before it, while a treatment begins the time after.
    """
    starting = [base.selection(name) for name in (*base.layout.treatments, *base.layout.entries)]
    begins = records.reads_treatment if records.expression else records.covers
    first = records.first(len(base.ids))[subject]
    if begins or records.name in [other.name for other in starting if other]:
        return first < zero
    return (first <= zero) & (first < np.inf)


def _step_starts(base: Database, zero: Array, stop: Array) -> Moments:
    """About when each step of each subject begins: never later, though months differ in length."""
    layout, dated = base.layout, base.has_dates
    every = length_of("every", layout.every or 1, dated)
    followed = np.where(np.isfinite(zero) & np.isfinite(stop), stop, 0) - np.nan_to_num(zero)
    steps = np.clip(followed / every + 1, 0, limits.STEPS).astype(int) * np.isfinite(zero)
    if layout.until is not None:
        longest = time_until(layout.until, None, dated) / every + (layout.trials or 1)
        steps = np.minimum(steps, int(longest) + 1)
    subject = np.repeat(np.arange(len(zero)), steps)
    step = np.arange(len(subject)) - (steps.cumsum() - steps)[subject]
    early = 3.0 if dated and calendar_unit(layout.every or 1)[1] > 1 else 0.0
    return Moments(subject, zero[subject] + np.maximum(step * every - early, 0))


def _with_events_after_zero(base: Database, zero: Array) -> Database:
    """An event that has only a date cannot precede its subject's time zero on that day."""
    layout, selections = base.layout, dict(base.selections)
    for name in (*layout.outcomes, *layout.controls, layout.ended, *layout.competing):
        records = base.selection(name)
        if records is None or records.values is not None or not dates_alone(records.time):
            continue
        own = zero[records.subject]
        early = (records.time == np.floor(own)) & (records.time < own)
        moved = np.where(early, (own + np.floor(own) + 1) / 2, records.time)
        selections[records.name] = replace(records, time=moved)
    return replace(base, selections=selections)


def is_daily(base: Database, start: object = None) -> bool:
    """If the treatment has dates alone, nothing can be ordered against it within a day."""
    layout = base.layout
    selections = map(base.selection, (*layout.treatments, *layout.entries))
    times = next((records.time for records in selections if records), start)
    if not base.has_dates or not isinstance(times, np.ndarray):
        return False
    return dates_alone(times) and length_of("every", layout.every or 1, True) >= 1


def day_of(daily: bool) -> Callable[[Array], Array]:
    """The function that drops the times of day, if they are not used."""
    return np.floor if daily else np.asarray


def _whole(times: Array) -> bool:
    return not (times[np.isfinite(times)] % 1).any()


def _bound(base: Database, role: str) -> Array | Selection | None:
    """`start` or `stop`: a time for each subject, or the records that give one."""
    name = getattr(base.layout, role)
    closed = _closed(base) if role == "stop" else None
    if name is None:
        return None if closed is None else np.full(len(base.ids), closed)
    if selection := base.selection(name):
        base.audit.columns.append((selection.name, role, "records"))
        return (
            _ends_of_cover(selection, role) if selection.covers and _is_cover(base) else selection
        )
    column = base.column(name, role)
    times, dated = on_one_clock(column, base.layout, base.audit)
    if closed is not None:
        times = np.fmin(times, closed)
    still = "Where follow-up is still open, give the day on which the records close as closed=."
    if np.isnan(times).any():
        remedy = still if role == "stop" else "Give every subject their start."
        column.refuse(np.isnan(times), "has a row without a value", remedy)
    refuse_false_times(column, times, dated, still if role == "stop" else "Correct it.")
    base.audit.columns.append((column.name, role, shown_span(times, dated)))
    base.dated[f"the main table's {column.name}"] = dated
    return times


def _closed(base: Database) -> float | None:
    if base.layout.closed is None:
        return None
    column = Column("closed", pd.Series([base.layout.closed]))
    times, base.dated["closed"] = on_one_clock(
        column, replace(base.layout, date_format=None), base.audit
    )
    return float(times[0])


def _is_cover(base: Database) -> bool:
    """One table of periods is named as both the start and the stop."""
    return base.selection(base.layout.start) is base.selection(base.layout.stop)


def _ends_of_cover(periods: Selection, role: str) -> Selection:
    """A record at each start of cover, or at each end. Periods that overlap are one."""
    _, last, ends = periods.cover()
    if role == "stop":
        return replace(periods.take(last), time=ends)
    return periods.take(np.append(0, last[:-1] + 1))


def _one_kind(base: Database) -> bool:
    dates, numbers = (
        [name for name, d in base.dated.items() if d == kind] for kind in (True, False)
    )
    if dates and numbers:
        raise InputError(
            f"The times of {dates[0]!r} are dates, but those of {numbers[0]!r} are numbers. Write "
            "all as dates, or all as numbers on one clock. If the numbers are dates such as "
            "20200131, give that table date_format: '%Y%m%d'."
        )
    return bool(dates)


def _complete_between(
    base: Database,
    start: Array | Selection | None,
    stop: Array | Selection | None,
    zero: Array | None,
    dated: bool,
) -> tuple[Array, Array, Array]:
    """The stretch of complete records that holds time zero, and who has no record of its end."""
    layout, n = base.layout, len(base.ids)
    if isinstance(stop, Selection) and isinstance(start, Selection):
        stop = _without_renewals(stop, start, n, 1 if dated else 0)
    if isinstance(start, Selection):
        since = np.full(n, -np.inf)
        if isinstance(stop, Selection) and zero is not None:
            since = -earliest(stop.subject, -stop.time, n, stop.time < zero[stop.subject])
        start = start.first(n, start.time > since[start.subject])
    elif start is None and base.stream and (dated or zero is not None):
        start = np.nan_to_num(base.span("first"), nan=np.inf)
    elif start is None:
        if layout.lookback or (dated and zero is None):
            raise InputError(
                "Name the column at which each subject's records begin to be complete as start=, "
                f"since {'lookback' if layout.lookback else 'time zero'} counts from there."
            )
        start = np.zeros(n) if zero is None else np.full(n, -np.inf)
    if isinstance(stop, np.ndarray):
        if (backward := stop < start).any() and layout.start and not base.selection(layout.start):
            base.column(str(layout.stop), "stop").refuse(
                backward, "comes before its row's start", "Correct it."
            )
        return start, stop, np.zeros(n, bool)
    # Without a record of the start, the first record of the stop counts.
    since = np.where(np.isfinite(start), start, -np.inf)
    ends = np.full(n, np.inf) if stop is None else stop.first(n, stop.time >= since[stop.subject])
    last = np.nan_to_num(base.span("last"), nan=-np.inf)
    if (closed := _closed(base)) is not None:
        return start, np.minimum(ends, closed), np.zeros(n, bool)
    return start, np.where(np.isinf(ends), last, ends), np.isinf(ends)


def _without_renewals(stop: Selection, start: Selection, n: int, gap: float) -> Selection:
    """Cover that is renewed as it runs out does not end."""
    again = start.time > start.first(n)[start.subject]
    # Complex numbers sort by their real part first, as the records do by subject.
    starts = np.append(start.subject[again] + 1j * start.time[again], n)
    following = starts[np.searchsorted(starts, stop.subject + 1j * stop.time)]
    renewed = (following.real == stop.subject) & (following.imag <= stop.time + gap)
    return stop.take(np.flatnonzero(~renewed))


def _covered(start: Array, zero: Array, lookback: float, given: object, dated: bool) -> Array:
    with np.errstate(invalid="ignore"):
        length = zero - start
    if dated and lookback and calendar_unit(given)[1] > 1:  # a year is a year, leap or not
        known = np.isfinite(length)
        length[known] = calendar_days(zero[known], start[known])
    return length >= lookback * (1 - 1e-9)


def _until(
    selection: Selection, stop: Array, on_day: Callable[[Array], Array], dated: bool, base: Database
) -> Selection:
    """The records up to each subject's stop. If that is a date alone, all of its day counts."""
    time, limit = on_day(selection.time), stop[selection.subject]
    kept = (np.floor(time) if dated and _whole(stop) else time) <= limit
    counts = base.audit.cutting.matches
    for row, counted in enumerate(counts):
        if counted[0] == selection.name:
            counts[row] = (*counted[:-1], int((~kept).sum()))
    ends = None if selection.stop is None else on_day(selection.stop)
    return replace(selection, time=np.minimum(time, limit), stop=ends).take(np.flatnonzero(kept))


def _warn_of_last_records(base: Database, subjects: Array) -> None:
    stop = base.layout.stop
    base.audit.set_aside(
        "last_record",
        subjects,
        base.ids,
        f"are followed to their last record{f', having none of {stop!r}' * bool(stop)}. That "
        "assumes that they left right after it. Since an event is itself a record, while time "
        "without one goes uncounted, the risk comes out too high",
        "Name the end of their cover as stop=, or give the day on which the records close as "
        "closed=.",
        serious=True,
    )
