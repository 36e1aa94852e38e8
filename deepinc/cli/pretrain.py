"""`deepinc pretrain`: trains an encoder on other people's records, for a later fit to use."""

from __future__ import annotations

from contextlib import chdir

from hydra.utils import get_original_cwd
from omegaconf import DictConfig

from deepinc.cli.config import job_folder, launch, read_settings, swept_settings, values
from deepinc.cli.source import open_source
from deepinc.results.analysis import prepare_pretraining
from deepinc.runs.pretraining import PretrainingFolder, run_pretraining


def main(arguments: list[str]) -> None:
    """Run the command with the words that follow its name."""
    launch(job, "fit", arguments)  # the same config, so that a study file serves both commands


def job(composed: DictConfig) -> float:
    """Returns the validation loss, for a sweeper to minimise."""
    with job_folder() as folder:
        config = values(composed)
        data = config.pop("data")
        del config["jobs"], config["scheduler"]
        with chdir(get_original_cwd()):  # which hydra.job.chdir=true has left
            settings = read_settings(config)
            table, origin = open_source(data)
            study = prepare_pretraining(table, origin.layout, settings)
        print(f"Pretraining on {study.panel.n:,} subjects, in {folder}", flush=True)
        kept = PretrainingFolder(folder, swept_settings())
        pretraining = run_pretraining(study, settings, origin, kept)
    print(f"{pretraining}\n\nUse it with: deepinc fit network.init={folder}", flush=True)
    return pretraining.loss
