"""The command line: its configs, its sweeps and its messages."""

import html
import re
import shlex
import sqlite3
import subprocess
import sys
from contextlib import closing
from importlib.resources import files
from pathlib import Path

import pandas as pd
import pytest
import torch

import deepinc
from deepinc.cli.config import compose, read_settings
from deepinc.cli.help import COMMANDS
from deepinc.cli.source import open_study
from deepinc.settings import Settings

from helpers import LINEAR, QUICK, QUICK_WORDS, ROLE_WORDS, ROLES, balanced

CONFIGS = [
    f"{group}={path.name.removesuffix('.yaml')}"
    for group in ("data", "encoder", "network", "trainer")
    for path in (files("deepinc.conf") / group).iterdir()
]


@pytest.mark.parametrize("choice", CONFIGS)
def test_every_config_composes_and_instantiates(choice):
    config = compose("fit", [choice])
    data, *_ = map(config.pop, ("data", "jobs", "scheduler"))
    settings = read_settings(config)
    assert settings.encoder(4)(torch.zeros(2, 3, 4)).shape[:2] == (2, 3)
    assert open_study(data, settings)[0].panel.n >= 545


@pytest.mark.parametrize(
    ("choice", "plugin"),
    [
        ("launcher=local", "JoblibLauncher"),
        ("launcher=slurm", "SlurmLauncher"),
        ("sweeper=search", "OptunaSweeper"),
    ],
)
def test_the_plugin_configs_compose(cli, choice, plugin):
    assert plugin in cli("fit", f"hydra/{choice}", "--cfg", "hydra")


def test_a_clone_that_hides_the_installed_package_is_named(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "deepinc.conf", None)
    for command in ("fit", "check"):
        assert "imported it from a clone" in cli(command, status=2)


def test_a_search_outlives_a_failure_and_goes_on_with_new_trials(cli):
    words = ["fit", "-m", "hydra/sweeper=search", "hydra.sweeper.n_trials=2", "data.n=60"]
    words += [*QUICK_WORDS, "learner=sparse", "hydra.sweeper.study_name=mine", "hydra.sweep.dir=s"]
    assert "database URL" in cli(*words, "hydra.sweeper.storage=search.db", status=2)
    assert "Every trial" in cli(*words, "hydra.sweeper.storage=sqlite:///s.db", "folds=1", status=2)
    cli(*words, "hydra.sweeper.storage=sqlite:///s.db")
    with closing(sqlite3.connect("s.db")) as database:
        states = database.execute("select state from trials").fetchall()
        query = "select distinct param_value from trial_params where param_name like '%rate'"
        assert len(database.execute(query).fetchall()) == 4
    assert states == [("FAIL",)] * 2 + [("COMPLETE",)] * 2
    assert sorted(path.parent.name for path in Path("s").glob("*/run.json")) == ["2", "3"]


