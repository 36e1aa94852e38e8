"""Nothing is lost: resuming, refusing, loading."""

import codecs
import errno
import json
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import deepinc
from deepinc.learners.neural.learner import NeuralLearner
from deepinc.runs.board import log_curves
from deepinc.runs.files import write_csv
from deepinc.runs.folder import RunFolder

from helpers import LINEAR, QUICK, QUICK_WORDS, ROLE_WORDS, ROLES, balanced


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def copy(saved, tmp_path):
    return Path(shutil.copytree(saved, tmp_path / "moved"))


@pytest.fixture
def trained(monkeypatch):
    """The seeds of the folds that get trained. A None at its head interrupts the second."""
    seeds, fit = [], NeuralLearner.fit

    def spy(self, task):
        if len(seeds) == 2 and seeds[0] is None:
            log_curves(task.log_folder, {"propensity": {"train": {"network_1": [(1, 99.0)]}}})
            raise KeyboardInterrupt
        seeds.append(task.seed)
        return fit(self, task)

    monkeypatch.setattr(NeuralLearner, "fit", spy)
    return seeds


def test_a_moved_run_loads_whole(result, copy):
    loaded = deepinc.load(copy)
    for table in ("tidy", "contrast", "tests", "diagnostics", "counts", "scores"):
        pd.testing.assert_frame_equal(
            getattr(loaded, table)(), getattr(result, table)(), check_dtype=False
        )
    assert loaded.summary() == result.summary()
    assert loaded.contrast(2, "ratio").equals(result.contrast(2, "ratio"))
    pd.testing.assert_frame_equal(pd.read_csv(copy / "estimates.csv"), result.tidy())


def test_new_questions_need_no_training(clinic, copy, cli, trained):
    before = contents(copy)
    cli("estimate", copy, "deltas=[0.7,3]", "level=0.9", "horizons=last", "jobs=1")
    assert not trained
    assert before.items() <= contents(copy).items()
    table, roles = clinic
    fresh = deepinc.fit(table, **roles, **QUICK | {"deltas": [0.7, 3]}, level=0.9, horizons="last")
    assert deepinc.load(copy / "estimate_1").tidy().equals(fresh.tidy())
    assert "without a new fit" in cli("estimate", copy, "folds=3", status=2)


def test_an_interrupted_run_goes_on(clinic, result, tmp_path, trained):
    table, roles = clinic
    trained.append(None)
    with pytest.raises(KeyboardInterrupt):
        deepinc.fit(table, **roles, **QUICK, folder=tmp_path)
    with pytest.raises(deepinc.InputError, match="did not finish"):
        deepinc.load(tmp_path)
    trained.clear()
    assert deepinc.fit(table, **roles, **QUICK, folder=tmp_path).tidy().equals(result.tidy())
    assert len(trained) == 1
    log = EventAccumulator(str(tmp_path / "tensorboard" / "fold_2" / "train")).Reload()
    assert 99 not in [event.value for event in log.Scalars("propensity/network_1")]
    assert [event.step for event in log.Scalars("loss/network_1")] == [5, 10]


def test_a_folds_file_that_is_deleted_mid_run_is_made_again(tmp_path, monkeypatch):
    put = RunFolder.put

    def lose(self, kind, name, state):
        put(self, kind, name, state)
        (tmp_path / "partial" / "fold_1.npz").unlink(missing_ok=True)

    monkeypatch.setattr(RunFolder, "put", lose)
    result = deepinc.fit(balanced(), **ROLES, **LINEAR, folder=tmp_path)
    assert result.tidy().equals(deepinc.fit(balanced(), **ROLES, **LINEAR).tidy())


def test_a_run_made_from_a_relative_path_replays(cli):
    balanced().to_csv("t.csv", index=False)
    first = deepinc.fit("t.csv", **ROLES, **LINEAR, folder="runs/first")
    cli("fit", "runs/first/config.yaml", "jobs=1", "hydra.run.dir=again")
    assert deepinc.load("again").tidy().equals(first.tidy())


def test_a_killed_run_goes_on(cli, tmp_path):
    words = ["fit", "data.n=200", *QUICK_WORDS, "folds=4", "learner=sparse"]
    process = subprocess.Popen(
        [sys.executable, "-m", "deepinc", *words, "hydra.run.dir=killed"], stdout=subprocess.DEVNULL
    )
    first = tmp_path / "killed" / "weights" / "fold_1.npz"
    while not first.exists() and process.poll() is None:
        time.sleep(0.005)
    process.kill()
    process.wait()
    assert not (tmp_path / "killed" / "result.json").exists()
    written = first.stat().st_mtime_ns
    cli(*words, "hydra.run.dir=killed")
    cli(*words, "hydra.run.dir=unbroken")
    assert first.stat().st_mtime_ns == written
    assert Path("killed/estimates.csv").read_bytes() == Path("unbroken/estimates.csv").read_bytes()


