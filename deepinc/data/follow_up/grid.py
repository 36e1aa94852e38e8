"""Places each row of a long table on the grid of subjects by steps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from deepinc.data import limits
from deepinc.data.arrays import Array, Label
from deepinc.data.audit import Audit
from deepinc.data.columns.marks import MARKS, marked_rows
from deepinc.data.columns.times import order_times
from deepinc.data.follow_up.roles import Columns
from deepinc.errors import InputError


@dataclass(frozen=True, eq=False)
class Cells:
    ids: Array
    times: list[Label]
    rows: Array  # (n, T): the position of the table's row, or -1

    def grid(self, values: Array) -> Array:
        """A column's values as (n, T), with NaN where there is no row."""
        return np.append(values, np.nan)[self.rows]

    def take(self, subjects: Array) -> Cells:
        return Cells(self.ids[subjects], self.times, self.rows[subjects])


def locate(columns: Columns, audit: Audit) -> tuple[Columns, Cells]:
    """Drop empty rows and padding, and place the rest. Subjects are sorted by id."""
    single, layout = columns.single, columns.layout
    # A row counts if something was seen at it. A baseline value repeated on padding is not that.
    seen = [
        column.filled for column in (single["treatment"], single["outcome"], *columns.covariates)
    ]
    used = np.any(
        seen + [marked_rows(single[role], role) for role in MARKS if role in single], axis=0
    )
    codes, everyone = single["id"].labels(as_written=True)
    if not single["treatment"].filled.any():
        raise InputError(
            f"Column {single['treatment'].name!r} is empty. Check that it is the treatment."
        )
    for role, absent in (("id", codes < 0), ("time", ~single["time"].filled)):
        if (used & absent).any():
            single[role].refuse(
                used & absent, "has a row without a value", f"Give every row its {role}."
            )
    blank = ~np.isin(np.arange(len(everyone)), codes[used])
    audit.set_aside(
        blank, everyone, "have no treatment on any row and are left out", "Fill it in to keep them."
    )

    columns = columns.rows(used)
    subject, ids = columns.single["id"].labels(as_written=True)
    ranks, labels, kind = order_times(columns.single["time"], layout)
    repeated = pd.Series(subject.astype(np.int64) * len(labels) + ranks).duplicated().to_numpy()
    if repeated.any():
        row = int(repeated.argmax())
        raise InputError(
            f"Subject {ids[subject[row]]!r} has more than one row at time {labels[ranks[row]]} "
            f"(row {columns.single['id'].cells.index[row]}; columns {single['id'].name!r} and "
            f"{single['time'].name!r}). Keep one row for each subject and time."
        )
    if layout.clock != "study":  # a subject's own clock starts at their first known treatment
        start = np.full(len(ids), len(labels))
        treated = columns.single["treatment"].filled
        np.minimum.at(start, subject[treated], ranks[treated])
        keep = ranks >= start[subject]
        what = "have rows before their first known treatment, and nothing on those rows is used"
        early = np.bincount(subject[~keep], minlength=len(ids)) > 0
        audit.set_aside(early, ids, what, "Fill in the treatment to keep them.")
        columns, ranks = columns.rows(keep), ranks[keep]
        subject, ids = columns.single["id"].labels(as_written=True)
    steps, labels = assign_steps(subject, ranks, labels, layout.clock, audit)
    limits.require_within(
        len(ids) * len(labels), limits.CELLS // 10, "Subjects x steps", "Use a sample."
    )
    rows = np.full((len(ids), len(labels)), -1)
    rows[subject, steps] = np.arange(len(subject))
    audit.columns += [(single["id"].name, "id", "labels"), (single["time"].name, "time", kind)]
    return columns, Cells(ids.astype(str), labels, rows)


def assign_steps(
    subject: Array, ranks: Array, labels: list[Label], clock: str, audit: Audit
) -> tuple[Array, list[Label]]:
    """Each row's step on the chosen clock, and the steps' labels."""
    by_subject = pd.Series(ranks).groupby(subject)
    if clock == "study":
        steps = ranks
    else:
        own = by_subject.rank() - 1 if clock == "visit" else ranks - by_subject.transform("min")
        steps = np.asarray(own, int)
        labels = list(range(1, steps.max() + 2))
        unit = "visits" if clock == "visit" else "steps since their first row"
        audit.notes.append(f"Times 1 to {len(labels)} count each subject's own {unit}.")
    remedy = "If each subject has their own visit times, count steps by visit with clock=visit."
    limits.require_within(len(labels), limits.STEPS, "Distinct times", remedy + " Or coarsen them.")
    longest = int(by_subject.size().max())
    if len(labels) > 2 * longest:
        raise InputError(
            f"The table has {len(labels):,} distinct times, but no subject has more than "
            f"{longest} rows, so nearly everyone would miss a step. {remedy}"
        )
    return steps, labels
