"""The treatment in time, from a column of the main table or from records."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.data.columns.cells import label
from deepinc.data.durations import length_of
from deepinc.data.expressions.dated import Moments
from deepinc.data.panel import EVER_TREATED, TREATMENT_BEFORE
from deepinc.data.shapes.levels import merged
from deepinc.data.shapes.records.meanings import Meanings
from deepinc.data.shapes.records.selection import Selection
from deepinc.data.shapes.rows import read_treatment
from deepinc.data.timeline import Dates, Treatments, Variable, earliest, follows, last_values
from deepinc.data.treatments import PART, combined, joint_name
from deepinc.errors import InputError

_NO_TREATMENT = ("0", "none", "no", "placebo", "off")  # a record of these may stand for no cover


def joint_treatment(meanings: Meanings) -> tuple[Treatments, list[str]]:
    """Several yes/no treatments as one, and the names of its levels."""
    audit, names, parts = meanings.base.audit, [], []
    for name in meanings.base.layout.treatments:
        spells = treatments_of(meanings, name)[0]
        names.append(audit.columns[-1][0])
        audit.columns[-1] = names[-1], PART, audit.columns[-1][2]
        parts.append((Moments(spells.subject, spells.time), np.append(spells.value, np.nan)))
    changes = Moments.union(moments for moments, _ in parts)
    levels, value = combined(names, [values[own.latest(changes)] for own, values in parts])
    if len(levels) < 2:
        raise InputError(f"{joint_name(names)} never vary. Check that they are the treatments.")
    audit.columns.append((joint_name(names), "treatment", f"levels {', '.join(levels)}"))
    subject = changes.subject
    return Treatments(subject, changes.time, changes.following(), value=value, row=subject), levels


def treatments_of(meanings: Meanings, name: str) -> tuple[Treatments, list[Variable]]:
    """One treatment in time, and the levels that `treated` merges."""
    layout = meanings.base.layout
    everyone, always = np.arange(meanings.n), np.full(meanings.n, -np.inf)
    if (records := meanings.records(name)) is None:
        column = meanings.column(name, "treatment")
        value = read_treatment(column, layout, meanings.base.audit)
        return Treatments(everyone, always, -always, value=value, row=everyone), []
    values, levels = _values(meanings, records), []
    if values is not None and records.values is not None and layout.treated:
        dates = Dates(records.subject, meanings.steps(records.subject, records.time), np.inf)
        levels = merged(records.values, values, dates)
    subject, time, value = meanings.changes(records, values)
    if values is not None and records.covers and layout.listed_levels and (values == 0).any():
        _question_lowest_level(meanings, records)
    if values is None or records.covers:  # nobody is treated before their first record
        subject, time = np.append(everyone, subject), np.append(always, time)
        value = np.append(np.zeros(meanings.n), value)
    order = np.lexsort((value, time, subject))
    subject, time, value = subject[order], time[order], value[order]
    until = np.where(np.roll(follows(subject), -1), np.roll(time, -1), np.inf)
    return Treatments(subject, time, until, value=value, row=subject), levels


def _question_lowest_level(meanings: Meanings, records: Selection) -> None:
    """The first level listed is that of no cover, which is wrong if it is a treatment too."""
    layout, cohort = meanings.base.layout, meanings.cohort
    name, first = "doses" if layout.doses else "levels", label(layout.listed_levels[0])
    if first.casefold() in _NO_TREATMENT:
        return
    subject, time, covered = meanings.changes(records)
    end = meanings.steps(np.arange(meanings.n), cohort.stop)
    if layout.until is not None:
        end = np.minimum(
            end, length_of("until", layout.until, cohort.dated) / meanings.grid.axis.every
        )
    uncovered = last_values(subject, time, covered, meanings.n, time <= 0) != 1
    uncovered[subject[(covered == 0) & (time > 0) & (time < end[subject])]] = True
    listed = ", ".join(map(label, layout.listed_levels))
    meanings.base.audit.set_aside(
        "uncovered_time",
        uncovered,
        meanings.base.ids[cohort.members],
        f"have time that no record of {records.name!r} covers, which counts as {first!r}",
        f"To tell that time apart, give {name}=[none, {listed}].",
        serious=True,
    )


def _values(meanings: Meanings, records: Selection) -> Array | None:
    """The treatment that each record gives, or None if having one is the treatment."""
    layout, audit, column = meanings.base.layout, meanings.base.audit, records.values
    coded = bool(layout.treated or layout.listed_levels or layout.dose_unit)
    if column is None and coded:
        raise InputError(
            f"The records of {records.name!r} have no value, so the treatment is yes or no. "
            "Leave treated, doses and dose_unit out, or name the records' value."
        )
    if column is None or (records.covers and not coded):
        audit.columns.append((records.name, "treatment", records.meaning))
        return None
    if records.covers and layout.listed_levels:  # the lowest is that of no cover, and has no record
        cells = pd.concat([column.cells.astype(object), pd.Series(layout.listed_levels[:1])])
        column = replace(column, cells=cells)
    return read_treatment(column, layout, audit)[: len(records.time)]


def before_zero(spells: Treatments, n: int) -> dict[str, Array]:
    subject, time, value = spells.subject, spells.time, spells.value
    last = last_values(subject, time, value, n, time < 0)
    ever = 1.0 * (earliest(subject, time, n, value > 0) < 0)
    found = {TREATMENT_BEFORE: last}
    return found if np.array_equal(ever, last) else found | {EVER_TREATED: ever}
