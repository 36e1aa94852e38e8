"""Figures of what the assumptions do: the sensitivity contours, and other memories."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from deepinc.data.arrays import Array
from deepinc.report import style, text
from deepinc.report.contents import Contents
from deepinc.results.record import Record

_CONFOUNDING = "confounding: the treated against the others"
_BENCHMARKS = 3  # covariates marked on the contour plot


def contour(ax: Axes, contents: Contents) -> Axes:
    record, delta = contents.record, contents.delta
    assert delta is not None
    marked = contents.benchmarks.fillna(0).head(_BENCHMARKS)
    widest = 1.0 if record.panel.kind != "continuous" else 2 * np.nanstd(record.sample[1].outcome)
    reach = {}
    for kind, (point, _) in contents.tipping.items():
        shown = [1.6 * point, *(1.25 * marked[kind]), 1.25 * getattr(record.settings, kind)]
        reach[kind] = min(np.abs(shown).max(), max(widest, *np.abs(shown[1:]))) or widest
    title = f"The difference at δ = {delta:g}{text.at(record, contents.time)}, if assumptions fail"
    if "dropout" not in reach:
        _line(ax, contents, np.linspace(-reach["confounding"], reach["confounding"], 61))
        return style.finish(ax, title, _CONFOUNDING, "difference")
    x, y = np.meshgrid(*(np.linspace(-size, size, 61) for size in reach.values()))
    effect, clear = contents.horizon.response.surface(contents.horizon.column(delta), x, y)
    if clear.min() < 0:
        ax.contourf(x, y, clear, [clear.min() - 1, 0], colors=["#dfe7f1"])
        ax.plot([], [], color="#dfe7f1", linewidth=7, label="the interval includes 0")
    lines = ax.contour(x, y, effect, 6, colors=style.GREY, linewidths=0.6, linestyles="solid")
    ax.clabel(lines, fontsize=8, fmt="%g")
    if effect.min() < 0 < effect.max():
        ax.contour(x, y, effect, [0], colors=style.ORANGE, linewidths=1.8)
        ax.plot([], [], color=style.ORANGE, label="no effect")
    low, high = contents.possible["dropout"]
    spans = [span for span in ((y.min(), low), (high, y.max())) if span[0] < span[1]]
    for span, label in zip(spans, ("not possible", None), strict=False):
        ax.axhspan(*span, facecolor="none", edgecolor="#bbbbbb", hatch="///", lw=0, label=label)
    assumed = record.settings.confounding, record.settings.dropout
    ax.plot(*assumed, "o", color="black", label="this analysis")
    for row, marker in zip(marked.itertuples(), "^sD", strict=False):
        label = style.literal(f"hiding {row.covariate}")
        ax.plot(row.confounding, row.dropout, marker, color=style.BLUE, ms=5, label=label)
    return style.finish(ax, title, _CONFOUNDING, "dropout: the lost against the others")


def _line(ax: Axes, contents: Contents, x: Array) -> None:
    """Where nobody left, confounding is the only parameter."""
    horizon = contents.horizon
    effect, clear = horizon.response.surface(horizon.column(contents.delta or 0), x, 0 * x)
    reach = np.abs(effect) - clear
    ax.fill_between(x, effect - reach, effect + reach, color="#dfe7f1", label="pointwise interval")
    ax.plot(x, effect, color=style.BLUE)
    ax.axhline(0, color=style.ORANGE, label="no effect")
    ax.axvline(contents.record.settings.confounding, color="black", lw=0.6, label="this analysis")
    marked = contents.benchmarks.fillna(0).head(_BENCHMARKS)
    for name, gamma, marker in zip(marked["covariate"], marked["confounding"], "^sD", strict=False):
        label = style.literal(f"hiding {name}")
        ax.plot(gamma, np.interp(gamma, x, effect), marker, color=style.BLUE, ms=5, label=label)


def other_memories(ax: Axes, record: Record) -> Axes:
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
    title = f"The {text.quantity(record)}{text.at(record, time)}, under other memories"
    return style.finish(ax, title, "memory, in steps", text.quantity(record))
