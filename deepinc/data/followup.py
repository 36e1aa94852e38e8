"""Decides where each subject's follow-up stops, and whether by leaving or by a terminal event."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from deepinc.data.account import Account
from deepinc.data.layout import Layout
from deepinc.data.outcomes import Records, first, read_outcome
from deepinc.data.panel import Array, OutcomeKind
from deepinc.errors import InputError


@dataclass(frozen=True, eq=False)
class FollowUp:
    length: Array  # 0 for a subject who is left out
    ended: Array
    outcome: Array
    kind: OutcomeKind
    final_only: bool


def follow(records: Records, layout: Layout, account: Account) -> FollowUp:
    ids, steps = records.ids, records.steps
    complete = ~np.isnan(records.treatment)
    length = first(~complete)
    _report_entry(records, length, account)
    y, kind, final_only = read_outcome(records, layout, account)
    terminal = records.ended | ((kind == "risk") & (y == 1))

    stop = np.minimum(first(terminal), first(records.censored)) + 1
    skipped = np.zeros(len(ids), bool)
    if layout.skips == "end" and not final_only:
        skip = first(np.isnan(y)) + 1
        skipped, stop = skip < np.minimum(length, stop), np.minimum(stop, skip)
        what = "skipped an outcome, and their follow-up ends there"
        account.set_aside(skipped, ids, what, "skips=keep follows them on.")
    later = (stop <= length) & ~skipped & (records.last(complete) >= stop)
    what = "have rows after a terminal event or a mark of leaving, which are not used"
    account.set_aside(later, ids, what, "Check the outcome and the ended= or censored= column.")

    gap = (length > 0) & (length < stop) & (length <= records.last(records.used))
    gap &= (length != first(records.censored)) | (length == first(terminal))
    _report_lost_events(records, terminal, gap, length, account)
    _report_gaps(records, gap, length, layout, account)
    length = np.minimum(length, stop)
    account.cut = np.bincount(length[gap | skipped] - 1, minlength=len(steps)).tolist()

    ends = terminal & (steps == length[:, None] - 1)
    y = _final_on_ending(np.where(steps < length[:, None], y, np.nan), ends, kind, ids, account)
    what = "are marked as leaving on a row that has an outcome, so they leave after that outcome"
    marked = np.any(records.censored & ~np.isnan(y), axis=1)
    account.set_aside(marked, ids, what, "Empty the outcome there if it is only a filler.")
    if not final_only:
        skips = (np.isnan(y) & (steps < length[:, None] - 1))[:, ~np.isnan(y).all(0)].any(1)
        what = (
            "skipped an outcome and were followed on, which assumes that leaving does not depend "
            "on it"
        )
        account.set_aside(skips, ids, what, "skips=end ends follow-up at the first skip.")
    return FollowUp(length, np.any(ends, axis=1), y, kind, final_only)


def _final_on_ending(
    y: Array, ends: Array, kind: OutcomeKind, ids: Array, account: Account
) -> Array:
    unknown = np.any(ends & np.isnan(y), axis=1)
    if unknown.any() and kind != "risk":
        raise InputError(
            f"Subject {str(ids[unknown][0])!r} has a terminal event but no outcome on that row. "
            "Fill in the final value, or clear the ended column there if the subject only left."
        )
    what = "ended with an empty outcome, read as a competing event (outcome 0)"
    account.set_aside(unknown, ids, what, "Clear their ended= column if they only left.")
    return np.where(ends & np.isnan(y), 0.0, y)


def _report_entry(records: Records, length: Array, account: Account) -> None:
    late = ~records.used[:, 0] & records.used.any(1)
    what = f"were absent at the first time ({records.times[0]}) and are left out"
    account.set_aside(late, records.ids, what, "clock=entry starts each subject's own clock.")
    what = "have no treatment at their first step and are left out"
    option = "Fill it in, or start their clock later with clock=entry."
    account.set_aside((length == 0) & ~late, records.ids, what, option)


def _report_lost_events(
    records: Records, terminal: Array, gap: Array, length: Array, account: Account
) -> None:
    """An event on a row of its own, with no treatment, would be taken for dropout."""
    events = terminal.any(1) & (length > 0)
    own_row = gap & events & (first(terminal) == length)
    remedy = "Record each event on the last row that has a treatment, or fill the treatment in."
    if own_row.sum() > max(2, events.sum() / 10):
        raise InputError(
            f"{own_row.sum():,} of {events.sum():,} terminal events, such as subject "
            f"{str(records.ids[own_row][0])!r}'s, stand on a row without a treatment, so they "
            f"would be lost as dropout. {remedy}"
        )
    what = "have a terminal event that is not counted, as it follows a missed visit or treatment"
    account.set_aside(gap & events, records.ids, what, "Fill in the treatments to keep it.")


def _report_gaps(
    records: Records, gap: Array, length: Array, layout: Layout, account: Account
) -> None:
    if layout.gaps == "refuse" and gap.any():
        raise InputError(
            f"Subject {str(records.ids[gap][0])!r} has no row or no treatment at time "
            f"{records.times[length[gap][0]]}. Fill it in, or end follow-up there with gaps=end."
        )
    rows = (records.used[gap] & (records.steps >= length[gap, None])).sum()
    what = f"missed a visit or a treatment, so their follow-up ends there ({rows:,} rows set aside)"
    option = "clock=visit passes over missed visits; gaps=refuse makes this an error."
    account.set_aside(gap, records.ids, what, option)
