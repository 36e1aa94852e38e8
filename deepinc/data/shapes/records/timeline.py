"""From the tables to the `Timeline`: the database, the cohort, and each name's meaning."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.columns.cells import label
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
from deepinc.data.shapes.records.meanings import Meanings
from deepinc.data.shapes.records.outcome import Fates, fates_of, outcome_layouts
from deepinc.data.shapes.records.periods import in_current_periods
from deepinc.data.shapes.records.profile import profile_definitions
from deepinc.data.shapes.records.readings import READINGS, Reading
from deepinc.data.shapes.records.treatment import before_zero, joint_treatment, treatments_of
from deepinc.data.timeline import Columns, OtherReading, RowDates, Timeline, Variable
from deepinc.data.treatments import joint_name
from deepinc.errors import InputError

_SAMPLE = 5000  # subjects, for whom another reading is worked out
_FIXED = ("cluster", "weights", "strata", "by")  # the roles that take one value a subject


def read_records(
    table: Table,
    layout: Layout,
    by: Sequence[str],
    only: str | None,
    read: Sequence[str],
    audit: Audit,
) -> Timeline:
    """`read` has the names that the criteria and the definitions' expressions read."""
    roles.require_roles(replace(layout, time=None))
    given = layout.roles | roles.by_roles(by) | {"only": only}
    named = {role: str(name) for role, name in given.items() if name and role not in ("id", "time")}
    used = [*named.values(), *layout.covariates, *layout.baseline, *layout.exclude, *layout.codes]
    used += [*map(label, layout.competing), *layout.entries, *read]
    base = with_expressions(open_database(table, layout, [*map(str, used)], audit))
    base = in_current_periods(base)
    audit.digest, audit.knows_past = _digest(base, used), True
    cohort = those_left_out(base) if audit.left_out else form_cohort(base)
    timeline = _timeline(base, cohort, named)
    audit.unused = [name for name in audit.unused if not matches(name, read)]
    profile_definitions(_with_first_outcome(base), cohort)
    if not base.stream:
        question_repeated_subjects(table, base.layout, audit)
    return replace(timeline, other_readings=tuple(_other_readings(base, cohort, named)))


def _with_first_outcome(base: Database) -> Database:
    """The database as the profile reads it, which questions further outcomes as it does others."""
    layout, (first, *others) = base.layout, base.layout.outcomes
    covariates = [*layout.covariates, *others, *layout.controls]
    return replace(base, layout=replace(layout, outcome=first, controls=(), covariates=covariates))


