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
from deepinc.estimation.inference import group_shares, subgroup_members

SMALLEST_SHARE = 0.01  # of the subjects
_HARDLY_ANY = 0.02  # the share of a group that may pass all the same
_BY_CHANCE = 1e-6  # small, since every column is tried at every step
_MOST_SUBJECTS = 20_000
_MOST_LEVELS = 100


@dataclass(frozen=True, eq=False)
class Stranded:
    """Subjects of whom hardly any can be observed at some horizons."""

    description: str  # which column marks them, and how
    subjects: Bool[ndarray, " n"]
    horizons: Bool[ndarray, " T"]


def hopeless_run(passed: Bool[ndarray, " rows"], ends: Bool[ndarray, " rows"] | None = None) -> int:
    """How many leading rows all but fail a gate, if chance cannot explain it; or else 0.

    They are compared with the rows that come next, since a chance that fades smoothly is a matter
    for the fitted models. A run may stop only at `ends`, so as not to split rows with one value.
    """
    sizes, passes = np.arange(1, len(passed) + 1), np.cumsum(passed)
    fits = (passes <= _HARDLY_ANY * sizes) & (True if ends is None else ends)
    if not fits.any() or not passed.any():
        return 0
    sizes, within = sizes[fits], passes[fits]
    end = np.minimum(2 * sizes, len(passed))
    near = (passes[end - 1] - within) / np.maximum(end - sizes, 1)
    odds = bdtr(within, sizes, np.minimum(near, passed.mean()))
    # Chances too small to tell apart go to the longest run.
    best = len(odds) - 1 - np.argmin(odds[::-1])
    return int(sizes[best]) if odds[best] < _BY_CHANCE else 0


def stranded_groups(panel: Panel) -> tuple[Panel, list[Stranded]]:
    """The groups, and the panel that they index: in a large study, a sample."""
    if panel.n > _MOST_SUBJECTS:
        panel = panel.take(np.random.default_rng(0).permutation(panel.n)[:_MOST_SUBJECTS])
    steps, found = np.arange(panel.steps), []
    baseline = _named(panel.baseline, panel.baseline_names, "a baseline column")
    for s in range(panel.steps):
        # A baseline column can strand people a few at a time, so look at the horizon as a whole.
        running = ~(panel.ended & (panel.length <= s + 1))
        gates = [(baseline, running & panel.measured[s], panel.recorded[:, s], steps == s)]
        before = _named(panel.covariates[:, s], panel.covariate_names, "a covariate")
        before.append(("the treatment", panel.treatment[:, s] * 1.0))
        gates.append((before, panel.present[:, s], panel.stays[:, s], steps >= s))
        after = [*before, ("the outcome", panel.outcome[:, s])]
        gates.append((after, panel.may_return[:, s], panel.returns[:, s], steps > s))
        for columns, rows, passed, horizons in gates:
            if passed[rows].all() or not passed[rows].any():
                continue
            for name, values in columns:
                for how, group in _failing(values[rows], passed[rows]):
                    subjects = np.zeros(panel.n, bool)
                    subjects[rows] = group
                    found.append(Stranded(f"{name} is {how}", subjects, horizons))
    return panel, found


def shares_of(sample: Panel, groups: list[Stranded]) -> Float[ndarray, "groups T"]:
    """For everyone and then each subgroup, the share who cannot reach each horizon."""
    stranded = np.zeros(sample.present.shape, bool)
    for group in groups:
        stranded[np.ix_(group.subjects, group.horizons)] = True
    return group_shares(sample, subgroup_members(sample)) @ stranded


def _named(
    values: Float[ndarray, "n columns"], names: tuple[str, ...], unnamed: str
) -> list[tuple[str, Float[ndarray, " n"]]]:
    return list(zip(names or [unnamed] * values.shape[1], values.T, strict=True))


def _failing(
    values: Float[ndarray, " rows"], passed: Bool[ndarray, " rows"]
) -> Iterator[tuple[str, Bool[ndarray, " rows"]]]:
    """Groups by one column that all but fail: its high or low end, one level, or its blanks."""
    known = np.flatnonzero(~np.isnan(values))
    order = known[np.argsort(values[known])]
    levels, level = np.unique(values, return_inverse=True)  # blanks make one level
    covered = np.zeros(len(values), bool)
    for rows, side in ((order, "or less"), (order[::-1], "or more")):
        size = hopeless_run(passed[rows], np.diff(values[rows], append=np.nan) != 0)
        if size:
            group = np.isin(np.arange(len(values)), rows[:size])
            one = values[rows[0]] == values[rows[size - 1]]
            covered |= group
            yield f"{values[rows[size - 1]]:.4g}{'' if one else ' ' + side}", group
    sizes, passes = np.bincount(level), np.bincount(level, passed).astype(int)
    few = np.isnan(levels) | (len(levels) <= _MOST_LEVELS)
    candidates = np.flatnonzero(few & (passes <= _HARDLY_ANY * sizes))
    for k in candidates[bdtr(passes[candidates], sizes[candidates], passed.mean()) < _BY_CHANCE]:
        if not covered[level == k].all():
            yield "missing" if np.isnan(levels[k]) else f"{levels[k]:.4g}", level == k
