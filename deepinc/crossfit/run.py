"""Runs the folds, side by side if asked, and pools what they give."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from deepinc.crossfit.folds import Folds, Split, draw_folds
from deepinc.crossfit.job import FoldJob, Store
from deepinc.crossfit.losses import treatment_squares
from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.estimation.diagnostics import Sums, added
from deepinc.estimation.grid import Grid
from deepinc.estimation.predictions import Gates
from deepinc.estimation.sampling import group_shares, subgroup_members
from deepinc.learners.protocol import NETWORK_ENTRIES, State
from deepinc.settings import Settings
from deepinc.workers.cluster import on_a_cluster
from deepinc.workers.pool import even_jobs, side_by_side, worker_count
from deepinc.workers.process import release_memory

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class CrossFit:
    """What cross-fitting gives for one outcome, pooled over the folds."""

    folds: Folds
    influence: Array  # (n, H, D), averaged over repeats
    replicates: Array  # (repeats or resamples, groups, H, D): the estimate from each
    predictions: dict[str, Array]  # the gates and "outcome", each (repeats, n, T, ...)
    states: dict[str, State]
    # What the diagnostics are made from. A run folder does not keep these.
    sums: list[list[Sums]] = field(default_factory=list)  # by repeat, and regime of the grid
    other_memories: Array | None = None  # (n, memories, deltas): influence values
    # The influence values' slope in each parameter, in a sensitivity analysis.
    slopes: dict[str, Array] = field(default_factory=dict)
    # By rival of the learner and by head, how much higher its mean loss is. A run folder keeps
    # these among the scores.
    rivals: dict[tuple[str, str], float] = field(default_factory=dict)
    # The squared error of the propensity score, as a share of the treatment's own variance.
    propensity_error: float = 0.0
    controls: Array | None = None  # (n, controls, D): their influence values at the last horizon

    def mean_gates(self, subjects: Array) -> Gates:
        """Return some subjects' out-of-fold probabilities, averaged over the repeats."""
        gates = {k: v[:, subjects].mean(0) for k, v in self.predictions.items() if k != "outcome"}
        return Gates(**gates)

    def gates(self, repeat: int, subjects: Array | slice = slice(None)) -> Gates:
        """Return the out-of-fold probabilities of one repeat."""
        gates = {k: v[repeat, subjects] for k, v in self.predictions.items() if k != "outcome"}
        return Gates(**gates)


def cross_fit(
    panel: Panel,
    outcomes: Sequence[tuple[Panel, Grid]],
    settings: Settings,
    jobs: int,
    store: Store,
    earlier: CrossFit | None,
    starts: Mapping[str, State] | None,
) -> list[CrossFit]:
    """Train and evaluate every fold, and return a fit for each of the panel's `outcomes`.

    An `earlier` fit lends its folds and trained states.
    """
    folds = earlier.folds if earlier else draw_folds(panel, settings)
    estimator = settings.chosen_estimator
    if (influence := estimator.without_models(*outcomes[0])) is not None:
        return [CrossFit(folds, influence, np.zeros((1, 1, *influence.shape[1:])), {}, {})]

    release_memory(panel.present.size)
    grids, learner = [grid for _, grid in outcomes], settings.fold_learner()
    job = FoldJob(panel, grids, estimator, settings.bounds(panel), learner, store, starts or {})
    splits = list(folds)
    states = earlier.states if earlier else _train_all(job, splits, jobs)
    pools = [_Pool(panel, grid, settings.repeats) for grid in grids]
    excess: dict[tuple[str, str], Array] = defaultdict(lambda: np.zeros(2))
    in_sample = []
    for split, output in _evaluate_all(job, splits, states, jobs):
        for k, pool in enumerate(pools):
            pool.add(split, output[str(k)])
        if not split.resample:
            in_sample.append((split.repeat, output["in_sample"]))
        for rival, heads in output.get("rivals", {}).items():
            for head, sum_and_weight in heads.items():
                excess[rival, head] += sum_and_weight
        output.clear()  # or it would stay in memory while the next fold runs
        release_memory(panel.present.size)
    rivals = {key: float(total / weight) for key, (total, weight) in excess.items()}
    fits = [pool.fitted(folds, states) for pool in pools]
    error = _propensity_error(outcomes[0][0], fits[0], in_sample)
    return [replace(fitted, rivals=rivals, propensity_error=error) for fitted in fits]


