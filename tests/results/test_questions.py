"""When, to whom, for whom and on which scale: each against a simulated truth."""

import numpy as np
import pytest
from scipy import stats

import deepinc

from helpers import DELTAS, LINEAR, QUICK, ROLES, balanced, errors_in_se, scenario, simulate

pytestmark = pytest.mark.usefixtures("no_balance_check")

STUDIES = 36
SURE = 3  # Monte Carlo errors allowed


def many(name, n, studies=STUDIES, **options):
    for seed in range(studies):
        table, roles = simulate(name, n, seed, steps=2)
        yield deepinc.fit(table, **roles, **LINEAR | options, seed=seed)


def assert_near(draws, expected):
    """`draws` has a row for each study. Cells of one study are not independent; studies are."""
    draws = np.asarray(draws, float)
    error = draws.std(0, ddof=1) / np.sqrt(len(draws))
    np.testing.assert_array_less(np.abs(draws.mean(0) - expected), SURE * error)


def assert_rate(hits, rate):
    assert stats.binomtest(int(np.sum(hits)), len(hits), rate).pvalue > 0.01


def assert_calibrated(errors):
    """`errors` is (studies, cells), in standard errors: no bias, the right spread and coverage."""
    errors = np.asarray(errors)
    assert_near(errors, 0)
    assert_near((errors**2).mean(1), 1)
    assert_near((np.abs(errors) < 1.96).mean(1), 0.95)


def covered(rows, truth, kind="conf"):
    truth = np.ravel(truth)
    return (rows[f"{kind}_low"] <= truth) & (truth <= rows[f"{kind}_high"])


@pytest.mark.parametrize(
    ("options", "where"),
    [({"window": [1, 1]}, {"window": (0, 0)}), ({"only": "high"}, {"only": "high"})],
)
def test_a_limited_intervention(options, where):
    study = scenario("clinic", 2)
    truth, everywhere = (study.truth(DELTAS, 400_000, **w) for w in (where, {}))
    effect = truth - truth[:, [1]]
    table, roles = simulate("clinic", 6000, steps=2)
    rows = (
        deepinc.fit(table, **roles, **LINEAR | {"learner": "sparse"}, **options)
        .contrast()
        .query("delta != 1")
    )
    assert np.abs(errors_in_se(rows, effect[:, ::2])).max() < 3
    assert np.abs(errors_in_se(rows, (everywhere - everywhere[:, [1]])[:, ::2])).max() > 5


def test_the_intervals_of_a_limited_intervention_are_calibrated():
    truth = scenario("clinic", 2).truth(DELTAS, 1_000_000, window=(0, 0), only="high")
    results = many("clinic", 800, window=[1, 1], only="high")
    effect = (truth - truth[:, [1]])[:, ::2]
    assert_calibrated([errors_in_se(r.contrast().query("delta != 1"), effect) for r in results])


def test_the_neural_learners_intervals_and_bands_cover():
    truth = scenario("clinic", 2).truth(DELTAS, 1_000_000)
    tables = [
        r.tidy() for r in many("clinic", 500, 16, learner="neural", trainer={"max_epochs": 2})
    ]
    assert_calibrated([errors_in_se(rows, truth) for rows in tables])
    assert_rate([covered(rows, truth, "band").all() for rows in tables], 0.95)


def test_before_its_window_delta_does_nothing(clinic):
    table, roles = clinic
    rows = deepinc.fit(table, **roles, **QUICK, window=[2, 3]).contrast()
    assert (rows.query("time == 1")[["estimate", "std_error"]] == 0).all(axis=None)
    assert (rows.query("time == 2 and delta != 1")["estimate"] != 0).all()


def test_the_sentence_limits_the_reference_too():
    options = LINEAR | {"deltas": [1], "against": 0, "window": [2, 2]}
    sentence = deepinc.fit(balanced(300), **ROLES, **options).summary().splitlines()[0]
    assert "had nobody been treated (a) at time 2 alone" in sentence


def test_subgroups_have_a_joint_band_and_a_test_with_power():
    truth = [scenario("clinic", 2).truth(DELTAS, 1_000_000, among=("smoker", s)) for s in (0, 1)]
    results = list(many("clinic", 1500, by="smoker"))
    assert results[0].tidy()["group"].unique().tolist() == ["(all)", 0, 1]
    joint = [covered(r.tidy().query("group != '(all)'"), truth, "band").all() for r in results]
    assert_rate(joint, 0.95)
    assert np.mean([r.tests()["p_value"][1] < 0.05 for r in results]) > 0.8


def test_the_subgroup_test_has_its_size():
    p_values = []
    for seed in range(STUDIES):
        table = balanced(600, 1, seed).assign(g=lambda t: t["id"] % 3)
        table["y"] += table["g"]  # the groups differ in level, not in effect
        tests = deepinc.fit(table, **ROLES, **LINEAR, by="g").tests().set_index("hypothesis")
        p_values.append(tests["p_value"]["equal effects in subgroups"])
    assert_rate(np.array(p_values) < 0.05, 0.05)
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_a_tiny_subgroup_leaves_the_others_alone():
    table = balanced(400, 1).assign(c=lambda t: t["id"] // 8, g=lambda t: t["id"] % 2)
    whole, odd = (
        deepinc.fit(t, **ROLES, **LINEAR, by="g", cluster="c")
        for t in (table, table.assign(g=table["g"].mask(table["id"] == 0)))
    )
    widths = [(r.tidy()["conf_high"] - r.tidy()["estimate"])[3:9] for r in (whole, odd)]
    np.testing.assert_allclose(*widths, rtol=0.05)
    assert odd.tests()["p_value"].notna().all()


def test_ratios_and_odds_ratios_against_any_delta():
    risk = scenario("survival", 2).truth(DELTAS, 3_000_000)
    results = list(many("survival", 2500))
    for scale, level in (("ratio", risk), ("odds_ratio", risk / (1 - risk))):
        tables = [
            result.contrast(against=0.5, scale=scale).query("delta != 0.5") for result in results
        ]
        truth = (level / level[:, [0]])[:, 1:]
        assert_near([covered(rows, truth).mean() for rows in tables], 0.95)
        assert_near([np.log(rows["estimate"]) for rows in tables], np.log(truth.ravel()))


def test_contrasts_that_cannot_be_given_are_refused(result):
    with pytest.raises(deepinc.InputError, match="0/1 outcome"):
        result.contrast(scale="odds_ratio")
    with pytest.raises(deepinc.InputError, match=r"estimate\(against=3\)"):
        result.contrast(against=3)


def test_a_ratio_of_negative_means_is_empty_and_explained():
    with pytest.warns(deepinc.DeepincWarning, match="need means above 0"):
        result = deepinc.fit(
            balanced().assign(y=lambda t: t["y"] - 9), **ROLES, **LINEAR, scale="ratio"
        )
    assert result.contrast()["estimate"].isna().all()
