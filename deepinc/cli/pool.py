"""deepinc pool"""

import warnings
from itertools import count
from pathlib import Path

from deepinc.api import pool
from deepinc.errors import DeepincWarning


def main(arguments: list[str]) -> None:
    chosen = [word.removeprefix("folder=") for word in arguments if word.startswith("folder=")]
    runs = [Path(word) for word in arguments if not word.startswith("folder=")]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeepincWarning)  # the summary has them
        result = pool(runs)
    free = (path for k in count(1) if not (path := runs[0] / f"pooled_{k}").exists())
    target = result.save(chosen[-1] if chosen else next(free))
    print(f"{result.summary()}\n\nOpen {target / 'report.html'}")
