"""Divides the steps of a timeline of spans into substeps, until they lose little.

`discretisation.py` measures the loss. What was chosen, and why, goes into the audit.
"""

from __future__ import annotations

from collections.abc import Iterator

from deepinc.data import limits
from deepinc.data.audit import COARSE, Audit
from deepinc.data.columns.features import read_feature
from deepinc.data.steps.discretisation import Courses, Loss
from deepinc.data.timeline import Timeline

_SUBSTEPS_TRIED = (
    2,
    3,
    4,
    6,
    8,
    12,
    16,
    24,
    32,
    48,
    64,
    96,
    128,
    192,
    256,
    384,
    512,
    768,
    1024,
    1536,
)
_LOSS_PHRASES = {
    "changes of treatment": "part {} of the changes of treatment from the covariates known then",
    "treated time": "misplace {} of the treated time",
    "courses": "miss {} of the courses",
    "events": "put {} of the events under the wrong treatment",
}


def choose_substeps(timeline: Timeline, audit: Audit) -> Timeline:
    """Return the timeline on steps that lose little, and warn if none such fit the limits."""
    axis, courses = timeline.axis, Courses(timeline, timeline.axis.count)
    given = loss = courses.loss(1)
    substeps = 1
    if not (axis.snapped(courses.changes) % 1).any():
        why = "They are used as given, since no treatment changes inside one."
    elif not _is_material(given):
        why = "They are used as given, since they lose little."
    else:
        native = _native_substeps(courses)
        if timeline.divisible:
            substeps = _choose_substeps(courses, native, _max_substeps(timeline, axis.count))
        loss = courses.loss(substeps)
        if substeps == native:
            choice = "the grid on which treatment changes"
        elif _is_material(loss):
            choice = "the finest that fits"
        else:
            choice = "the coarsest that loses little"
        why = f"As given they would {_describe_losses(given)}, "
        if substeps > 1:
            why += (
                f"so each is divided into {substeps} parts of {axis.shown(1 / substeps)}, "
                f"{choice}. Estimates, horizons, window and memory keep to the steps as given."
            )
        else:
            why += "and they are not divided."
    audit.cutting.steps += f" {why}"
    audit.cutting.placed = [
        (fine.what, float(fine.total), 1 - coarse.share, 1 - fine.share)
        for coarse, fine in zip(given, loss, strict=True)
        if fine.total and len(courses.changes)
    ]
    audit.finer = substeps
    audit.look_for(COARSE, "steps that are too coarse for the changes of treatment")
    if _is_material(loss):
        length = axis.shown(1 / substeps)
        text = f"Steps of {length} {_describe_losses(loss)}, so no effect is reliable."
        audit.warn(COARSE, text, _remedy(timeline, courses), serious=True)
    return timeline.divided(substeps) if substeps > 1 else timeline


def _worst_size(losses: list[Loss]) -> float:
    return max(loss.size for loss in losses)


def _is_material(losses: list[Loss]) -> bool:
    return _worst_size(losses) > 1


def _describe_losses(losses: list[Loss]) -> str:
    """Describe the material losses, in words that follow "the steps would"."""
    material = [loss for loss in losses if loss.size > 1]
    *others, last = (_LOSS_PHRASES[loss.what].format(f"{loss.share:.0%}") for loss in material)
    return f"{', '.join(others)} and {last}" if others else last


SPARE_COLUMNS = 20  # room in the history for the columns that deepinc derives later


