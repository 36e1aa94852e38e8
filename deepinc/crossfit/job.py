"""One fold's work: first to train, and later to compute the held-out subjects' influence values."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from deepinc.crossfit.folds import Split
from deepinc.crossfit.losses import predictions_of, rival_losses, scoring_horizon, treatment_squares
from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.estimation.diagnostics import added
from deepinc.estimation.estimators.efficient import Estimator, Evaluation
from deepinc.estimation.grid import Grid
from deepinc.estimation.influence import influence_values
from deepinc.estimation.predictions import Nuisances
from deepinc.estimation.recursion import Recursion
from deepinc.estimation.sampling import group_shares, subgroup_members
from deepinc.estimation.weights import Bounds
from deepinc.learners.protocol import State, Task
from deepinc.learners.study import StudyLearner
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
    grids: Sequence[Grid]  # one for each outcome
    estimator: Estimator
    bounds: Bounds
    learner: StudyLearner
    store: Store
    starts: Mapping[str, State] = field(default_factory=dict)  # by split; see `starts_for`

    def train(self, split: Split, state: State | None, position: int) -> tuple[State, State]:
        """The fold's state, trained unless it is given, and what stacking needs to know of it."""
        release_memory(self.panel.present.size)
        most = self.learner.most_subjects(self.panel) if state is None else sample_of(state)
        task = replace(split.task(self.panel, self.grids[0].window, most), position=position)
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
        """An entry for each outcome, by its position, with what the fold says of them all.

        In each, `subjects` has arrays with a row for each one held out, and `sums` adds over them.
        """
        task = split.task(self.panel, self.grids[0].window, sample_of(state))
        most = self.learner.most_subjects(self.panel)
        count = 1 if most is None else -(-2 * len(split.test) // most)
        parts = [
            self._evaluate_part(task, state, self.panel.take(rows), split.resample, first=k == 0)
            for k, rows in enumerate(np.array_split(split.test, count))
        ]
        output = parts[0][1]
        for k, each_part in enumerate(zip(*(outcomes for outcomes, _ in parts), strict=True)):
            arrays = [subjects for subjects, _ in each_part]
            subjects = {
                name: np.concatenate([a.pop(name) for a in arrays]) for name in [*arrays[0]]
            }
            if split.resample:
                drawn = self.panel.take(split.test)
                shares = group_shares(drawn, subgroup_members(drawn))
                output[str(k)] = {"means": np.tensordot(shares, subjects["influence"], 1)}
            else:
                regimes = zip(*(sums for _, sums in each_part), strict=True)
                sums = {str(j): added(regime) for j, regime in enumerate(regimes)}
                output[str(k)] = {"subjects": subjects, "sums": sums}
        return output

    def _evaluate_part(
        self, task: Task, state: State, test: Panel, resample: bool, first: bool
    ) -> tuple[list[Evaluation], State]:
        """Each outcome's evaluation; and for the first part, which is ample, the fit's scores."""
        release_memory(self.panel.present.size)
        whole = self.learner.predict(task, state, test)
        fits = self.learner.each_outcome(whole, state)
        evaluations = []
        scores: State = {}
        for grid, horizon in zip(self.grids, self.scoring_horizons, strict=True):
            fit = next(fits)
            evaluations.append(self._for_each_rule(fit, grid))
            if resample:
                continue
            predicted = predictions_of(fit, horizon)
            for name, values in predicted.items():
                single = values.ndim > 2 or self.panel.present.size > _HUGE
                evaluations[-1][0][name] = values.astype(np.float32 if single else float)
            if first and not scores:
                scores = self._scores(whole, fit, predicted)
        if controls := [self._of_control(fit) for fit in fits]:
            evaluations[0][0]["controls"] = np.concatenate(controls, axis=1)
        return evaluations, scores

    @cached_property
    def scoring_horizons(self) -> list[int]:
        """That of each outcome."""
        if self.panel.outcomes is None:
            return [scoring_horizon(self.panel)]
        return [scoring_horizon(self.panel.for_outcome(k)) for k in range(len(self.grids))]

    def _for_each_rule(self, fit: Nuisances, grid: Grid) -> Evaluation:
        each = [
            self.estimator.evaluate(fit, g, self.bounds, self.panel.n) for g in grid.each_rule()
        ]
        subjects = _joined([arrays for arrays, _ in each])
        grid.share_null(subjects["influence"])
        return subjects, [_joined(sums) for sums in zip(*(sums for _, sums in each), strict=True)]

    def _of_control(self, fit: Nuisances) -> Array:
        """(subjects, 1, columns): a control's influence values at the last horizon."""
        grid = replace(self.grids[0], horizons=self.grids[0].horizons[-1:])
        gates = fit.test_gates.prepared(fit.test, self.bounds.floor)
        each = [
            influence_values(fit.test, one, gates, Recursion(fit, one).outcomes(), self.bounds.cap)
            for one in grid.each_rule()
        ]
        return grid.share_null(np.concatenate(each, axis=-1))

    def _scores(self, whole: Nuisances, fit: Nuisances, predicted: dict[str, Array]) -> State:
        """The rivals' losses, and the squared errors of treatment on the training rows."""
        train = fit.panel.take(np.arange(fit.n_train))
        in_sample = {
            "subjects": pd.Index(self.panel.ids).get_indexer(train.ids),
            "squares": np.array(treatment_squares(train, fit.in_sample_gates())),
        }
        if fit is not whole:  # the learner's parts are compared on the follow-up that they saw
            predicted = whole.test_gates.by_name()
        return {
            "rivals": rival_losses(whole, predicted, self.scoring_horizons[0]),
            "in_sample": in_sample,
        }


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
