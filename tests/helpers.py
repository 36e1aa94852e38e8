"""The small tables, quick settings and comparisons that many tests share."""

from dataclasses import replace

import numpy as np
import pandas as pd

import deepinc
from deepinc.learners.protocol import Task
from deepinc.settings import Settings
from deepinc.simulation.scenarios import SCENARIOS

DELTAS = [0.5, 1, 2]
QUICK = {"deltas": DELTAS, "folds": 2, "draws": 500, "trainer": {"max_epochs": 2}}
LINEAR = {"deltas": DELTAS, "folds": 2, "draws": 500, "learner": "linear"}
QUICK_WORDS = ["deltas=[0.5,1,2]", "folds=2", "draws=500", "trainer.max_epochs=2", "jobs=1"]
ROLES = {"id": "id", "time": "time", "treatment": "a", "outcome": "y", "covariates": ["x"]}
ROLE_WORDS = [
    "data.id=id",
    "data.time=time",
    "data.treatment=a",
    "data.outcome=y",
    "data.covariates=[x]",
]


def scenario(name, steps=None):
    return replace(SCENARIOS[name], steps=steps or SCENARIOS[name].steps)


def simulate(name, n, seed=0, steps=None):
    world = scenario(name, steps).draw(n, seed)
    return world.table(), world.roles()


def balanced(n=40, steps=3, seed=0):
    """A table without dropout, in which the treatment adds 1 to the outcome."""
    rng = np.random.default_rng(seed)
    ids, times = np.repeat(np.arange(n), steps), np.tile(np.arange(1, steps + 1), n)
    x, a = rng.normal(size=n * steps).round(2), rng.integers(0, 2, n * steps)
    y = (x + a + rng.normal(size=n * steps)).round(2)
    return pd.DataFrame({"id": ids, "time": times, "x": x, "a": a, "y": y})


def read(table, **options):
    return deepinc.check(table, **ROLES | {"folds": 2} | options)


def said(table, **options):
    try:
        return " ".join(read(table, **options).audit.warnings)
    except deepinc.InputError as error:
        return str(error)


def trained(train, test, **settings):
    """One fold's predictions, outside a fit."""
    learner, task = Settings(**settings).chosen_learner(), Task(train, 0)
    return learner.predict(task, fitted_state(learner, task, test), test)


def fitted_state(learner, task, test):
    state = learner.fit(task)
    return state | {"stack": learner.stack([learner.held_out(task, state, test)])}


def assert_same_panel(one, other, but=()):
    for name, value in one.arrays().items():
        if name not in but:
            np.testing.assert_array_equal(value, other.arrays()[name], err_msg=name)
    assert (one.kind, one.final_only) == (other.kind, other.final_only)
    assert "times" in but or one.times == other.times


def errors_in_se(rows, truth):
    """`truth` is (T, D), in the order of the rows."""
    return ((rows["estimate"] - np.ravel(truth)) / rows["std_error"]).to_numpy()
