"""The Lightning module: one network's optimisation and early stopping."""

from __future__ import annotations

import copy

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor

from deepinc.errors import RunError
from deepinc.learners.heads import GATES
from deepinc.learners.neural.batch import HEADS, Batch, Preparation
from deepinc.learners.neural.losses import Columns, head_losses
from deepinc.learners.neural.network import Network
from deepinc.learners.neural.options import Training
from deepinc.learners.protocol import Monitor

_WARM_UP = 100  # batches
_COLUMNS = 8  # pairs of horizon and delta in a batch
_AVERAGING = 0.95  # the decay of the running average of the weights
_MARGIN = 3.0  # in log-likelihood


class NuisanceModule(pl.LightningModule):
    """Heads overfit at different times, so `best` keeps the weights of each one's best epoch.

    Batches are subject numbers: the data stay on the device, as a loader would cost more than
    the step itself.
    """

    def __init__(
        self,
        network: Network,
        preparation: Preparation,
        data: Batch,
        options: Training,
        monitor: Monitor,
    ) -> None:
        super().__init__()
        self.network, self.average = network, copy.deepcopy(network).requires_grad_(False)
        self.data, self.options, self.monitor = data, options, monitor
        self.binary, train = preparation.binary, preparation.task.train
        later = np.flatnonzero((train.measured & train.observed.any(0))[1:]) + 1
        self.horizons = later if len(later) else np.zeros(1, int)
        self.trace = max(0.7, 1 - 4.5 / train.steps)
        self.penalty = options.sparsity / np.sqrt(train.n)
        self.rng = np.random.default_rng(preparation.task.seed)
        self.best: dict[str, dict[str, Tensor]] = {}
        self.lowest = dict.fromkeys(HEADS, np.inf)
        self.stale = 0
        self.sums = {"train": torch.zeros(2, len(HEADS)), "validation": torch.zeros(2, len(HEADS))}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        rate, decay = self.options.learning_rate, self.options.weight_decay
        return torch.optim.AdamW(self.network.parameters(), rate, weight_decay=decay, fused=True)

    def on_fit_start(self) -> None:
        self.data = Batch(*(tensor.to(self.device) for tensor in self.data))
        self.sums = {part: sums.to(self.device) for part, sums in self.sums.items()}
        self.pairs = list(zip(self.average.parameters(), self.network.parameters(), strict=True))

    def training_step(self, subjects: Tensor) -> Tensor:
        horizons = self.rng.choice(self.horizons, _COLUMNS)
        horizons[:2] = self.horizons[-1]
        shares = (self.rng.permutation(_COLUMNS) + self.rng.random(_COLUMNS)) / _COLUMNS
        columns = self._columns(horizons, 0.02 + 0.96 * shares, self.trace)
        totals, weights = self._score("train", self.network, subjects, columns)
        # The lasso comes in slowly, or it would erase inputs before the heads could use them.
        warmth = min(1, self.global_step / _WARM_UP) ** 2
        lasso = self.network.embed.weight.norm(dim=0).sum() * warmth
        return (totals / weights.clamp(min=1e-6)).sum() + self.penalty * lasso

    def on_train_batch_end(self, *_: object) -> None:
        share = max(1 - _AVERAGING, 1 / max(self.global_step, 1))
        for average, current in self.pairs:
            average.lerp_(current.detach(), share)
        buffers = self.average.encoder.buffers(), self.network.encoder.buffers()
        for kept, running in zip(*buffers, strict=True):  # as of a batch norm
            kept.copy_(running)

    def validation_step(self, subjects: Tensor) -> None:
        # A constant m agrees with itself, so validate on a target that the network can hardly
        # move: the return along the recorded path, at delta = 1.
        spread = np.linspace(len(self.horizons) - 1, 0, _COLUMNS).round().astype(int)
        columns = self._columns(self.horizons[spread], np.full(_COLUMNS, 0.5), 1.0)
        self._score("validation", self.average, subjects, columns)

    def on_validation_epoch_end(self) -> None:
        epoch = 0 if self.trainer.sanity_checking else self.current_epoch + 1
        self._report("train", epoch)
        rows = dict(zip(HEADS, self.sums["validation"][1].tolist(), strict=True))
        losses = self._report("validation", epoch)
        if epoch == 0:
            # The best of many epochs beats the skip path by luck, so a gate must do so clearly.
            losses |= {
                name: losses[name] - _MARGIN / rows[name] for name in GATES if name in losses
            }
        improved = [name for name, loss in losses.items() if loss < self.lowest[name]]
        clearly = any(losses[name] < self.lowest[name] * (1 - 5e-4) for name in improved)
        if improved:
            weights = {key: value.cpu().clone() for key, value in self.average.state_dict().items()}
            self.best |= dict.fromkeys(improved, weights)
            self.lowest |= {name: losses[name] for name in improved}
        self.stale = 0 if clearly else self.stale + 1
        if self.stale >= self.options.patience:
            self.trainer.should_stop = True

    def _columns(self, horizons: np.ndarray, shares: np.ndarray, trace: float) -> Columns:
        return Columns(
            torch.tensor(horizons, device=self.device),
            torch.tensor(shares, dtype=torch.float32, device=self.device),
            trace,
        )

    def _score(
        self, part: str, network: Network, subjects: Tensor, columns: Columns
    ) -> tuple[Tensor, Tensor]:
        totals, weights = head_losses(network, self.data.take(subjects), columns, self.binary)
        self.sums[part] = self.sums[part] + torch.stack([totals.detach(), weights])
        return totals, weights

    def _report(self, part: str, epoch: int) -> dict[str, float]:
        totals, weights = self.sums[part].tolist()
        self.sums[part] = torch.zeros_like(self.sums[part])
        losses = {name: t / w for name, t, w in zip(HEADS, totals, weights, strict=True) if w > 0}
        for name, loss in losses.items():
            if not np.isfinite(loss):
                raise RunError(
                    f"The {part} loss of the {name} head became {loss} in epoch {epoch}. Lower "
                    "trainer.learning_rate, or check an encoder of your own for overflow."
                )
            self.monitor(f"{name}/{part}", epoch, loss)
        return losses
