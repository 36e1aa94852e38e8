"""What cross-fitting asks of a learner."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.estimation.grid import Grid
from deepinc.estimation.predictions import Gates, StepOutcomes

# All that training learned, as plain arrays, so that it can be saved without pickle.
State = dict[str, Array]
# Is told (curve, epoch, loss) while a network trains.
Monitor = Callable[[str, int, float], None]


@dataclass(frozen=True, eq=False)
class Task:
    """One fold's training part."""

    train: Panel
    seed: int
    window: tuple[int, int] | None = None


class Predictor(Protocol):
    """Predictions for one fold's held-out subjects."""

    @property
    def gates(self) -> Gates: ...

    def outcomes(self, grid: Grid, robust_floor: float | None = None) -> Iterator[StepOutcomes]:
        """m for each step, backwards. `robust_floor` asks for doubly robust regression targets."""


class Learner(Protocol):
    def fit(self, task: Task, monitor: Monitor) -> State: ...

    def predict(self, task: Task, state: State, test: Panel) -> Predictor: ...
