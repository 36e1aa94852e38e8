"""Taking the learner apart, judging its variants, and noticing that one's own code has changed."""

import importlib
import json
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from pytorch_lightning.callbacks import LambdaCallback
from scipy.special import expit
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import deepinc
from deepinc.encoders import GRU, LSTM, Transformer
from deepinc.learners.neural.encoders.gru import run_gru
from deepinc.learners.protocol import Task
from deepinc.report.methods import methods
from deepinc.settings import Settings
from deepinc.settings.descriptions import flatten

from helpers import LINEAR, QUICK, QUICK_WORDS, ROLES, balanced, read

pytestmark = pytest.mark.usefixtures("no_balance_check")
FROZEN = {"max_epochs": 1, "learning_rate": 1e-12}


def fit(table=None, **options):
    return deepinc.fit(balanced() if table is None else table, **ROLES, **QUICK | options)


def weights(**settings):
    """Of one fold's networks."""
    learner = Settings(
        learner="neural", **{"trainer": {"max_epochs": 2}} | settings
    ).chosen_learner()
    return flatten(learner.fit(Task(read(balanced(80)).panel, 0))["networks"]["network_1"])


@pytest.fixture
def edit(cli, monkeypatch, tmp_path):
    """Writes a module of the user's, as a new process would then find it."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    names = set()

    def write(name, text):
        Path(f"{name}.py").write_text(text)
        names.add(name)
        for known in names:
            sys.modules.pop(known, None)
        importlib.invalidate_caches()

    yield write
    for name in names:
        sys.modules.pop(name, None)


def test_the_networks_gain_is_its_skill_less_that_of_the_regressions_alone(clinic):
    result = deepinc.fit(clinic[0], **clinic[1], **QUICK, network={"base": "sparse"})
    sparse = deepinc.fit(clinic[0], **clinic[1], **QUICK, learner="sparse")
    gain = result.scores().set_index("head")["network_gain"]
    np.testing.assert_allclose(gain, result.scores()["skill"] - sparse.scores()["skill"], atol=1e-6)
    assert gain["propensity"] == gain["retention"] == 0 != gain["outcome"]
    assert "GRU encoder (for treatment and dropout it added nothing" in methods(result._record)
    assert not sparse.scores()["network_gain"].any()
    assert "network" not in methods(sparse._record)


def test_a_network_that_learns_nothing_is_not_used_or_credited():
    trainer = {"max_epochs": 1, "optimizer": partial(torch.optim.SGD, lr=0)}
    idle = fit(learner="neural", trainer=trainer)
    assert idle.tidy().equals(fit(learner="sparse").tidy())
    assert "did not improve on them, and was not used" in methods(idle._record)


@pytest.mark.parametrize("shared", [True, False])
def test_the_network_alone_learns_what_the_regressions_would(shared):
    table, rng = balanced(600), np.random.default_rng(1)
    table["a"] = rng.random(len(table)) < expit(2 * table["x"])
    table["y"] = rng.normal(table["x"] + table["a"])
    result = fit(table, network={"base": "none", "shared": shared}, trainer={"max_epochs": 10})
    rows = table.merge(result.predictions())
    assert np.std(rows["propensity"] - expit(2 * rows["x"])) < 0.08  # a constant misses by 0.31
    scores = result.scores()
    np.testing.assert_allclose(scores["network_gain"], scores["skill"], atol=0.01)
    assert "regressions" not in methods(result._record)
    heads = result._record.fitted.states["fold_1"]["networks"]["network_1"]
    # Apart, no other head's loss reaches the propensity's layer.
    assert heads["outcome"]["propensity.weight"].any() == shared


def test_the_network_alone_starts_from_a_doses_marginal_law():
    table = balanced(100).assign(a=lambda t: (t["x"] > 0) * 1 + (t["x"] > 1))
    options = {"doses": [0, 1, 2], "network": {"base": "none"}, "trainer": FROZEN}
    rows = fit(table, **options).predictions().query("time == 1")
    assert rows["mean_dose"].std() < 0.15 > abs(rows["mean_dose"].mean() - table["a"].mean())


def test_the_optimizer_its_schedule_and_further_losses_reach_the_training():
    seen = []

    def note(trainer, module):
        group = trainer.optimizers[0].param_groups[0]
        size, bias = trainer.callback_metrics["own_Pull/train"], module.own.terms[0].read.bias
        seen.append((group["lr"], group["momentum"], size.item(), bias.item()))

    class Pull(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.read = torch.nn.LazyLinear(1)

        def forward(self, z, batch):
            return (self.read(z[batch.present]) - 3).square().mean()

    trainer = {
        "optimizer": partial(torch.optim.SGD, momentum=0.5),
        "lr_scheduler": partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.5),
        "losses": Pull(),
        "callbacks": LambdaCallback(on_train_epoch_end=note),
    }
    weights(trainer=trainer | {"max_epochs": 3})
    rates, momenta, sizes, biases = np.transpose(seen)
    np.testing.assert_allclose([rates, momenta], [[0.005, 0.0025, 0.00125], [0.5] * 3])
    assert sizes[-1] < sizes[0] / 4
    assert biases[-1] > biases[0]


@pytest.mark.parametrize("kind", [GRU, LSTM, Transformer])
def test_dropout_acts_in_training_only(kind):
    module, steps = kind(dropout=0.5)(3), torch.ones(2, 4, 3)
    assert not module(steps).equal(module(steps))
    assert module.eval()(steps).equal(module(steps))


class Spiral(torch.nn.Module):
    def __init__(self, width):
        super().__init__()
        self.turn = torch.nn.Parameter(torch.full([width], 0.5 + 0.5j))

    def forward(self, steps):
        return (steps.cumsum(1) * self.turn).real


def test_an_encoder_with_complex_parameters_is_trained():
    assert (weights(encoder=Spiral)["value.encoder.turn"] != 0.5 + 0.5j).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"network": {"base": "lasso"}}, "Choose from 'auto', 'sparse', 'none'"),
        ({"network": {"shared": "no"}}, "true or false"),
        ({"trainer": {"optimizer": "adamv"}}, "Did you mean 'adam"),
        ({"trainer": {"lr_scheduler": "cosine"}}, "must be a class or a function"),
        ({"trainer": {"lr_scheduler": torch.optim.lr_scheduler.StepLR}}, "step_size"),
        ({"trainer": {"losses": [lambda z, batch: z]}}, "must return one number"),
    ],
)
def test_unusable_parts_are_refused(settings, message):
    with pytest.raises(deepinc.InputError, match=message):
        weights(**settings)


def test_an_encoder_starts_only_from_networks_that_never_saw_those_held_out(clinic, result, saved):
    (table, roles), start = clinic, {"network": {"init": saved}}
    warm = deepinc.fit(table, **roles, **QUICK | start | {"trainer": FROZEN})
    ours, theirs = (flatten(run._record.fitted.states) for run in (warm, result))
    for fold in ("fold_1", "fold_2"):
        for layer in ("encoder.cell.weight_hh_l0", "embed.weight"):
            key = f"{fold}.networks.network_1.value.{layer}"
            np.testing.assert_allclose(ours[key], theirs[key], atol=1e-6)
    renamed = table.assign(subject=table["subject"] + 1000).query("subject > 1300")
    for subjects in (table, renamed):
        with pytest.raises(deepinc.InputError, match="subjects whom this run holds out"):
            deepinc.check(subjects, **roles, **QUICK, **start, seed=1)
    others = balanced().assign(id=lambda t: t["id"] + 1000)
    with pytest.raises(deepinc.InputError, match="has other layers"):
        fit(others, **start, encoder="lstm")


ENCODER = """
import torch, helping