class _Pool:
    """Gathers the folds' outputs for one outcome."""

    def __init__(self, panel: Panel, grid: Grid, repeats: int) -> None:
        self.n, self.repeats = panel.n, repeats
        self.shares = group_shares(panel, subgroup_members(panel))
        self.means = np.zeros((repeats, len(self.shares), len(grid.horizons), len(grid.columns)))
        self.averaged: dict[str, Array] = {}  # influence values, over the repeats
        self.predictions: dict[str, Array] = {}
        self.resampled: list[Array] = []
        self.sums: dict[int, list[State]] = defaultdict(list)

    def add(self, split: Split, output: State) -> None:
        if split.resample:
            self.resampled.append(output["means"])
            return
        self.sums[split.repeat].append(output["sums"])
        subjects = output["subjects"]
        self.means[split.repeat] += np.tensordot(
            self.shares[:, split.test], subjects["influence"], 1
        )
        for name, values in subjects.items():
            shape = self.n, *values.shape[1:]
            if name in ("influence", "other_memories", "controls"):
                if name not in self.averaged:
                    self.averaged[name] = np.zeros(shape)
                for h in range(shape[1]):  # a horizon at a time, to spare memory
                    self.averaged[name][split.test, h] += values[:, h] / self.repeats
            else:
                if name not in self.predictions:
                    self.predictions[name] = np.zeros((self.repeats, *shape), values.dtype)
                self.predictions[name][split.repeat, split.test] = values

    def fitted(self, folds: Folds, states: dict[str, State]) -> CrossFit:
        return CrossFit(
            folds,
            self.averaged["influence"],
            np.array(self.resampled) if self.resampled else self.means,
            self.predictions,
            states,
            [
                [added(fold[k] for fold in folds_sums) for k in folds_sums[0]]
                for folds_sums in self.sums.values()
            ],
            self.averaged.get("other_memories"),
            controls=self.averaged.get("controls"),
        )


def _propensity_error(panel: Panel, fitted: CrossFit, in_sample: list[tuple[int, State]]) -> float:
    """Estimate the propensity score's squared error, as a share of the treatment's variance.

    It is half the gap between the held-out and the in-sample squared errors, on the same subjects.
    That is the covariance of a prediction with its own label, which for a posterior mean is its
    squared error. `in_sample` has each fold's repeat, training subjects and sum of squares.
    """
    held_out = sum(
        treatment_squares(panel.take(fold["subjects"]), fitted.gates(repeat, fold["subjects"]))
        for repeat, fold in in_sample
    )
    gap = held_out - sum(float(fold["squares"]) for _, fold in in_sample)
    return gap / (2 * held_out) if gap > 0 else 0.0


# The network is the slowest member of an ensemble. If it earns no weight on the subjects whom this
# many folds hold out, it is left out of the rest. On two cores, two take no longer than one.
TRIAL_FOLDS = 2


def _train_all(job: FoldJob, splits: list[Split], jobs: int) -> dict[str, State]:
    """Return every split's state. An ensemble's weights need all folds, so this comes first."""
    saved = {s.name: state for s in splits if (state := job.store.get("weights", s.name))}
    if job.learner.stacked and not all("stack" in saved.get(s.name, ()) for s in splits):
        return _train_and_stack(job, splits, saved, jobs)
    todo = [split for split in splits if split.name not in saved]
    saved |= {split.name: state for split, state, _ in _train(job, todo, saved, jobs)}
    return {split.name: saved[split.name] for split in splits}


