"""The covariance of the estimates: from influence values, under clusters, strata and imputation."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy import ndarray

from deepinc.data.panel import Panel

_CHUNK_VALUES = 4_000_000  # held at once, to bound the memory


@dataclass(frozen=True, eq=False)
class Sampling:
    """Estimates, and a root of their covariance: covariance = root' root.

    Gaussian multipliers see the data only through that covariance, so draws cost nothing more as
    n grows, and a contrast is the same arithmetic on `estimate` and on `root`.
    """

    estimate: Float[ndarray, "groups H D"]  # NaN where a cell is not estimable
    root: Float[ndarray, "rank groups H D"]
    df: float | ndarray = np.inf  # finite for clusters; (groups, 1, 1) if the groups differ
    imputations: int = 0  # if they are pooled, the last rows of `root` are the spread among them

    @classmethod
    def of(
        cls,
        panel: Panel,
        influence: Float[ndarray, "n H D"],
        members: Bool[ndarray, "groups n"] | None = None,
    ) -> Sampling:
        """Estimate each group's mean from influence values. `members` defaults to everyone."""
        members = np.ones((1, panel.n), bool) if members is None else members
        shares = group_shares(panel, members)
        return cls._of_weighted_sums(panel, influence, shares, members)

    @classmethod
    def of_subgroups(cls, panel: Panel, influence: Float[ndarray, "n H D"]) -> Sampling:
        """Estimate each subgroup's mean from influence values.

        Along a numeric modifier, they are regressed on a natural cubic spline, which is read off at
        each of its labels.
        """
        if panel.modifier is None:
            return cls.of(panel, influence, subgroup_members(panel)[1:])
        basis, basis_at_labels = _spline(panel.modifier, np.array(panel.group_labels))
        shares = np.linalg.pinv(basis.T * panel.weights @ basis) @ basis.T * panel.weights
        coef, leverage = np.tensordot(shares, influence, 1), (basis * shares.T).sum(1)
        errors = influence - np.tensordot(basis, coef, 1)
        errors /= np.sqrt(np.maximum(1 - leverage, 0.05))[:, None, None]
        of_coef = cls._of_weighted_sums(
            panel, errors, shares, np.ones(shares.shape, bool), centred=True
        )
        root = np.einsum("gk,rkhd->rghd", basis_at_labels, of_coef.root, optimize=True)
        return replace(of_coef, estimate=np.tensordot(basis_at_labels, coef, 1), root=root)

    @classmethod
    def _of_weighted_sums(
        cls,
        panel: Panel,
        influence: ndarray,
        shares: ndarray,
        members: ndarray,
        centred: bool = False,
    ) -> Sampling:
        """Estimate `shares @ influence` under the design. If `centred`, it is known to be 0."""
        estimate = np.tensordot(shares, influence, 1)
        if centred:
            estimate = np.zeros_like(estimate)
        units = np.array([len(np.unique(panel.cluster[group])) for group in members])
        clusters = len(np.unique(panel.cluster))
        if panel.strata is None:
            # Every cluster was drawn, also one that holds nobody of a subgroup.
            drawn = units if clusters == panel.n else np.full(len(units), clusters)
            sampled = drawn + sum(panel.empty_clusters)
            shares = shares * np.sqrt(sampled / np.maximum(sampled - 1, 1))[:, None]
            chunks = _cluster_scores(panel.cluster, influence, shares, estimate)
            df = units - 1
        else:
            chunks = _within_strata(panel, influence, shares, estimate)
            df = np.minimum(units - 1, [_stratified_df(panel, group) for group in members])
        if clusters <= estimate.size:
            root = np.concatenate(list(chunks))
        else:
            root = _square_root(sum((chunk.T @ chunk for chunk in chunks), np.zeros((1, 1))))
        root = root.reshape(-1, *estimate.shape)
        rounding = _norm(root) <= 1e-14 * np.abs(estimate)
        root[:, rounding] = 0
        if clusters == panel.n and panel.strata is None:
            return cls(estimate, root)
        df = np.maximum(df, 1.0)
        return cls(estimate, root, df[:, None, None] if np.ptp(df) else float(df[0]))

    @classmethod
    def pooled(cls, parts: Sequence[Sampling]) -> Sampling:
        """Pool imputations by Rubin's rules: the covariance within them, and that among them."""
        count, estimates = len(parts), np.array([part.estimate for part in parts])
        mean = estimates.mean(0)
        within = np.concatenate([part.root for part in parts]).reshape(-1, mean.size) / count**0.5
        within = _square_root(within.T @ within) if len(within) > mean.size else within
        between = np.nan_to_num(estimates - mean) * np.sqrt((1 + 1 / count) / (count - 1))
        root = np.concatenate([within.reshape(-1, *mean.shape), between])
        return cls(
            mean, root, np.min(np.broadcast_arrays(*(part.df for part in parts)), axis=0), count
        )

    def pooled_df(self) -> Float[ndarray, "groups H D"]:
        """Return each cell's degrees of freedom after imputation (Barnard and Rubin, 1999)."""
        total = _norm(self.root)
        share = (_norm(self.root[-self.imputations :]) / np.where(total > 0, total, 1)) ** 2
        inverse = share**2 / (self.imputations - 1)
        if np.isfinite(self.df).all():
            inverse += (self.df + 3) / ((self.df + 1) * self.df * np.maximum(1 - share, 1e-2))
        return 1 / np.maximum(inverse, 1e-12)

    @property
    def std_error(self) -> Float[ndarray, "groups H D"]:
        """Each cell's standard error, or NaN where it has no estimate."""
        return np.where(np.isnan(self.estimate), np.nan, _norm(self.root))

    def widened(self, replicates: Float[ndarray, "replicates groups H D"]) -> Sampling:
        """Add the spread among other estimates of the same cells."""
        deviations = (replicates - replicates.mean(0)) / np.sqrt(len(replicates))
        return replace(self, root=np.concatenate([self.root, deviations]))

    def minus(
        self, estimate: Float[ndarray, "#groups H #D"], root: Float[ndarray, "rank #groups H #D"]
    ) -> Sampling:
        """Subtract other estimates, whose covariance with these is given by their root."""
        difference, change = self.root - root, self.estimate - estimate
        same = _norm(difference) <= 1e-6 * _norm(self.root)  # they differ by rounding alone
        difference[:, same] = 0
        change[same & (np.abs(change) <= 1e-6 * (_norm(self.root) + np.abs(estimate)))] = 0
        return replace(self, estimate=change, root=difference)


