"""`deepinc pool`: combines the fits of several imputed tables."""

import warnings
from pathlib import Path

from deepinc.api import pool
from deepinc.errors import DeepincWarning
from deepinc.runs.folder import new_folder


def main(arguments: list[str]) -> None:
    """Run the command with the words that follow its name."""
    chosen = [word.removeprefix("folder=") for word in arguments if word.startswith("folder=")]
    runs = [Path(word) for word in arguments if not word.startswith("folder=")]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeepincWarning)  # the summary has them
        result = pool(runs)
    target = result.save(chosen[-1] if chosen else new_folder(runs[0], "pooled"))
    print(f"{result.summary()}\n\nOpen {target / 'report.html'}")
