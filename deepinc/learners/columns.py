"""Gives any learner the columns for gaps and codes, and the state of a pretrained model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.estimation.predictions import Nuisances
from deepinc.learners import sampling
from deepinc.learners.history.gaps import Gaps
from deepinc.learners.options import LearnerOptions
from deepinc.learners.pooled import as_taken
from deepinc.learners.protocol import WITH_PRETRAINING, WITHOUT_PRETRAINING, Learner, State, Task
from deepinc.learners.regression.newton import effective
from deepinc.learners.regression.ridge import Fitted
from deepinc.learners.sparse.learner import SparseLearner
from deepinc.learners.sparse.model import SparseModel
from deepinc.learners.stacking import HeldOut

# See `Task.rate_factor`. At 1, the lasso erases groups that matter only together before they
# are learned.
_RATE_FACTOR_WITH_CODES = 0.4


@dataclass(frozen=True)
class WithColumns(Learner):
    """Wraps a learner, which then sees the added columns among the covariates.

    To the learner's state it adds "samples", the parts of the learner that did not see everyone.
    Given a pretrained model, it adds "uses_pretrained" too: whether this fold took its columns.
    """

    inner: Learner
    options: LearnerOptions

    def fit(self, task: Task) -> State:
        state: State = {"gaps": Gaps.fit(task.train).state()}
        sizes = {}
        if task.train.codes is not None:
            from deepinc.learners.history.codes import CodeGroups  # scipy's clustering is slow

            state["codes"] = CodeGroups.fit(task.train, task.seed).state()
            sizes[sampling.CODES] = sampling.code_sample_size(task.train)
        if task.pretrained is not None:
            state["pretrained"] = task.pretrained
            state["compared"] = {
                rival: SparseLearner(self.options).fit(self._task(task, columns))
                for rival, columns in _compared(state).items()
            }
            state["uses_pretrained"] = np.array(self._pretraining_helps(task, state))
        widened = self._task(task, state)
        train = widened.train
        sizes |= {budget.name: budget.size(train) for budget in self.inner.budgets(train)}
        state["samples"] = {name: size for name, size in sizes.items() if size < train.n}
        return self.inner.fit(widened) | state

    def _pretraining_helps(self, task: Task, state: State) -> bool:
        """Whether the pretrained columns improve the regressions of treatment and the outcome.

        On the training part, the deviance must fall by more than BIC's penalty, which is log(rows)
        for each added column. Columns that tell nothing would only dilute those that do.
        """
        tasks = {rival: self._task(task, columns) for rival, columns in _compared(state).items()}
        wide, narrow = tasks[WITH_PRETRAINING].train, tasks[WITHOUT_PRETRAINING].train
        # Samples are nested, so both regressions were trained on all of these subjects.
        subjects = sampling.REGRESSIONS.subjects(wide, task.seed)
        deviance = {}
        for rival, widened in tasks.items():
            model = SparseModel.from_state(widened, state["compared"][rival])
            deviance[rival] = _deviance(model, widened.train.take(subjects))
        added_columns = wide.covariates.shape[2] - narrow.covariates.shape[2]
        penalty = added_columns * np.log(wide.length[subjects].sum())
        return bool(deviance[WITHOUT_PRETRAINING] - deviance[WITH_PRETRAINING] > penalty)

    @property
    def stacked(self) -> bool:
        return self.inner.stacked

    def held_out(self, task: Task, state: State, test: Panel) -> State:
        return self.inner.held_out(*self._with_columns(task, state, test)) if self.stacked else {}

    def stack(self, held_out: Sequence[State]) -> State:
        return self.inner.stack(held_out)

    def without_network(self) -> Self | None:
        inner = self.inner.without_network()
        return None if inner is None else replace(self, inner=inner)

    def needs_network(self, held_out: Sequence[State]) -> bool:
        return self.inner.needs_network(held_out)

    def with_network(self, task: Task, state: State) -> State:
        return self.inner.with_network(self._task(task, state), state)

    def predict(self, task: Task, state: State, test: Panel) -> Nuisances:
        widened, state, held_out = self._with_columns(task, state, test)
        # No learner reads the codes themselves, but the joint check does.
        widened = replace(widened, train=replace(widened.train, codes=task.train.codes))
        fit = self.inner.predict(widened, state, replace(held_out, codes=test.codes))
        if "pretrained" not in state:
            return fit
        assert isinstance(fit, Fitted)
        rivals = {
            rival: partial(self._regressions, task, columns, state["compared"][rival], test)
            for rival, columns in _compared(state).items()
        }
        return replace(fit, rivals={**fit.rivals, **rivals})

    def _regressions(self, task: Task, columns: State, saved: State, test: Panel) -> Nuisances:
        learner = SparseLearner(self.options)
        return learner.predict(self._task(task, columns), saved, self._widened(test, columns))

    def represent(self, task: Task, state: State, test: Panel) -> Array:
        return self.inner.represent(*self._with_columns(task, state, test))

    def most_subjects(self, panel: Panel) -> int | None:
        if panel.codes is None:
            return self.inner.most_subjects(panel)
        return sampling.fold_limit(panel)

    def worker_environment(self) -> dict[str, str]:
        return self.inner.worker_environment()

    def worker_imports(self) -> tuple[str, ...] | None:
        return self.inner.worker_imports()

    def _with_columns(self, task: Task, state: State, test: Panel) -> tuple[Task, State, Panel]:
        return self._task(task, state), state, self._widened(test, state)

    def _task(self, task: Task, state: State) -> Task:
        train = self._widened(task.train, state)
        pretrained = state["pretrained"] if _uses_pretrained(state) else None
        rate_factor = _RATE_FACTOR_WITH_CODES if "codes" in state else 1.0
        return replace(task, train=train, pretrained=pretrained, rate_factor=rate_factor)

    def _widened(self, panel: Panel, state: State) -> Panel:
        if "gaps" in state:  # formats 1 to 3 left gaps as they were
            panel = Gaps.from_state(state["gaps"])(panel)
        if _uses_pretrained(state):
            from deepinc.learners.neural.pretraining.columns import with_state  # it imports torch

            panel = with_state(panel, state["pretrained"], self.options)
        if panel.codes is None:
            return panel
        from deepinc.learners.history.codes import CodeGroups

        return CodeGroups.from_state(state["codes"], panel.codes)(panel)


def _uses_pretrained(state: State) -> bool:
    """Whether a fold has the pretrained columns. One that was saved with no decision has them."""
    return "pretrained" in state and bool(state.get("uses_pretrained", True))


def _compared(state: State) -> dict[str, State]:
    """The state with the pretrained model's columns, and without them."""
    return {
        WITH_PRETRAINING: state | {"uses_pretrained": np.array(True)},
        WITHOUT_PRETRAINING: state | {"uses_pretrained": np.array(False)},
    }


def _deviance(model: SparseModel, panel: Panel) -> float:
    """Minus twice the log-likelihood of the panel's treatments and outcomes, up to a constant."""
    _, heads, linear = model.predict(panel)
    deviance = 0.0
    for name in ("propensity", "doses", "outcome"):
        if name not in heads or not heads[name].rows.any():
            continue
        head = heads[name]
        predictor = linear[name] if name == "doses" else as_taken(linear[name], panel)
        weights = effective(panel.weights[np.nonzero(head.rows)[0]])
        target = head.target[head.rows].astype(float)
        rows = HeldOut(predictor[head.rows][..., None], target, weights, head.numeric)
        deviance += 2 * rows.deviance(np.ones(1))[0]
    return deviance
