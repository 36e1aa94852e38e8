"""Simulations 1 and 2 of the paper: the variance of an incremental effect over a fixed rule's.

Ratios are exact. Simulated ones stand beside them for as long as 30 subjects follow the rule.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import product

import numpy as np
import pandas as pd
from common import parser, publish
from scipy.special import expit
from scipy.stats import truncnorm

import deepinc
from deepinc.data.arrays import Array
from deepinc.estimation import Gates, Grid, influence_values
from deepinc.estimation.influence import no_outcomes
from deepinc.report import style
from deepinc.report.figures import render
from deepinc.runs.outputs import save_figure
from deepinc.simulation.world import Scenario, World

NOISE = truncnorm(-2, 2)
DELTAS = {1: (0.1, 0.2, 5.0, 10.0), 2: (0.1, 0.2, 0.5, 2.0, 5.0, 10.0)}


def trial(world: World) -> None:
    for _ in range(world.steps):
        treated = world.treat(np.full(world.n, 0.5))
        world.measure(10 + treated + NOISE.rvs(world.n, random_state=world.rng), 1.0)


def observational(world: World) -> None:
    """Treatments before the first step count as 1/2 in the propensity, and as 0 in the outcome."""
    past, before = [np.full(world.n, 0.5)] * 2, world.normal(np.sqrt(2))
    for _ in range(world.steps):
        now = world.normal(np.sqrt(2))  # only the sum of the two covariates matters
        past.append(world.treat(expit(2 * (past[-1] + past[-2] - 1))))
        world.measure(
            10 + past[-1] + np.floor(past[-2]) + np.abs(now + before) + world.normal(), 1.0
        )
        before = now


def observational_variance(delta: float, steps: int) -> Array:
    """The exact variance at each horizon, carried forward over the last two treatments."""
    size, spread = 2 * np.sqrt(2 / np.pi), 5 - 8 / np.pi  # of |N(0, 4)|, with the noise
    moments, variances = {(0.5, 0.5): np.ones(2)}, []
    for _ in range(steps):
        following: dict[tuple[float, float], Array] = {}
        for ((older, last), carried), a in product(moments.items(), (0.0, 1.0)):
            p = expit(2 * (older + last - 1))
            q = 1.0 if np.isinf(delta) else delta * p / (delta * p + 1 - p)
            p, q = (p, q) if a else (1 - p, 1 - q)
            following[last, a] = following.get((last, a), 0) + carried * np.array([q, q * q / p])
        moments = following
        means = np.array([10 + a + np.floor(last) + size for last, a in moments])
        first, second = np.array(list(moments.values())).T
        variances.append(second @ (means**2 + spread) - (first @ means) ** 2)
    return np.array(variances)


def simulated(
    story: Callable[[World], None], deltas: Array, n: int, steps: int
) -> tuple[Array, Array]:
    """The weighted outcomes (n, T, D), and how many subjects have a weight in each cell."""
    world = Scenario(story, steps).draw(n, 0)
    panel = deepinc.check(world.table(), **world.roles()).panel
    known = np.column_stack([step["propensity"] for step in world.chances])[
        panel.ids.astype(int) - 1
    ]
    gates, grid = Gates(known, *np.ones((3, n, steps))), Grid(np.arange(steps), deltas)
    blocks = [
        influence_values(panel, block, gates, no_outcomes(panel, block)) for block in grid.blocks(n)
    ]
    phi = np.concatenate(blocks, axis=1)
    return phi, (phi != 0).sum(0)


def ratios(simulation: int, n: int, steps: int) -> pd.DataFrame:
    deltas, frames = np.array([0, *DELTAS[simulation], np.inf]), []
    phi, followers = simulated(
        trial if simulation == 1 else observational, deltas, n, min(steps, 15)
    )
    for d, delta in enumerate(DELTAS[simulation], 1):
        rule, frame = -1 if delta > 1 else 0, pd.DataFrame({"steps": np.arange(1, steps + 1)})
        if simulation == 1:
            plans = pd.concat(
                deepinc.plan(n, t, 0.5, [delta], 10, NOISE.std(), 1, 13) for t in frame["steps"]
            )
            frame["exact"], frame["upper_bound"] = (
                plans[["variance_ratio", "upper_bound"]].to_numpy().T
            )
        else:
            frame["exact"] = observational_variance(delta, steps) / observational_variance(
                deltas[rule], steps
            )
        squares = (phi[..., [d, rule]] - phi[..., [d, rule]].mean(0)) ** 2
        variances = pd.DataFrame(squares.mean(0))[followers[:, rule] >= 30]
        frame["simulated"] = variances[0] / variances[1]
        relative = np.diff(squares / np.maximum(squares.mean(0), 1e-300))[..., 0]
        frame["mc_error"] = frame["simulated"] * pd.Series(relative.std(0) / np.sqrt(n))
        frames.append(frame.assign(simulation=simulation, delta=delta))
    return pd.concat(frames)


def main() -> None:
    options = parser(__doc__, "variance_ratios").parse_args()
    # The paper's 100 data sets of 500 subjects, pooled.
    n, steps = (20_000, 4) if options.quick else (100 * 500, 50)
    table = pd.concat(ratios(simulation, n, steps) for simulation in (1, 2))
    for (simulation, above), panel in table.groupby(["simulation", table["delta"].to_numpy() > 1]):
        ax, rule = style.new_axes(), "always" if above else "never"
        for number, (delta, rows) in enumerate(panel.groupby("delta")):
            for column, line in (("exact", "-"), ("upper_bound", ":"), ("simulated", ".")):
                name = f"δ = {delta:g}, {column.replace('_', ' ')}"
                if rows[column].notna().any():
                    ax.semilogy(
                        rows["steps"], rows[column], line, color=style.colour(number), label=name
                    )
        style.finish(
            ax, f"Simulation {simulation}: against {rule} treating", "steps", "variance ratio"
        )
        save_figure(render(ax), options.out / f"simulation_{simulation}_{rule}")
    publish(table, options.out / "ratios.csv", table[table["steps"].isin([4, 20])])


if __name__ == "__main__":
    main()