class Mine(torch.nn.Linear):
    def __init__(self, width, hidden=4):
        super().__init__(width, hidden)

    def forward(self, steps):
        return helping.bend(super().forward(steps))

def small(z, batch, size):
    return size * z[batch.present].square().mean()
"""


def test_code_of_ones_own_runs_again_by_name_until_it_is_edited(cli, edit):
    edit("helping", "def bend(x): return x.tanh()")
    edit("mine", ENCODER)
    encoder = ["encoder=mine.Mine", "encoder.hidden=5"]
    own = [*encoder, "trainer.losses=[{_target_: mine.small, size: 0.1}]"]
    own += ["trainer.optimizer={_target_: torch.optim.Adam, eps: 0.001}"]
    cli("fit", "data.n=100", *QUICK_WORDS, *own, "hydra.run.dir=run")
    replay = ["fit", "run/config.yaml", "jobs=1"]
    assert "encoder=MODULE.Mine encoder.hidden=5" in cli(*replay, status=2)
    edit("helping", "# A comment changes nothing.\ndef bend(x): return x.tanh()")
    cli(*replay, *own, "hydra.run.dir=run")  # a folder accepts only its own run
    cli("estimate", "run", *encoder, "jobs=1")
    assert deepinc.load("run/estimate_1").tidy().equals(deepinc.load("run").tidy())
    assert hparams("run").hparams["encoder.hidden"].number_value == 5
    edit("helping", "def bend(x): return x.sin()")
    assert "other code of your own" in cli(*replay, *own, "hydra.run.dir=run", status=2)
    assert "code has changed since the fit" in cli("estimate", "run", *encoder, status=2)
    Path("study.yaml").write_text("trainer: {optimizer: {_target_: torch.optim.Adam}}")
    assert "names code of your own" in cli("fit", "study.yaml", status=2)


def hparams(run, swept=""):
    log = EventAccumulator(f"{run}/tensorboard/{swept}/run").Reload()
    start = log.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    return metadata.parse_session_start_info_plugin_data(start)


def test_compare_pairs_the_losses_and_says_which_runs_cannot_be_told_apart(cli):
    table, rng = balanced(300, 1), np.random.default_rng(0)
    table["y"] = rng.normal(3 * table["x"].abs())  # which a line cannot fit
    for name, options in {"a": {}, "b": {"seed": 1}, "c": {"learner": "linear"}}.items():
        fit(table, **{"learner": "sparse"} | options, folder=f"runs/{name}")
    assert "cannot be told apart from the best" in cli("compare", "runs")
    ranking = pd.read_csv("runs/compare.csv", index_col="run")
    assert ranking["worse"].to_dict() == {"a": False, "b": False, "c": True}

    def losses(run):
        rows = table.merge(deepinc.load(f"runs/{run}").predictions())
        chance = np.where(rows["a"], rows["propensity"], 1 - rows["propensity"])
        return (rows["outcome"] - rows["y"]) ** 2 / rows["y"].var(ddof=0) - np.log(chance)

    paired = losses("c") - losses(ranking.index[0])
    found = ranking.loc["c", ["difference", "std_error"]].tolist()
    assert found == pytest.approx([paired.mean(), paired.sem()])
    fit(balanced(seed=1), **LINEAR, folder="other/c")
    one, other = hparams("runs/c"), hparams("other/c")
    assert one.group_name != other.group_name
    assert "learner=linear" in one.group_name
    assert "encoder" not in one.hparams
    assert one.hparams["data.hash"] != other.hparams["data.hash"]


STORY = """
import numpy as np
from scipy.special import expit
from deepinc.simulation import Scenario

