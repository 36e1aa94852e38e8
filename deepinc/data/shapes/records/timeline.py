"""Turns dated tables into a `Timeline`: opens them, forms the cohort, and reads each role."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.columns.values import label
from deepinc.data.durations import rounding_of, shown_length
from deepinc.data.io.tables import Table
from deepinc.data.layout import Layout
from deepinc.data.names import fold, matches
from deepinc.data.shapes import roles
from deepinc.data.shapes.clocks import StepGrid, step_for_spells
from deepinc.data.shapes.duplicates import question_repeated_subjects
from deepinc.data.shapes.records.cohort import (
    Cohort,
    day_of,
    form_cohort,
    has_earlier,
    those_left_out,
)
from deepinc.data.shapes.records.database import Database, open_database
from deepinc.data.shapes.records.expressions import Expressions, with_expressions
from deepinc.data.shapes.records.outcome import FollowUp, follow_up_of, outcome_layouts
from deepinc.data.shapes.records.periods import in_current_periods
from deepinc.data.shapes.records.profile import profile_definitions
from deepinc.data.shapes.records.readings import READINGS, Reading
from deepinc.data.shapes.records.treatment import before_zero, joint_treatment, treatments_of
from deepinc.data.shapes.records.variables import CohortVariables
from deepinc.data.timeline import Columns, OtherReading, RowDates, Timeline, Variable
from deepinc.data.treatments import joint_name
from deepinc.errors import InputError

_FIXED_ROLES = ("cluster", "weights", "strata", "by")  # the roles that take one value a subject


def read_records(
    table: Table,
    layout: Layout,
    by: Sequence[str],
    only: str | None,
    names_read: Sequence[str],
    audit: Audit,
) -> Timeline:
    """Return the timeline of a main table and its dated records, or of one stream of events.

    `names_read` has the names that the criteria and the definitions' expressions read.
    """
    roles.require_roles(replace(layout, time=None))
    given = layout.roles | roles.by_roles(by) | {"only": only}
    named = {role: str(name) for role, name in given.items() if name and role not in ("id", "time")}
    used = [*named.values(), *layout.covariates, *layout.baseline, *layout.exclude, *layout.codes]
    used += [*map(label, layout.competing), *layout.entries, *names_read]
    database = with_expressions(open_database(table, layout, [*map(str, used)], audit))
    database = in_current_periods(database)
    audit.digest, audit.knows_past = _digest(database, used), True
    cohort = those_left_out(database) if audit.left_out else form_cohort(database)
    timeline = _timeline(database, cohort, named)
    audit.unused = [name for name in audit.unused if not matches(name, names_read)]
    profile_definitions(_with_first_outcome(database), cohort)
    if not database.stream:
        question_repeated_subjects(table, database.layout, audit)
    return replace(timeline, other_readings=tuple(_other_readings(database, cohort, named)))


def _with_first_outcome(database: Database) -> Database:
    """Return the database for the profile, which checks further outcomes as it does covariates."""
    layout, (first, *others) = database.layout, database.layout.outcomes
    covariates = [*layout.covariates, *others, *layout.controls]
    return replace(
        database, layout=replace(layout, outcome=first, controls=(), covariates=covariates)
    )


MAX_REREAD_SUBJECTS = 5000  # another reading builds the timeline again, so it is tried on a sample


def _other_readings(
    database: Database, cohort: Cohort, named: dict[str, str]
) -> Iterator[OtherReading]:
    """Yield the other reading for each choice that no setting and no records have settled."""
    sources = {records.name: records.source for records in database.tables}
    # Enough of the database to hold a sample of the cohort.
    stride = math.ceil(len(cohort.members) / MAX_REREAD_SUBJECTS)
    sampled = np.arange(len(database.ids)) % stride == 0

    def otherwise(reading: Reading, names: list[str]) -> Timeline:
        selections = {
            k: s.take(np.flatnonzero(sampled[s.subject])) for k, s in database.selections.items()
        }
        selections |= {name: reading.read_otherwise(selections[name]) for name in names}
        other = replace(database, selections=selections, audit=Audit(zone=database.audit.zone))
        other = with_expressions(other)
        return _timeline(other, form_cohort(other, np.flatnonzero(~sampled)), named)

    for (table, source), reading in product(sources.items(), READINGS):
        settled = getattr(source, reading.setting) is not None
        if settled or (reading.matters_within_days_only and cohort.daily):
            continue
        names = [
            k for k, s in database.selections.items() if s.table == table and reading.is_open(s)
        ]
        if names:
            setting = f"records.{table}.{reading.setting}"
            yield OtherReading(
                reading.setting,
                f"The records of {' and '.join(map(repr, names))} {reading.taken}",
                reading.otherwise,
                f"If that is what they mean, give {setting}={str(reading.other).lower()}; if not, "
                f"{str(reading.usual).lower()} confirms it.",
                database.ids[sampled],
                partial(otherwise, reading, names),
            )


def _timeline(database: Database, cohort: Cohort, named: dict[str, str]) -> Timeline:
    """Return the cohort's timeline. `named` has the name that is given for each role."""
    layout, audit, only = database.layout, database.audit, named.get("only")
    variables = CohortVariables(database, cohort, _step_grid(layout, cohort))
    everyone = np.arange(variables.n)
    stop = variables.steps(everyone, cohort.stop)
    since = (
        " or ".join(layout.entries) or layout.start or ("the first record" if cohort.dated else "0")
    )
    axis = variables.grid.labelled_axis(stop.max(), None, f"time zero ({since})", audit)

    if len(layout.treatments) > 1:
        treatments, levels = joint_treatment(variables)
        merged: list[Variable] = []
        coding: dict[str, Any] = {"treatment": joint_name(layout.treatments), "levels": levels}
    else:
        treatments, merged = treatments_of(variables, layout.treatment)
        coding = {}
    layouts = outcome_layouts(variables)
    follow_ups = [_follow_up(variables, alone, stop, alone is layouts[0]) for alone in layouts]
    # Controls stay out of the history.
    by_outcome = dict(zip(layout.outcomes, follow_ups, strict=False))

    # A measure is history too, from the moment it is taken.
    varying = [*layout.covariates, only, layout.propensity]
    varying += [name for name, follow_up in by_outcome.items() if follow_up.measured]
    subgroups = [name for role, name in named.items() if role.startswith("by")]
    fixed_names = [*layout.baseline, *subgroups]
    if layout.trials:  # each trial needs a definition's value at its own start
        varying += [
            n for n in fixed_names if (s := variables.records(n)) and not variables.is_treatment(s)
        ]
        fixed_names = [name for name in fixed_names if not variables.records(name)]
    covariates = {
        fold(name): variables.covariate(str(name)) for name in varying if name is not None
    }
    fixed = {fold(name): variables.at_zero(name, "baseline") for name in fixed_names}
    single = {
        role: variables.at_zero(named[role], role)[0]
        for role in named
        if role.startswith(_FIXED_ROLES)
    }
    for role in ("only", "propensity"):
        if role in named:
            single[role] = covariates[fold(named[role])][0]

    def columns_of(alone: Layout, follow_up: FollowUp) -> Columns:
        return Columns(
            replace(
                alone, stop=alone.stop or "(the last record)", time=None, clock="entry", **coding
            ),
            single | {"outcome": follow_up.column},
            [column for column, _ in covariates.values()],
            [column for columns in fixed.values() for column in columns],
            variables.categorical,
            variables.shown,
        )

    _check_roles(database, named, columns_of(layouts[0], follow_ups[0]))
    recorded = any(map(variables.records, layout.treatments))
    earlier = before_zero(treatments, variables.n) if recorded else {}
    for name, follow_up in by_outcome.items():
        events = f"the events of {name}" if len(by_outcome) > 1 else "the events"
        earlier[f"{events} before time zero"] = follow_up.earlier
    timelines = [
        Timeline(
            columns_of(alone, follow_up),
            database.ids[cohort.members],
            axis,
            treatments,
            follow_up.outcomes,
            [variable for _, variable in covariates.values()] + merged,
            RowDates(everyone, np.full(variables.n, -np.inf), row=everyone),
            follow_up.end,
            follow_up.measured,
            entry=cohort.zero if cohort.own_zeros else None,
            cut_short=variables.grid.cut_short(cohort.zero, cohort.stop.max(), axis),
            earlier={"the events before time zero": follow_up.earlier},
        )
        for alone, follow_up in zip(layouts, follow_ups, strict=True)
    ]
    timeline = replace(
        timelines[0],
        earlier=earlier,
        codes=tuple(map(variables.codes, dict.fromkeys(layout.codes))),
        criteria=partial(_criteria, variables) if layout.trials and not audit.left_out else None,
    )
    return timeline.sharing(timelines, layout.controls)


