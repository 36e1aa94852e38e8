"""A run folder's identity, and the finished work in it."""

from __future__ import annotations

import hashlib
import json
import platform
from contextlib import AbstractContextManager
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from deepinc.data.panel import Panel
from deepinc.data.study import Study
from deepinc.errors import InputError
from deepinc.learners.protocol import Monitor, State
from deepinc.records import plain
from deepinc.result import Origin
from deepinc.runs.files import RESTORE, read_arrays, read_json, reading, write_arrays, write_json
from deepinc.settings import Settings
from deepinc.version import __version__

FORMAT_VERSION = 1
MANIFEST, RESULT, FAILURE = "run.json", "result.json", "failed.txt"
_PACKAGES = ("numpy", "scipy", "pandas", "scikit-learn", "torch", "pytorch-lightning", "hydra-core")
# All that a run writes, so that none of it can replace a file of the user's.
_OWN = (
    *(RESULT, "config.yaml", "summary.txt", "report.html", "panel.npz", "influence.npz"),
    *(f"{name}.csv" for name in ("estimates", "contrasts", "diagnostics", "counts")),
    *("figures", "weights", "partial", "tensorboard"),
)
_ELSEWHERE = "Choose another folder (hydra.run.dir= on the command line), or delete this one."


@dataclass(frozen=True)
class RunFolder:
    """Also the pipeline's `Store`."""

    path: Path

    @property
    def finished(self) -> bool:
        return (self.path / RESULT).exists()

    def manifest(self) -> dict[str, Any]:
        path = self.path / MANIFEST
        if not path.exists():
            raise InputError(
                f"{self.path} holds no run: it has no {MANIFEST}. Give the folder of one fit."
            )
        with reading(path, RESTORE):
            manifest = read_json(path)
            if manifest["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{self.path} has format version {manifest['format_version']}, and this "
                    f"deepinc reads up to {FORMAT_VERSION}. Upgrade deepinc."
                )
            return {
                key: manifest[key]
                for key in ("format_version", "versions", "data", "settings", "layout", "source")
            }

    def claim(self, study: Study, settings: Settings, origin: Origin) -> None:
        """Make the folder this run's, unless it holds another."""
        mine = {"data": fingerprint(study.panel), "settings": settings.record()}
        if (self.path / MANIFEST).exists():
            self._require_same(mine)
            return
        if self.path.is_file():
            raise InputError(f"{self.path} is a file, not a folder. Choose another name.")
        if taken := [name for name in _OWN if (self.path / name).exists()]:
            raise InputError(
                f"{self.path} already has a {taken[0]} that a run would replace. {_ELSEWHERE}"
            )
        about = {"layout": plain(vars(origin.layout)), "source": plain(origin.source)}
        write_json(
            self.path / MANIFEST,
            {"format_version": FORMAT_VERSION, "versions": _versions(), **mine, **about},
        )
        self._require_same(mine)  # another run may have started at the same moment

    def _require_same(self, mine: dict[str, Any]) -> None:
        theirs = self.manifest()
        saved = Settings.from_record(theirs["settings"]).record()
        changed = [name for name, value in mine["settings"].items() if saved[name] != value]
        if theirs["data"] != mine["data"] or changed:
            what = f"other settings ({', '.join(changed)})" if changed else "other data"
            raise InputError(
                f"{self.path} holds a run with {what}, and was left as it is. {_ELSEWHERE}"
            )
        if not self.finished and theirs["versions"]["deepinc"] != __version__:
            raise InputError(
                f"{self.path} holds a run begun by deepinc {theirs['versions']['deepinc']}. "
                f"{_ELSEWHERE}"
            )

    def get(self, kind: str, name: str) -> State | None:
        path = self.path / kind / f"{name}.npz"
        remedy = "Delete that file and run the same fit again; only its fold is done afresh."
        return read_arrays(path, remedy) if path.exists() else None

    def put(self, kind: str, name: str, arrays: State) -> None:
        write_arrays(self.path / kind / f"{name}.npz", arrays)

    def monitor(self, name: str) -> AbstractContextManager[Monitor]:
        from deepinc.runs.board import loss_log  # TensorBoard is slow to import

        return loss_log(self.path / "tensorboard" / name)


def fingerprint(panel: Panel) -> str:
    digest = hashlib.sha256(json.dumps([panel.times, panel.kind, panel.group_labels]).encode())
    for name, array in panel.arrays().items():
        if array.dtype.kind == "f":
            array = np.where(np.isnan(array), np.nan, array)  # NaN has several bit patterns
        digest.update(f"{name}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array).data if array.size else b"")
    return digest.hexdigest()


def _versions() -> dict[str, str]:
    own = {"deepinc": __version__, "python": platform.python_version()}
    return own | {name: metadata.version(name) for name in _PACKAGES}
