"""The Lightning module that pretrains an encoder, with its losses."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.learners.neural.losses import Loss
from deepinc.learners.neural.optimisation import optimisers
from deepinc.learners.neural.pretraining.inputs import Reader
from deepinc.learners.neural.pretraining.model import Pretrained, Records
from deepinc.learners.neural.reporting import ReportingModule
from deepinc.learners.neural.schedule import EpochBatches, Plan
from deepinc.learners.options import Training

HEADS = ("treatment", "outcome", "next_values", "next_codes", "other_codes", "own_codes")
# What clinicians did, and what came of it, show which part of the history confounds.
_LOSS_WEIGHTS = {
    "treatment": 8.0,
    "outcome": 8.0,
    "next_codes": 2.0,
    "other_codes": 2.0,
    "own_codes": 4.0,
}
# The share of the encoder's gradient that reaches the embeddings. With all of it, each rare code
# would learn its few carriers' labels by heart, and not its company.
_TO_EMBEDDINGS = 0.08
# A code is told from others of its batch, since a softmax over the vocabulary would be slow.
_TARGETS, _RIVALS = 4096, 64


@dataclass(frozen=True, eq=False)
class Labels:
    """The targets that the table has, each (n, T) and NaN where it is not recorded."""

    treatment: Array
    outcome: Array
    binary: bool  # the outcome is 0 or 1; otherwise it is standardised

    @classmethod
    def of(cls, panel: Panel) -> Labels:
        treatment = np.where(panel.free, panel.treatment, np.nan).astype(np.float32)
        outcome, binary = panel.outcome.astype(np.float32), panel.kind != "continuous"
        for values in (treatment, outcome):
            if not np.fmax.reduce(values, axis=None) > np.fmin.reduce(values, axis=None):
                values[:] = np.nan  # it is absent, or teaches nothing
        if not binary and not np.isnan(outcome).all():
            outcome = ((outcome - np.nanmean(outcome)) / np.nanstd(outcome)).clip(-5, 5)
        return cls(treatment, outcome, binary)


@dataclass(frozen=True, eq=False)
class Examples:
    """One batch of a pretraining: some subjects' records, with their treatments and outcomes."""

    records: Records
    treatment: Tensor
    outcome: Tensor


