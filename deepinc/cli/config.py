"""Runs a function under Hydra, and turns its config into the arguments of the Python API."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from deepinc.cli.arguments import for_hydra
from deepinc.cli.hydra_errors import PastHydra, plain_errors
from deepinc.errors import InputError, RunError
from deepinc.runs.files import FAILURE, RESULT, write_text
from deepinc.settings import Settings, build

_CONFIGS = "pkg://deepinc.conf"


def launch(job: Callable[[DictConfig], Any], config: str, arguments: list[str]) -> None:
    flags, overrides = for_hydra(arguments)
    before = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    # Hydra reads the process's own arguments, and would print a traceback and exit by itself.
    sys.argv, os.environ["HYDRA_FULL_ERROR"] = ["deepinc", *flags, *overrides], "1"
    try:
        with plain_errors():
            hydra.main(_CONFIGS, config, version_base="1.3")(job)()
    finally:
        sys.argv = before[0]
        if before[1] is None:
            del os.environ["HYDRA_FULL_ERROR"]


def compose(config: str, arguments: list[str]) -> dict[str, Any]:
    """The config alone: no job is run and no folder is made."""
    flags, overrides = for_hydra(arguments)
    for flag, value in pairwise(flags):
        if flag in ("--config-dir", "-cd"):
            overrides.append(f"hydra.searchpath=['file://{Path(value).resolve()}']")
    with plain_errors(), hydra.initialize_config_module("deepinc.conf", version_base="1.3"):
        return values(hydra.compose(config, overrides))


def values(config: DictConfig) -> dict[str, Any]:
    found: Any = OmegaConf.to_container(config, resolve=True)
    return found


def read_settings(config: dict[str, Any]) -> Settings:
    """Classes of the user's own are named in a config of their own, and built here."""
    if "_target_" in config["encoder"]:
        config = config | {"encoder": _built(config["encoder"], _partial_=True)}
    trainer = dict(config["trainer"])
    for name in ("callbacks", "loggers"):
        listed = trainer[name] if isinstance(trainer[name], list) else [trainer[name]]
        trainer[name] = [_built(item, _convert_="all") for item in listed if item is not None]
    return build(Settings, config | {"trainer": trainer})


def _built(node: Any, **options: Any) -> Any:
    if not isinstance(node, dict) or "_target_" not in node:
        raise InputError(f"{node!r} must name a class, as in {{_target_: package.Class}}.")
    try:
        return hydra.utils.instantiate(node, **options)
    except HydraException as error:
        cause = error.__cause__
        why = "cannot be imported. Put its folder on PYTHONPATH"
        if not isinstance(cause, ImportError | None):
            why = f"cannot be built ({cause}). Mend its settings"
        raise InputError(f"{node['_target_']} {why}.") from None


def in_sweep() -> bool:
    return HydraConfig.get().mode == RunMode.MULTIRUN


def jobs_here(jobs: int) -> int:
    """Hydra's joblib launcher fills the cores itself, so each of its jobs then takes one."""
    return (
        1
        if jobs == -1 and in_sweep() and "joblib" in HydraConfig.get().launcher["_target_"]
        else jobs
    )


@contextmanager
def job_folder() -> Iterator[Path]:
    """In a sweep, a failed job leaves its reason for `deepinc compare` to name."""
    folder = Path(HydraConfig.get().runtime.output_dir)
    try:
        yield folder
    except Exception as error:
        if in_sweep() and not (folder / RESULT).exists():
            print(f"Job {folder.name} failed: {error}", file=sys.stderr)
            with suppress(RunError):
                write_text(folder / FAILURE, f"{error}\n")
        with suppress(OSError):
            folder.rmdir()  # Hydra made it, and it is empty
        if not in_sweep() and isinstance(error, InputError | RunError):
            raise PastHydra(error) from None
        raise
