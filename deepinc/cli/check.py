"""`deepinc check`: shows how a table is read, or proposes how to read it."""

from itertools import pairwise
from pathlib import Path

from deepinc.cli.config import compose, read_settings
from deepinc.cli.source import open_source, show_study
from deepinc.data.proposal import propose
from deepinc.errors import InputError
from deepinc.results.analysis import examine
from deepinc.runs.starts import require_start
from deepinc.workers.pool import require_jobs


def _is_table(word: str) -> bool:
    return Path(word).exists() and not word.lower().endswith((".yaml", ".yml"))


def main(arguments: list[str]) -> None:
    """Run the command with the words that follow its name."""
    files = [
        word
        for before, word in pairwise(["", *arguments])
        if _is_table(word) and before not in ("--config-dir", "-cd")
    ]
    words = [word for word in arguments if word not in files]
    config = compose("fit", words + [f"data.path={file}" for file in files[:1]])
    data = config.pop("data")
    require_jobs(config.pop("jobs"))
    del config["scheduler"]
    settings = read_settings(config)
    table, origin = open_source(data)
    if origin.layout.names_nothing:
        print(propose(files if len(files) > 1 else table, origin.layout, origin.source))
        return
    if len(files) > 1:
        raise InputError("Give one main table, and name the others in the study file's records.")
    study = examine(table, origin.layout, settings)
    require_start(study, settings, origin)
    show_study(study, origin)
