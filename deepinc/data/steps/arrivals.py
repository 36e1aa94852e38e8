"""Takes each dated value to the first decision at or after its time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.codes import Codes
from deepinc.data.steps.cells import Cells
from deepinc.data.timeline import Coded, Dates, last_in_each
from deepinc.errors import InputError


@dataclass(frozen=True, eq=False)
class Arrivals:
    """Where some records arrive. One serves all the columns that share their dates."""

    dates: Dates
    cells: Cells
    present: Array
    records: Array  # those that come before one of their subject's decisions
    cell: Array  # for each of them, that decision's place in the flattened grid

    @classmethod
    def of(cls, dates: Dates, cells: Cells, present: Array, strictly: bool = False) -> Arrivals:
        place = np.full(max(dates.subject.max(initial=0), cells.subjects.max()) + 1, -1)
        place[cells.subjects] = np.arange(len(cells.subjects))
        subject = place[dates.subject]
        step = cells.first_decision(subject, dates.time, strictly)
        records = np.flatnonzero(step < np.append(present.sum(1), 0)[subject])
        return cls(dates, cells, present, records, (subject * present.shape[1] + step)[records])

    def sources(self, values: Array) -> tuple[Array, Array]:
        """(n, T) twice: the latest record that arrives at each step, and the one that holds there.

        They are -1 where there is none.
        """
        if self._alone is not None and (self.dates.until is None and self._all_seen):
            return self._alone, self._alone
        known = ~np.isnan(values[self.records])
        if known.all() and self._complete is not None:
            return self._complete
        records = self.records[known]
        latest = last_in_each(
            self.cell[known], self.present.size, *self._keys(records), values[records]
        )
        return self._held(np.append(records, -1)[latest].reshape(self.present.shape))

    @cached_property
    def _all_seen(self) -> bool:
        return not (self.present & ~self.cells.seen).any()

    @cached_property
    def _alone(self) -> Array | None:
        """The record in each cell, if none has two."""
        found = np.full(self.present.shape, -1)
        found.ravel()[self.cell] = self.records
        return found if (found >= 0).sum() == len(self.records) else None

    @cached_property
    def _complete(self) -> tuple[Array, Array] | None:
        """For every column without blanks, unless two records tie and so their values decide."""
        if self._alone is not None:
            return self._held(self._alone)
        keys = self._keys(self.records)
        latest = last_in_each(self.cell, self.present.size, *keys)
        ties = np.all([key == key[latest[self.cell]] for key in keys], axis=0)
        if ties.sum() > (latest >= 0).sum():
            return None
        return self._held(np.append(self.records, -1)[latest].reshape(self.present.shape))

    def _keys(self, records: Array) -> list[Array]:
        times = self.dates.time, self.dates.until
        return [part[records] for part in times if isinstance(part, np.ndarray)]

    def _held(self, fresh: Array) -> tuple[Array, Array]:
        until, steps = self.dates.until, self.cells.steps.astype(np.int16)
        if until is None and self._all_seen:
            return fresh, fresh
        arrived = np.maximum.accumulate(np.where(fresh >= 0, steps, 0), axis=1)
        last = np.take_along_axis(fresh, arrived, axis=1)
        if isinstance(until, float):  # it holds until the next
            return fresh, np.where(self.present, last, -1)
        holds = arrived == steps
        if until is not None:
            holds |= np.append(until, -np.inf)[last] > self.cells.moments
        if not self._all_seen:  # a missed visit has the last value, and passes a new one on
            decided = np.maximum.accumulate(np.where(self.cells.seen, steps, 0), axis=1)
            holds |= ~self.cells.seen | (arrived > np.roll(decided, 1, axis=1)) & (steps > 0)
        return fresh, np.where(holds & self.present, last, -1)


def place_codes(
    sources: Sequence[Coded], cells: Cells, present: Array, audit: Audit
) -> Codes | None:
    """A code counts once at a step, however often it was recorded."""
    if not sources:
        return None
    size, keys = sum(len(coded.names) for coded in sources), []
    names: list[tuple[str, str]] = []
    for coded in sources:
        arrivals = Arrivals.of(coded.dates, cells, present)
        used, code = np.unique(
            _one_spelling(coded.names)[coded.code[arrivals.records]], return_inverse=True
        )
        if not len(used):
            raise InputError(
                f"No code of {coded.name!r} comes before a decision, or all of them define the "
                "treatment or the entry. Leave it out of codes."
            )
        keys.append(np.unique(arrivals.cell * np.int64(size) + len(names) + code))
        names += [(str(name), coded.name) for name in coded.names[used]]
        fates = len(keys[-1]), len(code) - len(keys[-1]), len(coded.code) - len(code)
        audit.cutting.values.append((coded.name, *fates))
        audit.columns.append(
            (coded.name, "codes", f"{len(used):,} codes, {len(code):,} times in all")
        )
    cell, code = np.divmod(np.sort(np.concatenate(keys)), size)
    subject, step = np.divmod(cell, present.shape[1])
    text, source = np.transpose(names)
    counts = np.bincount(subject, minlength=len(present))
    return Codes(text, source, counts, step.astype(np.int16), code.astype(np.int32))


def _one_spelling(names: Array) -> Array:
    """For each code, the position of the first that differs from it only by letter case."""
    _, first, same = np.unique([str(name).casefold() for name in names], True, True)
    return first[same]
