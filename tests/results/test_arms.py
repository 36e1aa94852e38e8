"""Arms, sequential trials and known chances, against worlds that are run under each arm."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import deepinc
from deepinc.data.steps import trials
from deepinc.estimation.policies import INTERVENTIONS
from deepinc.estimation.policies.maps import RiskRatio
from deepinc.findings import Review
from deepinc.results.review.positivity import review_static_regimes

from helpers import LINEAR, ROLES, balanced, errors_in_se, read, said

pytestmark = pytest.mark.usefixtures("no_balance_check")
SPARSE = LINEAR | {"learner": "sparse", "deltas": [1, 3, "inf"]}
DRUGS = ROLES | {"treatment": ["old", "new"], "arms": ["old", "new"]}
NEW_USERS = {"arms": [0, 1], "eligible": "not previous(a)"}


def two_drugs(n, seed=0, arm=None, delta=1.0):
    """The sick start the new drug, and those who did badly stop either."""
    rng, frames = np.random.default_rng(seed), []
    x, y = rng.normal(size=n), np.zeros(n)
    new = rng.random(n) < expit(x) if arm is None else np.full(n, arm == "new")
    for time in (1, 2, 3):
        takes = (time == 1) | (rng.random(n) < expit(1 - y / 2 + np.log(delta)))
        y = x - takes * np.where(new, 1.0, 0.4) + rng.normal(0, 0.5, n)
        row = {"id": range(n), "time": time, "x": x, "y": y, "smoker": np.arange(n) % 2}
        frames.append(pd.DataFrame(row | {"old": takes & ~new, "new": takes & new}))
        x = 0.5 * x + rng.normal(0, 0.5, n)
    return pd.concat(frames, ignore_index=True)


@pytest.fixture(scope="module")
def compared():
    return deepinc.fit(two_drugs(2000), **DRUGS, **SPARSE)


def test_one_curve_runs_from_intention_to_treat_to_per_protocol(compared):
    truth = np.array(
        [
            [two_drugs(10**5, 1, arm, d).query("time == 3")["y"].mean() for d in (1, 3, np.inf)]
            for arm in ("old", "new")
        ]
    )
    assert np.abs(errors_in_se(compared.tidy().query("time == 3"), truth)).max() < 3
    contrast = compared.contrast().query("time == 3")
    assert contrast["rule"].tolist() == ["new"] * 3
    assert np.abs(errors_in_se(contrast, truth[1] - truth[0])).max() < 3


def test_the_headline_and_the_report_name_the_arms_and_a_saved_run_keeps_them(compared, tmp_path):
    folder = compared.save(tmp_path / "run")
    for text in (compared.summary(), (folder / "report.html").read_text(encoding="utf-8")):
        assert all(w in text.lower() for w in ("intention to treat", "per protocol", "new", "old"))
    loaded = deepinc.load(folder)
    pd.testing.assert_frame_equal(loaded.contrast(), compared.contrast())
    with pytest.raises(deepinc.InputError, match="another"):
        deepinc.fit(two_drugs(2000), **DRUGS | {"arms": ["new", "old"]}, **SPARSE, folder=folder)
    swapped = loaded.estimate(arms=["new", "old"]).contrast()
    np.testing.assert_allclose(swapped["estimate"], -compared.contrast()["estimate"], atol=1e-6)


def test_confounding_moves_the_contrast_of_arms_at_intention_to_treat_too(compared):
    moved = compared.sensitivity(confounding=0.3).contrast()["estimate"]
    first = compared.contrast().assign(by=lambda t: moved - t["estimate"]).query("time == 1")
    np.testing.assert_allclose(first["by"], -0.3, atol=0.01)


def test_several_treatments_become_levels():
    table = two_drugs(60)
    assert read(table, **DRUGS).panel.scale.levels == ("none", "old", "new")
    both = table.assign(old=table["old"] | (table.index % 9 == 0))
    assert read(both, **DRUGS).panel.scale.levels == ("none", "old", "new", "old+new")


def test_an_arm_that_nobody_starts_is_refused():
    assert "Nobody starts the arm 'none'" in said(
        two_drugs(60), **DRUGS | {"arms": ["none", "new"]}
    )
    text = said(two_drugs(60), **DRUGS | {"arms": ["old", "neu"]})
    assert "Nobody starts the arm 'neu'" in text
    assert "'new'" in text


def starters(n, steps=4, drift=0.0, seed=0):
    """Treatment, once begun, goes on and adds 1 to each step's outcome."""
    table, rng = balanced(n, steps, seed), np.random.default_rng(seed)
    starts = pd.Series(rng.random(len(table)) < expit(table["x"] - 1.5))
    table["a"] = starts.groupby(table["id"]).cummax() * 1
    noise = rng.normal(0, 0.5, len(table))
    return table.assign(y=table["x"] + table["a"] + drift * table["time"] + noise)


