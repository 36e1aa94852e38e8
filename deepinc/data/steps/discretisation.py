"""Measures, with no model, what a grid of steps would lose of a timeline of spans.

A step has one treatment: the one that holds at its start. A change inside a step therefore counts
late, a short course may not count at all, and an event may fall under the wrong treatment.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.timeline import Timeline, Variable, earliest, follows

MIN_MISPLACED = 5  # changes or events; a handful does not justify finer steps for everyone
# The shares whose loss is material.
MAX_LOST_SHARE = 0.05
MAX_LOST_EVENT_SHARE = 0.02  # stricter, since each event bears directly on the risk
MAX_LOST_CHANGE_SHARE = 0.1  # looser, since the covariates are taken as of the change anyway
MAX_CHANGES_COMPARED = 20_000  # a sample of this size gives the share well enough
MIN_NOTABLE_DIFFERENCE = 0.25  # in standard deviations; a smaller move hardly confounds
MAX_SQUARABLE = 1e150  # the variance of larger numbers would overflow


@dataclass(frozen=True)
class Loss:
    """How much a grid loses of one of the things that it must place rightly."""

    what: str
    total: float
    lost: float
    material_share: float = MAX_LOST_SHARE  # the share of the total from which a loss matters
    min_lost: float = MIN_MISPLACED

    @property
    def share(self) -> float:
        """Return the share of the total that is lost."""
        return min(self.lost / self.total, 1.0) if self.total else 0.0

    @property
    def size(self) -> float:
        """Return the loss as a multiple of a material one, so that above 1 it matters."""
        if self.lost < self.min_lost:
            return 0.0
        return self.share / self.material_share


@dataclass(frozen=True, eq=False)
class _Runs:
    """The times at which a value changes, sorted by subject and time."""

    subject: Array
    time: Array
    value: Array
    width: int  # more than the range of the times, so that one number sorts by both

    @classmethod
    def of(cls, subject: Array, time: Array, value: Array, count: int) -> _Runs:
        """Return the runs of these dated values, over the first `count` steps."""
        known = ~np.isnan(value)
        subject, time, value = subject[known], np.clip(time[known], -1, count + 1), value[known]
        new = ~follows(subject) | (np.diff(value, prepend=np.nan) != 0)
        return cls(subject[new], time[new], value[new], count + 4)

    @cached_property
    def _keys(self) -> Array:
        return self.subject * self.width + self.time

    def holding(self, subject: Array, time: Array, strictly: bool = False) -> Array:
        """Return the run at each time or, if `strictly`, just before it; -1 if there is none."""
        keys = subject * self.width + time + (-1e-6 if strictly else 1e-6)
        runs = np.searchsorted(self._keys, keys) - 1
        return np.where(self.belongs(runs, subject), runs, -1)

    def at(self, runs: Array, absent: float = np.nan) -> Array:
        """Return the value of each run, and `absent` for -1."""
        return np.where(runs < 0, absent, self.value[runs])

    def belongs(self, runs: Array, subject: Array) -> Array:
        """Say whether each run exists and is that subject's."""
        return (runs >= 0) & (self.subject[runs] == subject) if len(self.subject) else runs >= 0


