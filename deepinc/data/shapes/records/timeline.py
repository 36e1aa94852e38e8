"""From the tables to the `Timeline`: the database, the cohort, and each name's meaning."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from deepinc.data.audit import Audit
from deepinc.data.columns.cells import label
from deepinc.data.durations import rounding_of, shown_length
from deepinc.data.io.tables import Table
from deepinc.data.layout import Layout
from deepinc.data.names import fold, matches
from deepinc.data.shapes import roles, strays
from deepinc.data.shapes.clocks import Ruler, step_for_spells
from deepinc.data.shapes.records.cohort import Cohort, form_cohort, those_left_out
from deepinc.data.shapes.records.database import Database, open_database
from deepinc.data.shapes.records.meanings import Meanings
from deepinc.data.shapes.records.outcome import fates_of
from deepinc.data.shapes.records.periods import in_current_periods
from deepinc.data.shapes.records.profile import profile_definitions
from deepinc.data.shapes.records.readings import READINGS, Reading
from deepinc.data.shapes.records.treatment import before_zero, treatments_of
from deepinc.data.timeline import Columns, OtherReading, RowDates, Timeline
from deepinc.errors import InputError

_SAMPLE = 5000  # subjects, for whom another reading is worked out
_FIXED = ("cluster", "weights", "strata", "by")  # the roles that take one value a subject


def read_records(
    table: Table, layout: Layout, by: str | None, only: str | None, audit: Audit
) -> Timeline:
    roles.require_roles(replace(layout, time=None))
    given = layout.roles | {"by": by, "only": only}
    named = {role: str(name) for role, name in given.items() if name and role not in ("id", "time")}
    used = [*named.values(), *layout.covariates, *layout.baseline, *layout.exclude, *layout.codes]
    used += [*map(label, layout.competing), *[str(layout.entry)] * bool(layout.entry)]
    base = in_current_periods(open_database(table, layout, [*map(str, used)], audit))
    audit.digest, audit.knows_past = _digest(base, used), True
    cohort = those_left_out(base) if audit.left_out else form_cohort(base)
    timeline = _timeline(base, cohort, named)
    profile_definitions(base, cohort)
    if not base.stream:
        strays.question_repeats(table, base.layout, audit)
    return replace(timeline, other_readings=tuple(_other_readings(base, cohort, named)))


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
    layout, audit, by, only = base.layout, base.audit, named.get("by"), named.get("only")
    if layout.every is None:
        step = step_for_spells(np.zeros(1), cohort.stop - cohort.zero)
        raise InputError(
            "With records, give the length of a step too. For these, try "
            f"every={shown_length(step, cohort.dated)}; until= then sets the last time of interest."
        )
    written = np.concatenate([cohort.zero, cohort.stop])
    rounding = 0 if cohort.dated or not (written % 1).any() else rounding_of(written)
    meanings = Meanings(base, cohort, Ruler.of(layout, cohort.dated, rounding, cohort.own_zeros))
    everyone = np.arange(meanings.n)
    stop = meanings.steps(everyone, cohort.stop)
    since = layout.entry or layout.start or ("the first record" if cohort.dated else "0")
    axis = meanings.ruler.steps(stop.max(), None, f"time zero ({since})", audit)

    treatments, levels = treatments_of(meanings)
    fates = fates_of(meanings, stop)
    # A measure is history too, from the moment it is taken.
    varying = [*layout.covariates, only, layout.outcome if fates.measured else None]
    covariates = {fold(name): meanings.covariate(str(name)) for name in varying if name is not None}
    fixed = {
        fold(name): meanings.at_zero(name, "baseline") for name in (*layout.baseline, by) if name
    }
    single = {
        role: meanings.at_zero(named[role], role)[0] for role in named if role.startswith(_FIXED)
    }
    single |= {"outcome": fates.column} | ({"only": covariates[fold(only)][0]} if only else {})
    columns = Columns(
        replace(base.layout, stop=layout.stop or "(the last record)", time=None, clock="entry"),
        single,
        [column for column, _ in covariates.values()],
        [column for some in fixed.values() for column in some],
        meanings.categorical,
        meanings.shown,
    )
    _check_roles(base, named, columns)
    earlier = before_zero(treatments, meanings.n) if meanings.records(layout.treatment) else {}
    return Timeline(
        columns,
        base.ids[cohort.members],
        axis,
        treatments,
        fates.outcomes,
        [variable for _, variable in covariates.values()] + levels,
        RowDates(everyone, np.full(meanings.n, -np.inf), row=everyone),
        fates.end,
        fates.measured,
        entry=cohort.zero if cohort.own_zeros else None,
        cut_short=meanings.ruler.cut_short(cohort.zero, cohort.stop.max(), axis),
        earlier=earlier | {"the events before time zero": fates.earlier},
        codes=tuple(map(meanings.codes, dict.fromkeys(layout.codes))),
    )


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
    treatment = base.selection(layout.treatment)
    others = [*layout.covariates, named.get("only"), layout.outcome]
    if treatment and any(base.selection(name) is treatment for name in others):
        raise InputError(
            f"{treatment.name!r} is the treatment, so it can have no other role. Remove it there; "
            "earlier treatments are in the history already."
        )
    history = {column.name for column in (*columns.covariates, *columns.baseline)}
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
