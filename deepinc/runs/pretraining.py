"""Runs a pretraining, and keeps it in a folder of JSON and arrays."""

from __future__ import annotations

import shutil
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from deepinc.data.panel import AGE_PREFIX
from deepinc.data.study import Study
from deepinc.errors import InputError
from deepinc.learners.protocol import State
from deepinc.results.record import Origin
from deepinc.runs.board import hyperparameters, log_curves, log_run
from deepinc.runs.digest import code_digest
from deepinc.runs.files import (
    RESTORE,
    read_arrays,
    read_json,
    reading,
    write_arrays,
    write_json,
    writing,
)
from deepinc.runs.folder import ELSEWHERE, Folder, fingerprint
from deepinc.runs.subjects import Subjects
from deepinc.settings import Settings
from deepinc.settings.descriptions import as_json
from deepinc.version import __version__

FORMAT_VERSION = 1  # of a pretraining's folder, which is counted apart from a fit's
MANIFEST, _MODEL, _SUBJECTS = "pretraining.json", "model.npz", "subjects.npz"
_CHECKPOINT = "checkpoint.npz"
_SETTINGS_USED = ("encoder", "trainer", "seed")  # and network.embedding


@dataclass(frozen=True, eq=False, repr=False)
class Pretraining:
    """A pretrained encoder. Made by `pretrain`; give its `folder` to a fit as `network.init`."""

    folder: Path | None
    about: dict[str, Any]  # whom it was trained on, and how
    model: State
    subjects: Subjects

    def scores(self) -> pd.DataFrame:
        """Return each head's validation loss, before training and at the step that was kept."""
        rows = []
        for head, parts in self.model["curves"].items():
            if head != "loss" and "validation" in parts:
                steps, losses = parts["validation"]["network"].T
                rows.append((head, losses[0], losses[steps == self.model["best_step"]][0]))
        return pd.DataFrame(rows, columns=["head", "untrained_loss", "loss"])

    @property
    def loss(self) -> float:
        """The sum of the heads' validation losses. Choose the encoder for which it is lowest."""
        return float(self.scores()["loss"].sum())

    def __repr__(self) -> str:
        codes = self.about["codes"]
        return (
            f"An encoder pretrained on {self.about['subjects']:,} subjects"
            f"{f' and {codes:,} codes' if codes else ''}, with the weights of step "
            f"{int(self.model['best_step']):,}.\n\n"
            + self.scores().to_string(index=False, float_format="{:.4f}".format)
        )


@dataclass(frozen=True)
class PretrainingFolder(Folder):
    """The folder of one pretraining, with a checkpoint until it has finished."""

    @property
    def finished(self) -> bool:
        return (self.path / _MODEL).exists()

    @property
    def checkpoint(self) -> Path:
        return self.path / _CHECKPOINT

    def read_checkpoint(self) -> State:
        return read_arrays(self.checkpoint, "Delete that file, and the pretraining starts afresh.")

    def write_checkpoint(self, arrays: State) -> None:
        write_arrays(self.checkpoint, arrays)

    def claim(self, about: dict[str, Any]) -> None:
        """Write the manifest or, if there is one, check that it is this pretraining's."""
        if (self.path / MANIFEST).exists():
            saved = self.about()
            if changed := [k for k in about if k != "release" and about[k] != saved.get(k)]:
                raise InputError(
                    f"{self.path} holds a pretraining with other {', '.join(changed)}, and was "
                    f"left as it is. {ELSEWHERE}"
                )
            return
        for name in (_MODEL, _SUBJECTS, _CHECKPOINT, "tensorboard", "run.json"):
            if (self.path / name).exists():
                raise InputError(f"{self.path} already has a {name}. {ELSEWHERE}")
        write_json(self.path / MANIFEST, about)

    def about(self) -> dict[str, Any]:
        """Return the manifest: whom the encoder was trained on, and how."""
        about = read_json(self.path / MANIFEST)
        with reading(self.path / MANIFEST, RESTORE):
            if about["format_version"] > FORMAT_VERSION:
                raise InputError(f"{self.path} was written by a later deepinc. Upgrade deepinc.")
        return about

    def read(self) -> Pretraining:
        """Return the finished pretraining."""
        about = self.about()
        if not self.finished:
            raise InputError(
                f"The pretraining in {self.path} did not finish. Run it again to complete it."
            )
        subjects = Subjects(**read_arrays(self.path / _SUBJECTS), seed=about["simulation_seed"])
        return Pretraining(self.path, about, read_arrays(self.path / _MODEL), subjects)

    def write(self, pretraining: Pretraining, settings: Settings) -> None:
        """Save a pretraining. The model is written last, and marks it as finished."""
        log_curves(self.board, pretraining.model["curves"])
        scores = pretraining.scores().set_index("head")["loss"]
        losses = {f"validation/{head}": loss for head, loss in scores.items()}
        losses["validation/loss"] = pretraining.loss
        shown = hyperparameters(replace(settings, learner=None), self.swept)
        del shown["learner"]
        log_run(self.board / "run", self.path, shown, losses, {})
        write_arrays(self.path / _SUBJECTS, pretraining.subjects.arrays())
        write_arrays(self.path / _MODEL, pretraining.model)
        self.checkpoint.unlink(missing_ok=True)


