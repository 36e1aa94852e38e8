"""What cross-fitting asks of a learner."""

from __future__ import annotations

import hashlib
import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.errors import InputError
from deepinc.estimation.predictions import Nuisances
from deepinc.findings import Review
from deepinc.learners import sampling

# All that training learned: arrays in nested mappings, so that it is saved without pickle.
State = dict[str, Any]
# For the models of treatment, of dropout and of the outcome, the members that took part in each.
Contributions = Mapping[str, Collection[str]]
# The regressions with and without a pretrained model's state, whose losses give its gain.
WITH_PRETRAINING, WITHOUT_PRETRAINING = "with_pretraining", "without_pretraining"
WITHOUT_NETWORK = "without_network"  # names the fit that a network's gain is measured against
# The entries of a state that exist only if the fold's network was trained.
NETWORK_ENTRIES = ("networks", "network_bounds", "curves", "trained", "improving", "steps")


@dataclass(frozen=True, eq=False)
class Task:
    """One fold's training part."""

    train: Panel
    seed: int
    window: tuple[int, int] | None = None
    name: str = "all"
    position: int = 0  # among the folds, which take the GPUs in turn
    log_folder: Path | None = None  # for TensorBoard
    start: State | None = None  # the weights of a network that saw nobody who is held out here
    pretrained: State | None = None  # a model that was trained on people outside the study
    derived: State | None = None  # the inputs that the regressions derived, for the other members
    rate_factor: float = 1.0  # a factor on a network's learning rate and lasso


@dataclass(frozen=True)
class Unsaved:
    """Stands for a user's own code in a loaded run, since a run folder can only describe it."""

    description: str


def steady(text: str) -> str:
    """A repr without the addresses that differ from one process to the next."""
    return " ".join(re.sub(r" at 0x\w+", "", text).split())


def name_of(code: Any) -> str:
    """The name of a class, a function or an object, with or without options bound to it."""
    code = code.func if isinstance(code, partial) else code
    return str(getattr(code, "__name__", type(code).__name__))


def short_digest(text: str) -> str:
    """Twelve hex digits that identify a text, whatever addresses it holds."""
    return hashlib.sha256(steady(text).encode()).hexdigest()[:12]


class Learner(ABC):
    """Fits the nuisance functions on a fold's training part, and predicts them for others."""

    description: str  # completes "modelled on the recorded history by ..."
    # Names what the arrays of a `State` mean. A change to the features or the model needs a new
    # name, and `predict` must go on answering to the old ones.
    architecture: str
    earlier_architectures: tuple[str, ...] = ()
    caveat: str = ""

    @property
    def if_unbalanced(self) -> str:
        """What to try where the checks find that the learning fell short."""
        return "a learner that can learn it, such as the default"

    @property
    def settings(self) -> tuple[str, ...]:
        """The groups of settings that it reads."""
        return ()

    @property
    def stacked(self) -> bool:
        """Whether it can predict only once `stack` has seen every fold's `held_out`."""
        return False

    @abstractmethod
    def fit(self, task: Task) -> State:
        """Trains on the task's subjects, and returns all that it learned."""

    @abstractmethod
    def predict(self, task: Task, state: State, test: Panel) -> Nuisances:
        """The probabilities and regressions, for the training subjects and then for `test`."""

    def held_out(self, task: Task, state: State, test: Panel) -> State:
        """What `stack` needs to know of a trained fold's predictions for these subjects."""
        return {}

    def stack(self, held_out: Sequence[State]) -> State:
        """From every fold's `held_out`, the entry "stack" of their states."""
        return {}

    def without_network(self) -> Learner | None:
        """Return this learner with its network left untrained; or None if every fold needs one."""
        return None

    def needs_network(self, held_out: Sequence[State]) -> bool:
        """Say, from some folds' `held_out`, whether the other folds need a network too."""
        return True

    def with_network(self, task: Task, state: State) -> State:
        """Return a fold's state with its network, which is trained now if it was left out."""
        return state

    def budgets(self, train: Panel) -> list[sampling.Budget]:
        """Return the budget of each part of the learner that takes a sample of a large fold."""
        return [] if train.doses is None else [sampling.dose_law(train)]

    def described(self, steps: int, contributions: Contributions) -> str:
        """`description`, for a study of this length in which those members took part."""
        return self.description

    def review(self, train: Panel, review: Review) -> None:  # noqa: B027
        """Before any training: refuse what cannot work, and say what cannot be done as asked."""

    def most_subjects(self, panel: Panel) -> int | None:
        """How many it trains on, at most. With a limit, it also predicts a part at a time."""
        return None

    def represent(self, task: Task, state: State, test: Panel) -> Array:
        """(n, T, any): the learned summary of each history."""
        raise InputError("This learner has no representation. Fit with the default learner.")

    def worker_environment(self) -> dict[str, str]:
        """Variables to set in the processes that run its folds."""
        return {}

    def worker_imports(self) -> tuple[str, ...] | None:
        """The modules to load before workers are forked; or None if they must start afresh."""
        return ()

    def stamped(self, state: State) -> State:
        """The state with this learner's `architecture`, which `require_known` checks."""
        return state | {"architecture": np.array(self.architecture)}

    def require_known(self, state: State) -> None:
        """Refuses a state whose architecture this learner cannot read."""
        if str(state["architecture"]) not in (self.architecture, *self.earlier_architectures):
            raise InputError(
                f"These weights are of the kind {state['architecture']}, which this deepinc does "
                "not know. Upgrade deepinc."
            )