def _max_substeps(timeline: Timeline, steps: int, subjects: int | None = None) -> int:
    """Return the most substeps that each step can have, within the limits on size."""
    width = sum(variable.feature.width + variable.aged for variable in timeline.covariates)
    for column in timeline.columns.baseline:
        width += read_feature(column, timeline.columns.categorical)[0].width
    max_subject_steps = min(limits.REFINED, limits.GRID, limits.HISTORY // (width + SPARE_COLUMNS))
    max_steps = min(limits.STEPS, max_subject_steps // (subjects or len(timeline.ids)))
    return max(max_steps // steps, 1)


MAX_CHANGES_SAMPLED = 2000  # every possible grid is tried on them, so they must be few
MAX_OFF_GRID_SHARE = 0.01  # a few stray dates must not hide a monthly grid


def _native_substeps(courses: Courses) -> int:
    """Return the fewest substeps at whose starts nearly all changes fall, or 0 if there are none.

    This is the table's own grid: 12 for yearly steps, if treatment changes by the month.
    """
    sample = courses.changes[:: 1 + len(courses.changes) // MAX_CHANGES_SAMPLED]
    for substeps in range(2, limits.STEPS // courses.count + 1):
        off_grid = courses.timeline.axis.snapped(sample, substeps) % 1 > 0
        if off_grid.mean() <= MAX_OFF_GRID_SHARE:
            return substeps
    return 0


def _candidates(native: int, max_substeps: int) -> Iterator[int]:
    """Yield rising numbers of substeps, by preference ones that divide the `native` number."""
    previous = 1
    for least in _SUBSTEPS_TRIED:
        near = range(least, least * 3 // 2 + 1)
        substeps = next((k for k in near if native and native % k == 0), least)
        substeps = min(substeps, max_substeps)
        if substeps > previous:
            previous = substeps
            yield substeps


TARGET_LOSS = 0.5  # of a material one, so that the grid does not just scrape through
MAX_CHEAP_STEPS = 200  # up to this many in all, the table's own grid is taken, however fine


def _choose_substeps(courses: Courses, native: int, max_substeps: int) -> int:
    """Return the fewest substeps that meet `TARGET_LOSS`, or the `native` ones if they are cheap.

    Failing that, return the fewest whose loss is not material, or else the most that fit.
    """
    substeps, first_adequate = 1, None
    for substeps in _candidates(native, max_substeps):
        size = _worst_size(courses.loss(substeps))
        if size <= TARGET_LOSS:
            break
        if size <= 1 and first_adequate is None:
            first_adequate = substeps
    else:
        substeps = first_adequate or substeps
    # Where the changes fall on any day, the days are a grid too, but seldom worth their cost.
    affordable = min(max_substeps, max(2 * substeps, MAX_CHEAP_STEPS // courses.count))
    if 0 < native <= affordable and not _is_material(courses.loss(native)):
        return native
    return substeps


def _remedy(timeline: Timeline, courses: Courses) -> str:
    """Return advice on the settings with which the steps would lose little."""

    def adequate_substeps(candidate: Courses, subjects: int | None = None) -> int:
        """Return the substeps that would be chosen, or 0 if they would lose too much."""
        max_substeps = _max_substeps(timeline, candidate.count, subjects)
        substeps = _choose_substeps(candidate, _native_substeps(candidate), max_substeps)
        return 0 if _is_material(candidate.loss(substeps)) else substeps

    axis, options = timeline.axis, []
    if not timeline.divisible and (substeps := adequate_substeps(courses)):
        every = f"every={axis.shown(1 / substeps)}"
        if timeline.keeps_steps:
            return f"Give {every}; the intervention then acts at each of those steps."
        return f"Leave refine=false out, or give {every}."
    steps = axis.count * 2 // 3
    while steps and not adequate_substeps(Courses(timeline, steps)):
        steps = steps * 2 // 3
    if steps:
        options.append(f"until={axis.shown(steps)}")
    if substeps := adequate_substeps(courses, subjects=1):
        sample_size = len(timeline.ids)
        while _max_substeps(timeline, axis.count, sample_size) < substeps:
            sample_size = sample_size * 9 // 10
        options.append(f"a sample of {sample_size:,} subjects")
    refine = ""
    if timeline.keeps_steps:
        refine = ", and a smaller every"
    elif not timeline.layout.refine:
        refine = ", without refine=false"
    return (
        "Finer steps would pass the limits on size. They would fit with "
        f"{' or '.join(options) or 'a smaller every and an earlier until'}{refine}."
    )
