"""Evaluates the criteria of `eligible` on a table of visits or spells."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.columns.column import Column
from deepinc.data.columns.times import instants
from deepinc.data.columns.values import label, match_key
from deepinc.data.expressions.dated import INSTANT, Course, DatedEvaluator, Moments, values_of
from deepinc.data.expressions.syntax import WINDOWS, Node, parse
from deepinc.data.expressions.values import Values
from deepinc.data.layout import Layout
from deepinc.data.names import matches
from deepinc.data.shapes.ages import AGE, DAYS_PER_YEAR
from deepinc.data.shapes.rows import read_outcome
from deepinc.data.timeline import Timeline
from deepinc.errors import suggest


class TableCriteria:
    """Evaluates `eligible` on a table's rows, including those before time zero."""

    def __init__(self, timelines: list[Timeline], layout: Layout, audit: Audit) -> None:
        self.timeline, self.layout, self.audit = timelines[0], layout, audit
        axis, single = self.timeline.axis, self.timeline.columns.single
        self.has_spans = self.timeline.end is not None
        self.spacing = axis.every if self.has_spans else axis.spacing
        self.columns = {column.name: column for column in self.timeline.columns.criteria}
        self.treatments = {c.name for role, c in single.items() if role.startswith("treatment")}
        self.outcomes = {one.columns.single["outcome"].name: one for one in timelines}
        self.time_columns = {single[role].name for role in ("time", "start") if role in single}
        self.end_columns = {
            single[r].name for r in ("stop", "ended", "censored", "observed") if r in single
        }

    def __call__(self, subject: Array, steps: Array) -> dict[str, Array]:
        """Return whether each criterion holds for these subjects at these steps: 1, 0 or NaN."""
        evaluator = DatedEvaluator(
            self._course,
            len(self.timeline.ids),
            self.timeline.axis.dated,
            self.spacing or 1.0,
            is_treatment=lambda name: bool(matches(name, [*self.treatments, *self.outcomes])),
        )
        now, holds = Moments(subject, steps * evaluator.step), {}
        for name, text in self.layout.criteria.items():
            tree = parse("eligible", text, [*self.columns])
            timed = [node for node in tree.walk() if node.kind in (*WINDOWS, "time_since")]
            if timed and not self.spacing:
                timed[0].refuse(f"{timed[0].kind} needs steps of one length. Give every=.")
            holds[name] = evaluator.holds(tree, now)
        return holds

    def _course(self, node: Node) -> Course:
        """Return the values over time of the column that this name stands for."""
        if not (named := matches(node.text, [*self.columns])):
            node.refuse(f"there is no column {node.text!r}. {suggest(node.text, self.columns)}")
        name, rows, step = named[0], self.timeline.rows, self.spacing or 1.0
        column, moments = self.columns[name], Moments(rows.subject, rows.time * step)
        if name in self.end_columns:
            node.refuse(f"{name!r} says when follow-up ends, which is not known at time zero.")
        if name in self.outcomes:
            return self._outcome(self.outcomes[name], step)
        if name in self.time_columns:
            values = Values(instants(column, self.layout)[0])
        else:
            values = values_of(column, name in self.timeline.columns.categorical)
        values = replace(values, numbers=values.numbers[rows.row])
        if name in self.treatments:
            return self._treatment(column, values, moments.later(INSTANT))
        held = Course.held(moments, values, np.nan, lasts=self.has_spans)
        if self.layout.born and name == AGE:
            years_per_unit = 1 / DAYS_PER_YEAR if self.timeline.axis.dated else 1.0
            return Course(partial(_age_at, held.at, years_per_unit), held.changes, drifts=True)
        return held

    def _treatment(self, column: Column, values: Values, moments: Moments) -> Course:
        """Return the treatment over time.

        It is known only after its own decision. Before the first, nobody is treated.
        """
        if not self.layout.trials and not (moments.time < 0).any():
            self.audit.warn(
                "no_earlier_treatment",
                f"eligible reads {column.name!r} as it was before time zero, but the table has no "
                "earlier rows, so everyone counts as untreated then.",
                "Name a column that holds the earlier treatment. To compare some levels of the "
                "treatment alone, name them as arms.",
                serious=True,
            )
        if self.layout.treated:
            taken = column.among(self.layout.treated, "treated")[self.timeline.rows.row]
            names = {label(value): 1.0 for value in self.layout.treated[:1]}
            values = Values(taken, names if len(self.layout.treated) == 1 else {})
        lowest = match_key(label((*self.layout.listed_levels, 0)[0]))
        codes = {match_key(name): code for name, code in values.names.items()}
        untreated = codes.get(lowest, np.nan) if values.category else 0.0
        return Course.held(moments, values, untreated, lasts=True)

    def _outcome(self, timeline: Timeline, step: float) -> Course:
        """Return an outcome over time.

        A visit's outcome follows its decision, and a spell's event ends the time before it.
        """
        column, rows = timeline.columns.single["outcome"], timeline.rows
        numbers = read_outcome(column, timeline.layout, Audit())[0][rows.row]
        if self.has_spans:
            events = timeline.outcomes.value > 0
            earlier = np.flatnonzero(timeline.earlier["the events before the first step"])
            subject = np.append(timeline.outcomes.subject[events], earlier)
            time = np.append(timeline.outcomes.time[events] * step, np.zeros(len(earlier)))
            return Course.held(Moments(subject, time), Values(np.ones(len(time))), 0.0)
        time = rows.time * step + INSTANT
        yes_or_no = timeline.layout.declares_event or column.answers() is not None
        return Course.held(Moments(rows.subject, time), Values(numbers), 0 if yes_or_no else np.nan)


def _age_at(at_zero: Callable[[Moments], Any], years_per_unit: float, now: Moments) -> Values:
    """Return the age at time zero plus the years since."""
    return Values(at_zero(now).numbers + now.time * years_per_unit)
