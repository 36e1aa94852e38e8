"""Places start-stop rows on steps of length `every`.

Step k is ((k - 1) every, k every]. Its covariates and treatment are those that hold at its start,
and its outcome is whether the event falls in it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.durations import (
    calendar_days,
    calendar_unit,
    in_steps,
    length_of,
    shown_length,
    shown_time,
    step_labels,
)
from deepinc.data.follow_up.clocks import steps_until, warn_if_unreached
from deepinc.data.follow_up.intervals import Intervals, read_intervals, with_both_ends
from deepinc.data.follow_up.rows import Rows, from_first_treatment
from deepinc.data.follow_up.step_lengths import step_for_spells
from deepinc.data.follow_up.visits import Visits, empty_cells
from deepinc.errors import InputError

_COARSE = 0.2  # the share of a step's subjects who may be lost, or change treatment, inside it


def place_spells(rows: Rows, audit: Audit) -> Visits:
    rows, spans = read_intervals(rows, audit)
    layout, dated, entry = rows.layout, spans.dated, None
    origin = spans.start.min() if dated else 0.0
    if layout.clock == "entry":
        entry, keep = from_first_treatment(rows, spans.start, audit)
        rows, spans = rows.take(keep), spans.take(keep)
    written, zero = (
        np.concatenate([spans.start, spans.stop]),
        origin if entry is None else entry[rows.subject],
    )
    if layout.every is None:
        raise InputError(
            f"With stop=, give the length of a step too. For this table, try "
            f"every={_suggestion(rows, spans, zero)}; until= then sets the last time of interest."
        )
    every = length_of("every", layout.every, dated)
    unit, days = calendar_unit(layout.every) if dated else ("time", 1)

    def on_steps(times: Array) -> Array:
        elapsed = times - zero if days == 1 else calendar_days(times, zero)
        return in_steps(elapsed, every, written, 1 + (entry is not None))

    spans = with_both_ends(rows, spans, on_steps, audit).map(on_steps)
    count = max(int(spans.stop.max()), 0)
    if layout.until is not None:
        wanted = steps_until(layout, origin if entry is None else None, dated, audit)
        count = min(wanted, int(np.ceil(spans.stop.max())))
        warn_if_unreached(layout, wanted > count, audit)
    if count < 1:
        raise InputError(
            f"A step of {shown_length(every, dated)} is longer than follow-up. Lower every."
        )
    cells = empty_cells(len(rows.ids), count, "Raise every, or end earlier with until=.")
    labels = step_labels(every / days * np.arange(1, count + 1))
    since = "entry" if entry is not None else shown_time(origin, dated)
    audit.notes.append(
        f"Steps last {shown_length(every, dated)} from {since}, and are labelled by their ends. "
        "Someone lost in the first half of a step leaves before its outcome, and in the second "
        "half after it."
    )
    audit.unit = unit
    _fill(cells, rows, spans)
    visits, lost = _with_events(Visits.of(rows, cells, labels, entry), rows, spans, audit)
    _check_coarseness(visits, rows, spans, lost, audit)
    audit.recount((~np.isnan(visits.outcome)).sum())
    return visits


def _suggestion(rows: Rows, spans: Intervals, zero: Array | float) -> str:
    def step(elapsed: Intervals) -> float:
        return step_for_spells(elapsed.start, rows.latest(elapsed.stop)[rows.count() > 0])

    if spans.dated:
        monthly = shown_length(step(spans.map(lambda times: calendar_days(times, zero))), True)
        if monthly.endswith("mo"):
            return monthly
    return shown_length(step(spans.map(lambda times: times - zero)), spans.dated)


def _fill(cells: Array, rows: Rows, spans: Intervals) -> None:
    """Give each step the row with start <= its start < the end of that row's hold."""
    low, high = (
        np.clip(np.ceil(t), 0, cells.shape[1]).astype(int) for t in (spans.start, spans.hold)
    )
    # Follow-up that ends on the day it starts still has a first step.
    high = np.where((spans.start == 0) & (rows.latest(spans.hold)[rows.subject] == 0), 1, high)
    sizes = np.maximum(high - low, 0)
    row = np.repeat(np.arange(len(sizes)), sizes)
    cells[rows.subject[row], low[row] + np.arange(len(row)) - (sizes.cumsum() - sizes)[row]] = row


