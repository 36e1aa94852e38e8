"""Sets each subject's time zero and eligibility, from what is on record then and no later."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from deepinc.data import limits
from deepinc.data.arrays import Array
from deepinc.data.audit import Stage
from deepinc.data.durations import calendar_days, calendar_unit, length_of, time_until
from deepinc.data.expressions.dated import Moments
from deepinc.data.shapes.records.database import Database
from deepinc.data.shapes.records.expressions import Expressions, with_expressions
from deepinc.data.shapes.records.observation import observation_period, read_bound
from deepinc.data.shapes.records.readings import dates_alone
from deepinc.data.shapes.records.selection import Selection
from deepinc.data.timeline import earliest
from deepinc.errors import InputError


@dataclass(frozen=True, eq=False)
class Cohort:
    """The eligible subjects. Times are the tables' own."""

    members: Array  # their positions in the database
    zero: Array  # each one's time zero
    stop: Array  # the end of their complete records
    dated: bool
    own_zeros: bool  # time zero may differ between subjects
    daily: bool  # times of day are not used
    selections: dict[str, Selection]  # their records up to `stop`, with `subject` among `members`


def those_left_out(database: Database) -> Cohort:
    """Return the subjects whom the criteria leave out, each followed from their own start."""
    members = form_cohort(database).members
    if len(members) == len(database.ids):
        raise InputError(
            "The criteria leave nobody out, so there is no one to pretrain on. Pretrain on another "
            "table, and give its folder as network.init."
        )
    database.audit.flow.clear()
    database.audit.columns[1:] = []  # all but the id, which are described afresh
    layout = replace(database.layout, entry=None, lookback=None, exclude=(), eligible=None)
    return form_cohort(replace(database, layout=layout), members)


def form_cohort(database: Database, in_study: Array | None = None) -> Cohort:
    """Return the eligible subjects, and add each exclusion to the audit's flow.

    `in_study` has the positions of any subjects who are in another cohort, and so not in this.
    """
    layout, audit, n = database.layout, database.audit, len(database.ids)
    start, stop = (read_bound(database, role) for role in ("start", "stop"))
    dated = _times_are_dates(database)
    daily = is_daily(database, start)
    on_day = day_of(daily)
    zero, failing = entry_times(database, daily) if layout.entry else (None, {})
    start, stop, open_ended = observation_period(database, start, stop, zero, dated)
    start, stop = on_day(start), on_day(stop)
    lookback = length_of("lookback", layout.lookback or 0, dated)
    if zero is None:
        zero = start + (round(lookback) if daily else lookback)
        if lookback:
            audit.notes.append(f"Time zero is {layout.lookback} after the start.")
        if not layout.trials:  # or else each trial has its own time zero
            failing = first_eligible(database, Moments(np.arange(n), zero), daily)[1]
    if dated and not daily:
        database = _with_events_after_zero(database, zero)
    if any(records.expression and not records.covers for records in database.selections.values()):
        database = with_expressions(database, _step_starts(database, zero, stop))
    selections = {
        name: _up_to_stop(s, stop, on_day, dated, database)
        for name, s in database.selections.items()
    }

    audit.flow.append(Stage("in the table", n, 0))
    eligible = np.ones(n, bool)

    def exclude(subjects: Array, why: str) -> None:
        audit.lose(why, (eligible & subjects).sum(), 0)
        eligible[subjects] = False

    if in_study is not None:
        exclude(np.isin(np.arange(n), in_study), "in the study")
    if layout.entry:
        day = np.floor(zero) if dated and _all_whole(stop) else zero  # all of the last day counts
        exclude(~(day <= stop), f"no record of {' or '.join(map(str, layout.entries))}")
        short = f"less than {layout.lookback} of" if lookback else "no complete"
        exclude(
            ~_has_lookback(start, zero, lookback, layout.lookback, dated),
            f"{short} records before time zero",
        )
    exclude(~np.isfinite(zero), f"no record of {layout.start or 'any kind'}")
    for criterion, subjects in failing.items():
        audit.exclude(criterion, (eligible & subjects).sum())
        eligible[subjects] = False
    ending = [
        s.name for name in (*layout.competing, layout.ended) if (s := database.selection(name))
    ]
    for name in [database.required(name, "exclude").name for name in layout.exclude] + ending:
        before = has_earlier(database, selections[name], np.arange(n), zero)
        exclude(before, f"{name} before time zero")
    # Where follow-up ends at the last record, to ask for a later one would read the future.
    exclude(~np.where(open_ended, zero <= stop, zero < stop), "no follow-up after time zero")
    if not eligible.any():
        audit.refuse_empty("Check entry, lookback, exclude and eligible.")
    _warn_of_last_records(database, open_ended & eligible)

    position = np.cumsum(eligible) - 1
    selections = {
        name: s.take(np.flatnonzero(eligible[s.subject])) for name, s in selections.items()
    }
    selections = {name: replace(s, subject=position[s.subject]) for name, s in selections.items()}
    return Cohort(
        members=np.flatnonzero(eligible),
        zero=zero[eligible],
        stop=stop[eligible],
        dated=dated,
        own_zeros=bool(dated or layout.entry or layout.start),
        daily=daily,
        selections=selections,
    )


