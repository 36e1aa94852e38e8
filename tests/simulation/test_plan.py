"""The plan of a study, against enumeration and the paper's corollary."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import deepinc


@pytest.mark.parametrize("delta", [0.2, 0.8, 1.0, 3.0])
def test_against_enumeration(delta):
    p, steps, mean, sd, effect = 0.3, 6, 2.0, 0.7, 1.5
    paths = np.array(list(product((0, 1), repeat=steps)))
    chance = np.where(paths, p, 1 - p).prod(1)
    weight = (np.where(paths, delta, 1) / (delta * p + 1 - p)).prod(1)
    rule = (paths == (delta >= 1)).all(1) / chance
    mu = mean + effect * paths[:, -1]

    def variance(w):
        return chance @ (w**2 * (mu**2 + sd**2)) - (chance @ (w * mu)) ** 2

    row = deepinc.plan(900, steps, p, [delta], mean, sd, effect, bound=5).iloc[0]
    assert row["weight_variance"] == pytest.approx(chance @ weight**2 - 1, abs=1e-12)
    assert row["ess"] == pytest.approx(900 / (chance @ weight**2))
    assert row["variance_ratio"] == pytest.approx(variance(weight) / variance(rule))
    assert row["variance_ratio"] < row["upper_bound"]
    assert (
        deepinc.plan(900, int(row["t_min"]), p, [delta], mean, sd, effect, 5)["variance_ratio"][0]
        < 1
    )


def test_t_min_is_the_corollarys():
    rows = deepinc.plan(100, 5, 0.5, [2.5, 5], mean=0.05)
    assert rows["t_min"].tolist() == [7, 10]


def test_a_bound_is_never_guessed():
    binary = deepinc.plan(1000, 4, 0.3, mean=0.1)
    pd.testing.assert_frame_equal(binary, deepinc.plan(1000, 4, 0.3, mean=0.1, sd=0.3, bound=1))
    unknown = deepinc.plan(1000, 4, 0.3, mean=0.1, sd=0.3)
    assert unknown[["upper_bound", "t_min"]].isna().all(axis=None)
    with pytest.raises(deepinc.InputError, match="give sd"):
        deepinc.plan(1000, 4, 0.3, mean=12)


def test_most_steps_is_the_last_supported_length():
    most = int(deepinc.plan(1000, 1, 0.4, [2])["most_steps"][0])
    assert [deepinc.plan(1000, t, 0.4, [2])["supported"][0] for t in (most, most + 1)] == [
        True,
        False,
    ]


def test_the_limits_are_the_rules_themselves_even_when_long():
    assert deepinc.plan(1000, 5000, 0.4, [0, np.inf])["variance_ratio"].tolist() == pytest.approx(
        [1, 1]
    )


def test_the_command(cli):
    assert "supports: 0.8, 1.25." in cli("plan", "n=1000", "T=100", "rate=0.5")
    assert "rate must be a number" in cli("plan", "n=1000", "steps=5", "rate=30", status=2)
    assert "Give rate" in cli("plan", "n=1000", "steps=5", status=2)
