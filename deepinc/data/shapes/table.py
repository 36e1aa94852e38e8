"""From one table of visits or spells to its `Timeline`, with its criteria and its outcomes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.columns.cells import label, match_key
from deepinc.data.columns.column import Column
from deepinc.data.columns.times import instants
from deepinc.data.expressions.dated import INSTANT, Course, DatedEvaluator, Moments, values_of
from deepinc.data.expressions.syntax import WINDOWS, Node, parse
from deepinc.data.expressions.values import Values
from deepinc.data.io.tables import Table
from deepinc.data.layout import Layout
from deepinc.data.names import fold, matches, named_like
from deepinc.data.shapes.ages import AGE
from deepinc.data.shapes.roles import select
from deepinc.data.shapes.rows import Rows, event_test, read_outcome, read_rows, require_used
from deepinc.data.shapes.spells import read_spells
from deepinc.data.shapes.visits import read_visits
from deepinc.data.timeline import Columns, Timeline
from deepinc.errors import suggest


def read_table(
    table: Table,
    layout: Layout,
    by: Sequence[str],
    only: str | None,
    criteria: Sequence[str],
    audit: Audit,
) -> tuple[Timeline, list[Rows]]:
    """The timeline, and the rows of each outcome. `eligible` reads the columns in `criteria`."""
    each = _each_outcome(select(table, layout, by, only, criteria, audit))
    all_rows: list[Rows] = []
    timelines: list[Timeline] = []
    for columns in each:
        own = Audit() if timelines else audit
        all_rows.append(read_rows(columns, own))
        timelines.append((read_spells if columns.layout.stop else read_visits)(all_rows[-1], own))
        if own is not audit:
            audit.adopt(own)
    timeline = timelines[0]
    for further in timelines[1 : len(layout.outcomes)]:  # controls stay out of the history
        name = further.columns.single["outcome"].name
        past = {f"{name}: {what}": v for what, v in further.earlier.items() if "treat" not in what}
        timeline = replace(timeline, earlier=timeline.earlier | past)
    if layout.blanks == "unchanged":
        timeline = timeline.with_values_held()
    if layout.eligible and not audit.pretraining:
        timeline = replace(timeline, criteria=_Criteria(timelines, layout, audit))
    return timeline.with_codes_of_rows().sharing(timelines, layout.controls), all_rows


def _each_outcome(columns: Columns) -> list[Columns]:
    """The columns as they would be with each outcome alone. All keep the same rows."""
    if not columns.outcomes:
        return [columns]
    layout, each = columns.layout, []
    for column in columns.outcomes:
        own = layout.for_outcome(column.name, event_test(column))
        if fold(column.name) in map(fold, layout.controls) or layout.stop:
            own = _declared(own, column)
        each.append(replace(columns, layout=own, single=columns.single | {"outcome": column}))
    require_used(layout, [one.layout for one in each])
    competing = np.zeros(len(columns.single["id"].cells), bool)
    for one in each:
        events, rivals = read_outcome(one.single["outcome"], one.layout, Audit())
        competing |= rivals
        if fold(one.layout.outcome) in map(fold, layout.competing):
            competing |= events > 0
    return [replace(one, competing=competing) for one in each]


def _declared(layout: Layout, column: Column) -> Layout:
    """With 1 as the event of a 0/1 column, whose rows go on after it for the other outcomes."""
    answers = column.answers()
    if layout.declares_event or answers is None or not (answers == 1).any():
        return layout
    if named_like("survival", column.name):  # 1 may be no event, which the reader will ask
        return layout
    return replace(layout, event=[1])


class _Criteria:
    """Works out `eligible` on a table's rows, those before time zero among them."""

    def __init__(self, timelines: list[Timeline], layout: Layout, audit: Audit) -> None:
        self.timeline, self.layout, self.audit = timelines[0], layout, audit
        axis, single = self.timeline.axis, self.timeline.columns.single
        self.spans = self.timeline.end is not None
        self.spacing = axis.every if self.spans else axis.spacing
        self.columns = {column.name: column for column in self.timeline.columns.criteria}
        self.treatments = {c.name for role, c in single.items() if role.startswith("treatment")}
        self.outcomes = {one.columns.single["outcome"].name: one for one in timelines}
        self.clocks = {single[role].name for role in ("time", "start") if role in single}
        self.later = {
            single[r].name for r in ("stop", "ended", "censored", "observed") if r in single
        }

    def __call__(self, subject: Array, steps: Array) -> dict[str, Array]:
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
        if not (named := matches(node.text, [*self.columns])):
            node.refuse(f"there is no column {node.text!r}. {suggest(node.text, self.columns)}")
        name, rows, step = named[0], self.timeline.rows, self.spacing or 1.0
        column, moments = self.columns[name], Moments(rows.subject, rows.time * step)
        if name in self.later:
            node.refuse(f"{name!r} says when follow-up ends, which is not known at time zero.")
        if name in self.outcomes:
            return self._outcome(self.outcomes[name], step)
        if name in self.clocks:
            values = Values(instants(column, self.layout)[0])
        else:
            values = values_of(column, name in self.timeline.columns.categorical)
        values = replace(values, numbers=values.numbers[rows.row])
        if name in self.treatments:
            return self._treatment(column, values, moments.later(INSTANT))
        held = Course.held(moments, values, np.nan, lasts=self.spans)
        if self.layout.born and name == AGE:
            years = 1 / 365.25 if self.timeline.axis.dated else 1.0
            return Course(partial(_aged, held.at, years), held.changes, drifts=True)
        return held

    def _treatment(self, column: Column, values: Values, moments: Moments) -> Course:
        """It is known only after its own decision. Before the first, nobody is treated."""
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
        """A visit's outcome follows its decision, and a spell's event ends the time before it."""
        column, rows = timeline.columns.single["outcome"], timeline.rows
        numbers = read_outcome(column, timeline.layout, Audit())[0][rows.row]
        time = rows.time * step + INSTANT
        if self.spans:
            events = timeline.outcomes.value > 0
            earlier = np.flatnonzero(timeline.earlier["the events before the first step"])
            subject = np.append(timeline.outcomes.subject[events], earlier)
            time = np.append(timeline.outcomes.time[events] * step, np.zeros(len(earlier)))
            return Course.held(Moments(subject, time), Values(np.ones(len(time))), 0.0)
        yes_or_no = timeline.layout.declares_event or column.answers() is not None
        return Course.held(Moments(rows.subject, time), Values(numbers), 0 if yes_or_no else np.nan)


def _aged(at_zero: Callable[[Moments], Any], years: float, now: Moments) -> Values:
    return Values(at_zero(now).numbers + now.time * years)
