"""An encoder that is pretrained on other people, and the fits that use it."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy.special import expit

import deepinc
from deepinc.learners.neural.pretraining.columns import with_state
from deepinc.report.methods import methods
from deepinc.results.record import Origin
from deepinc.runs import pretraining
from deepinc.runs.starts import starts_for
from deepinc.settings import Settings

from databases import database, settings
from helpers import QUICK, read

pytestmark = pytest.mark.usefixtures("no_balance_check")
ROLES = {"id": "id", "time": "time", "treatment": "a", "outcome": "y", "covariates": ["x"]}
ROLES |= {"codes": ["dx"]}
SPARSE = {"deltas": [0.5, 1, 2], "folds": 2, "draws": 200, "learner": "sparse"}


def people(n, seed, names=None):
    """Three visits. Half of 300 codes, in no order, mark an illness that brings treatment."""
    rng, shape = np.random.default_rng(seed), (n, 3)
    names = np.random.default_rng(0).permutation(300) if names is None else names
    ill = rng.random(shape) < 0.4
    dx = np.asarray(names)[rng.integers(150, size=shape) + 150 * ill].astype(str)
    a = rng.random(shape) < expit(3 * ill - 1.5)
    columns = {"id": 10**6 * seed + np.arange(n).repeat(3), "time": np.tile([1, 2, 3], n)}
    columns |= {"x": rng.normal(size=3 * n), "dx": np.char.add("C", dx.ravel()), "a": a.ravel()}
    y = 2 * ill + rng.normal(size=shape)
    return pd.DataFrame(columns | {"y": y.ravel(), "ill": ill.ravel()})


@pytest.fixture(scope="module")
def encoder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pretraining")
    return deepinc.pretrain(people(4000, 1), **ROLES, folder=folder, trainer={"steps": 200})


def forecasts(table, folder):
    """The model's forecast of the outcome on each row, which is the second column that it adds."""
    options = {"network": {"init": folder}, "learner": "sparse"}
    study, chosen = read(table, codes=["dx"], **options), Settings(**options, folds=2)
    start = starts_for(study, chosen, Origin(None))["fold_1"]
    return with_state(study.panel, start["pretrained"], chosen.learner_options()).covariates[..., 2]


def test_it_teaches_a_small_cohort_its_rare_codes_and_the_fit_then_stands_alone(encoder, tmp_path):
    cohort, copy = people(300, 2), shutil.copytree(encoder.folder, tmp_path / "encoder")
    plain = deepinc.fit(cohort, **ROLES, **SPARSE)
    helped = deepinc.fit(cohort, **ROLES, **SPARSE, network={"init": copy}, folder=tmp_path / "run")

    def errors(result):  # the treatment does nothing
        rows = result.contrast().query("delta != 1")
        return (rows["estimate"] / rows["std_error"]).abs()

    assert errors(plain).min() > 3 > errors(helped).max()
    assert all(state["uses_pretrained"] for state in helped._record.fitted.states.values())
    gain = helped.scores().set_index("head")["pretraining_gain"]
    np.testing.assert_allclose(gain, helped.scores()["skill"] - plain.scores()["skill"], atol=1e-6)
    assert "pretrained on 4,000 people from another table" in methods(helped._record)
    assert {path.suffix for path in copy.glob("*.*")} == {".json", ".npz", ""}  # and the lock
    shutil.rmtree(copy)
    again = deepinc.load(tmp_path / "run").estimate(draws=300)
    np.testing.assert_allclose(again.tidy()["estimate"], helped.tidy()["estimate"])


@pytest.mark.parametrize("learner", ["ensemble", "sparse"])
def test_where_its_codes_meant_other_things_the_fit_is_that_without_it(encoder, learner, tmp_path):
    cohort = people(200, 2, names=np.random.default_rng(5).permutation(300))
    options, network = ROLES | QUICK, {"init": encoder.folder, "freeze": False}
    if learner == "sparse":  # with a dose, whose law then judges the treatment's model
        cohort["a"] = cohort["a"] * (1 + cohort["id"] % 2)
        options, network = ROLES | SPARSE | {"doses": [0, 1, 2]}, {"init": encoder.folder}
    plain = deepinc.fit(cohort, **options)
    offered = deepinc.fit(cohort, **options, network=network, folder=tmp_path)
    assert not any(state["uses_pretrained"] for state in offered._record.fitted.states.values())
    pd.testing.assert_frame_equal(offered.tidy(), plain.tidy(), check_exact=True)
    assert offered.scores()["pretraining_gain"].abs().max() < 0.05
    again = deepinc.load(tmp_path).estimate(draws=300)
    np.testing.assert_allclose(again.tidy()["estimate"], plain.tidy()["estimate"])


def test_its_state_knows_nothing_of_later_steps_or_of_the_outcome(encoder):
    table = people(50, 2)
    late = table["time"] == 3
    changed = table.assign(dx=table["dx"].mask(late, "C1"), y=table["y"].to_numpy()[::-1])
    changed["a"] ^= table["time"] > 1
    before, after = (forecasts(t, encoder.folder) for t in (table, changed))
    np.testing.assert_allclose(before[:, :2], after[:, :2], atol=1e-5)
    assert not np.allclose(before[:, 2], after[:, 2], atol=0.1)


