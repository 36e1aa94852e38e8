"""The finding in words, and the short table."""

from __future__ import annotations

import numpy as np
import pandas as pd

from deepinc.data.arrays import Label
from deepinc.results.record import Record
from deepinc.results.tables import EVERYONE

SCALE_NAMES = {"difference": "difference", "ratio": "ratio", "odds_ratio": "odds ratio"}
_TESTS = {
    "no effect": "Test of no effect, over all reliable times and deltas",
    "flat curve": "The paper's more cautious test (does a level line fit in the band?)",
    "equal effects in subgroups": "Test that the effects are equal in all subgroups",
}


def overall(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["group"] == EVERYONE] if "group" in table else table


def quantity(record: Record) -> str:
    name = record.study.audit.name("outcome")
    return {"risk": "cumulative risk of ", "binary": "probability of ", "continuous": "mean "}[
        record.panel.kind
    ] + name


def moment(record: Record, time: Label) -> str:
    name = record.study.audit.name("time")
    return (
        f"{name if record.origin.layout.clock == 'study' and name != '(time)' else 'step'} {time}"
    )


def _quotable(record: Record) -> pd.DataFrame:
    """The reliable contrasts that were asked for."""
    contrasts, settings = overall(record.contrasts), record.settings
    deltas = ({*settings.deltas} - {settings.against}) or ({1.0} - {settings.against})
    return contrasts[contrasts["reliable"] & contrasts["delta"].isin(deltas)]


def main_time(record: Record) -> Label:
    """The last time with a reliable contrast; failing that, the last with an estimate."""
    estimates = overall(record.estimates)
    choices = _quotable(record), estimates.dropna(subset="estimate"), estimates
    return next(table for table in choices if len(table))["time"].tolist()[-1]


def landmarks(deltas: pd.Series[float], most: int = 7) -> list[float]:
    """A few deltas that stand for the rest: round ones, and the ends."""
    values = np.unique(deltas)
    if len(values) <= most:
        return values.tolist()
    finite = values[(values > 0) & np.isfinite(values)]
    near = [finite[np.abs(np.log(finite / target)).argmin()] for target in (0.5, 1, 2)]
    return sorted({*near, finite[0], finite[-1], values[0], values[-1]})


def digits(record: Record) -> int:
    """Enough decimals to show two figures of a typical standard error."""
    errors = record.estimates["std_error"]
    typical = errors[errors > 0].median()
    return 3 if np.isnan(typical) else int(np.clip(1 - np.floor(np.log10(typical)), 0, 12))


def _change(delta: float, record: Record) -> str:
    treatment = record.study.audit.name("treatment")
    if delta in (0, np.inf):
        return f"{'nobody' if delta == 0 else 'everyone'} been treated ({treatment})"
    how = {2: "doubled", 0.5: "halved"}.get(delta, f"multiplied by {delta:g}")
    return f"the odds of treatment ({treatment}) been {how}"


def scope(record: Record) -> str:
    window, only = record.settings.window, record.settings.only
    when = "at every step" if window is None else f"from {moment(record, window[0])} to {window[1]}"
    if window is not None and window[0] == window[1]:
        when = f"at {moment(record, window[0])} alone"
    return when + (f" on the rows that {only} marks" if only else "")


