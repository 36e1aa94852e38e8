"""The ensemble: its trees, its weights, its bounds, and what it says of them."""

import json
from dataclasses import replace

import lightgbm
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

import deepinc
from deepinc.crossfit.losses import predictions_of
from deepinc.learners import sampling
from deepinc.learners.history.gaps import Gaps
from deepinc.learners.protocol import Task
from deepinc.learners.regression.boosting import _as_arrays
from deepinc.learners.sparse.model import SparseModel
from deepinc.learners.stacking import HeldOut, stack_weights
from deepinc.learners.trees.model import TreeModel
from deepinc.report.methods import methods
from deepinc.results.record import Origin
from deepinc.runs.starts import starts_for
from deepinc.settings import Settings

from helpers import QUICK, ROLES, balanced, errors_in_se, read, scenario, trained

pytestmark = pytest.mark.usefixtures("no_balance_check")
NO_NETWORK = {"deltas": [0.5, 1, 2], "folds": 2, "draws": 200, "members": ["sparse", "trees"]}
SPARSE = {"deltas": [0.5, 1, 2], "folds": 2, "draws": 200, "learner": "sparse"}


def propensity_error(result, world):
    rows = result.predictions()
    truth = np.column_stack([chances["propensity"] for chances in world.chances])
    return np.sqrt(np.mean((rows["propensity"] - truth[rows["id"] - 1, rows["time"] - 1]) ** 2))


def test_trees_as_arrays_predict_as_lightgbm_does():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(5000, 4)).astype(np.float32).round(2)
    y = np.sin(3 * x[:, 0]) + x[:, 1] * (x[:, 2] > 0) + rng.normal(size=5000)
    # The least gain leaves the later trees with fewer leaves.
    settings = {"num_leaves": 6, "min_gain_to_split": 6, "verbosity": -1, "num_threads": 1}
    booster = lightgbm.train(settings, lightgbm.Dataset(x, y), 150)
    dumped = booster.dump_model()["tree_info"]
    assert {tree["num_leaves"] for tree in dumped} > {6}
    np.testing.assert_allclose(_as_arrays(0, dumped).predict(x.T), booster.predict(x), atol=1e-5)


def test_trees_predict_their_training_subjects_no_better_than_others():
    table = balanced(1200, 1)
    table["y"] = np.random.default_rng(1).normal(np.sin(9 * table["x"]), 0.5)
    panel = read(table).panel
    model = TreeModel.fit(Task(panel.take(np.arange(300)), 0))

    def errors(panel):
        fitted = panel.taken([*np.moveaxis(model.predict(panel)[2]["outcome"], -1, 0)])
        return ((fitted - model.scaling.target(panel.outcome)) ** 2)[:, 0]

    honest, as_if_new = errors(panel), errors(replace(panel, cluster=panel.cluster + 5000))
    assert as_if_new[:300].mean() < 0.9 * honest[300:].mean() < honest[:300].mean()


@pytest.mark.parametrize("kind", ["number", "yes or no", "dose"])
def test_stacking_finds_the_weights_that_made_the_target(kind):
    rng, true = np.random.default_rng(0), np.array([0.3, 0, 0.8, 0.2])
    predictors = rng.normal(size=(20_000, 3, 4) if kind == "dose" else (20_000, 4))
    linear, chance = predictors @ true, rng.random(20_000)
    if kind == "dose":
        target = (chance[:, None] > softmax(linear, axis=1).cumsum(1)).sum(1)
    else:
        target = rng.normal(linear) if kind == "number" else chance < expit(linear)
    rows = HeldOut(predictors, target * 1.0, np.ones(20_000), kind == "number")
    weights = stack_weights(rows, [0, 1, 2])
    np.testing.assert_allclose(weights, true, atol=0.04)
    assert weights[1] == 0


