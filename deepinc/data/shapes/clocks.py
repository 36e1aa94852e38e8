"""Measures times in steps, suggests a step's length, and warns of times that would mislead."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from deepinc.data import limits
from deepinc.data.arrays import Array, is_binary
from deepinc.data.audit import Audit
from deepinc.data.columns.column import Column
from deepinc.data.durations import (
    calendar_days,
    calendar_unit,
    length_of,
    shown_length,
    step_labels,
    time_until,
)
from deepinc.data.layout import Layout
from deepinc.data.shapes.rows import Rows
from deepinc.data.timeline import Axis
from deepinc.errors import InputError

MAX_DECIMAL_ROUNDING = 0.1  # times that rounding may have moved further have no decimals


@dataclass(frozen=True)
class StepGrid:
    """Converts the times of spans into steps.

    Step k is ((k - 1) every, k every], and its end is its label.
    """

    layout: Layout
    axis: Axis  # as yet without steps

    @classmethod
    def of(cls, layout: Layout, dated: bool, rounding: float, own_zeros: bool) -> StepGrid:
        """Return the grid of the layout's `every`. With `own_zeros`, time counts from entry."""
        every = length_of("every", layout.every, dated)
        unit = calendar_unit(layout.every)[1] if dated else 1
        # A time since entry is the difference of two times, and rounding may have moved both.
        roundings = 2 if own_zeros and rounding < MAX_DECIMAL_ROUNDING else 1
        return cls(layout, Axis((), every, dated, unit, rounding, roundings))

    def in_steps(self, times: Array, zero: Array | float) -> Array:
        """Return these times in steps since `zero`."""
        elapsed = times - zero if self.axis.unit == 1 else calendar_days(times, zero)
        return self.axis.snapped(elapsed / self.axis.every)

    def labelled_axis(self, longest: float, origin: float | None, since: str, audit: Audit) -> Axis:
        """Return the axis with its steps, up to `until` or the `longest` follow-up.

        `origin` is None if each subject has their own.
        """
        layout, axis = self.layout, self.axis
        count = max(int(longest), 0)
        if layout.until is not None:
            wanted = steps_until(layout, origin, axis.dated, audit)
            count = min(wanted, int(np.ceil(longest)))
            warn_if_unreached(layout, wanted > count, audit)
        per_trial = count
        if layout.trials:
            count = max(min(count + layout.trials - 1, int(longest + 0.5)), count)
        if count < 1:
            raise InputError(f"A step of {axis.shown(1)} is longer than follow-up. Lower every.")
        limits.require_within(
            count, limits.STEPS, "Steps", "Raise every, or end earlier with until=."
        )
        audit.cutting.steps = (
            f"Steps last {axis.shown(1)} from {since}, and are labelled by their ends."
        )
        audit.notes.append(
            "Someone lost in the first half of a step leaves before its outcome, and in the "
            "second half after it."
        )
        audit.unit = calendar_unit(layout.every)[0] if axis.dated else "time"
        labels = step_labels(axis.every / axis.unit * np.arange(1, count + 1))
        return replace(axis, labels=tuple(labels), per_trial=per_trial)

    def cut_short(self, entry: Array, close: float, axis: Axis) -> Array:
        """Return who entered too late to have the last step's outcome before all records close."""
        return self.in_steps(np.full(len(entry), close), entry) <= axis.count - 0.5


MAX_LATE_ENTRY_SHARE = 0.2  # with more subjects who start late, clock=entry is suggested too


def own_dates_remedy(rows: Rows, times: Array, dated: bool) -> str:
    """Return the advice for a table whose subjects do not share their times."""
    if rows.count().max() == 1:
        return "With one row a subject, leave time out: the treatment is then at one point."
    every = shown_length(usual_interval(rows.subject, times), dated)
    entry = rows.earliest(times)
    clock = ""
    if (entry > entry.min()).mean() > MAX_LATE_ENTRY_SHARE and rows.layout.clock != "entry":
        clock = ", with clock=entry to count from their own first visit"
    return (
        f"If subjects have their own visit times, give the length of a step, as in every={every}"
        f"{clock}. If the rows are spells, or the end of follow-up is known, give start= and stop= "
        "in place of time."
    )


MAX_STATUS_VALUES = 5  # an outcome with more is a measure, which has no time of follow-up


