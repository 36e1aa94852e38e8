"""What the figures share. Nothing here changes matplotlib's global settings."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from deepinc.data.arrays import Array, Label

BLUE, ORANGE, GREY = "#1f5fa8", "#c8551b", "#777777"


def literal(text: object) -> str:
    """Users' text, kept from being read as mathematics or hidden from a legend."""
    escaped = str(text).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


def colour(number: int) -> tuple[float, ...]:
    return colormaps["tab10"](number % 10)


def delta_colour(delta: float) -> tuple[float, ...] | str:
    share = 0.5 + np.clip(np.log(np.clip(delta, 1e-9, 1e9)) / np.log(4), -1, 1) / 2
    return "black" if delta == 1 else colormaps["coolwarm"](share * 0.5 + 0.5 * (delta > 1))


def new_axes(height: float = 3.7) -> Axes:
    # Fixed margins: a layout engine would draw every figure twice.
    figure = Figure((6.0, height))
    return figure.add_axes((0.14, 0.58 / height, 0.83, 1 - 0.92 / height))


def finish(ax: Axes, title: str, x: str, y: str, legend: bool = True) -> Axes:
    ax.set_title(literal(_fitted(title, 62)), loc="left", fontsize=10.5)
    ax.set(xlabel=literal(_fitted(x, 70)), ylabel=literal(_fitted(y, 40)))
    ax.spines[["top", "right"]].set_visible(False)
    if legend and ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize=8.5)
    return ax


def _fitted(text: str, width: int) -> str:
    return text if len(text) <= width else text[: width - 1] + "…"


def delta_axis(ax: Axes, deltas: Array) -> Array:
    """A log axis, and each delta's place on it. 0 and infinity stand just off its ends."""
    finite = deltas[(deltas > 0) & np.isfinite(deltas)]
    low, high = finite.min(), finite.max()
    places = np.where(deltas == 0, low / 2, np.where(np.isinf(deltas), high * 2, deltas))
    powers = np.arange(np.ceil(np.log2(low)), np.floor(np.log2(high)) + 1)
    ticks = {
        t: f"{t:g}"
        for t in (finite if len(finite) < 6 else 2 ** powers[powers % (1 + len(powers) // 8) == 0])
    }
    ticks |= {p: "0" if d == 0 else "∞" for p, d in zip(places, deltas, strict=True) if p != d}
    ax.set_xscale("log")
    ax.set_xticks(list(ticks), list(ticks.values()))
    ax.xaxis.set_minor_locator(NullLocator())
    return places


def time_axis(ax: Axes, times: Sequence[Label]) -> Array:
    """Each time's place: numbers stand to scale, and labels in order."""
    numeric = not any(isinstance(time, str) for time in times) and list(times) == sorted(times)
    places = np.array(times, float) if numeric else np.arange(len(times), dtype=float)
    if not numeric or len(times) <= 10:
        every = 1 + len(times) * (max(len(str(time)) for time in times) + 2) // 64
        ax.set_xticks(places[::every], [literal(time) for time in times[::every]])
    return places
