"""Runs a scenario, either as an observed study or under an intervention."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array
from deepinc.errors import InputError
from deepinc.estimation.policies.intervention import in_window

_OUT_OF_ORDER = "A scenario must call treat and then measure, once for each of world.steps."


@dataclass(eq=False)
class World:
    """The `n` subjects of one simulated study, as a scenario's story generates them.

    A story sets `baseline`, and at each of `steps` calls `treat` and then `measure`. It takes all
    its random numbers from `normal`, `coin` or `rng`, at the step where they are needed.
    """

    n: int
    steps: int
    rng: np.random.Generator
    delta: float = 1.0
    window: tuple[int, int] | None = None  # the first and last step at which delta acts
    only: str | None = None  # a column that marks the rows on which it acts
    baseline: dict[str, Array] = field(default_factory=dict)
    rows: list[dict[str, Array]] = field(default_factory=list)
    chances: list[dict[str, Any]] = field(default_factory=list)  # each step's true probabilities
    dose_unit: float | None = None
    # (step, k): after that step's treatment, the random numbers come from the k-th other stream.
    fork: tuple[int, int] | None = None

    def normal(self, sd: float = 1.0) -> Array:
        """Draw a normal variable with mean 0 for each subject."""
        return sd * self.rng.standard_normal(self.n)

    def coin(self, chance: Array | float) -> Array:
        """Draw for each subject 1 with this chance, and otherwise 0."""
        return (self.rng.random(self.n) < chance).astype(float)

    def treat(self, propensity: Array, **covariates: Any) -> Array:
        """Record the step's covariates, and draw its treatment, with this natural chance.

        A function among the covariates writes a column of codes, once a table needs it.
        """
        acts, propensity = self._delta_acts(covariates), self._chance("propensity", propensity)
        if np.isinf(self.delta):
            shifted = np.ones(self.n)
        else:
            shifted = self.delta * propensity / (self.delta * propensity + 1 - propensity)
        treated = self.coin(np.where(acts, shifted, propensity))
        self._begin_step({**covariates, "treated": treated}, propensity)
        return treated

    def dose(self, chance: Array, shape: Array, scale: float, **covariates: Array) -> Array:
        """Record the step's covariates, and draw and return its dose, in units of `dose_unit`.

        With this chance the natural dose is a gamma variable, and otherwise 0. Delta keeps that
        form, with another chance and scale.
        """
        assert self.dose_unit is not None
        if self.delta >= np.exp(1 / scale):
            raise InputError(f"This dose has no law at delta = {self.delta:g}. Use a smaller one.")
        with np.errstate(divide="ignore"):
            stretch = 1 / (
                1 - scale * np.log(np.where(self._delta_acts(covariates), self.delta, 1))
            )
        odds = chance / (1 - chance) * stretch**shape
        units = self.coin(odds / (1 + odds)) * self.rng.gamma(shape) * scale * stretch
        self._begin_step({**covariates, "treated": units * self.dose_unit}, chance)
        return units

    def _begin_step(self, row: dict[str, Array], propensity: Array) -> None:
        if self.fork and self.fork[0] == len(self.rows):
            # In place, since a story may hold on to the generator.
            self.rng.bit_generator.state = self.rng.spawn(self.fork[1] + 1)[-1].bit_generator.state
        self.rows.append({k: v if callable(v) else self._column(k, v) for k, v in row.items()})
        self.chances.append({"propensity": propensity})

    def _column(self, name: str, values: Array | float) -> Array:
        """Return a copy with a value for each subject, since a story may reuse its arrays."""
        if np.shape(values) not in ((), (self.n,)):
            raise InputError(f"In the scenario, {name} must hold one value for each subject.")
        return np.broadcast_to(values, self.n).copy()

    def _chance(self, name: str, values: Array | float) -> Array:
        """Return `_column`, or refuse values that are not probabilities."""
        chance = self._column(name, values)
        if not 0 <= chance.min() <= chance.max() <= 1:  # a missing value fails too
            raise InputError(f"In the scenario, {name} must be a probability, from 0 to 1.")
        return chance

    def _delta_acts(self, covariates: dict[str, Array]) -> Array:
        """Return the subjects on whom delta acts at the step that now begins."""
        marked = (covariates | self.baseline)[self.only] > 0 if self.only else True
        if len(self.rows) >= self.steps or (self.rows and "outcome" not in self.rows[-1]):
            raise InputError(_OUT_OF_ORDER)
        return in_window(self.window, self.steps)[len(self.rows)] & marked

    def measure(
        self,
        outcome: Array,
        stays: Array | float = 1.0,
        returns: Array | float = 1.0,
        ended: Array | None = None,
    ) -> None:
        """Record the step's outcome, as it would be had nobody left.

        `stays` is the chance of staying until it is measured, and `returns` that of coming back
        after it. `ended` marks terminal events, after which the outcome keeps its value.
        """
        if not self.rows or "outcome" in self.rows[-1]:
            raise InputError(_OUT_OF_ORDER)
        row, before = self.rows[-1], self.rows[-2] if len(self.rows) > 1 else {}
        row["outcome"] = self._column("outcome", outcome) * 1.0
        if ended is not None or "ended" in before:
            ended_before = before.get("ended", 0) > 0
            row["outcome"] = np.where(ended_before, before.get("outcome", 0), row["outcome"])
            ends_now = self._column("ended", 0 if ended is None else ended)
            row["ended"] = np.maximum(ended_before, ends_now) * 1.0
        chances = self._chance("stays", stays), self._chance("returns", returns)
        self.chances[-1] |= dict(zip(("retention", "returning"), chances, strict=True))

    def table(self) -> pd.DataFrame:
        """Draw who leaves, and return the long table of the rows that are observed."""
        in_study, frames = np.ones(self.n, bool), []
        for step, (row, chance) in enumerate(zip(self.rows, self.chances, strict=True)):
            stays = self.coin(chance["retention"]) > 0
            recorded = {"outcome": np.where(stays, row["outcome"], np.nan)}
            if "ended" in row:
                recorded["ended"] = row["ended"] * stays
            columns = {
                "subject": np.arange(1, self.n + 1),
                "visit": step + 1,
                **self.baseline,
                **{name: value() if callable(value) else value for name, value in row.items()},
                **recorded,
            }
            frames.append(pd.DataFrame(columns)[in_study])
            in_study = (
                in_study & stays & (self.coin(chance["returning"]) > 0) & (row.get("ended", 0) == 0)
            )
        return pd.concat(frames, ignore_index=True).fillna({"ended": 0})

    def roles(self) -> dict[str, Any]:
        """Return the arguments of `fit` that describe `table`."""
        names = [
            name
            for name in dict.fromkeys(k for row in self.rows for k in row)
            if name not in ("treated", "outcome", "ended")
        ]
        roles: dict[str, Any] = {"id": "subject", "time": "visit"}
        roles |= {"treatment": "treated", "outcome": "outcome"}
        codes = [name for name in names if callable(self.rows[0].get(name))]
        roles["covariates"] = [name for name in names if name not in codes]
        if codes:
            roles["codes"] = codes
        roles["baseline"] = list(self.baseline)
        if "ended" in self.rows[-1]:
            roles["ended"] = "ended"
        if self.dose_unit:
            roles["dose_unit"] = self.dose_unit
        return roles


@dataclass(frozen=True)
class Scenario:
    """A function that tells a `World` its story, and the number of steps."""

    story: Callable[[World], None]
    steps: int

    def draw(self, n: int, seed: int, **intervention: Any) -> World:
        """Simulate n subjects. `intervention` may set a `World`'s `delta`, `window` and `only`."""
        world = World(n, self.steps, np.random.default_rng([seed, 0x51D]), **intervention)
        self.story(world)
        if len(world.rows) != self.steps or "outcome" not in world.rows[-1]:
            raise InputError(_OUT_OF_ORDER)
        return world

    def truth(
        self, deltas: Sequence[float], n: int, among: tuple[str, Any] | None = None, **where: Any
    ) -> Array:
        """Return the true means, (T, D), by running each delta on n subjects who all stay.

        `among` is a baseline column and one of its values; `where` may hold `window` and `only`.
        """
        chunk_size = min(n, max(1000, 500_000 // self.steps))
        seeds = range(
            2**40, 2**40 + -(-n // chunk_size)
        )  # the same for every delta, to steady contrasts
        sums, count = np.zeros((self.steps, len(deltas))), 0
        for seed in seeds:
            for d, delta in enumerate(deltas):
                world = self.draw(chunk_size, seed, delta=delta, **where)
                chosen = (
                    np.ones(chunk_size, bool)
                    if among is None
                    else world.baseline[among[0]] == among[1]
                )
                sums[:, d] += [row["outcome"][chosen].sum() for row in world.rows]
            count += chosen.sum()
        return sums / count
