"""The finding, and the assumptions of memory and of a sensitivity analysis, in plain sentences."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from deepinc.data.arrays import Array
from deepinc.report import text
from deepinc.report.contents import Contents
from deepinc.report.effects import main_effects
from deepinc.report.question import question, words
from deepinc.results.participants import unadjusted_name, unadjusted_risk
from deepinc.results.record import Record


def headline(record: Record) -> str:
    """The finding for each outcome, in sentences."""
    finding = " ".join(map(_of_outcome, record.each_outcome))
    if not record.settings.sensitivity:
        return finding
    return f"Sensitivity analysis, with {text.assumption(record)}. {finding}"


def _of_outcome(record: Record) -> str:
    if len(record.grid.rules) < 2:
        return _fallback(record.each_rule[0]) + _finding(
            record.each_rule[0], not record.study.shared
        )
    effects = main_effects(record)
    sentences = [_compared(record, row) for row in effects[effects["reliable"]].to_dict("records")]
    if not sentences:
        kind = "arms" if record.settings.arms else "rules"
        return f"The {kind} cannot be compared reliably from these data; the warnings say why."
    if (
        record.settings.arms
        and np.inf in record.settings.deltas
        and effects["delta"].max() < np.inf
    ):
        sentences.append("Strict adherence, or per protocol, cannot be estimated reliably.")
    return (_fallback(record) if record.settings.arms else "") + " ".join(sentences)


def _compared(record: Record, row: dict[str, Any]) -> str:
    """One arm or rule against the first, at the same delta."""
    first, rule, delta, time = record.grid.rules[0], row["rule"], row["delta"], row["time"]
    estimates, units = text.overall(record.estimates), text.units(record)
    means = estimates[(estimates["time"] == time) & (estimates["delta"] == delta)].set_index("rule")
    places = units.places(*(means["conf_high"] - means["conf_low"])[[first, rule]])
    mean, other = (units.number(means["estimate"][name], places) for name in (rule, first))
    lost = not record.panel.observed[:, record.panel.times.index(time)].all()
    return (
        f"Had {question(record).following(rule, delta)}"
        f"{', and had nobody left the study' if lost else ''}, "
        f"the {text.quantity(record)}{text.at(record, time)} would have been {mean}, against "
        f"{other} with {text.rule_name(record, first)} ({_effect(record, row)})."
    )


def _effect(record: Record, row: Any) -> str:
    """A contrast with its interval."""
    settings = record.settings
    units, low, high = text.units(record, settings.scale), row["conf_low"], row["conf_high"]
    places, points = units.places(high - low), " percentage points" if units.factor == 100 else ""
    return (
        f"{text.SCALE_NAMES[settings.scale]} {units.number(row['estimate'], places)}{points}; "
        f"{100 * settings.level:g}% interval {units.limits(low, high, places)}"
    )


def _fallback(record: Record) -> str:
    """Says so if the finding is not for the last time, which a reader would take it to be."""
    last, time = record.panel.times[record.grid.horizons[-1]], text.main_time(record)
    if time == last:
        return ""
    what = (
        "No effect is reliable"
        if text.main_contrast(record) is not None
        else "Nothing can be estimated"
    )
    return f"{what}{text.at(record, last)}, so this falls back to {text.moment(record, time)}. "


def _finding(record: Record, observing: bool) -> str:
    settings, time, units = record.settings, text.main_time(record), text.units(record)
    row, estimates = text.main_contrast(record), text.overall(record.estimates)
    means = estimates[estimates["time"] == time].set_index("delta")
    chosen = means.loc[[settings.against, *([] if row is None else [row["delta"]])]]
    number = partial(units.number, places=units.places(*chosen["conf_high"] - chosen["conf_low"]))
    step, among = record.panel.times.index(time), settings.chosen_estimator.population
    lost = not record.panel.observed[:, step].all() and not among
    what = f"the {text.quantity(record)}{text.at(record, time)}{f' among {among}' * bool(among)}"
    observed = (
        "" if among or record.pooled or not observing else f" {_observed(record, step, number)}"
    )
    if row is None:
        if len(means) > 1 or not means["reliable"].all():
            return (
                "No change in treatment can be estimated reliably from these data; the warnings "
                "say why."
            )
        mean = number(means["estimate"].iloc[0])
        if lost:
            return f"Had nobody left the study, {what} would have been {mean}.{observed}"
        return f"As things are, {what} was {mean}."
    mean, other = (means["estimate"].loc[delta] for delta in (row["delta"], settings.against))
    asked, null = question(record), record.grid.policy.null
    when = "With treatment as it is" if row["delta"] == null else f"Had {asked.at(row['delta'])}"
    reference = "with treatment as it is" if lost else "as things are"
    if settings.against != null:
        reference = f"had {asked.at(settings.against)}"
    return (
        f"{when}{', and had nobody left the study' if lost else ''}, {what} would have been "
        f"{number(mean)}, against {number(other)} {reference} ({_effect(record, row)}).{observed}"
    )


def _observed(record: Record, step: int, number: Callable[[float], str]) -> str:
    panel = record.panel
    seen, y = panel.observed[:, step], np.nan_to_num(panel.carried_outcome[:, step])
    figure = number(np.average(y[seen], weights=panel.weights[seen]))
    meaning = f"Delta = {record.grid.policy.null:g} is treatment as it is, had nobody left"
    if seen.all():
        return f"{meaning}; nobody did, and the observed figure is {figure}."
    if panel.kind == "risk":
        risk = number(unadjusted_risk(panel)[step])
        return f"{meaning}; on these steps, the unadjusted {unadjusted_name(panel)} risk is {risk}."
    return f"{meaning}; among the {seen.sum():,} subjects observed, the mean is {figure}."


def memory_sentence(record: Record) -> str:
    return (
        f"This analysis assumes that treatment more than about {record.settings.memory} steps ago "
        "matters only through a person's present state."
    )


def shift_sentence(record: Record) -> str:
    settings = record.settings
    parts = [_confounded(settings.confounding, record)] * bool(settings.confounding)
    parts += [_informative(settings.dropout, record)] * bool(settings.dropout)
    return f"These results suppose that {', and that '.join(parts)}."


def tipping_sentence(contents: Contents) -> str:
    record, ways, limits = contents.record, [], []
    for kind, (point, limit) in contents.tipping.items():
        phrase = _confounded if kind == "confounding" else _informative
        if _possible(point, contents.possible[kind]):
            ways.append(phrase(float(f"{point:.2g}"), record))
        if _possible(limit, contents.possible[kind]):
            limits.append(f"{kind} = {limit:.2g}")
    whose = f" of {name}" if (name := text.rule_name(record)) else ""
    effect = f"The effect{whose} at δ = {contents.delta:g}{text.at(record, contents.time)}"
    effect += ", as estimated with neither shift," * record.settings.sensitivity
    sentence = f"{effect} would vanish if {'; or if '.join(ways)}."
    if not ways:
        sentence = f"{effect} would not vanish for any possible value of one parameter alone."
    if contents.tipping["confounding"][1] == 0:
        when = "with no shift" if record.settings.sensitivity else "already"
        return f"{sentence} Its interval includes 0 {when}."
    return sentence + f" Its interval would reach 0 at {' or at '.join(limits)}." * bool(limits)


def _possible(gamma: float, limits: Array) -> bool:
    return bool(np.isfinite(gamma) and limits[0] <= gamma <= limits[1])


def _gap(gamma: float, record: Record) -> str:
    return f"a {text.quantity(record)} {'higher' if gamma > 0 else 'lower'} by {abs(gamma):g}"


def _confounded(gamma: float, record: Record) -> str:
    who, under = words(record).higher, words(record).any_arm
    if not record.panel.scale.ordered:
        who, under = f"on {record.settings.rule_names[1]}", "any treatment"
    return (
        f"among people with the same history, those {who} at a step would have had "
        f"{_gap(gamma, record)} than the others, under {under}"
    )


def _informative(gamma: float, record: Record) -> str:
    return f"those who were lost had {_gap(gamma, record)} than missing at random predicts"