def test_slurm_is_refused_where_there_is_none(cli, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert "hydra/launcher=local" in cli("fit", "-m", "hydra/launcher=slurm", "seed=1,2", status=2)


def test_the_command_line_has_pythons_defaults():
    config = compose("fit", [])
    del config["data"], config["jobs"], config["scheduler"]
    assert read_settings(config) == Settings()
    for name in ("lstm", "transformer"):
        assert Settings(encoder=compose("fit", [f"encoder={name}"])["encoder"]) == Settings(
            encoder=name
        )


def test_experiments_and_debugging_set_settings_that_the_line_overrides():
    config = compose("fit", ["experiment=final", "debug=default", "folds=3"])
    assert (config["trainer"]["networks"], config["trainer"]["max_epochs"], config["folds"]) == (
        3,
        1,
        3,
    )
    assert compose("study", ["experiment=ablation", "network=none"])["learner"] == "sparse"


def test_the_command_gives_pythons_numbers_and_its_report_repeats_it(cli):
    table = balanced().rename(columns={"x": "wt (kg), é", "a": "true", "y": "${y}", "time": "1"})
    table.to_csv("my data, [é].csv", index=False)
    words = [
        "data.path=my data, [é].csv",
        "data.id=id",
        "data.time=1",
        "data.treatment=true",
        "data.outcome=${y}",
    ]
    printed = cli(
        "fit", *words, 'data.covariates=["wt (kg), é"]', *QUICK_WORDS, "hydra.run.dir=run (é), 1"
    )
    assert "Lightning" not in printed
    expected = deepinc.fit(balanced(), **ROLES, **QUICK).tidy()
    assert deepinc.load("run (é), 1").tidy().equals(expected)
    page = Path("run (é), 1/report.html").read_text(encoding="utf-8")
    command = shlex.split(html.unescape(re.search("<pre>(.*)</pre>", page)[1]))
    # A folder accepts only its own run, so these prove that data and settings came through.
    cli(*command[1:], "hydra.run.dir=run (é), 1")
    cli("fit", "run (é), 1/config.yaml", "hydra.run.dir=run (é), 1")


@pytest.mark.parametrize(
    "name",
    ["it's", 'a"b', "a\\b", "\\${x}", "a=b", "dose [mg]", "f(a, b)", "1e3", "null ", "#1", "体重"],
)
def test_any_column_name_survives_hydra(name):
    data = compose("fit", [f"data.outcome={name}", f"data.baseline=[{name},z]"])["data"]
    assert (data["outcome"], data["baseline"]) == (name, [name.strip(), "z"])


def test_a_study_file(cli):
    Path("study").mkdir()
    balanced().rename(columns={"id": "no"}).to_csv("study/t.csv", index=False)
    Path("study/s.yaml").write_text(
        "data: {path: t.csv, id: no, time: time, treatment: a, outcome: y}\nfolds: 30\n"
    )
    assert "too few" in cli("check", "study/s.yaml", status=2)
    assert "40 subjects, 3 steps" in cli("check", "study/s.yaml", "folds=2")
    assert not Path("outputs").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fti", "Did you mean 'fit'?"),
        ("fit fold=2", "Did you mean 'folds'?"),
        ("fit +fold=2", "Did you mean 'folds'?"),
        ("fit data.outcom=y", "Did you mean 'data.outcome'?"),
        ("check path=t.csv", "Did you mean 'data.path'?"),
        ("fit encoder=lsmt", "Did you mean 'lstm'?"),
        ("fit deltas=0.5,2", "in brackets"),
        ("fit deltas=[1", "cannot be read"),
        ("fit folds=two", "folds must be a whole number"),
        ("fit t.csv", "data.path=FILE"),
        ("fit data.id=nr", "no table is"),
        ("study scenario=clinik", "Did you mean 'clinic'?"),
        ("estimate nowhere", "holds no run"),
        ("compare .", "no runs"),
    ],
)
def test_mistakes_get_a_short_message(cli, words, message):
    printed = cli(*words.split(), status=2)
    assert message in printed
    assert len(printed.splitlines()) == 1
    assert not list(Path().glob("outputs/*"))


@pytest.mark.parametrize("command", COMMANDS)
def test_help(cli, command):
    assert f"deepinc {command} " in cli("--help")
    assert f"deepinc {command} " in cli(command, "--help")


def test_help_check_refusals_and_other_learners_load_no_torch(tmp_path):
    calls = [["--help"], ["check"], ["fit", "folds=1"], ["fit", "data.path=x"]]
    calls += [["fit", "learner=sparse", "data.n=60", "folds=2", "deltas=[2]", "jobs=2"]]
    # As the command starts, with a hook that would also catch the import in a forked worker.
    code = f"""
import os, sys
from deepinc.cli.main import main
import deepinc.report.figures
deepinc.report.figures.all_figures = lambda contents: {{}}
sys.addaudithook(lambda event, a: event == "import" and a[0] == "torch" and os.write(1, b"TORCH"))
print([main() for sys.argv[1:] in {calls}])
"""
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, cwd=tmp_path
    )
    assert done.stdout.endswith("[0, 0, 2, 2, 0]\n")
    assert "TORCH" not in done.stdout


