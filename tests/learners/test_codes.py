"""Codes, wide tables and the joint check, against simulated truths."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import deepinc
from deepinc.learners.history.codes import CodeGroups
from deepinc.learners.history.summaries import from_array

from helpers import (
    LINEAR,
    QUICK,
    ROLES,
    assert_same_panel,
    balanced,
    errors_in_se,
    read,
    said,
)

SPARSE = LINEAR | {"learner": "sparse", "horizons": "last"}
KINDS = 6


def diagnosed(n, name, once=False, seed=0):
    """Two of six diseases confound a treatment that does nothing. Also gives who has had each."""
    rng, table = np.random.default_rng(seed), balanced(n, 3, seed)
    ill = (rng.random((n, KINDS)) < 0.25).repeat(3, axis=0)
    counts = ill * (table[["time"]].to_numpy() == 1) if once else rng.poisson(1.2 * ill)
    had = pd.DataFrame(counts > 0).groupby(table["id"]).cummax().to_numpy()
    table["dx"] = [[name(k, rng) for k in np.repeat(range(KINDS), row)] for row in counts * 1]
    risk = had[:, :2].sum(1)
    table["a"] = 1 * (rng.random(len(table)) < expit(1.5 * risk - 1))
    return table.assign(y=2 * risk + rng.normal(size=len(table))), had[2::3]


def shuffled(kind, rng):
    return f"D{(kind * 60 + rng.integers(10 + 10 * kind)) * 37 % 367}"


def by_prefix(kind, rng):
    return f"E1{kind}.{rng.integers(900)}"


@pytest.mark.parametrize(("name", "once"), [(shuffled, False), (by_prefix, True)])
def test_groups_from_the_training_part_find_the_diseases_of_others(name, once):
    table, had = diagnosed(1200, name, once)
    panel = read(table, codes=["dx"]).panel
    groups = CodeGroups.fit(panel.take(np.arange(900)), 0)
    found = groups(panel.take(np.arange(900, 1200))).covariates[:, -1, -len(groups.titles) :]
    had = had[panel.ids[900:].astype(int), : 2 if once else KINDS]  # a prefix must earn its place
    assert (found[:, :, None] == had[:, None]).mean(0).max(0).min() > 0.98


@pytest.mark.figures
def test_a_fit_with_codes_is_right_and_its_saved_run_names_no_rare_code(tmp_path):
    table, _ = diagnosed(1500, shuffled)
    table["dx"] = [
        [*codes, "rare-code"] if k < 27 else codes for k, codes in enumerate(table["dx"])
    ]
    options = QUICK | {"horizons": "last", "codes": ["dx"], "folder": tmp_path}
    result, blind = deepinc.fit(table, **ROLES, **options), deepinc.fit(table, **ROLES, **SPARSE)
    errors = [np.abs(errors_in_se(r.contrast()[::2], [0, 0])) for r in (result, blind)]
    assert errors[0].max() < 3 < errors[1].min()
    groups = result.code_groups().nlargest(2, "outcome_z")
    np.testing.assert_allclose(groups["outcome"], 2, atol=0.3)
    page = (tmp_path / "report.html").read_text()
    assert groups["leading_codes"].iloc[0] in page
    assert "rare-code" not in page
    assert "groups of codes" not in " ".join(result.warnings)
    loaded = deepinc.load(tmp_path)
    pd.testing.assert_frame_equal(loaded.estimate(draws=500).tidy(), result.tidy())
    assert abs(errors_in_se(loaded.estimate(toward="x > 0", deltas=[3]).contrast(), 0)) < 3


def test_groups_that_differ_between_folds_get_a_warning():
    table, _ = diagnosed(1100, lambda kind, rng: f"D{(kind * 90 + rng.integers(90)) * 37 % 541}")
    result = deepinc.fit(table, **ROLES, **LINEAR, codes=["dx"], horizons="last")
    assert "The codes are too rare for this many subjects" in " ".join(result.warnings)


def test_codes_are_the_same_as_lists_text_parquet_and_records(tmp_path):
    table, _ = diagnosed(60, shuffled)
    table.to_parquet(tmp_path / "t.parquet")
    table.to_csv(tmp_path / "t.csv")
    texts = [table.assign(dx=table["dx"].map(mark.join)) for mark in (";", ", ", "|", " ")]
    expected = read(table, codes=["dx"]).panel
    assert len(expected.codes.code) == table["dx"].map(set).map(len).sum()
    for other in (*texts, tmp_path / "t.parquet", tmp_path / "t.csv"):
        found = read(other, codes=["d*"]).panel
        assert_same_panel(found, expected)
        np.testing.assert_equal(vars(found.codes), vars(expected.codes))


def test_the_treatments_own_records_are_left_out_of_the_codes():
    people = pd.DataFrame({"id": range(80), "stop": 3, "y": np.arange(80) % 3 == 0})
    records = pd.DataFrame({"id": [*range(40), *range(20, 80)], "day": 0})
    records["code"] = ["statin"] * 40 + ["gout"] * 60
    options = {
        "records": {"rx": {"table": records, "time": "day", "code": "code"}},
        "define": {"drug": {"records": "rx", "codes": ["statin"]}},
    }
    roles = {"id": "id", "stop": "stop", "treatment": "drug", "outcome": "y", "every": 1}
    codes = deepinc.check(people, **roles, **options, codes=["rx"]).panel.codes
    assert codes.names[codes.code].tolist() == ["gout"] * 60


def test_a_code_that_gives_the_treatment_away_and_too_many_levels():
    table = balanced(400)
    assert "'RX' in 'dx'" in said(table.assign(dx=np.where(table["a"], "RX A", "A")), codes=["dx"])
    many = table.assign(ward=[f"w{k % 300}" for k in range(len(table))])
    assert "codes=" in said(many, covariates=["ward"])
    assert len(read(many, codes=["ward"]).panel.codes.names) == 300


def test_a_column_of_vectors_is_read_as_its_columns():
    table, vectors = balanced(), np.random.default_rng(0).normal(size=(120, 3))
    spread = table.assign(**{f"e{k}": vectors[:, k] for k in range(3)})
    expected = read(spread, covariates=["e*"]).panel
    assert expected.covariates.shape[2] == 3
    assert_same_panel(read(table.assign(e=list(vectors)), covariates=["e"]).panel, expected)


@pytest.fixture(scope="module")
def thin():
    """A count over sixty columns and three steps confounds a treatment that does nothing."""
    rng, table = np.random.default_rng(0), balanced(2000)
    marks = pd.DataFrame(1 * (rng.random((6000, 90)) < 0.04)).add_prefix("m")
    total = marks.iloc[:, :60].sum(axis=1).sub(2.4).groupby(table["id"]).cumsum()
    table["a"] = 1 * (rng.random(6000) < expit(0.5 * total))
    return table.assign(y=0.7 * total + rng.normal(size=6000)).join(marks)


def test_the_dense_path_finds_a_count_and_the_joint_check_finds_its_absence(thin, monkeypatch):
    options = ROLES | SPARSE | {"covariates": ["m*"]}
    sound = deepinc.fit(thin, **options)
    assert np.abs(errors_in_se(sound.contrast()[::2], [0, 0])).max() < 3
    monkeypatch.setattr("deepinc.learners.sparse.model.fit_sums", lambda *_: [])
    short = deepinc.fit(thin, **options)
    bias = (short.tidy()["estimate"] - sound.tidy()["estimate"])[::2]
    np.testing.assert_allclose(short.diagnostics()["treatment_bias"][::2], bias, rtol=0.4)
    assert short.tidy()["reliable"].tolist() == [False, True, False]
    assert "learning fell short" in short.warnings[0]


def test_the_search_finds_any_of_some_marks_with_any_of_some_others(tmp_path):
    rng, table = np.random.default_rng(0), balanced(3000, 1)
    marks = pd.DataFrame(1 * (rng.random((3000, 20)) < 0.25)).add_prefix("m")
    met = marks.eval("(m1 + m2 + m3 > 0) & (m7 + m8 > 0)")
    table = table.assign(y=table["y"] + 2 * met).join(marks)
    result = deepinc.fit(table, **ROLES | SPARSE | {"covariates": ["m*", "x"]}, folder=tmp_path)
    for state in deepinc.load(tmp_path)._record.fitted.states.values():
        found = from_array(state["derived"]["summaries"])[0]
        assert sorted(map(sorted, found.sides)) == [[1, 2, 3], [7, 8]]
    assert result.scores()["skill"].iloc[-1] > 0.6


def test_the_joint_check_finds_a_bias_from_dropout():
    rng, table = np.random.default_rng(0), balanced(3000, 1)
    table["z"] = rng.normal(size=3000)
    both = table["x"] * table["z"]
    table["y"] = (table["y"] + both).where(rng.random(3000) < expit(1.5 - np.clip(both, -2, 2)))
    options = ROLES | {"covariates": ["x", "z"], "deltas": [1]}
    linear, sparse = (deepinc.fit(table, **o | options).diagnostics() for o in (LINEAR, SPARSE))
    assert linear["dropout_bias"].item() < -3 * linear["dropout_bias_error"].item()
    assert (linear["reliable"].item(), sparse["reliable"].item()) == (False, True)
