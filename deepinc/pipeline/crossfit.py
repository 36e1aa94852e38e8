"""Runs the folds, side by side if asked, and pools what they give."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from joblib import delayed

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.estimation.estimators import complete_case
from deepinc.estimation.grid import Grid
from deepinc.estimation.inference import group_shares
from deepinc.estimation.predictions import Gates
from deepinc.learners.heads import GATES
from deepinc.learners.protocol import State
from deepinc.pipeline.design import make_splits, members
from deepinc.pipeline.fold import FoldJob, NoStore, Store, make_learner
from deepinc.pipeline.memory import release_memory
from deepinc.pipeline.workers import side_by_side
from deepinc.settings import Settings


@dataclass(frozen=True, eq=False)
class CrossFit:
    influence: Array  # (n, H, D), averaged over repeats
    replicates: Array  # (repeats or resamples, groups, H, D): the estimate from each
    predictions: dict[str, Array]  # the gates and "outcome", each (repeats, n, T)
    states: dict[str, State]

    def gates(self) -> list[Gates]:
        """One for each repeat."""
        return [
            Gates(*parts) for parts in zip(*(self.predictions[name] for name in GATES), strict=True)
        ]


def cross_fit(
    panel: Panel, grid: Grid, settings: Settings, jobs: int, store: Store, states: dict[str, State]
) -> CrossFit:
    """`states` holds the folds that are trained already."""
    splits, shares = make_splits(panel, settings), group_shares(panel, members(panel))
    shape = (len(grid.horizons), len(grid.deltas))
    if not splits:
        return CrossFit(complete_case(panel, grid), np.zeros((1, 1, *shape)), {}, {})
    release_memory(panel)
    influence = np.zeros((panel.n, *shape))
    means = np.zeros((settings.repeats, len(shares), *shape))
    predictions = {
        name: np.zeros((settings.repeats, *panel.present.shape)) for name in (*GATES, "outcome")
    }
    resampled, learned = [], {}
    job = FoldJob(panel, grid, settings, make_learner(settings), store)
    tasks = [delayed(job)(split, states.get(split.name)) for split in splits]
    finished = side_by_side("Fitting folds", tasks, jobs)
    # Outputs that are on disk can wait there until the workers need their memory no longer.
    for split, state, output in finished if isinstance(store, NoStore) else list(finished):
        learned[split.name] = state
        output = output or store.get("partial", split.name) or {}
        if split.resample:
            resampled.append(output["means"])
            continue
        for h in range(shape[0]):  # a horizon at a time, to spare memory
            influence[split.test, h] += output["influence"][:, h] / settings.repeats
        means[split.repeat] += np.tensordot(shares[:, split.test], output["influence"], 1)
        for name, values in predictions.items():
            values[split.repeat, split.test] = output[name]
        output.clear()  # or it would stay in memory while the next fold runs
        release_memory(panel)
    return CrossFit(influence, np.array(resampled) if resampled else means, predictions, learned)
