"""Lists the figures that a run has, and renders them as files."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from deepinc.report import assumptions, cohort, curves, diagnostics, forests, style, text
from deepinc.report.contents import Contents
from deepinc.report.style import new_axes
from deepinc.results.record import Record


def render(ax: Axes) -> dict[str, bytes]:
    """Return the figure of these axes as PDF and PNG, by file extension.

    If no installed font has some of its characters, an SVG is added, which uses the reader's fonts.
    """
    assert isinstance(ax.figure, Figure)
    files = {"pdf": io.BytesIO(), "png": io.BytesIO()}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        if not style.find_fonts(ax.figure):
            with rc_context({"svg.fonttype": "none", "svg.hashsalt": "deepinc"}):
                ax.figure.savefig(
                    files.setdefault("svg", io.BytesIO()), format="svg", metadata={"Date": None}
                )
        ax.figure.savefig(files["pdf"], format="pdf", metadata={"CreationDate": None})
        ax.figure.savefig(files["png"], format="png", dpi=150)
    return {ending: file.getvalue() for ending, file in files.items()}


def all_figures(contents: Contents) -> dict[str, Callable[[], Axes]]:
    """Return a function that draws each of this run's figures, by the figure's name."""
    full_record, record, time = contents.full_record, contents.record, contents.time
    figures: dict[str, Callable[[], Axes]] = {
        "curve": lambda: curves.curve(new_axes(), full_record, time),
        "contrast": lambda: curves.contrast(new_axes(), full_record, time),
        "follow_up": lambda: diagnostics.follow_up(new_axes(), record),
        "ess": lambda: diagnostics.by_delta(new_axes(), record, "ess", "Effective sample size"),
        "max_weight": lambda: diagnostics.by_delta(
            new_axes(), record, "max_weight", "Largest weight"
        ),
    }
    if full_record.settings.arms and len(full_record.grid.deltas) == 1:  # one delta makes no curve
        figures = {"follow_up": figures["follow_up"]}
    for prefix, arm in ({"": contents} | contents.further_arms).items():
        figures |= {prefix + name: draw for name, draw in _comparison_figures(arm).items()}
    figures |= _risk_figures(contents) | _outcome_figures(contents)
    subgroups = record.panel.group_labels and record.panel.modifier is None
    if (
        len(record.grid.horizons) > 1
        and (subgroups or full_record.grid.rules)
        and not _has_arms_at_risk(full_record)
    ):
        figures["by_arm"] = lambda: curves.by_arm(new_axes(), full_record, full_record.estimates)
    if record.panel.modifier is not None:
        figures["modifier"] = lambda: curves.by_modifier(new_axes(), record, time)
    if subgroups:
        figures["subgroups"] = lambda: curves.subgroups(new_axes(), record)
        figures["subgroup_contrasts"] = lambda: forests.subgroups(record)
    if record.study.audit.cutting.by_period:
        figures["records"] = lambda: diagnostics.records_by_period(new_axes(), record)
    if record.other_memories is not None:
        figures["memory"] = lambda: assumptions.other_memories(new_axes(), record)
    if len(record.scores):
        figures["calibration"] = lambda: diagnostics.calibration_panels(record)
    if record.panel.doses is not None:
        figures["doses"] = lambda: cohort.doses(new_axes(), contents)
    elif record.fitted.predictions:
        figures["propensity"] = lambda: diagnostics.propensity(new_axes(), record)
        figures["always_treated"] = lambda: diagnostics.always_treated(new_axes(), record)
    # A treatment that never changes has one share treated, which a table gives.
    set_at_start = record.panel.steps > 1 and all(record.panel.absorbing)
    if record.fitted.predictions and record.panel.scale.ordered and not set_at_start:
        figures["treated"] = lambda: diagnostics.treated(new_axes(), contents)
    if record.fitted.predictions:
        for model in contents.balance["balance_of"].unique():
            figures[f"balance_{model}"] = partial(cohort.balance, contents, model)
    if contents.uptake and len(full_record.grid.deltas) > 1:
        figures["meaning"] = lambda: cohort.effect_by_uptake(new_axes(), contents)
    return figures


def _comparison_figures(contents: Contents) -> dict[str, Callable[[], Axes]]:
    """Return the figures that have room for one comparison, and so are drawn for each arm."""
    figures: dict[str, Callable[[], Axes]] = {}
    if len(contents.record.grid.horizons) > 1:
        figures["over_time"] = lambda: curves.over_time(new_axes(), contents.record)
    if contents.tipping:
        figures["sensitivity"] = lambda: assumptions.sensitivity(new_axes(), contents)
    return figures


def _has_arms_at_risk(record: Record) -> bool:
    return bool(record.settings.arms) and record.panel.kind == "risk"


def _risk_figures(contents: Contents) -> dict[str, Callable[[], Axes]]:
    if contents.full_record.panel.kind != "risk":
        return {}
    figures = {"risk": lambda: cohort.risk(new_axes(), contents)}
    if _has_arms_at_risk(contents.full_record) and np.inf in contents.full_record.grid.deltas:
        figures["risk_per_protocol"] = lambda: cohort.risk(new_axes(), contents, np.inf)
    return figures


def _outcome_figures(contents: Contents) -> dict[str, Callable[[], Axes]]:
    """Return the forest plots of outcomes and controls, and each further outcome's figures."""
    full_record, figures = contents.full_record, {}
    if full_record.study.shared is not None:
        title = style.with_assumption("The effect on each outcome", text.assumption(full_record))
        figures["outcomes"] = lambda: forests.draw(forests.of_outcomes(full_record), title)
    if full_record.controls is not None:
        forest, name = forests.of_controls(full_record)
        figures["controls"] = lambda: forests.draw([forest], f"Negative controls: {name}")
    for number, other in enumerate(contents.further, 2):
        other_figures = _risk_figures(other)
        if len(full_record.grid.deltas) > 1:
            other_figures["contrast"] = partial(_contrast, other)
        figures |= {f"outcome_{number}_{name}": draw for name, draw in other_figures.items()}
    return figures


def _contrast(contents: Contents) -> Axes:
    return curves.contrast(new_axes(), contents.full_record, contents.time)
