"""What the models that pool a fold's steps share: their heads, their bounds, and the dose's law."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import expit

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.estimation.positivity import leading_failures
from deepinc.estimation.predictions import Gates
from deepinc.learners import sampling
from deepinc.learners.heads import Given, Head, gate_heads, with_certainties
from deepinc.learners.history.scaling import Inputs, Scaling
from deepinc.learners.protocol import State, Task
from deepinc.learners.regression.dose_law import (
    as_gates,
    fit_law,
    index_heads,
    index_names,
    law_logits,
)

# For each head, (n, T, arm): the linear predictor in each arm; or (n, T, doses), a law's logits.
Linear = dict[str, Array]
_TAIL_EXCEPTIONS = 3  # rows that go against a model's surest predictions, and so end their tail


@dataclass(frozen=True, eq=False)
class PooledModel(ABC):
    """One model for each head, over all steps. A subclass gives their linear predictors."""

    task: Task
    scaling: Scaling
    bounds: State = field(default_factory=dict, kw_only=True)  # see `sureness_bounds`
    law: Array | None = field(default=None, kw_only=True)  # the coefficients of a dose's law

    @abstractmethod
    def inputs(self, panel: Panel) -> Inputs:
        """The scaled columns, with any that the model derives."""

    @abstractmethod
    def linear(self, inputs: Inputs, heads: dict[str, Head], panel: Panel) -> Linear:
        """The heads' predictors, before their bounds."""

    def finished(self, train: Panel) -> Self:
        """This model with its bounds and its dose's law, fitted to its training predictions."""
        _, heads, linear = self.predict(train)
        model = replace(self, bounds=sureness_bounds(linear, heads, train))
        if train.doses is None:
            return model
        sample = sampling.dose_law(train).sample(train, self.task.seed)
        return replace(model, law=fit_law(sample, _indices(model.predict(sample)[2], sample)))

    def state(self) -> State:
        state = {"scaling": self.scaling.state(), "bounds": self.bounds}
        return state if self.law is None else state | {"law": self.law}

    @property
    def binary(self) -> bool:
        """Whether the outcome is 0 or 1."""
        return self.task.train.kind != "continuous"

    @cached_property
    def constants(self) -> dict[str, Array]:
        """For each gate, (T,): its value at the steps where it is not learned, and else NaN."""
        heads = gate_heads(self.task.train)
        constants = {name: head.constant() for name, head in heads.items()}
        if len(np.unique(heads["propensity"].target[heads["propensity"].rows])) > 1:
            # A thin step can be constant by chance: see `constant_step_propensity`.
            constants["propensity"] = np.full(self.task.train.steps, np.nan)
        return constants

    @cached_property
    def levels(self) -> Array:
        """(T,): the mean standardised outcome at each horizon."""
        train = self.task.train
        seen = train.observed * train.weights[:, None]
        total = (np.nan_to_num(self.scaling.target(train.carried_outcome)) * seen).sum(0)
        return (total / np.maximum(seen.sum(0), 1e-300)).astype(np.float32)

    def heads(self, panel: Panel) -> dict[str, Head]:
        """The gates that are learned, on the rows where they are, and the outcome."""
        heads = {
            name: replace(head, rows=head.rows & learned)
            for name, head in gate_heads(panel).items()
            if (learned := np.isnan(self.constants[name])).any()
        }
        y = panel.outcome if self.binary else self.scaling.target(panel.outcome)
        rows = panel.recorded & panel.measured
        heads |= {} if panel.doses is None else index_heads(panel)
        return heads | {"outcome": Head(np.nan_to_num(y), rows, Given.TREATMENT, not self.binary)}

    def chance(self, name: str, learned: Array, panel: Panel) -> Array:
        """A gate's probabilities, with those that are not learned in place."""
        constant = self.constants[name]
        return with_certainties(name, np.where(np.isnan(constant), learned, constant), panel)

    def standardised(self, outcome_head: Array) -> Array:
        """The outcome head's linear predictor as a mean, on the standardised outcome's scale."""
        return self.scaling.target(expit(outcome_head)) if self.binary else outcome_head

    def predict(self, panel: Panel) -> tuple[Inputs, dict[str, Head], Linear]:
        """The inputs, the heads, and each head's linear predictor."""
        inputs = self.inputs(panel)
        linear = bounded(self.linear(inputs, self.heads(panel), panel), self.bounds)
        if self.law is not None:
            linear["doses"] = law_logits(self.law, panel, _indices(linear, panel))
        return inputs, self.final_heads(panel), linear

    def final_heads(self, panel: Panel) -> dict[str, Head]:
        """The heads, with the law of a dose in place of those that it was fitted on."""
        if self.law is None:
            return self.heads(panel)
        replaced = {"propensity", *index_names(panel.scale)}
        heads = {name: head for name, head in self.heads(panel).items() if name not in replaced}
        return heads | {"doses": Head(panel.level, panel.free, Given.HISTORY)}

    def gates(
        self, linear: Mapping[str, Array], train: Panel, panel: Panel, floor_all: bool = False
    ) -> Gates:
        """The probabilities, from linear predictors for `panel`, which starts with `train`."""
        chances, heads = {}, self.heads(train)
        for name in self.constants:
            chance = np.ones(panel.present.shape)
            if name in heads and name in linear:
                chance = expit(as_taken(linear[name], panel).astype(float))
                if name != "propensity":
                    chance = _guarded(chance, heads[name], train.weights, floor_all)
            chances[name] = self.chance(name, chance, panel)
        return Gates(**chances | (as_gates(linear["doses"], panel) if "doses" in linear else {}))


