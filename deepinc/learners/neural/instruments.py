"""Builds and runs a Lightning `Trainer`, with its callbacks and its loggers."""

from __future__ import annotations

import copy
import signal
import sys
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from lightning_fabric.utilities.exceptions import MisconfigurationException
from pytorch_lightning import Callback
from pytorch_lightning.callbacks import (
    Checkpoint,
    ModelCheckpoint,
    ModelSummary,
    ProgressBar,
    RichProgressBar,
)
from pytorch_lightning.loggers import CSVLogger, Logger, TensorBoardLogger
from pytorch_lightning.plugins.environments import LightningEnvironment

from deepinc.errors import InputError, suggest
from deepinc.events import append_events, scalar
from deepinc.learners.neural.reporting import PARTS, ReportingModule


def make_trainer(
    module: ReportingModule,
    heads: Sequence[str],
    names: tuple[str, str],
    board: Path | None,
    gpu: int | None,
    *,
    callbacks: Sequence[Callback] = (),
    plugins: Sequence[Any] = (),
    progress_bar: bool = False,
) -> pl.Trainer:
    """The `Trainer` for a module, with the user's callbacks and loggers beside these.

    `names` are those of the fold and of the network. `board` is the folder for TensorBoard.
    """
    options = module.options
    metrics = [f"{head}/{part}" for head in (*heads, "loss") for part in PARTS]
    callbacks = [*own_callbacks(options.callbacks, metrics, "-".join(names)), *callbacks]
    loggers = own_loggers(options.loggers, "/".join(names))
    if board is not None:
        loggers.append(RunBoard(board, module, names[1]))

    def listed(kind: type) -> bool:
        return any(isinstance(callback, kind) for callback in callbacks)

    if progress_bar and sys.stdout.isatty() and not listed(ProgressBar):
        callbacks.append(RichProgressBar())
    try:
        return pl.Trainer(
            accelerator=options.accelerator,
            devices=1 if gpu is None else [gpu],
            precision=options.precision,  # type: ignore[arg-type]
            max_epochs=module.plan.epochs,
            gradient_clip_val=options.gradient_clip,
            num_sanity_val_steps=0,
            callbacks=callbacks,
            logger=loggers or False,
            enable_checkpointing=listed(Checkpoint),
            enable_progress_bar=listed(ProgressBar),
            enable_model_summary=listed(ModelSummary),
            plugins=[LightningEnvironment(), *plugins],  # one process, inside a Slurm job too
        )
    except (MisconfigurationException, ValueError, ImportError) as error:
        if options.accelerator == "cpu":
            raise InputError(f"Lightning refuses the trainer's settings: {error}") from None
        raise InputError(
            f"trainer.accelerator={options.accelerator} cannot be used on this machine "
            f"({str(error).splitlines()[0]}). Use trainer.accelerator=cpu."
        ) from None


def run_trainer(trainer: pl.Trainer, module: ReportingModule, checkpoint: Path | None) -> None:
    """Train, from a checkpoint if one is given. The untrained network is validated too."""
    learn, validate = module.plan.learn, module.plan.validate
    try:
        if checkpoint is None:
            trainer.validate(module, validate, verbose=False)
        trainer.fit(module, learn, validate, ckpt_path=checkpoint)
    except MisconfigurationException as error:
        raise InputError(f"Lightning refuses the callbacks or loggers: {error}") from None
    except SystemExit:
        if trainer.received_sigterm:
            raise SystemExit(128 + signal.SIGTERM) from None
        if trainer.interrupted:  # Lightning turns Ctrl-C into an exit
            raise KeyboardInterrupt from None
        raise


class RunBoard(Logger):
    """The run's own TensorBoard.

    Training and validation go to two folders under the same tags, so that they share a chart. A
    fold's networks share those folders, so a tag ends in its network.
    """

    def __init__(self, folder: Path, module: ReportingModule, network: str) -> None:
        super().__init__()
        self.folder, self.module, self.network = folder, module, network

    @property
    def name(self) -> str:
        return ""

    @property
    def version(self) -> str:
        return ""

    @property
    def save_dir(self) -> str:
        return str(self.folder)

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        for tag, value in metrics.items():
            name, _, part = tag.rpartition("/")
            if part not in PARTS:  # a callback's own
                name, part = tag, "train"
            if name != "epoch":
                point = scalar(f"{name}/{self.network}", value), self.module.global_step
                append_events(self.folder / part, [point])

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """The run's hyperparameters are written once, when it has finished."""


def own_callbacks(given: Collection[Any], metrics: Collection[str], label: str) -> list[Callback]:
    """The user's callbacks, checked. One with state is copied, so that folds stay apart."""
    _require_all(given, Callback, "callbacks", "EarlyStopping(monitor='loss/validation')")
    for callback in given:
        if (monitor := getattr(callback, "monitor", None)) in ("", *metrics):
            continue
        if isinstance(monitor, str) and type(callback).__module__.startswith("pytorch_lightning"):
            raise InputError(
                f"{type(callback).__name__} monitors {monitor!r}, which is not logged for this "
                f"study. {suggest(monitor, metrics)}"
            )
    callbacks = [copy.deepcopy(item) if item.state_dict() else item for item in given]
    for callback in callbacks:
        if isinstance(callback, ModelCheckpoint):  # all folds write to its one folder
            callback.filename = f"{label}-{callback.filename or '{epoch}'}"
            callback.CHECKPOINT_NAME_LAST = f"{label}-last"
    return callbacks


def own_loggers(given: Collection[Any], subfolder: str) -> list[Logger]:
    """The user's loggers, checked. One that writes files gets a folder for each network."""
    _require_all(given, Logger, "loggers", "CSVLogger('logs')")
    loggers = []
    for logger in given:
        if isinstance(logger, CSVLogger | TensorBoardLogger):
            logger = copy.copy(logger)
            # Lightning offers no way to copy a logger under another name.
            logger._name, logger._experiment = str(Path(logger.name, subfolder)), None
        loggers.append(logger)
    return loggers


def _require_all(given: Collection[Any], kind: type, name: str, example: str) -> None:
    for item in given:
        if not isinstance(item, kind):
            raise InputError(
                f"trainer.{name} must list objects from the package pytorch_lightning, such as "
                f"{example}, not {item!r}."
            )
