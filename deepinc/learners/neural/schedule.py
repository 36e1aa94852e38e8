"""Which subjects a network learns from and validates on, in what batches, and for how long."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.findings import Review
from deepinc.learners.options import LearnerOptions, Training

_EPOCH_BATCHES = (5, 20)  # in a large study an epoch is part of a pass, so that checks are frequent
_STEPS = (500, 1500)
_VALIDATION_SHARE, _VALIDATION_SUBJECTS = (0.05, 0.2), (50, 2000)
_VALIDATION_BATCH = 1024
_PRETRAINING_STEPS, _PRETRAINING_EPOCH, _PRETRAINING_BATCH_ROWS = (500, 8000), 100, 2500


@dataclass(eq=False)
class Batches:
    """Yields batches of subjects' numbers. A loader of rows would cost more than the step."""

    subjects: Array
    size: int
    count: int
    rng: np.random.Generator | None = None  # None: every subject once, in order

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Array]:
        if self.rng is None:
            return iter(np.array_split(self.subjects, self.count))
        return iter(np.resize(self.rng.permutation(self.subjects), (self.count, self.size)))


@dataclass(eq=False)
class EpochBatches(Batches):
    """Each epoch's subjects follow from its number, so a resumed run draws the same ones."""

    seed: int = 0
    epoch: int = 0  # the next one

    def __iter__(self) -> Iterator[Array]:
        drawn = self.count * self.size
        first, last = (k * drawn for k in (self.epoch, self.epoch + 1))
        passes = range(first // len(self.subjects), -(-last // len(self.subjects)))
        orders = [np.random.default_rng([self.seed, k]).permutation(self.subjects) for k in passes]
        subjects = np.concatenate(orders)[first % len(self.subjects) :][:drawn]
        yield from subjects.reshape(self.count, self.size)


@dataclass(frozen=True, eq=False)
class Plan:
    """How one network is trained."""

    learn: Batches  # one epoch
    validate: Batches
    epochs: int
    patience: int  # in epochs

    @property
    def steps(self) -> int:
        return self.epochs * self.learn.count


def plans(train: Panel, learner: LearnerOptions, rng: np.random.Generator) -> Iterator[Plan]:
    """Yields a plan for each network. They take turns on the subjects that validate."""
    options = learner.training
    _, cluster = np.unique(train.cluster, return_inverse=True)
    rank = rng.permutation(cluster.max() + 1)[cluster]  # clusters stay whole
    rank = rank if rank.any() else np.arange(train.n)
    units = rank.max() + 1
    share = options.validation or _usual_validation(train.n, learner.design.base == "none")
    count = max(1, round(units * share))
    for member in range(options.networks):
        held = (rank - member * count) % units < count
        learn = np.flatnonzero(~held)
        size = min(options.batch_size or _usual_size(train, len(learn)), len(learn))
        batches, epochs = _epochs(train, len(learn), options)
        validate = Batches(
            np.flatnonzero(held), _VALIDATION_BATCH, -(-int(held.sum()) // _VALIDATION_BATCH)
        )
        patience = options.patience or (10 if options.max_epochs else -(-epochs // 3))
        plan = Plan(Batches(learn, size, batches, rng), validate, epochs, patience)
        yield _on_one_batch(plan) if options.overfit else plan


def pretraining_plan(panel: Panel, options: Training, seed: int) -> Plan:
    """The plan of a pretraining: a longer budget than a fit's, in larger `EpochBatches`."""
    order = np.random.default_rng(seed).permutation(panel.n)
    share = options.validation or min(0.1, _VALIDATION_SUBJECTS[1] / panel.n)
    held, learn = np.split(order, [max(1, round(share * panel.n))])
    usual = int(np.clip(_PRETRAINING_BATCH_ROWS // panel.steps, 32, 512))
    size = min(options.batch_size or usual, len(learn))
    steps = options.steps or int(np.clip(10 * np.sqrt(panel.length.sum()), *_PRETRAINING_STEPS))
    batches = min(_PRETRAINING_EPOCH, steps)
    epochs = steps // batches
    if options.max_epochs:
        epochs = min(epochs, options.max_epochs) if options.steps else options.max_epochs
    validate = Batches(held, _VALIDATION_BATCH, -(-len(held) // _VALIDATION_BATCH))
    batched = EpochBatches(learn, size, batches, seed=seed)
    plan = Plan(batched, validate, epochs, options.patience or max(epochs // 4, 5))
    return _on_one_batch(plan) if options.overfit else plan


def _on_one_batch(plan: Plan) -> Plan:
    """The plan for `trainer.overfit`, which learns from one batch and validates on it."""
    subjects = plan.learn.subjects[: plan.learn.size]
    validate = Batches(subjects, len(subjects), 1)
    return Plan(replace(plan.learn, subjects=subjects), validate, plan.epochs, plan.epochs + 1)


def _usual_validation(subjects: int, alone: bool) -> float:
    """The share of the subjects who validate.

    On top of the regressions, they must tell whether the network helps at all. Alone, it needs
    them only to notice overfitting, and gains more by learning from them.
    """
    (least, most), (fewest, enough) = _VALIDATION_SHARE, _VALIDATION_SUBJECTS
    return min(max(least, fewest / subjects) if alone else most, most, enough / subjects)


def _epochs(train: Panel, subjects: int, options: Training) -> tuple[int, int]:
    """The batches in an epoch, and the most epochs."""
    batches = _EPOCH_BATCHES[1]  # the longest, to validate less often, unless a setting counts them
    if options.max_epochs or options.patience or options.lr_scheduler or options.callbacks:
        batches = int(np.clip(subjects // 128, *_EPOCH_BATCHES))
    if options.steps is None and options.max_epochs:
        return batches, options.max_epochs
    steps = options.steps or int(np.clip(7 * np.sqrt(train.length.sum()), *_STEPS))
    batches = min(batches, steps)
    return batches, min(steps // batches, options.max_epochs or steps)


def _usual_size(train: Panel, subjects: int) -> int:
    """The subjects in a batch: fewer if histories are long, and more in a large study."""
    usual = max(np.clip(800 // train.steps, 32, 256), min(train.n // 64, 256))
    return int(min(usual, -(-subjects // 3)))


def review_requests(train: Panel, learner: LearnerOptions, review: Review) -> None:
    """Warn of the trainer's settings that a fold of this size cannot meet."""
    plan, options = next(plans(train, learner, np.random.default_rng(0))), learner.training
    learn, validate = plan.learn, plan.validate
    if options.batch_size and learn.size < options.batch_size:
        review.warn(
            "batch_size",
            f"trainer.batch_size is {options.batch_size:,}, but a fold has only about "
            f"{learn.size:,} subjects to learn from, so every batch holds them all.",
        )
    share = len(validate.subjects) / train.n
    if options.overfit:
        review.warn(
            "overfit",
            "With trainer.overfit, the network learns from one batch alone.",
            "Use it only to debug.",
        )
    elif options.validation and not 0.75 < share / options.validation < 1.25:
        unit = "subjects" if len(np.unique(train.cluster)) == train.n else "clusters"
        review.warn(
            "validation_share",
            f"trainer.validation is {options.validation:g}, but about {share:.2g} of each fold "
            f"validates, since it takes whole {unit}, and at least one.",
        )
