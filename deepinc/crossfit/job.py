"""One fold's work: first to train, and later to compute the held-out subjects' influence values."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from deepinc.crossfit.folds import Split
from deepinc.crossfit.losses import predictions_of, rival_losses, scoring_horizon, treatment_squares
from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.estimation.diagnostics import Sums, added
from deepinc.estimation.estimators.efficient import Estimator
from deepinc.estimation.grid import Grid
from deepinc.estimation.sampling import group_shares, subgroup_members
from deepinc.estimation.weights import Bounds
from deepinc.learners.protocol import Learner, State, Task
from deepinc.workers.process import release_memory

_ONE_AT_A_TIME = threading.Lock()  # a worker may have several threads, and torch has one seed
_HUGE = 5_000_000  # rows, past which predictions are kept in single precision


class Store:
    """Keeps finished work, so that a broken run can go on. Only a run folder really does."""

    keeps = False

    def get(self, kind: str, name: str) -> State | None:
        return None

    def has(self, kind: str, name: str) -> bool:
        return False

    def put(self, kind: str, name: str, state: State) -> None:
        """Without a folder, nothing is written."""

    def log_folder(self, name: str) -> AbstractContextManager[Path | None]:
        return nullcontext()


def sample_of(state: State) -> int | None:
    """How many of its training subjects a fold used, if not all."""
    return int(state["sample"]) if "sample" in state else None


@dataclass(frozen=True, eq=False)
class FoldJob:
    panel: Panel
    grid: Grid
    estimator: Estimator
    bounds: Bounds
    learner: Learner
    store: Store
    starts: Mapping[str, State] = field(default_factory=dict)  # by split; see `starts_for`

    def train(self, split: Split, state: State | None, position: int) -> tuple[State, State]:
        """The fold's state, trained unless it is given, and what stacking needs to know of it."""
        release_memory(self.panel.present.size)
        most = self.learner.most_subjects(self.panel) if state is None else sample_of(state)
        task = replace(split.task(self.panel, self.grid.window, most), position=position)
        with _one_thread():
            if state is None:
                store = self.store if split.saved else Store()
                with (Store() if split.resample else store).log_folder(split.name) as folder:
                    start = self.starts.get(split.name, {})
                    begun = replace(task, start=start or None)
                    if "pretrained" in start:
                        begun = replace(task, pretrained=start["pretrained"])
                    state = self.learner.fit(replace(begun, log_folder=folder))
                if task.train.n < len(split.train):
                    state["sample"] = np.array(task.train.n)
                store.put("weights", split.name, state)
            if not split.holds_out:
                return state, {}
            return state, self.learner.held_out(task, state, self.panel.take(split.test))

    def evaluate(self, split: Split, state: State) -> State | None:
        """The fold's output; or None if the store keeps it, since sending it would copy it."""
        release_memory(self.panel.present.size)
        with _one_thread():
            output = self._evaluate(split, state)
        if not self.store.keeps:
            return output
        self.store.put("partial", split.name, output)
        del output
        release_memory(self.panel.present.size)
        return None

    def _evaluate(self, split: Split, state: State) -> State:
        """`subjects` holds arrays with a row for each one held out, and `sums` adds over them."""
        task = split.task(self.panel, self.grid.window, sample_of(state))
        most = self.learner.most_subjects(self.panel)
        count = 1 if most is None else -(-2 * len(split.test) // most)
        parts = [
            self._evaluate_part(task, state, self.panel.take(rows), split.resample, first=k == 0)
            for k, rows in enumerate(np.array_split(split.test, count))
        ]
        subjects = {
            name: np.concatenate([part.pop(name) for part, *_ in parts]) for name in [*parts[0][0]]
        }
        if split.resample:
            drawn = self.panel.take(split.test)
            shares = group_shares(drawn, subgroup_members(drawn))
            return {"means": np.tensordot(shares, subjects["influence"], 1)}
        regimes = zip(*(sums for _, sums, _ in parts), strict=True)
        sums = {str(k): added(regime) for k, regime in enumerate(regimes)}
        return {"subjects": subjects, "sums": sums} | parts[0][2]

    def _evaluate_part(
        self, task: Task, state: State, test: Panel, resample: bool, first: bool
    ) -> tuple[dict[str, Array], list[Sums], State]:
        """The last result scores the rivals and the training rows. The first part is ample."""
        release_memory(self.panel.present.size)
        fit = self.learner.predict(task, state, test)
        each = [
            self.estimator.evaluate(fit, grid, self.bounds, self.panel.n)
            for grid in self.grid.each_rule()
        ]
        found, sums = _joined([part for part, _ in each]), [sums for _, sums in each]
        regimes = [_joined(parts) for parts in zip(*sums, strict=True)]
        if resample:
            return found, regimes, {}
        predicted = predictions_of(fit, horizon := scoring_horizon(self.panel))
        for name, values in predicted.items():
            single = values.ndim > 2 or self.panel.present.size > _HUGE
            found[name] = values.astype(np.float32 if single else float)
        if not first:
            return found, regimes, {}
        train = fit.panel.take(np.arange(fit.n_train))
        in_sample = {
            "subjects": pd.Index(self.panel.ids).get_indexer(train.ids),
            "squares": np.array(treatment_squares(train, fit.in_sample_gates())),
        }
        rivals = rival_losses(fit, predicted, horizon)
        return found, regimes, {"rivals": rivals, "in_sample": in_sample}


@contextmanager
def _one_thread() -> Iterator[None]:
    """So that folds side by side neither compete nor change the numbers."""
    with _ONE_AT_A_TIME, threadpool_limits(1):
        yield


def _joined(rules: Sequence[dict[str, Array]]) -> dict[str, Array]:
    """The columns of each rule in turn."""
    if len(rules) == 1:
        return rules[0]
    return {name: np.concatenate([rule[name] for rule in rules], axis=-1) for name in rules[0]}
