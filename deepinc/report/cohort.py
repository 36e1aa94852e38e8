"""Figures of the cohort: its risk over time, what each delta means in it, and its balance."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from deepinc.data.arrays import Array
from deepinc.report import primary, style, text
from deepinc.report.contents import Contents
from deepinc.report.question import treatment_words
from deepinc.results.participants import at_risk_among, unadjusted_name, unadjusted_risk

MAX_BALANCE_ROWS = 15  # so that the figure fits on a page; tables/balance.csv has them all


def risk(ax: Axes, contents: Contents, delta: float = 1.0) -> Axes:
    """Draw the cumulative risk over time, for a few deltas or for each arm at `delta`."""
    full_record, record, panel = contents.full_record, contents.record, contents.record.panel
    x = style.time_axis(ax, panel.times)
    starts_at_zero = bool(record.origin.layout.stop or record.origin.layout.has_records)
    origin = 0.0 if starts_at_zero else x[0] - (x[1] - x[0] if len(x) > 1 else 1)
    positions, title = np.append(origin, x[record.grid.horizons]), f"The {text.quantity(record)}"
    if full_record.settings.arms:
        table, title = (
            primary.overall(full_record.estimates),
            f"{title}, {primary.arm_estimand(delta)}",
        )
        for number, arm in enumerate(full_record.grid.rules):
            rows = table[(table["rule"] == arm) & (table["delta"] == delta)]
            _risk_curve(ax, positions, rows, style.colour(number), arm, band=True)
    else:
        table = primary.overall(record.estimates)
        for curve_delta in primary.shown_deltas(record, max_count=5):
            rows, colour = (
                table[table["delta"] == curve_delta],
                style.delta_colour(record, curve_delta),
            )
            band = curve_delta in (contents.delta, record.reference)
            _risk_curve(ax, positions, rows, colour, f"δ = {curve_delta:g}", band)
        unadjusted, name = np.append(0, unadjusted_risk(panel)), unadjusted_name(panel)
        ax.plot(np.append(origin, x), unadjusted, "--", color="#2a7f3f", label=f"unadjusted {name}")
        if full_record.grid.rules:
            title += f", {text.rule_name(record)}"
    ax.set_ylim(bottom=0)
    lines = _numbers_at_risk(ax, contents, np.append(origin, x[panel.reported]), starts_at_zero)
    style.set_y_units(ax, text.units(record))
    title = style.with_assumption(title, text.assumption(record))
    return style.finish(ax, title, text.time_name(record), "cumulative risk", below=12 * lines + 18)


def _risk_curve(ax: Axes, x: Array, rows: pd.DataFrame, colour: Any, name: str, band: bool) -> None:
    """Draw one curve from a risk of 0. It is dotted where it is not reliable."""
    y, low, high = (np.append(0, rows[column]) for column in ("estimate", "band_low", "band_high"))
    reliable = np.append(True, rows["reliable"])
    if band:
        ax.fill_between(x, low, high, where=reliable, color=colour, alpha=0.14, linewidth=0)
    ax.plot(x, y, ":", color=colour, linewidth=1)
    options: dict[str, Any] = {
        "marker": "o" if len(rows) <= style.MAX_MARKERS else None,
        "markersize": 3,
    }
    ax.plot(x, np.where(reliable, y, np.nan), color=colour, label=style.escaped(name), **options)
    if not reliable.all() and "not reliable" not in ax.get_legend_handles_labels()[1]:
        ax.plot([], [], ":", color=style.GREY, label="not reliable")


def _numbers_at_risk(ax: Axes, contents: Contents, x: Array, starts_at_zero: bool) -> int:
    """Write the numbers at risk under the axis, by first treatment. Return the number of lines."""
    panel = contents.record.panel
    groups = {name: group.members for name, group in contents.starters.items()}
    ticks = np.arange(len(x))[:: -1 - (len(x) - 1) // 7]  # at most 7, ending with the last
    labels = np.array(
        ["0" if starts_at_zero else "start", *map(style.escaped, panel.reported_times)]
    )
    ax.set_xticks(x[ticks], labels[ticks].tolist())
    options: dict[str, Any] = {"textcoords": "offset points", "fontsize": 8}
    ax.annotate("at risk", (0, 0), (-64, -44), "axes fraction", weight="bold", **options)
    for line, (name, members) in enumerate((groups or {"all": np.ones(panel.n, bool)}).items(), 1):
        counts, y = at_risk_among(panel, members), -44 - 12 * line
        ax.annotate(
            style.escaped(style.wrapped(name, 13, 1)), (0, 0), (-64, y), "axes fraction", **options
        )
        for k in ticks:
            coordinates = ("data", "axes fraction")
            ax.annotate(f"{counts[k]:,}", (x[k], 0), (0, y), coordinates, ha="center", **options)
    return max(len(groups), 1)


def effect_by_uptake(ax: Axes, contents: Contents) -> Axes:
    """Draw each delta's effect against the amount of treatment that it brings."""
    record = contents.record
    name = list(contents.uptake)[-1]  # adherence, where there is a rule
    shares, _ = contents.uptake[name]
    for delta, row in contents.main_rows(record.contrasts).iterrows():
        share, colour = shares.loc[delta], style.delta_colour(record, delta)
        ax.hlines(row["estimate"], share["conf_low"], share["conf_high"], color=colour, linewidth=1)
        ax.vlines(share["estimate"], row["conf_low"], row["conf_high"], color=colour, linewidth=1)
        face, label = colour if row["reliable"] else "white", f"δ = {delta:g}"
        ax.plot(share["estimate"], row["estimate"], "o", ms=5, color=colour, mfc=face, label=label)
    ax.axhline(float(record.settings.scale != "difference"), color="black", linewidth=0.6)
    style.set_y_units(ax, text.units(record, record.settings.scale))
    title = style.with_assumption(f"The effect against the {name}", text.assumption(record))
    return style.finish(ax, title, name, text.effect_name(record))


