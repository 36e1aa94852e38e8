"""Runs a function under Hydra, and turns its config into the arguments of the Python API."""

from __future__ import annotations

import logging
import math
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count, pairwise
from pathlib import Path
from typing import Any

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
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
    """Run `job` under Hydra with the named config: once, or for each job of a sweep."""
    flags, overrides = for_hydra(_with_own_encoders(arguments))
    overrides += _unswept(overrides)
    logging.getLogger("alembic").setLevel(logging.WARNING)  # Optuna's import would narrate it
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


def _unswept(overrides: list[str]) -> list[str]:
    """Return the overrides that leave only the swept settings in Hydra's name for each job."""
    with suppress(HydraException):  # Hydra will refuse it again, and say why
        parsed = OverridesParser.create().parse_overrides(overrides)
        fixed = [f"'{one.key_or_group}'" for one in parsed if not one.is_sweep_override()]
        naming = "hydra.job.config.override_dirname"
        return [f"{naming}.exclude_keys=[{','.join(fixed)}]", f"{naming}.item_sep='\t'"]
    return []


def swept_settings() -> dict[str, str]:
    """Return this job's value of each setting that its sweep varies."""
    if not in_sweep():
        return {}
    pairs = (item.partition("=") for item in HydraConfig.get().job.override_dirname.split("\t"))
    return {name.lstrip("+"): value.strip("'") for name, _, value in pairs if name}


def compose(config: str, arguments: list[str]) -> dict[str, Any]:
    """Return the composed config, without running a job or making a folder."""
    flags, overrides = for_hydra(_with_own_encoders(arguments))
    for flag, value in pairwise(flags):
        if flag in ("--config-dir", "-cd"):
            overrides.append(f"hydra.searchpath=['file://{Path(value).resolve()}']")
    with plain_errors(), hydra.initialize_config_module("deepinc.conf", version_base="1.3"):
        return values(hydra.compose(config, overrides))


def _with_own_encoders(arguments: list[str]) -> list[str]:
    """Register a config for each `encoder=module.Class`, and let its options be added.

    This is done for the command line alone, since a study file may not name code.
    """
    named = [k for word in arguments if word.startswith("encoder=") for k in word[8:].split(",")]
    own = [name for name in named if re.fullmatch(r"\w+(\.\w+)+(?<!\.yaml)", name)]
    for name in own:
        ConfigStore.instance().store(name, {"_target_": name}, "encoder")
    return [f"++{word}" if own and word.startswith("encoder.") else word for word in arguments]


def values(config: DictConfig) -> dict[str, Any]:
    """Return a config as plain dicts and lists, with its interpolations resolved."""
    found: Any = OmegaConf.to_container(config, resolve=True)
    return found


def read_settings(config: dict[str, Any]) -> Settings:
    """Return a config's settings, after building any classes of the user's that it names."""
    trainer = dict(config["trainer"])
    for name, make in (("callbacks", _built), ("loggers", _built), ("losses", _loss)):
        listed = trainer[name] if isinstance(trainer[name], list) else [trainer[name]]
        trainer[name] = [make(item) for item in listed if item is not None]
    for name in ("optimizer", "lr_scheduler"):
        if isinstance(trainer[name], dict):
            trainer[name] = _built(trainer[name], _partial_=True)
    return build(Settings, config | {"encoder": read_encoder(config), "trainer": trainer})


def read_encoder(config: dict[str, Any]) -> Any:
    """Return a built-in encoder's options, or a function that builds the user's own."""
    node = config["encoder"]
    return _built(node, _partial_=True) if "_target_" in node else node


def _loss(node: Any) -> Any:
    """Return a term of `trainer.losses`: an instance of a class, or a function with its options."""
    bound = _built(node, _partial_=True)
    return _built(node) if isinstance(bound.func, type) else bound


def _built(node: Any, **options: Any) -> Any:
    if not isinstance(node, dict) or "_target_" not in node:
        raise InputError(f"{node!r} must name a class, as in {{_target_: package.Class}}.")
    try:
        return hydra.utils.instantiate(node, _convert_="all", **options)
    except HydraException as error:
        cause = error.__cause__
        why = "cannot be imported. Put its folder on PYTHONPATH"
        if not isinstance(cause, ImportError | None):
            why = f"cannot be built ({cause}). Mend its settings"
        raise InputError(f"{node['_target_']} {why}.") from None


def in_sweep() -> bool:
    """Say whether this job is one of a sweep."""
    return HydraConfig.get().mode == RunMode.MULTIRUN


def objective(loss: float) -> float:
    """Return the loss for a sweeper. A search cannot be told of NaN, so that trial fails."""
    if math.isnan(loss) and in_sweep() and "optuna" in HydraConfig.get().sweeper["_target_"]:
        reason = (
            "This trial has no out-of-fold loss to minimise. Search with an estimator that holds "
            "subjects out, such as the default."
        )
        print(reason, file=sys.stderr)
        raise InputError(reason)
    return loss


def jobs_here(jobs: int) -> int:
    """Return the workers for this job: one, if Hydra's joblib launcher already fills the cores."""
    return (
        1
        if jobs == -1 and in_sweep() and "joblib" in HydraConfig.get().launcher["_target_"]
        else jobs
    )


def _unused(folder: Path) -> Path:
    """Return this job's folder if it is empty, or else make the next free one.

    A search that is taken up again numbers its jobs from 0, where its earlier trials lie.
    """
    if not any(folder.iterdir()):
        return folder
    for number in count(int(folder.name)):
        with suppress(FileExistsError):
            (folder := folder.with_name(str(number))).mkdir()
            break
    return folder


@contextmanager
def job_folder() -> Iterator[Path]:
    """Give this job's folder. If a sweep's job fails, leave the reason there for `compare`."""
    folder = Path(HydraConfig.get().runtime.output_dir)
    if in_sweep() and HydraConfig.get().sweeper.get("storage") and folder.name.isdigit():
        folder = _unused(folder)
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
