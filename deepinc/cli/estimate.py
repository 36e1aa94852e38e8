"""`deepinc estimate`: answers a new question from a saved run, without training again."""

from itertools import pairwise
from pathlib import Path

from deepinc.api import load
from deepinc.cli.arguments import plain_settings
from deepinc.cli.config import compose, read_encoder
from deepinc.errors import InputError
from deepinc.runs.folder import new_folder

_FLAGS = ("--config-dir", "-cd")


def main(arguments: list[str]) -> None:
    """Run the command with the words that follow its name."""
    naming = [
        word
        for before, word in pairwise(["", *arguments])
        if before in _FLAGS or word.lstrip("+").startswith((*_FLAGS, "encoder=", "encoder."))
    ]
    words = [word for word in arguments if word not in naming]
    if not words:
        raise InputError(
            "Give the run's folder, as in: deepinc estimate FOLDER 'deltas=[0.8,1.25]'"
        )
    folder, encoder = Path(words[0]), read_encoder(compose("fit", naming)) if naming else None
    changes = {"jobs": -1, "encoder": encoder, **plain_settings(words[1:])}
    chosen = changes.pop("folder", None)
    saved = load(folder)
    if isinstance(changes.get("labels"), dict):  # labels.x= leaves the others as they are
        changes["labels"] = {**(saved._record.settings.labels or {}), **changes["labels"]}
    result = saved.estimate(**changes)
    target = result.save(new_folder(folder, "estimate") if chosen is None else str(chosen))
    print(f"{result.summary()}\n\nOpen {target / 'report.html'}")
