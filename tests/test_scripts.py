"""The experiment scripts, at their quick settings."""

import importlib
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import deepinc
from deepinc.simulation.scenarios import SCENARIOS

pytestmark = pytest.mark.usefixtures("no_balance_check")


@pytest.fixture
def script(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "scripts")
    monkeypatch.setattr(sys, "argv", ["script", "--quick", "--out", str(tmp_path)])
    return importlib.import_module


def test_simulated_variance_ratios_match_the_exact_ones(script, tmp_path):
    script("variance_ratios").main()
    table = pd.read_csv(tmp_path / "ratios.csv")
    z = (table["simulated"] - table["exact"]) / table["mc_error"]
    assert (z.abs() < 3.2).all()  # the 5% limit for the largest of 40
    assert (table["mc_error"] / table["exact"]).median() < 0.02
    assert len(list(tmp_path.glob("*.png"))) == 4


def test_the_dropout_table_shows_the_papers_finding(script, tmp_path):
    script("dropout_table").main()
    table = pd.read_csv(tmp_path / "linear" / "table.csv", index_col="estimator")
    z = table["signed_bias"] / table["bias_mc_error"]
    assert z["finishers"] > 4
    assert z[["efficient", "oracle"]].abs().max() < 3


def test_the_oracles_regression_predicts_the_last_outcome(script):
    module = script("dropout_table")
    world = SCENARIOS["paper09"].draw(3000, 0, delta=3.0)
    panel = deepinc.check(world.table(), **world.roles()).panel
    y = world.rows[-1]["outcome"][panel.ids.astype(int) - 1]
    for s in range(4):
        rows = panel.present[:, s]
        m0, m1 = (
            module.true_regression(panel, s, a, np.random.default_rng(0))[:, 0, -1] for a in (0, 1)
        )
        # The errors grow with the treatment, so their variance is a sandwich.
        x = np.column_stack([np.where(panel.treatment[rows, s], m1, m0), np.ones(rows.sum())])
        parts = np.linalg.pinv(x) * (y[rows] - x[:, 0])
        np.testing.assert_array_less(np.abs(parts.sum(1)), 3 * np.linalg.norm(parts, axis=1))


def test_the_simulated_trial(script, tmp_path, monkeypatch):
    monkeypatch.delitem(script("eager").ANALYSES, "gcomp")  # its refits are slow, and tested apart
    script("eager").main()
    table = pd.read_csv(tmp_path / "simulated_trial.csv")
    assert table["outcome"].str.startswith("simulated").all()
    rows = table.query("estimator in ('efficient', 'sdr')")
    assert ((rows["estimate"] - rows["truth"]).abs() < 3 * rows["std_error"]).all()


def test_the_simulated_trial_has_eagers_shape():
    world = SCENARIOS["eager_birth"].draw(1228, 0)
    counts = deepinc.check(world.table(), **world.roles()).counts()
    assert (len(counts), len(world.baseline), len(world.roles()["covariates"])) == (89, 24, 5)
    assert counts["leave_before_outcome"].sum() / 1228 == pytest.approx(0.11, abs=0.02)
    adherence = counts["treated"] / counts["present"]
    assert adherence[60] < adherence[0] / 2


def test_weighting_by_the_true_propensities_finds_the_risk_under_constant_treatment(script):
    module = script("deep_ltmle")
    scenario = module.Scenario(module.simple, 10)
    world = scenario.draw(100_000, 0)
    terms = module.true_weights(world) * world.rows[-1]["outcome"]
    assert abs(terms.mean() - scenario.truth([np.inf], 200_000)[-1, 0]) < 3 * terms.std() / 300


def test_the_benchmark(script, tmp_path):
    script("benchmark").main()
    assert pd.read_csv(tmp_path / "timings.csv")["GB"].item() > 0
    assert pd.read_csv(tmp_path / "cutting.csv")["columns"].item() == 15


def test_the_table_for_npcausal_has_no_dropout_and_its_truth(script, tmp_path):
    script("agreement").main()
    assert pd.read_csv(tmp_path / "table.csv")["outcome"].notna().sum() == 600
    rows = pd.read_csv(tmp_path / "agreement.csv")
    assert ((rows["estimate"] - rows["truth"]).abs() < 3 * rows["std_error"]).all()


def test_the_policies_of_the_coverage_study_are_those_that_are_estimated(script, tmp_path):
    script("policies").main()
    assert (pd.read_csv(tmp_path / "coverage.csv")["mean_z"].abs() < 3).tolist() == [True] * 5


def test_sequential_trials_find_the_truth_of_their_simulation(script, tmp_path):
    script("sequential_trials").main()
    rows = pd.read_csv(tmp_path / "estimates.csv").query("time <= 3")
    assert ((rows["estimate"] - rows["truth"]).abs() < 3 * rows["std_error"]).all()


def test_the_study_of_controls_knows_its_outcomes_risks(script):
    module = script("controls")
    study = module.one_study("the drug prevents death", 0, module.truth(True, 10**5), 800, "linear")
    assert (study["band_holds"], study["test_fails"]) == (True, False)


def test_a_wheel_would_hold_every_package():
    root = Path(__file__).parents[1]
    listed = tomllib.loads((root / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {path.parent.relative_to(root) for path in (root / "deepinc").rglob("*.py")}
    assert set(listed) == {".".join(folder.parts) for folder in folders} | {"deepinc.conf"}
