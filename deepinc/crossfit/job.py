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
MAX_DOUBLE_PRECISION_ROWS = 5_000_000  # past this, predictions are float32, to spare memory


class Store:
    """Keeps finished work, so that a broken run can go on. Only a run folder really does."""

    keeps = False

    def get(self, kind: str, name: str) -> State | None:
        """Return what was put under this kind and name, or None."""
        return None

    def has(self, kind: str, name: str) -> bool:
        """Say whether something was put under this kind and name."""
        return False

    def put(self, kind: str, name: str, state: State) -> None:
        """Keep a state under this kind and name. Without a folder, nothing is written."""

    def log_folder(self, name: str) -> AbstractContextManager[Path | None]:
        """Return a context with the folder for a split's training logs, or with None."""
        return nullcontext()


def sample_of(state: State) -> int | None:
    """Return how many of its training subjects a fold used, or None if it used all."""
    return int(state["sample"]) if "sample" in state else None


@dataclass(frozen=True, eq=False)
class FoldJob:
    """All that a worker needs to train and to evaluate any split of a fit."""

    panel: Panel
    grids: Sequence[Grid]  # one for each outcome
    estimator: Estimator
    bounds: Bounds
    learner: StudyLearner
    store: Store
    starts: Mapping[str, State] = field(default_factory=dict)  # by split; see `starts_for`

    def train(self, split: Split, state: State | None, position: int) -> tuple[State, State]:
        """Return the fold's state, trained unless it is given, and what stacking needs of it."""
        release_memory(self.panel.present.size)
        max_subjects = self.learner.most_subjects(self.panel) if state is None else sample_of(state)
        task = replace(
            split.task(self.panel, self.grids[0].window, max_subjects), position=position
        )
        with _one_thread():
            if state is None:
                state = self._fit(split, task)
            if not split.holds_out:
                return state, {}
            return state, self.learner.held_out(task, state, self.panel.take(split.test))

    def _fit(self, split: Split, task: Task) -> State:
        """Train the learner, from any weights that it was given to start from, and store it."""
        start = self.starts.get(split.name, {})
        if "pretrained" in start:
            task = replace(task, pretrained=start["pretrained"])
        else:
            task = replace(task, start=start or None)
        store = self.store if split.saved else Store()
        with (Store() if split.resample else store).log_folder(split.name) as folder:
            state = self.learner.fit(replace(task, log_folder=folder))
        if task.train.n < len(split.train):
            state["sample"] = np.array(task.train.n)
        store.put("weights", split.name, state)
        return state

    def evaluate(self, split: Split, state: State) -> State | None:
        """Return the fold's output; or None if the store keeps it, which spares sending a copy."""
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
        """Return the fit's scores, and an entry for each outcome under its position.

        In each, `subjects` has arrays with a row for each one held out, and `sums` adds over them.
        """
        task = split.task(self.panel, self.grids[0].window, sample_of(state))
        max_subjects = self.learner.most_subjects(self.panel)
        chunk_count = 1 if max_subjects is None else -(-2 * len(split.test) // max_subjects)
        chunks = [
            self._evaluate_chunk(task, state, self.panel.take(rows), split.resample, first=k == 0)
            for k, rows in enumerate(np.array_split(split.test, chunk_count))
        ]
        output = chunks[0][1]
        for k, by_chunk in enumerate(zip(*(outcomes for outcomes, _ in chunks), strict=True)):
            arrays = [subjects for subjects, _ in by_chunk]
            subjects = {
                name: np.concatenate([a.pop(name) for a in arrays]) for name in [*arrays[0]]
            }
            if split.resample:
                drawn = self.panel.take(split.test)
                shares = group_shares(drawn, subgroup_members(drawn))
                output[str(k)] = {"means": np.tensordot(shares, subjects["influence"], 1)}
            else:
                regimes = zip(*(sums for _, sums in by_chunk), strict=True)
                sums = {str(j): added(regime) for j, regime in enumerate(regimes)}
                output[str(k)] = {"subjects": subjects, "sums": sums}
        return output

    def _evaluate_chunk(
        self, task: Task, state: State, test: Panel, resample: bool, first: bool
    ) -> tuple[list[Evaluation], State]:
        """Return each outcome's evaluation and, from the first chunk alone, the fit's scores."""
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
                single = values.ndim > 2 or self.panel.present.size > MAX_DOUBLE_PRECISION_ROWS
                evaluations[-1][0][name] = values.astype(np.float32 if single else float)
            if first and not scores:
                scores = self._scores(whole, fit, predicted)
        if controls := [self._control_influence(fit) for fit in fits]:
            evaluations[0][0]["controls"] = np.concatenate(controls, axis=1)
        return evaluations, scores

    @cached_property
    def scoring_horizons(self) -> list[int]:
        """The horizon at which each outcome's regression is scored."""
        if self.panel.outcomes is None:
            return [scoring_horizon(self.panel)]
        return [scoring_horizon(self.panel.for_outcome(k)) for k in range(len(self.grids))]

    def _for_each_rule(self, fit: Nuisances, grid: Grid) -> Evaluation:
        """Evaluate the estimator under each rule, and join their columns."""
        by_rule = [
            self.estimator.evaluate(fit, g, self.bounds, self.panel.n) for g in grid.each_rule()
        ]
        subjects = _joined([arrays for arrays, _ in by_rule])
        grid.share_null(subjects["influence"])
        return subjects, [
            _joined(sums) for sums in zip(*(sums for _, sums in by_rule), strict=True)
        ]

    def _control_influence(self, fit: Nuisances) -> Array:
        """Return a control's influence values at the last horizon, (subjects, 1, columns)."""
        grid = replace(self.grids[0], horizons=self.grids[0].horizons[-1:])
        gates = fit.test_gates.prepared(fit.test, self.bounds.floor)
        by_rule = [
            influence_values(
                fit.test, rule, gates, Recursion(fit, rule).outcomes(), self.bounds.cap
            )
            for rule in grid.each_rule()
        ]
        return grid.share_null(np.concatenate(by_rule, axis=-1))

    def _scores(self, whole: Nuisances, fit: Nuisances, predicted: dict[str, Array]) -> State:
        """Return the rivals' losses, and the squared errors of treatment on the training rows."""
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
    """Run on one thread, so that folds side by side neither compete nor change the numbers."""
    with _ONE_AT_A_TIME, threadpool_limits(1):
        yield


def _joined(rules: Sequence[dict[str, Array]]) -> dict[str, Array]:
    """Join each array's columns over the rules."""
    if len(rules) == 1:
        return rules[0]
    return {name: np.concatenate([rule[name] for rule in rules], axis=-1) for name in rules[0]}
