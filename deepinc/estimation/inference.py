"""Standard errors, pointwise intervals, and uniform bands by the multiplier bootstrap."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from deepinc.data.panel import Panel
from deepinc.errors import require_number

FEWEST_CLUSTERS = 10
_WIDEST = 1.1
_CHUNK_CELLS = 4_000_000


@dataclass(frozen=True, eq=False)
class Sampling:
    """Estimates, and a root of their covariance: covariance = root' root.

    Gaussian multipliers see the data only through that covariance, so draws cost nothing more as
    n grows, and a contrast is the same arithmetic on `estimate` and on `root`.
    """

    estimate: Float[ndarray, "groups H D"]  # NaN where a cell is not estimable
    root: Float[ndarray, "rank groups H D"]
    df: float = np.inf  # finite for clusters, which are often few
    imputations: int = 0  # if they are pooled, the last rows of `root` are the spread among them

    @classmethod
    def of(
        cls,
        panel: Panel,
        influence: Float[ndarray, "n H D"],
        members: Bool[ndarray, "groups n"] | None = None,
    ) -> Sampling:
        """From influence values. `members` defaults to everyone."""
        members = np.ones((1, panel.n), bool) if members is None else members
        shares = group_shares(panel, members)
        estimate = np.tensordot(shares, influence, 1)
        units = np.array([len(np.unique(panel.cluster[group])) for group in members])
        count = len(np.unique(panel.cluster))
        if panel.strata is None:
            shares = shares * np.sqrt(units / np.maximum(units - 1, 1))[:, None]
            chunks = _cluster_scores(panel.cluster, influence, shares, estimate)
            strata = np.ones_like(units)
        else:
            chunks = _within_strata(panel, influence, shares, estimate)
            strata = np.array([len(np.unique(panel.strata[group])) for group in members])
        if count <= estimate.size:
            root = np.concatenate(list(chunks))
        else:
            root = _square_root(sum((chunk.T @ chunk for chunk in chunks), np.zeros((1, 1))))
        root = root.reshape(-1, *estimate.shape)
        rounding = _norm(root) <= 1e-14 * np.nanmax(np.abs(panel.outcome))
        root[:, rounding] = 0
        # A group of very few clusters is flagged, and must not widen the others' intervals.
        df = (units - strata)[units >= min(FEWEST_CLUSTERS, units.max())].min()
        independent = count == panel.n and panel.strata is None
        return cls(estimate, root, np.inf if independent else max(int(df), 1))

    @classmethod
    def pooled(cls, parts: Sequence[Sampling]) -> Sampling:
        """Rubin's rules: the mean covariance within imputations, and that among them."""
        count, estimates = len(parts), np.array([part.estimate for part in parts])
        mean = estimates.mean(0)
        within = np.concatenate([part.root for part in parts]).reshape(-1, mean.size) / count**0.5
        within = _square_root(within.T @ within) if len(within) > mean.size else within
        between = np.nan_to_num(estimates - mean) * np.sqrt((1 + 1 / count) / (count - 1))
        root = np.concatenate([within.reshape(-1, *mean.shape), between])
        return cls(mean, root, min(part.df for part in parts), count)

    def pooled_df(self) -> Float[ndarray, "groups H D"]:
        """Each cell's degrees of freedom after imputation, by Barnard and Rubin (1999)."""
        total = _norm(self.root)
        share = (_norm(self.root[-self.imputations :]) / np.where(total > 0, total, 1)) ** 2
        inverse = share**2 / (self.imputations - 1)
        if np.isfinite(self.df):
            inverse += (self.df + 3) / ((self.df + 1) * self.df * np.maximum(1 - share, 1e-2))
        return 1 / np.maximum(inverse, 1e-12)

    @property
    def std_error(self) -> Float[ndarray, "groups H D"]:
        return np.where(np.isnan(self.estimate), np.nan, _norm(self.root))

    def widened(self, replicates: Float[ndarray, "replicates groups H D"]) -> Sampling:
        """Add the spread among other estimates of the same cells."""
        deviations = (replicates - replicates.mean(0)) / np.sqrt(len(replicates))
        return replace(self, root=np.concatenate([self.root, deviations]))

    def minus(
        self, estimate: Float[ndarray, "#groups H #D"], root: Float[ndarray, "rank #groups H #D"]
    ) -> Sampling:
        difference, change = self.root - root, self.estimate - estimate
        same = _norm(difference) <= 1e-6 * _norm(self.root)  # rounding again
        difference[:, same] = 0
        change[same & (np.abs(change) <= 1e-6 * (_norm(self.root) + np.abs(estimate)))] = 0
        return replace(self, estimate=change, root=difference)


