"""Groups of codes by the company that they keep, which needs no label.

A bag is a subject's codes, and also a step's. Codes of one kind share bags with the same others.
"""

from __future__ import annotations

import warnings

import numpy as np
from scipy import sparse
from scipy.cluster.vq import kmeans2
from scipy.special import softmax

from deepinc.data.arrays import Array

_CLUSTERS, _AXES = 48, 40  # of the k-means that gives the first groups
_SPLITS, MAX_GROUPS = 4, 100  # rounds of halving them, and where that stops
MIN_BAGS = 6  # of a code that helps to form the groups
MIN_LIKENESS_TO_MERGE = 0.55  # two groups that are this alike are one
MIN_LIKENESS_FOR_PARENT = 0.25  # and these are also offered together
MIN_LIFT = (
    1.3  # a group's codes must meet each other this much more often than chance would have it
)
MIN_EVIDENCE = 1.5  # the least log-likelihood that a group must gain for each code
MIN_BELIEF = 0.7  # the least belief with which a code stays in its group


def cooccurrence_groups(
    bags: sparse.csr_array, rng: np.random.Generator
) -> tuple[Array, list[Array]]:
    """Each code's group, or -1; and the sets of groups that are akin. `bags` is (bags, codes)."""
    common, group = np.flatnonzero(bags.sum(0) >= MIN_BAGS), np.full(bags.shape[1], -1)
    # A large bag says little about any one pair in it.
    bags = sparse.diags_array(np.maximum(bags.sum(1) - 1, 1) ** -0.25, dtype=np.float32) @ bags
    group[common] = _formed(_Meetings(bags.tocsr()[:, common]), rng)
    if group.max(initial=-1) < 0:
        return group, []
    meetings = _Meetings(bags.tocsr())
    group, belief = meetings.reassigned(group, rounds=2)  # the rare codes join too
    group = _numbered(np.where(meetings.real(group)[group] & (belief > MIN_BELIEF), group, -1))
    return group, meetings.merges(group, MIN_LIKENESS_FOR_PARENT) if group.max() > 0 else []


def _formed(meetings: _Meetings, rng: np.random.Generator) -> Array:
    """Each code's group. Those with no company make one more, unless all are like that."""
    group = np.full(len(meetings.totals), -1)
    if (known := np.flatnonzero(meetings.totals > 1)).size < 4:
        return group
    group[known] = _clustered(meetings.vectors(rng)[known], rng)
    for split in range(_SPLITS + 1):
        # k-means lumps small groups that come together. Halves that are alike are joined again.
        group = meetings.reassigned(meetings.halved(group, rng) if split else group)[0]
        for members in meetings.merges(group, MIN_LIKENESS_TO_MERGE):
            group[np.isin(group, members)] = members[0]
        if not (real := meetings.real(group := _numbered(group))).any():
            return np.full(len(group), -1)
        group = np.where(real[group] | (group < 0), group, len(real))
        if len(real) > MAX_GROUPS:
            break
    return group


