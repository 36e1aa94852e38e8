"""The functions that users call."""

from __future__ import annotations

import inspect
import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, TypeVar

from deepinc.data.io.tables import Table
from deepinc.data.layout import Layout
from deepinc.data.proposal import propose
from deepinc.data.study import Study
from deepinc.errors import DeepincWarning, InputError, require_known
from deepinc.findings import Finding
from deepinc.result import Result
from deepinc.results.analysis import analyse, examine, prepare, prepare_pretraining
from deepinc.results.pooling import pooled
from deepinc.results.record import Origin, Record
from deepinc.results.subjects import with_encoder
from deepinc.runs.digest import code_digest
from deepinc.runs.folder import RunFolder
from deepinc.runs.pretraining import Pretraining, PretrainingFolder, run_pretraining
from deepinc.runs.starts import from_pretraining, require_start, starts_for
from deepinc.settings import Settings
from deepinc.workers.pool import require_jobs

Function = TypeVar("Function", bound=Callable[..., Any])
Folder = str | os.PathLike[str]


def _with_settings(function: Function) -> Function:
    """Show the settings in `help()`, from the dataclasses that hold their defaults."""
    signature = inspect.signature(function)
    parameters = list(signature.parameters.values())[:-1]
    for kind in (Layout, Settings):
        listed = inspect.signature(kind).parameters.values()
        parameters += [p.replace(kind=p.KEYWORD_ONLY) for p in listed]
    function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    return function


def split_options(options: dict[str, Any]) -> tuple[Layout, Settings]:
    """Divide the arguments of `fit` into those that read the table and those that fit it."""
    reading, fitting = ([f.name for f in fields(kind)] for kind in (Layout, Settings))
    require_known(options, [*reading, *fitting, "jobs", "folder"])
    return (
        Layout(**{name: options[name] for name in reading if name in options}),
        Settings(**{name: options[name] for name in fitting if name in options}),
    )


@_with_settings
def fit(table: Table, *, jobs: int = 1, folder: Folder | None = None, **options: Any) -> Result:
    """Estimate the mean outcome had everyone's odds of treatment been multiplied by each delta.

    `table` is a DataFrame or a path. Name its `id`, `time`, `treatment` and `outcome` columns, and
    the confounders in `covariates` and `baseline`. docs/settings.md explains every argument.

    Nothing is written unless `folder` is given; a broken run then goes on from its finished folds.
    Bad input raises `InputError` before any training.
    """
    layout, settings = split_options(options)
    study = prepare(table, layout, settings)
    origin = Origin.of(table, layout)
    _warn(study.audit.findings)
    result = run(study, settings, origin, jobs, None if folder is None else RunFolder(Path(folder)))
    _warn(result._record.fit_findings)
    return result


@_with_settings
def check(table: Table, *, jobs: int = 1, folder: Folder | None = None, **options: Any) -> Any:
    """Read and check a table as `fit` would, and train nothing. Print what this returns.

    It is a `Study`, with `panel` and `counts()`. With no column named, it instead describes
    the table, or a list or folder of tables, and proposes a study file.
    """
    require_jobs(jobs)
    layout, settings = split_options(options)
    if layout.names_nothing:
        return propose(table, layout, Origin.of(table, layout).source or {"path": None})
    study = examine(table, layout, settings)
    require_start(study, settings, Origin(layout))
    _warn(study.audit.findings)
    return study


@_with_settings
def pretrain(table: Table, *, folder: Folder, **options: Any) -> Pretraining:
    """Train an encoder on people outside a study. A fit then uses it as `network.init=folder`.

    Name the table's columns as for `fit`; its `treatment` and `outcome` may be absent. With dated
    tables and criteria, it trains on those whom the criteria leave out. Of a fit's other settings
    it reads `encoder`, `network.embedding`, `trainer` and `seed`. A broken run is resumed.
    """
    layout, settings = split_options(options)
    study = prepare_pretraining(table, layout, settings)
    origin = Origin.of(table, layout)
    return run_pretraining(study, settings, origin, PretrainingFolder(Path(folder)))


def load(folder: Folder) -> Result:
    """Open a saved run. No code in the folder is run."""
    return Result(RunFolder(Path(folder)).read())


def pool(results: Iterable[Result | Folder]) -> Result:
    """Combine the fits of multiply imputed tables by Rubin's rules, bands included.

    Give the results, or their run folders. They must ask the same question; seeds may differ.
    """
    if isinstance(results, Result | str | os.PathLike):
        results = [results]
    listed = list(results)
    if not all(isinstance(item, Result | str | os.PathLike) for item in listed):
        raise InputError("pool takes a list of results or run folders. Fit each table first.")
    record = pooled([(r if isinstance(r, Result) else load(r))._record for r in listed])
    _warn(record.fit_findings)
    return Result(record)


def run(
    study: Study, settings: Settings, origin: Origin, jobs: int, folder: RunFolder | None
) -> Result:
    """Fit a prepared study. A folder that holds the same run is resumed, or read."""
    require_jobs(jobs)
    starts = starts_for(study, settings, origin)
    origin = replace(origin, code=code_digest(*settings.own_code(), starts))
    others, study = study.others, replace(study, others=None)

    def analysed() -> Record:
        if others is None:
            return analyse(study, settings, origin, jobs, folder, starts=starts)
        pretraining = _pretrained_for(others, settings, origin, folder)
        made = from_pretraining(pretraining, study, settings, origin)
        return analyse(study, settings, origin, jobs, folder, starts=made)

    if folder is None:
        return Result(analysed())
    with folder.locked():
        folder.claim(study, settings, origin)
        try:
            if folder.finished:
                record = folder.read()
                if settings.has_network:  # an earlier release kept no digest of its code
                    with_encoder(record, settings.encoder)
            else:
                record = analysed()
        except InputError:
            folder.release()
            raise
        from deepinc.runs.outputs import write_run  # slow to import

        write_run(record, folder, jobs)
    return Result(record)


def _pretrained_for(
    others: Study, settings: Settings, origin: Origin, folder: RunFolder | None
) -> Pretraining:
    """Pretrain on `others`, with the fit's encoder and device but a pretraining's own budget."""
    device = {name: getattr(settings.trainer, name) for name in ("accelerator", "precision")}
    kept = None if folder is None else PretrainingFolder(folder.path / "pretraining", folder.swept)
    return run_pretraining(others, replace(settings, trainer=device), origin, kept)


def _warn(findings: Iterable[Finding]) -> None:
    for finding in findings:
        warnings.warn(finding.for_terminal, DeepincWarning, stacklevel=3)