def headline(record: Record) -> str:
    """Quotes the reliable delta nearest to 2, whatever its effect."""
    settings, time = record.settings, main_time(record)
    rows = _quotable(record)
    rows = rows[rows["time"] == time]
    estimates = overall(record.estimates)
    means = estimates[estimates["time"] == time].set_index("delta")
    places = digits(record)
    if rows.empty:
        if len(means) == 1 and means["reliable"].all():
            return (
                f"As things are, the {quantity(record)} at {moment(record, time)} was "
                f"{means['estimate'].iloc[0]:.{places}f}."
            )
        return (
            "No change in the odds of treatment can be estimated reliably from these data; the "
            "warnings say why."
        )
    row = rows.iloc[int(np.abs(np.log(rows["delta"].clip(1e-9, 1e9) / 2)).argmin())]
    mean, other = (means["estimate"].loc[delta] for delta in (row["delta"], settings.against))
    among = settings.chosen_estimator.population
    lost = (~record.panel.observed[:, -1]).any() and not among
    when = f"Had {_change(row['delta'], record)} {scope(record)}"
    when = "With treatment as it is" if row["delta"] == 1 else when
    reference = "with treatment as it is" if lost else "as things are"
    if settings.against != 1:
        reference = f"had {_change(settings.against, record)} {scope(record)}"
    shown = places if settings.scale == "difference" else 3
    return (
        f"{when}{', and had nobody left the study' * bool(lost)}, the {quantity(record)} at "
        f"{moment(record, time)}{f' among {among}' * bool(among)} would have been "
        f"{mean:.{places}f}, against {other:.{places}f} "
        f"{reference} ({SCALE_NAMES[settings.scale]} {row['estimate']:.{shown}f}; "
        f"{100 * settings.level:g}% interval {row['conf_low']:.{shown}f} to "
        f"{row['conf_high']:.{shown}f})."
    )


def short_table(record: Record) -> pd.DataFrame:
    """The main time at a few deltas, as text."""
    estimates, settings, places = record.estimates, record.settings, digits(record)
    keep = (estimates["time"] == main_time(record)) & estimates["delta"].isin(
        landmarks(estimates["delta"])
    )
    rows, contrasts = estimates[keep], record.contrasts[keep]

    def numbers(values: pd.Series[float], places: int) -> pd.Series[str]:
        return values.map(lambda value: "" if np.isnan(value) else f"{value:.{places}f}").astype(
            str
        )

    def span(table: pd.DataFrame, kind: str, places: int) -> pd.Series[str]:
        text = (
            numbers(table[f"{kind}_low"], places) + " to " + numbers(table[f"{kind}_high"], places)
        )
        return text.replace(" to ", "")

    table = pd.DataFrame(
        {"delta": rows["delta"].map("{:g}".format), "estimate": numbers(rows["estimate"], places)}
    )
    if "group" in rows:
        table.insert(0, "group", rows["group"].astype(str))
    elif record.origin.truth is not None:
        table["truth"] = numbers(true_values(record, rows), places)
    table[f"{100 * settings.level:g}% interval"] = span(rows, "conf", places)
    table["uniform band"] = span(rows, "band", places)
    shown = places if settings.scale == "difference" else 3
    table[f"{SCALE_NAMES[settings.scale]} vs {settings.against:g}"] = numbers(
        contrasts["estimate"], shown
    )
    table["reliable"] = np.where(rows["reliable"], "yes", "NO")
    return table


def true_values(record: Record, rows: pd.DataFrame) -> pd.Series[float]:
    assert record.origin.truth is not None
    steps = [record.panel.times.index(time) for time in rows["time"]]
    return pd.Series(
        record.origin.truth[steps, np.searchsorted(record.grid.deltas, rows["delta"])],
        rows.index,
    )


def test_lines(record: Record) -> list[str]:
    lowest = 1 / record.settings.draws
    return [
        f"{_TESTS[name]}: "
        + (
            "not available"
            if np.isnan(p)
            else f"p < {lowest:.2g}"
            if p < lowest
            else f"p = {p:.2g}"
        )
        for name, p in record.tests.to_numpy()
    ]


def summary(record: Record, warnings: list[str] | None = None) -> str:
    limited = f", with delta acting {scope(record)}" * bool(
        record.settings.window or record.settings.only
    )
    title = (
        f"The {quantity(record)} at {moment(record, main_time(record))}{limited}, by "
        f"{record.settings.chosen_estimator.title}:"
    )
    lines = [
        headline(record),
        "",
        title,
        short_table(record).to_string(index=False),
        "",
        *test_lines(record),
    ]
    return "\n".join(
        lines + [f"Warning: {text}" for text in (record.warnings if warnings is None else warnings)]
    )
