"""Decides what kind of outcome a table holds, and refuses the codings that would mislead."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from deepinc.data.arrays import Array, Label, OutcomeKind
from deepinc.data.audit import Audit
from deepinc.data.layout import Layout
from deepinc.errors import InputError

_MOST_CODES = 10  # with more distinct values than this, an outcome is no status code


@dataclass(frozen=True, eq=False)
class Visits:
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


def read_outcome(visits: Visits, layout: Layout, audit: Audit) -> tuple[Array, OutcomeKind, bool]:
    """The outcomes, their kind, and whether they exist at the last step alone."""
    y, steps = visits.outcome, visits.steps
    codes = np.unique(y[~np.isnan(y)])
    kind: OutcomeKind = "binary" if np.isin(codes, (0, 1)).all() else "continuous"
    if layout.final_outcome:
        y = _final_values(visits, audit)
    elif layout.final_outcome is None:
        _refuse_copies(visits)
    if len(steps) > 1 and np.isnan(y[:, :-1][~visits.ended[:, :-1]]).all():
        return y, kind, True
    if layout.final_outcome is None:
        _refuse_last_rows(visits)

    after_end = steps > first(visits.ended)[:, None]
    undone = (y == 0) & (steps > first(y == 1)[:, None]) & ~after_end
    if kind == "binary" and (y[:, :-1] == 1).any() and not undone.any():
        audit.notes.append(
            f"{visits.name!r} is never 0 after it is 1, so it is read as a terminal event, and "
            "the estimate is its cumulative risk. An event counts from the row that records it."
        )
        # Events are recorded more surely than their absence, so a blank is no random skip.
        known = np.isnan(y) & (steps < visits.last(~np.isnan(y))[:, None])
        return np.where(known & (steps < first(y == 1)[:, None]), 0.0, y), "risk", False
    if len(codes) <= _MOST_CODES:
        _check_status_codes(visits, codes, audit)
    return y, kind, False


def _final_values(visits: Visits, audit: Audit) -> Array:
    """Keep each subject's last row's value, if that row completes their follow-up."""
    y, steps = visits.outcome, visits.steps
    last = steps == np.minimum(visits.last(visits.used), first(visits.ended))[:, None]
    kept = np.where(last & (visits.ended | (steps == steps[-1])), y, np.nan)
    audit.set_aside(
        np.any(~np.isnan(y), axis=1) & np.all(np.isnan(kept), axis=1),
        visits.ids,
        "have a final outcome, but not on a row at the last time, so they count as having left",
        "If their follow-up was complete, mark their last row with ended=.",
    )
    differs = (np.abs(y - np.fmax.reduce(kept, axis=1)[:, None]) > 0).any(1).sum()
    if differs:
        audit.notes.append(
            f"The final outcome varies within {differs:,} subject(s); the last row counts."
        )
    return kept


def _refuse_copies(visits: Visits) -> None:
    y = visits.outcome
    several = (~np.isnan(y)).sum(1) > 1
    low, high = np.fmin.reduce(y[several], axis=1), np.fmax.reduce(y[several], axis=1)
    values, counts = np.unique(low[low == high], return_counts=True)
    # Those who stay at the commonest value say nothing: most people never have a rare event.
    copies, varying = counts.sum() - counts.max(initial=0), (low != high).sum()
    if len(values) > 1 and varying <= max(2, copies / 20) and copies > 2 * varying:
        raise InputError(
            f"The outcome {visits.name!r} never changes within {counts.sum():,} of "
            f"{several.sum():,} subjects. It looks like a final outcome copied onto every row, "
            "which would leak the future into the history. Declare it with final_outcome=true, "
            "or give final_outcome=false if it really was measured at each step."
        )


def _refuse_last_rows(visits: Visits) -> None:
    before_last = visits.steps < visits.last(~np.isnan(visits.treatment))[:, None]
    if before_last.any() and np.isnan(visits.outcome[before_last]).all():
        raise InputError(
            f"The outcome {visits.name!r} stands only on each subject's last row, at different "
            "times. If it is an event, write 0 on the earlier rows. If it is a final outcome, "
            "give final_outcome=true, and mark the rows that end follow-up with ended=."
        )


def _check_status_codes(visits: Visits, codes: Array, audit: Audit) -> None:
    """A value after which rows stop is an event. Read as dropout, it would vanish from the mean."""
    y, name = visits.outcome[:, :-1], visits.name
    goes_on = (visits.steps < visits.last(~np.isnan(visits.treatment))[:, None])[:, :-1]
    for code in codes:
        rows, others = y == code, (y != code) & ~np.isnan(y)
        stops = (rows & ~goes_on).sum()
        if stops < max(3, 0.9 * rows.sum()) or (others & goes_on).sum() < others.sum() / 2:
            continue
        if (rows & ~visits.ended[:, :-1]).sum() > 0.1 * rows.sum():
            odd = visits.ids[np.any(rows & goes_on, axis=1)]
            stray = f" (but not for subject {str(odd[0])!r})" if len(odd) else ""
            raise InputError(
                f"Rows stop when {name!r} is {code:g}{stray}, as at a terminal event. For a risk, "
                "code the event 1 and all else 0, with no rows after it, and mark competing "
                "events with ended=. If the value is a final score, mark those rows with ended=."
            )
        if len(codes) <= 3 and not np.isin(codes, (0, 1)).all():
            audit.warnings.append(
                f"{name!r} looks like a status code ({', '.join(f'{c:g}' for c in codes)}), and "
                "the estimate is the mean of those codes. For a risk, code the event 1 and all "
                "else 0."
            )
            return
