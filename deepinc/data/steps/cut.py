"""From a `Timeline` to the `Panel`."""

from __future__ import annotations

import numpy as np

from deepinc.data.arrays import Array, lag
from deepinc.data.audit import Audit
from deepinc.data.columns.features import describe_values
from deepinc.data.layout import Layout
from deepinc.data.panel import Panel
from deepinc.data.steps.arrivals import place_codes
from deepinc.data.steps.cells import Cells
from deepinc.data.steps.codings import refuse_reversed
from deepinc.data.steps.events import Outcome
from deepinc.data.steps.history import read_history
from deepinc.data.steps.leaving import follow
from deepinc.data.steps.loss import Courses
from deepinc.data.steps.refining import refined
from deepinc.data.steps.sampling import read_design, read_eligible, read_groups, read_weights
from deepinc.data.steps.spans import place_spans
from deepinc.data.steps.treatment import exact_last_dose, treatment_fields
from deepinc.data.steps.visits import place_visits
from deepinc.data.timeline import Columns, Timeline
from deepinc.errors import InputError

_KINDS = {"continuous": "number", "binary": "0/1", "risk": "event, estimated as a cumulative risk"}


def cut(timeline: Timeline, audit: Audit) -> tuple[Panel, Cells]:
    """Also gives the cells of the panel's subjects, which tell where each step came from."""
    single, layout = timeline.columns.single, timeline.layout
    if timeline.end is None:
        cells = place_visits(timeline, audit)
    else:
        timeline = refined(timeline, audit)
        cells = place_spans(timeline, audit)
    refuse_reversed(single, cells.censored, cells.outcome)
    followed = follow(cells, layout, audit)
    outcome = followed.outcome
    audit.columns.append((cells.name, "outcome", _described(outcome, timeline.columns)))

    weights = read_weights(single.get("weights"), cells, followed.length > 0, audit)
    keep = (followed.length > 0) & (weights > 0)
    if not keep.any() or np.isnan(outcome.values[keep]).all():
        _refuse_empty(layout, bool(keep.any()))
    audit.lose("a weight of 0", (followed.length[~keep] > 0).sum(), followed.outcomes[~keep].sum())
    everyone = cells
    cells, length, y = cells.take(keep), followed.length[keep], outcome.values[keep]
    present = cells.steps < length[:, None]
    seen = present & cells.seen
    groups = read_groups(single.get("by"), cells, audit)
    covariates, baseline = read_history(timeline, cells, present, y, audit)
    treatment = treatment_fields(cells, present, timeline, audit)
    if "doses" in treatment and treatment["doses"].lows and len(cells.times) > 1:
        # The next dose may follow the last more closely than its rounding does.
        covariates.add(exact_last_dose(cells, present), "the last dose, before rounding")
    if "doses" in treatment and not treatment["doses"].ordered and len(cells.times) > 1:
        for k, name in enumerate(treatment["doses"].levels[1:], 1):
            had = np.where(present, lag(treatment["dose"]) == k, np.nan)
            covariates.add(had, f"{name} at the step before")
    eligible = read_eligible(single.get("only"), (covariates, baseline), cells, seen, audit)
    design = read_design(single, everyone, keep, followed.length > 0, audit)
    missed = present & ~seen & np.isnan(y) & cells.measured
    panel = Panel(
        times=cells.times,
        kind=outcome.kind,
        final_only=outcome.final_only,
        ids=cells.ids,
        length=length,
        ended=followed.ended[keep],
        baseline=baseline.joined(),
        covariates=covariates.joined(),
        outcome=y,
        eligible=eligible,
        **design,
        weights=weights[keep],
        **groups,
        unseen=present & ~seen,
        attendance_gate=not outcome.final_only and bool(missed.any()),
        **treatment,
        baseline_names=tuple(baseline.names),
        covariate_names=tuple(covariates.names),
        parts=timeline.axis.parts,
        at_ends=timeline.measured,
        codes=place_codes(timeline.codes, cells, present, audit),
    )
    if layout.every is not None:
        audit.step_length = timeline.axis.every / timeline.axis.parts
    audit.terms = [baseline.terms, covariates.terms]
    if timeline.end is not None:
        _count_exposure(timeline, panel, np.where(keep, followed.length, 0), audit)
    audit.close(panel.n, followed.outcomes[keep].sum())
    return panel, cells


def _described(outcome: Outcome, columns: Columns) -> str:
    layout = columns.layout
    kind = "running count of events" if layout.count_events else _KINDS[outcome.kind]
    for name in ("event", "competing"):
        if values := getattr(layout, name):
            kind += f"; {name} if {' or '.join(map(str, values))}"
    return f"{kind}{', final' * outcome.final_only}: {describe_values(columns.single['outcome'])}"


def _refuse_empty(layout: Layout, entered: bool) -> None:
    entry = " To count time from each subject's own entry, give clock=entry." * (
        layout.clock == "study"
    )
    if not entered:
        raise InputError(f"No subject has a treatment at the first time.{entry}")
    raise InputError(
        "No subject has an outcome during follow-up. If the outcome comes from a closing visit "
        "without a treatment, move it to the row before"
        f"{', or give gaps=carry' * (layout.gaps != 'carry')}.{entry}"
    )


def _count_exposure(timeline: Timeline, panel: Panel, length: Array, audit: Audit) -> None:
    """Person-time and events by treatment, on the exact times of those who are analysed."""
    axis, scale, courses = timeline.axis, panel.scale, Courses(timeline, panel.steps, length)
    dose, names = courses.runs.value, ["untreated", "treated"]
    treated = dose > 0
    if panel.doses is not None:
        treated = dose >= (scale.lows or scale.values)[scale.split]
        names = [*scale.groups]
    elif timeline.layout.listed_levels or timeline.layout.dose_unit:
        treated, names = dose > dose.min(initial=np.inf), ["lower dose", "higher dose"]
    time = np.bincount(treated, courses.until - courses.runs.time, 2) * (
        axis.every / axis.unit / axis.parts
    )
    events = np.bincount(treated[courses.event_run], courses.events, 2)
    audit.cutting.exposure = list(zip(names, time.tolist(), events.tolist(), strict=True))
    exits = np.sort(courses.end[length > 0])
    ticks = np.arange(0, panel.steps + 1, panel.parts)
    audit.cutting.at_risk = (len(exits) - np.searchsorted(exits, ticks)).tolist()
    if not timeline.measured:
        counted = np.nansum(panel.outcome[np.arange(panel.n), panel.recorded.sum(1) - 1])
        outside = timeline.outcomes.value.sum() - counted
        audit.cutting.values.append((audit.name("outcome"), round(counted), 0, round(outside)))
