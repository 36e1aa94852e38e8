"""Pretrains an encoder with a Lightning `Trainer`, and can go on from where it was stopped."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.io import CheckpointIO

from deepinc.data.panel import Panel
from deepinc.errors import InputError
from deepinc.learners.neural.causality import require_causal, require_fresh
from deepinc.learners.neural.encoders.raw import wants_raw_inputs
from deepinc.learners.neural.instruments import make_trainer, run_trainer
from deepinc.learners.neural.isolation import gpu_for, isolated, quiet_lightning
from deepinc.learners.neural.pretraining.columns import summary_axes
from deepinc.learners.neural.pretraining.inputs import Reader
from deepinc.learners.neural.pretraining.model import Pretrained, Records
from deepinc.learners.neural.pretraining.module import HEADS, PretrainingModule
from deepinc.learners.neural.schedule import pretraining_plan
from deepinc.learners.options import LearnerOptions
from deepinc.learners.protocol import State

_WEIGHT_DECAY = 0.1  # less than in a fit, which has far fewer subjects
_SAMPLE_ROWS = 20_000  # on which the state's leading components are found


class Progress(Protocol):
    """Where a pretraining keeps its checkpoint and its curves."""

    @property
    def board(self) -> Path | None: ...

    @property
    def checkpoint(self) -> Path | None: ...

    def read_checkpoint(self) -> State: ...

    def write_checkpoint(self, arrays: State) -> None: ...


def pretrain(
    panel: Panel, reader: Reader, options: LearnerOptions, seed: int, progress: Progress
) -> State:
    """The trained model as arrays: all that a fit needs, and the curves of its training."""
    training = options.training
    if training.losses:
        raise InputError("trainer.losses are terms for a fit. Leave them out of a pretraining.")
    if wants_raw_inputs(options.encoder):
        raise InputError("An encoder with raw_inputs cannot be pretrained. Give another encoder.")
    if training.weight_decay is None:
        training = replace(training, weight_decay=_WEIGHT_DECAY)
    training = training.for_encoder(options.encoder)
    plan, gpu = pretraining_plan(panel, training, seed), gpu_for(training.accelerator, 0)
    sample = panel.take(plan.learn.subjects[:: 1 + panel.present.size // _SAMPLE_ROWS])
    records = Records.of(reader, reader.vocabulary.tokens(panel.codes), sample, torch.device("cpu"))
    with isolated(seed % 2**31, gpu), quiet_lightning():
        require_fresh(options.encoder, options.design.embedding)
        sizes = options.design.embedding, len(reader.vocabulary)
        model = Pretrained(options.encoder, *sizes, records)
        require_causal(model.encoder, model.width, panel.steps)
        module = PretrainingModule(model, reader, panel, training, plan)
        trainer = make_trainer(
            module,
            HEADS,
            ("pretraining", "network"),
            progress.board,
            gpu,
            callbacks=[_Checkpoints(progress)],
            plugins=[_ArrayCheckpoints(progress)],
            progress_bar=True,
        )
        resumed = progress.checkpoint is not None and progress.checkpoint.exists()
        run_trainer(trainer, module, progress.checkpoint if resumed else None)
        model.cpu().eval().load_state_dict(module.best)
        require_causal(model.encoder, model.width, panel.steps)
        axes = summary_axes(model, records)
    curves: State = {}
    for (name, part), points in module.curves.items():
        curves.setdefault(name, {}).setdefault(part, {})["network"] = np.array(points)
    return {
        "reader": reader.state(),
        "weights": {key: value.numpy() for key, value in module.best.items()},
        "embedding": np.array(options.design.embedding),
        "axes": axes,
        "curves": curves,
        "best_step": np.array(module.best_step),
    }


@dataclass(eq=False)
class _Checkpoints(pl.Callback):
    """Saves a checkpoint after each epoch."""

    progress: Progress

    def on_train_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if self.progress.checkpoint is not None:
            trainer.save_checkpoint(self.progress.checkpoint, weights_only=False)


@dataclass(eq=False)
class _ArrayCheckpoints(CheckpointIO):
    """Lightning's checkpoint as arrays and JSON, since its own form is a pickle."""

    progress: Progress

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        tensors: list[np.ndarray] = []

        def plain(value: Any) -> Any:
            if isinstance(value, torch.Tensor):
                tensors.append(value.cpu().numpy())
                return {"tensor": len(tensors) - 1}
            if isinstance(value, dict):  # as pairs, since a key may be a number
                return {"pairs": [[key, plain(item)] for key, item in value.items()]}
            if isinstance(value, list | tuple):
                return [plain(item) for item in value]
            return value if isinstance(value, int | float | str) else None

        outline = np.array(json.dumps(plain(checkpoint)))
        numbered = {str(number): values for number, values in enumerate(tensors)}
        self.progress.write_checkpoint({"outline": outline, "tensors": numbered})

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        arrays = self.progress.read_checkpoint()

        def restored(value: dict[str, Any]) -> Any:
            if "tensor" in value:
                return torch.tensor(arrays["tensors"][str(value["tensor"])])
            return dict(value["pairs"])

        return json.loads(str(arrays["outline"]), object_hook=restored)

    def remove_checkpoint(self, path: Any) -> None:
        """There is only ever one, which the folder removes when the run has finished."""
