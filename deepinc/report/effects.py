"""The few contrasts that stand for a result, as its headline and its forest plots give them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from deepinc.report import text
from deepinc.results.record import Record
from deepinc.results.tables import rule_contrasts

INTENTION_TO_TREAT, PER_PROTOCOL = "intention to treat", "per protocol"


def end_name(delta: float) -> str:
    """A point on the curve of an arm."""
    return {1: INTENTION_TO_TREAT, np.inf: PER_PROTOCOL}.get(delta, f"δ = {delta:g}")


def main_effects(record: Record) -> pd.DataFrame:
    """For one outcome, rows of everyone's contrasts, with a column `comparison` that names each.

    With arms, they are both ends of each arm's curve. With several rules, each is against the
    first. Otherwise there is one row. A row that is not reliable is given if no other will do.
    """
    if record.settings.arms:
        return _of_arms(record)
    if len(record.grid.rules) > 1:
        return _of_rules(record)
    row, contrasts = text.main_contrast(record), text.overall(record.contrasts)
    rows = contrasts[contrasts["delta"] != record.reference].tail(1)
    if row is not None:
        rows = contrasts.loc[[row.name]]
    names = [f"δ = {delta:g} against {record.reference:g}" for delta in rows["delta"]]
    return rows.assign(comparison=names)


def _of_arms(record: Record) -> pd.DataFrame:
    first, *others = record.grid.rules
    contrasts, tables = text.overall(record.contrasts), []
    contrasts = contrasts[contrasts["time"] == text.main_time(record)]
    for arm in others:
        rows = contrasts[contrasts["rule"] == arm]
        sound = rows[rows["reliable"] & rows.index.isin(text.quotable(record).index)]
        strictest = (sound if len(sound) else rows)["delta"].max()
        rows = rows[rows["delta"].isin([1, strictest])]
        names = [f"{arm} against {first}, {end_name(delta)}" for delta in rows["delta"]]
        tables.append(rows.assign(comparison=names))
    return pd.concat(tables)


def _of_rules(record: Record) -> pd.DataFrame:
    first, tables = record.grid.rules[0], []
    contrasts = text.overall(rule_contrasts(record, first, record.settings.scale))
    for rule, rows in contrasts.groupby("rule", sort=False):
        sound = rows[rows["reliable"] & (rows["delta"] != record.grid.policy.null)]
        last = (sound if len(sound) else rows).tail(1)  # the latest time, and its largest delta
        name = f"rule {rule} against {first}, δ = {last['delta'].iloc[0]:g}"
        tables.append(last.assign(comparison=name))
    return pd.concat(tables)
