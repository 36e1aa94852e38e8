"""The figures that a run draws, and their files."""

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
from deepinc.results.record import Record


def render(ax: Axes) -> dict[str, bytes]:
    """Its whole figure, by the ending of the file.

    If no font here has its characters, an SVG file leaves them to the fonts of its reader.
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
    """How to draw each figure that this run has."""
    whole, record, time, new = contents.whole, contents.record, contents.time, style.new_axes
    drawn: dict[str, Callable[[], Axes]] = {
        "curve": lambda: curves.curve(new(), whole, time),
        "contrast": lambda: curves.contrast(new(), whole, time),
        "follow_up": lambda: diagnostics.follow_up(new(), record),
        "ess": lambda: diagnostics.by_delta(new(), record, "ess", "Effective sample size"),
        "max_weight": lambda: diagnostics.by_delta(new(), record, "max_weight", "Largest weight"),
    }
    if whole.settings.arms and len(whole.grid.deltas) == 1:  # one delta makes no curve
        drawn = {"follow_up": drawn["follow_up"]}
    if len(record.grid.horizons) > 1:
        drawn["over_time"] = lambda: curves.over_time(new(), record)
    drawn |= _risks(contents) | _of_outcomes(contents)
    subgroups = record.panel.group_labels and record.panel.modifier is None
    if (
        len(record.grid.horizons) > 1
        and (subgroups or whole.grid.rules)
        and not _has_arms_at_risk(whole)
    ):
        drawn["by_arm"] = lambda: curves.by_arm(new(), whole, whole.estimates)
    if record.panel.modifier is not None:
        drawn["modifier"] = lambda: curves.along(new(), record, time)
    if subgroups:
        drawn["subgroups"] = lambda: curves.subgroups(new(), record)
        drawn["subgroup_contrasts"] = lambda: forests.subgroups(record)
    if record.study.audit.cutting.by_period:
        drawn["records"] = lambda: diagnostics.records_by_period(new(), record)
    if record.other_memories is not None:
        drawn["memory"] = lambda: assumptions.other_memories(new(), record)
    if len(record.scores):
        drawn["calibration"] = lambda: diagnostics.calibration_panels(record)
    if record.panel.doses is not None:
        drawn["doses"] = lambda: cohort.doses(new(), contents)
    elif record.fitted.predictions:
        drawn["propensity"] = lambda: diagnostics.propensity(new(), record)
        drawn["always_treated"] = lambda: diagnostics.always_treated(new(), record)
    fixed = record.panel.steps > 1 and all(record.panel.absorbing)  # its one share is in a table
    if record.fitted.predictions and record.panel.scale.ordered and not fixed:
        drawn["treated"] = lambda: diagnostics.treated(new(), contents)
    if record.fitted.predictions:
        for what in contents.balance["balance_of"].unique():
            drawn[f"balance_{what}"] = partial(cohort.balance, contents, what)
    if contents.brought and len(whole.grid.deltas) > 1:
        drawn["meaning"] = lambda: cohort.meaning(new(), contents)
    if contents.tipping:
        drawn["sensitivity"] = lambda: assumptions.contour(new(), contents)
    return drawn


def _has_arms_at_risk(record: Record) -> bool:
    return bool(record.settings.arms) and record.panel.kind == "risk"


def _risks(contents: Contents) -> dict[str, Callable[[], Axes]]:
    if contents.whole.panel.kind != "risk":
        return {}
    drawn = {"risk": lambda: cohort.risk(style.new_axes(), contents)}
    if _has_arms_at_risk(contents.whole) and np.inf in contents.whole.grid.deltas:
        drawn["risk_per_protocol"] = lambda: cohort.risk(style.new_axes(), contents, np.inf)
    return drawn


def _of_outcomes(contents: Contents) -> dict[str, Callable[[], Axes]]:
    """The forest plots of several outcomes, and each further outcome's own figures."""
    whole, drawn = contents.whole, {}
    if whole.study.shared is not None:
        title = style.assuming("The effect on each outcome", text.assumption(whole))
        drawn["outcomes"] = lambda: forests.draw(forests.of_outcomes(whole), title)
    if whole.controls is not None:
        forest, name = forests.of_controls(whole)
        drawn["controls"] = lambda: forests.draw([forest], f"Negative controls: {name}")
    for number, other in enumerate(contents.further, 2):
        own = _risks(other)
        if len(whole.grid.deltas) > 1:
            own["contrast"] = partial(_contrast, other)
        drawn |= {f"outcome_{number}_{name}": draw for name, draw in own.items()}
    return drawn


def _contrast(contents: Contents) -> Axes:
    return curves.contrast(style.new_axes(), contents.whole, contents.time)
