"""Works out an expression at any moment, from dated records. It never reads a later record."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array, is_binary
from deepinc.data.columns.column import Column
from deepinc.data.columns.features import Feature
from deepinc.data.expressions.syntax import WINDOWS, Node
from deepinc.data.expressions.values import ANSWERS, Evaluator, Values
from deepinc.data.names import fold

INSTANT = 1e-6  # a record that is moved this much later is read as it stood just before
_LONG = 3652.5  # a slope is measured over up to ten years, since months differ in length
_NEAR_DAYS = range(-3, 4)  # the whole times around a crossing, one of which is the first


@dataclass(frozen=True, eq=False)
class Moments:
    """Some subjects, each at some time."""

    subject: Array
    time: Array

    @classmethod
    def union(cls, parts: Iterable[Moments]) -> Moments:
        """The distinct moments, sorted by subject and time."""
        keys = np.unique(np.concatenate([np.zeros(0, complex), *(part.keys for part in parts)]))
        return cls(keys.real.astype(int), keys.imag)

    @cached_property
    def keys(self) -> Array:
        """Sort keys: complex numbers, which numpy orders by subject (real) and then by time."""
        keys = self.subject.astype(complex)
        keys.imag = self.time
        return keys

    def take(self, rows: Array) -> Moments:
        return Moments(self.subject[rows], self.time[rows])

    def later(self, length: float) -> Moments:
        """Return the same moments, this much later."""
        return Moments(self.subject, self.time + length)

    def up_to(self, now: Moments) -> Array:
        """For each of `now`, how many of these sorted moments come no later."""
        return np.searchsorted(self.keys, now.keys, side="right")

    def latest(self, now: Moments) -> Array:
        """For each of `now`, the position of its subject's latest moment here so far, or -1."""
        place = self.up_to(now) - 1
        return np.where(np.append(self.subject, -1)[place] == now.subject, place, -1)

    def following(self) -> Array:
        """The time of the subject's next moment, or infinity."""
        same = np.diff(self.subject, append=-1) == 0
        return np.where(same, np.roll(self.time, -1), np.inf)


NEVER = Moments(np.zeros(0, int), np.zeros(0))


@dataclass(frozen=True, eq=False)
class Course:
    """What one name is over time, for every subject."""

    at: Callable[[Moments], Values]
    changes: Moments = NEVER
    records: Moments = NEVER  # the moments at which something was recorded
    lasts: bool = False  # it holds for a time, as a drug's supply does, and is no mere record
    drifts: bool = False  # it changes between records, as age does

    @classmethod
    def held(cls, changes: Moments, values: Values, before: float, lasts: bool = False) -> Course:
        """Carry each value forward until the next. Of two at one time, the greater counts."""
        known = np.flatnonzero(~np.isnan(values.numbers))
        order = known[np.lexsort((values.numbers[known], changes.keys[known]))]
        changes, numbers = changes.take(order), np.append(values.numbers[order], before)

        def at(now: Moments) -> Values:
            return replace(values, numbers=numbers[changes.latest(now)])

        return cls(at, changes, changes, lasts)


def values_of(column: Column, categorical: bool) -> Values:
    """Read a column of a table as the values of an expression."""
    feature = Feature.read(column, categorical)
    if feature.levels is None:
        return Values(feature.values)
    return Values.of_levels(feature.values, feature.levels)


