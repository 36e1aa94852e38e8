"""The network: what its heads may see, what it learns, and how it is trained."""

import itertools
import logging
import os
import random
import signal
from dataclasses import replace

import numpy as np
import pytest
import torch
from pytorch_lightning.callbacks import LambdaCallback
from scipy.special import expit

import deepinc
from deepinc.encoders import GRU
from deepinc.estimation import Grid
from deepinc.estimation.recursion import Recursion
from deepinc.learners.neural.batch import Batch, baseline_inputs
from deepinc.learners.neural.dose_head import DoseHead
from deepinc.learners.neural.encoders import ENCODERS
from deepinc.learners.neural.module import NuisanceModule
from deepinc.learners.neural.network import Network
from deepinc.learners.neural.ramps import Ramps
from deepinc.learners.protocol import Task
from deepinc.learners.sparse.model import SparseModel
from deepinc.settings import Settings
from deepinc.settings.descriptions import flatten

from helpers import QUICK, ROLES, balanced, errors_in_se, fitted_state, simulate, trained


@pytest.fixture(scope="module")
def panel():
    """With both gates and skipped outcomes, so that every head is learned."""
    table, roles = simulate("survey", 400)
    table.loc[np.random.default_rng(0).random(len(table)) < 0.1, "outcome"] = np.nan
    return deepinc.check(table, **roles).panel


def changed_from(panel, s, stage):
    """Other values for all that follows H_s (stage 0), A_s (1) or Y_s (2)."""
    x, a, y = panel.covariates.copy(), panel.treatment.copy(), panel.outcome.copy()
    x[:, s + 1 :] *= 3
    a[:, s + (stage > 0) :] ^= True
    y[:, s + (stage > 1) :] = 1 - y[:, s + (stage > 1) :]
    y[::2, s + (stage > 1) :] = np.nan
    length = np.where(np.arange(panel.n) % 3 == 0, np.minimum(panel.length, s + 1), panel.length)
    return replace(panel, covariates=x, treatment=a, outcome=y, length=length)


@pytest.mark.parametrize("encoder", ENCODERS)
@pytest.mark.shapes
@pytest.mark.parametrize("stage", [0, 1, 2])
def test_each_head_sees_only_its_own_conditioning_set(panel, encoder, stage):
    base, s = SparseModel.fit(Task(panel, 0)), 2
    torch.manual_seed(0)
    options = Settings(encoder=ENCODERS[encoder](layers=2)).chosen_learner().options
    network = Network(options, base, Batch.of(base, panel))
    for parameter in network.parameters():  # output layers start at zero, which would hide a leak
        torch.nn.init.normal_(parameter, std=0.2)
    one, other = (network(Batch.of(base, p)) for p in (panel, changed_from(panel, s, stage)))
    same = {name: torch.equal(v[:, s], other.heads[name][:, s]) for name, v in one.heads.items()}
    # Heads that take A_s give both arms, so they too depend on H_s alone.
    assert same == dict.fromkeys(("propensity", "retention", "recording", "outcome"), True) | {
        "returning": stage == 2
    }
    assert torch.equal(one.factors[:, s], other.factors[:, s])
    assert torch.equal(one.factors_after[:, s], other.factors_after[:, s]) == (stage == 2)
    assert not torch.equal(one.heads["outcome"][:, s + 1], other.heads["outcome"][:, s + 1])


@pytest.mark.parametrize("choice", [*ENCODERS, "linear"])
def test_final_predictions_ignore_a_held_out_subjects_future(panel, choice):
    chosen = {"encoder" if choice in ENCODERS else "learner": choice}
    learner = Settings(**chosen, trainer={"max_epochs": 3}).chosen_learner()
    task, test, s = Task(panel.take(np.arange(300)), 0), panel.take(np.arange(300, 400)), 2
    state, grid = fitted_state(learner, task, test), Grid(np.array([2, 4]), np.array([0.5, 2]))
    one, other = (learner.predict(task, state, p) for p in (test, changed_from(test, s, 0)))
    rows = test.present[:, s]
    np.testing.assert_allclose(
        one.test_gates.propensity[rows, s], other.test_gates.propensity[rows, s], atol=1e-6
    )
    m, n = (next(m for m in Recursion(p, grid).outcomes() if m.step == s) for p in (one, other))
    np.testing.assert_allclose([m.treated, m.untreated], [n.treated, n.untreated], atol=1e-5)


