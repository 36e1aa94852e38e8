"""`learner=sparse`: the sparse regressions alone."""

from __future__ import annotations

from dataclasses import dataclass

from deepinc.data.panel import Panel
from deepinc.estimation.predictions import Nuisances
from deepinc.learners import sampling
from deepinc.learners.backward import PooledLearner, on_gates
from deepinc.learners.protocol import State, Task
from deepinc.learners.sparse.model import SparseModel


@dataclass(frozen=True)
class SparseLearner(PooledLearner):
    """Fits a sparse regression for each head, and nothing else."""

    architecture = "sparse-2"
    earlier_architectures = ("sparse-1",)  # its terms have no names, and its heads no bounds
    description = (
        "penalised regressions, whose terms were selected from the covariates and their running "
        "summaries"
    )

    def budgets(self, train: Panel) -> list[sampling.Budget]:
        return [sampling.REGRESSIONS, sampling.SEARCH, *super().budgets(train)]

    def fit(self, task: Task) -> State:
        return self.stamped(SparseModel.fit(task).state())

    def nuisances(self, task: Task, state: State, train: Panel, panel: Panel) -> Nuisances:
        model = SparseModel.from_state(task, state)
        inputs, _, linear = model.predict(panel)
        gates = model.gates(linear, train, panel)
        return on_gates(model, gates, linear["outcome"], inputs.derived, train.n, panel)
