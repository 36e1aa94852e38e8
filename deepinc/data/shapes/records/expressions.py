"""Expressions on dated tables: the definitions that are built from others, and the criteria."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.data.columns.column import DATE, Column
from deepinc.data.durations import length_of
from deepinc.data.expressions.dated import INSTANT, Course, DatedEvaluator, Moments, values_of
from deepinc.data.expressions.syntax import Node, parse, with_definitions
from deepinc.data.expressions.values import Values
from deepinc.data.names import fold, matches
from deepinc.data.shapes.ages import AGE
from deepinc.data.shapes.records.database import Database
from deepinc.data.shapes.records.readings import dates_alone
from deepinc.data.shapes.records.selection import Selection
from deepinc.data.shapes.records.zones import on_one_clock
from deepinc.errors import InputError, suggest

NOW = "date"  # unless the study has something of that name


@dataclass(frozen=True, eq=False)
class Expressions:
    """Gives each name of a database its meaning in time."""

    base: Database
    on_day: Callable[[Array], Array] = np.asarray  # drops the times of day, if they are not used
    as_criteria: bool = False  # the treatment is then read as it was just before

    def tree(self, setting: str, text: str) -> Node:
        """With every definition that is an expression written out."""
        return with_definitions(parse(setting, text, self._names), self._definitions)

    @cached_property
    def evaluator(self) -> DatedEvaluator:
        base = self.base
        whole = all(dates_alone(self.on_day(records.time)) for records in base.selections.values())
        return DatedEvaluator(
            self._course,
            len(base.ids),
            base.has_dates,
            length_of("every", base.layout.every or 1, base.has_dates),
            whole,
            lambda name: self.as_criteria and fold(name) in self._treatment_names,
        )

    def criteria(self, subject: Array, time: Array) -> dict[str, Array]:
        """For each criterion of `eligible`, whether it holds at these times: 1, 0 or NaN."""
        now, texts = Moments(subject, time), self.base.layout.criteria
        return {k: self.evaluator.holds(self.tree("eligible", t), now) for k, t in texts.items()}

    def selection(self, name: str, further: Moments | None = None) -> Selection:
        """A definition that is an expression, as records.

        A condition has a record whenever it begins to hold, or is recorded again, and that covers
        the time until it ends. A number has one whenever it changes; if it changes all the time,
        as an age does, then also at the moments `further`.
        """
        evaluator = self.evaluator
        tree = with_definitions(self._definitions[name], self._definitions)
        values = stop = None
        if evaluator.is_condition(tree):
            begins, ends = evaluator.stretches(tree)
            moments = Moments.union([begins, evaluator.records(tree)])
            stop = np.append(ends, np.nan)[begins.latest(moments)]
        else:
            moments = evaluator.changes(tree)
            if further is not None and evaluator.drifts(tree):
                moments = Moments.union([moments, further])
            values = _as_column(name, evaluator.value(tree, moments), len(moments.time))
        return Selection(
            name,
            moments.subject,
            moments.time,
            np.full(len(moments.time), -1),
            np.array([""], object),
            values,
            stop,
            dated=self.base.has_dates,
            expression=self.base.layout.expressions[name],
            reads_treatment=any(map(self._is_treatment, tree.names)),
        )

    @cached_property
    def _names(self) -> list[str]:
        layout, columns = self.base.layout, [str(c) for c in self.base.frame.columns if c]
        return [*(layout.define or ()), *self.base.selections, *columns]

    @cached_property
    def _definitions(self) -> dict[str, Node]:
        texts = self.base.layout.expressions
        return {
            name: parse(f"define.{name}", text, [n for n in self._names if fold(n) != fold(text)])
            for name, text in texts.items()
        }

    @cached_property
    def _treatment_names(self) -> set[str]:
        trees = [self.tree("treatment", f"`{name}`") for name in self.base.layout.treatments]
        return {fold(name) for tree in trees for name in tree.names}

    @cached_property
    def _treatment_codes(self) -> list[str]:
        selections = filter(None, map(self.base.selection, self._treatment_names))
        codes = {code for records in selections for code in records.codes[np.unique(records.code)]}
        return [*codes - {""}]

    def _of_treatment(self, records: Selection) -> Array:
        """Those of these records that are the treatment's too, as in a definition of its class."""
        if fold(records.name) in self._treatment_names:
            return np.ones(len(records.time), bool)
        return pd.Index(records.codes).isin(self._treatment_codes)[records.code]

    def _is_treatment(self, name: str) -> bool:
        records = self.base.selection(name)
        return records is not None and bool(self._of_treatment(records).any())

    def _course(self, node: Node) -> Course:
        base, name = self.base, node.text
        if records := base.selection(name):
            return self._of_records(records)
        if fold(name) == AGE and base.gives_age:
            births = base.births()
            return Course(lambda now: Values(births.ages(now.subject, now.time)), drifts=True)
        if not matches(name, list(base.frame.columns)):
            if fold(name) == NOW:
                return Course(lambda now: Values(now.time), drifts=True)
            hint = "born= gives it." if fold(name) == AGE else suggest(name, self._names)
            node.refuse(f"there is no column or definition {name!r}. {hint} A level needs quotes.")
        layout = base.layout
        later = [layout.stop, layout.ended, layout.censored, layout.observed, *layout.treatments]
        if fold(name) in [fold(role) for role in (*later, *layout.outcomes, *layout.controls)]:
            node.refuse(f"the column {name!r} is not known before time zero, so it cannot be read.")
        values = self._of_column(node, base.column(name, node.source.setting))
        return Course(lambda now: replace(values, numbers=values.numbers[now.subject]))

    def _of_column(self, node: Node, column: Column) -> Values:
        layout = self.base.layout
        written = not column.all_numbers and all(map(DATE.fullmatch, column.labels()[1]))
        if column.cells.dtype.kind != "M" and not written:
            return values_of(column, bool(matches(column.name, layout.categorical)))
        if fold(column.name) not in (fold(layout.start), fold(layout.born)):
            node.refuse(
                f"{column.name!r} holds dates, which may come after time zero. Name it in records, "
                f"as in {{time: {column.name}}}, and read that with within or time_since."
            )
        return Values(on_one_clock(column, layout, self.base.audit)[0])

    def _of_records(self, records: Selection) -> Course:
        delay = INSTANT * self._of_treatment(records) if self.as_criteria else 0.0
        stop = None if records.stop is None else self.on_day(records.stop) + delay
        records = replace(records, time=self.on_day(records.time) + delay, stop=stop)
        records = records.take(np.lexsort((records.time, records.subject)))
        recorded = Moments(records.subject, records.time)
        if records.values is not None and not records.covers:
            categorical = bool(matches(records.name, self.base.layout.categorical))
            return Course.held(recorded, values_of(records.values, categorical), np.nan)
        subject, time, value = records.changes()
        course = Course.held(Moments(subject, time), Values(value), 0.0, lasts=records.covers)
        return replace(course, records=recorded)


def _as_column(name: str, values: Values, length: int) -> Column:
    numbers = np.broadcast_to(values.numbers, length)
    cells = pd.Series(np.where(np.isfinite(numbers), numbers, np.nan))
    if values.category:
        cells = cells.map({code: level for level, code in values.names.items()})
    return Column(name, cells)


def with_expressions(base: Database, further: Moments | None = None) -> Database:
    """The database with the records of each definition that is an expression."""
    names = base.layout.expressions
    if not names:
        return base
    plain = {name: records for name, records in base.selections.items() if name not in names}
    expressions = Expressions(replace(base, selections=plain))
    derived = {name: expressions.selection(name, further) for name in names}
    for name, records in derived.items():
        if not len(records.time) and fold(name) in map(fold, base.layout.entries):
            raise InputError(f"{name!r} never holds for anyone, so nobody enters. Widen it.")
    return replace(base, selections=plain | derived)
