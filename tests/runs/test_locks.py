"""Run folders on file systems that have no locks, or that keep a dead run's."""

import errno
import os
import re
import warnings

import pytest

import deepinc
from deepinc.runs.folder import RunFolder

fcntl = pytest.importorskip("fcntl")


def without_locks(monkeypatch, number):
    def flock(descriptor, operation):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", flock)


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_folder_without_locks_is_used_with_a_warning(number, tmp_path, monkeypatch):
    without_locks(monkeypatch, number)
    folder = RunFolder(tmp_path / "new" / "run")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        with folder.locked(), folder.locked():
            assert list(folder.path.iterdir()) == []  # so a killed run leaves no lock behind
    assert [warning.category for warning in caught] == [deepinc.DeepincWarning]
    assert "has no locks" in str(caught[0].message)


def test_a_killed_runs_lock_file_does_not_block_a_folder_without_locks(tmp_path, monkeypatch):
    without_locks(monkeypatch, errno.ENOSYS)
    (tmp_path / ".lock").write_text("4242\nanother-machine\n")
    with pytest.warns(deepinc.DeepincWarning, match="has no locks"), RunFolder(tmp_path).locked():
        (tmp_path / "work").touch()
    assert (tmp_path / "work").exists()


def test_a_lock_that_is_never_freed_is_named_and_can_be_removed(tmp_path):
    lock = tmp_path.resolve() / ".lock"
    with lock.open("w") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        refusal = pytest.raises(deepinc.InputError, match=re.escape(f"remove {lock}."))
        with refusal, RunFolder(tmp_path).locked():
            pass
        lock.unlink()
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            with RunFolder(tmp_path).locked():
                assert lock.exists()
