"""The rows that hold something, with the treatment, the outcome and the marks on each."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.audit import Audit, Stage
from deepinc.data.columns.column import Column, label
from deepinc.data.columns.marks import MARKS, marked_rows
from deepinc.data.columns.summary import describe_values
from deepinc.data.follow_up.roles import Columns
from deepinc.data.layout import Layout
from deepinc.errors import InputError


@dataclass(frozen=True, eq=False)
class Rows:
    columns: Columns  # whole, whichever rows are kept here
    ids: Array  # sorted; a subject may have lost all their rows
    position: Array  # of each row in `columns`
    subject: Array  # its position in `ids`
    treatment: Array  # 1 or 0, or a dose in units; NaN if it is not recorded
    outcome: Array  # under event=, 1 for the event and 0 for any other value
    ended: Array  # by ended=, or by a competing event
    left: Array

    @property
    def layout(self) -> Layout:
        return self.columns.layout

    def take(self, rows: Array) -> Rows:
        names = ("position", "subject", "treatment", "outcome", "ended", "left")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def column(self, role: str) -> Column:
        """That role's column, on these rows alone."""
        whole = self.columns.single[role]
        everything = np.array_equal(self.position, np.arange(len(whole.cells)))
        return whole if everything else replace(whole, cells=whole.cells.iloc[self.position])

    def earliest(self, times: Array, among: Array | bool = True) -> Array:
        """Each subject's least time, or infinity."""
        found = np.full(len(self.ids), np.inf)
        np.minimum.at(found, self.subject, np.where(among, times, np.inf))
        return found

    def latest(self, times: Array) -> Array:
        return -self.earliest(-times)

    def count(self, among: Array | None = None) -> Array:
        return np.bincount(
            self.subject if among is None else self.subject[among], None, len(self.ids)
        )


def read_rows(columns: Columns, audit: Audit) -> Rows:
    """Drops empty rows and padding."""
    single, layout = columns.single, columns.layout
    if not single["treatment"].filled.any():
        raise InputError(
            f"Column {single['treatment'].name!r} is empty. Check that it is the treatment."
        )
    marks = {role: marked_rows(single[role], role) for role in MARKS if role in single}
    # A row counts if something was seen at it. A baseline value repeated on padding is not that.
    seen = (single["treatment"], single["outcome"], *columns.covariates)
    used = np.any([column.filled for column in seen] + [*marks.values()], axis=0)
    subject, ids = single["id"].labels(as_written=True)
    for role in (role for role in ("id", "time", "start", "stop") if role in single):
        if (absent := used & (subject < 0 if role == "id" else ~single[role].filled)).any():
            single[role].refuse(absent, "has a row without a value", f"Give every row its {role}.")
    audit.columns.append((single["id"].name, "id", f"{len(ids):,} subjects"))
    treatment = _treatment(single["treatment"], layout, audit)
    outcome, competing = _outcome(single["outcome"], layout, audit)
    audit.columns += [(single[role].name, role, describe_values(single[role])) for role in marks]
    none = np.zeros(len(used), bool)
    ended = competing | marks.get("ended", none)
    left = marks.get("censored", marks.get("observed", none))
    audit.flow.append(Stage("in the table", len(ids), int((~np.isnan(outcome)).sum())))

    kept, codes = np.unique(subject[used], return_inverse=True)
    blank = ~np.isin(np.arange(len(ids)), kept)
    what = "have no recorded treatment on any row and are left out"
    audit.set_aside(blank, ids, what, "Fill it in to keep them.")
    audit.lose("only empty rows", blank.sum(), 0)
    values = (part[used] for part in (treatment, outcome, ended, left))
    return Rows(columns, ids[kept].astype(str), np.flatnonzero(used), codes, *values)


def _treatment(column: Column, layout: Layout, audit: Audit) -> Array:
    if layout.treated:
        treatment = column.among(layout.treated, "treated")
        kind = f"treated if {' or '.join(map(label, layout.treated))}; "
    elif layout.doses:
        treatment = column.ranked(layout.doses, "doses")
        kind = f"doses {' < '.join(map(label, layout.doses))}; "
    elif layout.dose_unit is not None:
        if column.is_text:
            remedy = "For levels, list them in doses=, lowest first, and leave dose_unit out."
            column.refuse(column.filled, "holds text, which has no unit", remedy)
        treatment = column.numbers() / layout.dose_unit
        kind = f"a dose, in units of {layout.dose_unit:g}; "
    else:
        remedy = (
            "Name the values that count as treated with treated=, or list ordered levels with "
            "doses=, or give the unit of a numeric dose with dose_unit=. List any codes for an "
            "unknown value in missing=."
        )
        treatment, kind = column.flags(remedy), ""
    audit.columns.append((column.name, "treatment", kind + describe_values(column)))
    return treatment


def _outcome(column: Column, layout: Layout, audit: Audit) -> tuple[Array, Array]:
    """The outcome, and whether each row is a competing event."""
    competing = np.zeros(len(column.cells), bool)
    if layout.event:
        event = column.among(layout.event, "event")
        if layout.competing:
            competing = column.among(layout.competing, "competing") == 1
        if (both := competing & (event == 1)).any():
            column.refuse(both, "has a value in both event and competing", "Keep it in one.")
        codes, texts = column.labels()
        others = {
            text.casefold(): text for text in texts[np.unique(codes[(event == 0) & ~competing])]
        }
        if len(others) > 1:
            audit.warnings.append(
                f"These values of {column.name!r} are all read as no event: "
                f"{', '.join(list(others.values())[:12])}. Make sure that none is the event, or "
                "rules it out."
            )
        return event, competing
    answers = column.answers()
    if answers is None and column.is_text:
        column.refuse(
            column.filled,
            f"is the outcome, but holds text ({describe_values(column)})",
            "Name the values that are the event with event=, and any that rule it out with "
            "competing=. For a score, recode it as numbers.",
        )
    return column.numbers() if answers is None else answers, competing


def beyond_until(rows: Rows, keep: Array, audit: Audit) -> Array:
    """The subjects with a record among the rows that `until` cuts off."""
    audit.lose("after until=", 0, (~keep & ~np.isnan(rows.outcome)).sum())
    return rows.count(~keep & (~np.isnan(rows.treatment) | ~np.isnan(rows.outcome))) > 0


def from_first_treatment(rows: Rows, times: Array, audit: Audit) -> tuple[Array, Array]:
    """Each subject's own clock starts at their first known treatment.

    Gives that time (infinity if there is none), and the rows from it on.
    """
    entry = rows.earliest(times, ~np.isnan(rows.treatment))
    keep = times >= entry[rows.subject]
    what = "have rows before their first known treatment, and nothing on those rows is used"
    early = (rows.count(~keep) > 0) & np.isfinite(entry)
    option = (
        "Fill in the treatment to keep them, or copy any confounder there to a baseline column."
    )
    warning = audit.set_aside(early, rows.ids, what, option)
    audit.lose("before a first treatment", 0, (~keep & ~np.isnan(rows.outcome)).sum(), warning)
    return entry, keep
