"""Adds to any learner what a study's design brings: arms, trials, known chances and outcomes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from deepinc.data.arrays import Array, lag
from deepinc.data.panel import Panel
from deepinc.data.steps.trials import windows
from deepinc.estimation.predictions import Gates, Nuisances
from deepinc.learners.backward import OnOutcomeHead
from deepinc.learners.columns import WithColumns
from deepinc.learners.heads import Head, gate_heads
from deepinc.learners.history.scaling import standardised
from deepinc.learners.pooled import sureness_bounds
from deepinc.learners.protocol import State, Task
from deepinc.learners.regression.offsets import corrected, log_odds_shifts, shifted
from deepinc.learners.regression.ridge import Fitted, RidgeRegressions
from deepinc.learners.sparse.model import SparseModel

_MAX_KNOTS = 8  # of the piecewise linear trend of treatment over the trials
_SUREST = 1e-6  # the least chance whose logarithm is used as a column


@dataclass(frozen=True)
class StudyLearner(WithColumns):
    """Adds to a learner the models that arms and further outcomes need.

    With several outcomes, the learner itself is trained once, on the follow-up that they share.
    Each outcome then adds a sparse regression of its own, and a control not even that.
    """

    has_arms: bool = False

    def fit(self, task: Task) -> State:
        state, panel = super().fit(task), task.train
        # Which treatment to start is another decision than whether to keep to it, and a model that
        # pools the steps can miss its confounders. Arms rest on that first decision above all.
        own_first_step = panel.steps > 1 and (self.has_arms or not panel.scale.ordered)
        if not own_first_step and panel.outcomes is None:
            return state
        train = self._widened(panel, state)
        if own_first_step:
            state["first_step"] = SparseModel.fit(Task(_first_step(train), task.seed)).state()
        for k, endpoint in enumerate(train.endpoints):
            if not endpoint.control:
                alone = Task(train.for_outcome(k), task.seed)
                state.setdefault("outcomes", {})[str(k)] = _OutcomeModel.fit(alone).state()
        return state

    def predict(self, task: Task, state: State, test: Panel) -> Nuisances:
        fit = super().predict(task, state, test)
        if "first_step" in state:
            fit = _with_gates(fit, _with_first_step(fit, state["first_step"]))
        if fit.panel.treatment_only is not None:
            fit = _with_gates(fit, _given_trial(fit))
        if fit.panel.known_propensity is not None:
            fit = _with_gates(fit, _known(fit.panel.known_propensity))
        return fit

    def each_outcome(self, fit: Nuisances, state: State) -> Iterator[Nuisances]:
        """From the result of `predict`, a fit for each outcome and then for each control."""
        if fit.panel.outcomes is None:
            yield fit
            return
        assert isinstance(fit, Fitted)
        shared = _Shared(fit)
        for k in range(len(fit.panel.endpoints)):
            yield shared.for_outcome(k, state["outcomes"].get(str(k)))


def _with_gates(fit: Nuisances, change: Callable[[Gates], Gates]) -> Fitted:
    """`change` takes the gates of the panel's first subjects, or of them all."""
    assert isinstance(fit, Fitted)
    return replace(fit, gates=change(fit.gates), in_sample=lambda: change(fit.in_sample_gates()))


def _known(chance: Array) -> Callable[[Gates], Gates]:
    def change(gates: Gates) -> Gates:
        own = chance[: len(gates.propensity)]
        return replace(gates, propensity=np.where(np.isnan(own), gates.propensity, own))

    return change


def _given_trial(fit: Nuisances) -> Callable[[Gates], Gates]:
    """Corrects the propensity score by the columns that the other models must not see."""
    panel, rows = fit.panel, fit.panel.free
    assert panel.trial is not None
    assert panel.treatment_only is not None
    subject, step = np.nonzero(rows)
    calendar = panel.trial[subject] + step / panel.parts
    knots = np.unique(np.linspace(calendar.min(), calendar.max(), _MAX_KNOTS).round())
    trend = np.column_stack([np.interp(calendar, knots, hat) for hat in np.eye(len(knots))])
    before = standardised(np.nan_to_num(panel.treatment_only))[subject] * (step == 0)[:, None]
    x = np.column_stack([before, trend, calendar * lag(panel.treatment)[rows]]).astype(np.float32)
    return _corrected_law(fit, rows, x)


