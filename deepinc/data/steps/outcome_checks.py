"""Refuses, or warns of, an outcome whose coding would mislead if it were taken at its word."""

from __future__ import annotations

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.columns.column import Column
from deepinc.data.names import named_like
from deepinc.data.steps.grid import StepGrid, first_step, last_step
from deepinc.errors import InputError

MAX_STATUS_CODES = 10  # with more distinct values than this, an outcome is no status code
MAX_ENDING_CODES = 3  # such as an event, a competing event and leaving
MIN_SUBJECTS = 3  # a pattern in fewer may be chance, or a slip in typing
_DECLARE = "Name the event's values with event=, and any that rule it out with competing=."


def _status_codes(y: Array) -> Array:
    """Return the outcome's values if they are few and whole, and otherwise an empty array."""
    codes = np.unique(y[~np.isnan(y)])
    if len(codes) <= MAX_STATUS_CODES and (codes % 1 == 0).all():
        return codes
    return codes[:0]


def _listed(codes: Array) -> str:
    return ", ".join(f"{code:g}" for code in codes)


def refuse_lone_value(grid: StepGrid) -> None:
    """Refuse an outcome that is written where an event happens, and is blank elsewhere."""
    y, codes = grid.outcome, _status_codes(grid.outcome)
    if not 0 < len(codes) <= MAX_ENDING_CODES or 0 in codes:
        return
    mostly_blank = np.isnan(y[grid.seen]).mean() > 0.5
    recorded = ~np.isnan(y)
    once_and_early = recorded.sum(1).max() == 1 and (recorded & ~grid.ended)[:, :-1].any()
    if mostly_blank and (len(codes) == 1 or once_and_early):
        raise InputError(
            f"The outcome {grid.outcome_name!r} holds {_listed(codes)} or nothing. If a blank "
            f"means no event, say so with event=[{codes[0]:g}], and name any value that rules the "
            "event out with competing=."
        )


# A copied outcome may still vary in a few subjects, through slips in typing.
MAX_SLIPS, MAX_SLIP_SHARE = 2, 0.05
MIN_COPIES_PER_SLIP = 2  # in a small table, the copies must clearly outnumber the slips


def refuse_copies(grid: StepGrid) -> None:
    """Refuse an outcome that looks like each subject's final value, copied onto all their rows."""
    y = np.where(grid.seen, grid.outcome, np.nan)  # an event may be carried past the last visit
    repeated = (~np.isnan(y)).sum(1) > 1
    low, high = np.fmin.reduce(y[repeated], axis=1), np.fmax.reduce(y[repeated], axis=1)
    values, counts = np.unique(low[low == high], return_counts=True)
    # Those who stay at the commonest value say nothing: most people never have a rare event.
    copies = counts.sum() - counts.max(initial=0)
    varying = (low != high).sum()
    hardly_varies = varying <= max(MAX_SLIPS, MAX_SLIP_SHARE * copies)
    if len(values) > 1 and hardly_varies and copies > MIN_COPIES_PER_SLIP * varying:
        if_status = ""
        if len(_status_codes(y)) > 0:
            if_status = (
                "If it is a status at the end of follow-up, such as death, name the time of each "
                "visit as start= and that end as stop=, in place of time, and give every=. "
            )
        raise InputError(
            f"The outcome {grid.outcome_name!r} never changes within {counts.sum():,} of "
            f"{repeated.sum():,} subjects. It looks like a final outcome copied onto every row, "
            f"which would leak the future into the history. {if_status}For a value at the last "
            "time, give final_outcome=true; if it really was measured at each step, "
            "final_outcome=false."
        )


def refuse_last_rows(grid: StepGrid) -> None:
    """Refuse an outcome that stands only on last rows, where these come at different times."""
    before_last = grid.steps < last_step(grid.seen)[:, None]
    if before_last.any() and np.isnan(grid.outcome[before_last]).all():
        raise InputError(
            f"The outcome {grid.outcome_name!r} stands only on each subject's last row, at "
            "different times. If it is an event, name its values with event=, and any that rule it "
            "out with competing=. If it is a final outcome, give final_outcome=true, and mark the "
            "rows that end follow-up with ended=."
        )


def check_few_values(grid: StepGrid, y: Array, audit: Audit) -> None:
    """Warn of a status code where each subject has one outcome.

    Without a history, only its values and its name can show that it is one.
    """
    codes = _status_codes(y)
    one_code_each = (~np.isnan(y)).sum(1).max() == 1 and not np.isin(codes, (0, 1)).all()
    if one_code_each and (codes.tolist() == [1, 2] or _named_like_status(grid)):
        _warn_of_codes(grid, codes, audit)


# A value "hardly ever comes back" if it has at most this share of the repeats that chance gives.
MAX_REPEAT_SHARE = 0.1
MIN_EXPECTED_REPEATS = 2  # with fewer, their absence says nothing


