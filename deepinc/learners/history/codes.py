"""Thousands of codes as a few dozen columns, learned on a fold's training part.

The candidates are groups by co-occurrence, prefixes, and common codes alone. A forward search keeps
those that predict treatment, leaving or the outcome. Each gives two columns: how many of its codes
arrive at this step, and whether any has so far.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from deepinc.data.arrays import Array, running
from deepinc.data.codes import MIN_CARRIERS, Codes
from deepinc.data.panel import Panel
from deepinc.learners.heads import Given, Head, gate_heads
from deepinc.learners.history.components import leading_axes
from deepinc.learners.history.cooccurrence import cooccurrence_groups
from deepinc.learners.history.scaling import Scaling
from deepinc.learners.protocol import State
from deepinc.learners.sampling import code_sample_size

MAX_GROUPS = 48  # each adds two columns to every row
_FILLED_TO = (
    30  # if the search keeps fewer, the largest groups by co-occurrence make up this number
)
_MAX_PREFIX_LENGTH = 40


@dataclass(frozen=True, eq=False)
class CodeGroups:
    """The groups of codes that a fold chose. Called on a panel, it adds their columns."""

    members: sparse.csr_array  # (codes, groups)
    titles: Array  # a code or a prefix; empty for a group by co-occurrence
    strength: Array  # (groups, 2, 2): for treatment and outcome, the slope on "so far" and its z

    @classmethod
    def fit(cls, train: Panel, seed: int) -> CodeGroups:
        rng = np.random.default_rng(seed)
        order = rng.permutation(train.n)
        counted, searched = (train.take(order[: code_sample_size(train, k)]) for k in (4, 1))
        members, titles, cooccurring = _candidates(counted, rng)
        search = _Search(searched, members)
        chosen = search.forward()
        # A group may matter only beside another, which the network can find.
        others = [k for k in search.by_size if k < cooccurring and k not in chosen]
        chosen += others[: max(_FILLED_TO - len(chosen), 0)]
        return cls(members[:, chosen].tocsr(), titles[chosen], search.strength(chosen))

    def state(self) -> State:
        code, group = self.members.nonzero()
        return {"code": code, "group": group, "titles": self.titles, "strength": self.strength}

    @classmethod
    def from_state(cls, state: State, codes: Codes) -> CodeGroups:
        """Restore what `state` saved."""
        shape = len(codes.names), len(state["titles"])
        return cls(_marks(state["code"], state["group"], shape), state["titles"], state["strength"])

    def __call__(self, panel: Panel) -> Panel:
        """The panel with the groups among its covariates, in place of its codes."""
        now = (_by_step(panel) @ self.members).toarray().reshape(panel.n, panel.steps, -1)
        columns = [panel.covariates, now, running(np.minimum(now, 1), np.maximum)]
        single = np.abs(np.nan_to_num(panel.covariates)).max(initial=0) < 1e5
        covariates = np.concatenate(columns, axis=-1, dtype=np.float32 if single else float)
        covariates[~panel.present] = np.nan
        return replace(panel, covariates=covariates, codes=None)


def cooccurrence_marks(source: Panel, panel: Panel) -> Array:
    """Return (n, T, groups): whether a row of `panel` has a code of each group in `source`."""
    rng = np.random.default_rng(0)
    sample = source.take(rng.permutation(source.n)[: code_sample_size(source)])
    group = cooccurrence_groups(_bags(sample), rng)[0]
    placed = np.flatnonzero(group >= 0)
    members = _marks(placed, group[placed], (len(group), group.max(initial=0) + 1))
    counts = (_by_step(panel) @ members[:, :MAX_GROUPS]).toarray()
    return np.minimum(counts, 1).reshape(panel.n, panel.steps, -1)


def _bags(panel: Panel) -> sparse.csr_array:
    """(bags, codes): each subject's codes and then, if there are several steps, each row's."""
    codes = panel.codes
    assert codes is not None
    subjects = _marks(codes.subject, codes.code, (panel.n, len(codes.names)))
    if panel.steps == 1:
        return subjects
    return sparse.vstack([subjects, _by_step(panel)], format="csr")


def _marks(rows: Array, columns: Array, shape: tuple[int, int]) -> sparse.csr_array:
    """A sparse matrix with 1 at each of these places, however often it is listed."""
    marks = sparse.csr_array((np.ones(len(rows), np.float32), (rows, columns)), shape)
    marks.data[:] = 1
    return marks


def _by_step(panel: Panel) -> sparse.csr_array:
    """(n x T, codes): 1 where a row has a code."""
    codes = panel.codes
    assert codes is not None
    rows = codes.subject * panel.steps + codes.step
    return _marks(rows, codes.code, (panel.present.size, len(codes.names)))


def _candidates(panel: Panel, rng: np.random.Generator) -> tuple[sparse.csc_array, Array, int]:
    """(codes, candidates) and their titles. The first so many are the groups by co-occurrence."""
    codes = panel.codes
    assert codes is not None
    bags = _bags(panel)
    (group, parents), carriers = cooccurrence_groups(bags, rng), bags[: panel.n].sum(0)
    prefixes = _prefixes(codes)
    placed = group.copy()
    for numbers in sorted(
        prefixes.values(), key=len, reverse=True
    ):  # the narrowest has the last word
        votes = np.bincount(group[numbers] + 1, minlength=2)[1:]
        if votes.max() >= max(3, 0.8 * votes.sum(), 0.5 * np.count_nonzero(carriers[numbers])):
            placed[numbers] = np.where(group[numbers] < 0, votes.argmax(), group[numbers])
    groups = np.arange(group.max() + 1)[:, None]
    sets = [("", np.flatnonzero(np.isin(placed, each))) for each in (*groups, *parents)]
    sets += [(f"{text}*", numbers) for (_, text), numbers in prefixes.items()]
    sets += [(name, np.array([k])) for k, name in enumerate(codes.names)]
    sets = sets[: len(groups)] + [
        (title, numbers)
        for title, numbers in sets[len(groups) :]
        if carriers[numbers].sum() >= MIN_CARRIERS
    ]
    rows = np.concatenate([np.zeros(0, int), *(numbers for _, numbers in sets)])
    columns = np.repeat(np.arange(len(sets)), [len(numbers) for _, numbers in sets])
    members = _marks(rows, columns, (len(codes.names), len(sets))).tocsc()
    return members, np.array([title for title, _ in sets], str), len(groups)


def _prefixes(codes: Codes) -> dict[tuple[str, str], Array]:
    """The codes under each prefix, if they are several and no longer prefix has the same."""
    under = defaultdict(list)
    for k, (source, name) in enumerate(
        zip(codes.sources.tolist(), codes.names.tolist(), strict=True)
    ):
        for length in range(min(len(name), _MAX_PREFIX_LENGTH) + 1):
            under[source, name[:length]].append(k)
    longest = {
        (numbers[0], len(numbers)): key for key, numbers in under.items() if len(numbers) > 1
    }
    return {key: np.array(under[key]) for key in longest.values()}


class _Search:
    """Linear regressions of the heads, and each candidate's score against their residuals."""

    def __init__(self, panel: Panel, members: sparse.csc_array) -> None:
        self.panel, self.now = panel, (_by_step(panel) @ members).tocsc()
        self.now.sort_indices()
        count, subject = self.now.data, self.now.indices // panel.steps
        column = np.repeat(np.arange(members.shape[1]), np.diff(self.now.indptr))
        first = np.diff(column * panel.n + subject, prepend=-1) != 0
        total = count.cumsum(dtype=float)
        total -= np.maximum.accumulate(np.where(first, total - count, 0))
        # "So far" and the total are known by their jumps, and by those of their squares.
        jumps = [(count, count**2), (first, first), (count, total**2 - (total - count) ** 2)]
        self.forms = [[self._like_now(part).T for part in form] for form in jumps]
        self.carriers = np.bincount(column, first, members.shape[1])
        self.by_size = [k for k in np.argsort(-self.carriers) if self.carriers[k] >= MIN_CARRIERS]
        y = np.nan_to_num(panel.outcome / (np.nanmax(np.abs(panel.outcome)) or 1))
        heads = gate_heads(panel) | {"outcome": Head(y, panel.recorded, Given.TREATMENT)}
        self.heads = {k: h for k, h in heads.items() if len(np.unique(h.target[h.rows])) > 1}
        inputs, rows = Scaling.fit(panel)(panel), panel.present
        known = [inputs.covariates[rows], inputs.baseline[np.nonzero(rows)[0]]]
        clock = np.nonzero(rows)[1][:, None] / panel.steps
        known = [part @ leading_axes(part, 15) for part in known]
        known += [clock ** np.arange(3), clock == 0]
        known += [inputs.arrivals()[rows][:, inputs.covariates.shape[2] :]]
        self.given = np.hstack(known), inputs.treatment[rows], inputs.outcome[rows]

    def forward(self) -> list[int]:
        """The candidates that a forward search keeps, in the order of their choice."""
        fits = [_Residuals(head, self.panel, self.given) for head in self.heads.values()]
        chosen: list[int] = []
        while fits and len(self.carriers) and len(chosen) < MAX_GROUPS:
            gains = self._gains(np.stack([fit.weighted() for fit in fits], axis=-1))
            gains[chosen] = gains[self.carriers < MIN_CARRIERS] = 0
            if gains.max() < 2 * np.log(len(gains)) + 4:
                break
            chosen.append(int(gains.argmax()))
            for fit in fits:
                fit.add(self._columns(chosen[-1]))
        return chosen

    def strength(self, chosen: list[int]) -> Array:
        """For each chosen group, its slope and z in regressions of treatment and the outcome."""
        strength, rows = np.full((len(chosen), 2, 2), np.nan), self.panel.present
        ever = [self._columns(k)[:, 1] for k in chosen]
        for j, name in enumerate(("propensity", "outcome")):
            if chosen and (head := self.heads.get(name)):
                at_risk = head.rows[rows]
                x = np.column_stack([*ever, *self.given[: head.given + 1]])[at_risk].astype(float)
                y = (head.target if name == "propensity" else self.panel.outcome)[head.rows] * 1.0
                inverse = np.linalg.inv(x.T @ x + 1e-3 * np.eye(x.shape[1]))
                slope = inverse @ (x.T @ y)
                z = slope / np.sqrt(np.diag(inverse) * np.var(y - x @ slope) + 1e-300)
                strength[:, j] = np.column_stack([slope, z])[: len(chosen)]
        return strength

    def _gains(self, errors: Array) -> Array:
        """Each candidate's z^2 in its best form, summed over the heads of (n, T, heads)."""
        at_risk = errors != 0
        sums = np.concatenate([errors, errors**2, at_risk], axis=-1, dtype=np.float32)
        later, gains = running(sums[:, ::-1], np.add)[:, ::-1], []
        _, noise, size = np.split(sums.sum((0, 1), dtype=float) + 1e-30, 3)
        for (values, squares), over in zip(self.forms, (sums, later, later), strict=True):
            flat = over.reshape(-1, over.shape[-1])
            (score, cross, total), (ahead, *rest) = np.hsplit(values @ flat, 3), np.hsplit(flat, 3)
            together, apart, spread = np.hsplit(squares @ np.hstack([ahead**2, *rest]), 3)
            mean = total / size
            # The larger of the sandwich's variance and the model's, since events may be rare.
            variance = apart - 2 * mean * cross + mean**2 * noise
            variance = np.maximum(
                variance, (np.maximum(spread - mean * total, 0) + 5) * noise / size
            )
            # A subject's errors may run together, as those of an outcome do.
            variance *= np.maximum(together / np.maximum(apart, 1e-30), 1)
            gains.append(np.maximum(score**2 / variance - 2, 0).sum(1))
        return np.max(gains, axis=0)

    def _columns(self, k: int) -> Array:
        now = self.now[:, [k]].toarray().reshape(self.panel.present.shape)
        total = now.cumsum(1)
        return np.stack([now, total > 0, total], axis=-1)[self.panel.present]

    def _like_now(self, values: Array) -> sparse.csc_array:
        arrays = values.astype(np.float32), self.now.indices, self.now.indptr
        return sparse.csc_array(arrays, self.now.shape)


