"""Finds groups that cannot stay, as when a study closes or a site shuts, with no model.

Weights cannot show this failure of dropout positivity: nobody in such a group is left to carry one.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from numpy import ndarray
from scipy.special import bdtr

from deepinc.data.panel import Panel
from deepinc.estimation.sampling import group_shares, subgroup_members

MIN_STRANDED_SHARE = 0.01  # of the subjects: a smaller group does not rule a cell out
MAX_PASSING_SHARE = 0.02  # of a stranded group: a few stray records must not hide a closure
MAX_P_VALUE = 1e-6  # small, since every column is tried at every step
MAX_SUBJECTS = 20_000  # in the search; a group of `MIN_STRANDED_SHARE` then still has 200
MAX_LEVELS = 100  # a column with more values is a measurement, and only its ends are tried
MIN_SITE_SHARE = 0.04  # of the subjects. Smaller clusters may leave whole and at random


@dataclass(frozen=True, eq=False)
class Stranded:
    """Subjects of whom hardly any can be observed at some horizons."""

    description: str  # which column marks them, and how
    subjects: Bool[ndarray, " n"]
    horizons: Bool[ndarray, " T"]


def leading_failures(
    passed: Bool[ndarray, " rows"], ends: Bool[ndarray, " rows"] | None = None
) -> int:
    """Count the leading rows that all but fail a gate, if chance cannot explain it; else 0.

    They are compared with the rows that come next, since a chance that fades smoothly is a matter
    for the fitted models. A run may stop only at `ends`, so as not to split rows with one value.
    """
    sizes, passes = np.arange(1, len(passed) + 1), np.cumsum(passed)
    failing = passes <= MAX_PASSING_SHARE * sizes
    if ends is not None:
        failing &= ends
    if not failing.any() or not passed.any():
        return 0
    sizes, within = sizes[failing], passes[failing]
    end = np.minimum(2 * sizes, len(passed))
    next_rate = (passes[end - 1] - within) / np.maximum(end - sizes, 1)
    p_values = bdtr(within, sizes, np.minimum(next_rate, passed.mean()))
    # Chances too small to tell apart go to the longest run.
    best = len(p_values) - 1 - np.argmin(p_values[::-1])
    return int(sizes[best]) if p_values[best] < MAX_P_VALUE else 0


def stranded_groups(panel: Panel) -> tuple[Panel, list[Stranded]]:
    """Returns the panel that was searched, a sample if it is large, and its stranded groups."""
    if panel.n > MAX_SUBJECTS:
        panel = panel.take(np.random.default_rng(0).permutation(panel.n)[:MAX_SUBJECTS])
    steps, groups = np.arange(panel.steps), []
    history = np.concatenate(
        [panel.covariates, panel.treatment[..., None], panel.outcome[..., None]], 2
    )
    names = panel.covariate_names or ("a covariate",) * panel.covariates.shape[2]
    names = (*names, "the treatment", "the outcome")
    baseline = panel.baseline_names or ("a baseline column",) * panel.baseline.shape[1]
    has_levels, baseline_has_levels = (
        _has_levels(history[panel.present]),
        _has_levels(panel.baseline),
    )
    # Small clusters may leave whole and at random, which clustered errors allow for.
    sites = (
        np.flatnonzero(np.bincount(panel.cluster) >= MIN_SITE_SHARE * panel.n)
        if panel.cluster_name
        else ()
    )
    for s in range(panel.steps):
        # A baseline column can strand people a few at a time, so look at the horizon as a whole.
        running = ~(panel.ended & (panel.length <= s + 1)) & panel.measured[s]
        # Each has the columns' names, values and kinds; who faces it, who passes; and the
        # horizons that failing it rules out.
        gates = [
            (baseline, panel.baseline, baseline_has_levels, running, panel.recorded, steps == s),
            (
                names,
                history[:, s, :-1],
                has_levels[:-1],
                panel.present[:, s],
                panel.stays,
                steps >= s,
            ),
            (names, history[:, s], has_levels, panel.may_return[:, s], panel.returns, steps > s),
        ]
        for labels, values, categorical, rows, passed, horizons in gates:
            for j in _suspect_columns(values[rows], passed[rows, s], categorical):
                for how, group in _failing_groups(values[rows, j], passed[rows, s]):
                    subjects = np.zeros(panel.n, bool)
                    subjects[rows] = group
                    groups.append(Stranded(f"{labels[j]} is {how}", subjects, horizons))
        for site in sites:
            rows = running & (panel.cluster == site)
            passed = panel.recorded[rows, s].sum()
            rate = panel.recorded[running, s].sum() / max(running.sum(), 1)
            if (
                passed <= MAX_PASSING_SHARE * rows.sum()
                and bdtr(passed, rows.sum(), rate) < MAX_P_VALUE
            ):
                groups.append(Stranded(f"{panel.cluster_name!r} has one value", rows, steps == s))
    return panel, groups


def stranded_shares(sample: Panel, groups: list[Stranded]) -> Float[ndarray, "groups T"]:
    """Return, for everyone and then each subgroup, the share who cannot reach each horizon."""
    stranded = np.zeros(sample.present.shape, bool)
    for group in groups:
        stranded[np.ix_(group.subjects, group.horizons)] = True
    return group_shares(sample, subgroup_members(sample)) @ stranded


def _has_levels(values: Float[ndarray, "rows columns"]) -> Bool[ndarray, " columns"]:
    """Whether each column may mark a group by a value between its ends, or by its blanks."""
    sample = values[:: 1 + len(values) // 2000]
    counts = np.array([len(np.unique(column)) for column in sample.T], int)
    return np.isnan(values).any(0) | ((counts > 2) & (counts <= MAX_LEVELS))


def _suspect_columns(
    values: Float[ndarray, "rows columns"],
    passed: Bool[ndarray, " rows"],
    categorical: Bool[ndarray, " columns"],
) -> list[int]:
    """Return the columns worth searching: categories, and those that mostly fail at one end."""
    if passed.all() or not passed.any():
        return []
    shortest = int(np.log(MAX_P_VALUE) / np.log1p(-passed.mean())) + 1
    if shortest > (~passed).sum():
        return []
    ends = (np.argpartition(side * values, shortest - 1, axis=0)[:shortest] for side in (1, -1))
    return np.flatnonzero(categorical | np.any([passed[e].mean(0) < 0.5 for e in ends], 0)).tolist()


def _failing_groups(
    values: Float[ndarray, " rows"], passed: Bool[ndarray, " rows"]
) -> Iterator[tuple[str, Bool[ndarray, " rows"]]]:
    """Yield the groups that all but fail: a column's high or low end, one level, or its blanks."""
    known = np.flatnonzero(~np.isnan(values))
    order = known[np.argsort(values[known])]
    levels, level = np.unique(values, return_inverse=True)  # blanks make one level
    covered = np.zeros(len(values), bool)
    for rows, side in ((order, "or less"), (order[::-1], "or more")):
        size = leading_failures(passed[rows], np.diff(values[rows], append=np.nan) != 0)
        if size:
            group = np.isin(np.arange(len(values)), rows[:size])
            first, last = values[rows[0]], values[rows[size - 1]]
            covered |= group
            yield f"{last:.4g}" if first == last else f"{last:.4g} {side}", group
    sizes, passes = np.bincount(level), np.bincount(level, passed).astype(int)
    is_level = np.isnan(levels) | (len(levels) <= MAX_LEVELS)
    candidates = np.flatnonzero(is_level & (passes <= MAX_PASSING_SHARE * sizes))
    for k in candidates[bdtr(passes[candidates], sizes[candidates], passed.mean()) < MAX_P_VALUE]:
        if not covered[level == k].all():
            yield "missing" if np.isnan(levels[k]) else f"{levels[k]:.4g}", level == k
