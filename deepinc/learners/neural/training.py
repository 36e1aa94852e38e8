"""Trains one fold's networks with a Lightning `Trainer`, and leaves global state as it was."""

from __future__ import annotations

import logging
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pytorch_lightning as pl
import torch
from lightning_fabric.utilities.exceptions import MisconfigurationException
from pytorch_lightning.plugins.environments import LightningEnvironment

from deepinc.data.arrays import Array
from deepinc.errors import InputError
from deepinc.learners.neural.batch import Preparation
from deepinc.learners.neural.encoders import causal_width, require_fresh
from deepinc.learners.neural.isolation import isolated
from deepinc.learners.neural.module import NuisanceModule
from deepinc.learners.neural.network import Network
from deepinc.learners.neural.options import Encoder, Training
from deepinc.learners.protocol import Monitor, State, Task

# In a large study an epoch is part of a pass, so that checks stay frequent.
_EPOCH_BATCHES = (5, 20)
_MOST_VALIDATION = 2000


def train(task: Task, encoder: Encoder, options: Training, monitor: Monitor) -> State:
    with isolated(task.seed):
        require_fresh(encoder(8), encoder(8))
    preparation = Preparation.fit(task)
    state = {f"skip/{name}": value for name, value in preparation.skip.items()}
    data, rng = preparation.batch(task.train), np.random.default_rng(task.seed)
    _, cluster = np.unique(task.train.cluster, return_inverse=True)
    rank = rng.permutation(cluster.max() + 1)[cluster]
    # Long histories bring more rows each, and large studies can afford steadier steps.
    usual = max(np.clip(2000 // task.train.steps, 48, 128), min(task.train.n // 64, 256))
    size = options.batch_size or int(usual)
    for member in range(options.networks):
        learn, validate = _split(rank, member, options.validation)

        def tell(curve: str, epoch: int, loss: float, member: int = member) -> None:
            monitor(f"{curve}/network_{member + 1}", epoch, loss)

        with isolated(int(rng.integers(2**31))), _quiet():
            network = Network(encoder, preparation, data)
            module = NuisanceModule(network, preparation, data, options, tell)
            _fit(module, options, _Batches(learn, size, rng), _Batches(validate, 1024, None))
            # Again, since a path from the future can start with weights of zero.
            causal_width(module.average.encoder, network.embed.out_features, task.train.steps)
        for head, weights in module.best.items():
            state |= {f"{member}/{head}/{key}": value.numpy() for key, value in weights.items()}
    return state


def _split(rank: Array, member: int, share: float) -> tuple[Array, Array]:
    """Subjects to learn from and to validate on. Clusters stay whole, and networks take turns."""
    clusters = rank.max() + 1
    if clusters == 1:
        rank, clusters = np.arange(len(rank)), len(rank)
    count = max(1, round(clusters * min(share, _MOST_VALIDATION / len(rank))))
    held = (rank - member * count) % clusters < count
    return np.flatnonzero(~held), np.flatnonzero(held)


@dataclass(eq=False)
class _Batches:
    subjects: Array
    size: int
    rng: np.random.Generator | None  # None: every subject once, in order

    def __len__(self) -> int:
        if self.rng is None:
            return -(-len(self.subjects) // self.size)
        return int(np.clip(len(self.subjects) // 128, *_EPOCH_BATCHES))

    def __iter__(self) -> Iterator[torch.Tensor]:
        if self.rng is None:
            parts = np.array_split(self.subjects, len(self))
        else:
            size = min(self.size, -(-len(self.subjects) // 3))
            parts = list(np.resize(self.rng.permutation(self.subjects), (len(self), size)))
        return map(torch.from_numpy, parts)


def _fit(module: NuisanceModule, options: Training, learn: _Batches, validate: _Batches) -> None:
    try:
        trainer = pl.Trainer(
            accelerator=options.accelerator,
            devices=1,
            max_epochs=options.max_epochs,
            num_sanity_val_steps=-1,  # the untrained network, that is the skip path, competes too
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            plugins=[LightningEnvironment()],  # a fold is one process, inside a Slurm job too
        )
    except (MisconfigurationException, ValueError) as error:
        raise InputError(
            f"trainer.accelerator={options.accelerator} cannot be used: {error} Use "
            "trainer.accelerator=cpu."
        ) from None
    try:
        trainer.fit(module, learn, validate)
    except SystemExit:
        if trainer.received_sigterm:
            raise SystemExit(128 + signal.SIGTERM) from None
        if trainer.interrupted:  # Lightning turns Ctrl-C into an exit
            raise KeyboardInterrupt from None
        raise


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence Lightning, and undo what it does to signals and the environment."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels, environment = [logger.level for logger in loggers], set(os.environ)
    handler, benchmark = signal.getsignal(signal.SIGINT), torch.backends.cudnn.benchmark
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
        for name in set(os.environ) - environment:
            del os.environ[name]
        torch.backends.cudnn.benchmark = benchmark
        if threading.current_thread() is threading.main_thread() and handler is not None:
            signal.signal(signal.SIGINT, handler)
