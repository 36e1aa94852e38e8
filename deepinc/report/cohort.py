"""Figures of the cohort: its risk over time, what each delta means in it, and its balance."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from deepinc.data.arrays import Array
from deepinc.report import style, text
from deepinc.report.contents import Contents
from deepinc.report.effects import end_name
from deepinc.report.question import words
from deepinc.results.participants import at_risk_among, unadjusted_name, unadjusted_risk

_MOST_COVARIATES = 15


def risk(ax: Axes, contents: Contents, delta: float = 1.0) -> Axes:
    """The risk over time, from zero: for a few deltas or, with arms, for each arm at `delta`."""
    whole, record, panel = contents.whole, contents.record, contents.record.panel
    x = style.time_axis(ax, panel.times)
    spans = bool(record.origin.layout.stop or record.origin.layout.has_records)
    origin = 0.0 if spans else x[0] - (x[1] - x[0] if len(x) > 1 else 1)
    places, title = np.append(origin, x[record.grid.horizons]), f"The {text.quantity(record)}"
    if whole.settings.arms:
        table, title = text.overall(whole.estimates), f"{title}, {end_name(delta)}"
        for number, arm in enumerate(whole.grid.rules):
            rows = table[(table["rule"] == arm) & (table["delta"] == delta)]
            _risk_curve(ax, places, rows, style.colour(number), arm, band=True)
    else:
        table = text.overall(record.estimates)
        for shown in text.landmarks(record, most=5):
            rows, colour = table[table["delta"] == shown], style.delta_colour(record, shown)
            band = shown in (contents.delta, record.reference)
            _risk_curve(ax, places, rows, colour, f"δ = {shown:g}", band)
        unadjusted, name = np.append(0, unadjusted_risk(panel)), unadjusted_name(panel)
        ax.plot(np.append(origin, x), unadjusted, "--", color="#2a7f3f", label=f"unadjusted {name}")
        title += f", {text.rule_name(record)}" if whole.grid.rules else ""
    ax.set_ylim(bottom=0)
    lines = _numbers_at_risk(ax, contents, np.append(origin, x[panel.reported]), spans)
    style.in_units(ax, text.units(record))
    title = style.assuming(title, text.assumption(record))
    return style.finish(ax, title, text.time_name(record), "cumulative risk", below=12 * lines + 18)


def _risk_curve(ax: Axes, x: Array, rows: pd.DataFrame, colour: Any, name: str, band: bool) -> None:
    y, low, high = (np.append(0, rows[column]) for column in ("estimate", "band_low", "band_high"))
    sound = np.append(True, rows["reliable"])
    if band:
        ax.fill_between(x, low, high, where=sound, color=colour, alpha=0.14, linewidth=0)
    ax.plot(x, y, ":", color=colour, linewidth=1)
    look: dict[str, Any] = {"marker": "o" if len(rows) <= 12 else None, "markersize": 3}
    ax.plot(x, np.where(sound, y, np.nan), color=colour, label=style.literal(name), **look)
    if not sound.all() and "not reliable" not in ax.get_legend_handles_labels()[1]:
        ax.plot([], [], ":", color=style.GREY, label="not reliable")


def _numbers_at_risk(ax: Axes, contents: Contents, x: Array, spans: bool) -> int:
    """Write them under the axis, by first treatment, and give the number of those lines."""
    panel = contents.record.panel
    groups = {name: group.members for name, group in contents.starters.items()}
    shown = np.arange(len(x))[:: -1 - (len(x) - 1) // 7]
    labels = np.array(["0" if spans else "start", *map(style.literal, panel.reported_times)])
    ax.set_xticks(x[shown], labels[shown].tolist())
    look: dict[str, Any] = {"textcoords": "offset points", "fontsize": 8}
    ax.annotate("at risk", (0, 0), (-64, -44), "axes fraction", weight="bold", **look)
    for line, (name, members) in enumerate((groups or {"all": np.ones(panel.n, bool)}).items(), 1):
        counts, y = at_risk_among(panel, members), -44 - 12 * line
        ax.annotate(
            style.literal(style.fitted(name, 13, 1)), (0, 0), (-64, y), "axes fraction", **look
        )
        for k in shown:
            place = ("data", "axes fraction")
            ax.annotate(f"{counts[k]:,}", (x[k], 0), (0, y), place, ha="center", **look)
    return max(len(groups), 1)


def meaning(ax: Axes, contents: Contents) -> Axes:
    record, (name, (shares, _)) = contents.record, [*contents.brought.items()][-1]
    for delta, row in contents.rows(record.contrasts).iterrows():
        share, colour = shares.loc[delta], style.delta_colour(record, delta)
        ax.hlines(row["estimate"], share["conf_low"], share["conf_high"], color=colour, linewidth=1)
        ax.vlines(share["estimate"], row["conf_low"], row["conf_high"], color=colour, linewidth=1)
        face, label = colour if row["reliable"] else "white", f"δ = {delta:g}"
        ax.plot(share["estimate"], row["estimate"], "o", ms=5, color=colour, mfc=face, label=label)
    ax.axhline(float(record.settings.scale != "difference"), color="black", linewidth=0.6)
    style.in_units(ax, text.units(record, record.settings.scale))
    title = style.assuming(f"The effect against the {name}", text.assumption(record))
    return style.finish(ax, title, name, text.effect_name(record))


def doses(ax: Axes, contents: Contents) -> Axes:
    record = contents.record
    scale, deltas = record.panel.scale, contents.horizon.grid.deltas
    width = 0.8 / len(deltas)
    for k, (delta, law) in enumerate(zip(deltas, contents.horizon.dose_laws().T, strict=True)):
        look: dict[str, Any] = {
            "color": style.delta_colour(record, delta),
            "label": f"δ = {delta:g}",
        }
        if scale.levels:
            ax.bar(scale.amounts - 0.4 + (k + 0.5) * width, law, width, **look)
        else:
            ax.step(scale.amounts * scale.unit, law.cumsum(), where="post", **look)
    if scale.levels:
        ax.set_xticks(range(len(scale.levels)), [style.literal(name) for name in scale.levels])
    ax.set_ylim(bottom=0)
    y = "share of steps" if scale.levels else "share of steps at or below"
    name = text.named(contents.record, "treatment")
    return style.finish(ax, "The distribution of the dose under each δ", name, y)


def balance(contents: Contents, what: str) -> Axes:
    rows = contents.balance[contents.balance["balance_of"] == what]
    rows = rows.iloc[np.argsort(rows[["before", "after"]].abs().max(axis=1))[-_MOST_COVARIATES:]]
    ax = style.new_axes(
        0.3 + (0.2 + 0.12 * (rows["covariate"].str.len().max() > 30)) * len(rows), left=0.36
    )
    y = np.arange(len(rows))
    ax.axvspan(-0.1, 0.1, color="#eeeeee")
    ax.plot(rows["before"], y, "o", color=style.ORANGE, mfc="white", ms=5, label="before weighting")
    ax.plot(rows["after"], y, "o", color=style.BLUE, ms=4, label="after weighting")
    ax.set_yticks(
        y, [style.literal(style.fitted(name, 30, 2)) for name in rows["covariate"]], size=8.5
    )
    ax.set_ylim(-0.7, len(rows) - 0.3)
    who = words(contents.record).contrast if what == "treatment" else "stayers minus leavers"
    return style.finish(ax, f"Balance for {what}", f"standardised difference, {who}", "")
