"""One fold's work: train, predict the held-out subjects, and compute their influence values."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from threadpoolctl import threadpool_limits

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.estimation.grid import Grid, tilt
from deepinc.estimation.inference import group_shares
from deepinc.estimation.influence import influence_values, no_outcomes, step_value
from deepinc.learners.neural.learner import NeuralLearner
from deepinc.learners.protocol import Learner, Monitor, Predictor, State, Task
from deepinc.pipeline.design import Split, members, weight_cap
from deepinc.pipeline.memory import release_memory
from deepinc.settings import Settings

LOSSES = "losses/"  # in a saved state, the prefix of the training curves


class Store(Protocol):
    """Keeps finished work, so that a broken run can go on."""

    def get(self, kind: str, name: str) -> State | None: ...

    def put(self, kind: str, name: str, arrays: State) -> None: ...

    def monitor(self, name: str) -> AbstractContextManager[Monitor]: ...


class NoStore:
    def get(self, kind: str, name: str) -> State | None:
        return None

    def put(self, kind: str, name: str, arrays: State) -> None:
        """Without a folder, nothing is kept."""

    def monitor(self, name: str) -> AbstractContextManager[Monitor]:
        return nullcontext(lambda curve, epoch, loss: None)


def make_learner(settings: Settings) -> Learner:
    if settings.learner == "neural":
        return NeuralLearner(settings.encoder, settings.trainer)
    from deepinc.learners.tabular import TabularLearner  # scikit-learn is slow to import

    return TabularLearner.of(settings.learner)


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
    settings: Settings
    learner: Learner
    store: Store

    def __call__(self, split: Split, state: State | None) -> tuple[Split, State, State]:
        """The fold's state, and its output unless the store has it. Finished work is reused."""
        release_memory(self.panel)
        task = Task(self.panel.take(split.train), split.seed, self.grid.window)
        # One thread, so that folds side by side neither compete nor change the numbers.
        with threadpool_limits(1):
            if state is None:
                state = self.store.get("weights", split.name)
            if state is None:
                state = self._train(task, split)
                self.store.put("weights", split.name, state)
            output = self.store.get("partial", split.name)
            if output is None:
                output = self._evaluate(task, state, split)
                self.store.put("partial", split.name, output)
        if not isinstance(self.store, NoStore):
            output = {}  # the parent reads the file; sending it would copy it several times
        release_memory(self.panel)
        return split, state, output

    def _train(self, task: Task, split: Split) -> State:
        curves: dict[str, list[tuple[int, float]]] = {}
        with (NoStore() if split.resample else self.store).monitor(split.name) as show:

            def monitor(curve: str, epoch: int, loss: float) -> None:
                curves.setdefault(curve, []).append((epoch, loss))
                show(curve, epoch, loss)

            state = self.learner.fit(task, monitor)
        return state | {LOSSES + curve: np.array(points) for curve, points in curves.items()}

    def _evaluate(self, task: Task, state: State, split: Split) -> State:
        test = self.panel.take(split.test)
        release_memory(self.panel)
        predictor = self.learner.predict(task, state, test)
        influence = np.empty((test.n, len(self.grid.horizons), len(self.grid.deltas)))
        for block in self.grid.blocks(4 * test.n):
            release_memory(self.panel)
            columns = np.isin(self.grid.horizons, block.horizons)
            influence[:, columns] = self._influence(predictor, test, block)
        if split.resample:
            return {"means": np.tensordot(group_shares(test, members(test)), influence, 1)}
        forecast = _forecast(predictor, test, scoring_horizon(self.panel))
        return {"influence": influence, "outcome": forecast, **vars(predictor.gates)}

    def _influence(self, predictor: Predictor, test: Panel, grid: Grid) -> Array:
        settings = self.settings
        gates = predictor.gates.prepared(test, settings.floor)
        outcomes = predictor.outcomes(grid, settings.floor if settings.estimator == "sdr" else None)
        if settings.estimator == "gcomp":
            first = next(m for m in outcomes if m.step == 0)
            q, _ = tilt(
                gates.propensity[:, 0], test.treatment[:, 0], grid.shifted(test)[:, 0], grid.deltas
            )
            return step_value(first, q)
        if settings.estimator == "ipw":
            outcomes = no_outcomes(test, grid)
        return influence_values(test, grid, gates, outcomes, weight_cap(self.panel, settings))


def _forecast(predictor: Predictor, test: Panel, horizon: int) -> Array:
    """(n, T): m at delta = 1, which can be scored against the recorded outcome."""
    forecast = np.full(test.present.shape, np.nan)
    for m in predictor.outcomes(Grid(np.array([horizon]), np.ones(1))):
        rows = test.present[:, m.step]
        forecast[rows, m.step] = np.where(
            test.treatment[rows, m.step], m.treated[:, 0, 0], m.untreated[:, 0, 0]
        )
    return forecast
