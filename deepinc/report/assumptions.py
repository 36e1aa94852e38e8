"""The assumptions of memory and of a sensitivity analysis: in words, and as figures."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from deepinc.report import style, text
from deepinc.report.findings import Findings
from deepinc.results.record import Record

_BENCHMARKS = 3  # covariates marked on the contour plot


def memory_sentence(record: Record) -> str:
    return (
        f"This analysis assumes that treatment more than about {record.settings.memory} steps ago "
        "matters only through a person's present state."
    )


def shift_sentence(record: Record) -> str:
    settings = record.settings
    parts = [_confounded(settings.confounding, record)] * bool(settings.confounding)
    parts += [_informative(settings.dropout, record)] * bool(settings.dropout)
    return f"These results suppose that {', and that '.join(parts)}."


def tipping_sentence(findings: Findings) -> str:
    record, ways, limits = findings.record, [], []
    for kind, words in (("confounding", _confounded), ("dropout", _informative)):
        point, limit = findings.tipping[kind]
        if _possible(point, record):
            ways.append(words(float(f"{point:.2g}"), record))
        if _possible(limit, record):
            limits.append(f"{kind} = {limit:.2g}")
    effect = f"The effect at δ = {findings.delta:g}{text.at(record, findings.time)}"
    sentence = f"{effect} would vanish if {'; or if '.join(ways)}."
    if not ways:
        sentence = f"{effect} would not vanish for any possible value of one parameter alone."
    if findings.tipping["confounding"][1] == 0:
        return f"{sentence} Its interval includes 0 already."
    return sentence + f" Its interval would reach 0 at {' or at '.join(limits)}." * bool(limits)


def _possible(gamma: float, record: Record) -> bool:
    return bool(abs(gamma) <= (1e100 if record.panel.kind == "continuous" else 1))


def _gap(gamma: float, record: Record) -> str:
    return f"a {text.quantity(record)} {'higher' if gamma > 0 else 'lower'} by {abs(gamma):g}"


def _confounded(gamma: float, record: Record) -> str:
    return (
        f"among people with the same history, those treated at a step would have had "
        f"{_gap(gamma, record)} than the others, under either treatment"
    )


def _informative(gamma: float, record: Record) -> str:
    return f"those who were lost had {_gap(gamma, record)} than missing at random predicts"


def contour(ax: Axes, findings: Findings) -> Axes:
    record, delta = findings.record, findings.delta
    assert delta is not None
    marked = findings.benchmarks.fillna(0).head(_BENCHMARKS)
    widest = 1.0 if record.panel.kind != "continuous" else 2 * np.nanstd(record.sample[1].outcome)
    reach = {}
    for kind, (point, _) in findings.tipping.items():
        shown = [1.6 * point, *(1.25 * marked[kind]), 1.25 * getattr(record.settings, kind)]
        reach[kind] = min(np.abs(shown).max(), max(widest, *np.abs(shown[1:]))) or widest
    x, y = np.meshgrid(*(np.linspace(-size, size, 61) for size in reach.values()))
    effect, clear = findings.horizon.surface(delta, x, y)
    if clear.min() < 0:
        ax.contourf(x, y, clear, [clear.min() - 1, 0], colors=["#dfe7f1"])
        ax.plot([], [], color="#dfe7f1", linewidth=7, label="the interval includes 0")
    lines = ax.contour(x, y, effect, 6, colors=style.GREY, linewidths=0.6, linestyles="solid")
    ax.clabel(lines, fontsize=8, fmt="%g")
    if effect.min() < 0 < effect.max():
        ax.contour(x, y, effect, [0], colors=style.ORANGE, linewidths=1.8)
        ax.plot([], [], color=style.ORANGE, label="no effect")
    assumed = record.settings.confounding, record.settings.dropout
    ax.plot(*assumed, "o", color="black", label="this analysis")
    for row, marker in zip(marked.itertuples(), "^sD", strict=False):
        label = style.literal(f"hiding {row.covariate}")
        ax.plot(row.confounding, row.dropout, marker, color=style.BLUE, ms=5, label=label)
    title = f"The difference at δ = {delta:g}{text.at(record, findings.time)}, if assumptions fail"
    return style.finish(
        ax,
        title,
        "confounding: the treated against the others",
        "dropout: the lost against the others",
    )


def ladder(ax: Axes, record: Record) -> Axes:
    assert record.ladder is not None
    memories = record.ladder["memory"].unique()
    for k, (delta, rows) in enumerate(record.ladder.groupby("delta")):
        x, colour = np.arange(len(rows)) + 0.12 * k, style.delta_colour(float(str(delta)))
        ax.vlines(x, rows["conf_low"], rows["conf_high"], color=colour)
        ax.plot(x, rows["estimate"], "o", color=colour, markersize=4, label=f"δ = {delta:g}")
    chosen = int(np.searchsorted(memories, record.settings.memory))
    ax.axvspan(chosen - 0.3, chosen + 0.4, color="#eeeeee", zorder=0, label="this analysis")
    ax.set_xticks(range(len(memories)), [f"{k:g}" if k < np.inf else "exact" for k in memories])
    time = record.panel.times[record.grid.horizons[-1]]
    title = f"The {text.quantity(record)}{text.at(record, time)}, under other memories"
    return style.finish(ax, title, "memory, in steps", text.quantity(record))