@dataclass(frozen=True, eq=False)
class Bands:
    estimate: Float[ndarray, "groups H D"]
    std_error: Float[ndarray, "groups H D"]
    conf_low: Float[ndarray, "groups H D"]
    conf_high: Float[ndarray, "groups H D"]
    band_low: Float[ndarray, "groups H D"]
    band_high: Float[ndarray, "groups H D"]
    p_value: Float[ndarray, "groups H D"]  # pointwise, against 0
    maxima: Float[ndarray, " draws"]  # draws of the largest absolute t statistic
    scores: Float[ndarray, "groups H D"] | None = None  # each cell's statistic, on their scale
    stretch: Float[ndarray, "groups H D"] | float = 1.0  # of the band, past their quantile

    def beyond(self, statistic: float) -> float:
        """The bootstrap p-value of a largest t statistic."""
        if np.isnan(statistic):
            return np.nan
        return float((1 + (self.maxima >= statistic).sum()) / (1 + len(self.maxima)))

    def all_zero(self, cells: Bool[ndarray, "groups H D"]) -> float:
        """The p-value of the hypothesis that the truth is 0 in all these cells."""
        cells = cells & (self.std_error > 0)
        if not cells.any():
            return np.nan
        scores = np.abs(self.estimate[cells] / self.std_error[cells])
        return self.beyond((scores if self.scores is None else self.scores[cells]).max())

    def all_flat(self, cells: Bool[ndarray, "groups H D"]) -> float:
        """The paper's rule as a p-value: at each horizon, does a level line fit in the band?"""
        estimate = np.where(cells & (self.std_error > 0), self.estimate, np.nan)
        gaps = estimate[..., None] - estimate[..., None, :]
        error = self.std_error * self.stretch
        widths = error[..., None] + error[..., None, :]
        return self.beyond(np.fmax.reduce(gaps / np.where(widths > 0, widths, np.nan), axis=None))


def require_level(level: float) -> None:
    require_number("level", level, 0.5, 0.9999)