def test_a_folder_with_another_run_is_left_alone(clinic, copy):
    (table, roles), before = clinic, contents(copy)
    with pytest.raises(deepinc.InputError, match=r"other settings \(seed\)"):
        deepinc.fit(table, **roles, **QUICK, seed=1, folder=copy)
    with pytest.raises(deepinc.InputError, match="other data"):
        deepinc.fit(table.assign(pulse=table["pulse"] + 1), **roles, **QUICK, folder=copy)
    assert contents(copy) == before


def test_a_csv_file_with_accents_is_marked_for_excel(tmp_path):
    table = pd.DataFrame({"group": ["Zürich", "体重"], "estimate": [1.5, 2]})
    write_csv(tmp_path / "t.csv", table)
    assert (tmp_path / "t.csv").read_bytes().startswith(codecs.BOM_UTF8)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "t.csv"), table)


def test_a_users_own_file_is_not_replaced(result, tmp_path):
    (tmp_path / "estimates.csv").write_text("mine")
    with pytest.raises(deepinc.InputError, match=r"already has a estimates\.csv"):
        result.save(tmp_path)


@pytest.mark.parametrize("name", ["weights/fold_1.npz", "influence.npz", "result.json", "run.json"])
def test_damage_is_named(copy, name):
    content = bytearray((copy / name).read_bytes())
    content[len(content) // 2 : len(content) // 2 + 300] = bytes(300)
    (copy / name).write_bytes(content)
    with pytest.raises(deepinc.InputError, match=f"{Path(name).name} is damaged"):
        deepinc.load(copy)


def test_loading_runs_no_code(copy, tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "sprung",)

    np.savez(copy / "panel.npz", ids=np.array([Trap()]))
    with pytest.raises(deepinc.InputError, match="damaged"):
        deepinc.load(copy)
    assert not (tmp_path / "sprung").exists()


def test_a_later_format_is_refused(copy):
    (copy / "run.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(deepinc.InputError, match="Upgrade deepinc"):
        deepinc.load(copy)


def test_a_full_disk_leaves_no_half_file(tmp_path, monkeypatch):
    def full(file, **arrays):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "savez", full)
    with pytest.raises(deepinc.RunError, match="the disk is full"):
        deepinc.fit(balanced(), **ROLES, **LINEAR, folder=tmp_path)
    assert not [path for path in contents(tmp_path) if ".npz" in path.name]


def test_tensorboard_has_losses_figures_and_hparams(saved, result):
    heads = ["propensity", "retention", "outcome", "value"]
    further = ["next_step", "learning_rate", "gradient_norm", *(f"best_step_{h}" for h in heads)]
    for part, names in (("train", [*heads, *further]), ("validation", heads)):
        log = EventAccumulator(str(saved / "tensorboard" / "fold_2" / part)).Reload()
        assert set(log.Tags()["scalars"]) == {f"{name}/network_1" for name in (*names, "loss")}
    log = EventAccumulator(str(saved / "tensorboard" / "run")).Reload()
    assert set(log.Tags()["images"]) == {"figures/curve", "figures/calibration"}
    assert log.Scalars("out_of_fold/loss")[0].value == pytest.approx(result.loss)
    weight = result.scores().set_index("head").loc["outcome", "sparse_weight"]
    assert log.Scalars("weight/outcome/sparse")[0].value == pytest.approx(weight)
    start = log.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    shown = metadata.parse_session_start_info_plugin_data(start).hparams
    changed = {"deltas", "draws", "folds", "trainer.max_epochs"}
    assert set(shown) == changed | {"learner", "encoder", "data.hash"}
    assert shown["encoder"].string_value == "gru"


def test_a_folder_takes_one_run_at_a_time(result, tmp_path):
    with RunFolder(tmp_path).locked(), ThreadPoolExecutor(1) as other:
        with pytest.raises(deepinc.InputError, match="Another run is writing"):
            other.submit(result.save, tmp_path).result()
        assert not (tmp_path / "run.json").exists()
    assert (result.save(tmp_path) / "report.html").exists()


def test_a_read_only_run_answers_elsewhere(saved, cli, monkeypatch):
    def mkdir(path, *arguments, make=Path.mkdir, **options):
        if saved in path.parents:
            raise PermissionError(13, "Permission denied")
        make(path, *arguments, **options)

    monkeypatch.setattr(Path, "mkdir", mkdir)
    assert "outputs/run/estimate_1" in cli("estimate", saved, "labels.outcome=pain")
    assert "Open 2026/report" in cli("estimate", saved, "labels.outcome=pain", "folder=2026")


def test_relative_paths_survive_hydras_change_of_folder(cli):
    Path("s.yaml").write_text("data: {path: t.csv, strata: [x1, x2]}\nlearner: linear")
    balanced().assign(x1=1, x2=lambda t: t["id"] % 2).to_csv("t.csv")
    cli(
        "fit", "s.yaml", *ROLE_WORDS, "folds=2", "jobs=1", "hydra.job.chdir=true", "hydra.run.dir=r"
    )
    assert "data.strata=[x1,x2]" in Path("r/report.html").read_text()