@dataclass(eq=False)
class DatedEvaluator(Evaluator[Moments]):
    """Evaluates an expression at given moments. A window covers (now - length, now]."""

    course_of: Callable[[Node], Course]
    subjects: int
    dated: bool
    step: float  # how far back `previous` looks
    whole: bool = False  # all times are whole numbers, such as days
    is_treatment: Callable[[str], bool] = lambda name: False  # already read as it was just before
    _courses: dict[str, Course] = field(default_factory=dict)
    _changes: dict[Node, Moments] = field(default_factory=dict)
    _spans: dict[Node, tuple[Moments, Array]] = field(default_factory=dict)
    _records: dict[Node, Moments] = field(default_factory=dict)

    def holds(self, node: Node, now: Moments) -> Array:
        """Evaluate a condition as 1, 0 or NaN at each of these moments."""
        return np.broadcast_to(self.condition(node, now), now.time.shape)

    def column(self, node: Node, where: Moments) -> Values:
        return self._course(node).at(where)

    def function(self, node: Node, where: Moments) -> Values:
        inner = node.parts[0]
        if node.kind == "previous":
            return self.value(inner, where.later(-self._look_back(inner)))
        if node.kind == "since_first":
            node.refuse("since_first counts a rule's steps. Here, use ever, within or time_since.")
        if node.kind == "count":
            records, start = self.records(inner), where.later(2 * INSTANT - self._window(node))
            return Values((records.up_to(where) - records.up_to(start)).clip(min=0) * 1.0)
        begins, ends = self.spans(inner)
        latest = begins.latest(where)
        if node.kind == "ever":
            return Values((latest >= 0) * 1.0)
        with np.errstate(invalid="ignore"):  # at the beginning of time
            since = np.where(latest >= 0, where.time - np.append(ends, 0)[latest], np.inf)
        since = np.fmax(since, 0).round(5)
        return Values(since if node.kind == "time_since" else (since < self._window(node)) * 1.0)

    def is_condition(self, node: Node) -> bool:
        """Whether it is a yes or no by its form, or is a name that only ever is one."""
        if node.kind in ("previous", "if"):
            return all(map(self.is_condition, node.parts[-2:]))
        if node.kind in ("column", "number"):
            values = self.value(node, self.changes(node))
            return not values.category and is_binary(values.numbers)
        return node.kind in ("compare", "and", "or", "not", "ever", "within")

    def drifts(self, node: Node) -> bool:
        """Whether its value changes between the moments in `changes`."""
        if node.kind == "column":
            return self._course(node).drifts
        if node.kind in ("sum", "product", "negate", "previous", "if"):
            return any(map(self.drifts, node.parts))
        return node.kind == "time_since"

    def changes(self, node: Node) -> Moments:
        """The moments at which its value can jump, from the beginning of time on."""
        if node not in self._changes:
            beginning = Moments(np.arange(self.subjects), np.full(self.subjects, -np.inf))
            self._changes[node] = Moments.union([beginning, *self._jumps(node)])
        return self._changes[node]

    def records(self, node: Node) -> Moments:
        """The moments of those records of its names at which it holds."""
        if node not in self._records:
            if node.kind == "or":  # a record of one part is not made true by another's past
                moments = Moments.union(map(self.records, node.parts))
            else:
                moments = Moments.union(self._recorded(node))
                moments = moments.take(self.holds(node, moments) == 1)
            self._records[node] = moments
        return self._records[node]

    def stretches(self, node: Node) -> tuple[Moments, Array]:
        """When each stretch of time in which it holds begins, and when it ends."""
        changes = self.changes(node)
        holds = self.holds(node, changes) == 1
        new = (np.diff(changes.subject, prepend=-1) != 0) | (holds != np.roll(holds, 1))
        turns = changes.take(new)
        return turns.take(holds[new]), turns.following()[holds[new]]

    def spans(self, node: Node) -> tuple[Moments, Array]:
        """When it happens, and for each of those moments the latest time that it has reached."""
        if node not in self._spans:
            if node.kind == "or":
                parts = [self.spans(part) for part in node.parts]
            elif self._lasts(node):
                parts = [self.stretches(node)]
            else:
                parts = [(self.records(node), self.records(node).time)]
            keys = np.concatenate([begins.keys for begins, _ in parts])
            order = np.argsort(keys, kind="stable")
            begins = Moments(keys.real[order].astype(int), keys.imag[order])
            ends = pd.Series(np.concatenate([ends for _, ends in parts])[order])
            self._spans[node] = begins, ends.groupby(begins.subject).cummax().to_numpy()
        return self._spans[node]

    def _course(self, node: Node) -> Course:
        name = fold(node.text)
        if name in ("true", "false"):
            return Course(lambda now: Values(np.array(ANSWERS[name])))
        if node.text not in self._courses:
            self._courses[node.text] = self.course_of(node)
        return self._courses[node.text]

    def _window(self, node: Node) -> float:
        if not (length := self.length(node.parts[1])) > 0:
            node.parts[1].refuse("the length of a window must be above 0.")
        return length

    def _look_back(self, inner: Node) -> float:
        plain = all(node.kind != "previous" for node in inner.walk())
        return 0.0 if plain and all(map(self.is_treatment, inner.names)) else self.step

    def _lasts(self, node: Node) -> bool:
        courses = [self._course(part) for part in node.walk() if part.kind == "column"]
        timed = any(part.kind in (*WINDOWS, "time_since", "ever", "not") for part in node.walk())
        return timed or any(course.lasts for course in courses) or not self._recorded(node)

    def _recorded(self, node: Node) -> list[Moments]:
        if node.kind == "column":
            records = self._course(node).records
            return [] if records is NEVER else [records]
        moments = [records for part in node.parts for records in self._recorded(part)]
        if node.kind == "previous":
            return [records.later(self._look_back(node.parts[0])) for records in moments]
        return moments

    def _jumps(self, node: Node) -> list[Moments]:
        if node.kind == "column":
            return [self._course(node).changes]
        if node.kind == "previous":
            return [self.changes(node.parts[0]).later(self._look_back(node.parts[0]))]
        if node.kind == "count":
            records = self.records(node.parts[0])
            return [records, records.later(self._window(node))]
        if node.kind in ("ever", "within", "time_since"):
            begins, ends = self.spans(node.parts[0])
            expiry = ends + (self._window(node) if node.kind == "within" else 0)
            return [begins, Moments(begins.subject, expiry).take(np.isfinite(expiry))]
        jumps = [self.changes(part) for part in node.parts]
        if node.kind == "compare":
            known = Moments.union(jumps)
            pairs = [pair for pair in pairwise(node.parts) if any(map(self.drifts, pair))]
            jumps += [self._crossings(*pair, known) for pair in pairs]
        return jumps

    def _crossings(self, left: Node, right: Node, jumps: Moments) -> Moments:
        """The moments around which two values meet, if their gap is a straight line in time."""

        def gap(time: Array) -> Array:
            now = Moments(jumps.subject, time)
            return self.number(left, now) - self.number(right, now)

        end = jumps.following()
        start = np.where(np.isfinite(jumps.time), jumps.time, np.minimum(end, 0) - 2 * _LONG)
        reach = np.minimum((end - start) / 2, _LONG)
        with np.errstate(all="ignore"):
            first = gap(start)
            meeting = start - first * reach / (gap(start + reach) - first)
        near = Moments(jumps.subject, meeting).take((meeting >= jumps.time) & (meeting < end))
        near = near.take(np.isfinite(near.time))
        if self.whole:
            day = Moments(near.subject, near.time.round())
            return Moments.union(day.later(days) for days in _NEAR_DAYS)
        return Moments.union([near, near.later(100 * INSTANT)])
