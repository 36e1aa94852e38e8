"""Figures of the estimates and contrasts, against delta and over time."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from deepinc.data.arrays import Array, Label
from deepinc.errors import InputError, require_choice
from deepinc.report import primary, style, text
from deepinc.report.contents import Contents
from deepinc.report.question import question
from deepinc.report.summary import true_values
from deepinc.results.record import Record
from deepinc.results.tables import EVERYONE

_ONLY_CURVE = "estimate"  # the label of a curve that has its axes to itself
MAX_LEGEND_RUNS = 12  # a longer legend would crowd out the curves


def plot(record: Record, kind: str, time: Label | None, ax: Axes | None) -> Axes:
    """Draw the figure that `Result.plot` asks for."""
    require_choice("kind", kind, ("curve", "contrast", "time", "modifier"))
    time = record.panel.times[primary.chosen_step(record, time)]
    if ax is None:
        from matplotlib import pyplot  # so that a notebook or pyplot.show() displays it

        ax = pyplot.subplots(figsize=(6, 4), layout="constrained")[1]
    if kind == "modifier":
        return by_modifier(ax, Contents(record).record, time)
    if kind == "time":
        return by_arm(ax, record, record.contrasts) if record.grid.rules else over_time(ax, record)
    return curve(ax, record, time) if kind == "curve" else contrast(ax, record, time)


def _draw(
    ax: Axes, x: Array, rows: pd.DataFrame, colour: object, label: str, band: bool = True
) -> None:
    """Draw one curve: a line with shading where it is reliable, and hollow marks elsewhere."""
    y, reliable = rows["estimate"].to_numpy(), rows["reliable"].to_numpy()
    off_axis = np.isin(rows["delta"], (0, np.inf)) & (ax.get_xscale() == "log")
    joined = reliable & ~off_axis
    has_neighbour = np.append(joined[1:], False) | np.append(False, joined[:-1])
    isolated = reliable & ~(joined & has_neighbour)
    only_curve = label == _ONLY_CURVE
    shades: list[tuple[str, float, str | None]] = []
    if only_curve:
        shades = [("band", 0.14, "uniform band"), ("conf", 0.25, "pointwise interval")]
    elif band:
        shades = [("band", 0.14, None)]
    for kind, alpha, name in shades:
        low, high = rows[f"{kind}_low"].to_numpy(), rows[f"{kind}_high"].to_numpy()
        shade: dict[str, Any] = {"color": colour, "alpha": alpha}
        ax.fill_between(x, low, high, where=joined, linewidth=0, label=name, **shade)
        ax.vlines(x[isolated], low[isolated], high[isolated], linewidth=7, **shade)
    ax.plot(x, np.where(joined, y, np.nan), color=colour, label=style.escaped(label))
    ax.plot(x[isolated], y[isolated], "o", color=colour, markersize=4)

    unreliable = ~reliable & ~np.isnan(y)
    if not unreliable.any():
        return
    name = None if "not reliable" in ax.get_legend_handles_labels()[1] else "not reliable"
    edge = style.GREY if only_curve else colour
    ax.plot(x[unreliable], y[unreliable], "o", ms=3.5, mfc="white", mec=edge, label=name)
    if only_curve:
        low, high = rows["conf_low"][unreliable], rows["conf_high"][unreliable]
        ax.vlines(x[unreliable], low, high, color=style.GREY, linewidth=0.5)


def _draw_by_delta(
    ax: Axes,
    rows: pd.DataFrame,
    linear: bool,
    colour: object = style.BLUE,
    label: str = _ONLY_CURVE,
    band: bool = True,
) -> Array:
    """Draw one curve against delta, and return its x positions."""
    x = style.delta_axis(ax, rows["delta"].to_numpy(), linear)
    _draw(ax, x, rows, colour, label, band)
    return x


def _draw_rules(ax: Axes, record: Record, rows: pd.DataFrame) -> Array:
    """Draw a curve against delta for each rule, and return the x positions."""
    linear = record.grid.policy.null == 0
    for number, name in enumerate(record.grid.rules):
        if len(rule_rows := rows[rows["rule"] == name]):
            x = _draw_by_delta(
                ax, rule_rows, linear, style.colour(number), text.rule_name(record, name)
            )
    return x if record.grid.rules else _draw_by_delta(ax, rows, linear)


def _rows_at(table: pd.DataFrame, time: Label) -> pd.DataFrame:
    return table[table["time"] == time]


def _effect_axis(ax: Axes, record: Record) -> str:
    """Draw the line of no effect, and return the label of the y axis."""
    ax.axhline(float(record.settings.scale != "difference"), color="black", linewidth=0.6)
    return text.effect_name(record)


def _finish(ax: Axes, record: Record, title: str, x: str, y: str) -> Axes:
    scale = record.settings.scale if y == text.effect_name(record) else None
    style.set_y_units(ax, text.units(record, scale))
    return style.finish(ax, style.with_assumption(title, text.assumption(record)), x, y)


def curve(ax: Axes, record: Record, time: Label) -> Axes:
    """Draw the estimates against delta, with the truth if the data are simulated."""
    rows = _rows_at(primary.overall(record.estimates), time)
    x = _draw_rules(ax, record, rows)
    if record.origin.truth is not None:
        ax.plot(x, true_values(record, rows), "--", color=style.ORANGE, label="truth")
    return _finish(
        ax,
        record,
        f"The {text.quantity(record)}{text.at_time(record, time)}",
        question(record).axis,
        text.quantity(record),
    )


def contrast(ax: Axes, record: Record, time: Label) -> Axes:
    """Draw the contrasts against delta."""
    _draw_rules(
        ax, record, _rows_at(primary.overall(record.without_first_arm(record.contrasts)), time)
    )
    return _finish(
        ax,
        record,
        f"Effect on the {text.quantity(record)}{text.at_time(record, time)}",
        question(record).axis,
        _effect_axis(ax, record),
    )


def subgroups(ax: Axes, record: Record) -> Axes:
    """Draw each subgroup's estimates at a few deltas, side by side."""
    time, deltas, groups = (
        primary.main_time(record),
        primary.shown_deltas(record),
        record.panel.group_labels,
    )
    rows = _rows_at(record.estimates, time)
    rows = rows[rows["delta"].isin(deltas)]
    for number, group in enumerate(groups):
        group_rows, colour = rows[rows["group"] == group], style.colour(number)
        x = np.arange(len(deltas)) + 0.7 * ((number + 0.5) / len(groups) - 0.5)
        ax.vlines(x, group_rows["band_low"], group_rows["band_high"], color=colour, linewidth=1)
        ax.plot(x, group_rows["estimate"], "o", ms=4, color=colour, mfc="white")
        label = style.escaped(text.group_name(record, group))
        ax.plot(
            x,
            group_rows["estimate"].where(group_rows["reliable"]),
            "o",
            ms=4,
            color=colour,
            label=label,
        )
    ax.set_xticks(range(len(deltas)), [f"{delta:g}".replace("inf", "∞") for delta in deltas])
    under = f", under {name}" if (name := text.rule_name(record)) else ""
    title = f"Subgroups{text.at_time(record, time)}{under}, with their joint band"
    return _finish(ax, record, title, question(record).axis, text.quantity(record))


