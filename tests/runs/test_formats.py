"""Runs that each release saved. Nothing under fixtures/ may be made again with newer code."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import deepinc
from deepinc.estimation.sampling import subgroup_members
from deepinc.learners.history.scaling import Scaling

from helpers import ROLES, balanced

pytestmark = pytest.mark.shapes

DATA = Path(__file__).parents[1] / "fixtures"
FORMAT_1, FORMAT_3 = DATA / "format_1", DATA / "format_3"
# The settings with which the networks of format 3 were saved.
SMALL = {"folds": 2, "draws": 200, "encoder": {"name": "gru", "hidden": 4}}
SMALL |= {"network": {"embedding": 4, "head_width": 4, "rank": 2}, "trainer": {"max_epochs": 25}}
RUNS = sorted(path.parent for path in DATA.glob("format_*/*/run.json"))
each_run = pytest.mark.parametrize("run", RUNS, ids=lambda run: f"{run.parent.name}/{run.name}")


def assert_same(table, path, but=()):
    saved = pd.read_csv(path, dtype={"group": str, "rule": str}).drop(columns=list(but))
    table = table.astype({"group": str}) if "group" in table else table
    pd.testing.assert_frame_equal(
        table[list(saved)].replace("", float("nan")), saved, check_dtype=False, rtol=0, atol=1e-12
    )


@each_run
def test_a_released_run_opens_with_the_same_tables_and_answers_a_new_delta_as_it_did(run):
    loaded, expected = deepinc.load(run), run.parent / "expected" / run.name
    assert_same(loaded.tidy(), run / "estimates.csv")
    assert_same(loaded.contrast(), run / "contrasts.csv")
    assert_same(loaded._record.labelled(loaded.diagnostics()), run / "diagnostics.csv")
    # Release 0.3 miscounted those who go within a divided step.
    miscounted = []
    if loaded._record.panel.parts > 1:
        miscounted = ["outcome_recorded", "leave_before_outcome", "leave_after_outcome"]
    assert_same(loaded.counts(), run / "counts.csv", miscounted)
    assert_same(loaded.tests(), expected / "tests.csv")
    assert_same(loaded.scores(), expected / "scores.csv")
    rows, saved = loaded.estimate(deltas=[0.7, 3]).tidy(), pd.read_csv(expected / "new_deltas.csv")
    panel = loaded._record.panel
    if len({*panel.cluster}) < panel.n and panel.strata is None and panel.group_labels:
        # Up to release 0.3, a subgroup's error took n / (n - 1) from its own clusters alone.
        counts = [len({*panel.cluster[members]}) for members in subgroup_members(panel)]
        factors = np.sqrt([count / (count - 1) for count in counts])
        saved["std_error"] *= (factors[0] / factors).repeat(len(saved) // len(counts))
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


def test_a_call_that_left_the_learner_to_its_default_still_finds_its_folder(tmp_path, monkeypatch):
    folder = shutil.copytree(FORMAT_3 / "shift", tmp_path / "run")
    old, roles = deepinc.load(folder), yaml.safe_load((folder / "config.yaml").read_text())["data"]
    monkeypatch.setattr("deepinc.api.prepare", lambda *_: old._record.study)
    call = roles | SMALL | {"intervention": "shift", "deltas": [-1, 0, 0.5], "folder": folder}
    assert deepinc.fit(None, **call).tidy().equals(old.tidy())
    with pytest.raises(deepinc.InputError, match=r"other settings \(learner"):
        deepinc.fit(None, **call, learner="ensemble")


def test_a_network_starts_from_the_transformer_of_format_3():
    trainer = {"max_epochs": 1, "learning_rate": 1e-12}
    network = SMALL["network"] | {"init": FORMAT_3 / "alone"}
    options = {"encoder": {"name": "transformer", "hidden": 4}, "network": network}
    table = balanced().assign(id=lambda t: t["id"] + 1000)
    started = deepinc.fit(table, **ROLES, **SMALL | options | {"trainer": trainer})
    ours, theirs = (
        run._record.fitted.states["fold_1"]["networks"]["network_1"]["value"]
        for run in (started, deepinc.load(FORMAT_3 / "alone"))
    )
    key = "encoder.blocks.0.value.weight"
    np.testing.assert_allclose(ours[key], theirs[key], atol=1e-6)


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


@pytest.mark.parametrize("lost", ["networks/", "networks/network_1/value/"])
def test_a_fold_without_its_networks_weights_is_not_taken_for_untrained(saved, tmp_path, lost):
    path = shutil.copytree(saved, tmp_path / "run") / "weights" / "fold_1.npz"
    np.savez(path, **{key: v for key, v in np.load(path).items() if not key.startswith(lost)})
    with pytest.raises(deepinc.InputError, match="fold_1 lack its network_1"):
        deepinc.load(tmp_path / "run").estimate()
