"""A run folder's identity, and the finished work in it."""

from __future__ import annotations

import hashlib
import json
import platform
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib import metadata
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from deepinc.crossfit.job import Store
from deepinc.data.panel import Panel
from deepinc.data.study import Study
from deepinc.descriptions import as_json
from deepinc.errors import DeepincWarning, InputError
from deepinc.learners.protocol import State
from deepinc.results.record import Origin, Record
from deepinc.runs import format_1, format_2, format_3, format_4
from deepinc.runs.files import (
    MANIFEST,
    RESTORE,
    RESULT,
    read_arrays,
    read_json,
    reading,
    write_arrays,
    write_json,
    writing,
)
from deepinc.settings import Settings
from deepinc.version import __version__

FORMATS = {1: format_1, 2: format_2, 3: format_3, 4: format_4}
FORMAT_VERSION = max(FORMATS)
_PACKAGES = ("numpy", "scipy", "pandas", "scikit-learn", "torch", "pytorch-lightning", "hydra-core")
# All that a run writes, so that none of it can replace a file of the user's.
_OWN = (
    *(RESULT, "config.yaml", "summary.txt", "report.html", "panel.npz", "influence.npz"),
    *(f"{name}.csv" for name in ("estimates", "contrasts", "diagnostics", "counts")),
    *("figures", "tables", "weights", "partial", "tensorboard"),
)
ELSEWHERE = "Choose another folder (hydra.run.dir= on the command line), or delete this one."


@dataclass(frozen=True)
class Folder:
    """Where a fit or a pretraining is kept."""

    path: Path
    swept: Mapping[str, str] = field(default_factory=dict)  # the settings that a sweep varies

    @property
    def board(self) -> Path:
        """The folder for TensorBoard, which names a run by its path. So that says what is swept."""
        name = ",".join(f"{key}={value}" for key, value in self.swept.items())
        return self.path / "tensorboard" / re.sub(r"[^\w=,.+-]", "_", name, flags=re.ASCII)[:120]

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out of the folder, or warn that its file system cannot.

        The system frees the lock when its process ends, however that happens.
        """
        from filelock import FileLock, Timeout

        if self.path.is_file():
            raise InputError(f"{self.path} is a file, not a folder. Choose another name.")
        with writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            has_locks = _has_locks(self.path)
        if not has_locks:
            # A file that stood for the lock would outlive a killed run, and block its resumption.
            warnings.warn(
                f"The file system of {self.path} has no locks, so the run goes on without one. "
                "Make sure that no other run writes to this folder at the same time.",
                DeepincWarning,
                stacklevel=1,  # so that a run, which locks its folder twice, warns once
            )
            yield
            return
        lock = FileLock(self.path.resolve() / ".lock", blocking=False, is_singleton=True)
        with writing(self.path):
            try:
                lock.acquire()
            except Timeout:
                raise InputError(
                    f"Another run is writing to {self.path}. Wait for it to end, or choose another "
                    "folder (hydra.run.dir= on the command line). If no run is, as when a network "
                    f"drive keeps the lock of a machine that crashed, remove {lock.lock_file}."
                ) from None
        try:
            yield
        finally:
            with suppress(OSError):
                if lock.lock_counter == 1 and len([*self.path.iterdir()]) == 1:  # a refused run
                    Path(lock.lock_file).unlink()
            lock.release()


def _has_locks(folder: Path) -> bool:
    """Whether a file in the folder can be locked. On some NFS and Lustre mounts none can.

    Releases of filelock differ there: they raise an error, report the lock as taken, or fall back
    on a marker file. So the question is put to a new file, whose lock nobody else can hold.
    """
    try:
        import fcntl
    except ImportError:  # Windows, where filelock uses other locks
        return True
    with tempfile.TemporaryFile(dir=folder) as file:
        try:
            fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


@dataclass(frozen=True)
class RunFolder(Folder, Store):
    keeps = True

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
            return {"code": manifest.get("code", "")} | {
                key: manifest[key]
                for key in ("format_version", "versions", "data", "settings", "layout", "source")
            }

    def read(self) -> Record:
        manifest, content = self.manifest(), self._content()
        with reading(self.path / RESULT, RESTORE):
            return FORMATS[manifest["format_version"]].read(self.path, manifest, content)

    def read_settings(self) -> Settings:
        manifest = self.manifest()
        with reading(self.path / MANIFEST, RESTORE):
            return FORMATS[manifest["format_version"]].settings(manifest)

    def read_tables(self) -> dict[str, pd.DataFrame]:
        """What the run reported, without touching its subject-level files."""
        version, content = self.manifest()["format_version"], self._content()
        with reading(self.path / RESULT, RESTORE):
            return FORMATS[version].tables(content)

    def write(self, record: Record) -> None:
        FORMATS[FORMAT_VERSION].write(record, self.path)

    def _content(self) -> Any:
        if not self.finished:
            raise InputError(
                f"The run in {self.path} did not finish. Run the same fit again to complete it."
            )
        return read_json(self.path / RESULT)

    def claim(self, study: Study, settings: Settings, origin: Origin, pooled: str = "") -> None:
        """Make the folder this run's, unless it holds another. `pooled` tells pooled runs apart."""
        data = fingerprint(study.panel) + study.audit.digest + pooled
        mine = {"data": data, "settings": settings.record(), "code": origin.code}
        if (self.path / MANIFEST).exists():
            self._require_same(data, settings, origin, study.panel.steps)
            return
        if taken := [name for name in (*_OWN, "pretraining.json") if (self.path / name).exists()]:
            raise InputError(
                f"{self.path} already has a {taken[0]} that a run would replace. {ELSEWHERE}"
            )
        about = {"layout": as_json(vars(origin.layout)), "source": as_json(origin.source)}
        write_json(
            self.path / MANIFEST,
            {"format_version": FORMAT_VERSION, "versions": _versions(), **mine, **about},
        )

    def release(self) -> None:
        """Undo a claim under which no fold was trained, so that mended settings can use it."""
        if not self.finished and not (self.path / "weights").exists():
            shutil.rmtree(self.path / "tensorboard", ignore_errors=True)
            (self.path / MANIFEST).unlink(missing_ok=True)

    def _require_same(self, data: Any, settings: Settings, origin: Origin, steps: int) -> None:
        theirs = self.manifest()
        saved = self.read_settings().record()
        mine = FORMATS[theirs["format_version"]].comparable(settings, steps).record()
        changed = [name for name, value in mine.items() if saved[name] != value]
        if theirs["data"] != data or changed:
            what = f"other settings ({', '.join(changed)})" if changed else "other data"
            raise InputError(
                f"{self.path} holds a run with {what}, and was left as it is. {ELSEWHERE}"
            )
        if theirs["format_version"] > 2 and theirs["code"] != origin.code:  # earlier ones lack it
            raise InputError(
                f"{self.path} holds a run made with other code of your own: an encoder, callback, "
                "loss or learner, something that it uses, or the run of network.init has changed. "
                f"It was left as it is. {ELSEWHERE}"
            )
        if not self.finished and theirs["versions"]["deepinc"] != __version__:
            raise InputError(
                f"{self.path} holds a run begun by deepinc {theirs['versions']['deepinc']}. "
                f"{ELSEWHERE}"
            )

    def get(self, kind: str, name: str) -> State | None:
        path = self.path / kind / f"{name}.npz"
        remedy = "Delete that file and run the same fit again; only its fold is done afresh."
        return read_arrays(path, remedy) if path.exists() else None

    def has(self, kind: str, name: str) -> bool:
        return (self.path / kind / f"{name}.npz").exists()

    def put(self, kind: str, name: str, state: State) -> None:
        write_arrays(self.path / kind / f"{name}.npz", state)

    @contextmanager
    def log_folder(self, name: str) -> Iterator[Path]:
        """The curves of a broken attempt are cleared first."""
        folder = self.board / name
        shutil.rmtree(folder, ignore_errors=True)
        with writing(folder):
            yield folder


