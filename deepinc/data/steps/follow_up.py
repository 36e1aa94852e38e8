"""Decides where each subject's follow-up stops: by leaving, at a gap, or by a terminal event."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.layout import Layout
from deepinc.data.steps.grid import StepGrid, first_step, last_step
from deepinc.data.steps.outcome_kind import Outcome, classify_outcome
from deepinc.errors import InputError
from deepinc.findings import Finding

MIN_SUBJECTS = 3  # a pattern in fewer may be chance, or a slip in typing


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Each subject's number of steps, whether a terminal event ends them, and their outcomes."""

    length: Array  # 0 for a subject who is left out
    ended: Array
    outcome: Outcome  # NaN after follow-up
    outcomes: Array  # how many of the table's outcomes each subject keeps


def follow(grid: StepGrid, layout: Layout, audit: Audit) -> FollowUp:
    """Return each subject's follow-up, and account in the audit for all that it leaves out."""
    ids, steps = grid.ids, grid.steps
    if layout.declares_event and layout.final_outcome:  # a competing status is copied too
        closing = steps == grid.last_record(grid.informative)[:, None]
        grid = replace(grid, ended=np.any(grid.ended, axis=1, keepdims=True) & closing)
    outcome = classify_outcome(grid, layout, audit)
    y, entered = outcome.values, grid.seen[:, 0]
    # The table's own outcomes that are still in use. `lose` strikes them off, each once.
    counted = ~np.isnan(y) & ~np.isnan(grid.outcome) & grid.reported

    def lose(what: str, subjects: Array, kept: Array, warning: Finding | None = None) -> None:
        """Count the outcomes of these subjects that lie past the steps `kept`."""
        gone = counted & subjects[:, None] & (steps >= kept[:, None])
        audit.lose(what, (subjects & (kept == 0)).sum(), gone.sum(), warning)
        counted[gone] = False

    for what, subjects, warning in _not_entered(grid, layout, outcome.known_through_gaps, audit):
        lose(what, subjects, np.zeros(len(ids), int), warning)
    terminal = grid.ended | (y == 1) if outcome.kind == "risk" else grid.ended
    stop = np.minimum(first_step(terminal), first_step(grid.censored)) + 1
    _report_later_rows(grid, outcome.kind == "risk", stop, entered, layout, audit)
    lose("after an event or a mark of leaving", entered, stop)

    # Rows at the end with neither a treatment nor an outcome are leaving, and no gap.
    spanned = np.where(entered, 1 + last_step(grid.informative & (steps < stop[:, None])), 0)
    if outcome.known_through_gaps and layout.gaps == "carry":
        spanned = np.where(entered & grid.beyond, np.minimum(stop, len(steps)), spanned)
    skipped = np.zeros(len(ids), bool)
    if not outcome.final_only:
        blank = first_step(np.isnan(y) & grid.seen & grid.measured) + 1
        unbroken = (
            spanned if layout.gaps == "carry" else np.minimum(spanned, first_step(~grid.seen))
        )
        skipped = blank < unbroken
        if layout.skips == "end":
            what = "skipped an outcome, and their follow-up ends there"
            audit.set_aside("skipped_outcome", skipped, ids, what, "skips=keep follows them on.")
        else:
            # A declared event that is blank to the end has been read as leaving.
            skipped &= layout.declares_event & (blank > last_step(~np.isnan(y)))
        spanned = np.where(skipped, blank, spanned)
        lose("after a skipped outcome", skipped, spanned)

    length, warning = _apply_gaps_setting(grid, outcome, terminal, spanned, layout, audit)
    lose("after a missed visit", entered, length, warning)
    audit.cut = np.bincount(length[(length < spanned) | skipped] - 1, minlength=len(steps)).tolist()

    ends = terminal & (steps == length[:, None] - 1)
    y = np.where(steps < length[:, None], y, np.nan)
    if outcome.known_through_gaps:
        missed = np.isnan(y) & ~grid.seen & (steps < length[:, None])
        y = np.where(missed, np.fmax.accumulate(np.nan_to_num(y), axis=1), y)
    y = _final_on_ending(y, ends, outcome, ids, audit)
    what = "are marked as leaving on a row that has an outcome, so they leave after that outcome"
    marked = np.any(grid.censored & ~np.isnan(y) & ~ends, axis=1)
    audit.set_aside(
        "outcome_on_leaving", marked, ids, what, "Empty the outcome there if it is only a filler."
    )
    if not outcome.final_only:
        _report_skips(grid, y, length, audit)
    return FollowUp(length, np.any(ends, axis=1), replace(outcome, values=y), counted.sum(1))


