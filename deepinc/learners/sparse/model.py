"""A fold's sparse regressions, with the inputs that they derive."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from deepinc.data.panel import Panel
from deepinc.learners import sampling
from deepinc.learners.heads import Head
from deepinc.learners.history.scaling import Inputs, Scaling
from deepinc.learners.pooled import Linear, PooledModel
from deepinc.learners.protocol import State, Task
from deepinc.learners.regression.newton import best_constant
from deepinc.learners.sparse.dense import fit_sums
from deepinc.learners.sparse.derived import Derived
from deepinc.learners.sparse.heads import fit_heads, missing_summaries, predict_head
from deepinc.learners.sparse.positions import with_names
from deepinc.learners.sparse.terms import Columns


@dataclass(frozen=True, eq=False)
class SparseModel(PooledModel):
    """A sparse regression for each head."""

    regressions: State  # for each head
    derived: Derived = field(default_factory=Derived)

    @classmethod
    def fit(cls, task: Task) -> SparseModel:
        """Fits the regressions, searches for summaries that they lack, and refits with those."""
        model = cls(task, Scaling.fit(task.train), {})
        train = sampling.REGRESSIONS.sample(task.train, task.seed)
        inputs, heads = model.scaling(train), model.heads(train)
        derived = Derived.components_of(inputs.covariates[train.present])
        derived = replace(derived, sums=fit_sums(derived(inputs), heads, train.weights))
        model = model._refitted(derived, train)
        searched = sampling.SEARCH.sample(task.train, task.seed)
        columns = Columns(model.inputs(searched), model.scaling)
        signals = derived.signals(columns.inputs)
        if summaries := missing_summaries(
            model.regressions, columns, model.heads(searched), searched.weights, signals
        ):
            model = model._refitted(derived.with_summaries(summaries, inputs, train.present), train)
        return model.finished(train)

    @classmethod
    def constant(cls, task: Task) -> SparseModel:
        """A model with no terms, which a network starts from if it is trained alone.

        A dose keeps its marginal law, and its tendency to stay as it was.
        """
        train, regressions = task.train, {}
        model = cls(task, Scaling.fit(train), {}, Derived.from_state(task.derived))
        for name, head in model.heads(train).items():
            if head.rows.any():
                weights = train.weights[np.nonzero(head.rows)[0]]
                level = best_constant(head.target[head.rows], weights, not head.numeric)
                regressions[name] = {
                    "terms": np.zeros(0, str),
                    "coef": np.zeros(0, np.float32),
                    "intercepts": np.full(train.steps, level, np.float32),
                }
        model = replace(model, regressions=regressions)
        return model.finished(sampling.REGRESSIONS.sample(train, task.seed))

    def _refitted(self, derived: Derived, train: Panel) -> SparseModel:
        columns = Columns(derived(self.scaling(train)), self.scaling)
        regressions = fit_heads(columns, self.heads(train), train.weights)
        return replace(self, regressions=regressions, derived=derived)

    def state(self) -> State:
        return super().state() | {"derived": self.derived.state(), "regressions": self.regressions}

    @classmethod
    def from_state(cls, task: Task, state: State) -> SparseModel:
        """Restore what `state` saved, in this format or an earlier one."""
        model = cls(
            task,
            Scaling.from_state(state["scaling"]),
            state.get("regressions", {}),
            Derived.from_state(state.get("derived")),
            bounds=state.get("bounds", {}),
            law=state.get("law"),
        )
        if "skip" not in state:  # under which formats 1 to 3 saved their coefficients
            return model
        one = task.train.take(np.arange(1))
        columns, heads = Columns(model.inputs(one), model.scaling), model.heads(one)
        named = {k: with_names(v, columns, heads[k].given) for k, v in state["skip"].items()}
        return replace(model, regressions=named)

    def inputs(self, panel: Panel) -> Inputs:
        return self.derived(self.scaling(panel))

    def linear(self, inputs: Inputs, heads: dict[str, Head], panel: Panel) -> Linear:
        columns, shape = Columns(inputs, self.scaling), (panel.n, panel.steps, len(panel.arm_codes))
        return {
            name: predict_head(self.regressions[name], columns, panel.arm_codes)
            if name in self.regressions
            else np.zeros(shape, np.float32)
            for name in heads
        }
