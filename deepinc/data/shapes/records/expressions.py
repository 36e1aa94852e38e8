"""Evaluates expressions on dated tables: definitions that are built from others, and criteria."""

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
    """Evaluates expressions over the names of a database, at any moment."""

    database: Database
    on_day: Callable[[Array], Array] = np.asarray  # drops the times of day, if they are not used
    as_criteria: bool = False  # the treatment is then read as it was just before

    def tree(self, setting: str, text: str) -> Node:
        """Parse an expression, with every definition that is an expression written out."""
        return with_definitions(parse(setting, text, self._names), self._definitions)

    @cached_property
    def evaluator(self) -> DatedEvaluator:
        """The evaluator that reads each name's values from this database."""
        database = self.database
        whole = all(
            dates_alone(self.on_day(records.time)) for records in database.selections.values()
        )
        return DatedEvaluator(
            self._course,
            len(database.ids),
            database.has_dates,
            length_of("every", database.layout.every or 1, database.has_dates),
            whole,
            lambda name: self.as_criteria and fold(name) in self._treatment_names,
        )

    def criteria(self, subject: Array, time: Array) -> dict[str, Array]:
        """Return whether each criterion of `eligible` holds at these times: 1, 0 or NaN."""
        now, texts = Moments(subject, time), self.database.layout.criteria
        return {k: self.evaluator.holds(self.tree("eligible", t), now) for k, t in texts.items()}

    def selection(self, name: str, step_starts: Moments | None = None) -> Selection:
        """Return a definition that is an expression as records.

        A condition has a record whenever it begins to hold, or is recorded again, and that covers
        the time until it ends. A number has one whenever it changes; if it changes all the time, as
        an age does, then also at `step_starts`.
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
            if step_starts is not None and evaluator.drifts(tree):
                moments = Moments.union([moments, step_starts])
            values = _as_column(name, evaluator.value(tree, moments), len(moments.time))
        return Selection(
            name,
            moments.subject,
            moments.time,
            np.full(len(moments.time), -1),
            np.array([""], object),
            values,
            stop,
            dated=self.database.has_dates,
            expression=self.database.layout.expressions[name],
            reads_treatment=any(map(self._is_treatment, tree.names)),
        )

    @cached_property
    def _names(self) -> list[str]:
        layout, columns = self.database.layout, [str(c) for c in self.database.frame.columns if c]
        return [*(layout.define or ()), *self.database.selections, *columns]

    @cached_property
    def _definitions(self) -> dict[str, Node]:
        texts = self.database.layout.expressions
        return {
            name: parse(f"define.{name}", text, [n for n in self._names if fold(n) != fold(text)])
            for name, text in texts.items()
        }

    @cached_property
    def _treatment_names(self) -> set[str]:
        trees = [self.tree("treatment", f"`{name}`") for name in self.database.layout.treatments]
        return {fold(name) for tree in trees for name in tree.names}

    @cached_property
    def _treatment_codes(self) -> list[str]:
        selections = filter(None, map(self.database.selection, self._treatment_names))
        codes = {code for records in selections for code in records.codes[np.unique(records.code)]}
        return [*codes - {""}]

    def _of_treatment(self, records: Selection) -> Array:
        """Return which records are the treatment's too, as in a definition of its drug class."""
        if fold(records.name) in self._treatment_names:
            return np.ones(len(records.time), bool)
        return pd.Index(records.codes).isin(self._treatment_codes)[records.code]

    def _is_treatment(self, name: str) -> bool:
        records = self.database.selection(name)
        return records is not None and bool(self._of_treatment(records).any())

    def _course(self, node: Node) -> Course:
        """Return the values over time of the definition or column that this name stands for."""
        database, name = self.database, node.text
        if records := database.selection(name):
            return self._of_records(records)
        if fold(name) == AGE and database.gives_age:
            births = database.births()
            return Course(lambda now: Values(births.ages(now.subject, now.time)), drifts=True)
        if not matches(name, list(database.frame.columns)):
            if fold(name) == NOW:
                return Course(lambda now: Values(now.time), drifts=True)
            hint = "born= gives it." if fold(name) == AGE else suggest(name, self._names)
            node.refuse(f"there is no column or definition {name!r}. {hint} A level needs quotes.")
        layout = database.layout
        later = [layout.stop, layout.ended, layout.censored, layout.observed, *layout.treatments]
        if fold(name) in [fold(role) for role in (*later, *layout.outcomes, *layout.controls)]:
            node.refuse(f"the column {name!r} is not known before time zero, so it cannot be read.")
        values = self._of_column(node, database.column(name, node.source.setting))
        return Course(lambda now: replace(values, numbers=values.numbers[now.subject]))

    def _of_column(self, node: Node, column: Column) -> Values:
        """Return a column's values. Of dates, only the start and the birth may be read."""
        layout = self.database.layout
        written_dates = not column.all_numbers and all(map(DATE.fullmatch, column.labels()[1]))
        if column.cells.dtype.kind != "M" and not written_dates:
            return values_of(column, bool(matches(column.name, layout.categorical)))
        if fold(column.name) not in (fold(layout.start), fold(layout.born)):
            node.refuse(
                f"{column.name!r} holds dates, which may come after time zero. Name it in records, "
                f"as in {{time: {column.name}}}, and read that with within or time_since."
            )
        return Values(on_one_clock(column, layout, self.database.audit)[0])

    def _of_records(self, records: Selection) -> Course:
        """Return the records over time: their last value, or else whether one holds."""
        delay = INSTANT * self._of_treatment(records) if self.as_criteria else 0.0
        stop = None if records.stop is None else self.on_day(records.stop) + delay
        records = replace(records, time=self.on_day(records.time) + delay, stop=stop)
        records = records.take(np.lexsort((records.time, records.subject)))
        recorded = Moments(records.subject, records.time)
        if records.values is not None and not records.covers:
            categorical = bool(matches(records.name, self.database.layout.categorical))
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


def with_expressions(database: Database, step_starts: Moments | None = None) -> Database:
    """Return the database with the records of each definition that is an expression."""
    names = database.layout.expressions
    if not names:
        return database
    plain = {name: records for name, records in database.selections.items() if name not in names}
    expressions = Expressions(replace(database, selections=plain))
    derived = {name: expressions.selection(name, step_starts) for name in names}
    for name, records in derived.items():
        if not len(records.time) and fold(name) in map(fold, database.layout.entries):
            raise InputError(f"{name!r} never holds for anyone, so nobody enters. Widen it.")
    return replace(database, selections=plain | derived)
