"""Predictions from trained networks. It needs no training, so a saved run can answer anew."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.errors import InputError
from deepinc.estimation.predictions import Nuisances
from deepinc.learners.backward import on_gates
from deepinc.learners.neural.batch import Batch
from deepinc.learners.neural.encoders.earlier import encoder_for
from deepinc.learners.neural.isolation import isolated
from deepinc.learners.neural.network import Network
from deepinc.learners.neural.ramps import Ramps
from deepinc.learners.neural.refit import FrozenNetwork, OnNetworks
from deepinc.learners.neural.weights import load_weights
from deepinc.learners.options import LearnerOptions
from deepinc.learners.pooled import Linear, bounded
from deepinc.learners.protocol import WITHOUT_NETWORK, State
from deepinc.learners.regression.ridge import Fitted, Stateful
from deepinc.learners.sparse.model import SparseModel


@dataclass(frozen=True, eq=False)
class Networks:
    """A fold's networks on one panel, each with the weights of every head's best epoch."""

    options: LearnerOptions
    base: SparseModel
    data: Batch
    weights: list[State]  # for each network, by head
    bounds: State

    @classmethod
    def of(cls, base: SparseModel, options: LearnerOptions, state: State, panel: Panel) -> Networks:
        """The networks that a state holds; a state that lacks one is refused."""
        names = [f"network_{k + 1}" for k in range(options.training.networks)]
        weights = [state.get("networks", {}).get(name, {}) for name in names]
        # Every head that was validated has weights, if only those of the untrained network.
        curves = state.get("curves", {})
        for name, heads in zip(names, weights, strict=True):
            validated = {
                head
                for head, parts in curves.items()
                if {name, f"{name}-{head}"} & {*parts.get("validation", ())}
            }
            if validated - {"loss", *heads} or not (heads or curves):
                raise InputError(
                    f"The saved weights of {base.task.name} lack its {name}. Restore the folder's "
                    "weights from a copy, or fit again in a new folder."
                )
        return cls(options, base, Batch.of(base, panel), weights, state.get("network_bounds", {}))

    def linear(self) -> Linear:
        """Each head's linear predictor, averaged over the networks."""
        linear = {name: head.base.numpy().copy() for name, head in self.data.heads.items()}
        with self._predicting():
            for by_head in self.weights:
                for names in _same_weights({k: by_head[k] for k in linear if k in by_head}):
                    for name, change in self._changes(by_head[names[0]], names).items():
                        linear[name] += change / len(self.weights)
        return bounded(linear, self.bounds)

    def frozen(self, train: Panel) -> list[FrozenNetwork]:
        """What the sequential regressions need. The panel starts with the subjects of `train`."""
        with self._predicting():
            return [FrozenNetwork.of(net, self.data, train) for net in self.value_networks()]

    def representation(self) -> Array:
        """z of each network in turn, with the weights that the sequential regressions use."""
        with self._predicting():
            states = [
                torch.cat([network(chunk).representation for chunk in self.data.chunks()])
                for network in self.value_networks()
            ]
        return torch.cat(states, -1).numpy()

    def value_networks(self) -> list[Network]:
        """Each network with the weights of its value head's best epoch."""
        return [self._restored(w.get("value") or w.get("outcome", {})) for w in self.weights]

    @contextmanager
    def _predicting(self) -> Iterator[None]:
        with isolated(self.base.task.seed), torch.no_grad():
            yield

    def _changes(self, weights: State, names: list[str]) -> Linear:
        """What the network with these weights adds to the base of each of these heads."""
        network = self._restored(weights)
        chunks: dict[str, list[torch.Tensor]] = {name: [] for name in names}
        for chunk in self.data.chunks():
            heads = network(chunk).heads
            for name in names:
                chunks[name].append(heads[name] - chunk.heads[name].base)
        return {name: torch.cat(chunks[name]).numpy() for name in names}

    def _restored(self, weights: State) -> Network:
        ramps = Ramps.of_saved(weights, self.options.design.embedding)
        options = replace(self.options, encoder=encoder_for(self.options.encoder, weights))
        network = Network(options, self.base, self.data, ramps)
        if weights:
            unfit = (
                "The saved weights do not fit this encoder. Give the one that the run was "
                "trained with."
            )
            load_weights(network, weights, unfit)
        return network.eval()


def _same_weights(by_head: State) -> list[list[str]]:
    """The heads, grouped by their weights. Those that kept the same epoch need only one pass."""
    groups = defaultdict(list)
    for head, weights in by_head.items():
        groups[b"".join(values.tobytes() for values in weights.values())].append(head)
    return [*groups.values()]


def fingerprint(base: SparseModel, options: LearnerOptions, state: State) -> Array:
    """The mean of z over a few training subjects. It changes if the encoder's code does."""
    sample = base.task.train.take(np.arange(min(base.task.train.n, 50)))
    return Networks.of(base, options, state, sample).representation()[sample.present].mean(0)


def predict(networks: Networks, state: State, train: Panel, panel: Panel) -> Nuisances:
    """The fit of `learner=neural`, with its base as its rival."""
    model, data, linear = networks.base, networks.data, networks.linear()
    floor_all = str(state["architecture"]) == "neural-1"
    gates, derived = model.gates(linear, train, panel, floor_all), data.derived.numpy()
    plain = {name: head.base.numpy() for name, head in data.heads.items()}
    base_gates = partial(model.gates, plain, train, panel, floor_all)
    regressed = partial(
        on_gates, model, outcome=plain["outcome"], derived=derived, n_train=train.n, panel=panel
    )
    alone = networks.options.design.base == "none"
    # Formats 1 and 2 do not list their trained heads, and always use the network here.
    if alone or {"outcome", "value"} & {*state.get("trained", ["value"])}:
        frozen, outcome = networks.frozen(train), model.standardised(linear["outcome"])
        history = np.concatenate([*(net.components for net in frozen), derived / 2], axis=-1)
        after, spread = data.after.numpy(), model.scaling.spread
        refit: Stateful = OnNetworks(panel, history, after, spread, outcome, frozen)
    else:
        refit = regressed(gates).regressions
    rivals = {WITHOUT_NETWORK: base_gates if alone else lambda: regressed(base_gates())}
    return Fitted(panel, train.n, gates, refit, model.scaling.centre, rivals)