def entry_times(database: Database, daily: bool) -> tuple[Array, dict[str, Array]]:
    """Return each subject's first record of entry at which they are eligible.

    The result is as for `first_eligible`.
    """
    entries = [database.required(name, "entry") for name in database.layout.entries]
    subject, time = (np.concatenate([getattr(r, k) for r in entries]) for k in ("subject", "time"))
    return first_eligible(database, Moments(subject, day_of(daily)(time)), daily)


def first_eligible(
    database: Database, candidates: Moments, daily: bool
) -> tuple[Array, dict[str, Array]]:
    """Return each subject's first candidate at which all criteria hold, or else their first.

    Also returns, for each criterion in turn, the subjects whom it leaves with no such moment.
    """
    n, candidates = len(database.ids), candidates.take(np.isfinite(candidates.time))
    first = earliest(candidates.subject, candidates.time, n)
    remaining, failing, times = np.ones(len(candidates.time), bool), {}, first
    criteria = Expressions(database, day_of(daily), as_criteria=True).criteria
    for name, holds in criteria(candidates.subject, candidates.time).items():
        unknown = (
            earliest(candidates.subject, candidates.time, n, remaining & np.isnan(holds)) < np.inf
        )
        remaining &= holds == 1
        times = earliest(candidates.subject, candidates.time, n, remaining)
        failing[name] = np.isinf(times)
        database.audit.note_unknown(name, (unknown & failing[name]).sum())
    return np.where(np.isfinite(times), times, first), failing


def has_earlier(database: Database, records: Selection, subject: Array, zero: Array) -> Array:
    """Return whether each of these subjects has one of the records before their time in `zero`.

    A record at that very time counts if it is an event, which ends the time before it, but not if
    it is a treatment or an entry, which begins the time after.
    """
    starting = [
        database.selection(name) for name in (*database.layout.treatments, *database.layout.entries)
    ]
    begins = records.reads_treatment if records.expression else records.covers
    first = records.first(len(database.ids))[subject]
    if begins or records.name in [other.name for other in starting if other]:
        return first < zero
    return (first <= zero) & (first < np.inf)


MAX_MONTH_DRIFT = 3.0  # days, by which calendar months may end before as many average ones


def _step_starts(database: Database, zero: Array, stop: Array) -> Moments:
    """Return when each step of each subject begins: with calendar months early, and never late."""
    layout, dated = database.layout, database.has_dates
    every = length_of("every", layout.every or 1, dated)
    followed = np.where(np.isfinite(zero) & np.isfinite(stop), stop, 0) - np.nan_to_num(zero)
    steps = np.clip(followed / every + 1, 0, limits.STEPS).astype(int) * np.isfinite(zero)
    if layout.until is not None:
        longest = time_until(layout.until, None, dated) / every + (layout.trials or 1)
        steps = np.minimum(steps, int(longest) + 1)
    subject = np.repeat(np.arange(len(zero)), steps)
    step = np.arange(len(subject)) - (steps.cumsum() - steps)[subject]
    early = MAX_MONTH_DRIFT if dated and calendar_unit(layout.every or 1)[1] > 1 else 0.0
    return Moments(subject, zero[subject] + np.maximum(step * every - early, 0))


