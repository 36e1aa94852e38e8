"""The warnings that follow from a fit."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from deepinc.data.panel import Panel
from deepinc.estimation.diagnostics import FEWEST_OBSERVED
from deepinc.estimation.estimators import ESTIMATORS
from deepinc.pipeline.tables import Findings, asked
from deepinc.settings import Settings

_WEIGHTS = (
    "Use deltas nearer 1, an earlier horizon, or a shorter window= of steps in which delta acts."
)
_DROPOUT = "some kinds of subject almost never stay"
_REMEDIES = {
    "not estimable": "Their rows are empty.",
    _DROPOUT: "The data cannot say what would have happened to them; use an earlier horizon.",
    "too few": "A normal interval cannot be trusted there.",
}


def _unreliable(diagnostics: pd.DataFrame) -> Iterator[tuple[int, str]]:
    """For each reason: the number of cells, and where, why and what to do."""
    for reason, cells in diagnostics[~diagnostics["reliable"]].groupby("reason", sort=False):
        remedy = next(
            (text for start, text in _REMEDIES.items() if str(reason).startswith(start)), _WEIGHTS
        )
        times = diagnostics["time"][diagnostics["time"].isin(cells["time"])].unique()
        where = f"time {times[0]}" if len(times) == 1 else f"times {times[0]} to {times[-1]}"
        yield len(cells), f"({where}): {reason}. {remedy}"


def _reference(diagnostics: pd.DataFrame, settings: Settings) -> Iterator[str]:
    """Contrasts fail with their reference, which may have no rows of its own in the tables."""
    if settings.against in settings.deltas:
        return
    sound = diagnostics["reliable"] & diagnostics["delta"].isin(settings.deltas)
    keys = [diagnostics[name] for name in ("group", "time") if name in diagnostics]
    needed = sound.groupby(keys).transform("any") & (diagnostics["delta"] == settings.against)
    for _, why in _unreliable(diagnostics[needed]):
        yield f"Contrasts against delta = {settings.against:g} are not reliable {why}"


def _positivity(diagnostics: pd.DataFrame) -> Iterator[str]:
    otherwise = diagnostics["reason"].str.startswith(("too few", _DROPOUT))
    failing = diagnostics[~diagnostics["reliable"] & ~otherwise]
    for delta, name in ((0, "delta = 0 (never treat)"), (np.inf, "delta = inf (always treat)")):
        if times := failing.loc[failing["delta"] == delta, "time"].nunique():
            yield (
                f"{name} needs positivity, and the data do not support it at {times} of "
                f"{diagnostics['time'].nunique()} times: too few subjects of some kind follow "
                "that rule. Use a finite, positive delta."
            )


def _method(panel: Panel, settings: Settings) -> Iterator[str]:
    estimator = ESTIMATORS[settings.estimator]
    if estimator.caveat:
        yield estimator.caveat
    if estimator.selects and panel.ends[:, :-1].any():
        yield (
            f"With terminal events, estimator={settings.estimator} is biased even if people leave "
            "and are treated completely at random: those whose follow-up ends early have fewer "
            "chances to be left out, so they count too much. Use the default estimator."
        )
    if settings.learner == "linear" and settings.estimator != "complete_case":
        yield (
            "learner=linear misses confounding that is not linear in the history, and its "
            "intervals do not allow for that. Confirm the result with the default learner."
        )


def cautions(
    panel: Panel, findings: Findings, settings: Settings, scores: pd.DataFrame
) -> list[str]:
    found = list(_method(panel, settings))
    diagnostics = asked(findings.diagnostics, settings)
    contrasts = asked(findings.contrasts, settings)
    for count, why in _unreliable(diagnostics):
        found.append(f"{count:,} of {len(diagnostics):,} cells are not reliable {why}")
    found += [*_reference(findings.diagnostics, settings), *_positivity(findings.diagnostics)]
    if (
        contrasts["estimate"].isna() & (diagnostics["observed"] >= FEWEST_OBSERVED)
    ).any() and settings.scale != "difference":
        found.append(
            f"Some {settings.scale} contrasts are empty: they need means above 0, and odds need "
            "risks below 1."
        )
    for head in scores.loc[scores["skill"] < -0.2, "head"]:
        found.append(
            f"The {head} head predicts held-out subjects worse than a constant does, which adds "
            "noise. Try fewer covariates or another learner."
        )
    return found
