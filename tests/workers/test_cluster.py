"""Folds on a real Dask cluster, whose workers stand in another folder."""

import os
import threading
import time
from pathlib import Path

import joblib
import pytest
from distributed import Client, LocalCluster
from sklearn.linear_model import Ridge

import deepinc

from helpers import LINEAR, ROLE_WORDS, ROLES, balanced


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    elsewhere = tmp_path_factory.mktemp("workers")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as running, Client(running) as client:
        client.run(os.chdir, elsewhere)
        yield client, elsewhere


def test_the_command_gives_the_same_numbers_on_a_cluster(cluster, cli, monkeypatch, tmp_path):
    client, elsewhere = cluster
    balanced().to_csv("t.csv", index=False)
    stacked = LINEAR | {"learner": "ensemble", "members": ["sparse", "trees"]}
    expected = deepinc.fit("t.csv", **ROLES, **stacked, repeats=2).tidy()
    monkeypatch.delattr("deepinc.learners.ensemble._Members")  # not here
    words = ["data.path=t.csv", *ROLE_WORDS, "members=[sparse,trees]"]
    words += ["folds=2", "repeats=2", "draws=500"]
    cli(
        "fit",
        *words,
        "deltas=[0.5,1,2]",
        f"scheduler={client.scheduler.address}",
        "hydra.run.dir=run",
    )
    monkeypatch.undo()
    assert not list(elsewhere.iterdir())
    assert deepinc.load(tmp_path / "run").tidy().equals(expected)


def test_a_killed_worker_loses_nothing(cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fuse, parent = tmp_path / "fuse", os.getpid()

    class Fatal(Ridge):
        def fit(self, x, y):
            if os.getpid() != parent and not fuse.exists():
                fuse.touch()
                os._exit(1)
            return super().fit(x, y)

    options = LINEAR | {"learner": Fatal(), "repeats": 2}
    with joblib.parallel_config(backend="dask"):
        result = deepinc.fit(balanced(), **ROLES, **options, folder="run")
    assert fuse.exists()
    assert len(list(Path("run/weights").iterdir())) == 4
    assert result.tidy().equals(deepinc.fit(balanced(), **ROLES, **options).tidy())


@pytest.mark.parametrize("mishap", ["no workers", "lost"])
def test_a_lone_worker_is_used_and_a_failed_cluster_is_named(mishap, tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    started, lost = tmp_path / "started", mishap == "lost"

    class Waits(Ridge):
        def fit(self, x, y):
            started.touch()
            time.sleep(0.2)
            return super().fit(x, y)

    def shut():
        while not started.exists():
            time.sleep(0.05)
        running.close()

    with (
        LocalCluster(n_workers=int(lost), processes=False, protocol="tcp", **options) as running,
        Client(running.scheduler_address, timeout=1),
        joblib.parallel_config(backend="dask", wait_for_workers_timeout=1),
    ):
        if lost:
            threading.Thread(target=shut, daemon=True).start()
        with pytest.raises(deepinc.RunError, match=mishap):
            deepinc.fit(balanced(), **ROLES, **LINEAR | {"learner": Waits()})
