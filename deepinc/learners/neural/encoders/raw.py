"""For an encoder that asks for the raw inputs, with their masks and time gaps."""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn import functional

from deepinc.learners.neural.batch import Batch


def wants_raw_inputs(encoder: Any) -> bool:
    """Whether its class, with or without options bound to it, sets `raw_inputs`."""
    return bool(getattr(getattr(encoder, "func", encoder), "raw_inputs", False))


def raw_inputs(batch: Batch) -> Float[Tensor, "n T joined"]:
    """Side by side: the scaled inputs, 1 where each was recorded, and the steps since it last was.

    A gap counts to the record before the present step, as in GRU-D, and is 0 at the first step.
    """
    values = batch.history
    observed = functional.pad(batch.known, (0, values.shape[2] - batch.known.shape[2]), value=True)
    step = torch.arange(values.shape[1], device=values.device)[:, None]
    recorded_at = (step * observed).cummax(1).values
    gaps = step - functional.pad(recorded_at, (0, 0, 1, 0))[:, :-1]
    return torch.cat([values, observed.to(values.dtype), gaps.to(values.dtype)], -1)


class RawInputs(nn.Module):
    """Splits `raw_inputs` into the three arguments of the user's module."""

    def __init__(self, inner: nn.Module) -> None:
        super().__init__()
        self.inner = inner

    def forward(self, joined: Tensor) -> Any:
        return self.inner(*joined.chunk(3, -1))
