"""Places visits: each is the decision of the nearest step."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from deepinc.data.arrays import Array, is_binary
from deepinc.data.audit import Audit
from deepinc.data.columns.features import Feature
from deepinc.data.steps.cells import Cells, empty_cells
from deepinc.data.timeline import (
    Dates,
    Timeline,
    Variable,
    earliest,
    follows,
    last_in_each,
    nearest_step,
)

_PASSED = 0.02  # the share of visits that fall between steps, from which they join the history


def place_visits(timeline: Timeline, audit: Audit) -> Cells:
    """Of two in one step the nearer counts, but an event on either is kept."""
    visits, outcomes, chosen = timeline.treatments, timeline.outcomes, empty_cells(timeline)
    steps = nearest_step(visits.time)
    cell, decisive = visits.subject * chosen.shape[1] + steps, chosen
    chosen.ravel()[cell] = np.arange(len(cell))
    punctual, crowded = np.array_equal(steps, visits.time), (chosen >= 0).sum() < len(cell)
    if crowded or not punctual:
        events = _events(timeline)
        final = outcomes.ended | (events & (not timeline.layout.count_events))
        _question_own_dates(
            final & np.isnan(visits.value) & (visits.time > steps + 0.05), final, audit
        )
    if crowded:
        live = visits.time <= earliest(cell, visits.time, chosen.size, final)[cell]
        near = -np.abs(visits.time - steps), -visits.time
        recorded = ~np.isnan(outcomes.value)
        chosen, decisive = (
            last_in_each(cell, chosen.size, live, *keys, *near, ~outcomes.ended).reshape(
                chosen.shape
            )
            for keys in ([~np.isnan(visits.value)], [final, final & events, recorded])
        )
    moments = None
    if not punctual:
        moments = np.where(chosen < 0, np.arange(chosen.shape[1]) + 1e-6, visits.time[chosen])
    cells = Cells.of(timeline, chosen, moments, np.append(outcomes.value, np.nan)[decisive])
    censored = np.zeros(chosen.shape, bool)
    censored.ravel()[cell[outcomes.left]] = True
    cells = replace(
        cells, ended=np.append(outcomes.ended, False)[decisive], censored=censored, reach=0.5
    )
    if not crowded:
        return cells
    if timeline.layout.count_events:
        counts = np.bincount(cell, np.nan_to_num(outcomes.value) * live, chosen.size)
        cells = replace(cells, outcome=cells.outcome * 0 + counts.reshape(chosen.shape))
    spare = [(np.arange(len(cell)) != kept.ravel()[cell]) & live for kept in (chosen, decisive)]
    return replace(cells, passed=_passed(timeline, cells, spare[0], spare[1], audit))


def _events(timeline: Timeline) -> Array:
    """Without event=, a 0/1 outcome that is never 0 after it is 1 is an event too."""
    outcomes = timeline.outcomes
    y, ones = outcomes.value, outcomes.value > 0
    first = earliest(outcomes.subject, outcomes.time, len(timeline.ids), ones)
    undone = (y == 0) & (outcomes.time > first[outcomes.subject])
    return ones & (timeline.layout.declares_event or (is_binary(y) and not undone.any()))


def _question_own_dates(late: Array, final: Array, audit: Audit) -> None:
    if late.sum() >= max(3, final.sum() / 10):
        audit.warn(
            "events_between_visits",
            "Events stand on dates of their own and go to the nearest step, so the risk at each "
            "time includes events up to half a step later.",
            "For exact times, name the visit's date as start= and the end of follow-up as stop=, "
            "in place of time.",
        )


def _passed(
    timeline: Timeline, cells: Cells, undecided: Array, unreported: Array, audit: Audit
) -> tuple[Variable, ...]:
    """Counts the visits that give no step its treatment or outcome, and keeps what they hold."""
    visits, y = timeline.treatments, timeline.outcomes.value
    own_time = visits.time != cells.moments[visits.subject, nearest_step(visits.time)]
    spare = undecided & own_time & ~(np.isnan(visits.value) & np.isnan(y))
    subjects = np.bincount(visits.subject[spare], minlength=len(timeline.ids)) > 0
    what = (
        f"have two visits in one step, of which the nearer counts ({spare.sum():,} rows are only "
        "history for the next)"
    )
    warning = audit.set_aside(
        "two_visits_in_a_step", subjects, timeline.ids, what, "Shorter steps keep more."
    )
    lost = (~np.isnan(y)).sum() - (~np.isnan(cells.outcome)).sum()
    audit.lose("a second visit in one step", 0, lost, warning)
    order = np.lexsort((visits.time, visits.subject))
    order = order[~np.isnan(visits.value[order])]
    changes = order[follows(visits.subject[order]) & (np.diff(visits.value[order], prepend=0) != 0)]
    if spare.any() and len(changes):
        share = 1 - float(spare[changes].mean())
        audit.cutting.placed = [("changes of treatment", len(changes), share, share)]
    measure = not (timeline.layout.declares_event or timeline.layout.final_outcome)
    found = []
    for name, values, rows in (
        ("treatment", visits.value, spare),
        ("outcome", y, unreported & measure),
    ):
        rows = rows & ~np.isnan(values)
        if rows.sum() >= max(10, _PASSED * len(rows)) and np.ptp(values[rows]) > 0:
            feature = Feature(f"the {name} at a visit between steps", values[rows])
            dates = Dates(visits.subject[rows], visits.time[rows])
            found.append(Variable(feature, dates, lagged=True))
    return tuple(found)