def _not_entered(
    grid: StepGrid, layout: Layout, is_event: bool, audit: Audit
) -> list[tuple[str, Array, Finding | None]]:
    """Return each way of having no first step: its name, the subjects and the warning."""
    late = (grid.rows[:, 0] < 0) & (layout.clock == "study")
    origin = "start" if layout.stop else f"first time ({grid.times[0]})"
    what = f"were absent at the {origin} and are left out"
    remedy = "clock=entry keeps them, but changes the question to the time since each one joined."
    if is_event:
        remedy += (
            " If the times count from a diagnosis or a birth (left truncation), leave it as it is."
        )
    late_warning = audit.set_aside("absent_at_start", late, grid.ids, what, remedy)

    untreated = ~grid.seen[:, 0] & ~late
    remedy = "Fill it in."
    if layout.clock == "study" and grid.seen[untreated].any():
        remedy = "Fill it in, or start their clock later with clock=entry."
    what = "have no recorded treatment at their first step and are left out"
    untreated_warning = audit.set_aside("no_first_treatment", untreated, grid.ids, what, remedy)
    return [
        ("absent at the start", late, late_warning),
        ("no first treatment", untreated, untreated_warning),
    ]


def _report_later_rows(
    grid: StepGrid, risk: bool, stop: Array, entered: Array, layout: Layout, audit: Audit
) -> None:
    """Warn of rows after the end of follow-up, and of events after the first."""
    later = entered & (last_step(grid.seen) >= stop)
    what = "have rows after a terminal event or a mark of leaving, which are not used"
    remedy = "Check the outcome and the ended= or censored= column."
    if layout.declares_event or (risk and not layout.ended and not layout.censored):
        remedy = "The first event ends follow-up."
    audit.set_aside("rows_after_end", later, grid.ids, what, remedy)
    y = grid.outcome
    if layout.declares_event and not layout.count_events and not layout.final_outcome:
        # A status that is only carried on is no second event.
        paused = (y == 0) & ~grid.ended & (grid.steps > first_step(y > 0)[:, None])
        resumed = np.any((y > 0) & (grid.steps > first_step(paused)[:, None]), axis=1)
        again = np.nansum(y, axis=1) > 1 if layout.stop else resumed
        what = "have the event more than once, and the estimate is the risk of a first event"
        remedy = "count_events=true gives the running count."
        audit.set_aside("repeated_event", again & entered, grid.ids, what, remedy)


def _final_on_ending(y: Array, ends: Array, outcome: Outcome, ids: Array, audit: Audit) -> Array:
    """Return the outcomes, with one on every row that holds a terminal event."""
    unknown = np.any(ends & np.isnan(y), axis=1)
    if unknown.any() and not outcome.known_through_gaps:
        raise InputError(
            f"Subject {str(ids[unknown][0])!r} has a terminal event but no outcome on that row. "
            "Fill in the final value, or clear the ended column there if the subject only left."
        )
    what = "ended with an empty outcome, read as a competing event and no event of interest"
    audit.set_aside(
        "ended_without_outcome", unknown, ids, what, "Clear their ended= column if they only left."
    )
    return np.where(ends & np.isnan(y), np.fmax.accumulate(np.nan_to_num(y), axis=1), y)


# Blanks look like leaving if this share of those who skip never have an outcome again. A treatment
# that never changes is easily copied onto rows after leaving, so less is needed there.
MIN_TRAILING_SHARE, MIN_TRAILING_SHARE_IF_ASSIGNED = 0.8, 0.2


def _report_skips(grid: StepGrid, y: Array, length: Array, audit: Audit) -> None:
    """Warn of blank outcomes within follow-up, and say so if they look like leaving."""
    inner = grid.seen & (grid.steps < length[:, None] - 1) & ~np.isnan(y).all(0)
    skips = np.any(np.isnan(y) & inner, axis=1)
    to_the_end = np.any(inner & (grid.steps > last_step(~np.isnan(y))[:, None]), axis=1)
    assigned = not (np.abs(np.diff(grid.treatment, axis=1)) > 0).any()
    share = MIN_TRAILING_SHARE_IF_ASSIGNED if assigned else MIN_TRAILING_SHARE
    if to_the_end.sum() >= max(MIN_SUBJECTS, share * skips.sum()):
        what = "have outcomes that are blank to the end, on rows that still hold a treatment"
        if without_any := int((to_the_end & np.isnan(y).all(1)).sum()):
            what += f" ({without_any:,} of them have none at all)"
        what += ". These look like leaving, but are read as skipped outcomes until their last row"
        audit.set_aside(
            "blank_to_the_end", to_the_end, grid.ids, what, "skips=end reads them as leaving."
        )
    else:
        what = (
            "skipped an outcome and were followed on, which assumes that leaving does not depend "
            "on it"
        )
        audit.set_aside(
            "skipped_outcome", skips, grid.ids, what, "skips=end ends follow-up at the first skip."
        )


# With more events than this on rows without a treatment, that is how the table records them.
MAX_STRAY_EVENTS, MAX_STRAY_EVENT_SHARE = 2, 0.1


