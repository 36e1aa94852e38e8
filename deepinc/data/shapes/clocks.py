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

_MOST_STATUSES = 5
# In days from 1970. Between the two lie dates that were shifted to hide who they are, as in MIMIC.
_FAR_FUTURE, _NO_DATE = 200 * 365, 280 * 365
_CALENDAR = (1, 2, 7, 14, 30, 60, 90, 180, 365)
_STEPS = 16  # in a suggested grid


@dataclass(frozen=True)
class Ruler:
    """For spans. Step k is ((k - 1) every, k every], and its end is its label."""

    layout: Layout
    axis: Axis  # as yet without steps

    @classmethod
    def of(cls, layout: Layout, dated: bool, rounding: float, own_zeros: bool) -> Ruler:
        every = length_of("every", layout.every, dated)
        unit = calendar_unit(layout.every)[1] if dated else 1
        return cls(
            layout, Axis((), every, dated, unit, rounding, 1 + (own_zeros and rounding < 0.1))
        )

    def __call__(self, times: Array, zero: Array | float) -> Array:
        elapsed = times - zero if self.axis.unit == 1 else calendar_days(times, zero)
        return self.axis.snapped(elapsed / self.axis.every)

    def steps(self, longest: float, origin: float | None, since: str, audit: Audit) -> Axis:
        """`origin` is None if each subject has their own."""
        layout, axis, count = self.layout, self.axis, max(int(longest), 0)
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
        """Who entered too late to have the last step's outcome before all records close."""
        return self(np.full(len(entry), close), entry) <= axis.count - 0.5


def own_dates_remedy(rows: Rows, times: Array, dated: bool) -> str:
    if rows.count().max() == 1:
        return "With one row a subject, leave time out: the treatment is then at one point."
    every = shown_length(usual_interval(rows.subject, times), dated)
    entry = rows.earliest(times)
    staggered = (entry > entry.min()).mean() > 0.2 and rows.layout.clock != "entry"
    return (
        f"If subjects have their own visit times, give the length of a step, as in every={every}"
        f"{', with clock=entry to count from their own first visit' * bool(staggered)}. If "
        "the rows are spells, or the end of follow-up is known, give start= and stop= in place of "
        "time."
    )


def check_single_rows(rows: Rows, times: Array, dated: bool, audit: Audit) -> None:
    """One row a subject, a status, and times that differ: those are follow-up times."""
    statuses = len(np.unique(rows.outcome[~np.isnan(rows.outcome)]))
    if rows.count().max() > 1 or np.ptp(times) == 0 or statuses > _MOST_STATUSES:
        return
    name, layout = rows.columns.single["time"].name, rows.layout
    stop = f"start= for the date of entry, stop={name}, clock=entry and every=30d"
    if not dated:
        stop = f"stop={name} and every={step_for_spells(times * 0, times):g}"
    text = f"Each subject has one row, and {name!r} differs between them."
    remedy = (
        "If it is when follow-up "
        f"ended, give {stop} in place of time{' and clock' * (layout.clock == 'visit')}. If it is "
        "only when they were seen, leave time out, and name it in baseline."
    )
    if layout.every is not None or (layout.clock == "study" and len(np.unique(times)) > 2):
        raise InputError(f"{text} {remedy}")
    audit.warn("one_row_each", text, remedy)


def check_own_clock(rows: Rows, times: Array, steps: Array, dated: bool, audit: Audit) -> None:
    """On a subject's own clock, a step should come about as long after entry for everyone."""
    if steps.max() == 0:
        return
    usual, entry = usual_interval(rows.subject, times), rows.earliest(times)
    elapsed = pd.Series(times - entry[rows.subject])
    off = (elapsed - elapsed.groupby(steps).transform("median")).abs().to_numpy() > usual / 2
    every = f"every={shown_length(usual, dated)}"
    carry = (
        ""
        if rows.layout.gaps == "carry"
        else ", and gaps=carry to follow people through missed visits"
    )
    if rows.layout.clock == "entry":
        if off[steps > 0].mean() > 0.05:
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
    if (
        rows.layout.declares_event
        or rows.ended.any()
        or (is_binary(rows.outcome) and not undone.any())
    ):
        audit.warn(
            "risk_by_visit",
            "With clock=visit, the risk of an event is by a subject's first, second or later row, "
            "and not by any time, which can hide an effect or make one.",
            f"{remedy} If each row is a spell, or the time of the event is known, give start= and "
            "stop= in place of time.",
            serious=True,
        )
    elif off[steps > 0].mean() > 0.02:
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


def steps_until(layout: Layout, origin: float | None, dated: bool, audit: Audit) -> int:
    """How many whole steps fit between the origin and `until`."""
    steps = time_until(layout.until, origin, dated) / length_of("every", layout.every, dated)
    if steps < (1 if layout.stop else 0) - 0.01:
        raise InputError(f"until is {layout.until}, before the end of the first step. Raise it.")
    slack = 0.1 if dated and calendar_unit(layout.every)[1] > 1 else 0.01  # months differ in length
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
    if unreached:
        since = " It counts from each subject's entry." * (layout.clock != "study")
        audit.warn(
            "until_too_late", f"until is {layout.until}, but nobody is followed that long.{since}"
        )


def refuse_false_times(column: Column, times: Array, dated: bool, if_far: str = "") -> None:
    """With `every`, differences between times matter, and not only their order.

    `if_far` is the remedy for a date far in the future, where that is no end of follow-up.
    """
    day, month = times % 100, times // 100 % 100
    if not dated and ((times > 18e6) & (times < 21e6) & (day <= 31) & (month <= 12)).all():
        remedy = "If they are dates, give date_format=%Y%m%d."
        column.refuse(times > 0, "holds numbers that look like dates", remedy)
    far = times > _FAR_FUTURE
    if dated and far.any():
        alone = not far.all() and times[far].min() - times[~far].max() > 100 * 365
        far = far if alone else times > _NO_DATE
    if dated and far.any():
        remedy = if_far or (
            "If it means that follow-up is still open, put the date on which the study closed."
        )
        column.refuse(far, "has a date far in the future", remedy)


def step_for_spells(starts: Array, lengths: Array) -> float:
    """The grid on which the rows change, if there is one; else a round share of follow-up."""
    longest, changes = np.quantile(lengths, 0.9), np.unique(starts[starts > 0])
    if len(changes) > 2 and longest / changes[0] <= 100:
        for step in (1 / max(round(1 / changes[0]), 1), 1 / 12, changes[0]):
            multiples = changes / step
            if np.allclose(multiples, multiples.round(), atol=0.065) and multiples[0] < 1.5:
                return float(step)
    whole = (lengths == lengths.round()).mean() > 0.9
    wanted = max(longest / _STEPS, 1.0 if whole else 1e-9)
    scale = 10 ** np.floor(np.log10(wanted))
    choices = np.array(_CALENDAR) if whole and wanted < 500 else scale * np.array([1, 2, 5, 10])
    return float(choices[np.abs(np.log(choices / wanted)).argmin()])


def usual_interval(subject: Array, times: Array) -> float:
    """The median time from one visit to the next."""
    order = np.lexsort((times, subject))
    gaps = np.diff(times[order])[np.diff(subject[order]) == 0]
    gaps = gaps[gaps > 0]
    return float(f"{np.median(gaps):.3g}") if len(gaps) else 1.0