def test_a_code_that_it_never_saw_is_read_through_its_prefixes(tmp_path):
    def named(last):
        return [f"{'AB'[k // 150]}{k % 150:03d}{last}" for k in range(300)]

    deepinc.pretrain(people(1500, 1, named("x")), **ROLES, folder=tmp_path, trainer={"steps": 100})
    cohort = people(100, 2, named("y"))
    assert np.corrcoef(forecasts(cohort, tmp_path).ravel(), cohort["ill"])[0, 1] > 0.9


def test_the_network_can_tune_it(encoder):
    network = {"init": encoder.folder, "freeze": False}
    result = deepinc.fit(people(100, 2), **ROLES, **QUICK, network=network)
    for state in result._record.fitted.states.values():
        weights = state["networks"]["network_1"]["outcome"]
        assert np.abs(weights["tuned.changes.0"]).max() > 0
        kept = weights["tuned.encoder.cell.weight_hh_l0"]
        assert np.array_equal(kept, encoder.model["weights"]["encoder.cell.weight_hh_l0"])
    assert "tuned in each fold" in methods(result._record)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t.assign(time=7 * t["time"]), {}, "steps of length 1, and this study's are 7"),
        (lambda t: t, {"covariates": []}, "read 'x', which this study does not"),
        (lambda t: t.assign(b=t["a"]), {"treatment": "b"}, "the treatment 'a'"),
        (lambda t: pd.concat([t, people(4000, 1)[:3]]), {}, "1 subjects.*'1000000'"),
        (lambda t: people(4000, 1)[:90].eval("id = id + 10**7"), {}, "30 subjects"),
    ],
)
def test_a_study_that_it_does_not_suit_is_refused(encoder, change, options, message):
    with pytest.raises(deepinc.InputError, match=message):
        deepinc.check(change(people(50, 2)), **ROLES | options, network={"init": encoder.folder})


def test_a_stopped_pretraining_goes_on_to_the_same_weights(tmp_path, monkeypatch):
    monkeypatch.setattr("deepinc.learners.neural.schedule._PRETRAINING_EPOCH", 3)
    table, options = people(60, 1), ROLES | {"trainer": {"steps": 12, "batch_size": 16}}
    whole = deepinc.pretrain(table, **options, folder=tmp_path / "whole")
    write, written = pretraining.PretrainingFolder.write_checkpoint, []

    def interrupted(self, arrays):
        write(self, arrays)
        written.append(1)
        if len(written) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(pretraining.PretrainingFolder, "write_checkpoint", interrupted)
    with pytest.raises(KeyboardInterrupt):
        deepinc.pretrain(table, **options, folder=tmp_path / "broken")
    with pytest.raises(deepinc.InputError, match="did not finish"):
        deepinc.check(people(50, 2), **ROLES, network={"init": tmp_path / "broken"})
    resumed = deepinc.pretrain(table, **options, folder=tmp_path / "broken")
    assert len(written) == 4
    pd.testing.assert_frame_equal(resumed.scores(), whole.scores())
    for key, values in whole.model["weights"].items():
        assert np.array_equal(resumed.model["weights"][key], values)
    with pytest.raises(deepinc.InputError, match="with other seed"):
        deepinc.pretrain(table, **options, seed=1, folder=tmp_path / "whole")


def test_a_sweep_on_the_command_line_needs_no_treatment_or_outcome(cli):
    people(60, 1).drop(columns=["a", "y"]).to_csv("others.csv", index=False)
    words = ["data.path=others.csv", "data.id=id", "data.time=time", "data.covariates=[x]"]
    words += ["data.codes=[dx]", "trainer.steps=4", "hydra.sweep.dir=s"]
    printed = cli("pretrain", "-m", *words, "encoder=lstm,transformer")
    assert "next_codes" in printed
    assert " treatment " not in printed
    assert Path("s/1/tensorboard/encoder=transformer/validation").is_dir()
    result = deepinc.fit(people(60, 2), **ROLES, **SPARSE, network={"init": "s/1"})
    assert result.scores()["pretraining_gain"].notna().all()


def test_with_dated_tables_it_learns_from_those_whom_the_criteria_leave_out(cli, monkeypatch):
    monkeypatch.setattr("deepinc.learners.neural.schedule._PRETRAINING_STEPS", (4, 4))
    tables = database()
    options = settings(tables, codes=["diagnoses"])
    result = deepinc.fit(tables["people"], **options, **SPARSE, pretrain=True, folder="run")
    others = pretraining.PretrainingFolder(Path("run/pretraining")).read()
    cohort = result._record.panel
    assert sorted(map(int, [*others.subjects.ids, *cohort.ids])) == [*tables["people"]["id"]]
    assert others.about["step_length"] == 10 / cohort.parts
    assert "whom the eligibility criteria left out" in methods(result._record)
    for name, table in tables.items():
        table.to_csv(f"{name}.csv", index=False)
    for name in ("fills", "labs", "diagnoses"):
        options["records"][name]["table"] = f"{name}.csv"
    Path("study.yaml").write_text(yaml.safe_dump({"data": options | {"path": "people.csv"}}))
    assert f"on {len(others.subjects.ids)} subjects" in cli(
        "pretrain", "study.yaml", "hydra.run.dir=e"
    )
    apart = deepinc.fit(tables["people"], **options, **SPARSE, network={"init": "e"})
    np.testing.assert_allclose(apart.tidy()["estimate"], result.tidy()["estimate"])
    with pytest.raises(deepinc.InputError, match="no such criteria"):
        deepinc.check(people(50, 2), **ROLES, pretrain=True)
