"""deepinc estimate"""

from itertools import count
from pathlib import Path

from deepinc.api import load
from deepinc.cli.arguments import plain_settings
from deepinc.errors import InputError


def main(arguments: list[str]) -> None:
    if not arguments:
        raise InputError(
            "Give the run's folder, as in: deepinc estimate FOLDER 'deltas=[0.8,1.25]'"
        )
    folder = Path(arguments[0])
    result = load(folder).estimate(**{"jobs": -1, **plain_settings(arguments[1:])})
    target = next(path for k in count(1) if not (path := folder / f"estimate_{k}").exists())
    print(f"{result.summary()}\n\nOpen {result.save(target) / 'report.html'}")
