"""Joins each dated value to the first decision at or after its time: an as-of join."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.codes import Codes
from deepinc.data.steps.grid import StepGrid
from deepinc.data.timeline import Coded, Dates, last_in_each
from deepinc.errors import InputError


@dataclass(frozen=True, eq=False)
class AsOfJoin:
    """The decision at which each of some records first becomes known.

    One instance serves all the columns that share their dates.
    """

    dates: Dates
    grid: StepGrid
    present: Array
    records: Array  # those that come before one of their subject's decisions
    subject_step: Array  # for each of them, that decision's place in the flattened grid

    @classmethod
    def of(cls, dates: Dates, grid: StepGrid, present: Array, strictly: bool = False) -> AsOfJoin:
        """Find each record's first decision: at or after its time or, if `strictly`, after it."""
        place = np.full(max(dates.subject.max(initial=0), grid.subjects.max()) + 1, -1)
        place[grid.subjects] = np.arange(len(grid.subjects))
        subject = place[dates.subject]
        step = grid.first_decision(subject, dates.time, strictly)
        records = np.flatnonzero(step < np.append(present.sum(1), 0)[subject])
        return cls(dates, grid, present, records, (subject * present.shape[1] + step)[records])

    def sources(self, values: Array) -> tuple[Array, Array]:
        """Return the latest record that arrives at each step, and the one that holds there.

        Both are (n, T), with -1 where there is none.
        """
        if self._sole_records is not None and (self.dates.until is None and self._all_seen):
            return self._sole_records, self._sole_records
        known = ~np.isnan(values[self.records])
        if known.all() and self._sources_without_blanks is not None:
            return self._sources_without_blanks
        records = self.records[known]
        latest = last_in_each(
            self.subject_step[known],
            self.present.size,
            *self._tie_breakers(records),
            values[records],
        )
        return self._held(np.append(records, -1)[latest].reshape(self.present.shape))

    @cached_property
    def _all_seen(self) -> bool:
        """Say whether nobody misses a visit."""
        return not (self.present & ~self.grid.seen).any()

    @cached_property
    def _sole_records(self) -> Array | None:
        """Return the record that arrives at each step, or None if two arrive at any one."""
        record = np.full(self.present.shape, -1)
        record.ravel()[self.subject_step] = self.records
        return record if (record >= 0).sum() == len(self.records) else None

    @cached_property
    def _sources_without_blanks(self) -> tuple[Array, Array] | None:
        """Return the `sources` that all columns without blanks share.

        It is None if two records tie, since each column's own values then decide.
        """
        if self._sole_records is not None:
            return self._held(self._sole_records)
        keys = self._tie_breakers(self.records)
        latest = last_in_each(self.subject_step, self.present.size, *keys)
        ties = np.all([key == key[latest[self.subject_step]] for key in keys], axis=0)
        if ties.sum() > (latest >= 0).sum():
            return None
        return self._held(np.append(self.records, -1)[latest].reshape(self.present.shape))

    def _tie_breakers(self, records: Array) -> list[Array]:
        """Return the times by which the latest of a step's several records is chosen."""
        times = self.dates.time, self.dates.until
        return [time[records] for time in times if isinstance(time, np.ndarray)]

    def _held(self, fresh: Array) -> tuple[Array, Array]:
        """Return the records that arrive at each step, and those that still hold there."""
        until, steps = self.dates.until, self.grid.steps.astype(np.int16)
        if until is None and self._all_seen:
            return fresh, fresh
        arrived = np.maximum.accumulate(np.where(fresh >= 0, steps, 0), axis=1)
        last = np.take_along_axis(fresh, arrived, axis=1)
        if isinstance(until, float):  # it holds until the next
            return fresh, np.where(self.present, last, -1)
        holds = arrived == steps
        if until is not None:
            holds |= np.append(until, -np.inf)[last] > self.grid.decision_times
        if not self._all_seen:  # a missed visit has the last value, and passes a new one on
            decided = np.maximum.accumulate(np.where(self.grid.seen, steps, 0), axis=1)
            since_last_visit = (arrived > np.roll(decided, 1, axis=1)) & (steps > 0)
            holds |= ~self.grid.seen | since_last_visit
        return fresh, np.where(holds & self.present, last, -1)


def place_codes(
    sources: Sequence[Coded], grid: StepGrid, present: Array, audit: Audit
) -> Codes | None:
    """Return the codes that reach each subject's steps, or None if none were named.

    A code counts once at a step, however often it was recorded.
    """
    if not sources:
        return None
    size = sum(len(coded.names) for coded in sources)
    keys = []  # subject_step * size + code, so that one sort orders them by all three
    names: list[tuple[str, str]] = []
    for coded in sources:
        join = AsOfJoin.of(coded.dates, grid, present)
        used, code = np.unique(
            _one_spelling(coded.names)[coded.code[join.records]], return_inverse=True
        )
        if not len(used):
            raise InputError(
                f"No code of {coded.name!r} comes before a decision, or all of them define the "
                "treatment or the entry. Leave it out of codes."
            )
        keys.append(np.unique(join.subject_step * np.int64(size) + len(names) + code))
        names += [(str(name), coded.name) for name in coded.names[used]]
        placed = len(keys[-1])
        repeated, outside = len(code) - placed, len(coded.code) - len(code)
        audit.cutting.values.append((coded.name, placed, repeated, outside))
        audit.columns.append(
            (coded.name, "codes", f"{len(used):,} codes, {len(code):,} times in all")
        )
    subject_step, code = np.divmod(np.sort(np.concatenate(keys)), size)
    subject, step = np.divmod(subject_step, present.shape[1])
    text, source = np.transpose(names)
    counts = np.bincount(subject, minlength=len(present))
    return Codes(text, source, counts, step.astype(np.int16), code.astype(np.int32))


def _one_spelling(names: Array) -> Array:
    """Return, for each code, the position of the first that differs only by letter case."""
    folded = [str(name).casefold() for name in names]
    _, first, same = np.unique(folded, return_index=True, return_inverse=True)
    return first[same]
