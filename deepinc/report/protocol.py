"""Describes the target trial that a study emulates, and its person-time and events."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from deepinc.data.layout import Layout
from deepinc.data.treatments import PART
from deepinc.report import text
from deepinc.report.question import question
from deepinc.results.record import Record

MAX_LISTED_CODES = 20  # keeps the table readable; config.yaml has them all


def protocol_table(record: Record) -> pd.DataFrame:
    """Return the target trial's protocol. Empty without spans, criteria, arms or trials."""
    layout, settings, audit = record.origin.layout, record.settings, record.study.audit
    if not (audit.cutting.exposure or layout.eligible or layout.trials or settings.arms):
        return pd.DataFrame()
    names = text.column_labels(record)

    def described(columns: Iterable[Any], separator: str) -> str:
        return separator.join(
            _with_definition(str(n), layout, names.get(str(n), "")) for n in columns
        )

    outcomes = described([outcome.outcome for outcome in record.each_outcome], " and ")
    outcomes = f"The outcome{'s are' if record.further else ' is'} {outcomes}"
    if layout.event and record.further:
        outcomes += f". The events are {', '.join(map(str, layout.event))}"
    elif layout.event:
        outcomes += f" = {_either(layout.event)}"
    ends = []
    if record.panel.kind == "risk":
        ends.append("the outcome in question" if record.further else "the outcome")
    if layout.competing:
        outcomes += f". Follow-up ends without it at {described(layout.competing, ' or ')}"
        ends.append("a competing event")
    if layout.controls:
        outcomes += f". The negative controls are {described(layout.controls, ', ')}"
    stop = described(audit.names("stop"), "") or layout.closed or "the last record"
    ends.append(f"the end of the records ({stop})")
    zero, among = time_zero(layout), settings.chosen_estimator.population
    treatment = described(audit.names(PART) or [audit.name("treatment")], " or ")
    rows = {
        "Eligibility": eligibility(layout),
        "Time zero": zero[0].upper() + zero[1:],
        "Strategies": f"What would have happened had {question(record).strategy}, against "
        f"{text.reference_name(record)}. The treatment is {treatment}",
        "Outcome": outcomes,
        "Follow-up": f"From time zero to the first of {', '.join(ends)} and "
        f"{text.moment(record, record.panel.times[-1])}",
        "Estimand": f"The {text.quantity(record)} under those strategies, compared by the "
        f"{text.SCALE_NAMES[settings.scale]}, {f'among {among}' if among else 'had nobody left'}",
    }
    if settings.arms:
        rows["Estimand"] += ". " + question(record).scale_note.removesuffix(".")
    return pd.DataFrame({"component": list(rows), "emulation": [f"{r}." for r in rows.values()]})


def time_zero(layout: Layout) -> str:
    """Say when follow-up starts, as a phrase."""
    if layout.entry:
        entries = _either(_with_definition(name, layout) for name in layout.entries)
        zero = f"each subject's first record of {entries}"
        if layout.eligible:
            zero += " at which they were eligible"
    elif not layout.has_records:
        zero = "each subject's entry" if layout.clock == "entry" else "a common origin"
    else:
        zero = "the start of each subject's records"
        if layout.start:
            zero += f" ({layout.start})"
        if layout.lookback:
            zero += f", plus {layout.lookback}"
    if layout.trials:
        return f"the start of each of up to {layout.trials} trials, a step apart from {zero}"
    return zero


def eligibility(layout: Layout) -> str:
    """Say who is in the study, as a sentence without its full stop."""
    requirements = []
    if layout.entry:
        requirements.append(f"a record of {_either(layout.entries)}")
    if layout.lookback:
        requirements.append(f"{layout.lookback} of complete records before time zero")
    if layout.exclude:
        requirements.append(
            f"no earlier record of {_either(_with_definition(n, layout) for n in layout.exclude)}"
        )
    requirements.append("follow-up and a known treatment at time zero")
    sentence = f"Subjects with {'; '.join(requirements)}"
    criteria = [rule if n == rule else f"{n} ({rule})" for n, rule in layout.criteria.items()]
    return (
        f"{sentence}, who then met these criteria: {'; '.join(criteria)}" if criteria else sentence
    )


def _with_definition(name: str, layout: Layout, label: str = "") -> str:
    """Return a name or its label, with its codes, expression, supply and grace if it has any."""
    entry, details = (layout.define or {}).get(name, {}), []
    for key in ("codes", "concepts"):
        if (codes := entry.get(key, [name])) != [name]:
            listed = ", ".join(codes[:MAX_LISTED_CODES])
            if len(codes) > MAX_LISTED_CODES:
                listed += f" and {len(codes) - MAX_LISTED_CODES:,} more"
            details.append(f"concepts: {listed}" if key == "concepts" else listed)
    if "expression" in entry:
        details.append(entry["expression"])
    details += [f"{key} {entry[key]}" for key in ("supply", "grace") if key in entry]
    return f"{label or name} ({'; '.join(details)})" if details else label or name


def _either(values: Iterable[object]) -> str:
    return " or ".join(map(str, values))


def rates_table(record: Record) -> pd.DataFrame:
    """Return person-time, events and crude rates by treatment, counted on the exact times."""
    audit, rows = record.study.audit, record.study.audit.cutting.exposure
    table = pd.DataFrame(rows, columns=["treatment", "person-time", "events"]).set_index(
        "treatment"
    )
    table.loc["all"] = table.sum()
    per_year = {"day": 365.25, "month": 12, "year": 1}.get(audit.unit or "")
    time, events = table["person-time"] / (per_year or 1), table["events"]
    unit = "person-years" if per_year else "units of person-time"
    columns = {"person-years" if per_year else "person-time": time.map("{:,.1f}".format)}
    if not record.panel.at_ends and events.sum():
        # A power of ten that puts the overall rate between 10 and 100, where it can.
        per = int(10 ** np.clip(np.ceil(np.log10(time["all"] / events["all"])) + 1, 2, 9))
        rates = per * events / time.where(time > 0)
        columns["events"] = events.map("{:,.0f}".format)
        columns[f"rate per {per:,} {unit}"] = rates.map("{:,.1f}".format).where(time > 0, "")
    return pd.DataFrame(columns).reset_index() if rows else pd.DataFrame()