def over_time(ax: Axes, record: Record) -> Axes:
    """Draw the contrasts over time, with bands for the two deltas nearest a twofold change."""
    table = primary.overall(record.contrasts)
    deltas = [delta for delta in primary.shown_deltas(record) if delta != record.reference]

    def distance_from_twofold(delta: float) -> float:
        factor = primary.finite_factors(record, delta)
        return abs(abs(np.log(factor)) - np.log(2))

    shaded = sorted(deltas, key=distance_from_twofold)[:2]
    for delta in deltas:
        rows = table[table["delta"] == delta].assign(delta=1.0)  # every point joins the line
        x = style.time_axis(ax, rows["time"].tolist())
        _draw(
            ax, x, rows, style.delta_colour(record, delta), f"δ = {delta:g}", band=delta in shaded
        )
    title = f"Effect on the {text.quantity(record)} over time"
    if name := text.rule_name(record):
        title += f", for {name}"
    return _finish(ax, record, title, text.time_name(record), _effect_axis(ax, record))


def _shared_delta(record: Record, rows: pd.DataFrame) -> float:
    """Choose one delta for several curves: that at which most of them are reliable.

    The candidates run from the headline's delta, which wins a tie, towards no change.
    """
    main, null = primary.main_contrast(record), record.grid.policy.null
    if main is None:
        return float(record.grid.deltas[-1])
    share_reliable = _rows_at(rows, rows["time"].iloc[-1]).groupby("delta")["reliable"].mean()
    if main["delta"] > null:
        towards_null = share_reliable.loc[null:].iloc[1:].iloc[::-1]
    else:
        towards_null = share_reliable.loc[:null].iloc[:-1]
    if main["delta"] not in towards_null:
        return null
    return float(towards_null.loc[main["delta"] :].idxmax())


