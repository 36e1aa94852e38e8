"""A run's folder: its lock, the identity of its run, and the finished work in it."""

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
from deepinc.settings.descriptions import as_json
from deepinc.version import __version__

FORMATS = {1: format_1, 2: format_2, 3: format_3, 4: format_4}
FORMAT_VERSION = max(FORMATS)
_PACKAGES = ("numpy", "scipy", "pandas", "scikit-learn", "torch", "pytorch-lightning", "hydra-core")
# All that a run writes, so that none of it can replace a file of the user's.
_RUN_FILES = (
    *(RESULT, "config.yaml", "summary.txt", "report.html", "panel.npz", "influence.npz"),
    *(f"{name}.csv" for name in ("estimates", "contrasts", "diagnostics", "counts")),
    *("figures", "tables", "weights", "partial", "tensorboard"),
)
ELSEWHERE = "Choose another folder (hydra.run.dir= on the command line), or delete this one."


@dataclass(frozen=True)
class Folder:
    """A folder that keeps a fit or a pretraining."""

    path: Path
    swept: Mapping[str, str] = field(default_factory=dict)  # the settings that a sweep varies

    @property
    def board(self) -> Path:
        """The folder for TensorBoard, which shows its path. So that holds the swept settings."""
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
    """Return whether a file in the folder can be locked. On some NFS and Lustre mounts none can.

    Releases of filelock differ there: they raise an error, report the lock as taken, or fall back
    on a marker file. So this tries a new file, whose lock nobody else can hold.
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
    """The folder of one fit. It is also the `Store` in which finished folds are kept."""

    keeps = True

    @property
    def finished(self) -> bool:
        """Whether the result has been written in full."""
        return (self.path / RESULT).exists()

    def manifest(self) -> dict[str, Any]:
        """Return run.json: the hashes, settings and versions that identify the run."""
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
        """Return the finished run, in whichever format it was saved."""
        manifest, content = self.manifest(), self._content()
        with reading(self.path / RESULT, RESTORE):
            return FORMATS[manifest["format_version"]].read(self.path, manifest, content)

    def read_settings(self) -> Settings:
        """Return the run's settings, whether or not it finished."""
        manifest = self.manifest()
        with reading(self.path / MANIFEST, RESTORE):
            return FORMATS[manifest["format_version"]].settings(manifest)

    def read_tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables that the run reported, without reading its subject-level files."""
        version, content = self.manifest()["format_version"], self._content()
        with reading(self.path / RESULT, RESTORE):
            return FORMATS[version].tables(content)

    def write(self, record: Record) -> None:
        """Save a record in the current format."""
        FORMATS[FORMAT_VERSION].write(record, self.path)

    def _content(self) -> Any:
        if not self.finished:
            raise InputError(
                f"The run in {self.path} did not finish. Run the same fit again to complete it."
            )
        return read_json(self.path / RESULT)

    def claim(
        self, study: Study, settings: Settings, origin: Origin, pooled_hash: str = ""
    ) -> None:
        """Write the manifest or, if there is one, check that it is this run's.

        `pooled_hash` tells a pooled result from the fit of its first table.
        """
        data = fingerprint(study.panel) + study.audit.digest + pooled_hash
        identity = {"data": data, "settings": settings.record(), "code": origin.code}
        if (self.path / MANIFEST).exists():
            self._require_same(data, settings, origin, study.panel.steps)
            return
        if taken := [
            name for name in (*_RUN_FILES, "pretraining.json") if (self.path / name).exists()
        ]:
            raise InputError(
                f"{self.path} already has a {taken[0]} that a run would replace. {ELSEWHERE}"
            )
        about = {"layout": as_json(vars(origin.layout)), "source": as_json(origin.source)}
        write_json(
            self.path / MANIFEST,
            {"format_version": FORMAT_VERSION, "versions": _versions(), **identity, **about},
        )

    def release(self) -> None:
        """Undo a claim under which no fold was trained, so that mended settings can use it."""
        if not self.finished and not (self.path / "weights").exists():
            shutil.rmtree(self.path / "tensorboard", ignore_errors=True)
            (self.path / MANIFEST).unlink(missing_ok=True)

    def _require_same(self, data: Any, settings: Settings, origin: Origin, steps: int) -> None:
        """Refuse a run whose data, settings or code differ from those in the manifest."""
        manifest = self.manifest()
        saved = self.read_settings().record()
        given = FORMATS[manifest["format_version"]].comparable(settings, steps).record()
        changed = [name for name, value in given.items() if saved[name] != value]
        if manifest["data"] != data or changed:
            what = f"other settings ({', '.join(changed)})" if changed else "other data"
            raise InputError(
                f"{self.path} holds a run with {what}, and was left as it is. {ELSEWHERE}"
            )
        if (
            manifest["format_version"] > 2 and manifest["code"] != origin.code
        ):  # earlier ones lack it
            raise InputError(
                f"{self.path} holds a run made with other code of your own: an encoder, callback, "
                "loss or learner, something that it uses, or the run of network.init has changed. "
                f"It was left as it is. {ELSEWHERE}"
            )
        if not self.finished and manifest["versions"]["deepinc"] != __version__:
            raise InputError(
                f"{self.path} holds a run begun by deepinc {manifest['versions']['deepinc']}. "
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
        """Give the folder for one fold's training curves, cleared of any broken attempt's."""
        folder = self.board / name
        shutil.rmtree(folder, ignore_errors=True)
        with writing(folder):
            yield folder


def new_folder(beside: Path, stem: str) -> Path:
    """Make a numbered folder inside a run's or, if that one is read-only, under outputs/."""
    for parent in (beside, Path("outputs", beside.resolve().name)):
        with suppress(OSError):
            for number in count(1):
                with suppress(FileExistsError):
                    (path := parent / f"{stem}_{number}").mkdir(parents=True)
                    return path
    raise InputError(f"Neither {beside} nor outputs/ can be written to. Name a folder=.")


def fingerprint(panel: Panel) -> str:
    """Return a hash of a panel's data, by which a folder knows its study again."""
    digest = hashlib.sha256(json.dumps([panel.times, panel.kind, panel.group_labels]).encode())
    # Each of these counts only if it is used, so that earlier runs keep their hashes.
    if panel.doses:
        digest.update(json.dumps(panel.doses.values).encode())
    if not panel.scale.ordered:
        digest.update(b"unordered")
    if panel.parts > 1:
        digest.update(f"{panel.parts} parts".encode())
    if any(panel.empty_clusters):
        digest.update(str(panel.empty_clusters).encode())
    for name, array in (panel.arrays() | (vars(panel.codes) if panel.codes else {})).items():
        if name == "unseen" and not array.any():  # format 1 had no such array
            continue
        if array.dtype.kind == "f":
            array = np.where(np.isnan(array), np.nan, array)  # NaN has several bit patterns
        digest.update(f"{name}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array).data if array.size else b"")
    return digest.hexdigest()


def _versions() -> dict[str, str]:
    versions = {"deepinc": __version__, "python": platform.python_version()}
    return versions | {name: metadata.version(name) for name in _PACKAGES}
