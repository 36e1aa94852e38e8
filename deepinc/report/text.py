"""The words for a run's outcome, times and intervention, and the cells that stand for it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from deepinc.data.arrays import Label
from deepinc.data.names import fold
from deepinc.errors import InputError
from deepinc.estimation.contrasts import SCALES
from deepinc.estimation.reliability import THIN_ESS
from deepinc.estimation.sensitivity import PARAMETERS
from deepinc.results.question import step_of
from deepinc.results.record import Record
from deepinc.results.tables import EVERYONE

SCALE_NAMES = {scale: scale.replace("_", " ") for scale in SCALES}


def overall(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["group"] == EVERYONE] if "group" in table else table


def names(record: Record) -> dict[str, str]:
    """The labels of the columns that have one: the user's, or else the file's."""
    audit, own = record.study.audit, record.settings.labels or {}
    given = {fold(name): label for name, label in (audit.labels | own).items()}
    return {name: given[fold(name)] for name, _, _ in audit.columns if fold(name) in given}


def named(record: Record, role: str) -> str:
    column = record.study.audit.name(role)
    return names(record).get(column, column)


def group_name(record: Record, group: Label) -> str:
    """A subgroup with its column. If `by` names several, each label has that already."""
    return str(group) if record.panel.group.ndim > 1 else f"{named(record, 'by')}: {group}"


def assumption(record: Record) -> str:
    """That of a sensitivity analysis, in brief; or nothing."""
    gammas = {kind: getattr(record.settings, kind) for kind in PARAMETERS}
    return " and ".join(f"{kind} = {gamma:g}" for kind, gamma in gammas.items() if gamma)


def quantity(record: Record) -> str:
    """What is estimated, as in "cumulative risk of stroke"."""
    name, layout = named(record, "outcome"), record.origin.layout
    event, counted = layout.event, layout.count_events
    for endpoint in record.panel.endpoints:
        event, counted = endpoint.event, endpoint.counted
    name += f" = {' or '.join(map(str, event))}" if event and list(map(str, event)) != ["1"] else ""
    if counted:
        return f"mean count of {name}"
    kinds = {"risk": "cumulative risk of", "binary": "probability of", "continuous": "mean"}
    return f"{kinds[record.panel.kind]} {name}"


def effect_name(record: Record) -> str:
    return f"{scale_name(record)} against {reference_name(record)}"


def reference_name(record: Record) -> str:
    """What the contrasts are against: a delta, or the first arm."""
    if record.reference is None:
        return record.settings.rule_names[0]
    return f"δ = {record.reference:g}"


def rule_name(record: Record, name: str | None = None) -> str:
    """As a legend shows it. Without `name`, that of a record of one among several rules."""
    if name is None and not record.settings.rule_names:
        return ""
    if name is None:
        name = record.settings.rule_names[record.grid.policy.rule if record.settings.arms else 0]
    return name if record.settings.arms else f"rule {name}"


def time_name(record: Record) -> str:
    """The word before a time's label."""
    audit = record.study.audit
    labelled = [names(record).get(audit.name(role)) for role in ("stop", "time")]
    # Numbers have no unit until their column has a label.
    if audit.unit == "time" and any(labelled):
        return str(labelled[0] or labelled[1])
    own = record.origin.layout.clock == "study" and named(record, "time") != "(time)"
    return audit.unit or (named(record, "time") if own else "step")


def moment(record: Record, time: Label) -> str:
    return f"{time_name(record)} {time}"


def at(record: Record, time: Label) -> str:
    """Nothing, for a treatment at one point."""
    return "" if record.study.audit.unit == "" else f" at {moment(record, time)}"


def quotable(record: Record) -> pd.DataFrame:
    """The reliable contrasts that were asked for; if possible, only those that are not thin."""
    contrasts, settings = record.without_first_arm(overall(record.contrasts)), record.settings
    deltas = ({*settings.deltas} - {record.reference}) or (
        {record.grid.policy.null} - {record.reference}
    )
    rows = contrasts[contrasts["reliable"] & contrasts["delta"].isin(deltas)]
    ample = rows[rows["ess"] >= THIN_ESS]
    return ample if len(ample) else rows


def main_time(record: Record) -> Label:
    """The last time with a reliable contrast; failing that, the last with an estimate."""
    estimates = overall(record.estimates)
    choices = quotable(record), estimates.dropna(subset="estimate"), estimates
    return next(table for table in choices if len(table))["time"].tolist()[-1]


def chosen_step(record: Record, time: Label | None) -> int:
    """That of one of the record's horizons, or else of the main time."""
    if time is None:
        return record.panel.times.index(main_time(record))
    if (step := step_of(time, record.panel, "time")) not in record.grid.horizons:
        raise InputError(
            f"This result has no horizon {time}. Add it with result.estimate(horizons=...)."
        )
    return step