class _Meetings:
    """How often two different codes share a bag, as an operator: the matrix would be too large."""

    def __init__(self, bags: sparse.csr_array) -> None:
        self.bags, self.with_itself = bags, (bags * bags).sum(0)[:, None]
        self.totals = np.maximum(self.times(np.ones((bags.shape[1], 1), np.float32))[:, 0], 0)

    def times(self, columns: Array) -> Array:
        """The matrix of meetings times these columns."""
        return self.bags.T @ (self.bags @ columns) - self.with_itself * columns

    def vectors(self, rng: np.random.Generator) -> Array:
        """The leading eigenvectors of (count - expected) / sqrt(expected)."""
        root = np.sqrt(self.totals + np.median(self.totals) / 4 + 1e-6)[:, None]

        def excess(x: Array) -> Array:
            expected = np.outer(self.totals, self.totals @ (x / root)) / self.totals.sum()
            return (self.times(x / root) - expected) / root

        axes = rng.standard_normal((len(root), min(_AXES + 16, len(root))), np.float32)
        for _ in range(10):
            axes = np.linalg.qr(excess(axes))[0]
        size, turn = np.linalg.eigh(axes.T @ excess(axes))
        return (axes @ turn * np.maximum(size, 0))[:, -_AXES:]

    def with_groups(self, group: Array) -> tuple[Array, Array]:
        """Each code's meetings with each group, and each group's."""
        members = (group[:, None] == np.arange(group.max() + 1)).astype(np.float32)
        counts = np.maximum(self.times(members), 0)
        return counts, members.T @ counts

    def lift(self, group: Array) -> Array:
        """(groups, groups): how much more often their codes meet than chance would have it."""
        totals = np.bincount(group + 1, self.totals)[1:]
        return (self.with_groups(group)[1] + 1) / (np.outer(totals, totals) / self.totals.sum() + 1)

    def real(self, group: Array) -> Array:
        """The groups whose codes meet more often than sorting the codes by chance would show."""
        lift, within = np.diag(self.lift(group)), np.diag(self.with_groups(group)[1])
        evidence = within * (np.log(lift) - 1 + 1 / lift) / np.bincount(group + 1)[1:]
        return (lift > MIN_LIFT) & (evidence > MIN_EVIDENCE)

    def merges(self, group: Array, least: float) -> list[Array]:
        """The unions of groups that are at least this alike."""
        return _merges(self.lift(group), np.bincount(group + 1, self.totals)[1:], least)

    def halved(self, group: Array, rng: np.random.Generator) -> Array:
        """Each group in two, by the leading eigenvector of the meetings within it."""
        group = _numbered(group)
        members = (group[:, None] == np.arange(group.max() + 1)).astype(np.float32)
        within = np.maximum(self.times(members), 0) * members
        size = within.sum(1, keepdims=True) + 1
        x = members * rng.standard_normal(size.shape, np.float32)
        for _ in range(15):
            x = members * (x + 4 * self.times(x) / size)
            x -= members * (x * size).sum(0) / (members * size).sum(0)
            x /= np.abs(x).max(0) + 1e-30
        return np.where(group < 0, -1, 2 * group + (x.sum(1) > 0))

    def reassigned(self, group: Array, rounds: int = 8) -> tuple[Array, Array]:
        """Each code goes to the group that best explains its company; and how sure that is."""
        for _ in range(rounds):
            group = _numbered(group)
            counts, between = self.with_groups(group)
            company = (between + 0.1) / (between + 0.1).sum(1, keepdims=True)
            scores = counts @ np.log(company).T + np.log(np.bincount(group + 1)[1:])
            before, group = group, np.where(counts.any(1), scores.argmax(1), -1)
            if (group != before).mean() < 0.002:
                break
        return _numbered(group), softmax(scores, axis=1).max(1)


def _clustered(vectors: Array, rng: np.random.Generator) -> Array:
    """Each vector's cluster, by k-means on their directions."""
    directions = vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-12)
    count = min(_CLUSTERS, max(len(np.unique(directions.round(4), axis=0)) // 3, 1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that a cluster is empty
        return kmeans2(directions.astype(float), count, minit="++", seed=rng)[1]


def _numbered(group: Array) -> Array:
    """The groups numbered from 0 with no gaps; -1 stays."""
    return np.unique(np.append(group, -1), return_inverse=True)[1][:-1] - 1


def _merges(lift: Array, totals: Array, least: float) -> list[Array]:
    """Joins the two groups that are most alike, for as long as any are. Lists each union."""
    sets, unions = np.eye(len(lift)), []
    while len(sets) > 1:
        shares = sets * totals / (sets @ totals)[:, None]
        excess = shares @ lift @ shares.T - 1
        cohesion = np.sqrt(np.maximum(np.diag(excess), MIN_LIFT - 1))
        likeness = np.triu(excess / np.outer(cohesion, cohesion), 1)
        if not likeness.max() >= least:
            break
        pair = [*np.unravel_index(likeness.argmax(), likeness.shape)]
        sets = np.vstack([np.delete(sets, pair, axis=0), sets[pair].sum(0)])
        unions.append(np.flatnonzero(sets[-1]))
    return unions
