"""Chooses the primary results: the time, deltas and contrasts that a report leads with."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array, Label
from deepinc.errors import InputError
from deepinc.estimation.reliability import THIN_ESS
from deepinc.results.question import step_of
from deepinc.results.record import Record
from deepinc.results.tables import EVERYONE, rule_contrasts

INTENTION_TO_TREAT, PER_PROTOCOL = "intention to treat", "per protocol"


def arm_estimand(delta: float) -> str:
    """Name what a delta estimates for an arm of a target trial."""
    return {1: INTENTION_TO_TREAT, np.inf: PER_PROTOCOL}.get(delta, f"δ = {delta:g}")


def overall(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows for the whole population, without those for subgroups."""
    return table[table["group"] == EVERYONE] if "group" in table else table


def reportable_contrasts(record: Record) -> pd.DataFrame:
    """Return the reliable contrasts that the user asked for.

    Those with a very small effective sample size are left out, unless there are no others.
    """
    contrasts = record.without_first_arm(overall(record.contrasts))
    deltas = set(record.settings.deltas) - {record.reference}
    if not deltas:
        deltas = {record.grid.policy.null} - {record.reference}
    rows = contrasts[contrasts["reliable"] & contrasts["delta"].isin(deltas)]
    ample = rows[rows["ess"] >= THIN_ESS]
    return ample if len(ample) else rows


def main_time(record: Record) -> Label:
    """Return the last time with a reliable contrast or, failing that, with an estimate."""
    estimates = overall(record.estimates)
    choices = reportable_contrasts(record), estimates.dropna(subset="estimate"), estimates
    return next(table for table in choices if len(table))["time"].tolist()[-1]


def chosen_step(record: Record, time: Label | None) -> int:
    """Return the step of `time`, which must be a horizon of the record. None is the main time."""
    if time is None:
        return record.panel.times.index(main_time(record))
    if (step := step_of(time, record.panel, "time")) not in record.grid.horizons:
        raise InputError(
            f"This result has no horizon {time}. Add it with result.estimate(horizons=...)."
        )
    return step


# The headline is about doubling the odds of treatment, or the nearest reliable delta to that.
HEADLINE_FACTOR = 2.0
MIN_FACTOR, MAX_FACTOR = 1e-9, 1e9  # stand in for 0 and infinity, whose logs are not finite


def finite_factors(record: Record, deltas: Array | float) -> Array:
    """Return deltas as multiplicative factors whose logs are finite."""
    return np.clip(record.grid.policy.as_factor(np.asarray(deltas)), MIN_FACTOR, MAX_FACTOR)


def main_contrast(record: Record) -> pd.Series[Any] | None:
    """Return the headline's row of the contrasts, or None if no contrast is reliable.

    The choice goes by delta alone, and never by the size of the effect.
    """
    rows = reportable_contrasts(record)
    rows = rows[rows["time"] == main_time(record)]
    if rows.empty:
        return None
    against = finite_factors(record, record.settings.against)
    if against != 1:
        wanted = 1 / float(against)  # the opposite intervention, such as always against never
    elif record.settings.rules:
        wanted = MAX_FACTOR  # as near to strict adherence as is reliable
    else:
        wanted = HEADLINE_FACTOR
    distance = np.abs(np.log(finite_factors(record, rows["delta"].to_numpy()) / wanted))
    return rows.iloc[int(distance.argmin())]


def shown_deltas(record: Record, max_count: int = 7) -> list[float]:
    """Return the deltas that tables and figures show: all if few, or round ones and the ends."""
    deltas, factors = record.grid.deltas, record.grid.policy.as_factor(record.grid.deltas)
    if len(deltas) <= max_count:
        return deltas.tolist()
    finite = np.flatnonzero((factors > 0) & np.isfinite(factors))
    targets = (0.5, 1, 2) if factors[0] < 1 else (1, 2, 4)
    near = [finite[np.abs(np.log(factors[finite] / target)).argmin()] for target in targets]
    return deltas[np.unique([*near, finite[0], finite[-1], 0, len(deltas) - 1])].tolist()


def main_effects(record: Record) -> pd.DataFrame:
    """Return one outcome's main contrasts, with a column `comparison` that names each.

    With arms, they are both ends of each arm's curve. With several rules, each is against the
    first. Otherwise there is one row. A row that is not reliable is given if no other will do.
    """
    if record.settings.arms:
        return _arm_effects(record)
    if len(record.grid.rules) > 1:
        return _rule_effects(record)
    row, contrasts = main_contrast(record), overall(record.contrasts)
    rows = contrasts[contrasts["delta"] != record.reference].tail(1)
    if row is not None:
        rows = contrasts.loc[[row.name]]
    names = [f"δ = {delta:g} against {record.reference:g}" for delta in rows["delta"]]
    return rows.assign(comparison=names)


def ends_coincide(record: Record) -> bool:
    """Say whether per protocol is intention to treat, since nobody leaves the arm they start."""
    panel = record.panel
    if panel.advice is None or not (panel.steps == 1 or all(panel.absorbing)):
        return False
    return bool((panel.advice == panel.advice[:, :1])[panel.present].all())


def _arm_effects(record: Record) -> pd.DataFrame:
    """Return each arm against the first, at delta = 1 and at the largest reliable delta."""
    first, *others = record.grid.rules
    contrasts, tables = overall(record.contrasts), []
    contrasts = contrasts[contrasts["time"] == main_time(record)]
    one_end = ends_coincide(record)
    for arm in others:
        rows = contrasts[contrasts["rule"] == arm]
        reliable = rows[rows["reliable"] & rows.index.isin(reportable_contrasts(record).index)]
        strictest = (reliable if len(reliable) else rows)["delta"].max()
        rows = rows[rows["delta"].isin([1, strictest])]
        if one_end and rows["reliable"].all():
            rows = rows.head(1)
        names = [f"{arm} against {first}, {arm_estimand(delta)}" for delta in rows["delta"]]
        tables.append(rows.assign(comparison=names))
    return pd.concat(tables)


def _rule_effects(record: Record) -> pd.DataFrame:
    """Return each rule against the first, at the last time and delta that are reliable."""
    first, tables = record.grid.rules[0], []
    contrasts = overall(rule_contrasts(record, first, record.settings.scale))
    for rule, rows in contrasts.groupby("rule", sort=False):
        reliable = rows[rows["reliable"] & (rows["delta"] != record.grid.policy.null)]
        # The last row has the latest time, and its largest delta.
        last = (reliable if len(reliable) else rows).tail(1)
        name = f"rule {rule} against {first}, δ = {last['delta'].iloc[0]:g}"
        tables.append(last.assign(comparison=name))
    return pd.concat(tables)