@pytest.mark.parametrize("encoder", ENCODERS)
def test_a_held_out_subject_leaves_that_folds_model_unchanged(encoder):
    table = balanced(60)
    odd = table.copy()
    odd.loc[odd["id"] == 7, ["x", "y"]] = [[1e4, -50], [np.nan, 3], [2, 80]]
    fits = (deepinc.fit(t, **ROLES, **QUICK, encoder=encoder) for t in (table, odd))
    one, other = (map(flatten, fit._record.fitted.states.values()) for fit in fits)
    same = [  # but for the members' weights, which all folds share
        a.keys() == b.keys()
        and all(np.array_equal(v, b[k]) for k, v in a.items() if not k.startswith("stack."))
        for a, b in zip(one, other, strict=True)
    ]
    assert sorted(same) == [False, True]


def test_the_gru_has_the_values_and_the_gradients_of_torchs():
    torch.manual_seed(0)
    module = GRU(hidden=5, layers=2)(3).double()
    steps, pull = torch.randn(4, 6, 3).double().requires_grad_(), torch.randn(4, 6, 5).double()
    ours, theirs = (
        [output, *torch.autograd.grad(output, [steps, *module.parameters()], pull)]
        for output in (module(steps), module.cell(steps)[0])
    )
    torch.testing.assert_close(ours, theirs)


def unspelled(n):
    """The confounder is the x before, with a sign from the baseline: the search cannot spell it."""
    table = balanced(n, 4).assign(sign=lambda t: t["id"] % 2 * 2 - 1)
    return table.assign(u=table["sign"] * table.groupby("id")["x"].shift().fillna(0))


def bias_in_se(result):
    """The treatment does nothing."""
    return np.abs(errors_in_se(result.contrast().query("delta != 1"), 0)).max()


@pytest.mark.usefixtures("no_balance_check")
@pytest.mark.parametrize("encoder", ENCODERS)
def test_the_network_removes_a_bias_that_the_sparse_regressions_leave(encoder):
    table, rng = unspelled(900), np.random.default_rng(1)
    table["a"] = rng.random(len(table)) < expit(2 * table["u"])
    table["y"] = np.where(table["time"] == 4, rng.normal(table["u"], 0.5), np.nan)
    options = QUICK | ROLES | {"baseline": ["sign"], "horizons": "last"}
    result = deepinc.fit(table, **options | {"trainer": {"max_epochs": 30}}, encoder=encoder)
    assert bias_in_se(result) < 3 < 6 < bias_in_se(deepinc.fit(table, **options, learner="sparse"))
    rows = table.merge(result.representations())
    z, truth = rows.filter(like="z").assign(one=1.0).to_numpy(float), expit(2 * rows["u"])
    assert np.var(z @ np.linalg.lstsq(z, truth)[0] - truth) < 0.3 * truth.var()


@pytest.mark.usefixtures("no_balance_check")
def test_the_dose_head_learns_a_law_that_depends_on_the_past(monkeypatch):
    table, rng = unspelled(900), np.random.default_rng(1)
    table["a"] = rng.binomial(3, expit(2 * table["u"]))
    options = QUICK | ROLES | {"baseline": ["sign"], "doses": [0, 1, 2, 3], "members": "network"}
    options["trainer"] = {"steps": 200}

    def error():
        rows = table.merge(deepinc.fit(table, **options).predictions())
        return np.std(rows["mean_dose"] - 3 * expit(2 * rows["u"]))

    learned = error()
    monkeypatch.setattr(DoseHead, "forward", lambda self, z, rows: 0 * rows.base)
    options["trainer"] = {"max_epochs": 1}
    assert learned < 0.3 * error()


class Convolution(torch.nn.Module):
    def __init__(self, width, left=2):
        super().__init__()
        self.pad, self.mix = (left, 2 - left), torch.nn.Conv1d(width, 5, 3)

    def forward(self, steps):
        return self.mix(torch.nn.functional.pad(steps.mT, self.pad)).mT


