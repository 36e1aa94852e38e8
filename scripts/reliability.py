"""For each check of reliability, the coverage of the cells that it alone marks as not reliable.

The studies are small, and the deltas extreme, so that every check has cells to fail.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pandas as pd
from common import parser, publish
from joblib import Parallel, delayed
from scipy.special import expit

import deepinc
from deepinc.data.arrays import Array
from deepinc.simulation import Scenario, World
from deepinc.simulation.scenarios import SCENARIOS

DELTAS = (0.0, 0.05, 0.25, 0.5, 1.0, 2.0, 4.0, 20.0, np.inf)


def rare_event(world: World, start: float = -2.2) -> None:
    """Few start treatment, those who do keep to it, and the event is rare."""
    need, treated, died = world.normal(), np.zeros(world.n), np.zeros(world.n)
    for _ in range(world.steps):
        need = 0.8 * need - 0.4 * treated + world.normal(0.6)
        treated = world.treat(expit(0.7 * need + np.where(treated, 3.3, start)), need=need)
        died = np.maximum(died, world.coin(expit(-3.8 + 0.6 * need - 0.5 * treated)))
        world.measure(died, expit(3.5 - 0.3 * need), ended=died)


def costs(world: World, spread: float) -> None:
    """A log-normal outcome."""
    need = world.normal()
    for _ in range(world.steps):
        need = 0.6 * need + world.normal(0.8)
        treated = world.treat(expit(0.7 * need), need=need)
        world.measure(np.exp(0.4 * need - 0.3 * treated + world.normal(spread)), 0.97)


def frail(world: World) -> None:
    """The sickest are all but sure to be treated, and to leave."""
    need = world.normal()
    for _ in range(world.steps):
        need = 0.8 * need + world.normal(0.6)
        treated = world.treat(expit(2.2 * need), need=need)
        outcome = np.logaddexp(0, 2 * need) - treated * (0.5 + 0.4 * need) + world.normal()
        world.measure(outcome, expit(2.5 - 2 * need))


def contraindicated(world: World) -> None:
    """One in twelve is all but never treated, and would be harmed by it."""
    need, allergic = world.normal(), world.coin(np.full(world.n, 1 / 12))
    treated = world.treat(expit(0.7 * need - 7 * allergic), need=need, allergic=allergic)
    world.measure(need + treated * (2 * allergic - 0.5) + world.normal(), 0.97)


def worsening(world: World) -> None:
    """Those who are both old and ill leave at once, and would have got much worse."""
    old, ill = world.normal(), world.normal()
    for step in range(world.steps):
        treated = world.treat(expit(0.5 * ill), old=old, ill=ill)
        beyond = np.maximum(old + ill - 1.6, 0)
        outcome = 0.5 * ill - 0.5 * treated + 2 * step * beyond + world.normal()
        world.measure(outcome, expit(3 - 2.5 * np.maximum(old + ill - 0.5, 0)))


@dataclass(frozen=True, eq=False)
class Design:
    scenario: Scenario
    n: int
    deltas: tuple[float, ...] = DELTAS
    clusters: int = 0  # if any, they are of unequal sizes, and each shifts its subjects' outcomes
    weights: float = 0.0  # if not 0, the standard deviation of the logs of random survey weights


DESIGNS = {
    "single, 60": Design(SCENARIOS["single"], 60),
    "clinic, 150": Design(SCENARIOS["clinic"], 150),
    "clinic, 1000": Design(SCENARIOS["clinic"], 1000),
    "survey, 200": Design(SCENARIOS["survey"], 200),
    "survival, 200": Design(SCENARIOS["survival"], 200),
    "delayed, 400": Design(SCENARIOS["delayed"], 400),
    "relapse, 400": Design(SCENARIOS["relapse"], 400),
    "diary, 300": Design(replace(SCENARIOS["diary_lasting"], steps=40), 300),
    "dosing, 500": Design(SCENARIOS["dosing"], 500, (0.0, 0.5, 1.0, 1.5, 2.0, 2.5)),
    "checklist, 2000": Design(SCENARIOS["checklist"], 2000),
    "rare event, 150": Design(Scenario(rare_event, 5), 150),
    "rare event, 1000": Design(Scenario(rare_event, 5), 1000),
    "rare starts, 2000": Design(Scenario(partial(rare_event, start=-3.5), 5), 2000),
    "costs, 300": Design(Scenario(partial(costs, spread=1.0), 3), 300),
    "extreme costs, 300": Design(Scenario(partial(costs, spread=1.8), 3), 300),
    "frail, 1000": Design(Scenario(frail, 4), 1000),
    "contraindicated, 1000": Design(Scenario(contraindicated, 1), 1000),
    "worsening, 1000": Design(Scenario(worsening, 3), 1000),
    "uneven weights, 60": Design(SCENARIOS["single"], 60, weights=2.5),
    "four clusters, 600": Design(SCENARIOS["single"], 600, clusters=4),
    "seven clusters, 600": Design(SCENARIOS["single"], 600, clusters=7),
}


@cache
def truth(name: str, population: int) -> Array:
    """`population` counts subjects times steps."""
    design = DESIGNS[name]
    return design.scenario.truth(design.deltas, population // design.scenario.steps)


def one_study(name: str, seed: int, true: Array) -> pd.DataFrame:
    """Each cell's diagnostics, and whether its interval and that of its contrast cover."""
    design = DESIGNS[name]
    world = design.scenario.draw(design.n, seed)
    table, roles = world.table(), world.roles()
    if design.clusters:
        rng = np.random.default_rng(seed)
        sizes = np.arange(1, design.clusters + 1)
        site = rng.choice(design.clusters, design.n, p=sizes / sizes.sum())[table["subject"] - 1]
        table["outcome"] += rng.normal(size=design.clusters)[site]
        table["site"], roles["cluster"] = site, "site"
    if design.weights:
        weights = np.random.default_rng(seed).lognormal(0, design.weights, design.n)
        table["weight"], roles["weights"] = weights[table["subject"] - 1], "weight"
    result = deepinc.fit(table, **roles, deltas=design.deltas, learner="sparse", folds=2, seed=seed)
    cells = result.diagnostics().assign(design=name, study=seed)
    effect = true - true[:, [design.deltas.index(1.0)]]
    for prefix, rows, values in (
        ("", result.tidy(), true),
        ("contrast_", result.contrast(), effect),
    ):
        for limits, column in (("conf", "covered"), ("band", "in_band")):
            low, high = rows[f"{limits}_low"] - 1e-12, rows[f"{limits}_high"] + 1e-12
            cells[prefix + column] = (low <= values.ravel()) & (values.ravel() <= high)
        cells[f"{prefix}z"] = (rows["estimate"] - values.ravel()) / rows["std_error"]
    return cells[cells["failed_checks"].str.contains("observed").eq(False)]


