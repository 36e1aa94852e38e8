"""Writes the headline, and the sentences on memory and on sensitivity analysis."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from deepinc.data.arrays import Array
from deepinc.report import primary, text
from deepinc.report.contents import Contents
from deepinc.report.question import question, treatment_words
from deepinc.results.participants import unadjusted_name, unadjusted_risk
from deepinc.results.record import Record


def headline(record: Record) -> str:
    """State the main result for each outcome, in sentences."""
    finding = " ".join(map(_outcome_headline, record.each_outcome))
    if record.settings.arms and primary.ends_coincide(record):
        finding += " Nobody changes arm, so intention to treat is also per protocol."
    if not record.settings.sensitivity:
        return finding
    return f"Sensitivity analysis, with {text.assumption(record)}. {finding}"


def _outcome_headline(record: Record) -> str:
    if len(record.grid.rules) < 2:
        only_rule = record.each_rule[0]
        sentence = _effect_sentence(only_rule, with_observed=not record.study.shared)
        return _fallback_note(only_rule) + sentence
    effects = primary.main_effects(record)
    sentences = [
        _rule_sentence(record, row) for row in effects[effects["reliable"]].to_dict("records")
    ]
    if not sentences:
        kind = "arms" if record.settings.arms else "rules"
        return f"The {kind} cannot be compared reliably from these data; the warnings say why."
    if not record.settings.arms:
        return " ".join(sentences)
    strict_asked = np.inf in record.settings.deltas and not primary.ends_coincide(record)
    if strict_asked and effects["delta"].max() < np.inf:
        sentences.append("Strict adherence, or per protocol, cannot be estimated reliably.")
    return _fallback_note(record) + " ".join(sentences)


def _rule_sentence(record: Record, row: dict[str, Any]) -> str:
    """Compare one arm or rule with the first, at the same delta."""
    first, rule, delta, time = record.grid.rules[0], row["rule"], row["delta"], row["time"]
    estimates, units = primary.overall(record.estimates), text.units(record)
    means = estimates[(estimates["time"] == time) & (estimates["delta"] == delta)].set_index("rule")
    places = units.places(*(means["conf_high"] - means["conf_low"])[[first, rule]])
    mean, other = (units.number(means["estimate"][name], places) for name in (rule, first))
    lost = not record.panel.observed[:, record.panel.times.index(time)].all()
    return (
        f"Had {question(record).following(rule, delta)}"
        f"{', and had nobody left the study' if lost else ''}, "
        f"the {text.quantity(record)}{text.at_time(record, time)} would have been {mean}, against "
        f"{other} with {text.rule_name(record, first)} ({_effect(record, row)})."
    )


def _effect(record: Record, row: Any) -> str:
    """Write a contrast with its interval, as in "ratio 0.80; 95% interval 0.70 to 0.91"."""
    settings = record.settings
    units, low, high = text.units(record, settings.scale), row["conf_low"], row["conf_high"]
    places, points = units.places(high - low), " percentage points" if units.factor == 100 else ""
    return (
        f"{text.SCALE_NAMES[settings.scale]} {units.number(row['estimate'], places)}{points}; "
        f"{100 * settings.level:g}% interval {units.limits(low, high, places)}"
    )


def _fallback_note(record: Record) -> str:
    """Say so if the headline is not for the last time, which a reader would take it to be."""
    last, time = record.panel.times[record.grid.horizons[-1]], primary.main_time(record)
    if time == last:
        return ""
    what = (
        "No effect is reliable"
        if primary.main_contrast(record) is not None
        else "Nothing can be estimated"
    )
    return (
        f"{what}{text.at_time(record, last)}, so this falls back to {text.moment(record, time)}. "
    )


def _effect_sentence(record: Record, with_observed: bool) -> str:
    """State the main contrast or, if there is none, the mean with treatment as it is."""
    settings, time, units = record.settings, primary.main_time(record), text.units(record)
    row, estimates = primary.main_contrast(record), primary.overall(record.estimates)
    means = estimates[estimates["time"] == time].set_index("delta")
    chosen = means.loc[[settings.against, *([] if row is None else [row["delta"]])]]
    number = partial(units.number, places=units.places(*chosen["conf_high"] - chosen["conf_low"]))
    step, among = record.panel.times.index(time), settings.chosen_estimator.population
    lost = not record.panel.observed[:, step].all() and not among
    what = f"the {text.quantity(record)}{text.at_time(record, time)}"
    if among:
        what += f" among {among}"
    observed = ""
    if with_observed and not among and not record.pooled:
        observed = f" {_observed_sentence(record, step, number)}"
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


def _observed_sentence(record: Record, step: int, number: Callable[[float], str]) -> str:
    """Give the unadjusted figure, for comparison with treatment as it is."""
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
    """State what an analysis with limited memory assumes."""
    return (
        f"This analysis assumes that treatment more than about {record.settings.memory} steps ago "
        "matters only through a person's present state."
    )


def sensitivity_sentence(record: Record) -> str:
    """State the confounding and informative dropout that a sensitivity analysis assumes."""
    settings = record.settings
    assumed = []
    if settings.confounding:
        assumed.append(_confounding_phrase(settings.confounding, record))
    if settings.dropout:
        assumed.append(_dropout_phrase(settings.dropout, record))
    return f"These results suppose that {', and that '.join(assumed)}."


def tipping_sentence(contents: Contents) -> str:
    """Say how much confounding or informative dropout would explain the effect away."""
    record, ways, limits = contents.record, [], []
    for kind, (point, limit) in contents.tipping.items():
        phrase = _confounding_phrase if kind == "confounding" else _dropout_phrase
        if _within(point, contents.parameter_limits[kind]):
            ways.append(phrase(float(f"{point:.2g}"), record))
        if _within(limit, contents.parameter_limits[kind]):
            limits.append(f"{kind} = {limit:.2g}")
    whose = f" of {name}" if (name := text.rule_name(record)) else ""
    effect = f"The effect{whose} at δ = {contents.delta:g}{text.at_time(record, contents.time)}"
    if record.settings.sensitivity:
        effect += ", as estimated with neither shift,"
    sentence = f"{effect} would vanish if {'; or if '.join(ways)}."
    if not ways:
        sentence = f"{effect} would not vanish for any possible value of one parameter alone."
    if contents.tipping["confounding"][1] == 0:
        when = "with no shift" if record.settings.sensitivity else "already"
        return f"{sentence} Its interval includes 0 {when}."
    if limits:
        return f"{sentence} Its interval would reach 0 at {' or at '.join(limits)}."
    return sentence


def _within(gamma: float, limits: Array) -> bool:
    return bool(np.isfinite(gamma) and limits[0] <= gamma <= limits[1])


def _difference_phrase(gamma: float, record: Record) -> str:
    return f"a {text.quantity(record)} {'higher' if gamma > 0 else 'lower'} by {abs(gamma):g}"


def _confounding_phrase(gamma: float, record: Record) -> str:
    who, under = treatment_words(record).higher, treatment_words(record).any_arm
    if not record.panel.scale.ordered:
        who, under = f"on {record.settings.rule_names[1]}", "any treatment"
    return (
        f"among people with the same history, those {who} at a step would have had "
        f"{_difference_phrase(gamma, record)} than the others, under {under}"
    )


def _dropout_phrase(gamma: float, record: Record) -> str:
    difference = _difference_phrase(gamma, record)
    return f"those who were lost had {difference} than missing at random predicts"