def test_an_encoder_of_ones_own_is_used_and_must_be_given_again(tmp_path):
    first = deepinc.fit(balanced(), **ROLES, **QUICK, encoder=Convolution, folder=tmp_path)
    loaded = deepinc.load(tmp_path)
    with pytest.raises(deepinc.InputError, match="holds no code"):
        loaded.estimate()
    with pytest.raises(deepinc.InputError, match="another encoder"):
        loaded.estimate(encoder=GRU())
    assert loaded.estimate(encoder=Convolution).tidy().equals(first.tidy())


class Leaky(torch.nn.Module):
    def __init__(self, leak):
        super().__init__()
        self.leak = leak

    def forward(self, steps):
        return steps + self.leak(steps)


def next_step(steps, at):
    ahead = torch.nn.functional.pad(steps[:, 1:], (0, 0, 0, 1))
    return ahead * at(torch.arange(steps.shape[1]))[:, None]


LEAKS = {
    "even steps": lambda x: next_step(x, lambda s: s % 2 == 0),
    "the last but one": lambda x: next_step(x, lambda s: s == 6),
    "with no gradient": lambda x: next_step(x.detach(), lambda s: s == 0),
    "behind a norm": lambda x: next_step(torch.layer_norm(x, x.shape[-1:]), lambda s: s >= 0),
    "another subject": lambda x: x.mean(0),
}


@pytest.mark.parametrize("leak", LEAKS)
def test_an_encoder_that_looks_ahead_is_refused(leak):
    with pytest.raises(deepinc.InputError, match="not causal"):
        deepinc.fit(balanced(steps=8), **ROLES, **QUICK, encoder=lambda width: Leaky(LEAKS[leak]))


def test_an_encoder_shared_between_folds_is_refused():
    shared = Convolution(16)
    with pytest.raises(deepinc.InputError, match="a new torch module each time"):
        deepinc.fit(balanced(), **ROLES, **QUICK, encoder=lambda width: shared)


def test_a_loss_that_turns_nan_is_reported():
    with pytest.raises(
        deepinc.RunError, match=r"loss of the \w+ head became .* trainer.learning_rate"
    ):
        deepinc.fit(balanced(), **ROLES, **QUICK | {"trainer": {"learning_rate": 1e25}})


@pytest.mark.parametrize("name", ["abacus", "tpu"])
def test_an_absent_accelerator_is_refused(name, tmp_path):
    with pytest.raises(deepinc.InputError, match="accelerator=cpu"):
        deepinc.fit(
            balanced(), **ROLES, **QUICK | {"trainer": {"accelerator": name}}, folder=tmp_path
        )
    assert not list(tmp_path.iterdir())  # so the same folder takes the mended settings


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_the_callers_precision_and_grad_mode_change_nothing(mode):
    expected = deepinc.fit(balanced(), **ROLES, **QUICK).tidy()
    torch.set_default_dtype(torch.float64)
    try:
        with mode():
            assert deepinc.fit(balanced(), **ROLES, **QUICK).tidy().equals(expected)
            assert (torch.is_grad_enabled(), torch.get_default_dtype()) == (False, torch.float64)
    finally:
        torch.set_default_dtype(torch.float32)


def test_a_fit_is_silent_and_leaves_no_trace(tmp_path, monkeypatch, capfd):
    def state():
        return (
            random.getstate(),
            np.random.get_state()[1].tolist(),
            torch.get_rng_state().tolist(),
            torch.get_num_threads(),
            torch.is_grad_enabled(),
            torch.are_deterministic_algorithms_enabled(),
            logging.getLogger("pytorch_lightning").level,
            signal.getsignal(signal.SIGINT),
            signal.getsignal(signal.SIGTERM),
            dict(os.environ),
        )

    monkeypatch.chdir(tmp_path)
    torch.set_num_threads(2)
    before = state()
    deepinc.fit(balanced(), **ROLES, **QUICK)
    assert state() == before
    assert not list(tmp_path.iterdir())
    assert capfd.readouterr() == ("", "")
    torch.set_num_threads(1)


