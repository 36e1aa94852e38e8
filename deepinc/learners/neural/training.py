"""Trains one fold's networks with a Lightning `Trainer`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from deepinc.learners import sampling
from deepinc.learners.neural.batch import Batch
from deepinc.learners.neural.causality import require_causal, require_fresh
from deepinc.learners.neural.encoders import ENCODERS
from deepinc.learners.neural.encoders.earlier import encoder_for
from deepinc.learners.neural.instruments import make_trainer, run_trainer
from deepinc.learners.neural.isolation import gpu_for, isolated, quiet_lightning
from deepinc.learners.neural.module import NuisanceModule
from deepinc.learners.neural.network import Network
from deepinc.learners.neural.prediction import Networks, fingerprint
from deepinc.learners.neural.ramps import Ramps
from deepinc.learners.neural.schedule import plans
from deepinc.learners.options import LearnerOptions
from deepinc.learners.pooled import sureness_bounds
from deepinc.learners.protocol import State, Task
from deepinc.learners.sparse.model import SparseModel


def train(task: Task, options: LearnerOptions) -> State:
    """Fits the base and trains each network on it; returns their weights and curves."""
    with isolated(task.seed):
        require_fresh(options.encoder, options.design.embedding)
        alone = options.design.base == "none"
        base = SparseModel.constant(task) if alone else SparseModel.fit(task)
        data = Batch.of(base, task.train)
    training = options.training.for_encoder(options.encoder)
    rng, gpu = np.random.default_rng(task.seed), gpu_for(training.accelerator, task.position)
    state: State = {"networks": {}, "curves": {}, "trained": [], "improving": []}
    heads = [*data.heads, "value"]
    for member, plan in enumerate(plans(task.train, options, rng)):
        name, seen = f"network_{member + 1}", data
        groups = {name: heads} if options.design.shared else {f"{name}-{h}": [h] for h in heads}
        for label, group in groups.items():
            if not any(_has_rows(head, data) for head in group):
                continue
            with isolated(int(rng.integers(2**31)), gpu), quiet_lightning():
                network = _network(options, base, seen)
                module = NuisanceModule(network, base, seen, training, group, plan)
                names = task.name, label
                trainer = make_trainer(module, [*group, "next_step"], names, task.log_folder, gpu)
                module.data = seen.to(trainer.strategy.root_device)
                run_trainer(trainer, module, None)
                # Again, since a path from the future can start with weights of zero.
                require_causal(module.averaged.encoder, network.encoder_width, task.train.steps)
                seen = seen if "value" in group else _with_learned(seen, module)
            _keep(state, module, name, label)
        state["steps"] = np.array(plan.steps)
    state |= {key: np.array(sorted({*state[key]}), str) for key in ("trained", "improving")}
    state["network_bounds"] = _bounds(base, options, state)
    if type(options.encoder) not in ENCODERS.values():
        state["fingerprint"] = fingerprint(base, options, state)
    return base.state() | state


def _bounds(base: SparseModel, options: LearnerOptions, state: State) -> State:
    """The `sureness_bounds` of the heads that were trained. The others keep their base's."""
    sample = sampling.REGRESSIONS.sample(base.task.train, base.task.seed)
    heads = {k: head for k, head in base.final_heads(sample).items() if k in state["trained"]}
    return sureness_bounds(Networks.of(base, options, state, sample).linear(), heads, sample)


def _has_rows(head: str, data: Batch) -> bool:
    return data.present.shape[1] > 1 if head == "value" else bool(data.heads[head].weight.any())


def _network(options: LearnerOptions, base: SparseModel, data: Batch) -> Network:
    sample = data.chunks()[0]
    ramps = Ramps.fit(sample.history[sample.present].numpy(), options.design.embedding)
    encoder = encoder_for(options.encoder, base.task.start or {})
    network = Network(replace(options, encoder=encoder), base, data, ramps)
    require_causal(network.encoder, network.encoder_width, base.task.train.steps)
    if base.task.start:
        network.start_from(base.task.start)
    return network


def _with_learned(data: Batch, module: NuisanceModule) -> Batch:
    """The batch with this module's heads as bases, since the value head's returns need them."""
    heads, network = dict(data.heads), module.averaged.cpu().eval()
    for name, weights in module.best.items():
        network.load_state_dict(weights)
        with torch.no_grad():
            learned = torch.cat([network(chunk).heads[name] for chunk in data.chunks()])
        heads[name] = replace(heads[name], base=learned)
    return replace(data, heads=heads)


def _keep(state: State, module: NuisanceModule, name: str, label: str) -> None:
    """Adds a trained module's weights and curves to the state."""
    for head, weights in module.best.items():
        arrays = {key: value.numpy() for key, value in weights.items()}
        state["networks"].setdefault(name, {})[head] = arrays
    for (head, part), points in module.curves.items():
        state["curves"].setdefault(head, {}).setdefault(part, {})[label] = np.array(points)
    state["trained"] += module.trained
    state["improving"] += module.still_improving()
