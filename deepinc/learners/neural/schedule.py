"""Which subjects a network learns from and validates on, and in what batches."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.learners.neural.options import Training

# In a large study an epoch is part of a pass, so that checks stay frequent.
_EPOCH_BATCHES = (5, 20)
_VALIDATION_SHARE, _MOST_VALIDATION = 0.2, 2000
_VALIDATION_BATCH = 1024


@dataclass(eq=False)
class Batches:
    """Subject numbers: the data stay on the device, as a loader would cost more than the step."""

    subjects: Array
    size: int
    rng: np.random.Generator | None  # None: every subject once, in order

    def __len__(self) -> int:
        if self.rng is None:
            return -(-len(self.subjects) // self.size)
        return int(np.clip(len(self.subjects) // 128, *_EPOCH_BATCHES))

    def __iter__(self) -> Iterator[Array]:
        if self.rng is None:
            return iter(np.array_split(self.subjects, len(self)))
        return iter(np.resize(self.rng.permutation(self.subjects), (len(self), self.size)))


def schedules(
    train: Panel, options: Training, rng: np.random.Generator
) -> Iterator[tuple[Batches, Batches]]:
    """For each network, its training and validation batches. They take turns on the subjects."""
    _, cluster = np.unique(train.cluster, return_inverse=True)
    rank = rng.permutation(cluster.max() + 1)[cluster]  # clusters stay whole
    rank = rank if rank.any() else np.arange(train.n)
    units = rank.max() + 1
    share = options.validation or min(_VALIDATION_SHARE, _MOST_VALIDATION / train.n)
    count = max(1, round(units * share))
    for member in range(options.networks):
        held = (rank - member * count) % units < count
        learn = np.flatnonzero(~held)
        size = min(options.batch_size or _usual_size(train, len(learn)), len(learn))
        yield Batches(learn, size, rng), Batches(np.flatnonzero(held), _VALIDATION_BATCH, None)


def _usual_size(train: Panel, subjects: int) -> int:
    """Long histories bring more rows each, and large studies can afford steadier steps."""
    usual = max(np.clip(2000 // train.steps, 48, 128), min(train.n // 64, 256))
    return int(min(usual, -(-subjects // 3)))


def unmet_requests(train: Panel, options: Training) -> list[str]:
    learn, validate = next(schedules(train, options, np.random.default_rng(0)))
    found = []
    if options.batch_size and learn.size < options.batch_size:
        found.append(
            f"trainer.batch_size is {options.batch_size:,}, but a fold has only about "
            f"{learn.size:,} subjects to learn from, so every batch holds them all."
        )
    share = len(validate.subjects) / train.n
    if options.validation and not 0.75 < share / options.validation < 1.25:
        unit = "subjects" if len(np.unique(train.cluster)) == train.n else "clusters"
        found.append(
            f"trainer.validation is {options.validation:g}, but about {share:.2g} of each fold "
            f"validates, since it takes whole {unit}, and at least one."
        )
    return found
