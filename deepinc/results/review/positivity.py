"""Warnings that positivity fails: some subjects cannot stay, or cannot follow the policy."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from deepinc.data.arrays import Array, lag
from deepinc.data.panel import Panel
from deepinc.data.steps.history import ENTRY
from deepinc.estimation.diagnostics import tiny_adherence
from deepinc.estimation.grid import Grid
from deepinc.estimation.positivity import MIN_STRANDED_SHARE, stranded_groups, stranded_shares
from deepinc.estimation.reliability import CHECKS
from deepinc.findings import Review
from deepinc.results.record import Record

MIN_UNSUPPORTED_SHARE = 0.01  # of the rows: fewer are not worth a warning of their own
MIN_DICE_GAIN = 0.05  # over "all rows", so that no column is blamed for a chance overlap


def review_stranded(panel: Panel, grid: Grid, review: Review) -> None:
    """Warn of a group that cannot reach these horizons, and name the column that marks it."""
    sample, groups = stranded_groups(panel)
    shares = stranded_shares(sample, groups)[0]
    if affected := [t for t in grid.horizons if shares[t] >= MIN_STRANDED_SHARE]:
        group = max((g for g in groups if g.horizons[affected[0]]), key=lambda g: g.subjects.sum())
        earlier = (
            "Use an earlier horizon, or leave" if panel.measured[: affected[0]].any() else "Leave"
        )
        remedy = (
            "calendar=false lets the others stand in for them."
            if ENTRY in group.description
            else "But if that column was known only later, as a follow-up time is, keep the group "
            "and remove the column."
        )
        review.warn(
            "stranded",
            f"Hardly anyone in one group is observed at time {panel.times[affected[0]]}, as when a "
            f"study closes or a site shuts: those for whom {group.description}. No data speak for "
            f"{shares[affected[0]]:.0%} of the subjects there, so such cells are not reliable.",
            f"{earlier} that group out of the table and report on the rest. {remedy}",
        )


def review_static_regimes(record: Record, review: Review) -> None:
    """Warn where "always" or "never" (delta = inf or 0) fails a check of positivity."""
    diagnostics = record.diagnostics_with_failures
    verb = "follow the rule" if record.settings.rules else "treat"
    positivity_checks = [key for key, check in CHECKS.items() if check.positivity]
    failing = diagnostics[diagnostics["failed"].isin(positivity_checks)]
    if record.settings.arms:  # a smaller delta is no remedy where intention to treat fails too
        fails_anyway = (failing["delta"] == 1).groupby([failing["rule"], failing["time"]])
        failing = failing[~fails_anyway.transform("any")]
    for delta in record.grid.deltas[record.grid.policy.strict(record.grid.deltas)]:
        name = f"delta = {delta:g} ({'always' if delta else 'never'} {verb})"
        if times := failing.loc[failing["delta"] == delta, "time"].nunique():
            review.warn(
                "positivity",
                f"{name} needs positivity, and the data do not support it at {times} of "
                f"{diagnostics['time'].nunique()} times: too few subjects of some kind follow "
                "that rule.",
                "Use a finite, positive delta.",
            )


def review_support(record: Record, review: Review) -> None:
    """Warn of the rows on which a policy asks for a treatment that such subjects rarely had.

    Each rule gets one finding at most, for its worst delta.
    """
    for name, of_rule in zip(record.grid.rules or [""], record.each_rule, strict=True):
        straying = np.where(of_rule.failed == "straying", of_rule.cells.straying, 0).max((0, 1))
        if not straying.any():
            continue
        delta = of_rule.grid.deltas[straying.argmax()]
        unsupported = _unsupported_rows(of_rule, delta)
        if unsupported.mean() >= MIN_UNSUPPORTED_SHARE:
            kind = "arm" if record.settings.arms else "rule"
            policy = f"{kind} {name!r}" if name else "the policy"
            remedy = "Leave those rows as they are with only=, or ask for a smaller change."
            if record.settings.arms:
                remedy = "Leave such subjects out with eligible="
                remedy += "." if delta == 1 else ", or later rows as they are with only=."
            where = _describe_rows(of_rule.sample[1], unsupported)
            review.warn(
                "unsupported",
                f"At delta = {delta:g}, {policy} asks for a treatment that such subjects hardly "
                f"ever had, on {unsupported.mean():.0%} of the rows: above all where {where}.",
                remedy,
            )


def _unsupported_rows(record: Record, delta: float) -> Array:
    """Return, for each row of the record's sample, the chance of being sent to a rare treatment."""
    subjects, panel = record.sample
    gates = record.fitted.mean_gates(subjects).prepared(panel, 0.0)
    intervention = replace(record.grid, deltas=[delta]).intervention
    tiny = tiny_adherence(record.panel.n)
    unsupported = np.zeros(panel.present.shape)
    for s in range(record.grid.horizons[-1] + 1):
        move = intervention.at(panel, gates, s)
        rarely_adheres = (move.adherence() < tiny).any(1)
        unsupported[move.choice.rows] = move.unsupported(tiny)[:, 0] + rarely_adheres
    return unsupported[panel.present]


def _describe_rows(panel: Panel, marked: Array) -> str:
    """Return the cut-off that best picks out the marked rows, such as "age is 80 or more"."""
    subject, unit = np.nonzero(panel.present)[0], panel.scale.unit
    columns = {
        **dict(zip(panel.baseline_names, panel.baseline[subject].T, strict=False)),
        **dict(zip(panel.covariate_names, panel.covariates[panel.present].T, strict=False)),
        "the treatment before": lag(panel.amount * unit, np.nan)[panel.present],
    }
    best = _dice(marked, np.ones(len(marked), bool)) + MIN_DICE_GAIN, "delta acts at all"
    for name, values in columns.items():
        known = values[~np.isnan(values)]
        cuts = np.unique(
            np.quantile(known, np.arange(51) / 50, method="nearest") if len(known) else []
        )
        for cut in cuts:
            for rows, side in ((values <= cut, " or less"), (values >= cut, " or more")):
                text = f"{name} is {cut:.4g}"
                if np.ptp(values[rows]):  # the rows hold more than that one value
                    text += side
                best = max(best, (_dice(marked, rows), text))
    return best[1]


def _dice(marked: Array, rows: Array) -> float:
    """Return the Dice coefficient: the overlap, from 0 to 1, of the marked rows with `rows`."""
    return float(2 * marked[rows].sum() / (marked.sum() + rows.sum()))
