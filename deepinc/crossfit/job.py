"""One fold's work: train, predict the held-out subjects, and compute their influence values."""

from __future__ import annotations

import threading
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from deepinc.crossfit.folds import Split
from deepinc.crossfit.memory import release_memory
from deepinc.crossfit.store import Store
from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.estimation.estimators.efficient import Estimator, Predictor
from deepinc.estimation.grid import Grid
from deepinc.estimation.inference import group_shares, subgroup_members
from deepinc.estimation.weights import Bounds
from deepinc.learners.protocol import Learner, State, Task

_ONE_AT_A_TIME = threading.Lock()  # a worker may have several threads, and torch has one seed


def scoring_horizon(panel: Panel) -> int:
    """The last well-observed horizon, whatever was asked for, so that runs can be compared.

    At a later one those still observed may be nearly all deaths, which would reward a wrong m.
    """
    observed = panel.measured * panel.observed.sum(0)
    return int(np.flatnonzero(observed >= min(panel.n / 4, observed.max()))[-1])


@dataclass(frozen=True, eq=False)
class FoldJob:
    panel: Panel
    grid: Grid
    estimator: Estimator
    bounds: Bounds
    learner: Learner
    store: Store

    def __call__(
        self, split: Split, state: State | None, position: int = 0
    ) -> tuple[Split, State, State | None]:
        """The fold's state, and its output unless the store has it. Finished work is reused."""
        release_memory(self.panel)
        task = replace(split.task(self.panel, self.grid.window), position=position)
        # One thread, so that folds side by side neither compete nor change the numbers.
        with _ONE_AT_A_TIME, threadpool_limits(1):
            state = state or self.store.get("weights", split.name)
            if state is None:
                with (Store() if split.resample else self.store).log_folder(split.name) as folder:
                    state = self.learner.fit(replace(task, log_folder=folder))
                self.store.put("weights", split.name, state)
            output = self.store.get("partial", split.name)
            if output is None:
                output = self._evaluate(task, state, split)
                self.store.put("partial", split.name, output)
        if self.store.keeps:
            output = None  # the parent reads the file; sending it would copy it several times
        release_memory(self.panel)
        return split, state, output

    def _evaluate(self, task: Task, state: State, split: Split) -> State:
        test = self.panel.take(split.test)
        release_memory(self.panel)
        predictor = self.learner.predict(task, state, test)
        influence = np.empty((test.n, len(self.grid.horizons), len(self.grid.deltas)))
        for block in self.grid.blocks(4 * test.n):
            release_memory(self.panel)
            columns = np.isin(self.grid.horizons, block.horizons)
            influence[:, columns] = self.estimator.influence(test, block, predictor, self.bounds)
        if split.resample:
            return {"means": np.tensordot(group_shares(test, subgroup_members(test)), influence, 1)}
        forecast = _forecast(predictor, test, scoring_horizon(self.panel))
        return {
            "influence": influence,
            "predictions": predictor.gates.by_name() | {"outcome": forecast},
        }


def _forecast(predictor: Predictor, test: Panel, horizon: int) -> Array:
    """(n, T): m at delta = 1, which can be scored against the recorded outcome."""
    forecast = np.full(test.present.shape, np.nan)
    for m in predictor.outcomes(Grid([horizon], [1])):
        rows = test.present[:, m.step]
        forecast[rows, m.step] = np.where(
            test.treatment[rows, m.step], m.treated[:, 0, 0], m.untreated[:, 0, 0]
        )
    return forecast
