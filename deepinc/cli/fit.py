"""deepinc fit"""

from __future__ import annotations

from dataclasses import replace
from importlib import import_module
from math import isnan
from pathlib import Path

from omegaconf import DictConfig

from deepinc.api import run
from deepinc.cli.config import in_sweep, job_folder, jobs_here, launch, read_settings, values
from deepinc.cli.source import open_study, show_study
from deepinc.crossfit import head_start
from deepinc.crossfit.workers import dask_cluster
from deepinc.data.study import Study
from deepinc.learners.neural.encoders import ENCODERS
from deepinc.report.summary import summary
from deepinc.results.question import make_grid
from deepinc.results.record import Origin
from deepinc.runs.folder import RunFolder
from deepinc.settings import Settings
from deepinc.simulation.scenarios import SCENARIOS

_TRUTH_ROWS = 800_000  # subjects x steps behind the truth that a simulated study shows
_SMALL = 2_000_000  # covariate values, past which joblib's memory maps are worth more than a start


def main(arguments: list[str]) -> None:
    launch(job, "fit", arguments)


def job(composed: DictConfig) -> float:
    """Returns the out-of-fold loss, for a sweeper to minimise."""
    with job_folder() as folder:
        config = values(composed)
        data, jobs = config.pop("data"), jobs_here(config.pop("jobs"))
        scheduler = config.pop("scheduler")
        settings = read_settings(config)
        study, origin = open_study(data, settings)
        if not in_sweep():
            show_study(study, origin)
            print(f"\nRun folder: {folder}\n", flush=True)
        if scheduler is None and jobs != 1 and _gains_from_head_start(study, settings, folder):
            import_module("deepinc.runs.outputs")  # while we would only be waiting for torch
        else:
            head_start.cancel()
        with dask_cluster(scheduler):
            result = run(study, settings, _with_truth(origin, study, settings), jobs, folder)
    if in_sweep():
        loss = (
            "no out-of-fold loss" if isnan(result.loss) else f"out-of-fold loss {result.loss:.4f}"
        )
        print(
            f"{folder}: {loss}",
            *result.warnings,
            sep="\n  Warning: ",
            flush=True,
        )
    else:
        print(summary(result._record, list(result._record.cautions)))
        print(
            f"\nOpen {folder / 'report.html'}\nBeside it: estimates.csv, contrasts.csv, figures/ "
            "and tensorboard/"
        )
    return result.loss


def _gains_from_head_start(study: Study, settings: Settings, folder: Path) -> bool:
    """One small study is still to be fitted, by our own networks on the CPU.

    A class of the user's may need cloudpickle, or a worker that ends by itself.
    """
    trainer = settings.trainer
    return (
        settings.learner == "neural"
        and trainer.accelerator == "cpu"
        and type(settings.encoder) in ENCODERS.values()
        and not (trainer.callbacks or trainer.loggers)
        and study.panel.covariates.size + study.panel.present.size < _SMALL
        and not (in_sweep() or RunFolder(folder).finished)
    )


def _with_truth(origin: Origin, study: Study, settings: Settings) -> Origin:
    layout = origin.layout  # the truth is that of the scenario's own steps and outcome
    recoded = layout.final_outcome or layout.event or layout.every or layout.until or layout.stop
    if "scenario" not in origin.source or recoded:
        return origin
    scenario, grid = SCENARIOS[origin.source["scenario"]], make_grid(study.panel, settings)
    if layout.doses or layout.dose_unit != scenario.draw(1, 0).dose_unit:
        return origin
    size = _TRUTH_ROWS // scenario.steps
    return replace(
        origin,
        truth=scenario.truth(
            grid.deltas.tolist(),
            size,
            window=grid.window,
            only=study.audit.name("only") if settings.only else None,
        ),
    )
