"""Counts person-time, events and the numbers at risk, on the exact times of a timeline of spans."""

from __future__ import annotations

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.layout import Layout
from deepinc.data.panel import Panel
from deepinc.data.steps.discretisation import Courses
from deepinc.data.timeline import Timeline


def count_person_time(timeline: Timeline, panel: Panel, analysed: Array, audit: Audit) -> None:
    """Record in the audit the person-time and events by treatment, and the numbers at risk.

    `analysed` marks the panel's subjects among those of the timeline.
    """
    axis, length = timeline.axis, np.zeros(len(analysed), int)
    length[analysed] = panel.length
    courses = Courses(timeline, panel.steps, length)
    group, names = _exposure_groups(courses.runs.value, panel, timeline.layout, audit)
    steps = np.bincount(group, courses.until - courses.runs.time, len(names))
    time = steps * (axis.every / axis.unit / axis.substeps)
    events = np.bincount(group[courses.event_run], courses.events, len(names))
    audit.cutting.exposure = list(zip(names, time.tolist(), events.tolist(), strict=True))

    exits = np.sort(courses.end[length > 0])
    reported = np.arange(0, panel.steps + 1, panel.parts)
    audit.cutting.at_risk = (len(exits) - np.searchsorted(exits, reported)).tolist()

    if not timeline.measured:
        counted = np.nansum(panel.outcome[np.arange(panel.n), panel.recorded.sum(1) - 1])
        outside = timeline.outcomes.value.sum() - counted
        audit.cutting.values.append((audit.name("outcome"), round(counted), 0, round(outside)))


def _exposure_groups(
    dose: Array, panel: Panel, layout: Layout, audit: Audit
) -> tuple[Array, list[str]]:
    """Return the group of each course of treatment, and the names of the groups."""
    scale = panel.scale
    if not scale.ordered:
        nearest = np.abs(dose[:, None] - scale.amounts).argmin(1)
        return nearest, [*map(scale.name, range(len(scale.values)))]
    if panel.doses is not None:
        return dose >= (scale.lows or scale.values)[scale.split], [*scale.groups]
    if not (layout.listed_levels or layout.dose_unit):
        return dose > 0, ["untreated", "treated"]
    # Two doses or levels, which the panel holds as a yes or no.
    names = ["lower dose", "higher dose"]
    if layout.levels and len(levels := audit.levels[audit.name("treatment")]) == 2:
        names = levels
    return dose > dose.min(initial=np.inf), names
