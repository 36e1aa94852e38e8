"""A panel as the tensors that the network reads."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float
from scipy.special import expit, softmax
from torch import Tensor

from deepinc.data.panel import Panel
from deepinc.estimation.policies.intervention import acts
from deepinc.learners.history.scaling import soft_clip
from deepinc.learners.sparse.model import SparseModel

_CHUNK_ROWS = 50_000
Treated = Bool[Tensor, "n T"] | Float[Tensor, "n T arm"]  # a dose is a mixture of the arms


@dataclass(frozen=True, eq=False)
class HeadRows:
    """One of the heads whose targets stand in the table."""

    base: Float[Tensor, "n T _"]  # what the head starts from, for each arm or each dose
    target: Float[Tensor, "n T"]
    weight: Float[Tensor, "n T"]  # the survey weight, or 0 for a row that is not at risk


@dataclass(frozen=True, eq=False)
class Batch:
    """Some subjects' whole histories, with the targets and weights of every loss."""

    history: Float[Tensor, "n T inputs"]  # the encoder's input at step s: nothing later than H_s
    # The history's first inputs are the table's covariates. This says which of them were recorded.
    known: Bool[Tensor, "n T covariates"]
    derived: Float[Tensor, "n T derived"]  # those of its inputs that summarise the history
    after: Float[Tensor, "n T seen"]  # A_s and Y_s
    heads: dict[str, HeadRows]  # the gates that are learned, and "outcome": m_t at t
    base_outcome: Float[Tensor, "n T arm"]  # standardised, less the mean at that step
    base_propensity: Float[Tensor, "n T"]
    outcome: Float[Tensor, "n T"]  # standardised; 0 if missing
    treated: Treated
    present: Bool[Tensor, "n T"]
    recorded: Bool[Tensor, "n T"]
    returns: Bool[Tensor, "n T"]
    attends: Bool[Tensor, "n T"]  # the next step
    ends: Bool[Tensor, "n T"]
    stays: Float[Tensor, "n T"]  # the survey weight, or 0
    acts: Bool[Tensor, "n T"]  # delta acts on this row
    embedded: Float[Tensor, "n T embedded"]  # the input of a pretrained encoder, if that is tuned

    @classmethod
    def of(cls, model: SparseModel, panel: Panel) -> Batch:
        """The panel's batch, built a part at a time as the working arrays are far larger."""
        size, whole = max(1, _CHUNK_ROWS // panel.steps), None
        for start in range(0, panel.n, size):
            part = _tensors(model, panel.take(np.arange(start, min(start + size, panel.n))))
            whole = whole or map_tensors(lambda t: t.new_empty(panel.n, *t.shape[1:]), part)
            map_tensors(Tensor.copy_, whole.take(slice(start, start + size)), part)
        assert whole is not None
        return whole

    def take(self, subjects: Tensor | slice) -> Batch:
        """These subjects' rows: a view for a slice, and a copy for their numbers."""
        if isinstance(subjects, slice) or subjects.dtype == torch.bool:
            return map_tensors(lambda tensor: tensor[subjects], self)
        return map_tensors(lambda tensor: tensor.index_select(0, subjects), self)  # it is quicker

    def to(self, device: torch.device) -> Batch:
        """Return the batch on this device."""
        return map_tensors(lambda tensor: tensor.to(device), self)

    def chunks(self) -> list[Batch]:
        """Parts that are small enough to predict at once, even with a dozen ramps an input."""
        n, steps, inputs = self.history.shape
        size = max(1, min(30_000, 1_000_000 // inputs) // steps)
        return [self.take(slice(start, start + size)) for start in range(0, n, size)]


def map_tensors(change: Callable[..., Tensor], *batches: Any) -> Any:
    """`change` applied to the matching tensors of batches, or of anything else nested so."""
    first = batches[0]
    if isinstance(first, Tensor):
        return change(*batches)
    if isinstance(first, dict):
        return {key: map_tensors(change, *(batch[key] for batch in batches)) for key in first}
    return type(first)(**map_tensors(change, *map(vars, batches)))


def baseline_inputs(model: SparseModel) -> range:
    """The positions in `Batch.history` of the baseline covariates, which never change."""
    inputs = model.scaling(model.task.train.take(np.arange(1)))
    first = inputs.arrivals().shape[-1]
    return range(first, first + inputs.baseline.shape[-1])


def _tensors(model: SparseModel, panel: Panel) -> Batch:
    inputs, heads, base = model.predict(panel)
    outcome = (model.standardised(base["outcome"]) - model.levels[:, None]) * panel.measured[
        :, None
    ]
    logit = base["propensity"][..., 0] if "propensity" in base else np.zeros(outcome.shape[:2])
    propensity = model.chance("propensity", expit(logit), panel)
    treated, usual = torch.tensor(panel.treatment), 2 * propensity - 1
    if "doses" in heads:
        treated = _numbers(panel.scale.interpolation[panel.level])
        usual = soft_clip(softmax(base["doses"], axis=-1) @ panel.scale.standardised)
    clock = np.stack([np.linspace(-1, 1, panel.steps), np.arange(panel.steps) == 0], axis=-1)
    columns = [inputs.arrivals(), inputs.baseline[:, None], clock, soft_clip(outcome)]
    columns += [usual[..., None], inputs.derived]
    columns = [np.broadcast_to(x, (panel.n, panel.steps, x.shape[-1])) for x in columns]
    weights = (panel.weights / model.task.train.weights.mean()).astype(np.float32)[:, None]
    return Batch(
        history=_numbers(np.concatenate(columns, axis=-1, dtype=np.float32)),
        known=torch.tensor(~np.isnan(panel.covariates[..., : len(panel.covariate_names)])),
        derived=_numbers(inputs.derived),
        after=_numbers(np.concatenate([soft_clip(inputs.treatment), inputs.outcome], axis=-1)),
        heads={
            name: HeadRows(*map(_numbers, (base[name], head.target, head.rows * weights)))
            for name, head in heads.items()
        },
        base_outcome=_numbers(outcome),
        base_propensity=_numbers(propensity),
        outcome=_numbers(np.nan_to_num(model.scaling.target(panel.outcome))),
        treated=treated,
        present=torch.tensor(panel.present),
        recorded=torch.tensor(panel.recorded),
        returns=torch.tensor(panel.returns),
        attends=torch.tensor(panel.attends_next),
        ends=torch.tensor(panel.ends),
        stays=_numbers(panel.stays * weights),
        acts=torch.tensor(acts(panel, model.task.window)),
        embedded=_numbers(outcome[..., :0] if panel.embedded is None else panel.embedded),
    )


def _numbers(values: np.ndarray) -> Tensor:
    return torch.from_numpy(np.require(values, np.float32, ["C", "W"]))
