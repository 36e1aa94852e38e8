"""How a report writes a run's columns, outcome, times and numbers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from deepinc.data.arrays import Label
from deepinc.data.names import fold
from deepinc.estimation.contrasts import SCALES
from deepinc.estimation.sensitivity import PARAMETERS
from deepinc.results.record import Record

SCALE_NAMES = {scale: scale.replace("_", " ") for scale in SCALES}
MAX_PLACES = 12  # decimals, so that rounding error is not printed


def column_labels(record: Record) -> dict[str, str]:
    """Return the label of each column that has one: the user's, or else the file's."""
    audit, users_labels = record.study.audit, record.settings.labels or {}
    labels = {fold(name): label for name, label in (audit.labels | users_labels).items()}
    return {name: labels[fold(name)] for name, _, _ in audit.columns if fold(name) in labels}


def role_name(record: Record, role: str) -> str:
    """Return the label, or else the name, of the column in a role such as "treatment"."""
    column = record.study.audit.name(role)
    return column_labels(record).get(column, column)


def group_name(record: Record, group: Label) -> str:
    """Name a subgroup, as in "sex: F". If `by` has several columns, its label does so already."""
    return str(group) if record.panel.group.ndim > 1 else f"{role_name(record, 'by')}: {group}"


def assumption(record: Record) -> str:
    """Return a sensitivity analysis's parameters, as in "dropout = 0.1", or "" if it has none."""
    gammas = {kind: getattr(record.settings, kind) for kind in PARAMETERS}
    return " and ".join(f"{kind} = {gamma:g}" for kind, gamma in gammas.items() if gamma)


def quantity(record: Record) -> str:
    """Name what is estimated, as in "cumulative risk of stroke"."""
    name, layout = role_name(record, "outcome"), record.origin.layout
    event, counted = layout.event, layout.count_events
    for endpoint in record.panel.endpoints:
        event, counted = endpoint.event, endpoint.counted
    if event and list(map(str, event)) != ["1"]:
        name += f" = {' or '.join(map(str, event))}"
    if counted:
        return f"mean count of {name}"
    kinds = {"risk": "cumulative risk of", "binary": "probability of", "continuous": "mean"}
    return f"{kinds[record.panel.kind]} {name}"


def effect_name(record: Record) -> str:
    """Name the contrast, as in "ratio against δ = 1"."""
    return f"{scale_name(record)} against {reference_name(record)}"


def reference_name(record: Record) -> str:
    """Name what the contrasts are against: a delta, or the first arm."""
    if record.reference is None:
        return record.settings.rule_names[0]
    return f"δ = {record.reference:g}"


def rule_name(record: Record, name: str | None = None) -> str:
    """Name a rule or an arm for a legend. The default is that of a record of a single rule."""
    if name is None and not record.settings.rule_names:
        return ""
    if name is None:
        name = record.settings.rule_names[record.grid.policy.rule if record.settings.arms else 0]
    return name if record.settings.arms else f"rule {name}"


def time_name(record: Record) -> str:
    """Return the word that goes before a time, such as "month" or "step"."""
    audit = record.study.audit
    labels = [column_labels(record).get(audit.name(role)) for role in ("stop", "time")]
    # Numbers have no unit until their column has a label.
    if audit.unit == "time" and any(labels):
        return str(labels[0] or labels[1])
    has_column = record.origin.layout.clock == "study" and role_name(record, "time") != "(time)"
    return audit.unit or (role_name(record, "time") if has_column else "step")


def moment(record: Record, time: Label) -> str:
    """Name a time, as in "month 12"."""
    return f"{time_name(record)} {time}"


def at_time(record: Record, time: Label) -> str:
    """Return a phrase such as " at month 12", or "" for a point treatment."""
    return "" if record.study.audit.unit == "" else f" at {moment(record, time)}"