class Courses:
    """Each subject's stretches of one treatment, over the first `count` steps."""

    def __init__(self, timeline: Timeline, count: int, end: Array | None = None) -> None:
        """Find the courses, and the one in which each event falls. `end` may cut them short."""
        assert timeline.end is not None
        self.timeline, self.count = timeline, count
        spells, outcomes, n = timeline.treatments, timeline.outcomes, len(timeline.ids)
        events = (outcomes.value > 0) & (not timeline.measured)
        first_event = earliest(
            outcomes.subject, outcomes.time, n, events & (not timeline.layout.count_events)
        )
        self.end = np.minimum(np.minimum(timeline.end, first_event), count if end is None else end)
        holds = (spells.until > np.maximum(spells.time, 0)) & ~np.isnan(spells.value)
        self.end[earliest(spells.subject, spells.time, n, holds) > 0] = 0  # they never enter
        holds &= np.maximum(spells.time, 0) < self.end[spells.subject]
        self.runs = runs = _Runs.of(
            spells.subject[holds], np.maximum(spells.time[holds], 0), spells.value[holds], count
        )
        self.changed = follows(runs.subject)  # the course begins with a change of treatment
        self.stopped = np.roll(self.changed, -1)  # it ends with one
        self.until = np.where(self.stopped, np.roll(runs.time, -1), self.end[runs.subject])
        events &= (outcomes.time > 0) & (outcomes.time <= self.end[outcomes.subject])
        if not timeline.layout.count_events:  # one event may have several records on its day
            events[events] = ~follows(outcomes.subject[events])
        self.event_time, self.events = outcomes.time[events], outcomes.value[events]
        self.event_run = runs.holding(outcomes.subject[events], self.event_time, strictly=True)

    @property
    def changes(self) -> Array:
        """Return the time of each change of treatment."""
        return self.runs.time[self.changed]

    @cached_property
    def _treated_time(self) -> float:
        """Return the treated time, or the untreated time if that is less.

        A dose counts by its distance from the median dose.
        """
        order, time = np.argsort(self.runs.value), self.until - self.runs.time
        if not len(order):
            return 0.0
        median = self.runs.value[order][np.searchsorted(time[order].cumsum(), time.sum() / 2)]
        return float(np.abs(self.runs.value - median) @ time)

    def loss(self, substeps: int) -> list[Loss]:
        """Return what would be lost if each step were divided into this many substeps."""
        runs, snapped = self.runs, self.timeline.axis.snapped
        begin, until = snapped(runs.time, substeps), snapped(self.until, substeps)
        counts_from, inside_step = np.ceil(begin), begin % 1 > 0
        # Until a course counts, the grid has the one that held at the start of that step.
        held = runs.holding(runs.subject, np.floor(begin) / substeps)
        for _ in range(2):  # rounding may have put that one's own start a little late
            following = np.minimum(held + 1, np.arange(len(held)))
            held = np.where(begin[following] <= np.floor(begin), following, held)
        error = np.where(inside_step, np.abs(runs.value - runs.value[held]), 0.0)
        delay = (np.minimum(counts_from, until) - begin) / substeps
        missed = self.changed & self.stopped & (counts_from >= until)
        in_delay = snapped(self.event_time, substeps) <= counts_from[self.event_run]
        misplaced = in_delay & (error[self.event_run] > 0)
        # Time is no count, so its floor is on the number of changes that misplace it.
        min_time = np.inf if inside_step.sum() < MIN_MISPLACED else 0
        changes, separated = self.changed.sum(), self._separated_changes(begin, substeps)
        return [
            Loss("changes of treatment", changes, separated, MAX_LOST_CHANGE_SHARE),
            Loss("treated time", self._treated_time, float(error @ delay), min_lost=min_time),
            Loss("courses", changes, missed.sum()),
            Loss("events", self.events.sum(), float(self.events @ misplaced), MAX_LOST_EVENT_SHARE),
        ]

    @cached_property
    def _covariates(self) -> list[tuple[Variable, _Runs, float]]:
        """Return each covariate that changes, with its runs and the least move that counts."""
        changing = []
        for variable in self.timeline.covariates:
            dates, values = variable.dates, variable.feature.values
            runs = _Runs.of(dates.subject, dates.time, values, self.count)
            if (runs.time > 0).any() and len(runs.time) > 1:
                notable = 0.0  # any change of category counts
                if variable.feature.levels is None and np.nanmax(np.abs(values)) < MAX_SQUARABLE:
                    notable = MIN_NOTABLE_DIFFERENCE * np.nanstd(values)
                changing.append((variable, runs, notable))
        return changing

    def _separated_changes(self, begin: Array, substeps: int) -> float:
        """Return how many changes of treatment the grid separates from the covariates behind them.

        A covariate may be measured again between a change and the next step. Or it may have had a
        value, such as a short flare, that came after the last step and was gone by the change.
        """
        inside_step = np.flatnonzero(begin % 1 > 0)
        if not len(inside_step):
            return 0.0
        sample = inside_step[:: 1 + len(inside_step) // MAX_CHANGES_COMPARED]
        subject, change_time = self.runs.subject[sample], self.runs.time[sample]
        last_step = np.floor(begin[sample]) / substeps
        next_step = np.minimum(np.ceil(begin[sample]) / substeps, self.end[subject] - 1e-5)
        separated = np.zeros(len(sample), bool)
        for variable, runs, notable in self._covariates:
            at_last_step = runs.holding(subject, last_step, variable.lagged)
            at_change = runs.holding(subject, change_time, variable.lagged)
            known = runs.at(at_change, variable.absent)
            if not variable.lagged:  # a lagged one moves with the change itself
                at_next_step = runs.holding(subject, next_step)
                alike = np.abs(runs.at(at_next_step) - known) <= notable
                separated |= (at_next_step > at_change) & ~alike
            previous = at_change - 1
            fleeting = (previous > at_last_step) & runs.belongs(previous, subject)
            separated |= fleeting & (np.abs(runs.at(previous) - known) > notable)
        return float(separated.mean() * len(inside_step))
