"""From a `Timeline` to the `Panel`."""

from __future__ import annotations

import numpy as np

from deepinc.data.arrays import Array, lag
from deepinc.data.audit import Audit
from deepinc.data.columns.features import describe_values
from deepinc.data.layout import Layout
from deepinc.data.panel import Panel
from deepinc.data.steps.asof import place_codes
from deepinc.data.steps.design import read_design, read_eligible, read_groups, read_weights
from deepinc.data.steps.discretisation import Courses
from deepinc.data.steps.follow_up import FollowUp, follow
from deepinc.data.steps.grid import StepGrid
from deepinc.data.steps.history import read_history
from deepinc.data.steps.outcome_checks import refuse_reversed
from deepinc.data.steps.outcome_kind import Outcome
from deepinc.data.steps.several_outcomes import follow_several
from deepinc.data.steps.spans import place_spans
from deepinc.data.steps.substeps import refined
from deepinc.data.steps.treatment import exact_last_dose, treatment_fields, with_known_propensity
from deepinc.data.steps.trials import enrol
from deepinc.data.steps.visits import place_visits
from deepinc.data.timeline import Columns, Timeline
from deepinc.errors import InputError

_KINDS = {"continuous": "number", "binary": "0/1", "risk": "event, estimated as a cumulative risk"}


def cut(timeline: Timeline, audit: Audit) -> tuple[Panel, StepGrid, Array]:
    """The panel; the cells of its subjects, which tell where each step came from; and for each of
    them and each trial, whether they enter it. Without `trials`, there is one.
    """
    single, layout, several = timeline.columns.single, timeline.layout, None
    if timeline.end is not None:
        timeline = refined(timeline, audit)
    if timeline.each_outcome:
        grid = _placed(timeline, Audit(flow=[*audit.flow]))
        followed, several = follow_several(timeline, _followed, audit)
    else:
        grid, followed = _followed(timeline, audit)
    outcome = followed.outcome
    weights = read_weights(single.get("weights"), grid, followed.length > 0, audit)
    keep = (followed.length > 0) & (weights > 0)
    if not keep.any() or np.isnan(outcome.values[keep]).all():
        _refuse_empty(layout, bool(keep.any()))
    audit.lose("a weight of 0", (followed.length[~keep] > 0).sum(), followed.outcomes[~keep].sum())
    at_risk = followed.length if several is None else several.steps_free_of_events(followed.length)
    entries = enrol(timeline, grid, at_risk * keep, followed.outcomes, audit)
    keep &= entries.any(1)

    everyone = grid
    grid, length, y = grid.take(keep), followed.length[keep], outcome.values[keep]
    present = grid.steps < length[:, None]
    seen = present & grid.seen
    groups = read_groups(single, grid, audit)
    covariates, baseline = read_history(timeline, grid, present, y, audit)
    if several is not None:
        several.add_pasts(covariates, keep, present)
    treatment = treatment_fields(grid, present, timeline, audit)
    if "doses" in treatment and treatment["doses"].lows and len(grid.times) > 1:
        # The next dose may follow the last more closely than its rounding does.
        covariates.add(exact_last_dose(grid, present), "the last dose, before rounding")
    if "doses" in treatment and not treatment["doses"].ordered and len(grid.times) > 1:
        for k in range(1, len(treatment["doses"].values)):
            had = np.where(present, lag(treatment["dose"]) == k, np.nan)
            covariates.add(had, f"{treatment['doses'].name(k)} at the step before")
    eligible = read_eligible(single.get("only"), (covariates, baseline), grid, seen, audit)
    design = read_design(single, everyone, keep, followed.length > 0, audit)
    panel = Panel(
        times=grid.times,
        kind=outcome.kind,
        final_only=outcome.final_only,
        ids=grid.ids,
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
        **treatment,
        baseline_names=tuple(baseline.names),
        covariate_names=tuple(covariates.names),
        parts=timeline.axis.parts,
        at_ends=(timeline.each_outcome or [timeline])[0].measured,
        codes=place_codes(timeline.codes, grid, present, audit),
        **(several.fields(keep) if several else {}),
    ).with_attendance_gate()
    if "propensity" in single:
        panel = with_known_propensity(panel, single["propensity"].name, covariates, audit)
    audit.dated = timeline.axis.dated
    audit.spacing = timeline.axis.spacing if timeline.end is None else timeline.axis.every
    if layout.every is not None:
        audit.step_length = timeline.axis.every / timeline.axis.parts
    audit.terms = [baseline.terms, covariates.terms]
    if timeline.end is not None:
        first = panel.for_outcome(0) if several else panel
        length = np.zeros(len(keep), int)
        length[keep] = first.length
        _count_exposure((timeline.each_outcome or [timeline])[0], first, length, audit)
    audit.close(panel.n, followed.outcomes[keep].sum())
    return panel, grid, entries[keep]


def _placed(timeline: Timeline, audit: Audit) -> StepGrid:
    return (place_visits if timeline.end is None else place_spans)(timeline, audit)


def _followed(timeline: Timeline, audit: Audit) -> tuple[StepGrid, FollowUp]:
    """The cells of a timeline with one outcome, and where each subject's follow-up stops."""
    grid = _placed(timeline, audit)
    refuse_reversed(timeline.columns.single, grid.censored, grid.outcome)
    followed = follow(grid, timeline.layout, audit)
    audit.columns.append(
        (grid.outcome_name, "outcome", _described(followed.outcome, timeline.columns))
    )
    return grid, followed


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
    if not scale.ordered:
        treated = np.abs(dose[:, None] - scale.amounts).argmin(1)
        names = [*map(scale.name, range(len(scale.values)))]
    elif panel.doses is not None:
        treated = dose >= (scale.lows or scale.values)[scale.split]
        names = [*scale.groups]
    elif timeline.layout.listed_levels or timeline.layout.dose_unit:
        treated, names = dose > dose.min(initial=np.inf), ["lower dose", "higher dose"]
        if timeline.layout.levels and len(levels := audit.levels[audit.name("treatment")]) == 2:
            names = levels
    time = np.bincount(treated, courses.until - courses.runs.time, len(names)) * (
        axis.every / axis.unit / axis.parts
    )
    events = np.bincount(treated[courses.event_run], courses.events, len(names))
    audit.cutting.exposure = list(zip(names, time.tolist(), events.tolist(), strict=True))
    exits = np.sort(courses.end[length > 0])
    ticks = np.arange(0, panel.steps + 1, panel.parts)
    audit.cutting.at_risk = (len(exits) - np.searchsorted(exits, ticks)).tolist()
    if not timeline.measured:
        counted = np.nansum(panel.outcome[np.arange(panel.n), panel.recorded.sum(1) - 1])
        outside = timeline.outcomes.value.sum() - counted
        audit.cutting.values.append((audit.name("outcome"), round(counted), 0, round(outside)))
