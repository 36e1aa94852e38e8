"""The colours, axes, labels and fonts of the figures. matplotlib's settings are left alone."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, fontManager, get_font
from matplotlib.text import Text
from matplotlib.ticker import NullLocator, PercentFormatter
from matplotlib.transforms import offset_copy
from rich.cells import cell_len

from deepinc.data.arrays import Array, Label
from deepinc.report import primary, text
from deepinc.results.record import Record

BLUE, ORANGE, GREY = "#1f5fa8", "#c8551b", "#777777"
_WIDTH = 6.0  # inches
_OUR_FIGURE = "deepinc"  # the label of a figure that we made, and so may resize
MAX_MARKERS = 12  # more points than this on a line would run together


def escaped(words: object) -> str:
    """Escape users' text, which matplotlib could take for mathematics or hide from a legend."""
    safe = str(words).replace("$", r"\$")
    return " " + safe if safe.startswith("_") else safe


def colour(number: int) -> tuple[float, ...]:
    """Return the colour of the series with this number."""
    return colormaps["tab10"](number % 10)


def delta_colour(record: Record, delta: float) -> tuple[float, ...] | str:
    """Return a delta's colour: black for no change, warm above that and cool below.

    The shade goes by its rank among the deltas shown, so that no two are alike.
    """
    null = record.grid.policy.null
    if delta == null:
        return "black"
    side = sorted(
        {d for d in (*primary.shown_deltas(record), delta) if (d > null) == (delta > null)} - {null}
    )
    rank = (side.index(delta) + 0.5) / len(side)
    return (
        colormaps["inferno"](0.85 - 0.6 * rank)
        if delta > null
        else colormaps["GnBu"](1 - 0.55 * rank)
    )


def new_axes(height: float = 2.8, left: float = 0.155) -> Axes:
    """Return axes of this height in inches, in a figure that `finish` will size."""
    return Figure((_WIDTH, height), label=_OUR_FIGURE).add_axes((left, 0, 0.97 - left, 1))


def with_assumption(title: str, assumption: str) -> str:
    """Add a sensitivity analysis's parameters, if there are any, under a title."""
    return f"{title}\nwith {assumption}" if assumption else title


def finish(ax: Axes, title: str, x: str, y: str, legend: bool = True, below: float = 0) -> Axes:
    """Add the title, the axis labels and the legend, and make room for them.

    `below` is any further room, in points, that is needed under the axis.
    """
    figure = ax.figure
    width = ax.get_position().width / 0.815  # relative to the default of `new_axes`
    title = "\n".join(wrapped(line, int(56 * max(width, 0.6))) for line in title.splitlines())
    x, y = wrapped(x, int(62 * max(width, 0.6))), wrapped(y, 38, 3)
    below += 12 * x.count("\n")
    ax.set_title(escaped(title), loc="left", fontsize=10.5, y=1)
    ax.set(xlabel=escaped(x), ylabel=escaped(y))
    ax.spines[["top", "right"]].set_visible(False)
    is_ours = isinstance(figure, Figure) and figure.get_label() == _OUR_FIGURE
    legend_lines = 0
    if legend and ax.get_legend_handles_labels()[1]:
        if is_ours:
            legend_lines = _legend_below(ax, int(78 * width), below)
        elif isinstance(figure, Figure) and figure.get_layout_engine():
            _legend_below(ax, 72, below)
        else:  # the caller's axes may have no room under them
            ax.legend(frameon=False, fontsize=8.5)
    find_fonts(ax)
    if is_ours:
        _set_margins(ax, title, y, bottom=0.58 + below / 72 + 0.19 * legend_lines)
    return ax


