"""Gives any learner the columns for gaps and codes, and the state of a pretrained model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.estimation.predictions import Nuisances
from deepinc.learners import sampling
from deepinc.learners.history.gaps import Gaps
from deepinc.learners.options import LearnerOptions
from deepinc.learners.protocol import WITH_PRETRAINING, WITHOUT_PRETRAINING, Learner, State, Task
from deepinc.learners.regression.ridge import Fitted
from deepinc.learners.sparse.learner import SparseLearner

# `Task.pace`. At 1, the lasso erases groups that matter only together before they are learned.
_PACE_WITH_CODES = 0.4


@dataclass(frozen=True)
class WithColumns(Learner):
    """It also records, under "samples", the parts of the learner that did not see everyone."""

    inner: Learner
    options: LearnerOptions

    def fit(self, task: Task) -> State:
        state: State = {"gaps": Gaps.fit(task.train).state()}
        sizes, pace = {}, 1.0
        if task.train.codes is not None:
            from deepinc.learners.history.codes import CodeGroups  # scipy's clustering is slow

            state["codes"], pace = CodeGroups.fit(task.train, task.seed).state(), _PACE_WITH_CODES
            sizes[sampling.CODES] = sampling.code_sample_size(task.train)
        if task.pretrained is not None:
            state["pretrained"] = task.pretrained
            state["compared"] = {
                rival: SparseLearner(self.options).fit(self._task(task, columns))
                for rival, columns in _compared(state).items()
            }
        train = self._widened(task.train, state)
        sizes |= {budget.name: budget.size(train) for budget in self.inner.budgets(train)}
        state["samples"] = {name: size for name, size in sizes.items() if size < train.n}
        return self.inner.fit(replace(task, train=train, pace=pace)) | state

    @property
    def stacked(self) -> bool:
        return self.inner.stacked

    def held_out(self, task: Task, state: State, test: Panel) -> State:
        return self.inner.held_out(*self._with_columns(task, state, test)) if self.stacked else {}

    def stack(self, held_out: Sequence[State]) -> State:
        return self.inner.stack(held_out)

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
        return replace(task, train=train, pretrained=state.get("pretrained"))

    def _widened(self, panel: Panel, state: State) -> Panel:
        if "gaps" in state:  # formats 1 to 3 left gaps as they were
            panel = Gaps.from_state(state["gaps"])(panel)
        if "pretrained" in state:
            from deepinc.learners.neural.pretraining.columns import with_state  # it imports torch

            panel = with_state(panel, state["pretrained"], self.options)
        if panel.codes is None:
            return panel
        from deepinc.learners.history.codes import CodeGroups

        return CodeGroups.from_state(state["codes"], panel.codes)(panel)


def _compared(state: State) -> dict[str, State]:
    """The state with the pretrained model's columns, and without them."""
    without = {key: value for key, value in state.items() if key != "pretrained"}
    return {WITH_PRETRAINING: state, WITHOUT_PRETRAINING: without}