def story(world):
    x = np.zeros(world.n)
    for _ in range(world.steps):
        x += world.normal()
        a = world.treat(expit(np.abs(x) - 1), x=x)
        world.measure(np.abs(x) + a + world.normal(), stays=0.9)

bent = Scenario(story, 2)
"""


def test_studies_of_ones_own_scenario_give_each_heads_true_error_and_are_ranked(cli, edit):
    edit("worlds", STORY)
    words = ["scenario=worlds.bent", "n=500", "studies=4", "folds=2", "deltas=[1,3]", "jobs=1"]
    words += ["population=20000", "draws=200", "horizons=last", "hydra.sweep.dir=s"]
    assert "against delta = 1" in cli("study", "-m", *words, "learner=sparse,linear")
    world = importlib.import_module("worlds").bent.draw(500, 0)
    table = world.table()
    result = deepinc.fit(table, **world.roles(), folds=2, learner="linear", deltas=[1])
    rows = table.merge(result.predictions(), left_on=["subject", "visit"], right_on=["id", "time"])
    ahead = np.abs(rows[["x"]].to_numpy() + np.random.default_rng(0).normal(size=2000))
    first = (ahead + expit(ahead - 1)).mean(1)
    m = np.where(rows["visit"] == 1, first, rows["x"].abs() + rows["treated"])
    errors = json.loads(Path("s/1/fits/0.json").read_text())["errors"]
    missed = rows["propensity"] - expit(rows["x"].abs() - 1)
    assert errors["propensity"] == pytest.approx(np.sqrt(np.mean(missed**2)))
    missed = (rows["outcome_y"] - m) / world.rows[1]["outcome"].std()
    assert errors["outcome"] == pytest.approx(np.sqrt(np.mean(missed**2)), rel=0.05)
    (effect,) = pd.read_csv("s/0/contrasts.csv").itertuples()
    x = np.abs(np.random.default_rng(0).normal(0, 2**0.5, 50_000))
    assert effect.truth == pytest.approx(np.mean(expit(x - 1 + np.log(3)) - expit(x - 1)), abs=0.01)
    assert abs(effect.bias) < 3 * effect.std_error / 2
    cli("compare", "s")
    ranking = pd.read_csv("s/compare.csv", index_col="learner")
    assert ranking["worse"].to_dict() == {"sparse": False, "linear": True}
    own = ["data.scenario=worlds.bent", "data.n=100", "learner=linear", *QUICK_WORDS]
    assert "truth" in cli("fit", *own, "hydra.run.dir=one")
    assert "names code of your own" in cli("fit", "one/config.yaml", status=2)
    edit("worlds", STORY.replace("0.9", "0.8"))
    assert "another story" in cli("study", *words, "learner=sparse", "hydra.run.dir=s/0", status=2)


def test_a_sweep_names_its_runs_and_takes_loggers_and_callbacks_by_group(cli):
    words = ["data.scenario=single", "data.n=100", *QUICK_WORDS, "hydra.sweep.dir=s"]
    cli("fit", "-m", *words, "encoder.hidden=4,8", "logger=csv", "callbacks=checkpoint")
    assert Path("s/1/tensorboard/encoder.hidden=8/fold_2/validation").is_dir()
    assert hparams("s/1", "encoder.hidden=8").hparams["encoder.hidden"].number_value == 8
    assert len([*Path("s/1/logs").rglob("metrics.csv")]) == 2
    lasts = sorted(path.name for path in Path("s/1/checkpoints").glob("*last*"))
    assert lasts == ["fold_1-network_1-last.ckpt", "fold_2-network_1-last.ckpt"]


def test_a_callback_sees_the_losses_of_the_epoch_that_is_ending():
    seen = []

    def note(trainer, module):
        logged = module.curves["loss", "validation"][-1][1]
        seen.append((float(trainer.callback_metrics["loss/validation"]), logged))

    weights(trainer={"max_epochs": 2, "callbacks": [LambdaCallback(on_validation_epoch_end=note)]})
    assert len({loss for loss, _ in seen}) == 3
    np.testing.assert_allclose(*zip(*seen, strict=True), rtol=1e-6)


def test_the_debug_preset_learns_one_batch_by_heart(cli):
    words = ["data.scenario=single", "data.n=100", "trainer.steps=200", "hydra.run.dir=run"]
    assert "one batch alone" in cli("fit", "debug=overfit", *words)
    curve = deepinc.load("run")._record.fitted.states["fold_1"]["curves"]["propensity"]["train"]
    assert curve["network_1"][-1, 1] < 0.05


def recurrent_weights(**trainer):
    trained = weights(network={"base": "none"}, trainer={"max_epochs": 2} | trainer)
    return trained["outcome.encoder.cell.weight_hh_l0"]


def test_a_gradient_penalty_differentiates_the_gru_twice():
    def penalty(z, batch):
        (slope,) = torch.autograd.grad(z.square().mean(), batch.history, create_graph=True)
        return 1e4 * slope.square().sum()

    assert not np.allclose(recurrent_weights(losses=[penalty]), recurrent_weights())
    cell, x = torch.nn.GRU(2, 3, batch_first=True).double(), torch.randn(2, 4, 2).double()
    assert torch.autograd.gradgradcheck(partial(run_gru, cell), x.requires_grad_())


def test_mixed_precision_trains_to_nearly_the_same_weights():
    assert 0 < np.abs(recurrent_weights(precision="bf16-mixed") - recurrent_weights()).mean() < 0.02


def test_an_encoder_can_ask_for_the_raw_inputs():
    seen = []

    class Decaying(torch.nn.Linear):
        raw_inputs = True

        def __init__(self, width):
            super().__init__(width, 4)

        def forward(self, values, observed, gaps):
            seen.append((observed[..., 0], gaps[..., 0]))
            return super().forward(values * observed * (-gaps.abs()).exp())

    table = balanced(60, 4)
    result = fit(table.assign(x=table["x"].mask(table["time"].isin([2, 3]))), encoder=Decaying)
    seen.clear()
    result.representations()
    observed, gaps = seen[-1]
    assert observed.unique(dim=0).tolist() == [[1, 0, 0, 1]]
    assert gaps.unique(dim=0).tolist() == [[0, 1, 2, 3]]
