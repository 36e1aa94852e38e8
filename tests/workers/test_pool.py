"""joblib's workers: what they see, and when they end."""

import os
import subprocess
import sys
from functools import partial

import pytest

from deepinc.settings import Settings
from deepinc.workers.pool import even_jobs, side_by_side


def test_workers_end_with_a_killed_parent():
    code = (
        "import os, time; from deepinc.workers.pool import side_by_side\n"
        "def work(): print(os.getpid(), flush=True); time.sleep(60)\n"
        "list(side_by_side('', [work] * 2, 2, {}))"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as parent:
        parent.stdout.readline()
        parent.kill()
        # The pipe closes only once every process that holds it has gone.
        parent.communicate(timeout=30)
    assert parent.returncode != 0


def test_cpu_workers_see_no_gpu():
    environment = Settings().chosen_learner().worker_environment()
    tasks = [partial(os.getenv, "CUDA_VISIBLE_DEVICES")] * 2
    assert list(side_by_side("", tasks, 2, environment)) == ["", ""]
    assert not Settings(trainer={"accelerator": "gpu"}).chosen_learner().worker_environment()


@pytest.mark.parametrize(
    ("jobs", "cores", "tasks", "workers"),
    [(-1, 2, 5, 3), (-1, 2, 4, 2), (-1, 4, 5, 5), (-1, 8, 5, 5), (-1, 2, 25, 3), (2, 2, 5, 2)],
)
def test_spare_workers_are_added_only_where_they_save_a_round(
    monkeypatch, jobs, cores, tasks, workers
):
    monkeypatch.setattr("joblib.cpu_count", lambda: cores)
    monkeypatch.setattr("deepinc.workers.forked.possible", lambda: True)
    assert even_jobs(jobs, tasks) == workers
