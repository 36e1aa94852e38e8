"""Who was in the study: the participant flow, Table 1, and the unadjusted risk."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array, Label
from deepinc.data.durations import shown_time
from deepinc.data.panel import Panel
from deepinc.data.steps.history import ENTRY
from deepinc.data.study import Study
from deepinc.results.record import Record

MIN_SUBJECTS_SHOWN = 5  # a mean of fewer would all but show one subject's value


def fates(panel: Panel) -> dict[str, Array]:
    """Return a mask of the subjects for each way that follow-up can end. Each subject has one."""
    final = panel.outcome[np.arange(panel.n), panel.length - 1]
    event = (final == 1) & (panel.kind == "risk")
    stayed, last = panel.observed[:, -1] | event, panel.length == panel.steps
    # A mark on every last row says only that follow-up was complete.
    early = panel.ended & (~last | (not panel.ended[last & stayed & ~event].all()))
    other = "another" if panel.kind == "risk" else "a"
    return {
        "were lost before their last outcome was recorded": ~stayed & np.isnan(final),
        "were lost after a recorded outcome": ~stayed & ~np.isnan(final),
        "had the event": event,
        f"had {other} terminal event": early & ~event,
        "finished": stayed & ~event & ~early,
    }


def flow_table(study: Study) -> pd.DataFrame:
    """Return the participant flow: who was set aside, who was analysed, and how they ended."""
    stages = [(stage.what, stage.subjects) for stage in study.audit.flow if stage.counts_subjects]
    rows = [
        (f"set aside: {what}", -count) if count <= 0 else (what, count)
        for what, count in stages or [("analysed", study.panel.n)]
    ]
    rows += [
        (f"of whom {fate}", int(subjects.sum()))
        for fate, subjects in fates(study.panel).items()
        if subjects.any() or fate == "finished"
    ]
    return pd.DataFrame(rows, columns=["stage", "subjects"])


@dataclass(frozen=True, eq=False)
class Starters:
    """Those who start one arm or treatment, and the weights that make them like the others."""

    members: Array
    weights: Array | None  # None if the fit has no propensity score


def starters(record: Record, names: tuple[str, str]) -> dict[str, Starters]:
    """Group the subjects by their first treatment: by arm, or as the two `names` for no and yes.

    Arms are weighted by the inverse of their chance, as the estimates are. Otherwise overlap
    weights are used, which need no positivity.
    """
    panel, law = record.panel, None
    if record.fitted.predictions:
        law = record.fitted.mean_gates(np.arange(panel.n)).law((slice(None), 0))
    if record.settings.arms and panel.advice is not None:
        taken = panel.level[:, 0]
        weights = None if law is None else 1 / np.maximum(law[np.arange(panel.n), taken], 1e-8)
        arms = enumerate(record.settings.rule_names)
        return {name: Starters(panel.advice[:, 0, k] == taken, weights) for k, name in arms}
    treated = panel.treatment[:, 0]
    if treated.all() or not treated.any():
        return {}
    weights = None if law is None else np.abs(treated - law[:, panel.scale.split :].sum(1))
    return {names[0]: Starters(~treated, weights), names[1]: Starters(treated, weights)}


def table_one(study: Study, names: dict[str, str], arms: dict[str, Starters]) -> pd.DataFrame:
    """Return Table 1 as text: the baseline, and the covariates at the first step.

    Survey weights enter all but the counts.
    """
    panel, stayed = study.panel, study.panel.observed[:, -1]
    groups = [("all", np.ones(panel.n, bool)), *((name, arm.members) for name, arm in arms.items())]
    if not stayed.all():
        groups += [("stayed", stayed), ("left", ~stayed)]
    smd_weights = {"SMD": panel.weights} if arms else {}
    if arms and (weights := next(iter(arms.values())).weights) is not None:
        smd_weights["SMD, weighted"] = panel.weights * weights
    unit = "subjects" if panel.trial is None else "entries"
    rows = [[unit, *(f"{members.sum():,}" for _, members in groups), *[""] * len(smd_weights)]]
    for title, values, binary in _variables(study, names):
        places = None if binary else _decimal_places(values)
        summaries = [_summary_text(values[g], panel.weights[g], places) for _, g in groups]
        if title.startswith(ENTRY) and study.audit.dated and study.audit.first_entry is not None:
            title = "date of entry, median (quartiles)"
            summaries = [_date_quartiles(study.audit.first_entry + values[g]) for _, g in groups]
        differences = [
            _largest_smd(values, [*arms.values()], panel.weights, w) for w in smd_weights.values()
        ]
        rows.append([title, *summaries, *differences])
    titles = ["characteristic", *(name for name, _ in groups), *smd_weights]
    unique = [f"{name} (arm)" if name in titles[:k] else name for k, name in enumerate(titles)]
    return pd.DataFrame(rows, columns=unique)


def _date_quartiles(days: Array) -> str:
    if len(days) < 2 * MIN_SUBJECTS_SHOWN:
        return ""
    median, low, high = (
        shown_time(day, True) for day in np.quantile(days, [0.5, 0.25, 0.75]).round()
    )
    return f"{median} ({low} to {high})"


def _largest_smd(values: Array, arms: list[Starters], survey: Array, weights: Array) -> str:
    """Return the largest standardised mean difference of an arm from the first, as text.

    Its denominator is the pooled standard deviation before any weighting for treatment.
    """
    means, variances = [], []
    for arm in arms:
        rows = arm.members & ~np.isnan(values)
        if rows.sum() < MIN_SUBJECTS_SHOWN or not weights[rows].sum():
            return ""
        x = values[rows]
        means.append(np.average(x, weights=weights[rows]))
        centre = np.average(x, weights=survey[rows])
        variances.append(np.average((x - centre) ** 2, weights=survey[rows]))
    spreads = np.sqrt((np.array(variances[1:]) + variances[0]) / 2)
    if not spreads.all():
        return ""
    return f"{max((np.array(means[1:]) - means[0]) / spreads, key=abs):z.2f}"


def term_name(term: tuple[str, str], names: dict[str, str]) -> str:
    """Return the title of a (column, level) pair, under any label that `names` gives the column."""
    name, level = term
    title = names.get(name, name)
    return f"{title}: {level}" if level else title


def _variables(study: Study, names: dict[str, str]) -> Iterator[tuple[str, Array, bool]]:
    """Yield the title and values of each row of Table 1, and whether they are 0/1."""
    panel, (baseline, covariates) = study.panel, study.terms
    terms, users_columns = [*baseline, *covariates], {name for name, _, _ in study.audit.columns}
    columns = [*panel.baseline.T, *panel.covariates[:, 0].T]
    for name, of_column in groupby(zip(terms, columns, strict=True), lambda pair: pair[0][0]):
        shown = dict(of_column)
        missing = np.isnan(next(iter(shown.values())))
        if rare := [shown.pop(term) for term in [*shown] if term in study.rare_terms]:
            level = f"{len(rare)} rare categories" if len(rare) > 1 else "1 rare category"
            shown[name, level] = np.sum(rare, 0)
        for term, values in shown.items():
            if name in users_columns or np.ptp(np.nan_to_num(values)):  # else deepinc added it
                binary = bool(np.isin(values[~missing], (0, 1)).all())
                summary = "n (%)" if binary else "mean (SD)"
                yield f"{term_name(term, names)}, {summary}", values, binary
        if missing.any() and (name in users_columns or np.ptp(np.nan_to_num(values))):
            when = " at the first step" if name in dict(covariates) and panel.steps > 1 else ""
            yield f"{names.get(name, name)}: missing{when}, n (%)", missing * 1.0, True


def _decimal_places(values: Array) -> int:
    """Return the decimal places that show three figures of the standard deviation."""
    spread = np.nanstd(values) if (~np.isnan(values)).any() else 0
    return int(np.clip(2 - np.floor(np.log10(spread or 1)), 0, 12))


def _summary_text(values: Array, weights: Array, places: int | None) -> str:
    """Return "mean (SD)" or, without `places`, "count (percentage)"."""
    known = ~np.isnan(values)
    if known.sum() < MIN_SUBJECTS_SHOWN:
        return ""
    x, weights = values[known], weights[known]
    mean = np.average(x, weights=weights)
    if places is None:
        return f"{int(x.sum()):,} ({100 * mean:.1f})"
    spread = np.sqrt(np.average((x - mean) ** 2, weights=weights) * len(x) / (len(x) - 1))
    return f"{mean:z.{places}f} ({spread:.{places}f})"


def unadjusted_risk(panel: Panel) -> Array:
    """Return the Aalen-Johansen risk, (T,). Without competing events it is 1 - Kaplan-Meier."""
    at_risk = panel.weights @ panel.stays
    hazard, ending = (
        panel.weights @ rows / np.where(at_risk > 0, at_risk, np.inf)
        for rows in (panel.outcome == 1, panel.ends)
    )
    return np.cumsum(hazard * np.append(1, np.cumprod(1 - ending)[:-1]))


def unadjusted_name(panel: Panel) -> str:
    """Return the usual name of `unadjusted_risk` in this study."""
    return "Aalen-Johansen" if panel.has_competing_events else "Kaplan-Meier"


def at_risk(study: Study) -> dict[Label, int]:
    """Count those whose follow-up has not ended before each time, as R's survfit does."""
    panel, counts = study.panel, study.audit.cutting.at_risk
    times = panel.reported_times
    if counts:
        return dict(zip((0, *times), counts, strict=True))
    return dict(zip(times, panel.stays.sum(0)[panel.reported].tolist(), strict=True))


def at_risk_among(panel: Panel, members: Array) -> list[int]:
    """Count the members who are followed and free of the event, at time zero and each step."""
    going_on = panel.returns.copy()
    going_on[:, -1] = panel.recorded[:, -1] & ~panel.ends[:, -1]
    return [int(members.sum()), *going_on[members].sum(0)[panel.reported].tolist()]
