"""All that is learned from the training part before any network is, and the batch that follows."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from scipy.special import expit, softmax
from torch import Tensor

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.estimation.intervention import acts
from deepinc.learners.dose_law import fit_law, index_heads, law_logits
from deepinc.learners.heads import Given, Head, gate_heads, with_certainties
from deepinc.learners.neural.batch import Batch, HeadRows, map_tensors
from deepinc.learners.neural.derived import Derived
from deepinc.learners.neural.skip import fit_skip, missing_summaries, predict_skip
from deepinc.learners.protocol import State, Task
from deepinc.learners.scaling import Inputs, Scaling, soft_clip

_INDICES = ("propensity", "kept", "level")  # the skip paths behind that of a dose's law
_CHUNK_ROWS = 50_000
_MOST_SKIP_SUBJECTS = 20_000


@dataclass(frozen=True, eq=False)
class Preprocessing:
    task: Task
    scaling: Scaling
    skip: State
    derived: Derived = field(default_factory=Derived)
    law: Array | None = None  # the coefficients of the skip path for the law of a dose

    @classmethod
    def fit(cls, task: Task) -> Preprocessing:
        self = cls(task, Scaling.fit(task.train), {})
        order = np.random.default_rng(task.seed).permutation(task.train.n)
        some = task.train.take(order[:_MOST_SKIP_SUBJECTS])
        inputs, given = self.scaling(some), (self.scaling, self.heads(some), some.weights)
        derived = Derived.components_of(inputs.covariates[some.present])
        skip = fit_skip(derived(inputs), *given)
        if found := missing_summaries(skip, derived(inputs), *given, derived.signals(inputs)):
            derived = derived.with_summaries(found, inputs, some.present)
            skip = fit_skip(derived(inputs), *given)
        self = replace(self, skip=skip, derived=derived)
        if some.doses is None:
            return self
        return replace(self, law=fit_law(some, _indices(self._skip_paths(some, derived(inputs)))))

    def state(self) -> State:
        parts = {
            "scaling": self.scaling.state(),
            "skip": self.skip,
            "derived": self.derived.state(),
        }
        return parts | ({} if self.law is None else {"law": self.law})

    @classmethod
    def from_state(cls, task: Task, state: State) -> Preprocessing:
        derived = Derived.from_state(state["derived"]) if "derived" in state else Derived()
        return cls(
            task,
            Scaling.from_state(state["scaling"]),
            state.get("skip", {}),
            derived,
            state.get("law"),
        )

    @property
    def binary(self) -> bool:
        return self.task.train.kind != "continuous"

    @cached_property
    def constants(self) -> dict[str, Array]:
        """For each gate, (T,): its value at the steps where it is not learned, and else NaN."""
        heads = gate_heads(self.task.train)
        constants = {name: head.constant() for name, head in heads.items()}
        if len(np.unique(heads["propensity"].target[heads["propensity"].rows])) > 1:
            # A thin late step can hold no treated row by chance, and pi = 0 there would give a
            # held-out subject who is still treated a weight of delta at every step.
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
        return self.scaling.target(expit(outcome_head)) if self.binary else outcome_head

    def batch(self, panel: Panel) -> Batch:
        """Built a part at a time, since the working arrays are several times its size."""
        size, whole = max(1, _CHUNK_ROWS // panel.steps), None
        for start in range(0, panel.n, size):
            part = self._tensors(panel.take(np.arange(start, min(start + size, panel.n))))
            whole = whole or map_tensors(lambda t: t.new_empty(panel.n, *t.shape[1:]), part)
            map_tensors(Tensor.copy_, whole.take(slice(start, start + size)), part)
        assert whole is not None
        return whole

    def _skip_paths(self, panel: Panel, inputs: Inputs) -> dict[str, Array]:
        return predict_skip(self.skip, inputs, self.scaling, self.heads(panel), panel.arm_codes)

    def _tensors(self, panel: Panel) -> Batch:
        inputs, heads = self.derived(self.scaling(panel)), self.heads(panel)
        skip = self._skip_paths(panel, inputs)
        outcome = self.standardised(skip["outcome"]) - self.levels[:, None]
        outcome = outcome * panel.measured[:, None]
        logit = skip["propensity"][..., 0] if "propensity" in skip else np.zeros(outcome.shape[:2])
        propensity = self.chance("propensity", expit(logit), panel)
        treated, usual = torch.tensor(panel.treatment), 2 * propensity - 1
        if self.law is not None and panel.doses is not None and panel.dose is not None:
            skip["doses"] = law_logits(self.law, panel, _indices(skip))
            heads = {name: head for name, head in heads.items() if name not in _INDICES}
            heads["doses"] = Head(panel.dose, panel.present & ~panel.settled, Given.HISTORY)
            treated = _numbers(panel.doses.interpolation[panel.dose])
            usual = soft_clip(softmax(skip["doses"], axis=-1) @ panel.doses.standardised)
        clock = np.stack([np.linspace(-1, 1, panel.steps), np.arange(panel.steps) == 0], axis=-1)
        parts = [inputs.arrivals(), inputs.baseline[:, None], clock, soft_clip(outcome)]
        parts += [usual[..., None], inputs.derived]
        parts = [np.broadcast_to(part, (panel.n, panel.steps, part.shape[-1])) for part in parts]
        weights = (panel.weights / self.task.train.weights.mean()).astype(np.float32)[:, None]
        return Batch(
            history=_numbers(np.concatenate(parts, axis=-1, dtype=np.float32)),
            derived=_numbers(inputs.derived),
            after=_numbers(np.concatenate([soft_clip(inputs.treatment), inputs.outcome], axis=-1)),
            heads={
                name: HeadRows(*map(_numbers, (skip[name], head.target, head.rows * weights)))
                for name, head in heads.items()
            },
            skip_outcome=_numbers(outcome),
            skip_propensity=_numbers(propensity),
            outcome=_numbers(np.nan_to_num(self.scaling.target(panel.outcome))),
            treated=treated,
            recorded=torch.tensor(panel.recorded),
            returns=torch.tensor(panel.returns),
            attends=torch.tensor(panel.attends_next),
            ends=torch.tensor(panel.ends),
            stays=_numbers(panel.stays * weights),
            shifted=torch.tensor(acts(panel, self.task.window)),
        )


def _indices(skip: dict[str, Array]) -> Array:
    absent = np.zeros_like(skip["level"])
    return np.stack([skip.get(name, absent)[..., 0] for name in _INDICES], axis=-1)


def _numbers(values: Array) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(values, np.float32))