def test_a_person_enters_each_trial_for_which_they_are_eligible():
    table = starters(80).assign(codes=lambda t: "c" + t["time"].astype(str))
    study = read(table, **NEW_USERS, trials=3, until=2, codes=["codes"])
    panel, wide = study.panel, table.pivot(index="id", columns="time")
    entries = {
        (person, trial)
        for person in wide.index
        for trial in (1, 2, 3)
        if trial == 1 or not wide["a"].loc[person, trial - 1]
    }
    found = [tuple(map(int, name.split("#"))) for name in panel.ids]
    assert set(found) == entries
    for row, (person, trial) in enumerate(found):
        np.testing.assert_allclose(panel.outcome[row], wide["y"].loc[person, trial : trial + 1])
        assert panel.codes.counts[row] == trial + 1
    assert len(set(zip(panel.cluster, (person for person, _ in found), strict=True))) == 80
    counts = np.bincount([trial for _, trial in entries])[1:]
    assert study.audit.cutting.trials["entries"] == counts.tolist()


def test_trials_sharpen_the_estimate_and_a_sample_of_entries_stands_for_all(monkeypatch, tmp_path):
    table = starters(1500).assign(smoker=lambda t: t["id"] % 2)
    options = ROLES | SPARSE | NEW_USERS | {"deltas": ["inf"], "until": 2}
    one = deepinc.fit(table, **options).contrast()
    result = deepinc.fit(table, **options, trials=4, by="smoker")
    several = deepinc.load(result.save(tmp_path / "run")).contrast()
    assert np.abs(errors_in_se(several, 1)).max() < 3
    assert several["reliable"].all()
    assert several["std_error"].iloc[0] < 0.75 * one["std_error"].iloc[0]

    monkeypatch.setattr(trials, "MAX_ROWS", 5000)
    sampled = deepinc.fit(table, **options, trials=4)
    assert "sampled_entries" in sampled.findings()["key"].tolist()
    assert np.abs(errors_in_se(sampled.tidy(), [0, 1, 0, 1])).max() < 3


def test_early_trials_do_not_stand_in_for_later_ones_that_differ():
    options = ROLES | SPARSE | NEW_USERS | {"deltas": ["inf"], "until": 2}
    table = starters(1500, drift=0.5)
    unlike = deepinc.fit(table, **options, trials=4)
    assert "trials are not alike" in unlike.warnings[0]
    assert not unlike.tidy().query("time == 2")["reliable"].any()
    # The remedy: with fewer trials, all reach the last time.
    fewer = deepinc.fit(table, **options, trials=3)
    assert fewer.contrast()["reliable"].all()
    assert np.abs(errors_in_se(fewer.contrast(), 1)).max() < 3


