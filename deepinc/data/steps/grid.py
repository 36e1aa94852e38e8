"""Holds a timeline on a grid of subjects by steps, before anyone's follow-up is cut."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from deepinc.data import limits
from deepinc.data.arrays import Array, Label
from deepinc.data.timeline import Timeline, Variable
from deepinc.errors import InputError


@dataclass(frozen=True, eq=False)
class StepGrid:
    """Each subject's treatment, outcome, terminal event and censoring at each step.

    The arrays are (n, T), but for `ids`, `subjects` and `beyond`.
    """

    outcome_name: str
    ids: Array
    subjects: Array  # their positions in the timeline
    times: tuple[Label, ...]
    rows: Array  # the position of the table's row that gives the treatment, or -1
    decision_times: Array  # when the treatment was decided, in steps; the history ends there
    treatment: Array
    outcome: Array  # for an event, how often it falls in the step
    ended: Array  # a terminal event falls in the step
    censored: Array  # the step is marked as the one at which the subject leaves
    beyond: Array | bool = False  # the subject has a record after `until`
    slack: float = 0.0  # step k is decided in (k - 1 + slack, k + slack]
    substeps: int = 1  # of each given step
    at_ends: bool = False  # the outcome is a measure in spans, taken at the last substep alone
    between_steps: tuple[Variable, ...] = ()  # what was recorded at visits between the steps

    @classmethod
    def of(
        cls, timeline: Timeline, chosen: Array, decision_times: Array | None, outcome: Array
    ) -> StepGrid:
        """Return the grid whose treatments are `chosen`, where nobody has ended or left yet.

        `chosen` holds positions in the timeline's treatments, or -1.
        """
        unmarked = np.zeros(chosen.shape, bool)
        if decision_times is None:
            decision_times = np.broadcast_to(np.arange(chosen.shape[1]), chosen.shape)
        return cls(
            outcome_name=timeline.columns.single["outcome"].name,
            ids=timeline.ids,
            subjects=np.arange(len(timeline.ids)),
            times=timeline.axis.labels,
            rows=np.append(timeline.treatments.row, -1)[chosen],
            decision_times=decision_times,
            treatment=np.append(timeline.treatments.value, np.nan)[chosen],
            outcome=outcome,
            ended=unmarked,
            censored=unmarked,
            beyond=timeline.beyond,
            substeps=timeline.axis.substeps,
            at_ends=timeline.measured,
        )

    @property
    def steps(self) -> Array:
        """Return the numbers of the steps, from 0 to T - 1."""
        return np.arange(len(self.times))

    @property
    def reported(self) -> Array:
        """Return which steps end one of the steps that the user asked for."""
        return (self.steps + 1) % self.substeps == 0

    @property
    def measured(self) -> Array:
        """Return which steps can have an outcome."""
        return self.reported | (not self.at_ends)

    @cached_property
    def seen(self) -> Array:
        """Return where the treatment is recorded."""
        return ~np.isnan(self.treatment)

    @property
    def informative(self) -> Array:
        """Return where any record shows that the subject had not left."""
        return self.seen | ~np.isnan(self.outcome) | self.ended

    def last_record(self, marks: Array) -> Array:
        """Return each subject's last marked step, or T for one with a record after `until`."""
        return np.where(self.beyond, len(self.times), last_step(marks))

    def place(self, values: Array) -> Array:
        """Return a column's values on the grid, with NaN where there is no row."""
        return np.append(values, np.nan)[self.rows]

    def first_decision(self, subject: Array, time: Array, strictly: bool) -> Array:
        """Return the step of the first decision at or after each time (`strictly` after), or T.

        `subject` holds positions in this grid, and not in the timeline.
        """
        count = len(self.times)
        step = np.ceil(np.clip(time - (self.slack + 1e-9), 0, count)).astype(int)
        decided = self.decision_times[subject, np.minimum(step, count - 1)]
        return np.minimum(step + (time >= decided if strictly else time > decided), count)

    def take(self, subjects: Array) -> StepGrid:
        """Return the grid of the subjects in a mask."""
        if subjects.all():
            return self
        arrays: dict[str, Any] = {}
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, np.ndarray):
                arrays[field.name] = value[subjects]
        return replace(self, **arrays)


def empty_grid(timeline: Timeline) -> Array:
    """Return a grid of subjects by steps that is filled with -1, or refuse one too large."""
    shape = len(timeline.ids), timeline.axis.count
    limits.require_within(shape[0] * shape[1], limits.GRID, "Subjects x steps", "Use a sample.")
    return np.full(shape, -1)


def first_step(marks: Array) -> Array:
    """Return the first marked step of each subject, or T."""
    return np.where(marks.any(1), marks.argmax(1), marks.shape[1])


def last_step(marks: Array) -> Array:
    """Return the last marked step of each subject, or -1."""
    return marks.shape[1] - 1 - first_step(marks[:, ::-1])


def carried_forward(values: Array) -> Array:
    """Return the (n, T) values with each NaN replaced by the subject's last value before it."""
    source = np.where(np.isnan(values), 0, np.arange(values.shape[1], dtype=np.int16))
    return np.take_along_axis(values, np.maximum.accumulate(source, axis=1), axis=1)


def varies(values: Array) -> bool:
    """Say whether the values that are not NaN differ at all."""
    return bool(np.fmax.reduce(values, axis=None) > np.fmin.reduce(values, axis=None))


def refuse_subjects(column: str, wrong: Array, ids: Array, problem: str, remedy: str) -> None:
    """Refuse a column whose value is `wrong` for any subject, and name the first of them."""
    if wrong.any():
        subject = str(ids[wrong][0])
        raise InputError(f"Column {column!r} {problem} for subject {subject!r}. {remedy}")
