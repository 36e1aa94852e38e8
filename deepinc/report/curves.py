"""The effect: as a curve in delta, as a contrast, and over time."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from deepinc.data.arrays import Array, Label
from deepinc.errors import InputError, require_choice
from deepinc.report import style, text
from deepinc.report.question import question
from deepinc.report.summary import true_values
from deepinc.results.record import Record
from deepinc.results.tables import EVERYONE


def plot(record: Record, kind: str, time: Label | None, ax: Axes | None) -> Axes:
    require_choice("kind", kind, ("curve", "contrast", "time", "modifier"))
    time = record.panel.times[text.chosen_step(record, time)]
    if ax is None:
        from matplotlib import pyplot  # so that a notebook or pyplot.show() displays it

        ax = pyplot.subplots(figsize=(6, 4), layout="constrained")[1]
    if kind == "modifier":
        return along(ax, record.each_rule[int(record.reference is None)], time)
    if kind == "time":
        return by_arm(ax, record, record.contrasts) if record.grid.rules else over_time(ax, record)
    return (curve if kind == "curve" else contrast)(ax, record, time)


def _draw(
    ax: Axes, x: Array, rows: pd.DataFrame, colour: object, label: str, band: bool = True
) -> None:
    """Reliable cells get a line and shading; the others get hollow marks and thin grey whiskers."""
    y, good = rows["estimate"].to_numpy(), rows["reliable"].to_numpy()
    joined = good & ~(np.isin(rows["delta"], (0, np.inf)) & (ax.get_xscale() == "log"))
    alone = good & ~(joined & (np.append(joined[1:], False) | np.append(False, joined[:-1])))
    plain = label == "estimate"
    shades = [("band", 0.14, "uniform band"), ("conf", 0.25, "pointwise interval")]
    for kind, alpha, name in shades if plain else shades[:band]:
        low, high = rows[f"{kind}_low"].to_numpy(), rows[f"{kind}_high"].to_numpy()
        shade: dict[str, Any] = {"color": colour, "alpha": alpha}
        ax.fill_between(
            x, low, high, where=joined, linewidth=0, label=name if plain else None, **shade
        )
        ax.vlines(x[alone], low[alone], high[alone], linewidth=7, **shade)
    ax.plot(x, np.where(joined, y, np.nan), color=colour, label=style.literal(label))
    ax.plot(x[alone], y[alone], "o", color=colour, markersize=4)
    doubt = ~good & ~np.isnan(y)
    if doubt.any():
        named = "not reliable" not in ax.get_legend_handles_labels()[1]
        edge = style.GREY if plain else colour
        ax.plot(
            x[doubt],
            y[doubt],
            "o",
            ms=3.5,
            mfc="white",
            mec=edge,
            label="not reliable" if named else None,
        )
        if plain:
            ax.vlines(
                x[doubt],
                rows["conf_low"][doubt],
                rows["conf_high"][doubt],
                color=style.GREY,
                linewidth=0.5,
            )


def _in_delta(
    ax: Axes,
    rows: pd.DataFrame,
    shifts: bool,
    colour: object = style.BLUE,
    label: str = "estimate",
    band: bool = True,
) -> Array:
    x = style.delta_axis(ax, rows["delta"].to_numpy(), shifts)
    _draw(ax, x, rows, colour, label, band)
    return x


def _each_rule(ax: Axes, record: Record, rows: pd.DataFrame) -> Array:
    shifts = record.grid.policy.null == 0
    for number, name in enumerate(record.grid.rules):
        if len(own := rows[rows["rule"] == name]):
            x = _in_delta(ax, own, shifts, style.colour(number), text.rule_name(record, name))
    return x if record.grid.rules else _in_delta(ax, rows, shifts)


def _at(table: pd.DataFrame, time: Label) -> pd.DataFrame:
    return table[table["time"] == time]


def _effect_name(ax: Axes, record: Record) -> str:
    ax.axhline(float(record.settings.scale != "difference"), color="black", linewidth=0.6)
    return text.effect_name(record)


def _finish(ax: Axes, record: Record, title: str, x: str, y: str) -> Axes:
    scale = record.settings.scale if y == text.effect_name(record) else None
    style.in_units(ax, text.units(record, scale))
    return style.finish(ax, style.assuming(title, text.assumption(record)), x, y)


def curve(ax: Axes, record: Record, time: Label) -> Axes:
    rows = _at(text.overall(record.estimates), time)
    x = _each_rule(ax, record, rows)
    if record.origin.truth is not None:
        ax.plot(x, true_values(record, rows), "--", color=style.ORANGE, label="truth")
    return _finish(
        ax,
        record,
        f"The {text.quantity(record)}{text.at(record, time)}",
        question(record).axis,
        text.quantity(record),
    )


def contrast(ax: Axes, record: Record, time: Label) -> Axes:
    _each_rule(ax, record, _at(text.overall(record.without_first_arm(record.contrasts)), time))
    return _finish(
        ax,
        record,
        f"Effect on the {text.quantity(record)}{text.at(record, time)}",
        question(record).axis,
        _effect_name(ax, record),
    )


def subgroups(ax: Axes, record: Record) -> Axes:
    """Each subgroup's estimates at a few deltas, side by side so that no interval hides another."""
    time, deltas, groups = text.main_time(record), text.landmarks(record), record.panel.group_labels
    rows = _at(record.estimates, time)
    rows = rows[rows["delta"].isin(deltas)]
    for number, group in enumerate(groups):
        own, colour = rows[rows["group"] == group], style.colour(number)
        x = np.arange(len(deltas)) + 0.7 * ((number + 0.5) / len(groups) - 0.5)
        ax.vlines(x, own["band_low"], own["band_high"], color=colour, linewidth=1)
        ax.plot(x, own["estimate"], "o", ms=4, color=colour, mfc="white")
        label = style.literal(text.group_name(record, group))
        ax.plot(x, own["estimate"].where(own["reliable"]), "o", ms=4, color=colour, label=label)
    ax.set_xticks(range(len(deltas)), [f"{delta:g}".replace("inf", "∞") for delta in deltas])
    under = f", under {name}" if (name := text.rule_name(record)) else ""
    title = f"Subgroups{text.at(record, time)}{under}, with their joint band"
    return _finish(ax, record, title, question(record).axis, text.quantity(record))


