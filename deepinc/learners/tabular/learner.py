"""One scikit-learn model for each head and step, on a flat history."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logit
from sklearn.base import clone, is_classifier
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from sklearn.utils.validation import has_fit_parameter

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.errors import InputError
from deepinc.estimation.predictions import Gates, Nuisances, Target
from deepinc.findings import Review
from deepinc.learners.heads import (
    Given,
    Head,
    constant_step_propensity,
    gate_heads,
    with_certainties,
)
from deepinc.learners.history.components import principal_axes
from deepinc.learners.history.scaling import Scaling
from deepinc.learners.history.summaries import FlatHistory, chosen_lags
from deepinc.learners.protocol import Contributions, Learner, State, Task, Unsaved
from deepinc.learners.regression.dose_law import as_gates, fit_law, index_heads, law_logits
from deepinc.learners.regression.ridge import Fitted
from deepinc.learners.sampling import dose_law

MIN_ROWS = 8  # below this, a step's regression is its mean
_INNER_FOLDS = 4
_SMALLEST_COMPONENT = 5e-3  # of the targets, against the largest


@dataclass(frozen=True)
class TabularLearner(Learner):
    """A model for each step. `classifier`, which may be a regressor, learns the gates."""

    classifier: Any
    regressor: Any
    description: str
    caveat: str = ""
    lags: int | None = None
    on_history: Any = None  # the regressor for a dose, if `regressor` expects A in its first column
    architecture = "tabular-2"
    earlier_architectures = ("tabular-1",)  # `regressor` learned the dose too

    def described(self, steps: int, contributions: Contributions) -> str:
        lags = chosen_lags(self.lags, steps)
        if lags >= steps - 1:
            return self.description
        given = f"given the {lags} steps before it, and running summaries of the rest"
        return f"{self.description} ({given})"

    def review(self, train: Panel, review: Review) -> None:
        if isinstance(self.regressor, Unsaved):
            raise InputError(
                "This run used a learner of your own, and a run folder holds no code. Call "
                "deepinc.fit again with that learner and the new settings."
            )

    def fit(self, task: Task) -> State:
        """Learns only the scaling. The models depend on the deltas, and would need pickle."""
        return self.stamped(
            {
                "scaling": Scaling.fit(task.train).state(),
                "lags": np.array(chosen_lags(self.lags, task.train.steps)),
            }
        )

    def predict(self, task: Task, state: State, test: Panel) -> Nuisances:
        self.require_known(state)
        scaling, panel = Scaling.from_state(state["scaling"]), task.train.join(test)
        # A run of format 1 has no such entry, and used the whole history.
        history = FlatHistory(scaling(panel), int(state.get("lags", panel.steps)))
        learner = replace(self, on_history=None) if state["architecture"] == "tabular-1" else self
        models = _Models(learner, task, panel, history, scaling.spread)
        return Fitted(panel, task.train.n, models.gates(), models, scaling.centre)


def _weight_argument(model: Any) -> str:
    """The argument of `fit` that brings survey weights to the model which predicts."""
    if isinstance(model, Pipeline):
        name, last = model.steps[-1]
        return f"{name}__{_weight_argument(last)}"
    if isinstance(model, GridSearchCV | RandomizedSearchCV):
        return _weight_argument(model.estimator)
    if not has_fit_parameter(model, "sample_weight"):
        raise InputError(f"{model!r} cannot take survey weights. Choose one with sample_weight.")
    return "sample_weight"


@dataclass(frozen=True, eq=False)
class _Models:
    """One fold's models, which are fitted as they are asked for."""

    learner: TabularLearner
    task: Task
    panel: Panel
    history: FlatHistory
    spread: float

    def gates(self) -> Gates:
        panel, n_train = self.panel, self.task.train.n
        chances: dict[str, Array] = {}
        for name, head in gate_heads(self.task.train).items():
            if name == "propensity" and panel.doses is not None:
                chances |= self._dose_gates(head)
                continue
            constant = head.constant()
            chance = np.tile(np.nan_to_num(constant, nan=1.0), (panel.n, 1))
            if name == "propensity":
                chance = constant_step_propensity(self.task.train, panel, head, chance)
            for s in np.flatnonzero(np.isnan(constant)).tolist():
                rows = panel.present[:, s]
                x = self._features(s, head.given)
                fit = np.append(head.rows[:, s], np.zeros(panel.n - n_train, bool))[rows]
                y = head.target[head.rows[:, s], s].astype(int)
                predict = self._fitted(self.learner.classifier, x[fit], y, panel.weights[rows][fit])
                chance[rows, s] = np.clip(predict(x), 0, 1)
            chances[name] = with_certainties(name, chance, panel)
        return Gates(**chances)

    def _dose_gates(self, higher: Head) -> dict[str, Array]:
        train, heads = self.task.train, index_heads(self.task.train)
        binary = [higher, heads["kept"]] if train.scale.ordered else heads.values()
        columns = [logit(self._index(head).clip(1e-3, 1 - 1e-3)) for head in binary]
        if rank := heads.get("level"):
            level = self._index(rank)
            spread = self._index(replace(rank, target=np.abs(rank.target - level[: train.n])))
            columns += [level, 2 * spread]
        indices = np.stack(columns, axis=-1)
        sample = dose_law(train).subjects(train, self.task.seed)
        logits = law_logits(fit_law(train.take(sample), indices[sample]), self.panel, indices)
        return as_gates(logits, self.panel)

    def _index(self, head: Head) -> Array:
        """(n, T): a head's predictions, out of sample in training too, for the dose's law."""
        panel, n_train = self.panel, self.task.train.n
        regressor = (
            self.learner.regressor if self.learner.on_history is None else self.learner.on_history
        )
        model = regressor if head.numeric else self.learner.classifier
        index = np.zeros(panel.present.shape)
        for s in np.flatnonzero(head.rows.any(0)).tolist():
            subjects, x = np.flatnonzero(panel.present[:, s]), self._features(s, Given.HISTORY)
            y, learns = (
                np.append(v[:, s], np.zeros(panel.n - n_train))[subjects]
                for v in (head.target, head.rows)
            )
            part = np.where(subjects < n_train, subjects % _INNER_FOLDS, -1)
            for k in range(_INNER_FOLDS):
                fit = (learns > 0) & (part != k) if (learns[part != k] > 0).any() else learns > 0
                predicted = np.full(len(x), y[fit][0])
                if np.ptp(y[fit]) > 0:
                    predicted = self._fitted(model, x[fit], y[fit], panel.weights[subjects[fit]])(x)
                index[subjects, s] += predicted * np.where(part < 0, 1 / _INNER_FOLDS, part == k)
        return index

    def by_arm(self, target: Target) -> list[Array]:
        x = target.with_state(self._features(target.step, Given.TREATMENT))
        codes = self.panel.arm_codes
        arms = np.tile(x, (len(codes), 1))
        arms[:, : codes.shape[1]] = np.repeat(codes, len(x), axis=0)
        return np.split(self._regress(target, x, arms), len(codes))

    def after_outcome(self, target: Target) -> Array:
        x = target.with_state(self._features(target.step, Given.OUTCOME))
        return self._regress(target, x, x)

    @property
    def learned(self) -> Array:
        return np.zeros((*self.panel.present.shape, 0))

    def state(self, step: int) -> Array:
        return self._features(step, Given.HISTORY)

    def _features(self, s: int, given: Given) -> Array:
        return self.history.at(s, self.panel.present[:, s], given)

    def _regress(self, target: Target, x: Array, at: Array) -> Array:
        """Regresses the target's leading components on x, and predicts at the rows of `at`."""
        shape = (len(at), *target.values.shape[1:])
        if not target.rows.any():
            return np.zeros(shape, np.float32)
        y = target.values.reshape(target.rows.sum(), -1).astype(float) / self.spread
        weights = self.panel.weights[self.panel.present[:, target.step]][target.rows]
        mean = np.average(y, axis=0, weights=weights)
        # Columns are smooth in delta and horizon, so a few components carry them all.
        squares, axes = principal_axes(y - mean)
        kept = squares > max(_SMALLEST_COMPONENT**2 * squares.max(initial=0), 1e-18)
        out = np.tile(mean, (len(at), 1))
        if kept.any():
            unit, model = np.sqrt(squares[0] / len(y)), self.learner.regressor
            scores, x = (y - mean) @ axes[:, kept] / unit, x[target.rows]
            jointly = kept.sum() > 1 and get_tags(model).target_tags.multi_output
            fits = [
                self._fitted(model, x, part, weights)(at)
                for part in ([scores] if jointly else scores.T)
            ]
            out += np.column_stack(fits) @ axes[:, kept].T * unit
        return (out * self.spread).astype(np.float32).reshape(shape)

    def _fitted(self, model: Any, x: Array, y: Array, weights: Array) -> Any:
        """Fits a copy of the model, and returns the function that predicts from it."""
        if len(x) < MIN_ROWS:
            return lambda at: np.full(
                (len(at), *y.shape[1:]), np.average(y, axis=0, weights=weights)
            )
        model, options = clone(model), {}
        unseeded = [
            k for k, v in model.get_params().items() if k.endswith("random_state") and v is None
        ]
        model.set_params(**dict.fromkeys(unseeded, self.task.seed))
        if np.ptp(weights) > 0:
            options[_weight_argument(model)] = weights / weights.mean()
        try:
            model.fit(x, y, **options)
        except ValueError as error:
            raise InputError(
                f"{model!r} could not be fitted to {len(x):,} rows: {error} Change its settings. "
                "A regressor must accept any real target, since outcomes are centred first."
            ) from error
        return (lambda at: model.predict_proba(at)[:, 1]) if is_classifier(model) else model.predict