def check_single_rows(rows: Rows, times: Array, dated: bool, audit: Audit) -> None:
    """Refuse, or warn of, times that seem to be lengths of follow-up.

    The signs are one row a subject, an outcome like a status, and times that differ.
    """
    statuses = len(np.unique(rows.outcome[~np.isnan(rows.outcome)]))
    if rows.count().max() > 1 or np.ptp(times) == 0 or statuses > MAX_STATUS_VALUES:
        return
    name, layout = rows.columns.single["time"].name, rows.layout
    stop = f"start= for the date of entry, stop={name}, clock=entry and every=30d"
    if not dated:
        stop = f"stop={name} and every={step_for_spells(np.zeros_like(times), times):g}"
    text = f"Each subject has one row, and {name!r} differs between them."
    replaced = "time and clock" if layout.clock == "visit" else "time"
    remedy = (
        f"If it is when follow-up ended, give {stop} in place of {replaced}. If it is only when "
        "they were seen, leave time out, and name it in baseline."
    )
    if layout.every is not None or (layout.clock == "study" and len(np.unique(times)) > 2):
        raise InputError(f"{text} {remedy}")
    audit.warn("one_row_each", text, remedy)


# The shares of rows that may lie over half an interval from their step's usual time, without a
# warning. With clock=visit, one missed visit shifts all that follow.
MAX_OFF_SHARE_BY_ENTRY, MAX_OFF_SHARE_BY_VISIT = 0.05, 0.02


def check_own_clock(rows: Rows, times: Array, steps: Array, dated: bool, audit: Audit) -> None:
    """Warn if, on subjects' own clocks, a step comes at different times for different subjects."""
    if steps.max() == 0:
        return
    usual, entry = usual_interval(rows.subject, times), rows.earliest(times)
    elapsed = pd.Series(times - entry[rows.subject])
    deviation = (elapsed - elapsed.groupby(steps).transform("median")).abs().to_numpy()
    off_schedule = deviation > usual / 2
    every = f"every={shown_length(usual, dated)}"
    carry = ""
    if rows.layout.gaps != "carry":
        carry = ", and gaps=carry to follow people through missed visits"
    if rows.layout.clock == "entry":
        if off_schedule[steps > 0].mean() > MAX_OFF_SHARE_BY_ENTRY:
            audit.warn(
                "uneven_times",
                "The times are not evenly spaced, so one step comes at different times after "
                "entry for different subjects.",
                f"For steps of one length, give {every}{carry}.",
            )
        return
    remedy = f"In place of clock=visit, give clock=entry and {every}{carry}."
    order = np.lexsort((steps, rows.subject))
    undone = (np.diff(rows.outcome[order]) < 0) & (np.diff(rows.subject[order]) == 0)
    looks_like_event = is_binary(rows.outcome) and not undone.any()
    if rows.layout.declares_event or rows.ended.any() or looks_like_event:
        audit.warn(
            "risk_by_visit",
            "With clock=visit, the risk of an event is by a subject's first, second or later row, "
            "and not by any time, which can hide an effect or make one.",
            f"{remedy} If each row is a spell, or the time of the event is known, give start= and "
            "stop= in place of time.",
            serious=True,
        )
    elif off_schedule[steps > 0].mean() > MAX_OFF_SHARE_BY_VISIT:
        audit.warn(
            "uneven_visits",
            "Visits are uneven or missed, so with clock=visit one step mixes early and late "
            "times, and those who miss visits seem to leave.",
            remedy,
        )
    elif np.ptp(entry[np.isfinite(entry)]) >= usual:
        audit.warn(
            "staggered_entry",
            "Subjects enter at different times, and clock=visit does not adjust for that.",
            remedy,
        )


# In steps: how near to a whole number `until` must come. Months differ in length, so need more.
STEP_TOLERANCE, MONTH_TOLERANCE = 0.01, 0.1


def steps_until(layout: Layout, origin: float | None, dated: bool, audit: Audit) -> int:
    """Return how many whole steps fit between the origin and `until`."""
    steps = time_until(layout.until, origin, dated) / length_of("every", layout.every, dated)
    if steps < (1 if layout.stop else 0) - STEP_TOLERANCE:
        raise InputError(f"until is {layout.until}, before the end of the first step. Raise it.")
    by_months = dated and calendar_unit(layout.every)[1] > 1
    slack = MONTH_TOLERANCE if by_months else STEP_TOLERANCE
    if abs(steps - round(steps)) <= slack:
        return round(steps)
    audit.warn(
        "until_between_steps",
        f"until is {layout.until}, which is not a whole number of steps, so follow-up ends at the "
        "step before it.",
        "To reach it exactly, choose a step length that divides it.",
    )
    return int(steps)


