"""Gives any learner the columns for gaps and for codes, made on a fold's training part."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.estimation.predictions import Nuisances
from deepinc.learners import sampling
from deepinc.learners.history.gaps import Gaps
from deepinc.learners.protocol import Learner, State, Task

# `Task.pace`. At 1, the lasso erases groups that matter only together before they are learned.
_PACE_WITH_CODES = 0.4


@dataclass(frozen=True)
class WithColumns(Learner):
    """It also records, under "samples", the parts of the learner that did not see everyone."""

    inner: Learner

    def fit(self, task: Task) -> State:
        state: State = {"gaps": Gaps.fit(task.train).state()}
        sizes, pace = {}, 1.0
        if task.train.codes is not None:
            from deepinc.learners.history.codes import CodeGroups  # scipy's clustering is slow

            state["codes"], pace = CodeGroups.fit(task.train, task.seed).state(), _PACE_WITH_CODES
            sizes[sampling.CODES] = sampling.code_sample_size(task.train)
        train = _widened(task.train, state)
        sizes |= {budget.name: budget.size(train) for budget in self.inner.budgets(train)}
        state["samples"] = {name: size for name, size in sizes.items() if size < train.n}
        return self.inner.fit(replace(task, train=train, pace=pace)) | state

    @property
    def stacked(self) -> bool:
        return self.inner.stacked

    def held_out(self, task: Task, state: State, test: Panel) -> State:
        return self.inner.held_out(*_with_columns(task, state, test)) if self.stacked else {}

    def stack(self, held_out: Sequence[State]) -> State:
        return self.inner.stack(held_out)

    def predict(self, task: Task, state: State, test: Panel) -> Nuisances:
        widened, state, held_out = _with_columns(task, state, test)
        # No learner reads the codes themselves, but the joint check does.
        widened = replace(widened, train=replace(widened.train, codes=task.train.codes))
        return self.inner.predict(widened, state, replace(held_out, codes=test.codes))

    def represent(self, task: Task, state: State, test: Panel) -> Array:
        return self.inner.represent(*_with_columns(task, state, test))

    def most_subjects(self, panel: Panel) -> int | None:
        if panel.codes is None:
            return self.inner.most_subjects(panel)
        return sampling.fold_limit(panel)

    def worker_environment(self) -> dict[str, str]:
        return self.inner.worker_environment()

    def worker_imports(self) -> tuple[str, ...] | None:
        return self.inner.worker_imports()


def _with_columns(task: Task, state: State, test: Panel) -> tuple[Task, State, Panel]:
    return replace(task, train=_widened(task.train, state)), state, _widened(test, state)


def _widened(panel: Panel, state: State) -> Panel:
    if "gaps" in state:  # formats 1 to 3 left gaps as they were
        panel = Gaps.from_state(state["gaps"])(panel)
    if panel.codes is None:
        return panel
    from deepinc.learners.history.codes import CodeGroups

    return CodeGroups.from_state(state["codes"], panel.codes)(panel)
