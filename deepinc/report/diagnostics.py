"""Figures of follow-up, positivity, the weights and calibration."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from deepinc.crossfit.losses import scoring_horizon
from deepinc.report import primary, style, text
from deepinc.report.contents import Contents
from deepinc.report.question import treatment_words
from deepinc.results.record import Record
from deepinc.results.scores import calibration

MAX_DEFINITIONS = 20  # the names of more would overlap
MIN_SUBJECTS = 10  # at a step; a summary of fewer could show single subjects


def _markers(record: Record) -> dict[str, Any]:
    """Return the options that mark each step on a line, if the steps are few."""
    return {
        "marker": "o" if len(record.panel.times) <= style.MAX_MARKERS else None,
        "markersize": 4,
    }


def _finish(ax: Axes, record: Record, title: str, y: str) -> Axes:
    return style.finish(ax, title, text.time_name(record), y)


def follow_up(ax: Axes, record: Record) -> Axes:
    """Draw the numbers present, treated, lost and ended at each step."""
    counts = record.study.counts()
    x, marks = style.time_axis(ax, record.panel.times), _markers(record)
    x = x[record.panel.reported]
    lost = counts["leave_before_outcome"] + counts["leave_after_outcome"]
    lines = {
        "present": counts["present"],
        "treated": counts["treated"],
    }
    if lost.any():
        lines["lost so far"] = lost.cumsum()
    if counts["end"].any():
        lines["ended so far"] = counts["end"].cumsum()
    for name, values in lines.items():
        ax.plot(x, values, label=name, **marks)
    return _finish(ax, record, "Who was present, treated and lost", "subjects")


def records_by_period(ax: Axes, record: Record) -> Axes:
    """Draw a histogram of each definition's records over calendar time, scaled to its peak."""
    cutting = record.study.audit.cutting
    shown = [*cutting.by_period.items()][:MAX_DEFINITIONS]
    edges = np.array(cutting.periods)  # days since 1970, which is how matplotlib counts too
    for row, (_, counts) in enumerate(shown):
        heights = 0.85 * np.array(counts) / max(*counts, 1)
        ax.stairs(heights - row, edges, baseline=-row, fill=True, color=style.colour(0))
    ax.set_yticks(0.4 - np.arange(len(shown)), [style.escaped(name) for name, _ in shown])
    ax.xaxis.set_major_locator(locator := AutoDateLocator(maxticks=8))
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    return style.finish(ax, "Records over calendar time", "date", "")


def treated(ax: Axes, contents: Contents) -> Axes:
    """Draw the share treated, or the mean dose, at each step under each delta."""
    record, horizon = contents.record, contents.horizon
    x, marks = style.time_axis(ax, record.panel.times), _markers(record)
    for delta, share in zip(horizon.grid.deltas, horizon.shares_by_step().T, strict=True):
        ax.plot(x, share, color=style.delta_colour(record, delta), label=f"δ = {delta:g}", **marks)
    ax.set_ylim(bottom=0 if record.panel.scale.has_atom else None)
    name = treatment_words(record).amount
    return _finish(ax, record, f"The {name} under each δ", name)


def propensity(ax: Axes, record: Record) -> Axes:
    """Draw quantiles of the estimated propensity score at each step."""
    subjects, panel = record.sample
    x, marks = style.time_axis(ax, record.panel.times), _markers(record)
    propensities = record.fitted.predictions["propensity"][0, subjects]
    quantiles = np.full((5, panel.steps), np.nan)
    for step in np.flatnonzero(panel.free.sum(0) >= MIN_SUBJECTS):
        quantiles[:, step] = np.quantile(
            propensities[panel.free[:, step], step], [0.05, 0.25, 0.5, 0.75, 0.95]
        )
    for i, alpha, name in ((0, 0.2, "5% to 95%"), (1, 0.45, "25% to 75%")):
        width = min(14, 300 / panel.steps)
        ax.vlines(
            x, quantiles[i], quantiles[-1 - i], color=style.BLUE, alpha=alpha, linewidth=width
        )
        ax.plot([], [], color=style.BLUE, alpha=alpha, linewidth=7, label=name)
    ax.plot(x, quantiles[2], color="black", label="median", **marks)
    ax.set_ylim(-0.02, 1.02)
    return _finish(ax, record, "The estimated propensity score, π", "π")


def always_treated(ax: Axes, record: Record) -> Axes:
    """Draw the mean probability of having been always treated, and never treated, so far."""
    subjects, panel = record.sample
    x, marks = style.time_axis(ax, record.panel.times), _markers(record)
    propensities = record.fitted.predictions["propensity"][0, subjects]
    weights = panel.present * panel.weights[:, None]
    for name, chance in (("always treated", propensities), ("never treated", 1 - propensities)):
        mean = (np.cumprod(np.where(panel.free, chance, 1), axis=1) * weights).sum(0)
        mean = np.maximum(mean / np.maximum(weights.sum(0), 1e-300), 1e-30)
        ax.plot(
            x, np.where(panel.present.sum(0) >= MIN_SUBJECTS, mean, np.nan), label=name, **marks
        )
    ax.axhline(
        1 / record.panel.n, color=style.GREY, linestyle=":", label="one subject in this study"
    )
    _log_axis(ax)
    return _finish(ax, record, "The mean cumulative product of π, and of 1 - π", "product")


def _log_axis(ax: Axes) -> None:
    ax.set_yscale("log")
    ax.yaxis.set_major_formatter("{x:g}")  # plain labels: mathematics is slow to typeset
    low, high = ax.get_ylim()
    ax.yaxis.set_minor_formatter("{x:g}" if high < 12 * low else "")


def by_delta(ax: Axes, record: Record, column: str, title: str) -> Axes:
    """Draw one column of the diagnostics against delta, at up to five times."""
    table = primary.overall(record.diagnostics)
    times = list(dict.fromkeys(table["time"]))
    for i, position in enumerate(np.unique(np.linspace(len(times) - 1, 0, 5).round().astype(int))):
        rows = table[table["time"] == times[position]]
        x = style.delta_axis(ax, rows["delta"].to_numpy(), record.grid.policy.null == 0)
        label = style.escaped(text.moment(record, times[position]))
        ax.plot(x, rows[column].where(rows[column] > 0), ".-", color=style.colour(i), label=label)
    if (table[column] > 0).any():
        _log_axis(ax)
    return style.finish(ax, title, "δ", "")


def calibration_panels(record: Record) -> Axes:
    """Draw observed against predicted values, with a panel for each model."""
    subjects, panel = record.sample
    predictions = {name: values[:, subjects] for name, values in record.fitted.predictions.items()}
    points = calibration(panel, predictions, scoring_horizon(record.panel))
    rows = math.ceil(len(points) / 2)
    figure = Figure((6.0, 2.6 * rows))
    figure.subplots_adjust(0.14, 0.2 / rows, 0.97, 1 - 0.12 / rows, 0.45, 0.5)
    for number, (head, pairs) in enumerate(points.items()):
        ax = figure.add_subplot(rows, 2, number + 1)
        ax.plot(
            [pairs.min(), pairs.max()], [pairs.min(), pairs.max()], color=style.GREY, linewidth=0.7
        )
        ax.plot(*pairs.T, "o", color=style.BLUE, markersize=4)
        ax.locator_params(nbins=4)
        style.finish(ax, head, "predicted", "observed")
    return ax