def _with_events(
    visits: Visits, rows: Rows, spans: Intervals, audit: Audit
) -> tuple[Visits, Array]:
    """Also gives the time at which each subject was lost, or infinity."""
    events, stop, steps = rows.outcome == 1, spans.stop, visits.steps
    final = rows.ended | (events & (not rows.layout.count_events))
    over = np.minimum(rows.earliest(stop, rows.ended | rows.left), rows.latest(stop))
    live = stop <= over[rows.subject]
    what = "have rows after a competing event or a mark of leaving, which are not used"
    option = "If the mark stands for the subject as a whole, keep it on their last row only."
    audit.set_aside(rows.count(~live) > 0, rows.ids, what, option)
    ending = rows.earliest(stop, final & live)
    lost = np.where(np.isinf(ending), over, np.inf)

    step = np.maximum(np.ceil(stop) - 1, 0).astype(int)
    inside = live & (step < len(steps)) & ((stop > 0) | (spans.start >= 0))
    outcome, ended = np.zeros(visits.rows.shape), np.zeros(visits.rows.shape, bool)
    np.add.at(outcome, (rows.subject[inside & events], step[inside & events]), 1)
    ended[rows.subject[inside & rows.ended], step[inside & rows.ended]] = True
    begun = steps < np.maximum(over, 1e-9)[:, None]
    # The actuarial rule. Dropping all who are lost in a step would inflate its risk.
    unknown = ~begun | (steps + 0.5 >= lost[:, None])
    if rows.layout.gaps != "carry":  # a hole between two spells then counts as a loss
        hold = np.full(len(rows.columns.single["id"].cells), np.nan)
        hold[rows.position] = spans.hold
        hole = np.roll(visits.rows < 0, -1, axis=1) & (steps + 1 < over[:, None])
        hole[:, -1] = False
        unknown |= hole & (visits.grid(hold) <= steps + 0.5) & (outcome == 0) & ~ended
    # Someone whose follow-up was over before the origin never enters.
    begun &= ~((ending <= 0) & (rows.earliest(spans.start) < 0))[:, None]
    visits = replace(
        visits,
        rows=np.where(begun, visits.rows, -1),
        treatment=np.where(begun, visits.treatment, np.nan),
        outcome=np.where(unknown, np.nan, outcome),
        ended=ended,
        censored=np.zeros_like(ended),
    )
    return visits, lost


def _check_coarseness(
    visits: Visits, rows: Rows, spans: Intervals, lost: Array, audit: Audit
) -> None:
    changes = (np.diff(rows.treatment, prepend=np.nan) ** 2 > 0) & (
        np.diff(rows.subject, prepend=-1) == 0
    )
    troubles: dict[str, tuple[Array, str]] = {
        "are lost": (lost[np.isfinite(lost)], "the risk in it is only approximate"),
        "change treatment": (spans.start[changes], "the change counts only from the next step"),
    }
    at_risk, times = np.maximum(visits.seen.sum(0), 1), visits.times
    for what, (when, harm) in troubles.items():
        when = when[(when % 1 > 0) & (when > 0) & (when < len(times))]
        counts = np.bincount(when.astype(int), minlength=len(times))
        shares = np.where(counts >= max(5, len(visits.ids) / 20), counts / at_risk, 0)
        if shares.max() > _COARSE:
            audit.warnings.append(
                f"The steps are too coarse: {min(shares.max(), 1):.0%} of the subjects {what} "
                f"inside the one that ends at {times[shares.argmax()]}, and {harm}. Make every "
                "smaller."
            )
