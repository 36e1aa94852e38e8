"""deepinc study"""

from __future__ import annotations

from dataclasses import fields

from omegaconf import DictConfig

from deepinc.cli.config import in_sweep, job_folder, jobs_here, launch, read_settings, values
from deepinc.runs.files import write_csv
from deepinc.simulation.montecarlo import STUDY_DELTAS, Experiment, by_cell, pooled, run_studies


def main(arguments: list[str]) -> None:
    launch(job, "study", arguments)


def job(composed: DictConfig) -> None:
    with job_folder() as folder:
        config = values(composed)
        experiment = Experiment(
            **{field.name: config.pop(field.name) for field in fields(Experiment)}
        )
        jobs = jobs_here(config.pop("jobs"))
        settings = read_settings(config | {"deltas": config["deltas"] or STUDY_DELTAS})
        if experiment.parts > 1 and in_sweep():
            folder = folder.parent  # the parts pool their studies
        cells = run_studies(experiment, settings, folder, jobs)
        table = by_cell(cells)
        write_csv(folder / "summary.csv", table)
    done = cells["study"].nunique()
    print(
        f"{experiment.scenario}, n = {experiment.n}: {done} of {experiment.studies} studies. At "
        "the last time:"
    )
    print(
        table[table["time"] == table["time"].max()].to_string(
            index=False, float_format="{:.3f}".format
        )
    )
    for name, value in pooled(cells).items():
        print(f"Over all times, {name}: {value:.3f}".replace("nan", "none"))
    print(f"Every time and delta: {folder / 'summary.csv'}")