def as_taken(by_arm: Array, panel: Panel) -> Array:
    """(n, T): from values for each arm, those of the treatment that each row had."""
    return panel.taken([*np.moveaxis(by_arm, -1, 0)])


def sureness_bounds(linear: Linear, heads: Mapping[str, Head], train: Panel) -> State:
    """For each yes/no head, the lowest and the highest logit that its training rows vouch for.

    A model can be far surer of an outlier than of anyone that it was trained on, and one such
    subject's weight can ruin a study. So at each end, take the surest training rows up to the
    third that went the other way. No prediction may be surer than their median. Where a whole
    group is never treated, it makes up that tail, and its chance stays as near 0 as was learned.
    """
    bounds = {}
    for name, head in heads.items():
        if head.numeric or name == "doses" or not head.rows.any():
            continue
        logits = np.broadcast_to(linear[name], (*head.rows.shape, len(train.arm_codes)))
        logits = as_taken(logits, train)[head.rows]
        order = np.argsort(logits, kind="stable")
        logits, happened = logits[order], head.target[head.rows][order] > 0
        low = logits[: np.searchsorted(happened.cumsum(), _TAIL_EXCEPTIONS) + 1]
        high = logits[::-1][: np.searchsorted((~happened[::-1]).cumsum(), _TAIL_EXCEPTIONS) + 1]
        bounds[name] = np.sort([np.median(low), np.median(high)]).astype(np.float32)
    return bounds


def bounded(linear: Linear, bounds: State) -> Linear:
    """Each head's linear predictor, clipped to its `sureness_bounds` if it has any."""
    return {k: np.clip(v, *bounds[k]) if k in bounds else v for k, v in linear.items()}


def _indices(linear: dict[str, Array], panel: Panel) -> Array:
    """(n, T, indices): the linear predictors that a dose's law is fitted on."""
    absent = np.zeros_like(linear["outcome"])
    return np.stack(
        [linear.get(name, absent)[..., 0] for name in index_names(panel.scale)], axis=-1
    )


def _guarded(chance: Array, head: Head, weights: Array, floor_all: bool) -> Array:
    """Floor a gate's chances at the rate at which its riskiest training rows really passed it.

    A logit runs towards zero for an outlier, whose weight would then ruin the study. Where the
    riskiest rows all fail, their chances are left as low as they are, so that it shows.
    """
    risk = chance[: len(weights)][head.rows]
    order = np.argsort(risk, kind="stable")
    risk, passed = risk[order], head.target[head.rows][order]
    weight = weights[np.nonzero(head.rows)[0]][order]
    if not passed.any():
        return chance
    hopeless = 0 if floor_all else leading_failures(passed)
    tail = slice(np.searchsorted(np.cumsum(passed), np.sqrt(passed.sum())) + 1)
    # By chance a tail can hold no leaver, which must not flatten the rest.
    lowest = min(np.average(passed[tail], weights=weight[tail]), risk[tail][-1])
    exempt = chance <= (risk[hopeless - 1] if hopeless else -1)
    return np.where(exempt, chance, np.maximum(chance, lowest))
