"""Workers that are forked from a process which went ahead give what joblib's would."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from helpers import QUICK_WORDS

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="no process goes ahead"
)
TASKS = """
import os, sys, time
from deepinc.errors import InputError

def forked(number):
    return number, "wave" in sys.modules

def dies(number):
    return os._exit(1) if number == 2 and "wave" in sys.modules else (number, None)

def refuses(number):
    raise InputError(f"forked: {'wave' in sys.modules}")

def waits(number):
    print(flush=True)
    time.sleep(60)
"""
PROGRAM = """
import functools, sys, tasks
from deepinc.crossfit import head_start
with head_start.importing(["wave"]):
    from deepinc.crossfit.workers import side_by_side
    for name in sys.argv[1:]:
        try:
            work = [functools.partial(getattr(tasks, name), k) for k in range(4)]
            print(list(side_by_side("", work, 2, {})))
        except (ValueError, KeyboardInterrupt) as error:
            print(repr(error))
"""


def start(folder, *names):
    (folder / "tasks.py").write_text(TASKS)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, "-c", PROGRAM, *names]
    return psutil.Popen(command, cwd=folder, start_new_session=True, **pipes)


def test_results_come_in_order_and_a_refusal_comes_back(tmp_path):
    printed, errors = start(tmp_path, "forked", "forked", "refuses").communicate(timeout=60)
    in_order = str([(k, True) for k in range(4)])
    assert printed.splitlines() == [in_order, in_order, "InputError('forked: True')"]
    assert not errors


def test_joblib_finishes_what_a_dead_worker_left(tmp_path):
    printed, _ = start(tmp_path, "dies", "forked").communicate(timeout=60)
    assert printed.splitlines() == [str([(k, how) for k in range(4)]) for how in (None, False)]


@pytest.mark.parametrize("how", ["kill", "ctrl-c"])
def test_nothing_outlives_the_command(tmp_path, how):
    process = start(tmp_path, "waits")
    process.stdout.readline()
    process.kill() if how == "kill" else os.killpg(process.pid, signal.SIGINT)
    # The pipes close only once every process that holds them has gone.
    printed, errors = process.communicate(timeout=30)
    assert ("KeyboardInterrupt" in printed) == (how == "ctrl-c")
    assert not errors


def test_the_command_needs_no_joblib_worker_and_writes_the_same_run(cli):
    words = ["fit", "data.n=200", *(word for word in QUICK_WORDS if word != "jobs=1")]
    code = "import sys; from deepinc.cli.main import main; main(); import psutil; "
    code += "print(psutil.Process().children(), 'torch' in sys.modules)"
    command = [sys.executable, "-c", code, *words, "jobs=2", "hydra.run.dir=forked"]
    assert subprocess.check_output(command, text=True).endswith("\n[] False\n")
    cli(*words, "jobs=1", "hydra.run.dir=alone")
    for name in ("estimates.csv", "contrasts.csv"):
        assert Path("forked", name).read_bytes() == Path("alone", name).read_bytes()
    assert Path("forked/figures/curve.png").read_bytes().startswith(b"\x89PNG")
    forked, alone = (
        EventAccumulator(f"{run}/tensorboard/fold_2").Reload() for run in ("forked", "alone")
    )
    assert alone.Tags()["scalars"]
    for tag in alone.Tags()["scalars"]:
        assert [e.value for e in forked.Scalars(tag)] == [e.value for e in alone.Scalars(tag)]
