"""Reads the treatment on the grid: its levels, where it can change, and where delta acts."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from deepinc.data import limits
from deepinc.data.arrays import Array, lag
from deepinc.data.audit import Audit
from deepinc.data.columns.column import Column
from deepinc.data.columns.values import label
from deepinc.data.doses import DoseScale
from deepinc.data.layout import Layout
from deepinc.data.panel import Panel
from deepinc.data.steps.grid import StepGrid, carried_forward, refuse_subjects
from deepinc.data.steps.history import NamedColumns
from deepinc.data.timeline import Timeline
from deepinc.errors import InputError

# Chances to change treatment, before "nobody does" is taken as a rule of the study and not as luck.
MIN_CHANCES_TO_CHANGE = 30


def treatment_fields(
    grid: StepGrid, present: Array, timeline: Timeline, audit: Audit
) -> dict[str, Any]:
    """Return the fields of a `Panel` that describe the treatment.

    Two doses that are one unit apart are read as a yes or no.
    """
    layout, seen = timeline.layout, present & grid.seen
    amount = grid.treatment if np.array_equal(seen, present) else carried_forward(grid.treatment)
    fields: dict[str, Any] = {}
    if timeline.axis.substeps > 1:
        fields["still"] = _steps_without_changes(amount, seen)
    distinct = np.arange(2)
    if layout.listed_levels or layout.dose_unit:
        distinct = np.unique(amount[present])
    if len(distinct) == 1 or (len(distinct) == 2 and np.ptp(distinct) == 1):
        treatment = (amount > (distinct[0] if len(distinct) == 2 else 0)) & present
        audit.levels[audit.name("treatment")] = [*map(label, _as_written(distinct, layout))]
        return fields | {"treatment": treatment, "absorbing": _absorbing(treatment, seen, audit)}
    return fields | _dose_fields(amount, present, seen, layout, audit)


def _dose_fields(
    amount: Array, present: Array, seen: Array, layout: Layout, audit: Audit
) -> dict[str, Any]:
    """Return the fields of a `Panel` for a treatment that is not yes or no."""
    levels = tuple(map(label, layout.listed_levels))
    scale, position = DoseScale.of(amount[present], levels, float(layout.dose_unit or 1))
    scale = replace(scale, ordered=not layout.levels)
    what, remedy = "Subjects x steps x doses", "Round the doses, or use a sample of subjects."
    limits.require_within(present.size * len(scale.values), limits.CELLS // 2, what, remedy)
    dose = np.zeros(present.shape, np.int8)
    dose[present] = position
    audit.notes.append(f"In the counts, treated means {scale.groups[1]}.")
    if scale.lows:
        moved = scale.rounding / scale.spread
        audit.notes.append(
            f"The doses are rounded to {len(scale.values)} values, which moves them by {moved:.1%} "
            "of their standard deviation."
        )
    fixed = _never_changes((dose[:, 1:] != dose[:, :-1])[seen[:, 1:]])
    if fixed:
        what = "dose" if scale.ordered else "treatment"
        audit.notes.append(
            f"After the first step nobody changes their {what}, so that is not learned."
        )
    treated = dose >= scale.split
    return {"treatment": treated, "absorbing": (fixed, fixed), "doses": scale, "dose": dose}


def _as_written(amounts: Array, layout: Layout) -> list[Any]:
    """Return what the table calls no ("" if that is unsaid), and then what it calls yes."""
    if layout.dose_unit:
        return [*amounts * layout.dose_unit]
    if layout.listed_levels and len(amounts) == 2:  # another may be on unused rows alone
        return [layout.listed_levels[int(k)] for k in amounts]
    return ["", *layout.treated] if layout.treated else [*layout.listed_levels]


MIN_EXPECTED_CHANGES = 10  # at one step; with fewer, chance alone may leave none


def _steps_without_changes(amount: Array, seen: Array) -> tuple[int, ...]:
    """Return the steps at which nobody changes treatment, though many would at the usual rate."""
    changes, chances = (seen[:, 1:] & (np.diff(amount) != 0)).sum(0), seen[:, 1:].sum(0)
    expected = chances * changes.sum() / max(chances.sum(), 1)
    return tuple((1 + np.flatnonzero((changes == 0) & (expected >= MIN_EXPECTED_CHANGES))).tolist())


def _never_changes(changed: Array) -> bool:
    """Say whether there are enough of these chances to change treatment, and none is taken."""
    return len(changed) >= MIN_CHANCES_TO_CHANGE and not changed.any()


def _absorbing(treatment: Array, seen: Array, audit: Audit) -> tuple[bool, bool]:
    """Say whether nobody ever starts treatment after the first step, and whether nobody stops."""
    before, now = treatment[:, :-1][seen[:, 1:]], treatment[:, 1:][seen[:, 1:]]
    changed = now != before
    nobody_starts = _never_changes(changed) or _never_changes(changed[~before])
    nobody_stops = _never_changes(changed) or _never_changes(changed[before])
    if nobody_starts and nobody_stops:
        what = "changes"
    elif nobody_starts:
        what = "starts"
    elif nobody_stops:
        what = "stops"
    else:
        return False, False
    audit.notes.append(
        f"After the first step nobody {what} treatment, so the propensity score is taken to "
        "be exactly 0 or 1 wherever that leaves no choice."
    )
    return nobody_starts, nobody_stops


def add_last_dose(
    covariates: NamedColumns, scale: DoseScale, dose: Array, grid: StepGrid, present: Array
) -> None:
    """Add to the history what a position on the scale does not tell about the last dose."""
    if len(grid.times) == 1:
        return
    if scale.lows:  # the next dose may follow the last more closely than its rounding does
        first_mean = grid.treatment[:, 0].mean()  # stands in at the first step
        exact = lag(carried_forward(grid.treatment), first_mean)
        covariates.add(np.where(present, exact, np.nan), "the last dose, before rounding")
    if not scale.ordered:
        for k in range(1, len(scale.values)):
            had_level = np.where(present, lag(dose) == k, np.nan)
            covariates.add(had_level, f"{scale.name(k)} at the step before")


def read_eligible(
    column: Column | None,
    history: tuple[NamedColumns, NamedColumns],
    grid: StepGrid,
    seen: Array,
    audit: Audit,
) -> Array:
    """Return the rows on which delta may act: all that are `seen`, or those that `only` marks.

    That column has been read already, as one of the `history`.
    """
    if column is None:
        return seen.copy()
    column.flags()  # refuses any value but yes and no
    holder = next(columns for columns in history if column.name in dict(columns.terms))
    marks = holder.column(column.name).reshape(len(seen), -1)  # a baseline value marks every row
    level = next(level for name, level in holder.terms if name == column.name)
    if level.casefold() in ("0", "no", "n", "false", "f"):  # as a category, its indicator is of no
        marks = 1 - marks
    remedy = "Give 1 on each row where delta acts, and 0 on the others."
    has_blank = np.any(np.isnan(marks) & seen, axis=1)
    refuse_subjects(column.name, has_blank, grid.ids, "has an empty row", remedy)
    eligible = (marks == 1) & seen
    if not eligible.any():
        raise InputError(f"Column {column.name!r} marks no row. {remedy}")
    audit.columns.append(
        (column.name, "only", f"delta acts on {eligible.sum():,} of {seen.sum():,} rows")
    )
    return eligible


def with_known_propensity(panel: Panel, name: str, covariates: NamedColumns, audit: Audit) -> Panel:
    """Return the panel with the chance of treatment from a column. Its blanks will be learned."""
    if panel.doses is not None:
        raise InputError(
            "propensity is the chance of a yes/no treatment. Leave it out, or cut the treatment in "
            "two with treated=."
        )
    chance = np.where(panel.free, covariates.column(name), np.nan)
    known, treated = ~np.isnan(chance), panel.treatment
    if dict(covariates.terms)[name] or not known.any():
        raise InputError(f"propensity names {name!r}, which holds no numbers from 0 to 1.")

    def refuse(wrong: Array, problem: str) -> None:
        if wrong.any():
            subject, step = np.argwhere(wrong)[0]
            raise InputError(
                f"The known chance of treatment, {name!r}, {problem}: for subject "
                f"{str(panel.ids[subject])!r} at time {panel.times[step]}. Correct it, or leave it "
                "blank where treatment was not drawn by chance."
            )

    refuse((chance < 0) | (chance > 1), "is not from 0 to 1")
    refuse((chance == 0) & treated, "is 0 on a treated row")
    refuse((chance == 1) & ~treated, "is 1 on an untreated row")
    audit.columns.append(
        (name, "propensity", f"known on {known.sum():,} of {panel.free.sum():,} rows")
    )
    audit.look_for("wrong_propensity", "known chances that the treatments contradict")
    if _is_miscalibrated(chance[known], treated[known], lag(treated)[known]):
        audit.warn(
            "wrong_propensity",
            f"The treatments were not drawn with the chances in {name!r}.",
            "It must hold the chance of being treated, and not that of the treatment received. "
            "Leave it blank where people chose for themselves, or leave propensity out.",
            serious=True,
        )
    return replace(panel, known_propensity=chance)


MAX_CALIBRATION_Z = 4.5  # true chances all but never reach it


def _is_miscalibrated(chance: Array, treated: Array, treated_before: Array) -> bool:
    """Say whether the treatments contradict their chances, by any of three score tests.

    The residuals are tested against a constant, the chance itself and the treatment before.
    """
    residual, variance = treated - chance, chance * (1 - chance)
    constant = np.ones(len(chance))
    for values in (constant, chance, treated_before.astype(float)):
        x = values - values.mean() if np.ptp(values) else constant
        if abs(x @ residual) > MAX_CALIBRATION_Z * np.sqrt(x**2 @ variance):
            return True
    return False