def _step_grid(layout: Layout, cohort: Cohort) -> StepGrid:
    """Return the grid of steps, or refuse a layout without `every` and suggest one."""
    if layout.every is None:
        step = step_for_spells(np.zeros(1), cohort.stop - cohort.zero)
        raise InputError(
            "With records, give the length of a step too. For these, try "
            f"every={shown_length(step, cohort.dated)}; until= then sets the last time of interest."
        )
    written = np.concatenate([cohort.zero, cohort.stop])
    rounding = 0 if cohort.dated or not (written % 1).any() else rounding_of(written)
    return StepGrid.of(layout, cohort.dated, rounding, cohort.own_zeros)


def _follow_up(variables: CohortVariables, layout: Layout, stop: Array, first: bool) -> FollowUp:
    """Return the follow-up for one outcome.

    Only the `first` adds to the audit the columns that end everyone's follow-up.
    """
    audit = variables.database.audit if first else Audit(zone=variables.database.audit.zone)
    database = replace(variables.database, layout=layout, audit=audit)
    follow_up = follow_up_of(replace(variables, database=database), stop)
    if not first:
        variables.database.audit.adopt(audit)
    return follow_up


def _criteria(variables: CohortVariables, subject: Array, steps: Array) -> dict[str, Array]:
    """Return whether each of `eligible` and `exclude` lets these subjects enter at these steps."""
    database, cohort, times = variables.database, variables.cohort, variables.times(subject, steps)
    expressions = Expressions(database, day_of(cohort.daily), as_criteria=True)
    holds = expressions.criteria(cohort.members[subject], times)
    for name in database.layout.exclude:
        records = cohort.selections[database.required(name, "exclude").name]
        holds[f"no earlier {records.name}"] = 1.0 - has_earlier(database, records, subject, times)
    return holds


