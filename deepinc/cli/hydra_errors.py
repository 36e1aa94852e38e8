"""Turns the errors of Hydra and its plugins into messages that name a remedy."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields

from hydra.errors import HydraException, MissingConfigException
from omegaconf.errors import OmegaConfBaseException

from deepinc.cli.schema import NODES
from deepinc.errors import InputError, RunError, suggest
from deepinc.settings import Settings
from deepinc.settings.descriptions import flatten


class PastHydra(BaseException):
    """Carries an error out of a job, since Hydra adds a line of its own to any `Exception`."""


@contextmanager
def plain_errors() -> Iterator[None]:
    """Turn Hydra's errors into deepinc's own, which name the cause and the remedy."""
    try:
        yield
    except PastHydra as carrier:
        raise carrier.args[0] from None
    except MissingConfigException as error:
        if error.missing_cfg_file is None:  # the whole package of configs, not one of them
            raise InputError(
                "deepinc's configs cannot be found, since Python has imported it from a clone and "
                "not from where it is installed. Run the command `deepinc` in place of "
                "`python -m deepinc`, or run it from another folder."
            ) from None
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
    if isinstance(error, ValueError) and re.match("No trials are completed|Record does not", text):
        return InputError("Every trial of the search failed. Mend the failures above.")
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
    for group, node in (
        ("data", "data/_table"),
        ("network", "network/_design"),
        ("trainer", "trainer/_training"),
        ("encoder", "encoder/_transformer"),
    ):
        known += flatten(NODES[node], f"{group}.")
    known = [key for key in known if key != name]
    same = [key for key in known if key.rpartition(".")[2] == name.rpartition(".")[2]]
    return f"Did you mean {same[0]!r}?" if same else suggest(name, known)
