"""Divides the steps of a timeline of spans until they lose little, and says what was done."""

from __future__ import annotations

from collections.abc import Iterator

from deepinc.data import limits
from deepinc.data.audit import COARSE, Audit
from deepinc.data.columns.features import read_feature
from deepinc.data.steps.discretisation import Courses, Loss
from deepinc.data.timeline import Timeline

_PARTS_TRIED = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536)
_HARMS = {
    "changes of treatment": "part {} of the changes of treatment from the covariates known then",
    "treated time": "misplace {} of the treated time",
    "courses": "miss {} of the courses",
    "events": "put {} of the events under the wrong treatment",
}


def refined(timeline: Timeline, audit: Audit) -> Timeline:
    """Return the timeline on steps that lose little, and warn if none such fit the limits."""
    axis, courses = timeline.axis, Courses(timeline, timeline.axis.count)
    given = loss = courses.loss(1)
    parts = 1
    if not (axis.snapped(courses.changes) % 1).any():
        why = "They are used as given, since no treatment changes inside one."
    elif not _is_material(given):
        why = "They are used as given, since they lose little."
    else:
        table_parts = _table_grid(courses)
        if timeline.divisible:
            parts = _choose_parts(courses, table_parts, _max_parts(timeline, axis.count))
        loss = courses.loss(parts)
        if parts == table_parts:
            grid = "the grid on which treatment changes"
        elif _is_material(loss):
            grid = "the finest that fits"
        else:
            grid = "the coarsest that loses little"
        why = f"As given they would {_harms(given)}, "
        if parts > 1:
            why += (
                f"so each is divided into {parts} parts of {axis.shown(1 / parts)}, {grid}. "
                "Estimates, horizons, window and memory keep to the steps as given."
            )
        else:
            why += "and they are not divided."
    audit.cutting.steps += f" {why}"
    audit.cutting.placed = [
        (fine.what, float(fine.total), 1 - coarse.share, 1 - fine.share)
        for coarse, fine in zip(given, loss, strict=True)
        if fine.total and len(courses.changes)
    ]
    audit.finer = parts
    audit.look_for(COARSE, "steps that are too coarse for the changes of treatment")
    if _is_material(loss):
        text = f"Steps of {axis.shown(1 / parts)} {_harms(loss)}, so no effect is reliable."
        audit.warn(COARSE, text, _remedy(timeline, courses), serious=True)
    return timeline.divided(parts) if parts > 1 else timeline


def _size(losses: list[Loss]) -> float:
    return max(loss.size for loss in losses)


def _is_material(losses: list[Loss]) -> bool:
    return _size(losses) > 1


def _harms(losses: list[Loss]) -> str:
    """Describe the material losses, in words that follow "the steps would"."""
    material = [loss for loss in losses if loss.size > 1]
    *others, last = (_HARMS[loss.what].format(f"{loss.share:.0%}") for loss in material)
    return f"{', '.join(others)} and {last}" if others else last


SPARE_COLUMNS = 20  # room in the history for the columns that deepinc derives later


def _max_parts(timeline: Timeline, steps: int, subjects: int | None = None) -> int:
    """Return the most parts into which these steps can be divided, within the limits on size."""
    width = sum(variable.feature.width + variable.aged for variable in timeline.covariates)
    for column in timeline.columns.baseline:
        width += read_feature(column, timeline.columns.categorical)[0].width
    max_cells = min(limits.REFINED, limits.GRID, limits.HISTORY // (width + SPARE_COLUMNS))
    max_steps = min(limits.STEPS, max_cells // (subjects or len(timeline.ids)))
    return max(max_steps // steps, 1)


MAX_CHANGES_SAMPLED = 2000  # every possible grid is tried on them, so they must be few
MAX_OFF_GRID_SHARE = 0.01  # a few stray dates must not hide a monthly grid


def _table_grid(courses: Courses) -> int:
    """Return the fewest parts at whose starts all but a few changes fall, or 0."""
    sample = courses.changes[:: 1 + len(courses.changes) // MAX_CHANGES_SAMPLED]
    for parts in range(2, limits.STEPS // courses.count + 1):
        off_grid = courses.timeline.axis.snapped(sample, parts) % 1 > 0
        if off_grid.mean() <= MAX_OFF_GRID_SHARE:
            return parts
    return 0


def _candidates(table_parts: int, max_parts: int) -> Iterator[int]:
    """Yield rising numbers of parts, which where possible hold whole steps of the table's grid."""
    previous = 1
    for least in _PARTS_TRIED:
        near = range(least, least * 3 // 2 + 1)
        parts = next((k for k in near if table_parts and table_parts % k == 0), least)
        parts = min(parts, max_parts)
        if parts > previous:
            previous = parts
            yield parts


TARGET_LOSS = 0.5  # of a material one, so that the grid does not just scrape through
MAX_CHEAP_STEPS = 200  # up to this many in all, the table's own grid is taken, however fine


def _choose_parts(courses: Courses, table_parts: int, max_parts: int) -> int:
    """Return the fewest parts that lose little; or the fewest that will do; or the most."""
    parts, first_adequate = 1, None
    for parts in _candidates(table_parts, max_parts):
        size = _size(courses.loss(parts))
        if size <= TARGET_LOSS:
            break
        if size <= 1 and first_adequate is None:
            first_adequate = parts
    else:
        parts = first_adequate or parts
    # Where the changes fall on any day, the days are a grid too, but seldom worth their cost.
    affordable = min(max_parts, max(2 * parts, MAX_CHEAP_STEPS // courses.count))
    if 0 < table_parts <= affordable and not _is_material(courses.loss(table_parts)):
        return table_parts
    return parts


def _remedy(timeline: Timeline, courses: Courses) -> str:
    """Return advice on the settings with which the steps would lose little."""

    def adequate_parts(trial: Courses, subjects: int | None = None) -> int:
        """Return the parts that would be chosen, or 0 if they would lose too much."""
        max_parts = _max_parts(timeline, trial.count, subjects)
        parts = _choose_parts(trial, _table_grid(trial), max_parts)
        return 0 if _is_material(trial.loss(parts)) else parts

    axis, options = timeline.axis, []
    if not timeline.divisible and (parts := adequate_parts(courses)):
        every = f"every={axis.shown(1 / parts)}"
        if timeline.keeps_steps:
            return f"Give {every}; the intervention then acts at each of those steps."
        return f"Leave refine=false out, or give {every}."
    steps = axis.count * 2 // 3
    while steps and not adequate_parts(Courses(timeline, steps)):
        steps = steps * 2 // 3
    if steps:
        options.append(f"until={axis.shown(steps)}")
    if parts := adequate_parts(courses, subjects=1):
        sample_size = len(timeline.ids)
        while _max_parts(timeline, axis.count, sample_size) < parts:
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