def main_contrast(record: Record) -> pd.Series[Any] | None:
    """At the main time, the reliable delta that best stands for the question, whatever its effect.

    That is the nearest to 2; to a rule; or, against another delta, to the opposite of that.
    """
    rows = quotable(record)
    rows = rows[rows["time"] == main_time(record)]
    factors = np.clip(record.grid.policy.as_factor(rows["delta"].to_numpy()), 1e-9, 1e9)
    against = np.clip(record.grid.policy.as_factor(np.array(record.settings.against)), 1e-9, 1e9)
    wanted = 1 / against if against != 1 else 1e9 if record.settings.rules else 2
    distance = np.abs(np.log(factors / wanted))
    return None if rows.empty else rows.iloc[int(distance.argmin())]


@dataclass(frozen=True)
class Units:
    """How a kind of number is written."""

    factor: float = 1.0
    sign: str = ""
    least: int = 0  # decimals

    def places(self, *widths: float) -> int:
        """Enough to show two figures of a quarter of the narrowest of these intervals."""
        error = min((w for w in widths if 0 < w < np.inf), default=0.04) * self.factor / 4
        return int(np.clip(1 - np.floor(np.log10(error)), self.least, 12))

    def number(self, value: float, places: int) -> str:
        return "" if np.isnan(value) else f"{value * self.factor:z.{places}f}{self.sign}"

    def limits(self, low: float, high: float, places: int) -> str:
        if np.isnan(low):
            return ""
        # Which side of 0 a limit lies on must show.
        while 0 < min(abs(low), abs(high)) * self.factor * 10**places < 0.5 and places < 12:
            places += 1
        return f"{self.number(low, places)} to {self.number(high, places)}"

    def column_places(self, rows: pd.DataFrame, *kinds: str) -> int:
        """One number of decimals for a whole column: enough for the side of 0 of each limit."""
        widths = (rows["conf_high"] - rows["conf_low"]).where(lambda width: width > 0)
        places = self.places(widths.quantile(0.25))
        names = [f"{kind}_{end}" for kind in kinds for end in ("low", "high")]
        limits = np.abs(rows[names].to_numpy(float))
        nearest = limits[limits > 0].min(initial=np.inf) * self.factor
        while nearest * 10**places < 0.5 and places < 12:
            places += 1
        return places

    def intervals(self, rows: pd.DataFrame) -> list[str]:
        """Each row's estimate with its pointwise limits, all to the same decimals."""
        places = self.column_places(rows, "conf")
        return [self.interval(row, places) for row in rows.to_dict("records")]

    def interval(self, row: Any, places: int | None = None) -> str:
        """An estimate with its pointwise limits."""
        estimate, low, high = (row[name] for name in ("estimate", "conf_low", "conf_high"))
        places = self.places(high - low) if places is None else places
        found = f"{self.number(estimate, places)} ({self.limits(low, high, places)})"
        return "" if np.isnan(estimate) else found


PERCENT = Units(100, "%")


def units(record: Record, scale: str | None = None) -> Units:
    """Of the estimates or, given a scale, of their contrasts. Probabilities are percentages."""
    if scale not in (None, "difference"):
        return Units(least=2)
    if record.panel.kind == "continuous":
        return Units()
    return Units(100) if scale else PERCENT


def scale_name(record: Record, scale: str | None = None) -> str:
    scale = scale or record.settings.scale
    return SCALE_NAMES[scale] + " in percentage points" * (units(record, scale).factor == 100)


def landmarks(record: Record, most: int = 7) -> list[float]:
    """A few deltas that stand for the rest: round ones, and the ends."""
    deltas, factors = record.grid.deltas, record.grid.policy.as_factor(record.grid.deltas)
    if len(deltas) <= most:
        return deltas.tolist()
    finite = np.flatnonzero((factors > 0) & np.isfinite(factors))
    targets = (0.5, 1, 2) if factors[0] < 1 else (1, 2, 4)
    near = [finite[np.abs(np.log(factors[finite] / target)).argmin()] for target in targets]
    return deltas[np.unique([*near, finite[0], finite[-1], 0, len(deltas) - 1])].tolist()


def digits(record: Record) -> int:
    """Enough decimals to show two figures of a typical standard error."""
    errors = record.estimates["std_error"]
    typical = errors[errors > 0].median()
    return 3 if np.isnan(typical) else int(np.clip(1 - np.floor(np.log10(typical)), 0, 12))


def scope(record: Record) -> str:
    window, only = record.settings.window, record.settings.only
    every = "at every visit attended" if record.panel.unseen.any() else "at every step"
    if record.settings.arms:
        every = every.replace("every", "every later")
    elif record.study.audit.unit == "" or all(record.panel.absorbing):
        every = "at the start"
    when = every if window is None else f"from {moment(record, window[0])} to {window[1]}"
    if window is not None and window[0] == window[1]:
        when = f"at {moment(record, window[0])} alone"
    marked = only and fold(only) in (fold(name) for name, _, _ in record.study.audit.columns)
    return when + (f" on the rows that {only} marks" if marked else f" where {only}" * bool(only))