def by_check(cells: pd.DataFrame) -> pd.DataFrame:
    """The contrasts are those with delta = 1, whose own cells have none."""
    failed = cells["failed_checks"].replace("", "(none)")
    cells = cells.assign(
        check=failed.where(~failed.str.contains(","), "(several)"),
        contrast_covered=cells["contrast_covered"].astype(float).where(cells["delta"] != 1),
        fit=cells["design"] + cells["study"].astype(str),
    )
    return cells.groupby("check", as_index=False).agg(
        cells=("covered", "size"),
        studies=("fit", "nunique"),
        covered=("covered", "mean"),
        contrasts_covered=("contrast_covered", "mean"),
    )


def main() -> None:
    arguments = parser(__doc__, "reliability")
    arguments.add_argument("--studies", type=int, default=100, help="of each design")
    arguments.add_argument("--first", type=int, default=0, help="the first seed")
    arguments.add_argument("--jobs", type=int, default=1)
    options = arguments.parse_args()
    names, count, population = [*DESIGNS], options.studies, 4_000_000
    if options.quick:
        names, count, population = names[:1], 10, 50_000
    seeds = range(options.first, options.first + count)
    work = (delayed(one_study)(name, s, truth(name, population)) for name in names for s in seeds)
    cells = pd.concat(Parallel(options.jobs)(work))
    publish(cells, options.out / "cells.csv", by_check(cells))


if __name__ == "__main__":
    main()
