"""A panel as the tensors that the network reads."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.estimation.grid import in_window
from deepinc.learners.heads import GATES, Head, gate_heads
from deepinc.learners.neural.skip import fit_skip, predict_skip
from deepinc.learners.protocol import State, Task
from deepinc.learners.scaling import Scaling, soft_clip

DIRECT = (*GATES, "outcome")  # heads whose targets stand in the table; "outcome" is m_t at t
HEADS = (*DIRECT, "value")  # "value" is m and m' at later horizons
_CHUNK_ROWS = 50_000
_MOST_SKIP_SUBJECTS = 20_000


class Batch(NamedTuple):
    """Every tensor starts with (subjects, T)."""

    steps: Tensor  # the encoder's input at step s: nothing later than H_s
    after: Tensor  # A_s and Y_s
    skip: Tensor  # (..., arm, direct head)
    guess: Tensor  # (..., arm): the skip path's outcome, less the mean at that step
    targets: Tensor  # (..., direct head)
    masks: Tensor  # (..., direct head): the survey weight, or 0 for a row that is not at risk
    outcome: Tensor  # standardised; 0 if missing
    treated: Tensor
    recorded: Tensor
    returns: Tensor
    ends: Tensor
    stays: Tensor  # the survey weight, or 0
    shifted: Tensor
    propensity: Tensor  # of the skip path

    def take(self, subjects: Tensor | slice) -> Batch:
        return Batch(*(tensor[subjects] for tensor in self))


@dataclass(frozen=True, eq=False)
class Preparation:
    """All that is learned from the training part before any network is."""

    task: Task
    scaling: Scaling
    fixed: dict[str, Array]  # for each gate, its value at the steps where it is not learned
    levels: Array  # (T,) the mean standardised outcome at each horizon
    skip: State

    @classmethod
    def fit(cls, task: Task, skip: State | None = None) -> Preparation:
        train = task.train
        scaling = Scaling.fit(train)
        fixed = {name: head.fixed() for name, head in gate_heads(train).items()}
        if len(np.unique(train.treatment[train.present])) > 1:
            # A thin late step can hold no treated row by chance, and pi = 0 there would give a
            # held-out subject who is still treated a weight of delta at every step.
            fixed["propensity"] = np.full(train.steps, np.nan)
        seen = train.observed * train.weights[:, None]
        total = (np.nan_to_num(scaling.target(train.carried_outcome)) * seen).sum(0)
        levels = (total / np.maximum(seen.sum(0), 1e-300)).astype(np.float32)
        self = cls(task, scaling, fixed, levels, skip or {})
        if skip is None:
            order = np.random.default_rng(task.seed).permutation(train.n)
            train = train.take(order[:_MOST_SKIP_SUBJECTS])
            skip = fit_skip(scaling(train), scaling, self.heads(train), train.weights, self.binary)
        return replace(self, skip=skip)

    @property
    def binary(self) -> bool:
        return self.task.train.kind != "continuous"

    def heads(self, panel: Panel) -> dict[str, Head]:
        heads = {
            name: Head(head.target, head.rows & np.isnan(self.fixed[name]))
            for name, head in gate_heads(panel).items()
        }
        y = panel.outcome if self.binary else self.scaling.target(panel.outcome)
        return heads | {"outcome": Head(np.nan_to_num(y), panel.recorded & panel.measured)}

    def standardised(self, outcome_head: Array) -> Array:
        return self.scaling.target(expit(outcome_head)) if self.binary else outcome_head

    def batch(self, panel: Panel) -> Batch:
        """Built a part at a time, since the working arrays are several times its size."""
        size, whole = max(1, _CHUNK_ROWS // panel.steps), None
        for start in range(0, panel.n, size):
            part = self._tensors(panel.take(np.arange(start, min(start + size, panel.n))))
            whole = whole or Batch(*(t.new_empty(panel.n, *t.shape[1:]) for t in part))
            for target, values in zip(whole, part, strict=True):
                target[start : start + size] = values
        assert whole is not None
        return whole

    def _tensors(self, panel: Panel) -> Batch:
        inputs, heads = self.scaling(panel), self.heads(panel)
        skip = predict_skip(self.skip, inputs, self.scaling, DIRECT)
        guess = self.standardised(skip[..., -1]) - self.levels[:, None]
        guess = guess * panel.measured[:, None]
        fixed = self.fixed["propensity"]
        propensity = np.where(np.isnan(fixed), expit(skip[..., 0, 0]), fixed)
        clock = np.stack([np.linspace(-1, 1, panel.steps), np.arange(panel.steps) == 0], axis=-1)
        parts = [inputs.news(), inputs.baseline[:, None], clock, soft_clip(guess)]
        parts.append(2 * propensity[..., None] - 1)
        steps = [np.broadcast_to(part, (panel.n, panel.steps, part.shape[-1])) for part in parts]
        weights = (panel.weights / self.task.train.weights.mean()).astype(np.float32)[:, None]
        arrays = (
            np.concatenate(steps, axis=-1, dtype=np.float32),
            np.concatenate([inputs.treatment, inputs.outcome], axis=-1),
            skip,
            guess,
            np.stack([heads[name].target for name in DIRECT], axis=-1),
            np.stack([heads[name].rows * weights for name in DIRECT], axis=-1),
            np.nan_to_num(self.scaling.target(panel.outcome)),
            panel.treatment,
            panel.recorded,
            panel.returns,
            panel.ends,
            panel.stays * weights,
            panel.eligible & in_window(self.task.window, panel.steps),
            propensity,
        )
        return Batch(*map(_tensor, arrays))


def _tensor(values: Array) -> Tensor:
    return torch.from_numpy(
        values.copy() if values.dtype == bool else np.ascontiguousarray(values, np.float32)
    )
