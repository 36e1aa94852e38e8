"""The command's forked workers give what joblib's would, and end with it."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from helpers import QUICK_WORDS

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="workers are not forked")
PROGRAM = """
import functools, os, signal, sys, threading, time
from deepinc.errors import InputError, RunError
from deepinc.workers import forked
from deepinc.workers.pool import side_by_side

def shares(number, unpicklable):
    return number, "wave" in sys.modules

def dies(number, _):
    os._exit(1)

def refuses(number, _):
    raise InputError("no")

def waits(number, _):
    print(flush=True)
    time.sleep(60)

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would ignore it
forked.allow()
for name in sys.argv[1:]:
    try:
        work = [functools.partial(globals()[name], k, threading.Lock()) for k in range(4)]
        print(list(side_by_side("", work, 2, {}, ["wave"])))
    except (InputError, RunError, KeyboardInterrupt) as error:
        print(repr(error)[:40])
"""


def start(folder, *names):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, "-c", PROGRAM, *names]
    return psutil.Popen(command, cwd=folder, start_new_session=True, **pipes)


def test_no_task_is_pickled_and_a_refusal_or_a_crash_is_reported(tmp_path):
    printed, errors = start(tmp_path, "refuses", "dies", "shares").communicate(timeout=60)
    assert printed.splitlines() == [
        "InputError('no')",
        "RunError('A worker process was killed, w",
        str([(k, True) for k in range(4)]),
    ]
    assert not errors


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
    code += "print(psutil.Process().children())"
    command = [sys.executable, "-c", code, *words, "jobs=2", "hydra.run.dir=forked"]
    assert subprocess.check_output(command, text=True).endswith("\n[]\n")
    cli(*words, "jobs=1", "hydra.run.dir=alone")
    for name in ("estimates.csv", "contrasts.csv"):
        assert Path("forked", name).read_bytes() == Path("alone", name).read_bytes()
    assert Path("forked/figures/curve.png").read_bytes().startswith(b"\x89PNG")
    forked, alone = (
        EventAccumulator(f"{run}/tensorboard/fold_2/train").Reload() for run in ("forked", "alone")
    )
    assert alone.Tags()["scalars"]
    for tag in alone.Tags()["scalars"]:
        assert [e.value for e in forked.Scalars(tag)] == [e.value for e in alone.Scalars(tag)]