def _apply_gaps_setting(
    grid: StepGrid, outcome: Outcome, terminal: Array, spanned: Array, layout: Layout, audit: Audit
) -> tuple[Array, Finding | None]:
    """End follow-up at the first missed visit, or carry it through them all.

    `spanned` has the steps that each subject's rows span. Returns those kept, and any warning.
    """
    unbroken = np.minimum(first_step(~grid.seen), spanned)
    gap, events = unbroken < spanned, (first_step(terminal) < spanned)
    if layout.gaps == "carry":
        _report_carrying(grid, events, spanned, layout, audit)
        if outcome.known_through_gaps:
            _check_events_in_gaps(grid, spanned, audit)
        return spanned, None
    carry = "gaps=carry, without clock=visit," if layout.clock == "visit" else "gaps=carry"
    event_on_own_row = gap & events & (first_step(terminal) == unbroken)
    # An event on a row of its own, with no treatment, would be taken for dropout.
    if event_on_own_row.sum() > max(MAX_STRAY_EVENTS, MAX_STRAY_EVENT_SHARE * events.sum()):
        raise InputError(
            f"{event_on_own_row.sum():,} of {events.sum():,} terminal events, such as subject "
            f"{str(grid.ids[event_on_own_row][0])!r}'s, stand on a row without a treatment, so "
            f"they would be lost as dropout. {carry} keeps them, if every subject has a last row "
            "that closes their follow-up. Otherwise record each event on the last row that has a "
            "treatment."
        )
    if layout.gaps == "refuse" and gap.any():
        raise InputError(
            f"Subject {str(grid.ids[gap][0])!r} has no row or no treatment at time "
            f"{grid.times[unbroken[gap][0]]}. Fill it in, follow them on with gaps=carry, or end "
            "follow-up there with gaps=end."
        )
    what = "have a terminal event that is not counted, as it follows a missed visit or treatment"
    audit.set_aside("event_after_gap", gap & events, grid.ids, what, f"{carry} keeps it.")
    after = (grid.steps >= unbroken[:, None]) & (grid.steps < spanned[:, None])
    rows = ((grid.rows >= 0) & after).sum()
    caveat = ""
    if outcome.known_through_gaps:
        caveat = ", if an event between visits would have been recorded"
    unit = "steps" if layout.stop else "rows"
    what = (
        f"missed a visit or a treatment, so their follow-up ends there ({rows:,} {unit} set aside)"
    )
    return unbroken, audit.set_aside(
        "missed_visit", gap, grid.ids, what, f"{carry} follows them on{caveat}."
    )


# Among subjects without the event, those with a row after their last visit against those with
# none. Up to this ratio, the table seems to give such rows for events alone.
MAX_CLOSED_RATIO = 0.1


def _report_carrying(
    grid: StepGrid, events: Array, spanned: Array, layout: Layout, audit: Audit
) -> None:
    """Note the missed visits, and warn if only events are followed past the last visit."""
    unseen = ~grid.seen & (grid.steps < spanned[:, None])
    if unseen.any():
        audit.notes.append(
            f"{unseen.any(1).sum():,} subjects are carried through {unseen.sum():,} missed visits, "
            "with their last covariates and treatment. delta acts only at the visits attended."
        )
    closed = spanned - 1 > last_step(grid.seen & (grid.steps < spanned[:, None]))
    others = (spanned > 0) & ~events
    unclosed = others & ~closed & (spanned < len(grid.times))
    others_lack_closing = (closed & others).sum() <= MAX_CLOSED_RATIO * unclosed.sum()
    lopsided = others_lack_closing and (closed & events).sum() >= MIN_SUBJECTS
    if unclosed.any() and lopsided and not layout.stop:
        audit.warn(
            "events_after_last_visit",
            f"{(closed & events).sum():,} events come after the subject's last visit, but "
            f"{unclosed.sum():,} subjects without the event are followed only to theirs, which "
            "inflates the risk.",
            "Give each of them a last row, with the status alone, at the time until which an "
            "event would have been recorded.",
            serious=True,
        )


MIN_EXPECTED_EVENTS = 5  # with fewer, chance alone may leave none
MAX_SHARE_OF_EXPECTED = 0.2  # so far short that events in the gaps seem to go unrecorded


def _check_events_in_gaps(grid: StepGrid, spanned: Array, audit: Audit) -> None:
    """Warn if the missed steps hold far fewer events than the attended ones suggest."""
    followed, events = grid.steps < spanned[:, None], grid.outcome > 0
    seen, unseen = followed & grid.seen, followed & ~grid.seen
    expected = events[seen].mean() * unseen.sum() if seen.any() else 0
    if expected >= MIN_EXPECTED_EVENTS and events[unseen].sum() <= MAX_SHARE_OF_EXPECTED * expected:
        audit.warn(
            "no_events_in_gaps",
            f"{events[unseen].sum():,} event(s) fall in the {unseen.sum():,} missed steps, where "
            f"about {expected:,.0f} would be expected. If an event there goes unrecorded, or is "
            "found only at the next visit, the estimate is too low.",
            "gaps=end does not assume this.",
            serious=True,
        )
