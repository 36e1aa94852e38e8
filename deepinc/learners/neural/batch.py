"""A panel as the tensors that the network reads."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor

Treated = Bool[Tensor, "n T"] | Float[Tensor, "n T arm"]  # a dose is a mixture of the arms


@dataclass(frozen=True, eq=False)
class HeadRows:
    """One of the heads whose targets stand in the table."""

    skip: Float[Tensor, "n T _"]  # the skip path's linear predictor, for each arm or each dose
    target: Float[Tensor, "n T"]
    weight: Float[Tensor, "n T"]  # the survey weight, or 0 for a row that is not at risk


@dataclass(frozen=True, eq=False)
class Batch:
    history: Float[Tensor, "n T inputs"]  # the encoder's input at step s: nothing later than H_s
    derived: Float[Tensor, "n T derived"]  # those of its inputs that summarise the history
    after: Float[Tensor, "n T seen"]  # A_s and Y_s
    heads: dict[str, HeadRows]  # the gates that are learned, and "outcome": m_t at t
    skip_outcome: Float[Tensor, "n T arm"]  # standardised, less the mean at that step
    skip_propensity: Float[Tensor, "n T"]
    outcome: Float[Tensor, "n T"]  # standardised; 0 if missing
    treated: Treated
    recorded: Bool[Tensor, "n T"]
    returns: Bool[Tensor, "n T"]
    attends: Bool[Tensor, "n T"]  # the next step
    ends: Bool[Tensor, "n T"]
    stays: Float[Tensor, "n T"]  # the survey weight, or 0
    shifted: Bool[Tensor, "n T"]

    def take(self, subjects: Tensor | slice) -> Batch:
        return map_tensors(lambda tensor: tensor[subjects], self)

    def to(self, device: torch.device) -> Batch:
        return map_tensors(lambda tensor: tensor.to(device), self)

    def chunks(self, rows: int = 30_000) -> list[Batch]:
        n, steps = self.outcome.shape
        size = max(1, rows // steps)
        return [self.take(slice(start, start + size)) for start in range(0, n, size)]


def map_tensors(change: Callable[..., Tensor], *parts: Any) -> Any:
    """`change` applied to the matching tensors of batches, or of anything else nested so."""
    first = parts[0]
    if isinstance(first, Tensor):
        return change(*parts)
    if isinstance(first, dict):
        return {key: map_tensors(change, *(part[key] for part in parts)) for key in first}
    return type(first)(
        *(map_tensors(change, *(getattr(part, f.name) for part in parts)) for f in fields(first))
    )