class _Residuals:
    """The residuals of one head on the terms so far, which are kept orthonormal."""

    def __init__(self, head: Head, panel: Panel, given: tuple[Array, ...]) -> None:
        self.rows, self.at_risk = head.rows, head.rows[panel.present]
        self.root = np.sqrt(panel.weights[np.nonzero(head.rows)[0]]).astype(np.float32)
        self.errors: Array = head.target[head.rows] * self.root
        self.terms: list[Array] = []
        self.add(np.hstack(given[: head.given + 1]))

    def add(self, columns: Array) -> None:
        x = (columns[self.at_risk] * self.root[:, None]).astype(np.float32)
        size = np.einsum("ij,ij->", x, x, dtype=float)
        for terms in self.terms:
            x -= terms @ (terms.T @ x)
        squares, axes = np.linalg.eigh((x.T @ x).astype(float))
        kept = squares > 1e-6 * size
        self.terms.append(x @ (axes[:, kept] / np.sqrt(squares[kept])).astype(np.float32))
        self.errors = self.errors - self.terms[-1] @ (self.terms[-1].T @ self.errors)

    def weighted(self) -> Array:
        """(n, T): the residuals times their survey weights, and 0 off the head's rows."""
        errors = np.zeros(self.rows.shape, np.float32)
        errors[self.rows] = self.errors * self.root
        return errors