def test_a_known_chance_takes_the_place_of_the_learned_one():
    table, rng = balanced(200), np.random.default_rng(0)
    table["p"] = rng.choice([0.2, 0.7], len(table))
    table["a"] = 1 * (rng.random(len(table)) < table["p"])
    result = deepinc.fit(table, **ROLES, **LINEAR, propensity="p")
    rows = result.predictions().astype({"id": int}).merge(table, on=["id", "time"])
    np.testing.assert_allclose(rows["propensity"], rows["p"], rtol=1e-6)
    table.loc[table["a"].idxmax(), "p"] = 0
    assert "is 0 on a treated row" in said(table, propensity="p")


def test_a_new_policy_needs_only_its_class_and_a_name(monkeypatch, tmp_path):
    class Flip(RiskRatio):
        action = "each treatment been reversed with chance 1 − δ"
        default_deltas = (0.5, 1.0)

        def moves(self, scale, delta):
            return delta * np.eye(2) + (1 - delta) * np.eye(2)[::-1]

    monkeypatch.setitem(INTERVENTIONS, "flip", Flip())
    options = ROLES | LINEAR | {"deltas": None, "intervention": "flip"}
    table = starters(1000, steps=1).drop(columns="time")
    result = deepinc.fit(table, **options | {"time": None})
    assert abs(errors_in_se(result.tidy().query("delta == 0.5"), 0.5)) < 3
    assert Flip.action in (result.save(tmp_path / "run") / "report.html").read_text(
        encoding="utf-8"
    )


def test_where_nobody_switches_the_ends_coincide_and_dropout_has_the_range_of_the_lost():
    rng, n = np.random.default_rng(0), 3000
    table = pd.DataFrame({"id": range(n), "x": rng.normal(size=n)})
    table["a"] = 1 * (rng.random(n) < expit(table["x"]))
    rate = np.where(table["a"], 0.1, 0.5)
    wait, leaves = rng.exponential(1 / rate), np.where(rng.random(n) < 0.2, 0.01, 3)
    table = table.assign(stop=np.minimum(wait, leaves), y=wait < leaves)
    roles = {"id": "id", "stop": "stop", "treatment": "a", "outcome": "y", "baseline": ["x"]}
    result = deepinc.fit(table, **roles, **SPARSE, every=1, arms=[0, 1])
    effects = result.contrast().query("time == 3")["estimate"]
    np.testing.assert_allclose(effects, effects.iloc[0], atol=1e-6)
    assert result.summary().count("Had everyone started") == 1
    assert "Nobody changes arm" in result.summary()

    warning = next(w for w in result.sensitivity(dropout=0.9).warnings if "cannot hold" in w)
    risk_of_the_lost = -float(warning.split("give a value from ")[1].split()[0])
    assert risk_of_the_lost == pytest.approx((wait < 3)[leaves < 3].mean(), abs=0.05)


def test_treated_beside_arms_that_are_levels_is_refused_and_the_remedies_work():
    table = two_drugs(60).assign(a=lambda t: np.select([t["old"], t["new"]], ["old", "new"], "no"))
    assert "Leave treated out" in said(table, treated=["new"], arms=["old", "new"])
    by_level = read(table, arms=["old", "new"]).panel
    cut = read(table, treated=["new"], arms={"untreated": False, "treated": True}).panel
    np.testing.assert_array_equal(by_level.level == by_level.advice[..., 1], cut.treatment)


def test_per_protocol_is_warned_of_at_the_times_when_intention_to_treat_holds(compared):
    record, review = compared._record, Review()
    cells = record.diagnostics_with_failures
    late, strict = cells["time"] == 3, (cells["time"] == 2) & (cells["delta"] == np.inf)
    failed = np.where((cells["rule"] == "new") & (late | strict), "straying", "")
    stand_in = SimpleNamespace(
        diagnostics_with_failures=cells.assign(failed=failed),
        settings=record.settings,
        grid=record.grid,
    )
    review_static_regimes(stand_in, review)
    assert "at 1 of 3 times" in review.found("positivity")[0].text
