"""The pooling of imputations, against Rubin's rules."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import deepinc
from deepinc.estimation.allowance import Allowance

from helpers import LINEAR, ROLES, balanced, read


@pytest.fixture(scope="module")
def imputed():
    table, rng = balanced(300, 2), np.random.default_rng(0)
    return [
        table.assign(y=table["y"].where(table["id"] % 3 > 0, rng.normal(size=600))) for _ in "abc"
    ]


@pytest.fixture(scope="module")
def fits(imputed):
    return [deepinc.fit(table, **ROLES, **LINEAR) for table in imputed]


@pytest.mark.parametrize("table", ["tidy", "contrast"])
def test_pooling_is_rubins_rule(fits, table, monkeypatch):
    monkeypatch.setattr(Allowance, "of", lambda sampling, bias, *_: Allowance.none(bias.shape))
    *each, pooled = (getattr(r, table)().query("delta != 1") for r in (*fits, deepinc.pool(fits)))
    estimates, errors = (np.array([t[name] for t in each]) for name in ("estimate", "std_error"))
    within, between = (errors**2).mean(0), (1 + 1 / 3) * estimates.var(0, ddof=1)
    reach = stats.t.ppf(0.975, 2 * (1 + within / between) ** 2) * np.sqrt(within + between)
    np.testing.assert_allclose(pooled["estimate"], estimates.mean(0))
    np.testing.assert_allclose(pooled["std_error"], np.sqrt(within + between))
    np.testing.assert_allclose(pooled["conf_high"] - pooled["conf_low"], 2 * reach)
    assert (pooled["band_high"] > pooled["conf_high"]).all()


def test_a_pooled_run_is_saved_and_keeps_off_the_first(fits, cli):
    folders = [result.save(f"run{k}") for k, result in enumerate(fits)]
    cli("pool", *folders, "folder=all")
    pooled = deepinc.pool(fits)
    pd.testing.assert_frame_equal(deepinc.load("all").contrast(2), pooled.contrast(2))
    with pytest.raises(deepinc.InputError, match="other data"):
        pooled.save(folders[0])
    with pytest.raises(deepinc.InputError, match="Ask it of each fit"):
        pooled.sensitivity(confounding=1)
    shifted = deepinc.pool([result.sensitivity(confounding=1) for result in fits])
    assert (shifted.tidy()["estimate"] < pooled.tidy()["estimate"]).tolist()[2::3] == [True] * 2


def test_fits_that_differ_are_not_pooled(fits):
    with pytest.raises(deepinc.InputError, match="in level"):
        deepinc.pool([fits[0], fits[1].estimate(level=0.9)])
    assert "Only 1 of the 2" in deepinc.pool([fits[0], fits[0]]).warnings[-1]


@pytest.mark.parametrize("roles", [{}, {"id": None, "time": None}])
def test_a_stack_of_imputations_points_to_pool(imputed, roles, tmp_path):
    stack = pd.concat([t.assign(**{".imp": k + 1}) for k, t in enumerate(imputed)])
    stack.to_csv(tmp_path / "stack.csv", index=False)
    with pytest.raises(deepinc.InputError, match="deepinc pool"):
        read(tmp_path / "stack.csv", **roles)
    assert read(stack[stack[".imp"] == 2]).panel.n == 300


def test_fits_that_read_follow_up_differently_are_not_pooled(fits, imputed):
    with pytest.raises(deepinc.InputError, match="in skips"):
        deepinc.pool([fits[0], deepinc.fit(imputed[1], **ROLES, **LINEAR, skips="end")])
