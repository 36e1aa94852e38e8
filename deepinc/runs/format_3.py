"""Reads format 3, of release 0.3. Its files are those of format 4, but some defaults differ.

Its weights are of earlier architectures, which the learners still know.
"""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

from deepinc.results.record import Record
from deepinc.runs import format_4
from deepinc.settings import Settings

tables = format_4.tables
_TRAINER_DEFAULTS = {"max_epochs": 40, "patience": 10, "weight_decay": 0.01, "sparsity": 0.2}


def comparable(given: Settings, steps: int) -> Settings:
    """The settings as that release read them, so that its calls still find their folders."""
    defaults = {k: v for k, v in _TRAINER_DEFAULTS.items() if getattr(given.trainer, k) is None}
    given = replace(given, trainer=replace(given.trainer, **defaults))
    if given.cap is True and not given.policy.has_score:
        given = replace(given, cap="history")
    if given.learner == "ensemble" or given.members != Settings().members:
        return given
    base = "sparse" if given.network.base == "auto" else given.network.base
    learner = "neural" if given.learner is None else given.learner
    return replace(given, learner=learner, network=replace(given.network, base=base))


def settings(manifest: dict[str, Any]) -> Settings:
    return comparable(format_4.settings(manifest), 0)


def read(folder: Path, manifest: dict[str, Any], content: dict[str, Any]) -> Record:
    return replace(format_4.read(folder, manifest, content), settings=settings(manifest))