def doses(ax: Axes, contents: Contents) -> Axes:
    """Draw the distribution of the dose under each delta."""
    record = contents.record
    scale, deltas = record.panel.scale, contents.horizon.grid.deltas
    width = 0.8 / len(deltas)
    for k, (delta, law) in enumerate(zip(deltas, contents.horizon.dose_laws().T, strict=True)):
        options: dict[str, Any] = {
            "color": style.delta_colour(record, delta),
            "label": f"δ = {delta:g}",
        }
        if scale.levels:
            ax.bar(scale.amounts - 0.4 + (k + 0.5) * width, law, width, **options)
        else:
            ax.step(scale.amounts * scale.unit, law.cumsum(), where="post", **options)
    if scale.levels:
        ax.set_xticks(range(len(scale.levels)), [style.escaped(name) for name in scale.levels])
    ax.set_ylim(bottom=0)
    y = "share of steps" if scale.levels else "share of steps at or below"
    name = text.role_name(contents.record, "treatment")
    title = "The distribution of the dose under each δ"
    if rule := text.rule_name(record):
        title += f", for {rule}"
    return style.finish(ax, title, name, y)


def balance(contents: Contents, model: str) -> Axes:
    """Draw a Love plot of the least balanced covariates, for "treatment" or "dropout"."""
    rows = contents.balance[contents.balance["balance_of"] == model]
    rows = rows.iloc[np.argsort(rows[["before", "after"]].abs().max(axis=1))[-MAX_BALANCE_ROWS:]]
    row_height = (
        0.32 if rows["covariate"].str.len().max() > 30 else 0.2
    )  # long names take two lines
    ax = style.new_axes(0.3 + row_height * len(rows), left=0.36)
    y = np.arange(len(rows))
    ax.axvspan(-0.1, 0.1, color="#eeeeee")
    ax.plot(rows["before"], y, "o", color=style.ORANGE, mfc="white", ms=5, label="before weighting")
    ax.plot(rows["after"], y, "o", color=style.BLUE, ms=4, label="after weighting")
    ax.set_yticks(
        y, [style.escaped(style.wrapped(name, 30, 2)) for name in rows["covariate"]], size=8.5
    )
    ax.set_ylim(-0.7, len(rows) - 0.3)
    groups = (
        treatment_words(contents.record).contrast
        if model == "treatment"
        else "stayers minus leavers"
    )
    return style.finish(ax, f"Balance for {model}", f"standardised difference, {groups}", "")