def _legend_below(ax: Axes, characters: int, below: float) -> int:
    """Put a legend this many characters wide under the axes, and return its number of lines."""
    handles, labels = ax.get_legend_handles_labels()
    labels = [wrapped(label, 64) for label in labels]
    columns = int(np.clip(characters // (max(map(cell_len, labels)) + 7), 1, len(labels)))
    under = offset_copy(ax.transAxes, ax.figure, y=-32 - below, units="points")  # type: ignore[arg-type]
    ax.legend(
        handles,
        labels,
        ncols=columns,
        frameon=False,
        fontsize=8.5,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=under,
    )
    return math.ceil(len(labels) / columns) + sum(label.count("\n") for label in labels)


def _set_margins(ax: Axes, title: str, y_label: str, bottom: float) -> None:
    """Grow the figure around its axes, with `bottom` inches under them.

    The margins are set here because a layout engine would draw every figure twice.
    """
    figure = ax.figure
    assert isinstance(figure, Figure)
    box, height = ax.get_position(), figure.get_figheight()
    total = height + bottom + 0.16 + 0.18 * (1 + title.count("\n"))
    figure.set_figheight(total)
    ax.xaxis.set_label_coords(0.5, -0.29 / height)
    left = box.x0 + 0.03 * y_label.count("\n")
    ax.set_position((left, bottom / total, box.x1 - left, height / total))


def wrapped(line: str, width: int, max_lines: int = 4) -> str:
    """Wrap text to a width in letters. A Chinese character is as wide as two."""
    width = max(width * len(line) // max(cell_len(line), 1), 8)
    return (
        textwrap.fill(line, width, max_lines=max_lines, placeholder="…") if line.strip() else line
    )


def set_y_units(ax: Axes, units: text.Units) -> None:
    """Label the y axis in percent, if these units are."""
    if units.factor == 100:
        ax.yaxis.set_major_formatter(PercentFormatter(1, symbol=units.suffix))


def find_fonts(figure: Any) -> bool:
    """Give each text installed fonts for its characters. Return whether all were found."""
    complete = True
    for label in figure.findobj(Text):
        if label.get_text().isascii():
            continue
        letters = frozenset(map(ord, label.get_text())) - {ord("\n")}
        families, has_all = _font_families(letters, findfont(label.get_fontproperties()))
        label.set_fontfamily([*label.get_fontfamily(), *families])
        complete &= has_all
    return complete


@cache
def _font_families(letters: frozenset[int], default_font: str) -> tuple[list[str], bool]:
    """Return the further fonts that these characters need, and whether all were found."""
    families: list[str] = []
    others = [
        (font.name, font.fname) for font in fontManager.ttflist if "Last Resort" not in font.name
    ]
    for name, path in [("", default_font), *others]:
        with suppress(OSError, RuntimeError):
            if held := {letter for letter in letters if get_font(path).get_char_index(letter)}:
                letters -= held
                if name:
                    families.append(name)
        if not letters:
            break
    return families, not letters


def delta_axis(ax: Axes, deltas: Array, linear: bool) -> Array:
    """Set up an x axis of deltas, and return their positions.

    Unless it is `linear`, the axis is logarithmic, with 0 and infinity just off its ends.
    """
    if linear:
        return deltas
    finite = deltas[(deltas > 0) & np.isfinite(deltas)]
    low, high = finite.min(), finite.max()
    positions = np.where(deltas == 0, low / 2, np.where(np.isinf(deltas), high * 2, deltas))
    powers = np.arange(np.ceil(np.log2(low)), np.floor(np.log2(high)) + 1)
    round_deltas = 2 ** powers[powers % (1 + len(powers) // 8) == 0]
    ticks = {tick: f"{tick:g}" for tick in (finite if len(finite) < 6 else round_deltas)}
    ticks |= {p: "0" if d == 0 else "∞" for p, d in zip(positions, deltas, strict=True) if p != d}
    ax.set_xscale("log")
    ax.set_xticks(list(ticks), list(ticks.values()))
    ax.xaxis.set_minor_locator(NullLocator())
    return positions


def time_axis(ax: Axes, times: Sequence[Label]) -> Array:
    """Set up an x axis of times, and return their positions. Labels are evenly spaced."""
    numeric = not any(isinstance(time, str) for time in times) and list(times) == sorted(times)
    positions = np.array(times, float) if numeric else np.arange(len(times), dtype=float)
    if not numeric or len(times) <= 10:
        every = 1 + len(times) * (max(len(str(time)) for time in times) + 2) // 64
        ax.set_xticks(positions[::every], [escaped(time) for time in times[::every]])
    return positions
