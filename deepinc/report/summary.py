"""The summary: the headline, a short table, the tests and the warnings."""

from __future__ import annotations

import numpy as np
import pandas as pd

from deepinc.report.headline import headline
from deepinc.report.text import (
    SCALE_NAMES,
    at,
    digits,
    landmarks,
    main_contrast,
    main_time,
    quantity,
    scope,
)
from deepinc.results.record import Record

_TESTS = {
    "no effect": "Test of no effect, over all reliable times and deltas (quote this one)",
    "flat curve": "The more cautious test of Kim and others (does a level line fit in the band?)",
    "equal effects in subgroups": "Test that the effects are equal in all subgroups",
    "no lasting effects": "Test of no lasting effects, which memory assumes (it fails below 0.01)",
}


def short_table(record: Record) -> pd.DataFrame:
    """The main time at a few deltas, as text."""
    estimates, settings, places = record.estimates, record.settings, digits(record)
    deltas, main = landmarks(estimates["delta"]), main_contrast(record)
    deltas += [] if main is None else [main["delta"]]
    keep = (estimates["time"] == main_time(record)) & estimates["delta"].isin(deltas)
    rows, contrasts = estimates[keep], record.contrasts[keep]

    def numbers(values: pd.Series[float], places: int) -> pd.Series[str]:
        return values.map(lambda value: "" if np.isnan(value) else f"{value:z.{places}f}").astype(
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


def table_title(record: Record) -> str:
    limited = f", with delta acting {scope(record)}" * bool(
        record.settings.window or record.settings.only
    )
    return (
        f"The {quantity(record)}{at(record, main_time(record))}{limited}, by "
        f"{record.settings.chosen_estimator.title}:"
    )


def summary(record: Record, warnings: list[str] | None = None) -> str:
    lines = [
        headline(record),
        "",
        table_title(record),
        short_table(record).to_string(index=False),
        "",
        *test_lines(record),
    ]
    return "\n".join(
        lines + [f"Warning: {text}" for text in (record.warnings if warnings is None else warnings)]
    )