def _other_readings(
    base: Database, cohort: Cohort, named: dict[str, str]
) -> Iterator[OtherReading]:
    """For each choice that neither a setting nor the records have settled."""
    sources = {records.name: records.source for records in base.tables}
    # Enough of the database to hold a sample of the cohort.
    sampled = np.arange(len(base.ids)) % -(-len(cohort.members) // _SAMPLE) == 0

    def otherwise(reading: Reading, names: list[str]) -> Timeline:
        selections = {
            k: s.take(np.flatnonzero(sampled[s.subject])) for k, s in base.selections.items()
        }
        selections |= {name: reading.read_otherwise(selections[name]) for name in names}
        other = replace(base, selections=selections, audit=Audit(zone=base.audit.zone))
        other = with_expressions(other)
        return _timeline(other, form_cohort(other, np.flatnonzero(~sampled)), named)

    for (table, source), reading in product(sources.items(), READINGS):
        settled = getattr(source, reading.setting) is not None
        if settled or (reading.matters_within_days_only and cohort.daily):
            continue
        if names := [
            k for k, s in base.selections.items() if s.table == table and reading.is_open(s)
        ]:
            setting = f"records.{table}.{reading.setting}"
            yield OtherReading(
                reading.setting,
                f"The records of {' and '.join(map(repr, names))} {reading.taken}",
                reading.otherwise,
                f"If that is what they mean, give {setting}={str(reading.other).lower()}; if not, "
                f"{str(reading.usual).lower()} confirms it.",
                base.ids[sampled],
                partial(otherwise, reading, names),
            )


def _timeline(base: Database, cohort: Cohort, named: dict[str, str]) -> Timeline:
    layout, audit, only = base.layout, base.audit, named.get("only")
    if layout.every is None:
        step = step_for_spells(np.zeros(1), cohort.stop - cohort.zero)
        raise InputError(
            "With records, give the length of a step too. For these, try "
            f"every={shown_length(step, cohort.dated)}; until= then sets the last time of interest."
        )
    written = np.concatenate([cohort.zero, cohort.stop])
    rounding = 0 if cohort.dated or not (written % 1).any() else rounding_of(written)
    meanings = Meanings(base, cohort, StepGrid.of(layout, cohort.dated, rounding, cohort.own_zeros))
    everyone = np.arange(meanings.n)
    stop = meanings.steps(everyone, cohort.stop)
    since = (
        " or ".join(layout.entries) or layout.start or ("the first record" if cohort.dated else "0")
    )
    axis = meanings.grid.labelled_axis(stop.max(), None, f"time zero ({since})", audit)
    if layout.treatments[1:]:
        treatments, levels = joint_treatment(meanings)
        merged: list[Variable] = []
        coding: dict[str, Any] = {"treatment": joint_name(layout.treatments), "levels": levels}
    else:
        (treatments, merged), coding = treatments_of(meanings, layout.treatment), {}
    layouts = outcome_layouts(meanings)
    fates = [_fates(meanings, own, stop, own is layouts[0]) for own in layouts]
    real = dict(zip(layout.outcomes, fates, strict=False))  # controls stay out of the history

    # A measure is history too, from the moment it is taken.
    varying = [*layout.covariates, only, layout.propensity]
    varying += [name for name, fate in real.items() if fate.measured]
    fixed_names = [*layout.baseline, *(name for role, name in named.items() if role[:2] == "by")]
    if layout.trials:  # each trial needs a definition's value at its own start
        varying += [
            n for n in fixed_names if (s := meanings.records(n)) and not meanings.is_treatment(s)
        ]
        fixed_names = [name for name in fixed_names if not meanings.records(name)]
    covariates = {fold(name): meanings.covariate(str(name)) for name in varying if name is not None}
    fixed = {fold(name): meanings.at_zero(name, "baseline") for name in fixed_names}
    single = {
        role: meanings.at_zero(named[role], role)[0] for role in named if role.startswith(_FIXED)
    }
    for role in ("only", "propensity"):
        if role in named:
            single[role] = covariates[fold(named[role])][0]

    def columns_of(own: Layout, fate: Fates) -> Columns:
        return Columns(
            replace(own, stop=own.stop or "(the last record)", time=None, clock="entry", **coding),
            single | {"outcome": fate.column},
            [column for column, _ in covariates.values()],
            [column for some in fixed.values() for column in some],
            meanings.categorical,
            meanings.shown,
        )

    _check_roles(base, named, columns_of(layouts[0], fates[0]))
    recorded = any(map(meanings.records, layout.treatments))
    earlier = before_zero(treatments, meanings.n) if recorded else {}
    for name, fate in real.items():
        earlier[f"the events{f' of {name}' if len(real) > 1 else ''} before time zero"] = (
            fate.earlier
        )
    each = [
        Timeline(
            columns_of(own, fate),
            base.ids[cohort.members],
            axis,
            treatments,
            fate.outcomes,
            [variable for _, variable in covariates.values()] + merged,
            RowDates(everyone, np.full(meanings.n, -np.inf), row=everyone),
            fate.end,
            fate.measured,
            entry=cohort.zero if cohort.own_zeros else None,
            cut_short=meanings.grid.cut_short(cohort.zero, cohort.stop.max(), axis),
            earlier={"the events before time zero": fate.earlier},
        )
        for own, fate in zip(layouts, fates, strict=True)
    ]
    timeline = replace(
        each[0],
        earlier=earlier,
        codes=tuple(map(meanings.codes, dict.fromkeys(layout.codes))),
        criteria=partial(_criteria, meanings) if layout.trials and not audit.left_out else None,
    )
    return timeline.sharing(each, layout.controls)


def _fates(meanings: Meanings, layout: Layout, stop: Array, first: bool) -> Fates:
    """Those of one outcome. Only the first describes the columns that end everyone's follow-up."""
    audit = meanings.base.audit if first else Audit(zone=meanings.base.audit.zone)
    base = replace(meanings.base, layout=layout, audit=audit)
    fates = fates_of(replace(meanings, base=base), stop)
    if not first:
        meanings.base.audit.adopt(audit)
    return fates


def _criteria(meanings: Meanings, subject: Array, steps: Array) -> dict[str, Array]:
    """Whether each of `eligible` and `exclude` lets these subjects enter at these steps."""
    base, cohort, times = meanings.base, meanings.cohort, meanings.times(subject, steps)
    expressions = Expressions(base, day_of(cohort.daily), as_criteria=True)
    holds = expressions.criteria(cohort.members[subject], times)
    for name in base.layout.exclude:
        records = cohort.selections[base.required(name, "exclude").name]
        holds[f"no earlier {records.name}"] = 1.0 - has_earlier(base, records, subject, times)
    return holds


def _check_roles(base: Database, named: dict[str, str], columns: Columns) -> None:
    layout, audit = base.layout, base.audit

    def in_main(name: str) -> list[str]:
        return [] if base.selection(name) else matches(name, list(base.frame.columns))

    single = {role: found for role, name in named.items() for found in in_main(name)}
    covariates, baseline = (
        [c for name in names for c in in_main(name)]
        for names in (layout.covariates, layout.baseline)
    )
    roles.refuse_overlap(single, covariates, baseline)
    others = [*layout.covariates, named.get("only"), *layout.outcomes, *layout.controls]
    treatments = [records for name in layout.treatments if (records := base.selection(name))]
    if twice := [one for one in treatments if any(base.selection(n) is one for n in others)]:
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
    times = {fold(r.scan.names["time"]) for r in base.tables}  # the main table may hold records too
    used = {layout.id, *single.values(), *covariates, *baseline}
    audit.unused = [
        c
        for c in base.frame.columns
        if c and c not in used and fold(c) not in {*times, fold(layout.id)}
    ]


def _digest(base: Database, used: list[str]) -> str:
    """Of all that was read, in any order, since a change may leave the panel as it was."""
    named = base.frame.columns.map(fold).isin([*map(fold, used)])
    parts = [base.frame.loc[:, named].assign(**{"(id)": base.ids})]
    for records in base.tables:
        scan = records.scan
        codes = np.append(pd.util.hash_array(scan.codes.index.to_numpy(object)), np.uint64(0))
        kept = scan.kept.assign(id=records.subject)
        parts += [kept.assign(code=codes[kept["code"]]) if "code" in kept else kept]
        parts += [scan.codes.reset_index(), scan.ids.assign(id=records.owners)]
    sums = [int(pd.util.hash_pandas_object(part, index=False).to_numpy().sum()) for part in parts]
    return hashlib.sha256(str(sums).encode()).hexdigest()
