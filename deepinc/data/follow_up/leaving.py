"""Decides where each subject's follow-up stops, and whether by leaving or by a terminal event."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from deepinc.data.arrays import Array, OutcomeKind
from deepinc.data.audit import Audit
from deepinc.data.follow_up.events import Visits, first, read_outcome
from deepinc.data.layout import Layout
from deepinc.errors import InputError


@dataclass(frozen=True, eq=False)
class FollowUp:
    length: Array  # 0 for a subject who is left out
    ended: Array
    outcome: Array
    kind: OutcomeKind
    final_only: bool


def follow(visits: Visits, layout: Layout, audit: Audit) -> FollowUp:
    ids, steps = visits.ids, visits.steps
    complete = ~np.isnan(visits.treatment)
    length = first(~complete)
    _report_entry(visits, length, audit)
    y, kind, final_only = read_outcome(visits, layout, audit)
    terminal = visits.ended | ((kind == "risk") & (y == 1))

    stop = np.minimum(first(terminal), first(visits.censored)) + 1
    skipped = np.zeros(len(ids), bool)
    if layout.skips == "end" and not final_only:
        skip = first(np.isnan(y)) + 1
        skipped, stop = skip < np.minimum(length, stop), np.minimum(stop, skip)
        what = "skipped an outcome, and their follow-up ends there"
        audit.set_aside(skipped, ids, what, "skips=keep follows them on.")
    later = (stop <= length) & ~skipped & (visits.last(complete) >= stop)
    what = "have rows after a terminal event or a mark of leaving, which are not used"
    audit.set_aside(later, ids, what, "Check the outcome and the ended= or censored= column.")

    gap = (length > 0) & (length < stop) & (length <= visits.last(visits.used))
    gap &= (length != first(visits.censored)) | (length == first(terminal))
    _report_lost_events(visits, terminal, gap, length, audit)
    _report_gaps(visits, gap, length, layout, audit)
    length = np.minimum(length, stop)
    audit.cut = np.bincount(length[gap | skipped] - 1, minlength=len(steps)).tolist()

    ends = terminal & (steps == length[:, None] - 1)
    y = _final_on_ending(np.where(steps < length[:, None], y, np.nan), ends, kind, ids, audit)
    what = "are marked as leaving on a row that has an outcome, so they leave after that outcome"
    marked = np.any(visits.censored & ~np.isnan(y), axis=1)
    audit.set_aside(marked, ids, what, "Empty the outcome there if it is only a filler.")
    if not final_only:
        skips = (np.isnan(y) & (steps < length[:, None] - 1))[:, ~np.isnan(y).all(0)].any(1)
        what = (
            "skipped an outcome and were followed on, which assumes that leaving does not depend "
            "on it"
        )
        audit.set_aside(skips, ids, what, "skips=end ends follow-up at the first skip.")
    return FollowUp(length, np.any(ends, axis=1), y, kind, final_only)


def _final_on_ending(y: Array, ends: Array, kind: OutcomeKind, ids: Array, audit: Audit) -> Array:
    unknown = np.any(ends & np.isnan(y), axis=1)
    if unknown.any() and kind != "risk":
        raise InputError(
            f"Subject {str(ids[unknown][0])!r} has a terminal event but no outcome on that row. "
            "Fill in the final value, or clear the ended column there if the subject only left."
        )
    what = "ended with an empty outcome, read as a competing event (outcome 0)"
    audit.set_aside(unknown, ids, what, "Clear their ended= column if they only left.")
    return np.where(ends & np.isnan(y), 0.0, y)


def _report_entry(visits: Visits, length: Array, audit: Audit) -> None:
    late = ~visits.used[:, 0] & visits.used.any(1)
    what = f"were absent at the first time ({visits.times[0]}) and are left out"
    audit.set_aside(late, visits.ids, what, "clock=entry starts each subject's own clock.")
    what = "have no treatment at their first step and are left out"
    option = "Fill it in, or start their clock later with clock=entry."
    audit.set_aside((length == 0) & ~late, visits.ids, what, option)


def _report_lost_events(
    visits: Visits, terminal: Array, gap: Array, length: Array, audit: Audit
) -> None:
    """An event on a row of its own, with no treatment, would be taken for dropout."""
    events = terminal.any(1) & (length > 0)
    own_row = gap & events & (first(terminal) == length)
    remedy = "Record each event on the last row that has a treatment, or fill the treatment in."
    if own_row.sum() > max(2, events.sum() / 10):
        raise InputError(
            f"{own_row.sum():,} of {events.sum():,} terminal events, such as subject "
            f"{str(visits.ids[own_row][0])!r}'s, stand on a row without a treatment, so they "
            f"would be lost as dropout. {remedy}"
        )
    what = "have a terminal event that is not counted, as it follows a missed visit or treatment"
    audit.set_aside(gap & events, visits.ids, what, "Fill in the treatments to keep it.")


def _report_gaps(visits: Visits, gap: Array, length: Array, layout: Layout, audit: Audit) -> None:
    if layout.gaps == "refuse" and gap.any():
        raise InputError(
            f"Subject {str(visits.ids[gap][0])!r} has no row or no treatment at time "
            f"{visits.times[length[gap][0]]}. Fill it in, or end follow-up there with gaps=end."
        )
    rows = (visits.used[gap] & (visits.steps >= length[gap, None])).sum()
    what = f"missed a visit or a treatment, so their follow-up ends there ({rows:,} rows set aside)"
    option = "clock=visit passes over missed visits; gaps=refuse makes this an error."
    audit.set_aside(gap, visits.ids, what, option)
