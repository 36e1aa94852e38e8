"""Places rows whose times are shared, so that each distinct time is one step."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from deepinc.data import limits
from deepinc.data.arrays import Array, Label
from deepinc.data.audit import Audit
from deepinc.data.columns.times import instants, order_times
from deepinc.data.durations import time_until
from deepinc.data.follow_up import clocks
from deepinc.data.follow_up.rows import Rows, beyond_until, from_first_treatment
from deepinc.data.follow_up.visits import Visits, empty_cells
from deepinc.errors import InputError


def place_on_grid(rows: Rows, audit: Audit) -> Visits:
    clock, column = rows.layout.clock, rows.column("time")
    ranks, labels, kind = order_times(column, rows.layout)
    _refuse_repeats(rows, ranks, labels)
    # Labels have an order but no distance, so their ranks stand in.
    times, dated = (ranks * 1.0, False) if kind == "labels" else instants(column, rows.layout)
    audit.columns.append((column.name, "time", f"{kind}, {labels[0]} to {labels[-1]}"))
    clocks.check_single_rows(rows, times, dated, audit)
    entry, beyond = None, np.zeros(len(rows.ids), bool)
    if clock != "study":
        entry, keep = from_first_treatment(rows, times, audit)
        rows, ranks, times = rows.take(keep), ranks[keep], times[keep]
    if rows.layout.until is not None:
        keep = _wanted(rows, times, entry, dated, kind, audit)
        beyond = beyond_until(rows, keep, audit)
        rows, ranks, times, labels = (
            rows.take(keep),
            ranks[keep],
            times[keep],
            labels[: ranks[keep].max() + 1],
        )
    if clock == "study":
        steps = ranks
    else:
        by_subject = pd.Series(ranks).groupby(rows.subject)
        own = by_subject.rank() - 1 if clock == "visit" else ranks - by_subject.transform("min")
        steps = np.asarray(own, int)
        labels = list(range(1, steps.max() + 2))
        unit = "visits" if clock == "visit" else "steps since their first row"
        audit.notes.append(f"Times 1 to {len(labels)} count each subject's own {unit}.")
        audit.unit = "step"
        clocks.check_own_clock(rows, times, steps, dated, audit)
    remedy = clocks.own_dates_remedy(rows, times, dated)
    limits.require_within(len(labels), limits.STEPS, "Distinct times", remedy)
    if len(labels) > 2 * (longest := rows.count().max()) and rows.layout.gaps != "carry":
        raise InputError(
            f"The table has {len(labels):,} distinct times, but no subject has more than "
            f"{longest} rows, so nearly everyone would miss a step. {remedy}"
        )
    clocks.refuse_own_dates(rows, steps, remedy)
    cells = empty_cells(len(rows.ids), len(labels), remedy)
    cells[rows.subject, steps] = np.arange(len(steps))
    visits = Visits.of(rows, cells, labels, entry if clock == "entry" else None)
    return replace(visits, beyond=beyond)


def _refuse_repeats(rows: Rows, ranks: Array, labels: list[Label]) -> None:
    repeated = pd.Series(rows.subject.astype(np.int64) * len(labels) + ranks).duplicated()
    if not repeated.any():
        return
    row, single = int(repeated.to_numpy().argmax()), rows.columns.single
    subject = str(rows.ids[rows.subject[row]])
    if rows.columns.one_point:
        raise InputError(
            f"Subject {subject!r} has more than one row. Name the column for time: time=... in "
            "Python, or data.time=... on the command line. For start-stop rows, name start=, "
            "stop= and every= instead."
        )
    raise InputError(
        f"Subject {subject!r} has more than one row at time {labels[ranks[row]]} (row "
        f"{single['id'].cells.index[rows.position[row]]}; columns {single['id'].name!r} and "
        f"{single['time'].name!r}). Keep one row for each subject and time. If the column is the "
        "end of follow-up, name it as stop=, and the time of each visit as start=."
    )


def _wanted(
    rows: Rows, times: Array, entry: Array | None, dated: bool, kind: str, audit: Audit
) -> Array:
    """The rows up to `until`."""
    if kind == "labels":
        raise InputError("until needs times that are numbers or dates. Use horizons= instead.")
    origin = times.min() if entry is None else entry[rows.subject]
    reach = time_until(rows.layout.until, times.min() if entry is None else None, dated)
    if reach < 0:
        raise InputError(f"until is {rows.layout.until}, before the first time. Raise it.")
    clocks.warn_if_unreached(rows.layout, reach > 1.5 * (times - origin).max(), audit)
    return times - origin <= reach + 1e-9 * abs(reach)
