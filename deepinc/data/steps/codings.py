"""Refuses, or warns of, an outcome whose coding would mislead if it were taken at its word."""

from __future__ import annotations

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.columns.column import Column
from deepinc.data.names import named_like
from deepinc.data.steps.cells import Cells, first, last
from deepinc.errors import InputError

MOST_STATUSES = 10  # with more distinct values than this, an outcome is no status code
_DECLARE = "Name the event's values with event=, and any that rule it out with competing=."


def _codes(y: Array) -> Array:
    """The outcome's values, if they are few and whole."""
    codes = np.unique(y[~np.isnan(y)])
    return codes if len(codes) <= MOST_STATUSES and (codes % 1 == 0).all() else codes[:0]


def _listed(codes: Array) -> str:
    return ", ".join(f"{code:g}" for code in codes)


def refuse_lone_value(cells: Cells) -> None:
    y, codes = cells.outcome, _codes(cells.outcome)
    if 0 < len(codes) <= 3 and 0 not in codes and np.isnan(y[cells.seen]).mean() > 0.5:
        once = (~np.isnan(y)).sum(1).max() == 1 and (~np.isnan(y) & ~cells.ended)[:, :-1].any()
        if len(codes) == 1 or once:
            raise InputError(
                f"The outcome {cells.name!r} holds {_listed(codes)} or nothing. If a blank means "
                f"no event, say so with event=[{codes[0]:g}], and name any value that rules the "
                "event out with competing=."
            )


def refuse_copies(cells: Cells) -> None:
    y = np.where(cells.seen, cells.outcome, np.nan)  # an event may be carried past the last visit
    several = (~np.isnan(y)).sum(1) > 1
    low, high = np.fmin.reduce(y[several], axis=1), np.fmax.reduce(y[several], axis=1)
    values, counts = np.unique(low[low == high], return_counts=True)
    # Those who stay at the commonest value say nothing: most people never have a rare event.
    copies, varying = counts.sum() - counts.max(initial=0), (low != high).sum()
    if len(values) > 1 and varying <= max(2, copies / 20) and copies > 2 * varying:
        status = (
            "If it is a status at the end of follow-up, such as death, name the time of each visit "
            "as start= and that end as stop=, in place of time, and give every=. "
        ) * (len(_codes(y)) > 0)
        raise InputError(
            f"The outcome {cells.name!r} never changes within {counts.sum():,} of "
            f"{several.sum():,} subjects. It looks like a final outcome copied onto every row, "
            f"which would leak the future into the history. {status}For a value at the last time, "
            "give final_outcome=true; if it really was measured at each step, final_outcome=false."
        )


def refuse_last_rows(cells: Cells) -> None:
    before_last = cells.steps < last(cells.seen)[:, None]
    if before_last.any() and np.isnan(cells.outcome[before_last]).all():
        raise InputError(
            f"The outcome {cells.name!r} stands only on each subject's last row, at different "
            "times. If it is an event, name its values with event=, and any that rule it out with "
            "competing=. If it is a final outcome, give final_outcome=true, and mark the rows that "
            "end follow-up with ended=."
        )


def check_few_values(cells: Cells, y: Array, audit: Audit) -> None:
    """With one outcome a subject, only its values and its name can show a status code."""
    codes = _codes(y)
    single = (~np.isnan(y)).sum(1).max() == 1 and not np.isin(codes, (0, 1)).all()
    if single and (codes.tolist() == [1, 2] or _named(cells)):
        _warn_of_codes(cells, codes, audit)


