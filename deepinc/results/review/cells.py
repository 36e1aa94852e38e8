"""Warnings about cells that are not reliable, or whose estimates say little."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from deepinc.estimation.reliability import (
    CHECKS,
    MIN_OBSERVED,
    THIN_ESS,
)
from deepinc.findings import Review
from deepinc.results.record import Record
from deepinc.results.reported import references

MAX_UNREMARKED_BIAS = 0.5  # in standard errors: past this, an interval is visibly off its estimate
MAX_DESIGN_EFFECT = 4  # n over the survey weights' ESS: past this, a remedy blames those weights


def review_unreliable_cells(record: Record, review: Review) -> None:
    """Warn of how many cells fail each check, unless another finding has said why."""
    diagnostics = record.asked(record.diagnostics_with_failures)
    explained = {finding.key for finding in record.findings}
    for key, count, why, remedy in _failure_summaries(diagnostics, record):
        if key not in explained:
            review.warn(
                key, f"{count:,} of {len(diagnostics):,} cells are not reliable {why}", remedy
            )


def review_reference(record: Record, review: Review) -> None:
    """Warn if the reference delta was not asked for, and is not reliable.

    Contrasts fail with their reference, which may have no rows of its own in the tables.
    """
    diagnostics, settings = record.diagnostics_with_failures, record.settings
    if record.reference is None or settings.against in settings.deltas:
        return
    reliable = diagnostics["reliable"] & diagnostics["delta"].isin(settings.deltas)
    keys = [diagnostics[name] for name in ("group", "rule", "time") if name in diagnostics]
    needed = reliable.groupby(keys).transform("any") & (diagnostics["delta"] == settings.against)
    for *_, why, remedy in _failure_summaries(diagnostics[needed], record):
        text = f"Contrasts against delta = {settings.against:g} are not reliable {why}"
        review.warn("reference", text, remedy)


def _failure_summaries(
    diagnostics: pd.DataFrame, record: Record
) -> Iterator[tuple[str, int, str, str]]:
    """For each check that some cell fails first, yield its key, count, reason and remedy."""
    for key, cells in diagnostics[~diagnostics["reliable"]].groupby("failed", sort=False):
        times = diagnostics["time"][diagnostics["time"].isin(cells["time"])].unique()
        check = CHECKS[key]
        span = f" to {times[-1]}" if len(times) > 1 else ""
        why = f"({record.study.audit.unit or 'time'} {times[0]}{span}): {check.reason}."
        yield key, len(cells), why, check.remedy or _milder_question(cells, record)


def _milder_question(failing: pd.DataFrame, record: Record) -> str:
    """Return a remedy for these cells, with only the changes that lead towards a reliable one."""
    grid, panel, reliable = record.grid, record.panel, record.failed == ""
    group, horizon, column = np.unravel_index(failing["cell"], reliable.shape)
    null_column = references(record, grid.policy.null)[column]
    if not grid.policy.has_null and not reliable[group, 0, null_column].any():
        return "It fails from the first step. Narrow eligible= to those who could start any arm."

    null_is_reliable = reliable[group, horizon, null_column].any()
    reliable_earlier = (reliable.cumsum(1)[group, horizon, column] > 0).any()
    earlier_not_asked = grid.horizons[0] > panel.measured.argmax()
    first, last = grid.window or (0, grid.horizons[-1])
    remedies = []
    if null_is_reliable:
        remedies.append(f"deltas nearer {grid.policy.null:g}")
    if reliable_earlier or (earlier_not_asked and not reliable[group, :, column].any()):
        remedies.append("an earlier horizon")
    if null_is_reliable and panel.free[:, first + panel.parts : last + 1].any():
        window = "a shorter window=" if grid.window else "a window="
        remedies.append(f"{window} of steps in which delta acts")
    if remedies:
        return f"Use {', or '.join(remedies)}."

    survey_ess = panel.weights.sum() ** 2 / (panel.weights @ panel.weights)
    if survey_ess < panel.n / MAX_DESIGN_EFFECT:
        return "A few survey weights carry most of the study. Check them, or trim the largest."
    advice = "Merge the subgroups, or use" if group.any() else "Use"
    return f"It fails even with treatment as it is. {advice} a larger study."


def review_thin_cells(record: Record, review: Review) -> None:
    """Warn where a handful of subjects carry the weight of a reliable cell."""
    cells = record.asked(record.diagnostics)
    thin = cells[cells["reliable"] & (cells["ess"] < THIN_ESS)]
    if len(thin) and record.cells.bias is not None:
        review.warn(
            "thin_cells",
            f"In {len(thin):,} of {len(cells):,} cells the effective sample size is below "
            f"{THIN_ESS}. Their intervals are widened to allow for that, but their estimates say "
            "little.",
            "Quote the intervals there, and do not rebuild them from the standard errors.",
        )


def review_allowance(record: Record, review: Review) -> None:
    """Warn where a reliable estimate seems biased, though its interval allows for that."""
    if record.cells.bias is None:
        return
    cells = record.asked(record.diagnostics)
    relative_bias = cells["bias"].abs() / record.asked(record.estimates)["std_error"]
    # With no events the standard error is nearly 0, and is no measure of the uncertainty.
    judged = cells["reliable"] & (cells["events"] != 0) & np.isfinite(relative_bias)
    if (largest := relative_bias[judged].max()) > MAX_UNREMARKED_BIAS:
        review.warn(
            "bias_allowed_for",
            f"The learning has left an estimated bias of up to {largest:.1f} standard errors. The "
            "intervals, bands and p-values allow for it, but the estimates do not.",
            "Quote the intervals, and do not rebuild them from the standard errors.",
        )


def review_ratios(record: Record, review: Review) -> None:
    """Warn if a ratio is undefined in a cell that has enough subjects."""
    contrasts, scale = record.asked(record.contrasts), record.settings.scale
    observed = record.asked(record.diagnostics)["observed"] >= MIN_OBSERVED
    if scale != "difference" and (contrasts["estimate"].isna() & observed).any():
        review.warn(
            "undefined_ratio",
            f"Some {scale} contrasts are empty: they need means above 0, and odds need risks "
            "below 1.",
        )
