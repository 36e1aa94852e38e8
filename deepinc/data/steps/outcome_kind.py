"""Decides what kind of outcome a table holds, and what a blank means for an event."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from deepinc.data.arrays import Array, OutcomeKind, is_binary
from deepinc.data.audit import Audit
from deepinc.data.layout import Layout
from deepinc.data.steps import outcome_checks
from deepinc.data.steps.grid import StepGrid, first_step, last_step


@dataclass(frozen=True, eq=False)
class Outcome:
    """The outcome on the grid of subjects by steps, and what kind of outcome it is."""

    values: Array  # (n, T)
    kind: OutcomeKind
    final_only: bool = False  # it exists at the last step alone
    known_through_gaps: bool = False  # an event, which a later record rules out for earlier steps


def classify_outcome(grid: StepGrid, layout: Layout, audit: Audit) -> Outcome:
    """Return the outcome as a measure, a 0/1 value, a risk or a running count.

    A coding that would mislead is refused, or gets a warning.
    """
    y = grid.outcome
    kind: OutcomeKind = "binary" if is_binary(y) else "continuous"
    if grid.at_ends:
        return Outcome(y, kind)
    if layout.declares_event or layout.stop:
        return _declared(grid, layout, audit)
    if layout.final_outcome:
        y = _final_values(grid, audit)
    else:
        outcome_checks.refuse_lone_value(grid)
    if layout.final_outcome is None:  # the user has not said either way
        outcome_checks.refuse_copies(grid)
    outcome_checks.check_few_values(grid, y, audit)
    if _only_at_the_end(y, grid):
        return Outcome(y, kind, final_only=True)
    if layout.final_outcome is None:
        outcome_checks.refuse_last_rows(grid)

    after_end = grid.steps > first_step(grid.ended)[:, None]
    undone = (y == 0) & (grid.steps > first_step(y == 1)[:, None]) & ~after_end
    if kind == "binary" and (y[:, :-1] == 1).any() and not undone.any():
        audit.notes.append(
            f"{grid.outcome_name!r} is never 0 after it is 1, so it is read as a terminal event, "
            "and the estimate is its cumulative risk. An event counts from the row that records it."
        )
        return Outcome(_without_blanks(grid, layout, audit), "risk", known_through_gaps=True)
    outcome_checks.check_undeclared_event(grid, audit)
    return Outcome(y, kind)


def _only_at_the_end(y: Array, grid: StepGrid) -> bool:
    """Say whether the outcome is blank before the last step, except at terminal events."""
    return len(grid.times) > 1 and bool(np.isnan(y[:, :-1][~grid.ended[:, :-1]]).all())


def _declared(grid: StepGrid, layout: Layout, audit: Audit) -> Outcome:
    """Return an outcome that the settings declare to be an event, or a count of events."""
    y, steps = grid.outcome, grid.steps
    if not layout.stop:
        if _only_at_the_end(y, grid) and (y[:, -1] == 0).any() and not layout.count_events:
            return Outcome(y, "binary", final_only=True)
        if layout.final_outcome:  # the subject's status is copied onto all their rows
            closing = steps == grid.last_record(grid.informative)[:, None]
            y = np.where(closing | ~grid.informative, y, 0.0)
            audit.warn(
                "event_time_unknown",
                f"{grid.outcome_name!r} is taken to fall in the step of each subject's last row.",
                "If it came later, the risk is too high: name the time of each visit as start= "
                "and the end of follow-up as stop=, in place of time.",
            )
        else:
            if layout.final_outcome is None:
                outcome_checks.refuse_copies(grid)
            y = _without_blanks(grid, layout, audit)
    if layout.count_events:
        running = np.where(np.isnan(y), np.nan, np.nancumsum(y, axis=1))
        return Outcome(running, "continuous", known_through_gaps=True)
    return Outcome(np.minimum(y, 1), "risk", known_through_gaps=True)


def _without_blanks(grid: StepGrid, layout: Layout, audit: Audit) -> Array:
    """Return the events, with 0 for each blank that means no event.

    Events are recorded more surely than their absence, so a blank is no random skip.
    """
    y, steps = grid.outcome, grid.steps
    ending = grid.ended if layout.count_events else grid.ended | (y > 0)
    at_risk = steps < first_step(ending | grid.censored)[:, None]
    interior = steps < grid.last_record(~np.isnan(y) | grid.ended)[:, None]
    blank = np.isnan(y) & grid.seen & at_risk
    written_no = (y == 0) & at_risk
    filled = np.where(np.isnan(y) & at_risk & interior, 0.0, y)
    before_last = steps < grid.last_record(grid.informative)[:, None]
    if (written_no & before_last).any():  # "no event" is written visit by visit
        unexamined = (blank & interior).any(0) & ~written_no.any(0)
        audit.unexamined = np.flatnonzero(unexamined).tolist()
        skipped = blank & interior & ~unexamined
        if layout.skips == "end":
            return np.where(skipped, np.nan, filled)
        what = (
            f"have a blank in {grid.outcome_name!r} before a later record, which is read as no "
            "event. If the event was not looked for at those visits, the risk is too low"
        )
        audit.set_aside(
            "blank_events", skipped.any(1), grid.ids, what, "skips=end ends follow-up at a blank."
        )
        blank_means_no = skipped.any()
    else:
        blank_means_no = not written_no.any() or (blank & interior).any()
    if layout.declares_event and blank_means_no:
        return np.where(blank, 0.0, filled)
    # Where the table writes "no event" everywhere else, blanks at the end are leaving.
    return filled


def _final_values(grid: StepGrid, audit: Audit) -> Array:
    """Keep each subject's last row's value, if that row completes their follow-up."""
    y, steps = grid.outcome, grid.steps
    closing = steps == np.minimum(last_step(grid.rows >= 0), first_step(grid.ended))[:, None]
    kept = np.where(closing & (grid.ended | (steps == steps[-1])), y, np.nan)
    remedy = "If their follow-up was complete, mark their last row with ended=."
    if len(np.unique(y[~np.isnan(y)])) <= outcome_checks.MAX_STATUS_CODES:
        remedy = (
            "If it is a status, such as death, the estimate is then biased. In place of time, name "
            "the time of each visit as start= and the end of follow-up as stop=, and give every=. "
            f"{remedy}"
        )
    early = np.any(~np.isnan(y), axis=1) & np.all(np.isnan(kept), axis=1)
    what = "have a final outcome, but not on a row at the last time, so they count as having left"
    warning = audit.set_aside("early_final_outcome", early, grid.ids, what, remedy)
    # All the copies of a final outcome are one outcome.
    audit.recount(np.any(~np.isnan(y), axis=1).sum())
    audit.lose("a final outcome before the last time", 0, early.sum(), warning)
    differs = (np.abs(y - np.fmax.reduce(kept, axis=1)[:, None]) > 0).any(1).sum()
    if differs:
        audit.notes.append(
            f"The final outcome varies within {differs:,} subject(s); the last row counts."
        )
    return kept
