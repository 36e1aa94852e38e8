"""Decides what kind of outcome a table holds, and what a blank means for an event."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from deepinc.data.arrays import Array, OutcomeKind
from deepinc.data.audit import Audit
from deepinc.data.follow_up import codings
from deepinc.data.follow_up.visits import Visits, first, last
from deepinc.data.layout import Layout


@dataclass(frozen=True, eq=False)
class Outcome:
    values: Array  # (n, T)
    kind: OutcomeKind
    final_only: bool = False  # it exists at the last step alone
    known_through_gaps: bool = False  # an event, which a later record rules out for earlier steps


def read_outcome(visits: Visits, layout: Layout, audit: Audit) -> Outcome:
    y = visits.outcome
    if layout.event or layout.stop:
        return _declared(visits, layout, audit)
    if not layout.final_outcome:
        codings.refuse_lone_value(visits)
    kind: OutcomeKind = "binary" if np.isin(y[~np.isnan(y)], (0, 1)).all() else "continuous"
    if layout.final_outcome:
        y = _final_values(visits, audit)
    elif layout.final_outcome is None:
        codings.refuse_copies(visits)
    codings.check_few_values(visits, y, audit)
    if _only_at_the_end(y, visits):
        return Outcome(y, kind, final_only=True)
    if layout.final_outcome is None:
        codings.refuse_last_rows(visits)

    after_end = visits.steps > first(visits.ended)[:, None]
    undone = (y == 0) & (visits.steps > first(y == 1)[:, None]) & ~after_end
    if kind == "binary" and (y[:, :-1] == 1).any() and not undone.any():
        audit.notes.append(
            f"{visits.name!r} is never 0 after it is 1, so it is read as a terminal event, and "
            "the estimate is its cumulative risk. An event counts from the row that records it."
        )
        return Outcome(_without_blanks(visits, layout, audit), "risk", known_through_gaps=True)
    codings.check_undeclared_event(visits, audit)
    return Outcome(y, kind)


def _only_at_the_end(y: Array, visits: Visits) -> bool:
    return len(visits.times) > 1 and bool(np.isnan(y[:, :-1][~visits.ended[:, :-1]]).all())


def _declared(visits: Visits, layout: Layout, audit: Audit) -> Outcome:
    y, steps = visits.outcome, visits.steps
    if not layout.stop:
        if _only_at_the_end(y, visits) and (y[:, -1] == 0).any() and not layout.count_events:
            return Outcome(y, "binary", final_only=True)
        if layout.final_outcome:  # the subject's status is copied onto all their rows
            closing = steps == visits.last_record(visits.informative)[:, None]
            y = np.where(closing | ~visits.informative, y, 0.0)
            audit.warnings.append(
                f"{visits.name!r} is taken to fall in the step of each subject's last row. If it "
                "came later, the risk is too high: name the time of each visit as start= and the "
                "end of follow-up as stop=, in place of time."
            )
        else:
            if layout.final_outcome is None:
                codings.refuse_copies(visits)
            y = _without_blanks(visits, layout, audit)
    if layout.count_events:
        running = np.where(np.isnan(y), np.nan, np.nancumsum(y, axis=1))
        return Outcome(running, "continuous", known_through_gaps=True)
    return Outcome(np.minimum(y, 1), "risk", known_through_gaps=True)


def _without_blanks(visits: Visits, layout: Layout, audit: Audit) -> Array:
    """Events are recorded more surely than their absence, so a blank is no random skip."""
    y, steps = visits.outcome, visits.steps
    ending = visits.ended | ((y > 0) & (not layout.count_events))
    live = steps < first(ending | visits.censored)[:, None]
    interior = steps < visits.last_record(~np.isnan(y) | visits.ended)[:, None]
    blank, denied = np.isnan(y) & visits.seen & live, (y == 0) & live
    filled = np.where(np.isnan(y) & live & interior, 0.0, y)
    before_last = steps < visits.last_record(visits.informative)[:, None]
    if (denied & before_last).any():  # "no event" is written visit by visit
        unexamined = (blank & interior).any(0) & ~denied.any(0)
        audit.unexamined = np.flatnonzero(unexamined).tolist()
        skipped = blank & interior & ~unexamined
        if layout.skips == "end":
            return np.where(skipped, np.nan, filled)
        what = (
            f"have a blank in {visits.name!r} before a later record, which is read as no event. If "
            "the event was not looked for at those visits, the risk is too low"
        )
        audit.set_aside(skipped.any(1), visits.ids, what, "skips=end ends follow-up at a blank.")
        no_event = skipped.any()
    else:
        no_event = not denied.any() or (blank & interior).any()
    # Where the table writes "no event" everywhere else, blanks at the end are leaving.
    return np.where(blank, 0.0, filled) if layout.event and no_event else filled


def _final_values(visits: Visits, audit: Audit) -> Array:
    """Keep each subject's last row's value, if that row completes their follow-up."""
    y, steps = visits.outcome, visits.steps
    closing = steps == np.minimum(last(visits.rows >= 0), first(visits.ended))[:, None]
    kept = np.where(closing & (visits.ended | (steps == steps[-1])), y, np.nan)
    option = "If their follow-up was complete, mark their last row with ended=."
    if len(np.unique(y[~np.isnan(y)])) <= codings.MOST_STATUSES:
        option = (
            "If it is a status, such as death, the estimate is then biased. In place of time, name "
            "the time of each visit as start= and the end of follow-up as stop=, and give every=. "
            f"{option}"
        )
    early = np.any(~np.isnan(y), axis=1) & np.all(np.isnan(kept), axis=1)
    what = "have a final outcome, but not on a row at the last time, so they count as having left"
    warning = audit.set_aside(early, visits.ids, what, option)
    # All the copies of a final outcome are one outcome.
    audit.recount(np.any(~np.isnan(y), axis=1).sum())
    audit.lose("a final outcome before the last time", 0, early.sum(), warning)
    differs = (np.abs(y - np.fmax.reduce(kept, axis=1)[:, None]) > 0).any(1).sum()
    if differs:
        audit.notes.append(
            f"The final outcome varies within {differs:,} subject(s); the last row counts."
        )
    return kept