def test_the_backward_pass_takes_one_thread_as_a_worker_would(panel, monkeypatch):
    fit, threads, loadings = (
        trained(panel, panel, members="network", trainer={"max_epochs": 1}),
        [],
        Network.loadings,
    )
    monkeypatch.setattr(
        Network, "loadings", lambda *a: threads.append(torch.get_num_threads()) or loadings(*a)
    )
    torch.set_num_threads(2)
    list(Recursion(fit, Grid([2], [2])).outcomes())
    torch.set_num_threads(1)
    assert set(threads) == {1}


def test_patience_outlasts_gains_that_are_small_but_steady(panel, monkeypatch):
    judge = NuisanceModule.on_validated

    def epochs(gain):
        validations = itertools.count()

        def steady(module, losses, rows):
            judge(module, dict.fromkeys(losses, 1 - gain * next(validations)), rows)

        monkeypatch.setattr(NuisanceModule, "on_validated", steady)
        settings = Settings(members="network", trainer={"max_epochs": 8, "patience": 4})
        curves = settings.chosen_learner().fit(Task(panel, 0))["curves"]
        return len(curves["loss"]["validation"]["network_1"]) - 1

    assert (epochs(gain=2e-4), epochs(gain=0)) == (8, 4)  # three such gains make a clear one


@pytest.mark.usefixtures("no_balance_check")
def test_a_budget_that_runs_out_is_reported_and_a_larger_one_mends_it():
    table, steps = balanced(1200, 1), []
    table["y"] = np.random.default_rng(1).normal(3 * table["x"].abs(), 0.5)
    options = ROLES | QUICK | {"members": "network"}
    counting = LambdaCallback(on_train_end=lambda trainer, _: steps.append(trainer.global_step))
    short = deepinc.fit(table, **options | {"trainer": {"steps": 24, "callbacks": counting}})
    assert steps == [20, 20]  # whole epochs
    assert short.warnings == [
        "The network's budget of 20 steps ran out while it was still improving the outcome model. "
        "Give trainer.steps=500."
    ]
    mended = deepinc.fit(table, **options | {"trainer": {"steps": 500}})
    assert not mended.warnings
    assert mended.scores()["skill"].iloc[-1] > short.scores()["skill"].iloc[-1]


def test_the_learning_rate_rises_over_the_encoders_own_warm_up_and_falls_to_nothing(panel):
    seen = []

    def note(trainer, *_):
        seen.append((trainer.optimizers[0].param_groups[0]["lr"], trainer.gradient_clip_val))

    trainer = {"steps": 20, "callbacks": LambdaCallback(on_train_batch_start=note)}
    for encoder, rising, clip in (("gru", 4, None), ("transformer", 6, 1.0)):
        seen.clear()
        learner = Settings(members="network", encoder=encoder, trainer=trainer).chosen_learner()
        learner.fit(Task(panel, 0))
        rates, clips = zip(*seen, strict=True)
        np.testing.assert_allclose(rates[:rising], 0.01 * np.arange(1, rising + 1) / rising)
        assert 0 < rates[-1] < 2e-4
        assert {*clips} == {clip}


def test_ramps_are_their_formula_though_the_baselines_are_found_once_for_each_subject():
    table = balanced(60, 3).query("id % 4 > 0 or time == 1")
    panel = deepinc.check(table.assign(age=np.sin(table["id"])), **ROLES, baseline=["age"]).panel
    base = SparseModel.constant(Task(panel, 0))
    batch, fixed = Batch.of(base, panel), baseline_inputs(base)
    ramps = Ramps.fit(batch.history[batch.present].numpy(), 4)
    torch.nn.init.normal_(ramps.weight, generator=torch.Generator().manual_seed(0))
    assert len(fixed) == 1
    assert fixed[0] in ramps.column
    heights = ((batch.history[..., ramps.column] - ramps.start) * ramps.slope).clamp(0, 1)
    expected = 0.2 * (heights - ramps.mean) @ ramps.weight * batch.present[..., None]
    torch.testing.assert_close(ramps(batch.history, batch.present, fixed), expected)
