"""Runs a function under Hydra, and turns its config into the arguments of the Python API."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields
from itertools import pairwise
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from deepinc.cli.arguments import for_hydra
from deepinc.cli.schema import NODES
from deepinc.descriptions import flatten
from deepinc.errors import InputError, RunError, suggest
from deepinc.runs.files import FAILURE, RESULT, write_text
from deepinc.settings import Settings, build

_CONFIGS = "pkg://deepinc.conf"


class _PastHydra(BaseException):
    """Carries an error out of a job, since Hydra adds a line of its own to any `Exception`."""


def launch(job: Callable[[DictConfig], Any], config: str, arguments: list[str]) -> None:
    flags, overrides = for_hydra(arguments)
    before = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    # Hydra reads the process's own arguments, and would print a traceback and exit by itself.
    sys.argv, os.environ["HYDRA_FULL_ERROR"] = ["deepinc", *flags, *overrides], "1"
    try:
        with _plain_errors():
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
    with _plain_errors(), hydra.initialize_config_module("deepinc.conf", version_base="1.3"):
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
            raise _PastHydra(error) from None
        raise


@contextmanager
def _plain_errors() -> Iterator[None]:
    try:
        yield
    except _PastHydra as carrier:
        raise carrier.args[0] from None
    except MissingConfigException as error:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        if group.startswith("hydra") and re.search("joblib|submitit|optuna", name):
            raise InputError(
                f"{name} is a Hydra plugin. Install deepinc with its [sweeps] extra."
            ) from None
        options = [option for option in error.options or () if not option.startswith("_")]
        raise InputError(
            f"{group or 'The config'} cannot be {name!r}. {suggest(name, options)}"
        ) from None
    except (HydraException, OmegaConfBaseException) as error:
        if unknown := re.match(r"Could not override '(.*?)'", str(error)):
            raise InputError(
                f"There is no setting {unknown[1]!r} here. {_nearest(unknown[1])}"
            ) from None
        if "Ambiguous value" in str(error):
            raise InputError(
                f"{str(error).splitlines()[0]}. Write a list in brackets, as in 'deltas=[0.5,2]', "
                "or add -m to `deepinc fit` to sweep over the values."
            ) from None
        raise InputError(f"The settings cannot be read: {str(error).splitlines()[0]}") from None
    except Exception as error:
        if advice := _plugin_advice(error):
            raise advice from None
        raise


def _plugin_advice(error: Exception) -> Exception | None:
    """Known by their modules, since the plugins are an extra that may not be installed."""
    package, text = type(error).__module__.partition(".")[0], str(error).strip()
    if isinstance(error, RuntimeError) and 'Could not detect "srun"' in text:
        return InputError(
            "This machine has no Slurm: the command srun is not on the PATH. Run it on a cluster's "
            "login node, or give hydra/launcher=local."
        )
    if package == "submitit":
        return RunError(f"Slurm did not run the job: {text}\nCheck the hydra.launcher settings.")
    if package == "sqlalchemy":
        return InputError(
            f"hydra.sweeper.storage cannot be used: {text.splitlines()[0]}. Give a database URL, "
            "such as sqlite:///search.db."
        )
    if isinstance(error, OSError):
        return RunError(
            f"Cannot use {error.filename}: {error.strerror}. Mend that, or choose another folder."
        )
    return None


def _nearest(name: str) -> str:
    known = [
        *(f.name for f in fields(Settings)),
        "jobs",
        "scheduler",
        *NODES["_experiment"],
        "hydra.run.dir",
    ]
    known += flatten(NODES["_settings"]["network"], "network.")
    for group, node in (
        ("data", "data/_table"),
        ("trainer", "trainer/_training"),
        ("encoder", "encoder/_transformer"),
    ):
        known += flatten(NODES[node], f"{group}.")
    known = [key for key in known if key != name]
    same = [key for key in known if key.rpartition(".")[2] == name.rpartition(".")[2]]
    return f"Did you mean {same[0]!r}?" if same else suggest(name, known)
