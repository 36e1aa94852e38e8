"""What the Lightning modules share: they add up each head's loss over an epoch, and log it."""

from __future__ import annotations

from abc import abstractmethod
from collections import defaultdict
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch

from deepinc.errors import RunError
from deepinc.learners.neural.losses import Loss
from deepinc.learners.neural.schedule import Plan
from deepinc.learners.options import Training

PARTS = ("train", "validation")


class ReportingModule(pl.LightningModule):
    """`curves` keeps all that was logged: by name and part, pairs of a step and a value."""

    def __init__(self, options: Training, plan: Plan) -> None:
        super().__init__()
        self.options, self.plan = options, plan
        self.curves: dict[tuple[str, str], list[tuple[int, float]]] = defaultdict(list)
        self._batches: dict[str, list[dict[str, Loss]]] = {part: [] for part in PARTS}
        self._optimiser: dict[str, float] = {}  # as it was at the epoch's last step

    @abstractmethod
    def validate(self, batch: Any) -> dict[str, Loss]:
        """Each head's loss on a batch of validation subjects."""

    @abstractmethod
    def on_validated(self, losses: dict[str, float], rows: dict[str, float]) -> None:
        """Act on each head's mean validation loss, and the weight of the rows behind it."""

    @abstractmethod
    def best_steps(self) -> dict[str, int]:
        """For each head, the step whose weights are kept so far."""

    def tallied(self, part: str, losses: dict[str, Loss]) -> dict[str, Loss]:
        """Count these losses towards the epoch's, and return them."""
        self._batches[part].append({k: (total.detach(), n) for k, (total, n) in losses.items()})
        return losses

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        """Note the learning rate and the gradient's norm, at an epoch's last step."""
        if (self.global_step + 1) % self.plan.learn.count == 0:
            gradients = [p.grad for p in self.parameters() if p.grad is not None]
            self._optimiser = {
                "learning_rate": float(optimizer.param_groups[0]["lr"]),
                "gradient_norm": float(torch.nn.utils.get_total_norm(gradients)),
            }

    def validation_step(self, batch: Any, number: int) -> None:
        """The epoch ends with its last batch, so that callbacks can see its losses."""
        self.tallied("validation", self.validate(batch))
        if number + 1 < self.plan.validate.count:
            return
        trained, _ = self._means("train")
        validated, rows = self._means("validation")
        self.on_validated(validated, rows)
        best = {f"best_step_{name}": float(step) for name, step in self.best_steps().items()}
        metrics = {
            "train": _with_sum(trained) | self._optimiser | best,
            "validation": _with_sum(validated),
        }
        tagged = {}
        for part, values in metrics.items():
            for name, value in values.items():
                self.curves[name, part].append((self.global_step, value))
                tagged[f"{name}/{part}"] = value
        if self.options.loggers or self.options.callbacks or self.options.lr_scheduler:
            self.log_dict(tagged, batch_size=1)
        elif self.logger:  # the run's own board; through Lightning it takes a fifth of the time
            self.logger.log_metrics(tagged)

    def _means(self, part: str) -> tuple[dict[str, float], dict[str, float]]:
        """Each head's mean loss in this epoch, and the weight of its rows."""
        batches, losses, rows = self._batches[part], {}, {}
        for name in dict.fromkeys(name for batch in batches for name in batch):
            scored = [batch[name] for batch in batches if name in batch]
            total, rows[name] = (sum(map(float, side)) for side in zip(*scored, strict=True))
            if rows[name] > 0:
                losses[name] = total / rows[name]
        batches.clear()
        for name, loss in losses.items():
            if not np.isfinite(loss):
                raise RunError(
                    f"The {part} loss of the {name} head became {loss} by step {self.global_step}. "
                    "Lower trainer.learning_rate, or check an encoder or a loss of your own for "
                    "overflow."
                )
        return losses, rows


def _with_sum(losses: dict[str, float]) -> dict[str, float]:
    return losses | {"loss": sum(losses.values())} if losses else {}
