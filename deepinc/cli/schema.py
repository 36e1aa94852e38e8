"""Gives Hydra the defaults of the Python API, so that each is stated once."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from joblib import effective_n_jobs
from omegaconf import OmegaConf

from deepinc.data.layout import Layout
from deepinc.learners.neural.encoders import ENCODERS
from deepinc.learners.options import Design, Training
from deepinc.settings import Settings
from deepinc.settings.descriptions import as_json, describe_encoder
from deepinc.simulation.montecarlo import Experiment

SOURCES = ("path", "dataset", "credit", "scenario", "n", "seed")
# The files in conf/ build on these.
NODES: dict[str, dict[str, Any]] = {
    "_settings": {
        name: None if name in ("deltas", "against", "learner") else value
        for name, value in Settings().record().items()
        if name not in ("encoder", "network", "trainer")
    },
    "_experiment": vars(Experiment()),
    "data/_table": dict.fromkeys(SOURCES) | as_json(vars(Layout())),
    "network/_design": vars(Design()),
    "trainer/_training": as_json(vars(Training())),
    **{f"encoder/_{name}": describe_encoder(kind()) for name, kind in ENCODERS.items()},
}


def register(configs: Path) -> None:
    """Tell Hydra the type of each setting, and of any encoder that has no file in `configs`."""
    OmegaConf.register_new_resolver("trials_at_once", effective_n_jobs, replace=True)
    for path, node in NODES.items():
        group, _, name = path.rpartition("/")
        ConfigStore.instance().store(name, node, group or None)
    for name in ENCODERS:  # a new one needs no file in conf/
        if not (configs / "encoder" / f"{name}.yaml").is_file():
            ConfigStore.instance().store(name, NODES[f"encoder/_{name}"], "encoder")