def check_undeclared_event(grid: StepGrid, audit: Audit) -> None:
    """Warn of an outcome that behaves like an event or a status, but is read as a measure."""
    y, codes = grid.outcome, _status_codes(grid.outcome)
    if len(codes) < 2:
        return
    marked_as_ending = _refuse_stopping_codes(grid, codes)
    recorded = ~np.isnan(y)
    usual = max(codes, key=lambda code: (y[:, 0] == code).sum())
    unusual = (y != usual) & recorded
    later = recorded & (grid.steps > first_step(unusual)[:, None])
    # Were it measured afresh at each step, a value would come back about this often.
    expected = unusual.sum() / recorded.sum() * later.sum()
    repeats = (later & unusual).sum()
    happens_once = (
        later.any(1).sum() >= MIN_SUBJECTS
        and repeats <= MAX_REPEAT_SHARE * expected
        and (expected >= MIN_EXPECTED_REPEATS or _named_like_status(grid))
    )
    if not np.isin(codes, (0, 1)).all():
        if (
            happens_once
            or (marked_as_ending and len(codes) <= MAX_ENDING_CODES)
            or any(_is_absorbing(grid, code) for code in codes)
        ):
            _warn_of_codes(grid, codes, audit)
    elif happens_once or (usual == 1 and _is_absorbing(grid, 0)):
        code = 1 - usual
        afterwards = "hardly ever is again" if happens_once else "stays so"
        audit.warn(
            "undeclared_event",
            f"{grid.outcome_name!r} looks like an event: once it is {code:g}, it "
            f"{afterwards}. The estimate is its mean at each time, and not a cumulative risk.",
            f"For the risk, give event=[{code:g}].",
        )
    elif _named_like_status(grid) and repeats:
        audit.warn(
            "recurring_event",
            f"{grid.outcome_name!r} looks like an event that recurs, and the estimate is its "
            "chance in each step.",
            "Give event=[1] for the risk of a first event, or count_events=true for the running "
            "count.",
        )


def _named_like_status(grid: StepGrid) -> bool:
    return named_like("status", grid.outcome_name)


MIN_LATER_ROWS = 10  # any value may repeat on a few rows by chance
MIN_KEPT_SHARE = 0.99  # just under 1, to allow for slips in typing


def _is_absorbing(grid: StepGrid, code: float) -> bool:
    """Say whether subjects reach this value from another, and then keep it."""
    y, reached = grid.outcome, first_step(grid.outcome == code)
    later = ~np.isnan(y) & (grid.steps > reached[:, None])
    entrants = (later.any(1) & (reached > 0)).sum()
    if entrants < MIN_SUBJECTS or later.sum() < MIN_LATER_ROWS:
        return False
    return bool((y[later] == code).mean() >= MIN_KEPT_SHARE)


def _warn_of_codes(grid: StepGrid, codes: Array, audit: Audit) -> None:
    audit.warn(
        "status_codes",
        f"{grid.outcome_name!r} looks like a status code ({_listed(codes)}), and the estimate is "
        "the mean of those codes.",
        _DECLARE,
        serious=True,
    )


# A few rows may go on after a terminal event, or lack its mark, by mistake.
MIN_STOPPING_SHARE, MAX_UNMARKED_SHARE = 0.9, 0.1


def _refuse_stopping_codes(grid: StepGrid, codes: Array) -> bool:
    """Refuse a value after which rows stop, unless ended= marks it. Return whether it marks one.

    Such a value is an event. Read as dropout, it would vanish from the mean.
    """
    y = grid.outcome[:, :-1]
    goes_on = (grid.steps < last_step(grid.seen)[:, None])[:, :-1]
    marked = False
    for code in codes:
        rows, others = y == code, (y != code) & ~np.isnan(y)
        stops = (rows & ~goes_on).sum()
        if stops < max(MIN_SUBJECTS, MIN_STOPPING_SHARE * rows.sum()):
            continue
        if (others & goes_on).sum() < others.sum() / 2:  # rows mostly stop after any value
            continue
        if (rows & ~grid.ended[:, :-1]).sum() > MAX_UNMARKED_SHARE * rows.sum():
            going_on = grid.ids[np.any(rows & goes_on, axis=1)]
            exception = f" (but not for subject {str(going_on[0])!r})" if len(going_on) else ""
            raise InputError(
                f"Rows stop when {grid.outcome_name!r} is {code:g}{exception}, as at a terminal "
                f"event. {_DECLARE} If the value is a final score, mark those rows with ended=."
            )
        marked = True
    return marked


# The share of the outcomes that may follow a mark of leaving. Nobody comes back from leaving, so
# less is allowed where the mark is switched off more often than on.
MAX_AFTER_LEAVING, MAX_AFTER_LEAVING_IF_UNDONE = 0.9, 0.5


def refuse_reversed(single: dict[str, Column], left: Array, outcomes: Array) -> None:
    """Refuse a censored= or observed= column that is coded the other way round."""
    outcome_follows = ~np.isnan(outcomes[:, 1:])
    after_leaving = (left[:, :-1] & outcome_follows).sum() / max(outcome_follows.sum(), 1)
    undone = (left[:, :-1] & ~left[:, 1:]).sum() > (~left[:, :-1] & left[:, 1:]).sum()
    limit = MAX_AFTER_LEAVING_IF_UNDONE if undone else MAX_AFTER_LEAVING
    for role, other in (("censored", "observed"), ("observed", "censored")):
        if role in single and after_leaving > limit:
            raise InputError(
                f"Column {single[role].name!r}, read as {role}=, says that most subjects leave on "
                "rows that are followed by an outcome. If it is coded the other way, name it as "
                f"{other}=."
            )
