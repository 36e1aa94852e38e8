"""Predictions from trained networks. It needs no training, so a saved run can answer anew."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import expit

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.errors import InputError
from deepinc.estimation.positivity import hopeless_run
from deepinc.estimation.predictions import Gates
from deepinc.learners.dose_law import as_gates
from deepinc.learners.heads import Head
from deepinc.learners.neural.batch import Batch
from deepinc.learners.neural.isolation import isolated
from deepinc.learners.neural.network import Network
from deepinc.learners.neural.preprocessing import Preprocessing
from deepinc.learners.neural.refit import FrozenNetwork, RidgeRefit
from deepinc.learners.options import LearnerOptions
from deepinc.learners.protocol import State, Task
from deepinc.learners.sequential import BackwardPass

_MOST_SUBJECTS = 10_000  # more add nothing to a regression on a few dozen features


@dataclass(frozen=True, eq=False)
class Ensemble:
    """A fold's networks, each with the weights of every head's best epoch."""

    options: LearnerOptions
    preprocessing: Preprocessing
    data: Batch
    members: list[State]

    @classmethod
    def of(cls, task: Task, options: LearnerOptions, state: State, panel: Panel) -> Ensemble:
        preprocessing = Preprocessing.from_state(task, state)
        saved = state.get("networks", {})
        members = [saved.get(f"network_{k + 1}", {}) for k in range(options.training.networks)]
        return cls(options, preprocessing, preprocessing.batch(panel), members)

    def head(self, name: str) -> Array:
        """(n, T, arm): the head's linear predictor, averaged over the networks."""
        total = self.data.heads[name].skip.numpy().copy()
        for member in self.members:
            if name in member:
                network = self._restored(member[name])
                parts = [
                    network(chunk).heads[name] - chunk.heads[name].skip
                    for chunk in self.data.chunks()
                ]
                total += torch.cat(parts).numpy() / len(self.members)
        return total

    def value_networks(self) -> list[Network]:
        return [self._restored(m.get("value") or m.get("outcome", {})) for m in self.members]

    def _restored(self, weights: State) -> Network:
        network = Network(self.options, self.preprocessing, self.data)
        if weights:
            try:
                network.load_state_dict({key: torch.tensor(v) for key, v in weights.items()})
            except RuntimeError:
                raise InputError(
                    "The saved weights do not fit this encoder. Give the one that the run was "
                    "trained with."
                ) from None
        return network.eval()


def predict(task: Task, options: LearnerOptions, state: State, test: Panel) -> BackwardPass:
    train = task.train
    if train.n > _MOST_SUBJECTS:
        train = train.take(np.random.default_rng(task.seed).permutation(train.n)[:_MOST_SUBJECTS])
    panel = train.join(test)
    with isolated(task.seed), torch.no_grad():
        ensemble = Ensemble.of(task, options, state, panel)
        data, preprocessing = ensemble.data, ensemble.preprocessing
        gates = _gates(ensemble, train, panel, floor_all=str(state["architecture"]) == "neural-1")
        outcome = preprocessing.standardised(ensemble.head("outcome"))
        frozen = [FrozenNetwork.of(network, data, train) for network in ensemble.value_networks()]
    scaling = preprocessing.scaling
    refit = RidgeRefit(
        panel, data.derived.numpy(), data.after.numpy(), outcome, frozen, scaling.spread
    )
    return BackwardPass(panel, train.n, gates, refit, scaling.centre)


def represent(task: Task, options: LearnerOptions, state: State, test: Panel) -> Array:
    """z of each network in turn, with the weights that the backward pass uses."""
    with isolated(task.seed), torch.no_grad():
        ensemble = Ensemble.of(task, options, state, test)
        parts = [
            torch.cat([network(chunk).representation for chunk in ensemble.data.chunks()])
            for network in ensemble.value_networks()
        ]
    return torch.cat(parts, -1).numpy()


def _gates(ensemble: Ensemble, train: Panel, panel: Panel, floor_all: bool) -> Gates:
    preprocessing = ensemble.preprocessing
    chances: dict[str, Array] = {}
    heads = preprocessing.heads(train)
    for name in preprocessing.constants:
        if name == "propensity" and panel.doses is not None:
            chances |= as_gates(ensemble.head("doses"), panel)
            continue
        chance = np.ones(panel.present.shape)
        if name in heads:
            chance = expit(panel.taken([*np.moveaxis(ensemble.head(name), -1, 0)]).astype(float))
            if name != "propensity":
                chance = _guarded(chance, heads[name], train.weights, floor_all)
        chances[name] = preprocessing.chance(name, chance, panel)
    return Gates(**chances)


def _guarded(chance: Array, head: Head, weights: Array, floor_all: bool) -> Array:
    """No chance below the rate at which the riskiest training rows really passed the gate.

    A logit runs towards zero for an outlier, whose weight would then ruin the study. Where the
    riskiest rows all fail, their chances are left as low as they are, so that it shows.
    """
    risk = chance[: len(weights)][head.rows]
    order = np.argsort(risk, kind="stable")
    risk, passed = risk[order], head.target[head.rows][order]
    weight = weights[np.nonzero(head.rows)[0]][order]
    if not passed.any():
        return chance
    hopeless = 0 if floor_all else hopeless_run(passed)
    tail = slice(np.searchsorted(np.cumsum(passed), np.sqrt(passed.sum())) + 1)
    # By chance a tail can hold no leaver, which must not flatten the rest.
    lowest = min(np.average(passed[tail], weights=weight[tail]), risk[tail][-1])
    exempt = chance <= (risk[hopeless - 1] if hopeless else -1)
    return np.where(exempt, chance, np.maximum(chance, lowest))
