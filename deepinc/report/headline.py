"""The finding in a sentence, and what delta = 1 means beside what was observed."""

from __future__ import annotations

import numpy as np

from deepinc.report import text
from deepinc.results.record import Record


def headline(record: Record) -> str:
    finding = _finding(record)
    if not record.settings.shifted:
        return finding
    return f"Sensitivity analysis, with {text.assumption(record)}. {finding}"


def _finding(record: Record) -> str:
    settings, time, places = record.settings, text.main_time(record), text.digits(record)
    row, estimates = text.main_contrast(record), text.overall(record.estimates)
    means = estimates[estimates["time"] == time].set_index("delta")
    step, among = record.panel.times.index(time), settings.chosen_estimator.population
    lost = not record.panel.observed[:, step].all() and not among
    what = f"the {text.quantity(record)}{text.at(record, time)}{f' among {among}' * bool(among)}"
    observed = "" if among or record.pooled else f" {_observed(record, step, places)}"
    if row is None:
        if len(means) > 1 or not means["reliable"].all():
            return (
                "No change in the odds of treatment can be estimated reliably from these data; the "
                "warnings say why."
            )
        mean = f"{means['estimate'].iloc[0]:z.{places}f}"
        if lost:
            return f"Had nobody left the study, {what} would have been {mean}.{observed}"
        return f"As things are, {what} was {mean}."
    mean, other = (means["estimate"].loc[delta] for delta in (row["delta"], settings.against))
    when = (
        "With treatment as it is" if row["delta"] == 1 else f"Had {_change(row['delta'], record)}"
    )
    reference = "with treatment as it is" if lost else "as things are"
    if settings.against != 1:
        reference = f"had {_change(settings.against, record)}"
    shown = places if settings.scale == "difference" else 3
    return (
        f"{when}{', and had nobody left the study' * lost}, {what} would have been "
        f"{mean:z.{places}f}, against {other:z.{places}f} {reference} "
        f"({text.SCALE_NAMES[settings.scale]} {row['estimate']:z.{shown}f}; "
        f"{100 * settings.level:g}% interval {row['conf_low']:z.{shown}f} to "
        f"{row['conf_high']:z.{shown}f}).{observed}"
    )


def _change(delta: float, record: Record) -> str:
    treatment, scope = text.named(record, "treatment"), text.scope(record)
    if delta in (0, np.inf) and (doses := record.panel.doses):
        return f"everyone had the dose {doses.name(0 if delta == 0 else -1)} ({treatment}) {scope}"
    if delta in (0, np.inf) and text.two_doses(record):
        return f"everyone had the {'lower' if delta == 0 else 'higher'} dose ({treatment}) {scope}"
    if delta in (0, np.inf):
        return f"{'nobody' if delta == 0 else 'everyone'} been treated ({treatment}) {scope}"
    how = {2: "doubled", 0.5: "halved"}.get(delta, f"multiplied by {delta:g}")
    return f"the {text.odds(record)} ({treatment}) been {how} {scope}"


def _observed(record: Record, step: int, places: int) -> str:
    panel = record.panel
    seen, y = panel.observed[:, step], np.nan_to_num(panel.carried_outcome[:, step])
    # An event is always seen, so the share among those still observed would be far too high.
    counted = seen | (panel.kind == "risk")
    figure = f"{np.average(y[counted], weights=panel.weights[counted]):z.{places}f}"
    meaning = "Delta = 1 is treatment as it is, had nobody left"
    if seen.all():
        return f"{meaning}; nobody did, and the observed figure is {figure}."
    if panel.kind == "risk":
        return f"{meaning}; the share of all subjects observed to have the event is {figure}."
    return f"{meaning}; among the {seen.sum():,} subjects observed, the mean is {figure}."
