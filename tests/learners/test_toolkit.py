"""What a researcher of nuisance models can reach, and what one more file can add."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from pytorch_lightning import Callback
from pytorch_lightning.callbacks import (
    EarlyStopping,
    GradientAccumulationScheduler,
    ModelCheckpoint,
)
from pytorch_lightning.loggers import CSVLogger

import deepinc
from deepinc.encoders import GRU, LSTM, Transformer
from deepinc.estimation.estimators import ESTIMATORS
from deepinc.estimation.estimators.efficient import Estimator
from deepinc.learners.neural.encoders import ENCODERS
from deepinc.learners.neural.isolation import gpu_for
from deepinc.learners.registry import LEARNERS
from deepinc.learners.tabular.models import linear
from deepinc.settings import Settings

from helpers import LINEAR, QUICK, QUICK_WORDS, ROLES, balanced

pytestmark = pytest.mark.shapes


def fit(n=40, **trainer):
    return deepinc.fit(balanced(n), **ROLES, **QUICK | {"trainer": {"max_epochs": 2} | trainer})


class Spy(Callback):
    def __init__(self):
        self.sizes, self.validated, self.metrics, self.norms, self.folds = [], [], {}, [], set()

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        self.sizes.append(len(batch.treated))
        gradients = [p.grad for p in module.parameters() if p.grad is not None]
        self.norms.append(float(torch.nn.utils.get_total_norm(gradients)))

    def on_validation_batch_end(self, trainer, module, outputs, batch, index):
        self.validated.append(len(batch.treated))

    def on_train_end(self, trainer, module):
        self.metrics = dict(trainer.callback_metrics)
        self.folds.add(module.fold)


def test_predictions_merge_with_the_table_and_are_those_that_were_scored(clinic, result):
    rows = clinic[0].merge(
        result.predictions(), left_on=["subject", "visit"], right_on=["id", "time"], validate="1:1"
    )
    assert len(rows) == len(clinic[0])
    assert rows.groupby("id")["fold"].agg(["min", "max"]).value_counts().to_dict() == {
        (1, 1): 200,
        (2, 2): 200,
    }
    loss = -np.log(np.where(rows["treated"], rows["propensity"], 1 - rows["propensity"])).mean()
    assert loss == pytest.approx(result.scores().set_index("head")["loss"]["propensity"])


def test_representations_are_of_the_held_out_rows_and_survive_saving(result, saved):
    z = result.representations(fold=2)
    held = result.predictions().query("fold == 2").reset_index(drop=True)
    assert z[["id", "time"]].equals(held[["id", "time"]])
    assert z.equals(deepinc.load(saved).representations(fold=2))
    with pytest.raises(deepinc.InputError, match="fold must be a whole number from 1 to 2"):
        result.representations(fold=0)
    with pytest.raises(deepinc.InputError, match="the default learner"):
        deepinc.fit(balanced(), **ROLES, **LINEAR).representations()


def test_the_widths_reach_the_network_and_the_saved_run(cli):
    widths = ["network.embedding=5", "network.head_width=6", "network.rank=2", "encoder.hidden=7"]
    cli("fit", "data.n=60", *QUICK_WORDS, *widths, "hydra.run.dir=run")
    loaded = deepinc.load("run")
    assert loaded.representations().shape[1] == 2 + 5 + 6 + 7
    weights = np.load("run/weights/fold_1.npz")
    assert weights["networks/network_1/value/learned_loadings.weight"].shape == (2, 6)


def test_the_encoders_can_be_imported_and_used_alone():
    for kind in (GRU, LSTM, Transformer):
        assert kind(hidden=6)(3)(torch.zeros(2, 4, 3)).shape == (2, 4, 6)
    assert Settings(encoder=LSTM(hidden=6)) == Settings(encoder={"name": "lstm", "hidden": 6})


def test_callbacks_see_the_losses_and_the_trainers_settings_are_obeyed():
    spy = Spy()
    result = fit(callbacks=[spy], batch_size=12, validation=0.35, gradient_clip=0.01)
    assert {"propensity/validation", "outcome/train", "loss/validation"} <= set(spy.metrics)
    assert (set(spy.sizes), set(spy.validated), spy.folds) == ({12}, {7}, {"fold_1", "fold_2"})
    assert max(spy.norms) == pytest.approx(0.01, rel=1e-3)
    assert not any(text.startswith("trainer.") for text in result.warnings)


@pytest.mark.parametrize(("name", "value"), [("batch_size", 500), ("validation", 0.01)])
def test_a_request_that_a_small_study_cannot_meet_is_named(name, value):
    with pytest.warns(deepinc.DeepincWarning, match=f"trainer.{name} is {value}, but"):
        deepinc.check(balanced(), **ROLES, trainer={name: value})


def test_lightnings_own_classes_work_for_each_fold_apart(tmp_path):
    stop = EarlyStopping("loss/validation", min_delta=99, patience=2)
    save = ModelCheckpoint(tmp_path / "checkpoints", monitor="loss/validation")
    result = fit(max_epochs=9, callbacks=[stop, save], loggers=[CSVLogger(tmp_path, "log")])
    logs = [pd.read_csv(path) for path in sorted(tmp_path.glob("log/fold_*/*/*/metrics.csv"))]
    # One epoch sets the best loss, and two more fail to beat it.
    assert [log["loss/train"].count() for log in logs] == [3, 3]
    assert len(list(tmp_path.glob("checkpoints/fold_?-network_1-*.ckpt"))) == 2
    assert result.tidy().equals(fit(max_epochs=3).tidy())


def test_a_folder_knows_its_callbacks_as_they_were_given(tmp_path):
    def run(batches):
        callbacks = [Spy(), GradientAccumulationScheduler({0: batches})]
        options = QUICK | {"trainer": {"max_epochs": 1, "callbacks": callbacks}}
        return deepinc.fit(balanced(), **ROLES, **options, folder=tmp_path).tidy()

    assert run(1).equals(run(1))
    with pytest.raises(deepinc.InputError, match=r"other settings \(trainer\)"):
        run(5)


def test_a_saved_run_only_describes_its_callbacks(cli):
    stop = "{_target_: pytorch_lightning.callbacks.EarlyStopping, monitor: loss/validation}"
    log = "{_target_: pytorch_lightning.loggers.CSVLogger, save_dir: logs}"
    words = [f"trainer.callbacks=[{stop}]", f"trainer.loggers=[{log}]", "hydra.run.dir=run"]
    cli("fit", "data.n=60", *QUICK_WORDS, *words)
    assert len(list(Path("logs").rglob("metrics.csv"))) == 2
    assert "_target_" not in Path("run/run.json").read_text() + Path("run/config.yaml").read_text()
    loaded = deepinc.load("run")
    assert loaded.estimate().tidy().equals(loaded.tidy())
    Path("study.yaml").write_text(f"trainer: {{callbacks: [{stop}]}}")
    for file in ("run/config.yaml", "study.yaml"):
        assert "names code of your own" in cli("fit", file, status=2)


@pytest.mark.parametrize(
    ("trainer", "message"),
    [
        ({"callbacks": [EarlyStopping]}, "must list objects"),
        ({"loggers": ["csv"]}, "must list objects"),
        ({"callbacks": [EarlyStopping("val_loss")]}, "loss/validation"),
    ],
)
def test_unusable_callbacks_and_loggers_are_refused(trainer, message):
    with pytest.raises(deepinc.InputError, match=message):
        fit(**trainer)


def test_folds_take_the_gpus_in_turn(monkeypatch):
    chosen = []

    def spy(accelerator, position):
        chosen.append(gpu_for("gpu", position))
        return gpu_for(accelerator, position)

    monkeypatch.setattr("deepinc.learners.neural.training.gpu_for", spy)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    # With GPUs in sight, a fit on the CPU must still not touch them.
    for name in ("get_rng_state", "get_rng_state_all", "manual_seed_all"):
        monkeypatch.delattr(torch.cuda, name)
    deepinc.fit(balanced(), **ROLES, **QUICK | {"folds": 3})
    assert chosen == [0, 1, 0]


class Doubled(Estimator):
    title = "twice the estimator"

    def influence(self, *arguments):
        return 2 * super().influence(*arguments)


def renamed(options):
    return replace(linear(options), description="a learner of mine")


@dataclass(frozen=True)
class Plain:
    hidden: int = 3

    def __call__(self, width):
        return torch.nn.Linear(width, self.hidden)


def test_one_line_registers_an_estimator_a_learner_or_an_encoder(monkeypatch, tmp_path):
    monkeypatch.setitem(ESTIMATORS, "doubled", Doubled())
    monkeypatch.setitem(LEARNERS, "mine", "test_toolkit:renamed")
    monkeypatch.setitem(ENCODERS, "plain", Plain)
    options = LINEAR | {"learner": "mine", "estimator": "doubled", "folder": tmp_path}
    found = deepinc.fit(balanced(), **ROLES, **options).tidy()["estimate"]
    assert found.equals(2 * deepinc.fit(balanced(), **ROLES, **LINEAR).tidy()["estimate"])
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "twice the estimator" in page
    assert "a learner of mine" in page
    z = deepinc.fit(balanced(), **ROLES, **QUICK, encoder="plain").representations()
    assert z.shape[1] == 2 + 3 + 16 + 32
