"""Divides the steps of a timeline of spans until they lose little, and says what was done."""

from __future__ import annotations

from collections.abc import Iterator

from deepinc.data import limits
from deepinc.data.audit import COARSE, Audit
from deepinc.data.columns.features import read_feature
from deepinc.data.steps.loss import Courses, Loss
from deepinc.data.timeline import Timeline

_PARTS_TRIED = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536)
_CHEAP = 200  # steps in all, up to which the table's own grid is taken, however fine
_LITTLE = 0.5  # of a material loss
_HARMS = {
    "changes of treatment": "part {} of the changes of treatment from the covariates known then",
    "treated time": "misplace {} of the treated time",
    "courses": "miss {} of the courses",
    "events": "put {} of the events under the wrong treatment",
}


def refined(timeline: Timeline, audit: Audit) -> Timeline:
    axis, courses = timeline.axis, Courses(timeline, timeline.axis.count)
    given = loss = courses.loss(1)
    parts, why = 1, "They are used as given, since they lose little."
    if not (axis.snapped(courses.changes) % 1).any():
        why = "They are used as given, since no treatment changes inside one."
    elif _size(given) > 1:
        own = _own_grid(courses)
        if timeline.divisible:
            parts = _chosen(courses, own, _most_parts(timeline, axis.count))
        loss = courses.loss(parts)
        grid = "the coarsest that loses little" if _size(loss) <= 1 else "the finest that fits"
        why = f"As given they would {_harms(given)}, " + (
            f"so each is divided into {parts} parts of {axis.shown(1 / parts)}, "
            f"{'the grid on which treatment changes' if parts == own else grid}. Estimates, "
            "horizons, window and memory keep to the steps as given."
            if parts > 1
            else "and they are not divided."
        )
    audit.cutting.steps += f" {why}"
    audit.cutting.placed = [
        (part.what, float(part.total), 1 - coarse.share, 1 - part.share)
        for coarse, part in zip(given, loss, strict=True)
        if part.total and len(courses.changes)
    ]
    audit.finer = parts
    audit.look_for(COARSE, "steps that are too coarse for the changes of treatment")
    if _size(loss) > 1:
        text = f"Steps of {axis.shown(1 / parts)} {_harms(loss)}, so no effect is reliable."
        audit.warn(COARSE, text, _remedy(timeline, courses), serious=True)
    return timeline.divided(parts) if parts > 1 else timeline


def _size(loss: list[Loss]) -> float:
    return max(part.size for part in loss)


def _harms(loss: list[Loss]) -> str:
    *others, last = (_HARMS[p.what].format(f"{p.share:.0%}") for p in loss if p.size > 1)
    return f"{', '.join(others)} and {last}" if others else last


def _most_parts(timeline: Timeline, count: int, subjects: int | None = None) -> int:
    width = sum(v.feature.width + v.aged for v in timeline.covariates)
    width += sum(
        read_feature(c, timeline.columns.categorical)[0].width for c in timeline.columns.baseline
    )
    cells = min(limits.REFINED, limits.GRID, limits.HISTORY // (width + 20))
    return max(min(limits.STEPS, cells // (subjects or len(timeline.ids))) // count, 1)


def _own_grid(courses: Courses) -> int:
    """The fewest parts at whose starts all but a few changes fall, or 0."""
    times, axis = courses.changes[:: 1 + len(courses.changes) // 2000], courses.timeline.axis
    tried = range(2, limits.STEPS // courses.count + 1)
    return next((k for k in tried if (axis.snapped(times, k) % 1 > 0).mean() <= 0.01), 0)


def _candidates(own: int, most: int) -> Iterator[int]:
    """Where there is a choice, parts that hold whole steps of the table's own grid."""
    last = 1
    for least in _PARTS_TRIED:
        parts = next((k for k in range(least, least * 3 // 2 + 1) if own and own % k == 0), least)
        if last < min(parts, most):
            yield (last := min(parts, most))


def _chosen(courses: Courses, own: int, most: int) -> int:
    parts = enough = 1
    for parts in _candidates(own, most):
        size = _size(courses.loss(parts))
        enough = parts if size <= 1 and enough == 1 else enough
        if size <= _LITTLE:
            break
    else:
        parts = enough if enough > 1 else parts
    # Where the changes fall on any day, the days are a grid too, but seldom worth their cost.
    exact = 0 < own <= min(most, max(2 * parts, _CHEAP // courses.count))
    return own if exact and _size(courses.loss(own)) <= 1 else parts


def _remedy(timeline: Timeline, courses: Courses) -> str:
    def fits(some: Courses, subjects: int | None = None) -> int:
        """The parts that would be chosen, if they would do."""
        parts = _chosen(some, _own_grid(some), _most_parts(timeline, some.count, subjects))
        return parts * (_size(some.loss(parts)) <= 1)

    axis, options = timeline.axis, []
    if not timeline.divisible and (parts := fits(courses)):
        every = f"every={axis.shown(1 / parts)}"
        if timeline.keeps_steps:
            return f"Give {every}; the intervention then acts at each of those steps."
        return f"Leave refine=false out, or give {every}."
    count = axis.count
    while (count := count * 2 // 3) and not fits(Courses(timeline, count)):
        pass
    if count:
        options.append(f"until={axis.shown(count)}")
    if parts := fits(courses, 1):
        fitting = len(timeline.ids)
        while _most_parts(timeline, axis.count, fitting) < parts:
            fitting = fitting * 9 // 10
        options.append(f"a sample of {fitting:,} subjects")
    refine = ""
    if timeline.keeps_steps:
        refine = ", and a smaller every"
    elif not timeline.layout.refine:
        refine = ", without refine=false"
    return (
        "Finer steps would pass the limits on size. They would fit with "
        f"{' or '.join(options) or 'a smaller every and an earlier until'}{refine}."
    )
