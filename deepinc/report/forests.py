"""Forest plots: of several outcomes, of negative controls, of subgroups and of variants."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from deepinc.report import primary, style, text
from deepinc.results.controls import control_table
from deepinc.results.record import Record
from deepinc.results.tables import EVERYONE

# In inches: the height of a row, and the room above and below each panel.
_ROW_HEIGHT, _ABOVE, _BELOW = 0.34, 0.32, 0.62
_PANEL_LEFT, _PANEL_WIDTH = 0.36, 0.36  # as shares of the figure


@dataclass(frozen=True, eq=False)
class Forest:
    """One panel of a forest plot. `rows` is a table of contrasts with a column `label`."""

    rows: pd.DataFrame
    axis: str
    units: text.Units
    ratio: bool

    @classmethod
    def of(cls, record: Record, rows: pd.DataFrame) -> Forest:
        """Return the panel for these contrasts, on the record's scale and in its units."""
        scale = record.settings.scale
        axis = text.scale_name(record)
        if scale == "difference" and record.panel.kind == "continuous":
            axis += f" in {text.role_name(record, 'outcome')}"
        return cls(rows, axis, text.units(record, scale), scale != "difference")

    def table(self) -> pd.DataFrame:
        """Return the panel as a table of text."""
        table = pd.DataFrame({"label": self.rows["label"].to_numpy(), "measure": self.axis})
        table["estimate (interval)"] = self.units.intervals(self.rows)
        return table.assign(reliable=np.where(self.rows["reliable"], "yes", "NO"))


def merged(forests: list[Forest]) -> list[Forest]:
    """Join the panels that have the same axis."""
    by_axis = {forest.axis: forest for forest in forests}
    return [
        Forest(pd.concat([f.rows for f in forests if f.axis == axis]), axis, last.units, last.ratio)
        for axis, last in by_axis.items()
    ]


def draw(forests: list[Forest], title: str) -> Axes:
    """Draw a figure with these panels, one below another. Hollow marks are not reliable."""
    heights = [_ROW_HEIGHT * len(forest.rows) for forest in forests]
    total = sum(heights) + len(forests) * _BELOW + _ABOVE + 0.18 * title.count("\n")
    figure, bottom = Figure((7.2, total)), sum(heights) + len(forests) * _BELOW
    for forest, height in zip(forests, heights, strict=True):
        ax = figure.add_axes((_PANEL_LEFT, (bottom - height) / total, _PANEL_WIDTH, height / total))
        _draw_rows(ax, forest)
        bottom -= height + _BELOW
    figure.text(0.01, 1 - 0.08 / total, style.escaped(title), size=10.5, va="top")
    style.find_fonts(figure)
    return ax


def _draw_rows(ax: Axes, forest: Forest) -> None:
    rows, y = forest.rows, np.arange(len(forest.rows))
    ax.axvline(float(forest.ratio), color="black", linewidth=0.6)
    ax.hlines(y, rows["conf_low"], rows["conf_high"], color=style.BLUE)
    faces = np.where(rows["reliable"], style.BLUE, "white")
    ax.scatter(rows["estimate"], y, 24, faces, marker="s", edgecolors=style.BLUE, zorder=3)
    ax.set_yticks(y, [style.escaped(style.wrapped(name, 42, 2)) for name in rows["label"]], size=8)
    for position, interval in enumerate(forest.units.intervals(rows)):
        ax.text(1.04, position, interval, transform=ax.get_yaxis_transform(), size=8, va="center")
    if forest.ratio:
        ax.set_xscale("log")
        ax.set_xticks(_ratio_ticks(*ax.get_xlim()))
        ax.xaxis.set_minor_locator(NullLocator())
    else:
        ax.xaxis.set_major_locator(MaxNLocator(4))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x * forest.units.factor:zg}"))
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel=style.escaped(forest.axis))
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)


def _ratio_ticks(low: float, high: float) -> list[float]:
    """Return round ratios within these limits, far enough apart to be read."""
    ticks, gap = [1.0], np.log(high / low) / 6
    for side in (
        (1.05, 1.1, 1.2, 1.5, 2, 3, 5, 10, 100),
        (0.95, 0.9, 0.8, 0.7, 0.5, 0.3, 0.2, 0.1, 0.01),
    ):
        for ratio in side:
            if low < ratio < high and np.abs(np.log(np.divide(ratio, ticks))).min() > gap:
                ticks.append(ratio)
    return sorted(ticks)


def of_outcomes(record: Record, prefix: str = "") -> list[Forest]:
    """Return panels of each outcome's main contrasts. `prefix` starts each label."""
    forests = []
    for outcome in record.each_outcome:
        rows, name = primary.main_effects(outcome), text.role_name(outcome, "outcome")
        labels = [
            f"{prefix}{name}{text.at_time(outcome, row['time'])}: {row['comparison']}"
            for row in rows.to_dict("records")
        ]
        forests.append(Forest.of(outcome, rows.assign(label=labels)))
    return merged(forests)


def of_controls(record: Record) -> tuple[Forest, str]:
    """Return the negative controls' risk ratios for the last main contrast, and its name."""
    table = control_table(record, "ratio").iloc[:-1]
    main = primary.main_effects(record).iloc[-1]
    if "rule" in table:
        table = table[table["rule"] == main["rule"]]
    delta = main["delta"] if main["delta"] in table["delta"].to_numpy() else table["delta"].iloc[-1]
    rows = table[table["delta"] == delta]
    labels = [f"{row.control} ({row.events:,} events)" for row in rows.itertuples()]
    name = main["comparison"]
    if not record.settings.arms:
        name = f"δ = {delta:g} against {record.reference:g}"
    rows = rows.assign(label=labels, reliable=rows["tested"].astype(bool))
    return Forest(rows, "risk ratio", text.Units(min_places=2), True), name


def subgroups(record: Record) -> Axes:
    """Draw the effect in each subgroup, at the headline's time and delta."""
    main, contrasts = primary.main_contrast(record), record.contrasts
    delta = record.grid.deltas[-1] if main is None else main["delta"]
    time = primary.main_time(record)
    rows = contrasts[(contrasts["time"] == time) & (contrasts["delta"] == delta)]
    labels = ["everyone" if g == EVERYONE else text.group_name(record, g) for g in rows["group"]]
    which = ", ".join(filter(None, [text.rule_name(record), f"δ = {delta:g}"]))
    title = f"The effect in subgroups{text.at_time(record, time)}: {which}, against "
    title = style.with_assumption(title + text.reference_name(record), text.assumption(record))
    return draw([Forest.of(record, rows.assign(label=labels))], title)