def warn_if_unreached(layout: Layout, unreached: bool, audit: Audit) -> None:
    """Warn that nobody is followed as far as `until`, if that is so."""
    if unreached:
        since = "" if layout.clock == "study" else " It counts from each subject's entry."
        audit.warn(
            "until_too_late", f"until is {layout.until}, but nobody is followed that long.{since}"
        )


MIN_YYYYMMDD, MAX_YYYYMMDD = 18_000_000, 21_000_000  # the years 1800 to 2100
# In days from 1970. Between the two lie dates that were shifted to hide who they are, as in MIMIC,
FAR_FUTURE, MAX_SHIFTED_DATE = 200 * 365, 280 * 365
MAX_DATE_GAP = 100 * 365  # unless they come this long after all the others


def refuse_false_times(column: Column, times: Array, dated: bool, if_far: str = "") -> None:
    """Refuse numbers that look like dates, and dates far in the future, such as 9999-12-31.

    With `every`, the differences between times matter, and not only their order. `if_far` is the
    remedy for a far date, where that is no end of follow-up.
    """
    if not dated:
        day, month = times % 100, times // 100 % 100
        if ((times > MIN_YYYYMMDD) & (times < MAX_YYYYMMDD) & (day <= 31) & (month <= 12)).all():
            remedy = "If they are dates, give date_format=%Y%m%d."
            column.refuse(times > 0, "holds numbers that look like dates", remedy)
        return
    far = times > FAR_FUTURE
    if not far.any():
        return
    isolated = not far.all() and times[far].min() - times[~far].max() > MAX_DATE_GAP
    if not isolated:
        far = times > MAX_SHIFTED_DATE
    if far.any():
        remedy = if_far or (
            "If it means that follow-up is still open, put the date on which the study closed."
        )
        column.refuse(far, "has a date far in the future", remedy)


SUGGESTED_STEPS = 16  # in the follow-up of all but the longest-followed tenth
MAX_GRID_STEPS = 100  # a finer grid of rows is not suggested as the steps
GRID_TOLERANCE = 0.065  # of a step, since times are rounded and months differ in length
MIN_WHOLE_SHARE = 0.9  # of the lengths of follow-up, for them to be taken as days
ROUND_DAYS = (1, 2, 7, 14, 30, 60, 90, 180, 365)
MAX_ROUND_DAYS = 500  # a longer step is near none of those, and is rounded as any number is


def step_for_spells(starts: Array, lengths: Array) -> float:
    """Suggest a step's length, given the rows' starts and the subjects' lengths of follow-up.

    It is the grid on which the rows change if there is one, and else a round share of follow-up.
    """
    longest, changes = np.quantile(lengths, 0.9), np.unique(starts[starts > 0])
    if len(changes) > 2 and longest / changes[0] <= MAX_GRID_STEPS:
        for step in (1 / max(round(1 / changes[0]), 1), 1 / 12, changes[0]):
            multiples = changes / step
            on_grid = np.allclose(multiples, multiples.round(), atol=GRID_TOLERANCE)
            if on_grid and multiples[0] < 1.5:  # the first change comes after one step
                return float(step)
    whole = (lengths == lengths.round()).mean() > MIN_WHOLE_SHARE
    wanted = max(longest / SUGGESTED_STEPS, 1.0 if whole else 1e-9)
    if whole and wanted < MAX_ROUND_DAYS:
        choices = np.array(ROUND_DAYS)
    else:
        choices = 10 ** np.floor(np.log10(wanted)) * np.array([1, 2, 5, 10])
    return float(choices[np.abs(np.log(choices / wanted)).argmin()])


def usual_interval(subject: Array, times: Array) -> float:
    """Return the median time from one visit to the next."""
    order = np.lexsort((times, subject))
    gaps = np.diff(times[order])[np.diff(subject[order]) == 0]
    gaps = gaps[gaps > 0]
    return float(f"{np.median(gaps):.3g}") if len(gaps) else 1.0
