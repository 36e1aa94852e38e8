"""From a table to a `Study`: the `Panel`, and an audit of how it was read."""

from __future__ import annotations

import re

import numpy as np

from deepinc.data.audit import Audit
from deepinc.data.columns.marks import refuse_reversed
from deepinc.data.columns.sentinels import sentinel_warnings
from deepinc.data.columns.summary import describe_values
from deepinc.data.follow_up.dated import place_visits
from deepinc.data.follow_up.events import Outcome
from deepinc.data.follow_up.grid import place_on_grid
from deepinc.data.follow_up.leaving import follow
from deepinc.data.follow_up.roles import Columns, select
from deepinc.data.follow_up.rows import read_rows
from deepinc.data.follow_up.spells import place_spells
from deepinc.data.history import read_history
from deepinc.data.io.tables import Table
from deepinc.data.layout import Layout
from deepinc.data.leaks import leak_warnings, row_outcomes
from deepinc.data.panel import Panel
from deepinc.data.preview import preview
from deepinc.data.sampling import read_design, read_eligible, read_groups, read_weights
from deepinc.data.study import Study
from deepinc.data.treatment import exact_last_dose, read_treatment
from deepinc.errors import InputError

_KINDS = {"continuous": "number", "binary": "0/1", "risk": "event, estimated as a cumulative risk"}
_DEATH = re.compile(r"(?i)death|(?<![a-z])(dead(?!l)|died)|deceased|mortal|alive|vital.?stat")


def read_study(
    table: Table,
    layout: Layout,
    by: str | None = None,
    only: str | None = None,
    previewed: bool = False,
) -> Study:
    """`by` names a column of subgroups; `only` names a 0/1 column of the rows where delta acts."""
    audit = Audit()
    columns = select(table, layout, by, only, audit)
    single, layout = columns.single, columns.layout
    place = place_spells if layout.stop else place_visits if layout.every else place_on_grid
    rows = read_rows(columns, audit)
    visits, outcomes = place(rows, audit), row_outcomes(rows)
    del rows  # it is as large as the table
    refuse_reversed(single, visits.censored, visits.outcome)
    followed = follow(visits, layout, audit)
    outcome = followed.outcome
    audit.columns.append((single["outcome"].name, "outcome", _described(outcome, columns)))

    weights = read_weights(single.get("weights"), visits, followed.length > 0, audit)
    keep = (followed.length > 0) & (weights > 0)
    if not keep.any() or np.isnan(outcome.values[keep]).all():
        _refuse_empty(layout, bool(keep.any()))
    audit.lose("a weight of 0", (followed.length[~keep] > 0).sum(), followed.outcomes[~keep].sum())
    visits, length, y = visits.take(keep), followed.length[keep], outcome.values[keep]
    present = visits.steps < length[:, None]
    seen = present & visits.seen
    group, group_labels = read_groups(single.get("by"), visits, audit)
    covariates, baseline = read_history(columns, visits, present, y, audit)
    treatment = read_treatment(visits, present, layout, audit)
    if "doses" in treatment and treatment["doses"].lows and len(visits.times) > 1:
        # The next dose may follow the last more closely than its rounding does.
        covariates.add(exact_last_dose(visits, present), "the last dose, before rounding")
    eligible = read_eligible(single.get("only"), visits, seen, audit)
    cluster, strata = read_design(single.get("cluster"), single.get("strata"), visits, audit)
    panel = Panel(
        times=tuple(visits.times),
        kind=outcome.kind,
        final_only=outcome.final_only,
        group_labels=group_labels,
        ids=visits.ids,
        length=length,
        ended=followed.ended[keep],
        baseline=baseline.joined(),
        covariates=covariates.joined(),
        outcome=y,
        eligible=eligible,
        cluster=cluster,
        strata=strata,
        weights=weights[keep],
        group=group,
        unseen=present & ~seen,
        attendance_gate=not outcome.final_only and bool((present & ~seen & np.isnan(y)).any()),
        **treatment,
        baseline_names=tuple(baseline.names),
        covariate_names=tuple(covariates.names),
        cluster_name=single["cluster"].name if "cluster" in single else "",
    )
    _review(columns, panel, audit)
    audit.warnings += leak_warnings(columns, outcomes, visits.rows[seen])
    audit.terms = [baseline.terms, covariates.terms]
    audit.notes += _death_note(columns, panel, audit.unused, previewed)
    audit.close(panel.n, followed.outcomes[keep].sum())
    return Study(panel, audit, preview(columns, panel) if previewed else "")


def _described(outcome: Outcome, columns: Columns) -> str:
    layout = columns.layout
    kind = "running count of events" if layout.count_events else _KINDS[outcome.kind]
    for name in ("event", "competing"):
        if values := getattr(layout, name):
            kind += f"; {name} if {' or '.join(map(str, values))}"
    return f"{kind}{', final' * outcome.final_only}: {describe_values(columns.single['outcome'])}"


def _refuse_empty(layout: Layout, entered: bool) -> None:
    entry = " If subjects enter at different times, give clock=entry." * (layout.clock == "study")
    if not entered:
        raise InputError(f"No subject has a treatment at the first time.{entry}")
    raise InputError(
        "No subject has an outcome during follow-up. If the outcome comes from a closing visit "
        "without a treatment, move it to the row before"
        f"{', or give gaps=carry' * (layout.gaps != 'carry')}.{entry}"
    )


def _death_note(columns: Columns, panel: Panel, unused: list[str], checking: bool) -> list[str]:
    """Dropout is adjusted away, which makes little sense if it is death. A check always says so."""
    single = columns.single
    marks = [single[role].name for role in ("censored", "observed") if role in single]
    deaths = [name for name in (*marks, *unused) if _DEATH.search(name)]
    if "ended" in single or columns.layout.competing or panel.observed[:, -1].all():
        return []
    if not deaths and (panel.kind == "risk" or not checking):
        return []
    who = f"If {deaths[0]!r} marks deaths" if deaths else "If some of those who leave have died"
    return [
        f"{who}, they are read as dropout, which asks what would "
        "have happened had nobody died. Where the outcome does not exist after death, use a "
        "composite outcome that counts death, or give the last row a stated value and mark it with "
        + ("competing= or ended=." if panel.kind == "risk" else "ended=.")
    ]


def _review(columns: Columns, panel: Panel, audit: Audit) -> None:
    single = columns.single
    history = [
        c for c in columns.covariates + columns.baseline if c.name not in columns.categorical
    ]
    suspects = [single[r] for r in ("treatment", "outcome", "stop", "weights") if r in single]
    others = [single[r] for r in ("time", "start", "cluster", "strata") if r in single]
    others += [c for c in columns.covariates + columns.baseline if c.name in columns.categorical]
    audit.warnings += sentinel_warnings(suspects + history, others, columns.layout)
    if not columns.covariates and not columns.baseline:
        audit.warnings.append(
            "No covariates were named, so nothing is adjusted for but earlier treatments and "
            "outcomes. Name the confounders in covariates= and baseline=."
        )
    if len(np.unique(panel.treatment[panel.present])) < 2:
        audit.warnings.append(
            "The treatment is the same on every row, so no change in its odds can have an "
            "effect. Check the treatment column and treated=."
        )
