"""Whole fits: simulated truths, awkward studies, and the advice for cells that fail."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import deepinc
from deepinc.crossfit.folds import draw_folds
from deepinc.settings import Settings

from helpers import DELTAS, LINEAR, QUICK, ROLES, balanced, errors_in_se, read, scenario, simulate

NUMBERS = ["estimate", "std_error", "conf_low", "conf_high", "band_low", "band_high", "ess"]


def test_the_tables_have_the_promised_columns(result):
    assert list(result.tidy()) == ["time", "delta", *NUMBERS, "reliable"]
    assert list(result.contrast()) == [*result.tidy(), "p_value"]
    assert len(result.tidy()) == 9


@pytest.mark.parametrize(
    ("name", "steps"), [("clinic", 4), ("single", 1), ("survey", 4), ("survival", 5)]
)
def test_estimates_find_the_truth(name, steps):
    table, roles = simulate(name, 3000, steps=steps)
    # The sparse regressions suffice here. test_networks.py has studies that need the network.
    result = deepinc.fit(table, **roles, **QUICK, learner="sparse" if steps == 4 else "neural")
    truth = scenario(name, steps).truth(DELTAS, 200_000)
    assert np.abs(errors_in_se(result.tidy(), truth)).max() < 3.2
    assert result.tidy()["reliable"].all()
    assert result.tests()["p_value"][0] < 0.01


@pytest.mark.parametrize("options", [QUICK, LINEAR])
def test_without_dropout_delta_1_is_the_mean(options):
    table = balanced().assign(y=lambda t: t["y"] + 1e6)
    rows = deepinc.fit(table, **ROLES, **options).tidy().query("delta == 1")
    np.testing.assert_allclose(rows["estimate"], table.groupby("time")["y"].mean(), rtol=1e-13)
    np.testing.assert_allclose(rows["std_error"], table.groupby("time")["y"].sem(), rtol=1e-7)


AWKWARD = {
    "pi is 0 or 1": lambda t: t.assign(a=t["id"] % 2, x=t["id"] % 2),
    "nobody is treated": lambda t: t.assign(a=0),
    "everyone is treated": lambda t: t.assign(a=1),
    "a constant column": lambda t: t.assign(x=5.0),
    "an empty column": lambda t: t.assign(x=np.nan),
    "a constant outcome": lambda t: t.assign(y=2.5),
    "dropout at one step only": lambda t: t[(t["time"] < 3) | (t["id"] > 8)],
    "one leaver": lambda t: t.iloc[1:].query("id > 0").iloc[:-2],
    "huge values": lambda t: t.assign(x=np.exp(30 * t["x"])),
    "a final outcome": lambda t: t.assign(y=t["y"].where(t["time"] == 3)),
    "200 steps": lambda t: balanced(24, 200),
}


@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.usefixtures("no_balance_check")
def test_awkward_studies_give_finite_results(case):
    for options in (QUICK, LINEAR)[: 1 if case == "200 steps" else 2]:
        options = options | {"deltas": [0, 0.01, 1, 100, np.inf], "horizons": "last"}
        result = deepinc.fit(AWKWARD[case](balanced()), **ROLES, **options)
        assert np.isfinite(result.tidy()[NUMBERS]).all(axis=None)
        assert np.isfinite(result.contrast()[NUMBERS]).all(axis=None)


def test_the_seed_alone_decides_the_numbers(clinic, result):
    table, roles = clinic
    shuffled = table.sample(frac=1, random_state=0)
    assert deepinc.fit(shuffled, **roles, **QUICK, jobs=2).tidy().equals(result.tidy())
    assert not deepinc.fit(table, **roles, **QUICK, seed=1).tidy().equals(result.tidy())


def test_a_cell_does_not_depend_on_which_others_are_asked_for(clinic, result):
    table, roles = clinic
    alone = deepinc.fit(table, **roles, **QUICK | {"deltas": [2], "horizons": [2]}).tidy()
    expected = result.tidy().query("delta == 2 and time == 2")
    np.testing.assert_allclose(alone[NUMBERS[:2]], expected[NUMBERS[:2]], rtol=1e-5)


@pytest.mark.usefixtures("no_balance_check")
def test_repeats_steady_the_answer():
    table, roles = simulate("single", 200)

    def spread(repeats):
        fits = (deepinc.fit(table, **roles, **LINEAR, seed=s, repeats=repeats) for s in range(6))
        return np.std([fit.tidy()["estimate"] for fit in fits], axis=0).mean()

    assert spread(9) < 0.6 * spread(1)  # a third, in theory


def test_a_skewed_huge_confounder_is_still_adjusted_for():
    table, rng = balanced(4000, 1), np.random.default_rng(2)
    table["a"] = (rng.random(4000) < expit(1.5 * table["x"])).astype(int)
    table["y"] = 3 * table["x"] + rng.normal(size=4000)
    rows = deepinc.fit(table.assign(x=1e12 * np.exp(3 * table["x"])), **ROLES, **QUICK).contrast()
    assert rows["estimate"].abs().max() < 0.03  # there is no effect; unadjusted, it would be 0.5


def test_survey_weights_enter_the_propensity_too():
    # Untreated subjects were sampled at a fifth of the rate; the population has pi = 0.2.
    table, rng = balanced(12_000, 1), np.random.default_rng(3)
    table["a"] = (rng.random(len(table)) < 0.2).astype(int)
    table["y"] = 4 * table["a"] + rng.normal(size=len(table))
    table = table[(table["a"] == 1) | (rng.random(len(table)) < 0.2)].assign(
        w=lambda t: 5 - 4 * t["a"]
    )
    for options in (QUICK, LINEAR):
        rows = deepinc.fit(table, **ROLES, **options | {"deltas": [0.2, 6]}, weights="w").tidy()
        assert np.abs(errors_in_se(rows, [4 * 0.04 / 0.84, 4 * 1.2 / 2.0])).max() < 3


@pytest.mark.usefixtures("no_balance_check")
def test_clusters_stay_whole_and_copies_add_no_precision():
    table = balanced(60, 1)
    copies = pd.concat([table.assign(id=table["id"] + 100 * k, c=table["id"]) for k in range(5)])
    panel = read(copies, cluster="c").panel
    for split in draw_folds(panel, Settings()):
        assert not set(panel.cluster[split.train]) & set(panel.cluster[split.test])
    rows = deepinc.fit(copies, **ROLES, **LINEAR, cluster="c").tidy().set_index("delta")
    assert rows["std_error"][1] == pytest.approx(table["y"].sem())


@pytest.mark.parametrize("skips", ["keep", "end"])
@pytest.mark.usefixtures("no_balance_check")
def test_both_ways_with_skips_find_the_full_data_truth(skips):
    table, roles = simulate("clinic", 5000, steps=3)
    skipped = np.random.default_rng(0).random(len(table)) < expit((table["pressure"] - 150) / 8)
    table.loc[skipped, "outcome"] = np.nan
    truth = scenario("clinic", 3).truth(DELTAS, 300_000)
    rows = deepinc.fit(table, **roles, **QUICK, skips=skips).tidy()
    assert np.abs(errors_in_se(rows, truth)).max() < 3
    naive = table.groupby("visit")["outcome"].mean()[3]
    assert abs(naive - truth[2, 1]) > 5 * rows["std_error"][7]


def test_a_thin_horizon_is_not_estimable_and_widens_no_band():
    table = balanced(200, 3).query("time < 3 or id < 5")
    with pytest.warns(deepinc.DeepincWarning, match="not estimable"):
        rows = deepinc.fit(table, **ROLES, **QUICK | {"draws": 20_000}).tidy()
    assert rows.query("time == 3")["estimate"].isna().all()
    assert not rows.query("time == 3")["reliable"].any()
    early = deepinc.fit(table, **ROLES, **QUICK | {"draws": 20_000}, horizons=[1, 2]).tidy()
    np.testing.assert_allclose(rows["band_high"][:6], early["band_high"], atol=0.003)


def test_risks_are_named_bounded_and_rising():
    table, roles = simulate("survival", 80)
    result = deepinc.fit(table, **roles, **QUICK | {"deltas": [0.1, 1, 10]})
    assert "cumulative risk" in result.summary()
    for column in ("estimate", "conf_low", "conf_high", "band_low", "band_high"):
        paths = result.tidy().pivot(index="time", columns="delta", values=column).to_numpy()
        assert paths.min() >= 0
        assert paths.max() <= 1
        assert (np.diff(paths, axis=0) >= 0).all()


def test_before_any_event_the_risk_is_exactly_zero():
    table, roles = simulate("survival", 300, steps=3)
    table.loc[table["visit"] == 1, "outcome"] = table["outcome"] * 0
    rows = deepinc.fit(table, **roles, **QUICK).tidy().query("time == 1")
    assert (rows[["estimate", "std_error", "band_low"]] == 0).all(axis=None)
    assert not rows["reliable"].any()


def test_a_failure_of_dropout_positivity_is_said():
    table, roles = simulate("paper50", 1000)
    with pytest.warns(deepinc.DeepincWarning, match="almost never stay"):
        result = deepinc.fit(table, **roles, **QUICK, horizons="last")
    assert not result.tidy()["reliable"].any()
    assert result.summary().startswith("No change in treatment can be estimated")


@pytest.mark.parametrize(
    ("table", "options", "said", "unsaid"),
    [
        (balanced(300, 1).eval("y = exp(1.3 * y)"), {}, "too skewed", "nearer"),
        (balanced(300, 1).assign(y=7.5), {}, "the same outcome", "nearer"),
        (
            balanced(12, 1).eval("w = 1 + 6 * (id < 2)"),
            {"weights": "w"},
            "a larger study",
            "nearer",
        ),
        (
            balanced(300, 1).eval("w = 1 + 999 * (id == 0)"),
            {"weights": "w"},
            "few survey",
            "nearer",
        ),
        (balanced(200, 8), {"window": [1, 8], "deltas": [90]}, "shorter window", "a window"),
        (balanced(300).drop(2), {"estimator": "finishers"}, "ignores dropout", "nearer"),
        (balanced(900), {"estimator": "complete_case", "deltas": [0]}, "ignores conf", "nearer"),
    ],
)
def test_a_cell_that_is_not_reliable_gets_advice_that_can_help(table, options, said, unsaid):
    result = deepinc.fit(table, **ROLES, **LINEAR | options)
    assert not result.tidy()["reliable"].iloc[-1]
    assert said in " ".join(result.warnings)
    assert unsaid not in " ".join(result.warnings)
