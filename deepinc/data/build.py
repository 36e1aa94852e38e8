"""From a table to a `Study`: the `Panel`, and an account of how it was read."""

from __future__ import annotations

import numpy as np

from deepinc.data import limits
from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.columns.column import label
from deepinc.data.columns.features import Feature
from deepinc.data.columns.marks import MARKS, marked_rows, refuse_reversed
from deepinc.data.follow_up.events import Visits
from deepinc.data.follow_up.grid import Cells, locate
from deepinc.data.follow_up.leaving import follow
from deepinc.data.follow_up.roles import Columns, select
from deepinc.data.io.tables import Table
from deepinc.data.layout import Layout
from deepinc.data.panel import Panel
from deepinc.data.sampling import read_clusters, read_eligible, read_groups, read_weights
from deepinc.data.study import Study
from deepinc.errors import InputError

_KINDS = {
    "continuous": "number",
    "binary": "0/1",
    "risk": "terminal event; estimates are cumulative risks",
}


def read_study(
    table: Table, layout: Layout, by: str | None = None, only: str | None = None
) -> Study:
    """`by` names a column of subgroups; `only` names a 0/1 column of the rows where delta acts."""
    audit = Audit()
    columns, cells = locate(select(table, layout, by, only, audit), audit)
    single, layout = columns.single, columns.layout
    visits = _visits(columns, cells, audit)
    followed = follow(visits, layout, audit)
    kind = _KINDS[followed.kind] + ", final" * followed.final_only
    audit.columns.append((single["outcome"].name, "outcome", kind))

    weights = read_weights(single.get("weights"), cells, followed.length > 0, audit)
    keep = (followed.length > 0) & (weights > 0)
    if not keep.any() or np.isnan(followed.outcome[keep]).all():
        raise InputError(
            "No subject has a treatment at the first time and an outcome during follow-up. If "
            "subjects enter at different times, give clock=entry. If the outcome comes from a "
            "closing visit without a treatment, move it to the row before."
        )
    cells, length = cells.take(keep), followed.length[keep]
    present = np.arange(len(cells.times)) < length[:, None]
    group, group_labels = read_groups(single.get("by"), cells, audit)
    covariates, baseline = _features(columns, cells, present, audit)
    panel = Panel(
        times=tuple(cells.times),
        kind=followed.kind,
        final_only=followed.final_only,
        group_labels=group_labels,
        ids=cells.ids,
        length=length,
        ended=followed.ended[keep],
        baseline=baseline,
        covariates=covariates,
        treatment=(visits.treatment[keep] == 1) & present,
        outcome=followed.outcome[keep],
        eligible=read_eligible(single.get("only"), cells, present, audit),
        cluster=read_clusters(single.get("cluster"), cells, audit),
        weights=weights[keep],
        group=group,
    )
    if not columns.covariates and not columns.baseline:
        audit.warnings.append(
            "No covariates were named, so nothing is adjusted for but earlier treatments and "
            "outcomes. Name the confounders in covariates= and baseline=."
        )
    if len(np.unique(panel.treatment[present])) < 2:
        audit.warnings.append(
            "The treatment is the same on every row, so no change in its odds can have an "
            "effect. Check the treatment column and treated=."
        )
    return Study(panel, audit)


def _visits(columns: Columns, cells: Cells, audit: Audit) -> Visits:
    single, treated = columns.single, columns.layout.treated
    if treated:
        treatment = single["treatment"].among(treated, "treated")
        _, texts = single["treatment"].labels()
        kind = (
            f"treated if {' or '.join(map(label, treated))}; its values are {', '.join(texts[:8])}"
        )
    else:
        treatment = single["treatment"].flags(
            "Name the values that count as treated with treated=."
        )
        kind = "0/1"
    answers = single["outcome"].answers()
    if answers is None and single["outcome"].is_text:
        remedy = "Recode it as numbers, with 1 for an event and 0 for none."
        single["outcome"].refuse(single["outcome"].filled, "is the outcome, but holds text", remedy)
    outcome = single["outcome"].numbers() if answers is None else answers
    audit.columns.append((single["treatment"].name, "treatment", kind))

    marks = dict.fromkeys(MARKS, np.zeros(cells.rows.shape, bool))
    for role in (role for role in MARKS if role in single):
        marks[role] = cells.grid(marked_rows(single[role], role)) == 1
        audit.columns.append((single[role].name, role, "0/1"))
    left = marks["censored"] | marks["observed"]
    outcomes = cells.grid(outcome)
    refuse_reversed(single, left, outcomes)
    return Visits(
        single["outcome"].name,
        cells.ids,
        cells.times,
        cells.rows >= 0,
        cells.grid(treatment),
        outcomes,
        marks["ended"],
        left,
    )


def _features(columns: Columns, cells: Cells, present: Array, audit: Audit) -> tuple[Array, Array]:
    varying, fixed = (
        [Feature.read(column, column.name in columns.categorical) for column in part]
        for part in (columns.covariates, columns.baseline)
    )
    for feature in varying + fixed:
        if np.isnan(feature.values).all():
            audit.warnings.append(
                f"Column {feature.name!r} is empty, so it adjusts for nothing. Fill it in."
            )
    width = sum(feature.width for feature in varying + fixed)
    remedy = "Name fewer covariates, merge categories, or use a sample of subjects."
    limits.require_within(width, limits.COLUMNS, "Covariates, with one for each category", remedy)
    limits.require_within(
        present.size * (width + 10), limits.CELLS, "Subjects x steps x (covariates + 10)", remedy
    )
    covariates, baseline = [np.zeros((*present.shape, 0))], [np.zeros((len(present), 0))]
    for feature in varying:
        values = np.where(present, cells.grid(feature.values), np.nan)
        audit.columns.append(
            (feature.name, "covariate", feature.describe(np.isnan(values[present]).sum()))
        )
        covariates.append(feature.encode(values))
    for feature in fixed:
        values = feature.per_subject(
            cells.grid(feature.values), cells.ids, "Name it in covariates instead."
        )
        # Filled only at a later visit, it would tell the first step who is going to stay.
        late = ~np.isnan(values) & np.isnan(feature.values[cells.rows[:, 0]])
        what = (
            f"have the baseline column {feature.name!r} only on a later row, so it counts as "
            "missing"
        )
        audit.set_aside(late, cells.ids, what, "Copy it to their first row if it was known then.")
        values = np.where(late, np.nan, values)
        audit.columns.append((feature.name, "baseline", feature.describe(np.isnan(values).sum())))
        baseline.append(feature.encode(values))
    return np.concatenate(covariates, axis=-1), np.concatenate(baseline, axis=-1)