def test_with_few_events_stacking_leans_towards_the_regressions():
    rng, kept = np.random.default_rng(0), []
    for _ in range(40):  # all three members are equally good
        truth = rng.normal(-4, 0.7, 1000)
        predictors = np.column_stack([*(truth + rng.normal(0, 0.2, (3, 1000))), np.ones(1000)])
        rows = HeldOut(predictors, 1.0 * (rng.random(1000) < expit(truth)), np.ones(1000), False)
        kept.append(not stack_weights(rows, [0, 1, 2])[1:3].any())
    assert np.mean(kept) > 0.55  # a third would be chance


def test_the_trees_learn_cut_offs_and_are_credited(tmp_path):
    world = scenario("checklist").draw(3000, 0)
    table, asked = world.table(), world.roles() | {"horizons": "last"}
    both = deepinc.fit(table, **asked, **NO_NETWORK, folder=tmp_path)
    sparse = deepinc.fit(table, **asked, **SPARSE)
    assert propensity_error(both, world) < 0.8 * propensity_error(sparse, world)
    scores = both.scores().set_index("head")
    np.testing.assert_allclose(scores["sparse_loss"], sparse.scores()["loss"], atol=1e-6)
    assert scores.loc["propensity", "trees_weight"] > 0.5
    assert "the trees for treatment" in methods(both._record)
    assert "network" not in methods(both._record)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Ke G, Meng Q" in page
    assert f"{scores.loc['propensity', 'trees_weight']:.3f}"[:4] in page
    loaded = deepinc.load(tmp_path)
    assert loaded.scores().equals(both.scores())
    assert loaded.estimate().tidy().equals(both.tidy())


def test_the_network_learns_a_hidden_state_behind_rare_tests():
    world = scenario("monitoring").draw(1000, 0)
    options = world.roles() | QUICK | {"horizons": "last", "trainer": {"steps": 300}}
    result = deepinc.fit(table := world.table(), **options)
    row = result.scores().set_index("head").loc["propensity"]
    assert row["network_loss"] < min(row["sparse_loss"], row["trees_loss"])
    assert row["network_weight"] > 0.5
    faded = result.estimate(memory=2)  # whose weights are regressed on the network's state too
    assert faded.tidy()["ess"].iloc[0] > 1.5 * result.tidy()["ess"].iloc[0]
    others = deepinc.fit(table, **world.roles(), **NO_NETWORK, horizons="last")
    assert propensity_error(result, world) < 0.85 * propensity_error(others, world)
    gains = result.scores()["skill"] - others.scores()["skill"]
    np.testing.assert_allclose(result.scores()["network_gain"], gains, atol=1e-6)


def test_the_regressions_do_not_learn_from_a_network_that_has_no_weight_in_the_outcome(result):
    record = result._record
    split, learner = record.fitted.folds.split(1, 0), record.settings.fold_learner()
    task, state = split.task(record.panel, None, None), record.fitted.states["fold_1"]
    regressions = {"outcome": np.array([1.0, 0, 0, 0]), "propensity": np.array([1.0, 0, 0, 0])}
    forecasts = []
    for retention in ([1.0, 0, 0, 0], [0.5, 0, 0.5, 0]):
        weights = regressions | {"retention": np.array(retention)}
        stack = {"all": weights, "without_network": dict.fromkeys(weights, regressions["outcome"])}
        fit = learner.predict(task, state | {"stack": stack}, record.panel.take(split.test))
        forecasts.append(predictions_of(fit, 2)["outcome"])
    np.testing.assert_allclose(*forecasts, atol=1e-4)


def test_the_trees_learn_the_law_of_a_dose():
    table, rng = balanced(3000, 1), np.random.default_rng(1)
    chance = expit(3 * np.sign(np.sin(4 * table["x"])) / 2)
    table["a"] = rng.binomial(3, chance)
    result = deepinc.fit(table, **ROLES, **SPARSE | {"learner": "trees"}, doses=[0, 1, 2, 3])
    rows = table.assign(truth=3 * chance).merge(result.predictions())
    assert np.std(rows["mean_dose"] - rows["truth"]) < 0.3 * rows["truth"].std()


