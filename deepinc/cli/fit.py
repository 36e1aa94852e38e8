"""`deepinc fit`: fits a study, and writes its run folder."""

from __future__ import annotations

from contextlib import chdir
from dataclasses import replace
from functools import partial
from math import isnan

import numpy as np
from hydra.utils import get_original_cwd
from omegaconf import DictConfig

from deepinc.api import run
from deepinc.cli.config import (
    in_sweep,
    job_folder,
    jobs_here,
    launch,
    objective,
    read_settings,
    swept_settings,
    values,
)
from deepinc.cli.source import open_study, show_study
from deepinc.data.study import Study
from deepinc.report.summary import summary
from deepinc.results.question import make_grid
from deepinc.results.record import CONTROLS, Origin
from deepinc.runs.folder import RunFolder
from deepinc.settings import Settings
from deepinc.simulation.montecarlo import has_truth
from deepinc.simulation.scenarios import find_scenario
from deepinc.workers import forked
from deepinc.workers.cluster import dask_cluster
from deepinc.workers.pool import side_by_side

_TRUTH_ROWS = 800_000  # subjects x steps behind the truth that a simulated study shows


def main(arguments: list[str]) -> None:
    """Run the command with the words that follow its name."""
    launch(job, "fit", arguments)


def job(composed: DictConfig) -> float:
    """Run one fit, and return its out-of-fold loss for a sweeper to minimise."""
    with job_folder() as folder:
        config = values(composed)
        data, jobs = config.pop("data"), jobs_here(config.pop("jobs"))
        scheduler = config.pop("scheduler")
        with chdir(get_original_cwd()):  # which hydra.job.chdir=true has left
            settings = read_settings(config)
            study, origin = open_study(data, settings)
        if not in_sweep():
            show_study(study, origin)
            print(f"\nRun folder: {folder}\n", flush=True)
        kept = RunFolder(folder, swept_settings())
        origin = _with_truth(origin, study, settings, jobs)
        with dask_cluster(scheduler):
            result = run(study, settings, origin, jobs, kept)
    if in_sweep():
        loss = (
            "no out-of-fold loss" if isnan(result.loss) else f"out-of-fold loss {result.loss:.4f}"
        )
        print(f"{folder}: {loss}", *result.warnings, sep="\n  Warning: ", flush=True)
    else:
        # The table's findings were printed before the fit, and only the serious ones are repeated.
        record = result._record
        serious = [finding for finding in study.audit.findings if finding.is_serious]
        findings = sorted([*serious, *record.fit_findings], key=lambda f: f.key != CONTROLS)
        print(summary(record, [replace(f, text=f.for_terminal, remedy="") for f in findings]))
        print(
            f"\nOpen {folder / 'report.html'}\nBeside it: estimates.csv, contrasts.csv, figures/ "
            "and tensorboard/"
        )
    return objective(result.loss)


def _with_truth(origin: Origin, study: Study, settings: Settings, jobs: int) -> Origin:
    """Add the true curve to the origin of a simulated study, if its scenario knows it."""
    layout = origin.layout  # the truth is that of the scenario's own steps and outcome
    recoded = layout.final_outcome or layout.event or layout.every or layout.until or layout.stop
    recoded = recoded or layout.eligible or layout.trials or layout.has_several_outcomes
    if "scenario" not in origin.source or recoded or not has_truth(study, settings):
        return origin
    scenario, grid = find_scenario(origin.source["scenario"]), make_grid(study.panel, settings)
    if layout.doses or layout.treated or layout.dose_unit != scenario.draw(1, 0).dose_unit:
        return origin
    only = study.audit.name("only") if settings.only else None
    truth = partial(scenario.truth, n=_TRUTH_ROWS // scenario.steps, window=grid.window, only=only)
    tasks = [partial(truth, [delta]) for delta in grid.deltas.tolist()]
    learner = settings.chosen_learner()
    curves = side_by_side("Simulating the truth", tasks, jobs, learner.worker_environment(), ())
    first = next(curves)  # this starts the workers, which go on while torch is imported
    forked.preload(learner.worker_imports())
    return replace(origin, truth=np.hstack([first, *curves]))