class PretrainingModule(ReportingModule):
    """Keeps the weights of the epoch with the lowest validation loss in `best`."""

    def __init__(
        self, model: Pretrained, reader: Reader, panel: Panel, options: Training, plan: Plan
    ) -> None:
        super().__init__(options, plan)
        self.model, self.reader, self.panel = model, reader, panel
        self.token_table, self.targets = reader.vocabulary.tokens(panel.codes), Labels.of(panel)
        self.seed = torch.initial_seed()
        self.best: dict[str, Tensor] = {}
        self.lowest, self.best_step, self.stale = np.inf, 0, 0

    def configure_optimizers(self) -> Any:
        return optimisers([*self.parameters()], self.options, self.plan.steps)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, _: int) -> Examples:
        """A batch arrives as subjects' numbers, and only then becomes tensors."""
        records = Records.of(self.reader, self.token_table, self.panel.take(batch), device)
        labels = self.targets.treatment[batch], self.targets.outcome[batch]
        return Examples(records, *(torch.tensor(values, device=device) for values in labels))

    def on_train_epoch_start(self) -> None:
        torch.default_generator.manual_seed(self.seed + self.global_step)  # so a resumed run agrees
        assert isinstance(self.plan.learn, EpochBatches)
        self.plan.learn.epoch = self.current_epoch

    def training_step(self, batch: Examples) -> Tensor:
        losses = self.tallied("train", self._losses(batch))
        means = {name: total / weight.clamp(min=1e-6) for name, (total, weight) in losses.items()}
        return torch.stack([_LOSS_WEIGHTS.get(k, 1.0) * mean for k, mean in means.items()]).sum()

    def validate(self, batch: Examples) -> dict[str, Loss]:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)  # the same codes are drawn in every epoch
            return self._losses(batch)

    def on_validated(self, losses: dict[str, float], rows: dict[str, float]) -> None:
        total = sum(_LOSS_WEIGHTS.get(name, 1.0) * loss for name, loss in losses.items())
        self.stale += 1
        if total < self.lowest:
            self.lowest, self.best_step, self.stale = total, self.global_step, 0
            self.best = {key: v.cpu().clone() for key, v in self.model.state_dict().items()}
        if self.stale >= self.plan.patience:
            self.trainer.should_stop = True

    def best_steps(self) -> dict[str, int]:
        return {"loss": self.best_step}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        curves = [[*key, points] for key, points in self.curves.items()]
        checkpoint["progress"] = [self.best, self.lowest, self.best_step, self.stale, curves]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.best, self.lowest, self.best_step, self.stale, curves = checkpoint["progress"]
        self.curves = defaultdict(list, {(name, part): points for name, part, points in curves})

    def _losses(self, batch: Examples) -> dict[str, Loss]:
        model, records = self.model, batch.records
        vectors = model.code_vectors(records)
        state = model.state(model.embedded(records, vectors.detach().lerp(vectors, _TO_EMBEDDINGS)))
        choice, persistence, mean, effect = model.label_terms(state).unbind(-1)
        logit = choice + persistence * records.numbers[..., -1]
        outcome = mean + effect * records.given[..., 0]
        losses = {
            "treatment": _label_loss(logit, batch.treatment, binary=True),
            "outcome": _label_loss(outcome, batch.outcome, self.targets.binary),
        }
        after = torch.cat([state, records.given], -1)
        if covariates := records.known.shape[2]:
            errors = model.next_values(after[:, :-1]) - records.numbers[:, 1:, :covariates]
            squares = (errors * records.known[:, 1:]).square().sum() / covariates
            losses["next_values"] = squares, records.present[:, 1:].sum().float()
        if len(records.code):
            losses |= self._code_losses(records, vectors, after.flatten(0, 1))
        return losses

    def _code_losses(self, records: Records, vectors: Tensor, after: Tensor) -> dict[str, Loss]:
        """Predict the next step's codes, and half of a step's or a subject's from the rest."""
        model, code, row = self.model, records.code, records.row
        rivals = vectors[code[_drawn(torch.ones_like(code, dtype=torch.bool), _RIVALS)]]
        later = _drawn(row % records.present.shape[1] > 0, _TARGETS)
        forecast = _rows(model.next_codes(after), row[later] - 1)
        losses = {"next_codes": _contrastive_loss(forecast, _rows(vectors, code[later]), rivals)}
        shown = (torch.rand(len(code)) < 0.5).to(code.device)
        hidden = _drawn(~shown, _TARGETS)
        for name, bag in (("other_codes", row), ("own_codes", row // records.present.shape[1])):
            starts = torch.searchsorted(bag[shown], torch.arange(int(bag[-1]) + 1).to(bag.device))
            halves = functional.embedding_bag(code[shown], vectors, starts, mode="mean")
            guess = _rows(getattr(model, name)(halves), bag[hidden])
            losses[name] = _contrastive_loss(guess, _rows(vectors, code[hidden]), rivals)
        return losses


def _rows(table: Tensor, positions: Tensor) -> Tensor:
    return table.index_select(0, positions)  # its derivative is far quicker than that of indexing


def _label_loss(predicted: Tensor, target: Tensor, binary: bool) -> Loss:
    known = ~target.isnan()
    measure = functional.binary_cross_entropy_with_logits if binary else functional.mse_loss
    return measure(predicted[known].float(), target[known], reduction="sum"), known.sum().float()


def _drawn(allowed: Tensor, most: int) -> Tensor:
    """The positions of up to `most` of the allowed entries, at random."""
    positions = allowed.nonzero()[:, 0]
    return positions[torch.randperm(len(positions))[:most].to(positions.device)]


def _contrastive_loss(query: Tensor, true: Tensor, rivals: Tensor) -> Loss:
    """The log loss of picking each query's true code from among the rivals."""
    scores = torch.cat([(query * true).sum(-1, keepdim=True), query @ rivals.T], -1).float()
    return -scores.log_softmax(-1)[:, 0].sum(), scores.new_tensor(float(len(query)))
