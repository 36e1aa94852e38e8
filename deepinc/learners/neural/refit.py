"""Predictions from trained networks: one exact backward pass on their frozen representation.

At each step a ridge regression corrects the networks' m. It needs no training, so a saved run can
answer new deltas and horizons.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import expit

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.errors import InputError
from deepinc.estimation.predictions import Gates
from deepinc.learners.heads import GATES, Head
from deepinc.learners.neural.batch import DIRECT, Batch, Preparation
from deepinc.learners.neural.isolation import isolated
from deepinc.learners.neural.network import Network, Reading
from deepinc.learners.neural.options import Encoder
from deepinc.learners.protocol import State, Task
from deepinc.learners.ridge import ridge
from deepinc.learners.scaling import soft_clip
from deepinc.learners.sequential import BackwardPass, Problem

_MOST_SUBJECTS = 10_000  # more add nothing to a regression on a few dozen features
_CHUNK_ROWS = 30_000
_DIRECTIONS = 12


def predict(task: Task, encoder: Encoder, members: int, state: State, test: Panel) -> BackwardPass:
    preparation = Preparation.fit(task, _part(state, "skip/"))
    train = task.train
    if train.n > _MOST_SUBJECTS:
        train = train.take(np.random.default_rng(task.seed).permutation(train.n)[:_MOST_SUBJECTS])
    panel = train.join(test)
    data = preparation.batch(panel)

    direct = data.skip.numpy().copy()
    networks, readings = [], []
    with isolated(task.seed), torch.no_grad():
        for member in range(members):
            for j, head in enumerate(DIRECT):
                if weights := _part(state, f"{member}/{head}/"):
                    network = _restore(Network(encoder, preparation, data), weights)
                    parts = [
                        network(chunk).direct[..., j] - chunk.skip[..., j]
                        for chunk in _chunks(data)
                    ]
                    direct[..., j] += torch.cat(parts).numpy() / members
            weights = _part(state, f"{member}/value/") or _part(state, f"{member}/outcome/")
            networks.append(_restore(Network(encoder, preparation, data), weights))
            readings.append(_read(networks[-1], data, train))

    logits = np.where(panel.treatment[..., None], direct[:, :, 1], direct[:, :, 0]).astype(float)
    chances, heads = {}, preparation.heads(train)
    for j, name in enumerate(GATES):
        chance, fixed = expit(logits[..., j]), preparation.fixed[name]
        if name != "propensity":
            chance = np.maximum(
                chance, _lowest_supported(chance[: train.n], heads[name], train.weights)
            )
        chances[name] = np.where(np.isnan(fixed), chance, fixed)
    gates = Gates(**chances)
    outcome = preparation.standardised(direct[..., -1])
    refit = _Refit(panel, data, outcome, networks, readings, preparation.scaling.spread)
    return BackwardPass(panel, train.n, gates, refit, preparation.scaling.centre)


def _lowest_supported(chance: Array, head: Head, weights: Array) -> float:
    """The rate at which the riskiest training rows really passed a gate.

    A logit runs towards zero for an outlier, whose weight would then ruin the study. Where the
    riskiest rows do all leave, this rate is near zero too, so nothing is hidden.
    """
    order = np.argsort(chance[head.rows], kind="stable")
    passed, weight = head.target[head.rows][order], weights[np.nonzero(head.rows)[0]][order]
    if not passed.any():
        return 0.0
    tail = slice(np.searchsorted(np.cumsum(passed), np.sqrt(passed.sum())) + 1)
    # By chance a tail can hold no leaver, which must not flatten the rest.
    return min(np.average(passed[tail], weights=weight[tail]), chance[head.rows][order][tail][-1])


def _part(state: State, prefix: str) -> State:
    return {
        key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)
    }


def _restore(network: Network, weights: State) -> Network:
    if weights:
        try:
            network.load_state_dict({key: torch.tensor(value) for key, value in weights.items()})
        except RuntimeError:
            raise InputError(
                "The saved weights do not fit this encoder. Give the one that the run was "
                "trained with."
            ) from None
    return network.eval()


def _chunks(data: Batch) -> list[Batch]:
    n, steps = data.treated.shape
    size = max(1, _CHUNK_ROWS // steps)
    return [data.take(slice(start, start + size)) for start in range(0, n, size)]


def _read(network: Network, data: Batch, train: Panel) -> Reading:
    """The factors of m, and the leading directions of the representation in the training part."""
    sample = min(train.n, max(1, _CHUNK_ROWS // train.steps))
    z = network(data.take(slice(sample))).representation[torch.tensor(train.present[:sample])]
    mean = z.mean(0)
    size, axes = torch.linalg.eigh((z - mean).T.double() @ (z - mean).double() / len(z))
    axes = (axes[:, -_DIRECTIONS:] / size[-1].clamp(min=1e-12).sqrt()).float()
    parts = []
    for chunk in _chunks(data):
        whole = network(chunk)
        parts.append(
            whole._replace(
                representation=(whole.representation - mean) @ axes, direct=torch.zeros(0)
            )
        )
    return Reading(*map(torch.cat, zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class _Refit:
    panel: Panel
    data: Batch
    outcome: Array  # (n, T, arm): the outcome head, standardised
    networks: list[Network]
    readings: list[Reading]
    spread: float

    def by_arm(self, problem: Problem) -> tuple[Array, Array]:
        s, rows = problem.step, self.panel.present[:, problem.step]
        if problem.horizons[0] == s:
            factors, loadings = self.outcome[rows, s, :, None], np.ones((1, 1), np.float32)
        else:
            factors = np.concatenate([r.before.numpy()[rows, s] for r in self.readings], axis=-1)
            loadings = self._loadings(problem)
        history = self._history(s)
        arms = [
            np.hstack(
                [history, sign / 2 * history, np.full_like(history[:, :1], sign), factors[:, arm]]
            )
            for arm, sign in enumerate((-1, 1))
        ]
        took = np.where(self.panel.treatment[rows, s, None], arms[1], arms[0])
        untreated, treated = self._corrected(problem, took, loadings, arms)
        return untreated, treated

    def after_outcome(self, problem: Problem) -> Array:
        s, rows = problem.step, self.panel.present[:, problem.step]
        factors = [reading.after.numpy()[rows, s] for reading in self.readings]
        x = np.hstack([self._history(s), self.data.after.numpy()[rows, s], *factors])
        return self._corrected(problem, x, self._loadings(problem), [x])[0]

    def _history(self, s: int) -> Array:
        rows = self.panel.present[:, s]
        parts = [reading.representation.numpy()[rows, s] for reading in self.readings]
        return np.hstack([soft_clip(part) for part in parts])

    def _loadings(self, problem: Problem) -> Array:
        """(factor, column), scaled so that the networks are averaged."""
        horizons = torch.tensor(np.repeat(problem.horizons, len(problem.deltas)))
        shares = torch.tensor(np.tile(1 - 1 / (1 + problem.deltas), len(problem.horizons))).float()
        with torch.no_grad():
            parts = [
                net.loadings(torch.tensor([problem.step]), horizons, shares)[0]
                for net in self.networks
            ]
        return torch.cat(parts, -1).numpy().T / np.float32(len(parts))

    def _corrected(
        self, problem: Problem, x: Array, loadings: Array, at: list[Array]
    ) -> list[Array]:
        """The last columns of x are the factors: the ridge shrinks towards their loadings."""
        coef = np.zeros((x.shape[1], loadings.shape[1]), np.float32)
        coef[-len(loadings) :] = loadings
        intercept = np.zeros(coef.shape[1], np.float32)
        if problem.fit_rows.any():
            x = x[problem.fit_rows]
            weights = self.panel.weights[self.panel.present[:, problem.step]][problem.fit_rows]
            residual = problem.targets.reshape(len(x), -1) / np.float32(self.spread)
            residual -= x[:, -len(loadings) :] @ loadings
            change, intercept = ridge(x, residual, weights)
            coef += change
        coef, intercept = coef * np.float32(self.spread), intercept * np.float32(self.spread)
        shape = (len(problem.fit_rows), len(problem.horizons), len(problem.deltas))
        return [(features @ coef + intercept).reshape(shape) for features in at]
