"""`deepinc study`: fits many simulated studies, and scores them against the truth."""

from __future__ import annotations

from dataclasses import fields

from omegaconf import DictConfig

from deepinc.cli.config import (
    in_sweep,
    job_folder,
    jobs_here,
    launch,
    objective,
    read_settings,
    values,
)
from deepinc.runs.files import write_csv
from deepinc.simulation.montecarlo import STUDY_DELTAS, Experiment, run_studies
from deepinc.simulation.studies import by_cell, pooled

_TITLES = {
    "summary": "At the last time:",
    "contrasts": "The {settings.scale} against delta = {settings.against:g}:",
    "heads": "Each head's error against the true nuisance, {error:.4f} in all:",
}
_MOST_WARNINGS = 5


def main(arguments: list[str]) -> None:
    """Run the command with the words that follow its name."""
    launch(job, "study", arguments)


def job(composed: DictConfig) -> float:
    """Returns the heads' summed error, for a sweeper to minimise."""
    with job_folder() as folder:
        config = values(composed)
        experiment = Experiment(
            **{field.name: config.pop(field.name) for field in fields(Experiment)}
        )
        jobs = jobs_here(config.pop("jobs"))
        settings = read_settings(config | {"deltas": config["deltas"] or STUDY_DELTAS})
        if experiment.parts > 1 and in_sweep():
            folder = folder.parent  # the parts pool their studies
        studies = run_studies(experiment, settings, folder, jobs)
        tables = {"summary": by_cell(studies.cells), "contrasts": by_cell(studies.contrasts)}
        tables |= {"heads": studies.heads(), "warnings": studies.warnings()}
        for name, table in tables.items():
            write_csv(folder / f"{name}.csv", table)
    done, error = len(studies.warned), float(studies.error.mean())
    print(f"{experiment.scenario}, n = {experiment.n}: {done} of {experiment.studies} studies.")
    for name, title in _TITLES.items():
        table = tables[name]
        table = table[table["time"] == table["time"].max()] if "time" in table else table
        if len(table):
            print(title.format(error=error, settings=settings))
            print(table.to_string(index=False, float_format="{:.3f}".format))
    for name, value in pooled(studies.cells).items():
        print(f"Over all times, {name}: {value:.3f}".replace("nan", "none"))
    for share, text in tables["warnings"].head(_MOST_WARNINGS).to_numpy():
        print(f"Warning in {share:.0%} of the studies, as in: {text}")
    print(
        f"Every time and delta: {folder / 'summary.csv'}. Beside it: contrasts, heads and warnings."
    )
    return objective(error)
