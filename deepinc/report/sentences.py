"""The assumptions of memory and of a sensitivity analysis, in plain sentences."""

from __future__ import annotations

import numpy as np

from deepinc.data.arrays import Array
from deepinc.report import text
from deepinc.report.findings import Findings
from deepinc.results.record import Record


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


def tipping_sentence(findings: Findings) -> str:
    record, ways, limits = findings.record, [], []
    for kind, words in (("confounding", _confounded), ("dropout", _informative)):
        point, limit = findings.tipping[kind]
        if _possible(point, findings.possible[kind]):
            ways.append(words(float(f"{point:.2g}"), record))
        if _possible(limit, findings.possible[kind]):
            limits.append(f"{kind} = {limit:.2g}")
    effect = f"The effect at δ = {findings.delta:g}{text.at(record, findings.time)}"
    effect += ", as estimated with neither shift," * record.settings.shifted
    sentence = f"{effect} would vanish if {'; or if '.join(ways)}."
    if not ways:
        sentence = f"{effect} would not vanish for any possible value of one parameter alone."
    if findings.tipping["confounding"][1] == 0:
        when = "with no shift" if record.settings.shifted else "already"
        return f"{sentence} Its interval includes 0 {when}."
    return sentence + f" Its interval would reach 0 at {' or at '.join(limits)}." * bool(limits)


def _possible(gamma: float, limits: Array) -> bool:
    return bool(np.isfinite(gamma) and limits[0] <= gamma <= limits[1])


def _gap(gamma: float, record: Record) -> str:
    return f"a {text.quantity(record)} {'higher' if gamma > 0 else 'lower'} by {abs(gamma):g}"


def _confounded(gamma: float, record: Record) -> str:
    who, under = "treated", "either treatment"
    if doses := record.panel.doses:
        who, under = (
            f"with a dose {'one level' if doses.levels else f'{doses.unit:g}'} higher",
            "any dose",
        )
    return (
        f"among people with the same history, those {who} at a step would have had "
        f"{_gap(gamma, record)} than the others, under {under}"
    )


def _informative(gamma: float, record: Record) -> str:
    return f"those who were lost had {_gap(gamma, record)} than missing at random predicts"