def _train_and_stack(
    job: FoldJob, splits: list[Split], saved: dict[str, State], jobs: int
) -> dict[str, State]:
    """Train an ensemble's members in every split, and weight them by their held-out predictions."""
    inner = [s.inner(job.panel) for s in splits if not s.holds_out and not s.resample]
    trial, rest = splits[:TRIAL_FOLDS] + inner, splits[TRIAL_FOLDS:]
    learner, lighter = job.learner, job.learner.without_network()
    # With a worker for each split, waiting for the trial would only lose time.
    at_once = lighter is None or on_a_cluster() or worker_count(jobs, len(splits)) == len(splits)
    trained = _train(job, trial + rest if at_once else trial, saved, jobs)
    if rest and lighter is not None:
        with threadpool_limits(1):
            if not learner.needs_network([rows for _, _, rows in trained[: len(trial)]]):
                learner = lighter
    if not at_once:
        trained += _train(replace(job, learner=learner), rest, saved, jobs)
    if learner is lighter:  # so that the result is the same for any number of workers
        for _, state, _ in trained[len(trial) :]:
            for key in NETWORK_ENTRIES:
                state.pop(key, None)

    held_out = defaultdict(list)
    for split, _, rows in trained:
        held_out[split.repeat].append(rows)
    with threadpool_limits(1):
        stacks = {repeat: learner.stack(folds) for repeat, folds in held_out.items()}
    states = {}
    for split, state, _ in trained:
        if split.saved:
            states[split.name] = state | {"stack": stacks[split.repeat]}
            job.store.put("weights", split.name, states[split.name])
    return states


def _train(
    job: FoldJob, splits: list[Split], saved: dict[str, State], jobs: int
) -> list[tuple[Split, State, State]]:
    """Return each split with its state, trained unless it is saved, and its held-out rows."""
    worker = _for_workers(job)
    tasks = [
        partial(worker.train, split, saved.get(split.name) if split.saved else None, position)
        for position, split in enumerate(splits)
    ]
    trained = []
    for (state, rows), split in zip(_run("Training folds", job, tasks, jobs), splits, strict=True):
        if split.saved and worker is not job:
            job.store.put("weights", split.name, state)
        trained.append((split, state, rows))
    return trained


def _evaluate_all(
    job: FoldJob, splits: list[Split], states: dict[str, State], jobs: int
) -> Iterator[tuple[Split, State]]:
    """Yield each split with its output, in order."""
    store, worker = job.store, _for_workers(job)
    todo = [split for split in splits if not store.has("partial", split.name)]
    tasks = [partial(worker.evaluate, split, states[split.name]) for split in todo]
    arriving = _run("Evaluating folds", job, tasks, jobs)
    if store.keeps:  # outputs can wait on disk until the workers need their memory no longer
        for output, split in zip(arriving, todo, strict=True):
            if output is not None:
                store.put("partial", split.name, output)
    for split in splits:
        output = store.get("partial", split.name) if store.keeps else next(arriving)
        # Its file may have been deleted meanwhile.
        output = output or replace(job, store=Store()).evaluate(split, states[split.name])
        assert output is not None
        yield split, output
    next(arriving, None)  # lets joblib finish


def _for_workers(job: FoldJob) -> FoldJob:
    """Return the job to send. On a cluster it has no store: workers may not see the folder."""
    return replace(job, store=Store()) if on_a_cluster() else job


# Subjects x steps x columns. Up to this size, a further worker takes little memory. A worker's own
# arrays count as 25 columns, however narrow the table is.
SMALL_STUDY_VALUES, _WORKING_COLUMNS = 5_000_000, 25


def _run(title: str, job: FoldJob, tasks: Sequence[Callable[[], T]], jobs: int) -> Iterator[T]:
    if not tasks:
        return iter(())
    panel = job.panel
    columns = max(panel.covariates.shape[2] + panel.baseline.shape[1], _WORKING_COLUMNS)
    if panel.codes is None and panel.present.size * columns <= SMALL_STUDY_VALUES:
        jobs = even_jobs(jobs, len(tasks))
    needs = job.learner.worker_environment(), job.learner.worker_imports()
    return side_by_side(title, tasks, jobs, *needs)
