"""Reads the treatment over time, from a column of the main table or from records."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.data.columns.values import label
from deepinc.data.durations import length_of
from deepinc.data.expressions.dated import Moments
from deepinc.data.panel import EVER_TREATED, TREATMENT_BEFORE
from deepinc.data.shapes.levels import merged
from deepinc.data.shapes.records.selection import Selection
from deepinc.data.shapes.records.variables import CohortVariables
from deepinc.data.shapes.rows import read_treatment
from deepinc.data.timeline import Dates, Treatments, Variable, earliest, follows, last_values
from deepinc.data.treatments import PART, combined, joint_name
from deepinc.errors import InputError

_NO_TREATMENT = ("0", "none", "no", "placebo", "off")  # a record of these may stand for no cover


def joint_treatment(variables: CohortVariables) -> tuple[Treatments, list[str]]:
    """Return several yes/no treatments as one, and the names of its levels."""
    audit, names, histories = variables.database.audit, [], []
    for name in variables.database.layout.treatments:
        spells = treatments_of(variables, name)[0]
        exact_name, _, description = audit.columns[-1]  # which `treatments_of` has just added
        audit.columns[-1] = exact_name, PART, description
        names.append(exact_name)
        histories.append((Moments(spells.subject, spells.time), np.append(spells.value, np.nan)))
    changes = Moments.union(moments for moments, _ in histories)
    levels, value = combined(names, [values[times.latest(changes)] for times, values in histories])
    if len(levels) < 2:
        raise InputError(f"{joint_name(names)} never vary. Check that they are the treatments.")
    audit.columns.append((joint_name(names), "treatment", f"levels {', '.join(levels)}"))
    subject = changes.subject
    return Treatments(subject, changes.time, changes.following(), value=value, row=subject), levels


def treatments_of(variables: CohortVariables, name: str) -> tuple[Treatments, list[Variable]]:
    """Return one treatment over time, and the history of the levels that `treated` merges."""
    layout = variables.database.layout
    everyone, always = np.arange(variables.n), np.full(variables.n, -np.inf)
    if (records := variables.records(name)) is None:
        column = variables.column(name, "treatment")
        value = read_treatment(column, layout, variables.database.audit)
        return Treatments(everyone, always, -always, value=value, row=everyone), []
    values, levels = _values(variables, records), []
    if values is not None and records.values is not None and layout.treated:
        dates = Dates(records.subject, variables.steps(records.subject, records.time), np.inf)
        levels = merged(records.values, values, dates)
    subject, time, value = variables.changes(records, values)
    if values is not None and records.covers and layout.listed_levels and (values == 0).any():
        _question_lowest_level(variables, records)
    if values is None or records.covers:  # nobody is treated before their first record
        subject, time = np.append(everyone, subject), np.append(always, time)
        value = np.append(np.zeros(variables.n), value)
    order = np.lexsort((value, time, subject))
    subject, time, value = subject[order], time[order], value[order]
    until = np.where(np.roll(follows(subject), -1), np.roll(time, -1), np.inf)
    return Treatments(subject, time, until, value=value, row=subject), levels


def _question_lowest_level(variables: CohortVariables, records: Selection) -> None:
    """Warn if time without cover counts as the first level listed, and that is a treatment too."""
    layout, cohort = variables.database.layout, variables.cohort
    name, first = "doses" if layout.doses else "levels", label(layout.listed_levels[0])
    if first.casefold() in _NO_TREATMENT:
        return
    subject, time, covered = variables.changes(records)
    end = variables.steps(np.arange(variables.n), cohort.stop)
    if layout.until is not None:
        end = np.minimum(
            end, length_of("until", layout.until, cohort.dated) / variables.grid.axis.every
        )
    uncovered = last_values(subject, time, covered, variables.n, time <= 0) != 1
    uncovered[subject[(covered == 0) & (time > 0) & (time < end[subject])]] = True
    listed = ", ".join(map(label, layout.listed_levels))
    variables.database.audit.set_aside(
        "uncovered_time",
        uncovered,
        variables.database.ids[cohort.members],
        f"have time that no record of {records.name!r} covers, which counts as {first!r}",
        f"To tell that time apart, give {name}=[none, {listed}].",
        serious=True,
    )


def _values(variables: CohortVariables, records: Selection) -> Array | None:
    """Return the treatment that each record gives, or None if having one is the treatment."""
    layout, audit, column = variables.database.layout, variables.database.audit, records.values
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
    """Return each subject's last treatment before time zero, and whether they ever had any.

    The second is left out where it tells no more than the first.
    """
    subject, time, value = spells.subject, spells.time, spells.value
    last = last_values(subject, time, value, n, time < 0)
    ever = 1.0 * (earliest(subject, time, n, value > 0) < 0)
    if np.array_equal(ever, last):
        return {TREATMENT_BEFORE: last}
    return {TREATMENT_BEFORE: last, EVER_TREATED: ever}