def over_time(ax: Axes, record: Record) -> Axes:
    table = text.overall(record.contrasts)
    deltas = [delta for delta in text.landmarks(record) if delta != record.reference]

    def from_twofold(delta: float) -> float:
        factor = np.clip(record.grid.policy.as_factor(np.array(delta)), 1e-9, 1e9)
        return abs(abs(np.log(factor)) - np.log(2))

    shaded = sorted(deltas, key=from_twofold)[:2]
    for delta in deltas:
        rows = table[table["delta"] == delta].assign(delta=1.0)  # every point joins the line
        x = style.time_axis(ax, rows["time"].tolist())
        _draw(
            ax, x, rows, style.delta_colour(record, delta), f"δ = {delta:g}", band=delta in shaded
        )
    title = f"Effect on the {text.quantity(record)} over time"
    title += f", for {name}" if (name := text.rule_name(record)) else ""
    return _finish(ax, record, title, text.time_name(record), _effect_name(ax, record))


def _shared_delta(record: Record, rows: pd.DataFrame) -> float:
    """The headline's, or the nearest on its way from the null at which more curves are reliable."""
    main, null = text.main_contrast(record), record.grid.policy.null
    if main is None:
        return float(record.grid.deltas[-1])
    sound = _at(rows, rows["time"].iloc[-1]).groupby("delta")["reliable"].mean()
    sound = sound.loc[null:][1:][::-1] if main["delta"] > null else sound.loc[:null][:-1]
    return float(sound.loc[main["delta"] :].idxmax()) if main["delta"] in sound else null


def by_arm(ax: Axes, record: Record, table: pd.DataFrame) -> Axes:
    """A curve over time for each rule, or else for each subgroup."""
    rows = text.overall(table) if record.grid.rules else table[table["group"] != EVERYONE]
    key, delta = "rule" if record.grid.rules else "group", _shared_delta(record, rows)
    for number, (name, own) in enumerate(rows[rows["delta"] == delta].groupby(key, sort=False)):
        label = text.rule_name(record, name) if record.grid.rules else text.group_name(record, name)
        pointwise = own.assign(delta=1.0, band_low=own["conf_low"], band_high=own["conf_high"])
        _draw(ax, style.time_axis(ax, own["time"].tolist()), pointwise, style.colour(number), label)
    y = _effect_name(ax, record) if table is record.contrasts else text.quantity(record)
    title = f"The {text.quantity(record)} at δ = {delta:g}, with pointwise intervals"
    return _finish(ax, record, title, text.time_name(record), y)


def along(ax: Axes, record: Record, time: Label) -> Axes:
    """The effect, as a smooth curve along a numeric `by`."""
    if record.panel.modifier is None:
        raise InputError("This result has no modifier. Give by= a number with many values.")
    table = _at(record.contrasts[record.contrasts["group"] != EVERYONE], time)
    rows = table[table["delta"] == (delta := _shared_delta(record, table))]
    _draw(ax, rows["group"].to_numpy(float), rows, style.BLUE, "estimate")
    title = f"The effect of δ = {delta:g}{text.at(record, time)}"
    return _finish(ax, record, title, text.named(record, "by"), _effect_name(ax, record))


def overlay(ax: Axes, curves: dict[str, pd.DataFrame]) -> Axes:
    """The curves of several runs, each at its last estimable time. The first has its band."""
    for number, (name, table) in enumerate(curves.items()):
        table = text.overall(table)
        table = table[table["rule"] == table["rule"].iloc[0]] if "rule" in table else table
        times = table.dropna(subset="estimate")["time"].tolist()
        if times:
            _in_delta(
                ax,
                _at(table, times[-1]),
                any((t["delta"] < 0).any() for t in curves.values()),
                style.colour(number),
                f"run {name}, time {times[-1]}" + ", with its band" * (number == 0),
                number == 0,
            )
    return style.finish(
        ax, "Runs in order of out-of-fold loss", "δ", "estimate", legend=len(curves) <= 12
    )