def test_a_sweep_is_ranked_by_loss_and_its_failures_are_named(cli):
    balanced(80).to_csv("t.csv", index=False)
    words = ["fit", "-m", "data.path=t.csv", *ROLE_WORDS, *QUICK_WORDS]
    cli(*words, "encoder=gru,transformer", "encoder.hidden=5", "hydra.sweep.dir=sweep/a", status=2)
    cli(*words, "learner=linear", "hydra.sweep.dir=sweep/b")
    assert re.search(r"a/1: encoder.hidden \(5\) must be a multiple", cli("compare", "sweep"))
    ranking = pd.read_csv("sweep/compare.csv")
    assert set(ranking["learner"]) == {"ensemble", "linear"}
    assert ranking["loss"].is_monotonic_increasing
    assert ranking["loss"].tolist() == pytest.approx(
        [deepinc.load(f"sweep/{run}").loss for run in ranking["run"]]
    )
    assert Path("sweep/compare.png").exists()


def test_equal_losses_share_a_rank(cli):
    for estimator in ("efficient", "sdr"):
        deepinc.fit(balanced(), **ROLES, **LINEAR, estimator=estimator, folder=f"runs/{estimator}")
    cli("compare", "runs")
    assert pd.read_csv("runs/compare.csv")["rank"].tolist() == [1, 1]


def test_a_simulated_truth_finds_columns_in_any_letter_case(cli):
    words = ["learner=linear", "folds=2", "deltas=[2]", "jobs=1", "only=HIGH"]
    assert "truth" in cli("fit", "data.n=200", *words)
    cli("study", "scenario=single", "studies=1", "population=1000", "by=SMOKER", *words)
    assert len(pd.read_csv(next(Path("outputs").glob("*/truth.csv")))) == 3


def test_a_study_resumes_and_refuses_other_settings(cli):
    words = [
        "study",
        "scenario=single",
        "n=300",
        "learner=linear",
        "folds=2",
        "population=50000",
        "draws=200",
        "jobs=1",
        "hydra.run.dir=s",
    ]
    cli(*words, "studies=2")
    written = Path("s/studies/1.csv").stat().st_mtime_ns
    assert "8 of 8 studies" in cli(*words, "studies=8")
    assert Path("s/studies/1.csv").stat().st_mtime_ns == written
    summary = pd.read_csv("s/summary.csv")
    estimates = pd.concat(map(pd.read_csv, Path("s/studies").iterdir())).groupby("delta")[
        "estimate"
    ]
    assert summary["bias"].tolist() == pytest.approx(
        (estimates.mean().to_numpy() - summary["truth"]).tolist()
    )
    assert (summary["bias"].abs() < 4 * summary["bias_mc_error"]).all()
    assert "another folds" in cli(*words, "folds=3", status=2)


def test_a_setting_of_the_table_can_be_typed_as_a_message_gives_it():
    data = compose("fit", ["gaps=carry", "event=[1]"])["data"]
    assert (data["gaps"], data["event"]) == ("carry", ["1"])


def test_a_bare_import_reaches_every_public_name_and_package():
    code = (
        "import sys, deepinc; assert 'numpy' not in sys.modules\n"
        "assert {*deepinc.__all__} <= {*dir(deepinc)} and not hasattr(deepinc, 'fits')\n"
        "print(deepinc.estimation.grid.Grid.__name__, deepinc.encoders.__name__)\n"
        "from deepinc import *; print(fit.__name__, plan.__name__, Result.__name__)"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed.split() == ["Grid", "deepinc.encoders", "fit", "plan", "Result"]


def test_a_search_without_a_loss_says_so(cli):
    words = ["fit", "-m", "hydra/sweeper=search", "hydra.sweeper.n_trials=1", "data.n=60"]
    printed = cli(*words, "learner=linear", "estimator=plugin", *QUICK_WORDS, status=2)
    assert "no out-of-fold loss to minimise" in printed
    assert "Every trial of the search failed" in printed


def test_a_search_runs_as_many_trials_at_once_as_its_launcher(cli):
    words = ["fit", "hydra/sweeper=search", "--cfg", "hydra", "-p", "hydra.sweeper", "--resolve"]
    assert "n_jobs: 1" in cli(*words)
    assert "n_jobs: 3" in cli(*words, "hydra/launcher=local", "hydra.launcher.n_jobs=3")
