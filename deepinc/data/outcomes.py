"""Decides what kind of outcome a table holds, and refuses the codings that would mislead."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from deepinc.data.account import Account
from deepinc.data.layout import Layout
from deepinc.data.panel import Array, Label, OutcomeKind
from deepinc.errors import InputError

_MOST_CODES = 10  # with more distinct values than this, an outcome is no status code


@dataclass(frozen=True, eq=False)
class Records:
    """The table on a grid of subjects by steps, before any row is set aside."""

    name: str  # of the outcome's column
    ids: Array
    times: list[Label]
    used: Array  # the cell has a row with something in it
    treatment: Array
    outcome: Array
    ended: Array
    censored: Array

    @property
    def steps(self) -> Array:
        return np.arange(len(self.times))

    def last(self, marks: Array) -> Array:
        """The last marked step of each subject, or -1."""
        return np.where(marks, self.steps, -1).max(1)


def first(marks: Array) -> Array:
    """The first marked step of each subject, or T."""
    return np.where(marks.any(1), marks.argmax(1), marks.shape[1])


def read_outcome(
    records: Records, layout: Layout, account: Account
) -> tuple[Array, OutcomeKind, bool]:
    """The outcomes, their kind, and whether they exist at the last step alone."""
    y, steps = records.outcome, records.steps
    codes = np.unique(y[~np.isnan(y)])
    kind: OutcomeKind = "binary" if np.isin(codes, (0, 1)).all() else "continuous"
    if layout.final_outcome:
        y = _final_values(records, account)
    elif layout.final_outcome is None:
        _refuse_copies(records)
    if len(steps) > 1 and np.isnan(y[:, :-1][~records.ended[:, :-1]]).all():
        return y, kind, True
    if layout.final_outcome is None:
        _refuse_last_rows(records)

    after_end = steps > first(records.ended)[:, None]
    undone = (y == 0) & (steps > first(y == 1)[:, None]) & ~after_end
    if kind == "binary" and (y[:, :-1] == 1).any() and not undone.any():
        account.notes.append(
            f"{records.name!r} is never 0 after it is 1, so it is read as a terminal event, and "
            "the estimate is its cumulative risk. An event counts from the row that records it."
        )
        # Events are recorded more surely than their absence, so a blank is no random skip.
        known = np.isnan(y) & (steps < records.last(~np.isnan(y))[:, None])
        return np.where(known & (steps < first(y == 1)[:, None]), 0.0, y), "risk", False
    if len(codes) <= _MOST_CODES:
        _check_status_codes(records, codes, account)
    return y, kind, False


def _final_values(records: Records, account: Account) -> Array:
    """Keep each subject's last row's value, if that row completes their follow-up."""
    y, steps = records.outcome, records.steps
    last = steps == np.minimum(records.last(records.used), first(records.ended))[:, None]
    kept = np.where(last & (records.ended | (steps == steps[-1])), y, np.nan)
    account.set_aside(
        np.any(~np.isnan(y), axis=1) & np.all(np.isnan(kept), axis=1),
        records.ids,
        "have a final outcome, but not on a row at the last time, so they count as having left",
        "If their follow-up was complete, mark their last row with ended=.",
    )
    differs = (np.abs(y - np.fmax.reduce(kept, axis=1)[:, None]) > 0).any(1).sum()
    if differs:
        account.notes.append(
            f"The final outcome varies within {differs:,} subject(s); the last row counts."
        )
    return kept


def _refuse_copies(records: Records) -> None:
    y = records.outcome
    several = (~np.isnan(y)).sum(1) > 1
    low, high = np.fmin.reduce(y[several], axis=1), np.fmax.reduce(y[several], axis=1)
    values, counts = np.unique(low[low == high], return_counts=True)
    # Those who stay at the commonest value say nothing: most people never have a rare event.
    copies, varying = counts.sum() - counts.max(initial=0), (low != high).sum()
    if len(values) > 1 and varying <= max(2, copies / 20) and copies > 2 * varying:
        raise InputError(
            f"The outcome {records.name!r} never changes within {counts.sum():,} of "
            f"{several.sum():,} subjects. It looks like a final outcome copied onto every row, "
            "which would leak the future into the history. Declare it with final_outcome=true, "
            "or give final_outcome=false if it really was measured at each step."
        )


def _refuse_last_rows(records: Records) -> None:
    before_last = records.steps < records.last(~np.isnan(records.treatment))[:, None]
    if before_last.any() and np.isnan(records.outcome[before_last]).all():
        raise InputError(
            f"The outcome {records.name!r} stands only on each subject's last row, at different "
            "times. If it is an event, write 0 on the earlier rows. If it is a final outcome, "
            "give final_outcome=true, and mark the rows that end follow-up with ended=."
        )


def _check_status_codes(records: Records, codes: Array, account: Account) -> None:
    """A value after which rows stop is an event. Read as dropout, it would vanish from the mean."""
    y, name = records.outcome[:, :-1], records.name
    goes_on = (records.steps < records.last(~np.isnan(records.treatment))[:, None])[:, :-1]
    for code in codes:
        rows, others = y == code, (y != code) & ~np.isnan(y)
        stops = (rows & ~goes_on).sum()
        if stops < max(3, 0.9 * rows.sum()) or (others & goes_on).sum() < others.sum() / 2:
            continue
        if (rows & ~records.ended[:, :-1]).sum() > 0.1 * rows.sum():
            odd = records.ids[np.any(rows & goes_on, axis=1)]
            stray = f" (but not for subject {str(odd[0])!r})" if len(odd) else ""
            raise InputError(
                f"Rows stop when {name!r} is {code:g}{stray}, as at a terminal event. For a risk, "
                "code the event 1 and all else 0, with no rows after it, and mark competing "
                "events with ended=. If the value is a final score, mark those rows with ended=."
            )
        if len(codes) <= 3 and not np.isin(codes, (0, 1)).all():
            account.warnings.append(
                f"{name!r} looks like a status code ({', '.join(f'{c:g}' for c in codes)}), and "
                "the estimate is the mean of those codes. For a risk, code the event 1 and all "
                "else 0."
            )
            return
