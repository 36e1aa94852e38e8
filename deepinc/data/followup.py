"""Decides where each subject's follow-up stops, and whether by leaving or by a terminal event."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from deepinc.data.account import Account
from deepinc.data.layout import Layout
from deepinc.data.panel import Array, Label, OutcomeKind
from deepinc.errors import InputError


@dataclass(frozen=True, eq=False)
class Records:
    """The table on a grid of subjects by steps, before any row is set aside."""

    ids: Array
    times: list[Label]
    used: Array  # the cell has a row with something in it
    treatment: Array
    outcome: Array
    ended: Array
    censored: Array


@dataclass(frozen=True, eq=False)
class FollowUp:
    length: Array  # 0 for a subject who is left out
    ended: Array
    outcome: Array
    kind: OutcomeKind
    final_only: bool


def follow(records: Records, layout: Layout, account: Account) -> FollowUp:
    ids, steps = records.ids, np.arange(len(records.times))
    y = records.outcome
    last_used = np.where(records.used, steps, -1).max(1)
    complete = records.used & ~np.isnan(records.treatment)
    length = _first(~complete)
    _report_entry(records, length, layout, account)

    binary = bool(np.isin(y[~np.isnan(y)], (0, 1)).all())
    if layout.final_outcome:
        y = _final_values(records, y, last_used, account)
    elif layout.final_outcome is None:
        _refuse_copies(y, account)
    final_only = len(steps) > 1 and bool(np.isnan(y[:, :-1][~records.ended[:, :-1]]).all())
    if layout.final_outcome is None and not final_only:
        _refuse_last_rows(y, last_used, account)
    risk = binary and not final_only and _is_time_to_event(records, y, layout, account)
    terminal = records.ended | (risk & (y == 1))

    stop = np.minimum(_first(terminal), _first(records.censored)) + 1
    if layout.skips == "end" and not final_only:
        skip = _first(np.isnan(y)) + 1
        skipped = skip < np.minimum(length, stop)
        what = "skipped an outcome, and their follow-up ends there"
        account.set_aside(skipped, ids, what, "skips=keep follows them on.")
        stop = np.minimum(stop, skip)
    else:
        skipped = np.zeros(len(ids), bool)
    later = (stop <= length) & ~skipped & (complete & (steps >= stop[:, None])).any(1)
    what = "have rows after a terminal event or a mark of leaving, which are not used"
    account.set_aside(later, ids, what, "Check the outcome and the ended= or censored= column.")
    gap = (length > 0) & (length < stop) & (length <= last_used)
    gap &= length != _first(records.censored)
    _report_gaps(records, gap, length, layout, account)
    length = np.minimum(length, stop)
    account.cut = np.bincount(length[gap | skipped] - 1, minlength=len(steps)).tolist()

    y = np.where(steps < length[:, None], y, np.nan)
    last = np.arange(len(ids)), np.maximum(length - 1, 0)
    ended = terminal[last] & (length > 0)
    unknown = ended & np.isnan(y[last])
    if unknown.any() and not risk:
        raise InputError(
            f"Subject {str(ids[unknown][0])!r} has a terminal event but no outcome on that "
            "row. Fill in "
            "the final value, or clear the ended column there if the subject only left."
        )
    y[last[0][unknown], last[1][unknown]] = 0
    what = "ended with an empty outcome, read as a competing event (outcome 0)"
    account.set_aside(unknown, ids, what, "Clear their ended= column if they only left.")
    what = "are marked as leaving on a row that has an outcome, so they leave after that outcome"
    marked = np.any(records.censored & ~np.isnan(y), axis=1)
    account.set_aside(marked, ids, what, "Empty the outcome there if it is only a filler.")
    if not final_only:
        skips = (np.isnan(y) & (steps < length[:, None] - 1))[:, ~np.isnan(y).all(0)].any(1)
        what = (
            "skipped an outcome and were followed on, which assumes that leaving does not "
            "depend on it"
        )
        account.set_aside(skips, ids, what, "skips=end ends follow-up at the first skip.")
    kind: OutcomeKind = "risk" if risk else "binary" if binary else "continuous"
    return FollowUp(length, ended, y, kind, final_only)


def _first(marks: Array) -> Array:
    """The first marked step of each subject, or T."""
    return np.where(marks.any(1), marks.argmax(1), marks.shape[1])


def _report_entry(records: Records, length: Array, layout: Layout, account: Account) -> None:
    late, first = ~records.used[:, 0] & records.used.any(1), records.times[0]
    what = f"were absent at the first time ({first}) and are left out"
    account.set_aside(late, records.ids, what, "clock=entry starts each subject's own clock.")
    what = "have no treatment at their first step and are left out"
    option = "Fill it in" + (
        ", or start their clock later with clock=entry." if layout.clock == "study" else "."
    )
    account.set_aside((length == 0) & ~late, records.ids, what, option)


def _report_gaps(
    records: Records, gap: Array, length: Array, layout: Layout, account: Account
) -> None:
    if layout.gaps == "refuse" and gap.any():
        raise InputError(
            f"Subject {str(records.ids[gap][0])!r} has no row or no treatment at time "
            f"{records.times[length[gap][0]]}. Fill it in, or end follow-up there with gaps=end."
        )
    after = records.used[gap] & (np.arange(len(records.times)) >= length[gap, None])
    what = (
        f"missed a visit or a treatment, so their follow-up ends there ({after.sum():,} "
        "rows set aside)"
    )
    option = "clock=visit passes over missed visits; gaps=refuse makes this an error."
    account.set_aside(gap, records.ids, what, option)


def _final_values(records: Records, y: Array, last_used: Array, account: Account) -> Array:
    """Keep each subject's last row's value, if that row completes their follow-up."""
    steps = np.arange(y.shape[1])
    last = steps == np.minimum(last_used, _first(records.ended))[:, None]
    kept = np.where(last & (records.ended | (steps == steps[-1])), y, np.nan)
    account.set_aside(
        np.any(~np.isnan(y), axis=1) & np.all(np.isnan(kept), axis=1),
        records.ids,
        "have a final outcome, but not on a row at the last time, so they count as having left",
        "If their follow-up was complete, mark their last row with ended=.",
    )
    differs = (np.abs(y - np.fmax.reduce(kept, axis=1)[:, None]) > 0).any(1)
    if differs.any():
        account.notes.append(
            f"The final outcome varies within {differs.sum():,} subject(s); the last row counts."
        )
    return kept


def _refuse_copies(y: Array, account: Account) -> None:
    several = (~np.isnan(y)).sum(1) > 1
    low, high = np.fmin.reduce(y[several], axis=1), np.fmax.reduce(y[several], axis=1)
    values, counts = np.unique(low[low == high], return_counts=True)
    # Those who stay at the commonest value say nothing: most people never have a rare event.
    copies, varying = counts.sum() - counts.max(initial=0), (low != high).sum()
    if len(values) > 1 and (
        varying == 0 or (varying <= max(2, copies / 20) and copies > 2 * varying)
    ):
        raise InputError(
            f"The outcome {account.name('outcome')!r} never changes within {counts.sum():,} of "
            f"{several.sum():,} subjects. It looks like a final outcome copied onto "
            "every row, which "
            "would leak the future into the history. Declare it with final_outcome=true, or give "
            "final_outcome=false if it really was measured at each step."
        )


def _refuse_last_rows(y: Array, last_used: Array, account: Account) -> None:
    before_last = np.arange(y.shape[1]) < last_used[:, None]
    if before_last.any() and np.isnan(y[before_last]).all():
        raise InputError(
            f"The outcome {account.name('outcome')!r} stands only on each subject's last row, at "
            "different times. "
            "If it is an event, write 0 on the earlier rows. If it is a final outcome, give "
            "final_outcome=true, and mark the rows that complete follow-up with ended=."
        )


def _is_time_to_event(records: Records, y: Array, layout: Layout, account: Account) -> bool:
    """True if a 0/1 outcome, once 1, is never 0 again."""
    event = _first(y == 1)
    early = event < y.shape[1] - 1
    undone = ((y == 0) & (np.arange(y.shape[1]) > event[:, None])).any(1)
    if not early.any():
        return False
    if undone.any():
        stops = early & ~(records.used & (np.arange(y.shape[1]) > event[:, None])).any(1)
        if layout.ended is None and stops.sum() >= 0.9 * early.sum():
            raise InputError(
                f"Rows nearly always stop when {account.name('outcome')!r} is 1, as for a terminal "
                f"event, but subject {str(records.ids[undone][0])!r} has a later 0. Correct those "
                "rows, or mark the rows that end follow-up with ended= (it may be the "
                "outcome column)."
            )
        undone &= ~(records.ended & (np.arange(y.shape[1]) <= event[:, None])).any(1)
        if undone.any():
            return False
    account.notes.append(
        f"{account.name('outcome')!r} is never 0 after it is 1, so it is read as a terminal event, "
        "and the estimate is its cumulative risk."
    )
    return True