def test_an_estimator_that_holds_nobody_out_stacks_on_an_inner_split():
    table = balanced(1500, 1)
    table["y"] = np.random.default_rng(1).normal(2 * np.sign(np.sin(4 * table["x"])) + table["a"])
    result = deepinc.fit(table, **ROLES, **NO_NETWORK, estimator="plugin")
    assert result.scores().set_index("head").loc["outcome", "trees_weight"] >= 0.5
    assert [*result._record.fitted.states] == ["all"]
    assert np.abs(errors_in_se(result.contrast()[::2], [-1 / 6, 1 / 6])).max() < 3


@pytest.mark.parametrize("options", [{"learner": "sparse"}, {"learner": "trees"}, {}])
def test_no_member_is_wildly_sure_of_an_outlier_and_a_placebo_arm_stays_untreated(options):
    table, rng = balanced(2400, 1), np.random.default_rng(1)
    table["z"], table["arm"] = rng.normal(size=2400), table["id"] % 2
    both = table["x"] * table["z"]
    table["a"] = table["arm"] * (rng.random(2400) < expit(0.7 * both.clip(-2, 2)))
    table.loc[1, ["x", "z", "a"]] = 4.5, 4.5, 0  # the true chance is 0.8
    panel = read(table, covariates=["x", "z", "arm"]).panel
    outlier = np.flatnonzero(panel.ids == "1")
    train, test = np.setdiff1d(np.arange(1800), outlier), np.append(outlier, np.arange(1800, 2400))
    fit = trained(panel.take(train), panel.take(test), **options, trainer={"steps": 200})
    chance = fit.test_gates.propensity[:, 0]
    assert 0.4 < chance[0] < 0.95
    assert chance[fit.test.covariates[:, 0, 2] == 0].mean() < 0.005


@pytest.mark.parametrize("noise", [10, 125])
def test_noise_columns_do_not_hide_a_product_with_the_baseline(noise):
    table, rng = balanced(2000, 2), np.random.default_rng(1)
    table["sex"] = table["id"] % 2
    confounder = table["x"] * (2 * table["sex"] - 1)
    table["a"] = rng.random(4000) < expit(confounder)
    table["y"] = rng.normal(confounder)
    table = table.join(pd.DataFrame(rng.normal(size=(4000, noise + 1))).add_prefix("n"))
    few, more = (
        deepinc.fit(table, **ROLES | {"covariates": names}, baseline=["sex"], **SPARSE).contrast()
        for names in (["x", *(f"n{j}" for j in range(k))] for k in (noise, noise + 1))
    )
    assert np.abs(errors_in_se(more[more["delta"] != 1], 0)).max() < 2.5
    assert ((more["estimate"] - few["estimate"]).abs() <= 0.25 * few["std_error"]).all()


def test_a_saved_regression_names_its_terms():
    table = balanced(2000, 1).assign(sex=lambda t: t["id"] % 2)
    table["y"] = np.random.default_rng(1).normal(table["x"].abs() * table["a"] + table["sex"], 0.1)
    task = Task(read(table, baseline=["sex"]).panel, 0)
    model = SparseModel.fit(task)
    state = model.state()
    outcome = state["regressions"]["outcome"]
    assert {"baseline[0]", "abs(arrival[0])*arm[0]"} <= {*outcome["terms"]}
    state["regressions"] = {"outcome": outcome | {k: outcome[k][::-1] for k in ("terms", "coef")}}
    predicted = (m.predict(task.train)[2] for m in (model, SparseModel.from_state(task, state)))
    np.testing.assert_allclose(*(linear["outcome"] for linear in predicted), atol=1e-5)