def _with_events_after_zero(database: Database, zero: Array) -> Database:
    """Move each event that has only a date after its subject's time zero on that day."""
    layout, selections = database.layout, dict(database.selections)
    for name in (*layout.outcomes, *layout.controls, layout.ended, *layout.competing):
        records = database.selection(name)
        if records is None or records.values is not None or not dates_alone(records.time):
            continue
        their_zero = zero[records.subject]
        early = (records.time == np.floor(their_zero)) & (records.time < their_zero)
        moved = np.where(early, (their_zero + np.floor(their_zero) + 1) / 2, records.time)
        selections[records.name] = replace(records, time=moved)
    return replace(database, selections=selections)


def is_daily(database: Database, start: object = None) -> bool:
    """Say whether times of day are dropped.

    They are if the treatment has dates alone, since nothing can be ordered against it within a day.
    """
    layout = database.layout
    selections = map(database.selection, (*layout.treatments, *layout.entries))
    times = next((records.time for records in selections if records), start)
    if not database.has_dates or not isinstance(times, np.ndarray):
        return False
    return dates_alone(times) and length_of("every", layout.every or 1, True) >= 1


def day_of(daily: bool) -> Callable[[Array], Array]:
    """Return the function that drops the times of day, if they are not used."""
    return np.floor if daily else np.asarray


def _all_whole(times: Array) -> bool:
    return not (times[np.isfinite(times)] % 1).any()


def _times_are_dates(database: Database) -> bool:
    """Say whether the tables' times are dates, and refuse a mixture of dates and numbers."""
    dates = [name for name, dated in database.dated.items() if dated]
    numbers = [name for name, dated in database.dated.items() if not dated]
    if dates and numbers:
        raise InputError(
            f"The times of {dates[0]!r} are dates, but those of {numbers[0]!r} are numbers. Write "
            "all as dates, or all as numbers on one clock. If the numbers are dates such as "
            "20200131, give that table date_format: '%Y%m%d'."
        )
    return bool(dates)


def _has_lookback(
    start: Array, zero: Array, lookback: float, as_written: object, dated: bool
) -> Array:
    """Return who has complete records for all of the lookback before time zero."""
    with np.errstate(invalid="ignore"):
        length = zero - start
    if dated and lookback and calendar_unit(as_written)[1] > 1:  # a year is a year, leap or not
        known = np.isfinite(length)
        length[known] = calendar_days(zero[known], start[known])
    return length >= lookback * (1 - 1e-9)


def _up_to_stop(
    selection: Selection,
    stop: Array,
    on_day: Callable[[Array], Array],
    dated: bool,
    database: Database,
) -> Selection:
    """Return the records up to each subject's stop. If that is a date, all of its day counts."""
    time, limit = on_day(selection.time), stop[selection.subject]
    kept = (np.floor(time) if dated and _all_whole(stop) else time) <= limit
    counts = database.audit.cutting.matches  # whose last field counts the records after the stop
    for row, counted in enumerate(counts):
        if counted[0] == selection.name:
            counts[row] = (*counted[:-1], int((~kept).sum()))
    ends = None if selection.stop is None else on_day(selection.stop)
    return replace(selection, time=np.minimum(time, limit), stop=ends).take(np.flatnonzero(kept))


def _warn_of_last_records(database: Database, subjects: Array) -> None:
    lacking = f", having none of {database.layout.stop!r}" if database.layout.stop else ""
    database.audit.set_aside(
        "last_record",
        subjects,
        database.ids,
        f"are followed to their last record{lacking}. That "
        "assumes that they left right after it. Since an event is itself a record, while time "
        "without one goes uncounted, the risk comes out too high",
        "Name the end of their cover as stop=, or give the day on which the records close as "
        "closed=.",
        serious=True,
    )
