"""Runs that earlier releases saved. Nothing under data/ may be made again with newer code."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import deepinc
from deepinc.learners.scaling import Scaling

pytestmark = pytest.mark.shapes

FORMAT_1 = Path(__file__).parent / "data" / "format_1"
RUNS = ["gru", "lstm", "transformer", "linear"]


def assert_same(table, path, atol=1e-12):
    saved = pd.read_csv(path, dtype={"group": str})
    table = table.astype({"group": str}) if "group" in table else table
    pd.testing.assert_frame_equal(
        table.replace("", float("nan")), saved, check_dtype=False, rtol=0, atol=atol
    )


@pytest.mark.parametrize("name", RUNS)
def test_format_1_opens_with_the_same_tables(name):
    loaded = deepinc.load(FORMAT_1 / name)
    assert_same(loaded.tidy(), FORMAT_1 / name / "estimates.csv")
    assert_same(loaded.contrast(), FORMAT_1 / name / "contrasts.csv")
    assert_same(loaded.diagnostics(), FORMAT_1 / name / "diagnostics.csv")
    assert_same(loaded.counts(), FORMAT_1 / name / "counts.csv")
    assert_same(loaded.tests(), FORMAT_1 / "expected" / name / "tests.csv")
    assert_same(loaded.scores(), FORMAT_1 / "expected" / name / "scores.csv")


@pytest.mark.parametrize("name", RUNS)
def test_format_1_answers_a_new_delta_as_it_did(name):
    rows = deepinc.load(FORMAT_1 / name).estimate(deltas=[0.7, 3]).tidy()
    saved = pd.read_csv(FORMAT_1 / "expected" / name / "new_deltas.csv")
    columns = ["delta", "estimate", "std_error"]
    pd.testing.assert_frame_equal(rows[columns], saved[columns], rtol=0, atol=1e-4)


@pytest.mark.figures
def test_format_1_can_be_saved_as_the_present_format(tmp_path):
    old = deepinc.load(FORMAT_1 / "lstm")
    new = deepinc.load(old.save(tmp_path))
    assert "We used deepinc 0.1.0" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert new.summary() == old.summary()
    assert new.predictions().equals(old.predictions())
    assert new.estimate(deltas=[3]).tidy().equals(old.estimate(deltas=[3]).tidy())


def test_the_same_fit_is_accepted_by_its_format_1_folder(tmp_path, monkeypatch):
    folder = shutil.copytree(FORMAT_1 / "linear", tmp_path / "run")
    settings = yaml.safe_load((folder / "config.yaml").read_text())
    roles, old = settings.pop("data"), deepinc.load(folder)
    # Not the table itself, whose last digits may differ between machines.
    monkeypatch.setattr("deepinc.api.prepare", lambda *_: old._record.study)
    assert deepinc.fit(None, **roles, **settings, folder=folder).tidy().equals(old.tidy())
    assert yaml.safe_load((folder / "config.yaml").read_text())["lags"] == 3


def test_a_saved_run_draws_no_folds_and_fits_no_scaling(saved, result, monkeypatch):
    fit = Scaling.fit
    monkeypatch.setattr(Scaling, "fit", lambda train: replace(fit(train), centre=99.0))
    monkeypatch.delattr("deepinc.crossfit.run.draw_folds")
    assert deepinc.load(saved).estimate().tidy().equals(result.tidy())


def test_weights_of_an_unknown_kind_are_not_guessed_at(saved, tmp_path):
    path = shutil.copytree(saved, tmp_path / "run") / "weights" / "fold_1.npz"
    np.savez(path, **dict(np.load(path)) | {"architecture": "neural-99"})
    with pytest.raises(deepinc.InputError, match=r"neural-99.*Upgrade"):
        deepinc.load(tmp_path / "run").estimate()