def bands(
    sampling: Sampling,
    level: float,
    draws: int,
    seed: int,
    sizes: Float[ndarray, "groups H D"] | None = None,
) -> Bands:
    """Cells with no variance, or no estimate, stay out of the maximum.

    A band reaches far into the tails, where a cell that rests on few subjects is not yet normal.
    Given their effective `sizes`, it is widened as a t distribution would be, by a tenth at most.
    """
    require_level(level)
    estimate, error, df = sampling.estimate, sampling.std_error, sampling.df
    live = error > 0
    directions = (sampling.root[:, live] / error[live]).astype(np.float32)
    rng = np.random.default_rng(seed)
    size = max(1, _CHUNK_CELLS // max(*directions.shape, 1))
    maxima = np.empty(draws)
    for start in range(0, draws, size):
        multipliers = rng.standard_normal((min(size, draws - start), len(directions)), np.float32)
        maxima[start : start + size] = np.abs(multipliers @ directions).max(1, initial=0)
    statistic = np.abs(estimate) / np.where(live, error, np.nan)
    tail = (1 + level) / 2
    if np.isinf(df):
        pointwise, p_value = ndtri(tail), 2 * ndtr(-statistic)
    else:
        pointwise, p_value = stdtrit(df, tail), 2 * stdtr(df, -statistic)
    if np.isfinite(df) and not sampling.imputations:
        maxima /= np.sqrt(rng.chisquare(df, draws) / df)
    uniform = max(np.quantile(maxima, level), ndtri(tail) if sampling.imputations else pointwise)
    scores, stretch = statistic, np.ones(estimate.shape)
    if sampling.imputations:  # each cell has degrees of freedom of its own
        each = sampling.pooled_df()
        pointwise, p_value = stdtrit(each, tail), 2 * stdtr(each, -statistic)
        scores, stretch = -ndtri(p_value / 2), _t_stretch(each, uniform)
    if sizes is not None:
        thin = np.minimum(_t_stretch(np.fmax(sizes, 2), min(uniform, 5.0)), _WIDEST)
        scores, stretch = scores / thin, stretch * thin
    near, far = pointwise * error, uniform * stretch * error
    p_value = np.where(estimate == 0, 1.0, p_value)
    limits = estimate - near, estimate + near, estimate - far, estimate + far
    return Bands(estimate, error, *limits, p_value, maxima, scores, stretch)


def _t_stretch(df: Float[ndarray, " *cells"], normal: float) -> Float[ndarray, " *cells"]:
    return -stdtrit(df, ndtr(-normal)) / normal


def group_shares(panel: Panel, members: Bool[ndarray, "groups n"]) -> Float[ndarray, "groups n"]:
    """Each subject's share of their group's mean."""
    weights = members * panel.weights
    return weights / np.maximum(weights.sum(1, keepdims=True), 1e-300)


def _cluster_scores(
    cluster: Int[ndarray, " n"],
    influence: Float[ndarray, "n H D"],
    shares: Float[ndarray, "groups n"],
    estimate: Float[ndarray, "groups H D"],
) -> Iterator[Float[ndarray, "clusters cells"]]:
    """Each cluster's summed contribution to each cell's error, a few clusters at a time."""
    order = np.argsort(cluster, kind="stable")
    starts = np.append(np.unique(cluster[order], return_index=True)[1], len(order))
    size = max(1, _CHUNK_CELLS * (len(starts) - 1) // (estimate.size * len(order)))
    for first in range(0, len(starts) - 1, size):
        edges = starts[first : first + size + 1]
        rows = order[edges[0] : edges[-1]]
        scores = (influence[rows, None] - estimate) * shares.T[rows, :, None, None]
        scores = scores.reshape(len(rows), -1)
        yield scores if len(rows) < len(edges) else np.add.reduceat(scores, edges[:-1] - edges[0])


def _within_strata(
    panel: Panel,
    influence: Float[ndarray, "n H D"],
    shares: Float[ndarray, "groups n"],
    estimate: Float[ndarray, "groups H D"],
) -> Iterator[Float[ndarray, "clusters cells"]]:
    """The clusters' contributions less their stratum's mean. One alone in it is left as it is."""
    assert panel.strata is not None
    _, strata = np.unique(panel.strata, return_inverse=True)
    stratum = strata[np.unique(panel.cluster, return_index=True)[1]]
    sizes = np.bincount(stratum)[:, None]
    sums = np.concatenate(list(_cluster_scores(strata, influence, shares, estimate)))
    means, factors = sums / sizes * (sizes > 1), np.sqrt(sizes / np.maximum(sizes - 1, 1))
    for scores in _cluster_scores(panel.cluster, influence, shares, estimate):
        own, stratum = stratum[: len(scores)], stratum[len(scores) :]
        yield (scores - means[own]) * factors[own]


def _square_root(covariance: Float[ndarray, "cells cells"]) -> Float[ndarray, "cells cells"]:
    # Through the correlation, since one column's variance can dwarf the others'.
    error = np.sqrt(np.diag(covariance))
    unit = np.where(error > 0, error, 1.0)
    size, axes = np.linalg.eigh(covariance / unit / unit[:, None])
    # The symmetric root does not depend on the signs that the solver gives its axes.
    return (axes * np.sqrt(np.where(size > 1e-14 * size[-1], size, 0))) @ axes.T * error


def _norm(root: Float[ndarray, "rank *cells"]) -> Float[ndarray, " *cells"]:
    return np.sqrt(np.einsum("r...,r...->...", root, root))


def subgroup_members(panel: Panel) -> Bool[ndarray, "groups n"]:
    """Everyone, and then each subgroup."""
    subgroups = panel.group == np.arange(len(panel.group_labels))[:, None]
    return np.vstack([np.ones((1, panel.n), bool), subgroups])
