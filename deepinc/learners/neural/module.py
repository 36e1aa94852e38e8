"""The Lightning module: one network's optimisation and early stopping."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import swa_utils

from deepinc.learners.neural.batch import Batch
from deepinc.learners.neural.losses import Columns, Loss, NextStep, head_loss
from deepinc.learners.neural.network import Network
from deepinc.learners.neural.optimisation import OwnLosses, optimisers
from deepinc.learners.neural.reporting import ReportingModule
from deepinc.learners.neural.schedule import Plan
from deepinc.learners.options import Training
from deepinc.learners.sparse.model import SparseModel

_LASSO_WARM_UP = 100  # batches
_COLUMNS = 8  # pairs of horizon and delta in a batch
_AVERAGE_EVERY, _AVERAGED = 4, 5  # the weights' running average spans 5 updates, 4 batches apart
_VALUE_EVERY = 2  # batches. The value head's loss costs more than all the others together
_MARGIN, _SLACK = 3.0, 2.0  # in log-likelihood
_LOSS_WEIGHTS = {"outcome": 2}  # it says more about the confounders than a yes or no can
MIN_CLEAR_GAIN = 5e-4  # as a share of the loss; patience runs from the last such gain
MIN_LATE_GAIN = 2e-3  # likewise, over the last third of a budget that was too small


class NuisanceModule(ReportingModule):
    """Trains one network. Heads overfit at different times, so `best` keeps weights for each.

    Validate once before fitting, so that the untrained network, the base, competes too.
    """

    def __init__(
        self,
        network: Network,
        base: SparseModel,
        data: Batch,
        options: Training,
        heads: list[str],
        plan: Plan,
    ) -> None:
        assert options.sparsity is not None
        rate, lasso = (base.task.rate_factor * x for x in (options.learning_rate, options.sparsity))
        super().__init__(replace(options, learning_rate=max(rate, 1e-12)), plan)
        self.network, self.data, self.heads = network, data, heads
        self.own = OwnLosses(options.losses)
        self.next_step = None
        if data.known[:, 1:].any():
            self.next_step = NextStep(network.propensity.in_features, data.known.shape[2])
        if options.losses:  # a lazy layer learns its width here
            sample = _differentiable(data.chunks()[0])
            self.own(network(sample).representation, sample)
        self.average = swa_utils.AveragedModel(network, multi_avg_fn=_average).requires_grad_(False)
        self.gates = {*base.constants, "doses"}
        self.fold, train = base.task.name, base.task.train
        later = np.flatnonzero((train.measured & train.observed.any(0))[1:]) + 1
        self.horizons = later if len(later) else np.zeros(1, int)
        self.trace = max(0.7, 1 - 4.5 / train.steps)
        self.penalty = lasso / np.sqrt(train.n)
        self.rng = np.random.default_rng(base.task.seed)
        self.best: dict[str, dict[str, Tensor]] = {}
        self.trained: set[str] = set()  # the heads whose best is not the untrained network
        self.lowest: dict[str, float] = defaultdict(lambda: np.inf)
        self.marks = self.lowest.copy()  # each head's loss at its last clear gain
        self.stale = 0
        self.validated_rows: dict[str, float] = {}
        self.kept_steps: dict[str, int] = {}

    def configure_optimizers(self) -> Any:
        trained = [parameter for parameter in self.parameters() if parameter.requires_grad]
        return optimisers(trained, self.options, self.plan.steps)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, _: int) -> Batch:
        return self.data.take(torch.from_numpy(batch).to(device))

    def training_step(self, batch: Batch) -> Tensor:
        """Return the batch's loss: the heads', the next step's, the user's own, and the lasso."""
        horizons = self.rng.choice(self.horizons, _COLUMNS)
        horizons[:2] = self.horizons[-1]
        shares = (self.rng.permutation(_COLUMNS) + self.rng.random(_COLUMNS)) / _COLUMNS
        columns = self._columns(horizons, 0.02 + 0.96 * shares, self.trace)
        heads = self.heads
        if self.global_step % _VALUE_EVERY and len(heads) > 1:
            heads = [name for name in heads if name != "value"]
        if self.options.losses:
            batch = _differentiable(batch)
        outputs = self.network(batch)
        losses = {name: head_loss(name, self.network, batch, outputs, columns) for name in heads}
        if self.next_step is not None:
            losses["next_step"] = self.next_step(outputs.representation, batch)
        for name, term in self.own(outputs.representation, batch).items():
            losses[name] = term, torch.ones_like(term)
        self.tallied("train", losses)
        means = {name: total / weight.clamp(min=1e-6) for name, (total, weight) in losses.items()}
        # The lasso comes in slowly, or it would erase inputs before the heads could use them.
        warmth = min(1, self.global_step / _LASSO_WARM_UP) ** 2
        lasso = self.penalty * warmth * self.network.lasso()
        return sum((_LOSS_WEIGHTS.get(name, 1) * mean for name, mean in means.items()), lasso)

    def on_train_batch_end(self, outputs: Any, batch: Any, number: int) -> None:
        """Update the running average of the weights, every few batches."""
        if (self.plan.learn.count - 1 - number) % _AVERAGE_EVERY == 0:  # so also an epoch's last
            self.average.update_parameters(self.network)

    def validate(self, batch: Batch) -> dict[str, Loss]:
        # A constant m agrees with itself, so validate on a target that the network can hardly
        # move: the return along the recorded path, at delta = 1.
        spread = np.linspace(len(self.horizons) - 1, 0, _COLUMNS).round().astype(int)
        columns = self._columns(self.horizons[spread], np.full(_COLUMNS, 0.5), 1.0)
        outputs = self.averaged(batch)
        return {k: head_loss(k, self.averaged, batch, outputs, columns) for k in self.heads}

    def best_steps(self) -> dict[str, int]:
        return self.kept_steps

    def on_validated(self, losses: dict[str, float], rows: dict[str, float]) -> None:
        self.validated_rows = {name: rows[name] for name in losses}
        if self.global_step == 0 and not self.network.alone:
            # The best of many epochs beats a regression by luck, so a gate must do so clearly.
            losses = losses | {
                name: losses[name] - _MARGIN / rows[name] for name in self.gates & {*losses}
            }
        self._keep_best(losses, rows)
        clear = [name for name in losses if losses[name] < self.marks[name] * (1 - MIN_CLEAR_GAIN)]
        self.marks |= {name: losses[name] for name in clear}
        self.stale = 0 if clear else self.stale + 1
        if self.stale >= self.plan.patience:
            self.trainer.should_stop = True

    def _keep_best(self, losses: dict[str, float], rows: dict[str, float]) -> None:
        """Keeps the present weights for each head, unless they are clearly worse than its best."""
        kept = []
        for name, loss in losses.items():
            # A squared error counts as a normal log-likelihood does.
            scale = 1.0 if name in self.gates else 2 * loss
            slack = _SLACK * scale / rows[name] if name in self.trained else 0.0
            if loss < self.lowest[name] + slack:
                kept.append(name)
                self.lowest[name] = min(loss, self.lowest[name])
        if kept:
            weights = {key: v.cpu().clone() for key, v in self.averaged.state_dict().items()}
            self.best |= dict.fromkeys(kept, weights)
            self.kept_steps |= dict.fromkeys(kept, self.global_step)
        if self.global_step:
            self.trained.update(kept)

    def still_improving(self) -> list[str]:
        """The heads whose validation loss was still falling when the budget ran out."""
        if self.global_step < self.plan.steps:
            return []
        improving = []
        for name, rows in self.validated_rows.items():
            losses = np.array(self.curves[name, "validation"])[:, 1]
            earlier = losses[: max(2 * len(losses) // 3, 1)].min()
            gain = earlier - losses[-1]
            if gain > MIN_LATE_GAIN * earlier and gain * rows > _MARGIN:
                improving.append(name)
        return improving

    @property
    def averaged(self) -> Network:
        """The network with the running average of its weights, which is validated and kept."""
        assert isinstance(self.average.module, Network)
        return self.average.module

    def _columns(self, horizons: np.ndarray, shares: np.ndarray, trace: float) -> Columns:
        return Columns(
            torch.tensor(horizons, device=self.device),
            torch.tensor(shares, dtype=torch.float32, device=self.device),
            trace,
        )


def _differentiable(batch: Batch) -> Batch:
    """The batch with inputs that a user's term may differentiate by, as a penalty does."""
    return replace(batch, history=batch.history.detach().requires_grad_())


def _average(averaged: Any, current: Any, count: Tensor | int) -> None:
    """Updates the weights' running average: a plain mean at first, so the start fades fast."""
    decay = 1 - 1 / min(int(count) + 1, _AVERAGED)
    swa_utils.get_ema_multi_avg_fn(decay)(averaged, current, count)