def check_undeclared_event(cells: Cells, audit: Audit) -> None:
    y, codes = cells.outcome, _codes(cells.outcome)
    if len(codes) < 2:
        return
    marked = _refuse_stopping_codes(cells, codes)
    usual = max(codes, key=lambda code: (y[:, 0] == code).sum())
    unusual = (y != usual) & ~np.isnan(y)
    later = ~np.isnan(y) & (cells.steps > first(unusual)[:, None])
    # Were it measured afresh at each step, a value would come back about this often.
    expected = unusual.sum() / (~np.isnan(y)).sum() * later.sum()
    repeats = (later & unusual).sum()
    once = later.any(1).sum() >= 3 and repeats <= expected / 10 and (expected >= 2 or _named(cells))
    if not np.isin(codes, (0, 1)).all():
        if once or (marked and len(codes) <= 3) or any(_absorbs(cells, code) for code in codes):
            _warn_of_codes(cells, codes, audit)
    elif once or (usual == 1 and _absorbs(cells, 0)):
        code = 1 - usual
        audit.warn(
            "undeclared_event",
            f"{cells.name!r} looks like an event: once it is {code:g}, it "
            f"{'hardly ever is again' if once else 'stays so'}. The estimate is its mean at each "
            "time, and not a cumulative risk.",
            f"For the risk, give event=[{code:g}].",
        )
    elif _named(cells) and repeats:
        audit.warn(
            "recurring_event",
            f"{cells.name!r} looks like an event that recurs, and the estimate is its chance in "
            "each step.",
            "Give event=[1] for the risk of a first event, or count_events=true for the running "
            "count.",
        )


def _named(cells: Cells) -> bool:
    return named_like("status", cells.name)


def _absorbs(cells: Cells, code: float) -> bool:
    """Subjects reach this value from another, and then keep it."""
    y, reached = cells.outcome, first(cells.outcome == code)
    later = ~np.isnan(y) & (cells.steps > reached[:, None])
    arrivals = (later.any(1) & (reached > 0)).sum()
    return bool(arrivals >= 3 and later.sum() >= 10 and (y[later] == code).mean() >= 0.99)


def _warn_of_codes(cells: Cells, codes: Array, audit: Audit) -> None:
    audit.warn(
        "status_codes",
        f"{cells.name!r} looks like a status code ({_listed(codes)}), and the estimate is the "
        "mean of those codes.",
        _DECLARE,
        serious=True,
    )


def _refuse_stopping_codes(cells: Cells, codes: Array) -> bool:
    """A value after which rows stop is an event. Read as dropout, it would vanish from the mean.

    Returns whether there is such a value that ended= marks.
    """
    y, marked = cells.outcome[:, :-1], False
    goes_on = (cells.steps < last(cells.seen)[:, None])[:, :-1]
    for code in codes:
        rows, others = y == code, (y != code) & ~np.isnan(y)
        stops = (rows & ~goes_on).sum()
        if stops < max(3, 0.9 * rows.sum()) or (others & goes_on).sum() < others.sum() / 2:
            continue
        if (rows & ~cells.ended[:, :-1]).sum() > 0.1 * rows.sum():
            odd = cells.ids[np.any(rows & goes_on, axis=1)]
            stray = f" (but not for subject {str(odd[0])!r})" if len(odd) else ""
            raise InputError(
                f"Rows stop when {cells.name!r} is {code:g}{stray}, as at a terminal event. "
                f"{_DECLARE} If the value is a final score, mark those rows with ended=."
            )
        marked = True
    return marked


def refuse_reversed(single: dict[str, Column], left: Array, outcomes: Array) -> None:
    """Most rows that are marked as leaving cannot be followed by an outcome."""
    later = ~np.isnan(outcomes[:, 1:])
    goes_on = (left[:, :-1] & later).sum() / max(later.sum(), 1)
    undone = (left[:, :-1] & ~left[:, 1:]).sum() > (~left[:, :-1] & left[:, 1:]).sum()
    for role, other in (("censored", "observed"), ("observed", "censored")):
        if role in single and goes_on > (0.5 if undone else 0.9):
            raise InputError(
                f"Column {single[role].name!r}, read as {role}=, says that most subjects leave on "
                "rows that are followed by an outcome. If it is coded the other way, name it as "
                f"{other}=."
            )
