"""Who is held out in each fold, and who is drawn in each bootstrap resample."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.errors import InputError
from deepinc.estimation.reliability import MIN_OBSERVED
from deepinc.learners.protocol import Task
from deepinc.settings import Settings


@dataclass(frozen=True, eq=False)
class Split:
    """The training and the held-out subjects of one fold, or of one bootstrap resample."""

    name: str
    repeat: int
    train: Array
    test: Array
    seed: int
    resample: bool = False  # a bootstrap replicate, of which only the means are kept
    saved: bool = True  # its state is part of the run

    @property
    def holds_out(self) -> bool:
        """Whether it is evaluated on other subjects than it is trained on."""
        return not np.array_equal(self.train, self.test)

    def inner(self, panel: Panel) -> Split:
        """Return a split that holds out a fifth of the clusters, for one that holds out nobody."""
        _, cluster = np.unique(panel.cluster[self.train], return_inverse=True)
        held = np.random.default_rng(self.seed).permutation(cluster.max() + 1)[cluster] % 5 == 0
        return replace(self, train=self.train[~held], test=self.train[held], saved=False)

    def task(self, panel: Panel, window: tuple[int, int] | None, max_subjects: int | None) -> Task:
        """Return the learner's task, on a random sample if there are over `max_subjects`."""
        train = self.train
        if max_subjects is not None and len(train) > max_subjects:
            train = np.sort(
                np.random.default_rng(self.seed).choice(train, max_subjects, replace=False)
            )
        return Task(panel.take(train), self.seed, window, self.name)


@dataclass(frozen=True, eq=False)
class Folds:
    """Every split of a fit. Iterating gives each repeat's folds, and then any resamples."""

    fold: Array  # (repeats, n), from 1; 0 if the sample is not split
    seeds: Array  # (repeats, folds)
    copies: Array  # (resamples, n): how often each subject was drawn
    resample_seeds: Array

    def split(self, fold: int, repeat: int) -> Split:
        """Return one fold's split. `fold` counts from 1, and `repeat` from 0."""
        held, name = self.fold[repeat] == fold, f"fold_{fold}" if fold else "all"
        train, test = np.flatnonzero(~held if fold else held), np.flatnonzero(held)
        if repeat > 0:
            name = f"repeat_{repeat + 1}_{name}"
        return Split(name, repeat, train, test, int(self.seeds[repeat, max(fold - 1, 0)]))

    def __iter__(self) -> Iterator[Split]:
        for repeat, folds in enumerate(self.fold):
            yield from (self.split(int(fold), repeat) for fold in np.unique(folds))
        for number, (copies, seed) in enumerate(zip(self.copies, self.resample_seeds, strict=True)):
            drawn = np.repeat(np.arange(len(copies)), copies)
            yield Split(f"resample_{number + 1}", 0, drawn, drawn, int(seed), True)


def draw_folds(panel: Panel, settings: Settings) -> Folds:
    """Assign the clusters to folds, and draw any bootstrap resamples.

    They depend on the seed and the subjects alone, so every run of a sweep has the same. A run of
    format 1 did not save its folds, and gets them back from here.
    """
    _, cluster = np.unique(panel.cluster, return_inverse=True)
    units, estimator = cluster.max() + 1, settings.chosen_estimator
    needed = 2 * settings.folds if estimator.cross_fitted else 2
    if panel.n < MIN_OBSERVED or units < needed:
        what = "subjects" if units == panel.n else f"clusters of {panel.n} subjects"
        raise InputError(
            f"{units} {what} are too few: {settings.folds} folds need {needed} or more, and any "
            f"fit needs {MIN_OBSERVED} subjects. Lower folds, or use a larger study."
        )
    fold = np.zeros((settings.repeats, panel.n), np.int16)
    seeds = np.zeros((settings.repeats, settings.folds if estimator.cross_fitted else 1), int)
    for repeat in range(settings.repeats):
        rng = np.random.default_rng([settings.seed, repeat, 0xF01D])
        drawn = rng.permutation(units) % settings.folds + 1
        if estimator.cross_fitted:
            fold[repeat] = drawn[cluster]
        seeds[repeat] = [rng.integers(2**31) for _ in seeds[repeat]]
    resamples = settings.resamples if estimator.bootstrapped else 0
    copies, resample_seeds = np.zeros((resamples, panel.n), np.int8), np.zeros(resamples, int)
    rng = np.random.default_rng([settings.seed, 0xB007])
    for number in range(resamples):
        copies[number] = np.bincount(rng.integers(units, size=units), minlength=units)[cluster]
        resample_seeds[number] = rng.integers(2**31)
    return Folds(fold, seeds, copies, resample_seeds)
