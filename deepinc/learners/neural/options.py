"""The settings of the encoders and of training."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from deepinc.errors import InputError, require_number

if TYPE_CHECKING:
    from torch import nn

# Given the width of its input, builds a causal module from (batch, T, width) to (batch, T, any).
Encoder = Callable[[int], "nn.Module"]


@dataclass(frozen=True)
class _Stack:
    hidden: int = 32
    layers: int = 1

    def __post_init__(self) -> None:
        require_number("encoder.hidden", self.hidden, 1, 4096, whole=True)
        require_number("encoder.layers", self.layers, 1, 64, whole=True)


@dataclass(frozen=True)
class GRU(_Stack):
    """A gated recurrent encoder."""

    def __call__(self, width: int) -> nn.Module:
        from deepinc.learners.neural.encoders import Recurrent

        return Recurrent("gru", width, self.hidden, self.layers)


@dataclass(frozen=True)
class LSTM(_Stack):
    """A long short-term memory encoder."""

    def __call__(self, width: int) -> nn.Module:
        from deepinc.learners.neural.encoders import Recurrent

        return Recurrent("lstm", width, self.hidden, self.layers)


@dataclass(frozen=True)
class Transformer(_Stack):
    """A causal self-attention encoder."""

    heads: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("encoder.heads", self.heads, 1, self.hidden, whole=True)
        if self.hidden % self.heads:
            raise InputError(
                f"encoder.hidden ({self.hidden}) must be a multiple of encoder.heads "
                f"({self.heads})."
            )

    def __call__(self, width: int) -> nn.Module:
        from deepinc.learners.neural.encoders import Attention

        return Attention(width, self.hidden, self.layers, self.heads)


ENCODERS: dict[str, type[_Stack]] = {"gru": GRU, "lstm": LSTM, "transformer": Transformer}


@dataclass(frozen=True)
class Training:
    """How each fold's networks are trained."""

    networks: int = 1  # averaged; each stops early on different subjects
    max_epochs: int = 40
    patience: int = 10
    batch_size: int | None = None  # None adapts to the numbers of subjects and steps
    learning_rate: float = 0.01
    weight_decay: float = 0.01
    sparsity: float = 0.2  # the group lasso on the inputs, times sqrt(n)
    validation: float = 0.2
    accelerator: str = "cpu"

    def __post_init__(self) -> None:
        for name in ("networks", "max_epochs", "patience"):
            require_number(f"trainer.{name}", getattr(self, name), 1, 100_000, whole=True)
        if self.batch_size is not None:
            require_number("trainer.batch_size", self.batch_size, 1, 10**7, whole=True)
        require_number("trainer.learning_rate", self.learning_rate, 1e-12, 1e30)
        require_number("trainer.weight_decay", self.weight_decay, 0, 1e6)
        require_number("trainer.sparsity", self.sparsity, 0, 1e6)
        require_number("trainer.validation", self.validation, 0.01, 0.5)