class _NoFolder:
    """Stands in for the folder of a pretraining that is not saved."""

    board = checkpoint = None

    def read_checkpoint(self) -> State:
        return {}

    def write_checkpoint(self, arrays: State) -> None:
        """There is no folder to write to."""


def run_pretraining(
    study: Study, settings: Settings, origin: Origin, folder: PretrainingFolder | None
) -> Pretraining:
    """Pretrain an encoder. A folder that holds the same pretraining is resumed, or read."""
    from deepinc.learners.neural.pretraining.inputs import Reader
    from deepinc.learners.neural.pretraining.training import pretrain  # it imports torch

    about, panel = _manifest(study, settings, origin), study.panel
    options, subjects = settings.learner_options(), Subjects.of(panel, origin)
    reader = Reader.fit(panel, *_named_columns(study))
    if folder is None:
        return Pretraining(
            None, about, pretrain(panel, reader, options, settings.seed, _NoFolder()), subjects
        )
    with folder.locked():
        folder.claim(about)
        if not folder.finished:
            if not folder.checkpoint.exists():
                shutil.rmtree(folder.board, ignore_errors=True)
            try:
                with writing(folder.path):
                    model = pretrain(panel, reader, options, settings.seed, folder)
            except InputError:
                if not folder.checkpoint.exists():  # so that mended settings can use the folder
                    (folder.path / MANIFEST).unlink()
                    shutil.rmtree(folder.board, ignore_errors=True)
                raise
            folder.write(Pretraining(folder.path, about, model, subjects), settings)
        return folder.read()


def _named_columns(study: Study) -> tuple[list[str], list[str]]:
    """Return the baseline and covariates, without those that deepinc derived for one design."""
    named, panel = history_columns(study), study.panel

    def only_named(names: Iterable[str], terms: Iterable[Any]) -> list[str]:
        sources = (source.removeprefix(AGE_PREFIX) for source, _ in terms)
        return [name for name, source in zip(names, sources, strict=True) if source in named]

    baseline_terms, covariate_terms = study.terms
    baseline = only_named(panel.baseline_names, baseline_terms)
    covariates = only_named(panel.covariate_names, covariate_terms)
    if not baseline and not covariates and panel.codes is None:
        raise InputError("Pretraining needs a history. Name covariates=, baseline= or codes=.")
    return baseline, covariates


def history_columns(study: Study) -> dict[str, str]:
    """Return the role of each column that the user named as part of the history."""
    roles, codes = ("covariate", "baseline"), study.panel.codes
    named = {name: role for name, role, _ in study.audit.columns if role in roles}
    if codes is not None:
        named |= dict.fromkeys(np.unique(codes.sources).tolist(), "codes")
    return named


def step_length(study: Study) -> float | None:
    """Return a step's length in the table's unit of time (days, for dates), if it has one."""
    if study.audit.step_length:
        return study.audit.step_length
    times = study.panel.times
    if len(times) < 2 or any(isinstance(time, str) for time in times):
        return None
    return float(np.median(np.diff(np.array(times, float))))


def _manifest(study: Study, settings: Settings, origin: Origin) -> dict[str, Any]:
    """Return what identifies a pretraining, and what a fit checks before using it."""
    panel, record = study.panel, settings.record()
    treated = np.ptp(panel.level[panel.present]) > 0
    about = {
        "format_version": FORMAT_VERSION,
        "release": __version__,
        "data": fingerprint(panel),
        "subjects": panel.n,
        "left_out": study.audit.left_out,
        "codes": 0 if panel.codes is None else len(panel.codes.names),
        "columns": history_columns(study),
        "treatment": study.audit.name("treatment") if treated else None,
        "step_length": step_length(study),
        "simulation_seed": origin.source.get("seed"),
        "embedding": settings.network.embedding,
        "code": code_digest(*settings.own_code()),
    }
    return as_json(about | {name: record[name] for name in _SETTINGS_USED})
