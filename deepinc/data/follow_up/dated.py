"""Places visits on people's own dates: each goes to the nearest multiple of `every`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from deepinc.data.arrays import Array, Label
from deepinc.data.audit import Audit
from deepinc.data.columns.times import instants
from deepinc.data.durations import (
    calendar_unit,
    length_of,
    shown_length,
    shown_span,
    shown_time,
    step_labels,
)
from deepinc.data.follow_up import clocks
from deepinc.data.follow_up.rows import Rows, beyond_until, from_first_treatment
from deepinc.data.follow_up.visits import Visits, empty_cells


def place_visits(rows: Rows, audit: Audit) -> Visits:
    layout, column = rows.layout, rows.column("time")
    times, dated = instants(column, layout)
    clocks.refuse_false_times(column, times, dated)
    every = length_of("every", layout.every, dated)
    audit.columns.append((column.name, "time", shown_span(times, dated)))
    clocks.check_single_rows(rows, times, dated, audit)
    entry, origin = None, times.min()
    if layout.clock == "entry":
        entry, keep = from_first_treatment(rows, times, audit)
        rows, times = rows.take(keep), times[keep]
    place = (times - (origin if entry is None else entry[rows.subject])) / every
    steps = np.ceil(place - 0.5 - 1e-9).astype(int)  # a tie goes to the earlier step
    count, beyond = steps.max() + 1, np.zeros(len(rows.ids), bool)
    if layout.until is not None:
        wanted = 1 + clocks.steps_until(layout, origin if entry is None else None, dated, audit)
        clocks.warn_if_unreached(layout, wanted > count, audit)
        count = min(count, wanted)
        keep = steps < count
        beyond = beyond_until(rows, keep, audit)
        rows, place, steps = rows.take(keep), place[keep], steps[keep]
    cells = empty_cells(len(rows.ids), count, "Raise every, or end earlier with until=.")
    since = "entry" if entry is not None else shown_time(origin, dated)
    audit.notes.append(
        f"Each visit goes to the nearest multiple of {shown_length(every, dated)} from {since}."
    )
    audit.unit, days = (
        calendar_unit(layout.every) if dated else (None if entry is None else "time", 1)
    )
    labels = step_labels(
        every / days * np.arange(count) + (0 if dated or entry is not None else origin)
    )
    return replace(_merged(rows, cells, place, steps, labels, entry, audit), beyond=beyond)


def _merged(
    rows: Rows,
    cells: Array,
    place: Array,
    steps: Array,
    labels: list[Label],
    entry: Array | None,
    audit: Audit,
) -> Visits:
    """Of two visits in one step the nearer counts, but an event on either is kept."""
    cell, events = (rows.subject, steps), _events(rows, place)
    final = rows.ended | (events & (not rows.layout.count_events))
    if (final & np.isnan(rows.treatment) & (place > steps + 0.05)).sum() >= max(
        3, final.sum() / 10
    ):
        audit.warnings.append(
            "Events stand on dates of their own and go to the nearest step, so the risk at each "
            "time includes events up to half a step later. For exact times, name the visit's date "
            "as start= and the end of follow-up as stop=, in place of time."
        )
    ending = np.full(cells.shape, np.inf)
    np.minimum.at(ending, cell, np.where(final, place, np.inf))
    after = place > ending[cell]

    def best(*worse: Array) -> Array:
        """The row of each cell that is least by these keys, of which the last counts most."""
        order = np.lexsort((place, np.abs(place - steps), *worse))
        _, top = np.unique(np.ravel_multi_index(cell, cells.shape)[order], return_index=True)
        chosen = cells.copy()
        chosen[rows.subject[order[top]], steps[order[top]]] = order[top]
        return chosen

    nearest = best(np.isnan(rows.treatment), after)
    visits = Visits.of(rows, nearest, labels, entry)
    decisive = Visits.of(rows, best(np.isnan(rows.outcome), ~final, after), labels, entry)
    outcome, censored = decisive.outcome, np.zeros(cells.shape, bool)
    np.logical_or.at(censored, cell, rows.left)
    if rows.layout.count_events:
        outcome = outcome * 0
        np.add.at(outcome, cell, events & ~after)

    spare = ~np.isin(np.arange(len(steps)), nearest)
    what = (
        f"have two visits in one step, of which the nearer counts ({spare.sum():,} rows set aside)"
    )
    warning = audit.set_aside(rows.count(spare) > 0, rows.ids, what, "Shorter steps keep more.")
    lost = (~np.isnan(rows.outcome)).sum() - (~np.isnan(outcome)).sum()
    audit.lose("a second visit in one step", 0, lost, warning)
    return replace(visits, outcome=outcome, ended=decisive.ended, censored=censored)


def _events(rows: Rows, place: Array) -> Array:
    """Without event=, a 0/1 outcome that is never 0 after it is 1 is an event too."""
    ones = rows.outcome == 1
    undone = (rows.outcome == 0) & (place > rows.earliest(place, ones)[rows.subject])
    binary = (ones | (rows.outcome == 0) | np.isnan(rows.outcome)).all()
    return ones & (bool(rows.layout.event) or (binary and not undone.any()))