def by_arm(ax: Axes, record: Record, table: pd.DataFrame) -> Axes:
    """Draw a curve over time for each rule, or else for each subgroup."""
    rows = primary.overall(table) if record.grid.rules else table[table["group"] != EVERYONE]
    key, delta = "rule" if record.grid.rules else "group", _shared_delta(record, rows)
    for number, (name, arm_rows) in enumerate(
        rows[rows["delta"] == delta].groupby(key, sort=False)
    ):
        label = text.rule_name(record, name) if record.grid.rules else text.group_name(record, name)
        pointwise = arm_rows.assign(
            delta=1.0, band_low=arm_rows["conf_low"], band_high=arm_rows["conf_high"]
        )
        _draw(
            ax,
            style.time_axis(ax, arm_rows["time"].tolist()),
            pointwise,
            style.colour(number),
            label,
        )
    y = _effect_axis(ax, record) if table is record.contrasts else text.quantity(record)
    title = f"The {text.quantity(record)} at δ = {delta:g}, with pointwise intervals"
    return _finish(ax, record, title, text.time_name(record), y)


def by_modifier(ax: Axes, record: Record, time: Label) -> Axes:
    """Draw the effect as a smooth curve along a numeric effect modifier."""
    if record.panel.modifier is None:
        raise InputError("This result has no modifier. Give by= a number with many values.")
    table = _rows_at(record.contrasts[record.contrasts["group"] != EVERYONE], time)
    rows = table[table["delta"] == (delta := _shared_delta(record, table))]
    _draw(ax, rows["group"].to_numpy(float), rows, style.BLUE, _ONLY_CURVE)
    title = f"The effect of δ = {delta:g}{text.at_time(record, time)}"
    return _finish(ax, record, title, text.role_name(record, "by"), _effect_axis(ax, record))


def overlay(ax: Axes, curves: dict[str, pd.DataFrame]) -> Axes:
    """Draw the curves of several runs, each at its last estimable time, and the first's band."""
    for number, (name, table) in enumerate(curves.items()):
        table = primary.overall(table)
        table = table[table["rule"] == table["rule"].iloc[0]] if "rule" in table else table
        times = table.dropna(subset="estimate")["time"].tolist()
        if not times:
            continue
        linear = any((run["delta"] < 0).any() for run in curves.values())
        label, is_first = f"run {name}, time {times[-1]}", number == 0
        if is_first:
            label += ", with its band"
        rows = _rows_at(table, times[-1])
        _draw_by_delta(ax, rows, linear, style.colour(number), label, band=is_first)
    legend = len(curves) <= MAX_LEGEND_RUNS
    return style.finish(ax, "Runs in order of out-of-fold loss", "δ", "estimate", legend=legend)