def _first_step(panel: Panel) -> Panel:
    return windows(panel, np.arange(panel.n), np.zeros(panel.n, int), 1)


def _with_first_step(fit: Nuisances, saved: State) -> Callable[[Gates], Gates]:
    """Corrects the first step's propensity score by a sparse regression of that step alone."""
    panel = _first_step(fit.panel)
    train = panel.take(np.arange(fit.n_train))
    model = SparseModel.from_state(Task(train, 0), saved)
    own = model.gates(model.predict(panel)[2], train, panel)
    logs = [np.log(np.maximum(g.law((slice(None), 0)), _SUREST)) for g in (own, fit.gates)]
    taken = np.unique(panel.level[: fit.n_train, 0])  # another level's chance is all but 0
    x = np.hstack([values[:, taken[1:]] - values[:, taken[:1]] for values in logs])
    rows = fit.panel.present & (np.arange(fit.panel.steps) == 0)
    return _corrected_law(fit, rows, x) if x.size else lambda gates: gates


def _corrected_law(fit: Nuisances, rows: Array, x: Array) -> Callable[[Gates], Gates]:
    """Corrects the law of the treatment on these rows by the columns `x`."""
    panel, subject = fit.panel, np.nonzero(rows)[0]
    shifts = np.zeros((*rows.shape, len(panel.scale.values)), np.float32)
    weights = panel.weights[subject[subject < fit.n_train]]
    law, taken = fit.gates.prepared(panel, 0.0).law(rows), panel.level[rows]
    measures = panel.scale.measures
    if not panel.scale.ordered:  # an indicator of each level that is taken, but for the commonest
        counts = np.bincount(taken[: len(weights)], minlength=law.shape[1])
        measures = np.eye(len(counts))[
            :, (counts > 0) & (np.arange(len(counts)) != counts.argmax())
        ]
    shifts[rows] = log_odds_shifts(law, taken, measures, x, weights)

    def change(gates: Gates) -> Gates:
        own = rows[: len(gates.propensity)]
        law, propensity = shifted(gates.law(own), shifts[: len(own)][own]), gates.propensity.copy()
        propensity[own] = law[:, panel.scale.split :].sum(1)
        if gates.doses is None:
            return replace(gates, propensity=propensity)
        doses = gates.doses.copy()
        doses[own] = law
        return replace(gates, propensity=propensity, doses=doses)

    return change


class _OutcomeModel(SparseModel):
    """The sparse regression of each step's own outcome, and of nothing else."""

    def heads(self, panel: Panel) -> dict[str, Head]:
        return {"outcome": super().heads(panel)["outcome"]}

    def finished(self, train: Panel) -> _OutcomeModel:
        _, heads, linear = self.predict(train)
        return replace(self, bounds=sureness_bounds(linear, heads, train))


