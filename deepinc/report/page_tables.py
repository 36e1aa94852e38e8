"""Formats tables of numbers as text for the HTML report."""

from __future__ import annotations

from typing import Any

import pandas as pd

from deepinc.report import primary, text
from deepinc.report.contents import Contents
from deepinc.results.record import Record


def rounded(contents: Contents) -> dict[str, pd.DataFrame]:
    """Return those of the report's tables that hold raw numbers, rounded and as text."""
    record, tables, formatted = contents.record, contents.tables, {}
    places, scale = text.decimals(record), record.settings.scale
    if "benchmarks" in tables:
        gammas = contents.benchmarks[[*contents.tipping]]
        columns = gammas.map(lambda gamma: "" if pd.isna(gamma) else f"{gamma:z.{places}f}")
        formatted["benchmarks"] = contents.benchmarks.iloc[:, :1].assign(**columns)
    for name in tables.keys() & {"group_contrasts", "rule_contrasts"}:
        rows, deltas = tables[name], contents.horizon.grid.deltas
        rows = rows[(rows["time"] == contents.time) & rows["delta"].isin(deltas)]
        columns = {text.scale_name(record): text.units(record, scale).intervals(rows)}
        columns |= {"reliable": rows["reliable"].map({True: "yes", False: "NO"})}
        formatted[name] = rows.filter(["group", "rule"]).assign(
            delta=rows["delta"].map("{:g}".format), **columns
        )
    if "code_groups" in tables:
        decimals = {"treatment": 3, "treatment_z": 1, "outcome": places, "outcome_z": 1}
        formatted["code_groups"] = with_decimals(tables["code_groups"], decimals)
    if "measures" in tables:
        formatted["measures"] = measures(contents)
    return formatted


def with_decimals(table: pd.DataFrame, decimals: dict[str, int]) -> pd.DataFrame:
    """Return the table with these columns as text, each to its own number of decimals."""

    def as_text(name: str) -> list[str]:
        return ["" if pd.isna(value) else f"{value:z.{decimals[name]}f}" for value in table[name]]

    return table.assign(**{name: as_text(name) for name in decimals})


def measures(contents: Contents) -> pd.DataFrame:
    """Return one outcome's ratios, E-values and numbers needed to treat."""
    rows = contents.measures
    if rows.empty:
        return rows
    table = rows.filter(["rule"]).assign(delta=rows["delta"].map("{:g}".format))
    for name in rows.columns.intersection(["risk_ratio", "hazard_ratio"]):
        limits = rows[[name, f"{name}_low", f"{name}_high"]]
        limits = limits.set_axis(["estimate", "conf_low", "conf_high"], axis=1)
        table[name] = text.Units(min_places=2).intervals(limits)
    if rows["e_value"].notna().any():
        records = rows.to_dict("records")
        table["E-value (of the interval)"] = [
            ""
            if pd.isna(row["e_value"])
            else f"{row['e_value']:.2f} ({row['e_value_interval']:.2f})"
            for row in records
        ]
        table["number needed to treat"] = [*map(_number_needed, records)]
    return table.assign(reliable=rows["reliable"].map({True: "yes", False: "NO"}))


def _number_needed(row: dict[Any, Any]) -> str:
    """Write a number needed to treat, with its interval.

    As in Altman (1998), an interval that includes no effect runs through infinity.
    """
    if pd.isna(row["nnt"]):
        return ""
    estimate, low, high = (
        f"{abs(row[name]):,.0f} to {'benefit' if row[name] > 0 else 'harm'}"
        for name in ("nnt", "nnt_low", "nnt_high")
    )
    if row["nnt_low"] * row["nnt_high"] < 0:
        return f"{estimate} ({low}, through ∞, to {high})"
    fewest, most = sorted([abs(row["nnt_low"]), abs(row["nnt_high"])])
    return f"{estimate} ({fewest:,.0f} to {most:,.0f})"


def joint_check(contents: Contents) -> pd.DataFrame | None:
    """Return the estimated biases at the main time, or None if they were not estimated."""
    record, places = contents.record, text.decimals(contents.record) + 1
    if record.cells.treatment_bias is None:
        return None
    rows = contents.main_rows(record.diagnostics)
    table = {"delta": [f"{delta:g}" for delta in rows.index]}
    for kind in ("treatment", "dropout"):
        pairs = zip(rows[f"{kind}_bias"], rows[f"{kind}_bias_error"], strict=True)
        table[f"bias from {kind}"] = [
            f"{bias:z.{places}f} ({error:.{places}f})" for bias, error in pairs
        ]
    if "propensity_bias" in rows:  # formats 1 to 3 have no such estimate
        as_text = f"{{:z.{places}f}}".format
        table["from the propensity's squared error"] = rows["propensity_bias"].map(as_text).tolist()
        table["interval moved by"] = rows["moved"].map(as_text).tolist()
        table["widened by"] = (rows["widened"] - 1).map("{:z.0%}".format).tolist()
    errors = contents.main_rows(record.estimates)["std_error"].map(f"{{:.{places}f}}".format)
    return pd.DataFrame(table | {"standard error of the estimate": errors.tolist()})


def weights(record: Record) -> pd.DataFrame:
    """Return the diagnostics of the weights at a few deltas, with why a cell is not reliable."""
    table = record.diagnostics
    rows = table[table["delta"].isin(primary.shown_deltas(record))]
    formats = {
        "delta": "g",
        "ess": ".0f",
        "mean_weight": ".2f",
        "max_weight": ",.1f",
        "capped": ".1%",
        "floored": ".1%",
    }
    formatted = rows[[name for name in ("group", "rule", "time") if name in rows]].copy()
    for name, pattern in formats.items():
        formatted[name] = ["" if pd.isna(value) else format(value, pattern) for value in rows[name]]
    return formatted.assign(
        reliable=rows["reason"].map(lambda reason: f"NO: {reason}" if reason else "yes")
    )
