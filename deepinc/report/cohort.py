"""Figures of the cohort: its risk over time, what each delta means in it, and its balance."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import offset_copy

from deepinc.report import style, text
from deepinc.report.contents import Contents
from deepinc.report.question import words
from deepinc.results.participants import at_risk, unadjusted_name, unadjusted_risk

_MOST_COVARIATES = 15


def risk(ax: Axes, contents: Contents) -> Axes:
    record, panel = contents.record, contents.record.panel
    table, x = text.overall(record.estimates), style.time_axis(ax, panel.times)
    for delta in text.landmarks(record, most=5):
        rows, colour = table[table["delta"] == delta], style.delta_colour(record, delta)
        places, sound = x[record.grid.horizons], rows["estimate"].where(rows["reliable"])
        ax.plot(places, rows["estimate"], ":", color=colour, linewidth=1)
        marker = "o" if len(rows) <= 12 else None
        ax.plot(places, sound, color=colour, marker=marker, markersize=3, label=f"δ = {delta:g}")
    if not table["reliable"].all():
        ax.plot([], [], ":", color=style.GREY, label="not reliable")
    name = unadjusted_name(panel)
    ax.plot(x, unadjusted_risk(panel), "--", color="#2a7f3f", label=f"unadjusted {name}")
    ax.set_ylim(bottom=0)
    assert ax.figure is not None
    below = offset_copy(ax.get_xaxis_transform(), ax.figure, y=-46, units="points")  # type: ignore[arg-type]
    counts, places = at_risk(record.study), {0: 0.0} | dict(zip(panel.times, x, strict=True))
    shown = [*counts][:: -1 - (len(counts) - 1) // 7]
    ax.set_xticks([places[time] for time in shown], [*map(style.literal, shown)])
    for time in shown:
        ax.text(places[time], 0, f"{counts[time]:,}", transform=below, ha="center", fontsize=8.5)
    style.in_units(ax, text.units(record))
    ax.annotate("at risk", (0, 0), (-58, -46), "axes fraction", "offset points", fontsize=8.5)
    title = style.assuming(f"The {text.quantity(record)}", text.assumption(record))
    return style.finish(ax, title, text.time_name(record), "cumulative risk", below=18)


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