def group_shares(panel: Panel, members: Bool[ndarray, "groups n"]) -> Float[ndarray, "groups n"]:
    """Return each subject's share of their group's mean."""
    weights = members * panel.weights
    return weights / np.maximum(weights.sum(1, keepdims=True), 1e-300)


def _spline(values: ndarray, points: ndarray) -> tuple[ndarray, ndarray]:
    """Return a natural cubic basis at the values and at the points, with up to four knots."""
    knots = np.unique(np.quantile(points, [0, 1 / 3, 2 / 3, 1]))
    # The line through the outer knots must not give an outlier all the leverage.
    x = np.append(values.clip(*np.quantile(values, [0.002, 0.998])), points)[:, None]
    x, knots = ((v - knots[0]) / np.ptp(knots) for v in (x, knots))
    cubes = (np.maximum(x - knots[:-1], 0) ** 3 - np.maximum(x - 1, 0) ** 3) / (1 - knots[:-1])
    basis = np.hstack([np.ones_like(x), x, cubes[:, :-1] - cubes[:, -1:]])
    return basis[: len(values)], basis[len(values) :]


def _cluster_scores(
    cluster: Int[ndarray, " n"],
    influence: Float[ndarray, "n H D"],
    shares: Float[ndarray, "groups n"],
    estimate: Float[ndarray, "groups H D"],
) -> Iterator[Float[ndarray, "clusters cells"]]:
    """Yield each cluster's summed contribution to each cell's error, a chunk at a time."""
    order = np.argsort(cluster, kind="stable")
    starts = np.append(np.unique(cluster[order], return_index=True)[1], len(order))
    size = max(1, _CHUNK_VALUES * (len(starts) - 1) // (estimate.size * len(order)))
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
    """Yield the clusters' contributions less their stratum's mean. A lone one is left as it is."""
    assert panel.strata is not None
    codes, strata = np.unique(panel.strata, return_inverse=True)
    empty = np.array(panel.empty_clusters)[codes] if panel.empty_clusters else 0 * codes
    stratum = strata[np.unique(panel.cluster, return_index=True)[1]]
    sizes = (np.bincount(stratum) + empty)[:, None]
    sums = np.concatenate(list(_cluster_scores(strata, influence, shares, estimate)))
    means, factors = sums / sizes * (sizes > 1), np.sqrt(sizes / np.maximum(sizes - 1, 1))
    for scores in _cluster_scores(panel.cluster, influence, shares, estimate):
        of_chunk, stratum = stratum[: len(scores)], stratum[len(scores) :]
        yield (scores - means[of_chunk]) * factors[of_chunk]
    yield (-means * factors * np.sqrt(empty)[:, None])[empty > 0]


def _stratified_df(panel: Panel, members: Bool[ndarray, " n"]) -> int:
    """Return a group's clusters less its strata. If most stand alone in theirs, those count too."""
    assert panel.strata is not None
    in_group, in_study = (
        np.bincount(panel.strata[rows][np.unique(panel.cluster[rows], return_index=True)[1]])
        for rows in (members, slice(None))
    )
    in_study = (in_study + (panel.empty_clusters[: len(in_study)] or 0))[: len(in_group)]
    df, alone = np.maximum(in_group - 1, 0).sum(), ((in_group == 1) & (in_study > 1)).sum()
    return int(df + alone if alone > df else df)


def _square_root(covariance: Float[ndarray, "cells cells"]) -> Float[ndarray, "cells cells"]:
    """Return a matrix whose cross product is this covariance."""
    # Through the correlation, since one column's variance can dwarf the others'.
    error = np.sqrt(np.diag(covariance))
    unit = np.where(error > 0, error, 1.0)
    eigenvalues, axes = np.linalg.eigh(covariance / unit / unit[:, None])
    # The symmetric root does not depend on the signs that the solver gives its axes.
    return (
        (axes * np.sqrt(np.where(eigenvalues > 1e-14 * eigenvalues[-1], eigenvalues, 0)))
        @ axes.T
        * error
    )


def _norm(root: Float[ndarray, "rank *cells"]) -> Float[ndarray, " *cells"]:
    return np.sqrt(np.einsum("r...,r...->...", root, root))


def subgroup_members(panel: Panel) -> Bool[ndarray, "groups n"]:
    """Return masks for everyone and each subgroup. A point on a modifier has its neighbours too."""
    labels = np.arange(len(panel.group_labels))[:, None, None]
    distance = np.abs(panel.group.reshape(panel.n, -1) - labels)
    subgroups = np.any(distance <= (panel.modifier is not None), axis=-1)
    return np.vstack([np.ones((1, panel.n), bool), subgroups])