def scope(record: Record) -> str:
    """Say when and where the intervention acts, as in "at every step where age > 65"."""
    window, only = record.settings.window, record.settings.only
    every = "at every visit attended" if record.panel.unseen.any() else "at every step"
    if record.settings.arms:
        every = every.replace("every", "every later")
    elif record.study.audit.unit == "" or all(record.panel.absorbing):
        every = "at the start"
    if window is None:
        when = every
    elif window[0] == window[1]:
        when = f"at {moment(record, window[0])} alone"
    else:
        when = f"from {moment(record, window[0])} to {window[1]}"
    if not only:
        return when
    if fold(only) in (fold(name) for name, _, _ in record.study.audit.columns):
        return f"{when} on the rows that {only} marks"
    return f"{when} where {only}"


@dataclass(frozen=True)
class Units:
    """Writes numbers of one kind, such as percentages, with decimals to suit their intervals."""

    factor: float = 1.0  # 100 for percentages
    suffix: str = ""
    min_places: int = 0

    def places(self, *widths: float) -> int:
        """Return enough decimals to show two figures of a quarter of the narrowest interval."""
        error = min((w for w in widths if 0 < w < np.inf), default=0.04) * self.factor / 4
        return int(np.clip(1 - np.floor(np.log10(error)), self.min_places, MAX_PLACES))

    def number(self, value: float, places: int) -> str:
        """Write one number, or "" for NaN."""
        return "" if np.isnan(value) else f"{value * self.factor:z.{places}f}{self.suffix}"

    def limits(self, low: float, high: float, places: int) -> str:
        """Write an interval as "low to high", or "" if there is none."""
        if np.isnan(low):
            return ""
        # Add decimals until no limit rounds to 0, which would hide its sign.
        while 0 < min(abs(low), abs(high)) * self.factor * 10**places < 0.5 and places < MAX_PLACES:
            places += 1
        return f"{self.number(low, places)} to {self.number(high, places)}"

    def column_places(self, rows: pd.DataFrame, *kinds: str) -> int:
        """Return the decimals for a whole column, enough that no limit rounds to 0.

        `kinds` names the limits that will be shown: "conf", "band" or both.
        """
        widths = (rows["conf_high"] - rows["conf_low"]).where(lambda width: width > 0)
        places = self.places(widths.quantile(0.25))
        columns = [f"{kind}_{end}" for kind in kinds for end in ("low", "high")]
        limits = np.abs(rows[columns].to_numpy(float))
        nearest = limits[limits > 0].min(initial=np.inf) * self.factor
        while nearest * 10**places < 0.5 and places < MAX_PLACES:
            places += 1
        return places

    def intervals(self, rows: pd.DataFrame) -> list[str]:
        """Write each row's estimate with its pointwise interval, all to the same decimals."""
        places = self.column_places(rows, "conf")
        return [self.interval(row, places) for row in rows.to_dict("records")]

    def interval(self, row: Any, places: int | None = None) -> str:
        """Write an estimate with its pointwise interval, as in "0.21 (0.15 to 0.27)"."""
        estimate, low, high = (row[name] for name in ("estimate", "conf_low", "conf_high"))
        places = self.places(high - low) if places is None else places
        written = f"{self.number(estimate, places)} ({self.limits(low, high, places)})"
        return "" if np.isnan(estimate) else written


PERCENT = Units(100, "%")


def units(record: Record, scale: str | None = None) -> Units:
    """Return the units of the estimates or, given a scale, of their contrasts."""
    if scale not in (None, "difference"):
        return Units(min_places=2)
    if record.panel.kind == "continuous":
        return Units()
    return Units(100) if scale else PERCENT


def scale_name(record: Record, scale: str | None = None) -> str:
    """Name a contrast's scale, as in "difference in percentage points"."""
    scale = scale or record.settings.scale
    if units(record, scale).factor == 100:
        return f"{SCALE_NAMES[scale]} in percentage points"
    return SCALE_NAMES[scale]


def decimals(record: Record) -> int:
    """Return enough decimals to show two figures of a typical standard error."""
    errors = record.estimates["std_error"]
    typical = errors[errors > 0].median()
    return 3 if np.isnan(typical) else int(np.clip(1 - np.floor(np.log10(typical)), 0, MAX_PLACES))