def _check_roles(database: Database, named: dict[str, str], columns: Columns) -> None:
    """Refuse a name in roles that exclude each other, and record the unused columns."""
    layout, audit = database.layout, database.audit

    def in_main(name: str) -> list[str]:
        return [] if database.selection(name) else matches(name, list(database.frame.columns))

    single = {role: column for role, name in named.items() for column in in_main(name)}
    covariates = [column for name in layout.covariates for column in in_main(name)]
    baseline = [column for name in layout.baseline for column in in_main(name)]
    roles.refuse_overlap(single, covariates, baseline)
    others = [*layout.covariates, named.get("only"), *layout.outcomes, *layout.controls]
    treatments = [records for name in layout.treatments if (records := database.selection(name))]
    if twice := [one for one in treatments if any(database.selection(n) is one for n in others)]:
        raise InputError(
            f"{twice[0].name!r} is the treatment, so it can have no other role. Remove it there; "
            "earlier treatments are in the history already."
        )
    history = {column.name for column in (*columns.covariates, *columns.baseline)}
    if layout.eligible or layout.expressions:  # which may read it too
        history = columns.categorical
    if len(columns.categorical & history) < len({*layout.categorical}):
        raise InputError(
            f"categorical names {list(layout.categorical)}. Name each in covariates or "
            "baseline too."
        )
    # The main table may hold records too.
    times = {fold(records.scan.names["time"]) for records in database.tables}
    used = {layout.id, *single.values(), *covariates, *baseline}
    audit.unused = [
        c
        for c in database.frame.columns
        if c and c not in used and fold(c) not in {*times, fold(layout.id)}
    ]


def _digest(database: Database, used: list[str]) -> str:
    """Return a hash of all that was read, whatever the order of its rows.

    The panel's own would not do, since a change in the tables may leave the panel as it was.
    """
    named = database.frame.columns.map(fold).isin([*map(fold, used)])
    frames = [database.frame.loc[:, named].assign(**{"(id)": database.ids})]
    for records in database.tables:
        scan = records.scan
        codes = np.append(pd.util.hash_array(scan.codes.index.to_numpy(object)), np.uint64(0))
        kept = scan.kept.assign(id=records.subject)
        if "code" in kept:
            kept = kept.assign(code=codes[kept["code"]])
        frames += [kept, scan.codes.reset_index(), scan.ids.assign(id=records.owners)]
    sums = [
        int(pd.util.hash_pandas_object(frame, index=False).to_numpy().sum()) for frame in frames
    ]
    return hashlib.sha256(str(sums).encode()).hexdigest()
