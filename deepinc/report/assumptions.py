"""Figures of how the effect depends on its assumptions: confounding, dropout and memory."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from deepinc.data.arrays import Array
from deepinc.report import style, text
from deepinc.report.contents import Contents
from deepinc.results.record import Record

_CONFOUNDING_AXIS = "confounding: the treated against the others"
MAX_BENCHMARKS = 3  # each has a marker of its own
_INTERVAL_COLOUR = "#dfe7f1"


def sensitivity(ax: Axes, contents: Contents) -> Axes:
    """Draw contours of the headline's difference over the two sensitivity parameters."""
    record, delta = contents.record, contents.delta
    assert delta is not None
    benchmarks = contents.benchmarks.fillna(0).head(MAX_BENCHMARKS)
    extents = _axis_extents(contents, benchmarks)
    whose = f" for {name}" if (name := text.rule_name(record)) else ""
    moment = text.at_time(record, contents.time)
    title = f"The difference{whose} at δ = {delta:g}{moment}, if assumptions fail"
    if "dropout" not in extents:
        _confounding_line(
            ax, contents, np.linspace(-extents["confounding"], extents["confounding"], 61)
        )
        return style.finish(ax, title, _CONFOUNDING_AXIS, "difference")
    x, y = np.meshgrid(*(np.linspace(-size, size, 61) for size in extents.values()))
    effect, margin = contents.horizon.response.surface(contents.horizon.column(delta), x, y)
    if margin.min() < 0:
        ax.contourf(x, y, margin, [margin.min() - 1, 0], colors=[_INTERVAL_COLOUR])
        ax.plot([], [], color=_INTERVAL_COLOUR, linewidth=7, label="the interval includes 0")
    lines = ax.contour(x, y, effect, 6, colors=style.GREY, linewidths=0.6, linestyles="solid")
    ax.clabel(lines, fontsize=8, fmt="%g")
    if effect.min() < 0 < effect.max():
        ax.contour(x, y, effect, [0], colors=style.ORANGE, linewidths=1.8)
        ax.plot([], [], color=style.ORANGE, label="no effect")
    low, high = contents.parameter_limits["dropout"]
    impossible = [span for span in ((y.min(), low), (high, y.max())) if span[0] < span[1]]
    for span, label in zip(impossible, ("not possible", None), strict=False):
        ax.axhspan(*span, facecolor="none", edgecolor="#bbbbbb", hatch="///", lw=0, label=label)
    assumed = record.settings.confounding, record.settings.dropout
    ax.plot(*assumed, "o", color="black", label="this analysis")
    for row, marker in zip(benchmarks.itertuples(), "^sD", strict=False):
        label = style.escaped(f"hiding {row.covariate}")
        ax.plot(row.confounding, row.dropout, marker, color=style.BLUE, ms=5, label=label)
    return style.finish(ax, title, _CONFOUNDING_AXIS, "dropout: the lost against the others")


def _axis_extents(contents: Contents, benchmarks: pd.DataFrame) -> dict[str, float]:
    """Return how far each parameter's axis runs on either side of 0.

    It takes in the benchmarks and the assumed value, and the tipping point if that is plausible.
    """
    record, extents = contents.record, {}
    plausible = 1.0
    if record.panel.kind == "continuous":
        plausible = 2 * np.nanstd(record.sample[1].outcome)
    for kind, (tipping_point, _) in contents.tipping.items():
        marks = 1.25 * np.abs([*benchmarks[kind], getattr(record.settings, kind)])
        farthest = np.max([1.6 * abs(tipping_point), *marks])
        extents[kind] = min(farthest, max(plausible, *marks)) or plausible
    return extents


def _confounding_line(ax: Axes, contents: Contents, x: Array) -> None:
    """Draw the difference against confounding, the only parameter if nobody left."""
    horizon = contents.horizon
    effect, margin = horizon.response.surface(horizon.column(contents.delta or 0), x, 0 * x)
    half_width = np.abs(effect) - margin
    ax.fill_between(
        x,
        effect - half_width,
        effect + half_width,
        color=_INTERVAL_COLOUR,
        label="pointwise interval",
    )
    ax.plot(x, effect, color=style.BLUE)
    ax.axhline(0, color=style.ORANGE, label="no effect")
    ax.axvline(contents.record.settings.confounding, color="black", lw=0.6, label="this analysis")
    benchmarks = contents.benchmarks.fillna(0).head(MAX_BENCHMARKS)
    for name, gamma, marker in zip(
        benchmarks["covariate"], benchmarks["confounding"], "^sD", strict=False
    ):
        label = style.escaped(f"hiding {name}")
        ax.plot(gamma, np.interp(gamma, x, effect), marker, color=style.BLUE, ms=5, label=label)


def other_memories(ax: Axes, record: Record) -> Axes:
    """Draw the estimates at the last horizon under shorter and longer memories."""
    assert record.other_memories is not None
    memories = record.other_memories["memory"].unique()
    for k, (delta, rows) in enumerate(record.other_memories.groupby("delta")):
        x, colour = np.arange(len(rows)) + 0.12 * k, style.delta_colour(record, float(str(delta)))
        ax.vlines(x, rows["conf_low"], rows["conf_high"], color=colour)
        ax.plot(x, rows["estimate"], "o", color=colour, markersize=4, label=f"δ = {delta:g}")
    chosen = int(np.searchsorted(memories, record.settings.memory or 0))
    ax.axvspan(chosen - 0.3, chosen + 0.4, color="#eeeeee", zorder=0, label="this analysis")
    ax.set_xticks(range(len(memories)), [f"{k:g}" if k < np.inf else "exact" for k in memories])
    time = record.panel.times[record.grid.horizons[-1]]
    title = f"The {text.quantity(record)}{text.at_time(record, time)}, under other memories"
    return style.finish(ax, title, "memory, in steps", text.quantity(record))