def test_a_column_with_gaps_gives_its_last_value_and_the_time_since():
    table = balanced(40, 4)
    table.loc[table["id"] == 0, "x"] = [np.nan, 5, np.nan, np.nan]
    panel = read(table).panel
    _, last, since = Gaps.fit(panel)(panel).covariates[0].T
    np.testing.assert_array_equal(last, [np.nan, 5, 5, 5])
    np.testing.assert_allclose(np.expm1(since), [1, 0, 1, 2])
    ages = np.broadcast_to([[3.0], [33], [20], [25]], (40, 4, 1))  # in steps of 30 days
    dated = replace(panel, covariates=ages, covariate_names=("the time since x",))
    assert Gaps.fit(dated)(dated).covariates[0, :, 1].tolist() == [1, 0, 1, 1]


def test_methods_says_which_parts_took_a_sample(monkeypatch, tmp_path):
    monkeypatch.setattr(sampling, "SEARCH", replace(sampling.SEARCH, rows=150))
    monkeypatch.setattr(sampling, "TREES", replace(sampling.TREES, rows=300, min_subjects=1))
    deepinc.fit(balanced(400), **ROLES, **NO_NETWORK, folder=tmp_path)
    said = methods(deepinc.load(tmp_path)._record)
    assert "about 50 for the search for summaries and 100 for the trees." in said
    assert json.loads((tmp_path / "run.json").read_text())["settings"]["learner"] == "ensemble"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"members": ["tree"]}, "Did you mean 'trees'"),
        ({"members": []}, "one or more"),
        ({"members": "trees", "learner": "linear"}, "Leave out members"),
        ({"members": "trees", "network": {"base": "none"}}, "Leave out members"),
        ({"learner": "ensemble", "network": {"base": "sparse"}}, "give learner=neural"),
        ({"members": "trees", "network": {"init": "run"}}, "needs a learner with a network"),
    ],
)
def test_settings_that_conflict_are_refused(settings, message):
    with pytest.raises(deepinc.InputError, match=message):
        read(balanced(), **settings)


def test_a_network_that_earns_nothing_in_two_folds_is_trained_in_the_rest_only_on_demand(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("deepinc.learners.neural.schedule._STEPS", (20, 20))
    table, options = balanced(150, 2), ROLES | {"deltas": [1, 2], "folds": 3, "draws": 100}
    lean = deepinc.fit(table, **options, folder=tmp_path / "lean")
    assert ["networks" in state for state in lean._record.fitted.states.values()] == [1, 1, 0]
    assert lean.scores()["network_loss"].notna().all()
    without = deepinc.fit(table, **options, members=["sparse", "trees"])
    pd.testing.assert_frame_equal(lean.tidy(), without.tidy())

    # Any setting of its own has it trained in every fold. This one has the default's effect.
    full = deepinc.fit(table, **options, trainer={"steps": 20}, folder=tmp_path / "full")
    assert all("networks" in state for state in full._record.fitted.states.values())
    loaded = deepinc.load(tmp_path / "lean")
    pd.testing.assert_frame_equal(loaded.representations(3), full.representations(3))
    study = read(table)
    on_demand, saved = (
        starts_for(study, Settings(folds=3, network={"init": tmp_path / name}), Origin(None))
        for name in ("lean", "full")
    )
    np.testing.assert_equal(on_demand, saved)

    monkeypatch.setattr("deepinc.crossfit.run.worker_count", lambda jobs, tasks: tasks)
    at_once = deepinc.fit(table, **options)
    pd.testing.assert_frame_equal(at_once.scores(), lean.scores())
    pd.testing.assert_frame_equal(at_once.tidy(), lean.tidy())


def test_a_network_that_earns_weight_in_two_folds_is_trained_in_all(monkeypatch):
    monkeypatch.setattr("deepinc.learners.neural.schedule._STEPS", (150, 150))
    table = balanced(900, 1)
    table["y"] = np.random.default_rng(1).normal(np.sin(5 * table["x"]), 0.2)
    result = deepinc.fit(table, **ROLES, deltas=[1], folds=3, members=["sparse", "network"])
    assert all("networks" in state for state in result._record.fitted.states.values())
    assert result.scores().set_index("head")["network_weight"]["outcome"] > 0.5