def new_folder(beside: Path, stem: str) -> Path:
    """A numbered folder inside a run's or, if that one is read-only, under outputs/."""
    for parent in (beside, Path("outputs", beside.resolve().name)):
        with suppress(OSError):
            for number in count(1):
                with suppress(FileExistsError):
                    (path := parent / f"{stem}_{number}").mkdir(parents=True)
                    return path
    raise InputError(f"Neither {beside} nor outputs/ can be written to. Name a folder=.")


def fingerprint(panel: Panel) -> str:
    digest = hashlib.sha256(json.dumps([panel.times, panel.kind, panel.group_labels]).encode())
    digest.update(json.dumps(panel.doses.values).encode() if panel.doses else b"")
    digest.update(b"" if panel.scale.ordered else b"unordered")
    digest.update(f"{panel.parts} parts".encode() if panel.parts > 1 else b"")
    digest.update(str(panel.empty_clusters).encode() if any(panel.empty_clusters) else b"")
    for name, array in (panel.arrays() | (vars(panel.codes) if panel.codes else {})).items():
        if name == "unseen" and not array.any():  # format 1 had no such array
            continue
        if array.dtype.kind == "f":
            array = np.where(np.isnan(array), np.nan, array)  # NaN has several bit patterns
        digest.update(f"{name}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array).data if array.size else b"")
    return digest.hexdigest()


def _versions() -> dict[str, str]:
    own = {"deepinc": __version__, "python": platform.python_version()}
    return own | {name: metadata.version(name) for name in _PACKAGES}