@dataclass(frozen=True, eq=False)
class _Shared:
    """What the outcomes of one fit have in common."""

    fit: Fitted

    def for_outcome(self, position: int, saved: State | None) -> Fitted:
        """`saved` is that outcome's own regression, if it has one."""
        panel, n_train = self.fit.panel.for_outcome(position), self.fit.n_train
        regressions, centre = RidgeRegressions(panel, self._history, self._seen, 1.0), 0.0
        if saved is not None:
            model = _OutcomeModel.from_state(Task(panel.take(np.arange(n_train)), 0), saved)
            inputs, _, linear = model.predict(panel)
            history = np.concatenate([self._history, inputs.derived / 2], axis=-1)
            head, centre = model.standardised(linear["outcome"]), model.scaling.centre
            regressions = OnOutcomeHead(panel, history, self._seen, model.scaling.spread, head)
        gates = self._gates_of(panel)

        def in_sample() -> Gates:
            own = self.fit.in_sample_gates()
            theirs = gates.map(lambda values: values[:n_train])
            return replace(theirs, propensity=own.propensity, doses=own.doses)

        return Fitted(panel, n_train, gates, regressions, centre, in_sample=in_sample)

    @cached_property
    def _recent(self) -> RidgeRegressions:
        panel = self.fit.panel
        return RidgeRegressions.on_recent(panel, self._gates, self.fit.n_train)

    @cached_property
    def _gates(self) -> Gates:
        return self.fit.gates.prepared(self.fit.panel, 0.0)

    @cached_property
    def _history(self) -> Array:
        """A summary of the recent past, with what the learner found."""
        parts = [self._recent.history, self.fit.regressions.learned]
        return np.concatenate(parts, axis=-1, dtype=np.float32) / 2

    @cached_property
    def _outcomes(self) -> Array:
        """(n, T, outcomes): each step's own, standardised, and 0 where there is none."""
        panel = self.fit.panel
        assert panel.outcomes is not None
        values = panel.outcomes[..., [not endpoint.control for endpoint in panel.endpoints]]
        train = values[: self.fit.n_train]
        mean = np.nansum(train, axis=(0, 1)) / np.maximum((~np.isnan(train)).sum((0, 1)), 1)
        flat = np.nan_to_num(values - mean).reshape(-1, len(mean))
        return standardised(flat, train[..., 0].size).reshape(values.shape)

    @cached_property
    def _seen(self) -> Array:
        return np.concatenate([self.fit.panel.treatment_codes, self._outcomes], axis=-1)

    @cached_property
    def _returning(self) -> Array:
        """Coming back may depend on any outcome, and the learner has seen only the first."""
        panel, chance = self.fit.panel, self._gates.returning
        uncertain = panel.may_return & (chance > 0) & (chance < 1)
        return self._corrected(chance, panel.returns, uncertain, self._outcomes)

    @cached_property
    def _surviving(self) -> Array:
        """The chance of having no competing event in a step, for those who stay until its end."""
        panel = self.fit.panel
        assert panel.competed is not None
        return self._learned(~(panel.ends & panel.competed[:, None]), panel.stays, False)

    def _gates_of(self, panel: Panel) -> Gates:
        """Return one outcome's gates. It has its own models only where it alone is missing."""
        gates = replace(self._gates, returning=self._returning, attending=None)
        if panel.endpoints[0].control:
            gates = replace(gates, retention=gates.retention * self._surviving)
        shared, own = gate_heads(self.fit.panel), gate_heads(panel)
        for name in own.keys() & {"recording", "attending"}:
            head = own[name]
            alike = name in shared and np.array_equal(
                head.target[head.rows], shared[name].target[head.rows]
            )
            if alike and not head.target[head.rows].all():
                chance = getattr(self._gates, name)
            else:
                chance = self._learned(head.target, head.rows, name == "attending")
            gates = replace(gates, **{name: chance})
        return gates

    def _learned(self, passed: Array, rows: Array, given_outcomes: bool) -> Array:
        """(n, T): the chance of passing a gate, from each step's rate and the history."""
        train = slice(self.fit.n_train)
        faced, failed = rows[train].sum(0), (rows & ~passed)[train].sum(0)
        if not failed.any():
            return np.ones(rows.shape)
        pooled = failed.sum() / faced.sum()
        chance = np.tile(1 - (failed + pooled) / (faced + 1), (len(rows), 1))
        seen = self._seen if given_outcomes else self.fit.panel.treatment_codes
        return self._corrected(chance, passed, rows, np.concatenate([self._history, seen], axis=-1))

    def _corrected(self, chance: Array, passed: Array, rows: Array, x: Array) -> Array:
        subject, chance = np.nonzero(rows)[0], chance.copy()
        weights = self.fit.panel.weights[subject[subject < self.fit.n_train]]
        chance[rows] = corrected(chance[rows], passed[rows], x[rows], weights)
        return chance
