"""The treatment on the grid: yes or no, or a dose; and whether it is ever changed."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from deepinc.data import limits
from deepinc.data.arrays import Array, lag
from deepinc.data.audit import Audit
from deepinc.data.columns.cells import label
from deepinc.data.doses import DoseScale
from deepinc.data.layout import Layout
from deepinc.data.panel import Panel
from deepinc.data.steps.grid import StepGrid, carried_forward
from deepinc.data.steps.history import NamedColumns
from deepinc.data.timeline import Timeline
from deepinc.errors import InputError

_FEWEST_CHANCES = 30  # to change treatment, before "nobody does" is taken as a rule of the study
_MISCALIBRATED = 4.5  # in z, which true chances all but never reach
_FEWEST_EXPECTED = 10  # changes at a step, likewise


def treatment_fields(
    grid: StepGrid, present: Array, timeline: Timeline, audit: Audit
) -> dict[str, Any]:
    """The fields of a `Panel` that describe it. Two doses one unit apart are a yes or no."""
    layout, seen = timeline.layout, present & grid.seen
    amount = grid.treatment if np.array_equal(seen, present) else carried_forward(grid.treatment)
    still = {"still": _still(amount, seen)} if timeline.axis.parts > 1 else {}
    distinct = (
        np.unique(amount[present]) if layout.listed_levels or layout.dose_unit else np.arange(2)
    )
    if len(distinct) == 1 or (len(distinct) == 2 and np.ptp(distinct) == 1):
        treatment = (amount > (distinct[0] if len(distinct) == 2 else 0)) & present
        audit.levels[audit.name("treatment")] = [*map(label, _as_written(distinct, layout))]
        return {"treatment": treatment, "absorbing": _absorbing(treatment, seen, audit), **still}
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
    changes = (dose[:, 1:] != dose[:, :-1])[seen[:, 1:]]
    fixed = bool(len(changes) >= _FEWEST_CHANCES and not changes.any())
    audit.notes += [
        "After the first step nobody changes their dose, so that is not learned."
    ] * fixed
    treated = dose >= scale.split
    return {"treatment": treated, "absorbing": (fixed, fixed), "doses": scale, "dose": dose} | still


def _as_written(amounts: Array, layout: Layout) -> list[Any]:
    """What the table calls no, which is "" if that is unsaid, and then what it calls yes."""
    if layout.dose_unit:
        return [*amounts * layout.dose_unit]
    if layout.listed_levels and len(amounts) == 2:  # another may be on unused rows alone
        return [layout.listed_levels[int(k)] for k in amounts]
    return ["", *layout.treated] if layout.treated else [*layout.listed_levels]


def exact_last_dose(grid: StepGrid, present: Array) -> Array:
    """(n, T). The first step has none, and gets the mean."""
    before = lag(carried_forward(grid.treatment), grid.treatment[:, 0].mean())
    return np.where(present, before, np.nan)


def _still(amount: Array, seen: Array) -> tuple[int, ...]:
    """The steps at which nobody changes treatment, though many would have at the usual rate."""
    changes, chances = (seen[:, 1:] & (np.diff(amount) != 0)).sum(0), seen[:, 1:].sum(0)
    expected = chances * changes.sum() / max(chances.sum(), 1)
    return tuple((1 + np.flatnonzero((changes == 0) & (expected >= _FEWEST_EXPECTED))).tolist())


def _absorbing(treatment: Array, seen: Array, audit: Audit) -> tuple[bool, bool]:
    """Whether nobody ever starts, and nobody ever stops, judged over all steps."""
    before, now = treatment[:, :-1][seen[:, 1:]], treatment[:, 1:][seen[:, 1:]]
    untreated, treated = (
        bool(len(chances) >= _FEWEST_CHANCES and (chances == state).all())
        or bool(len(now) >= _FEWEST_CHANCES and (now == before).all())
        for state, chances in ((False, now[~before]), (True, now[before]))
    )
    if untreated or treated:
        what = "changes" if untreated and treated else "starts" if untreated else "stops"
        audit.notes.append(
            f"After the first step nobody {what} treatment, so the propensity score is taken to "
            "be exactly 0 or 1 wherever that leaves no choice."
        )
    return untreated, treated


def with_known_propensity(panel: Panel, name: str, covariates: NamedColumns, audit: Audit) -> Panel:
    """With the chance of treatment that a column gives. Where that is blank, it will be learned."""
    if panel.doses is not None:
        raise InputError(
            "propensity is the chance of a yes/no treatment. Leave it out, or cut the treatment in "
            "two with treated=."
        )
    chance = np.where(panel.free, covariates.column(name), np.nan)
    known, treated = ~np.isnan(chance), panel.treatment
    if dict(covariates.terms)[name] or not known.any():
        raise InputError(f"propensity names {name!r}, which holds no numbers from 0 to 1.")
    for wrong, problem in (
        ((chance < 0) | (chance > 1), "is not from 0 to 1"),
        ((chance == 0) & treated, "is 0 on a treated row"),
        ((chance == 1) & ~treated, "is 1 on an untreated row"),
    ):
        if wrong.any():
            subject, step = np.argwhere(wrong)[0]
            raise InputError(
                f"The known chance of treatment, {name!r}, {problem}: for subject "
                f"{str(panel.ids[subject])!r} at time {panel.times[step]}. Correct it, or leave it "
                "blank where treatment was not drawn by chance."
            )
    audit.columns.append(
        (name, "propensity", f"known on {known.sum():,} of {panel.free.sum():,} rows")
    )
    audit.look_for("wrong_propensity", "known chances that the treatments contradict")
    error, variance = (treated - chance)[known], (chance * (1 - chance))[known]
    for x in (np.ones(len(error)), chance[known], lag(treated)[known]):
        x = x - x.mean() if np.ptp(x * 1.0) else np.ones(len(x))
        if abs(x @ error) > _MISCALIBRATED * np.sqrt(x**2 @ variance):
            audit.warn(
                "wrong_propensity",
                f"The treatments were not drawn with the chances in {name!r}.",
                "It must hold the chance of being treated, and not that of the treatment received. "
                "Leave it blank where people chose for themselves, or leave propensity out.",
                serious=True,
            )
    return replace(panel, known_propensity=chance)
