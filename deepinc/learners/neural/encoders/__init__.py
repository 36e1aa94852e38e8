"""The built-in encoders. A new one is a frozen dataclass of options, listed here.

Called with the width of its input, an encoder builds a causal torch module. torch is imported
only then.
"""

from dataclasses import dataclass, field
from typing import Any, ClassVar

from deepinc.errors import InputError, require_choice, require_number


@dataclass(frozen=True)
class _Stack:
    hidden: int = 32
    layers: int = 1
    dropout: float = field(default=0.0, kw_only=True)  # after each layer

    def __post_init__(self) -> None:
        require_number("encoder.hidden", self.hidden, 1, 4096, whole=True)
        require_number("encoder.layers", self.layers, 1, 64, whole=True)
        require_number("encoder.dropout", self.dropout, 0, 0.95)


@dataclass(frozen=True)
class GRU(_Stack):
    """A gated recurrent encoder."""

    def __call__(self, width: int) -> Any:
        from deepinc.learners.neural.encoders.modules import Recurrent

        return Recurrent("gru", width, self.hidden, self.layers, self.dropout)


@dataclass(frozen=True)
class LSTM(_Stack):
    """A long short-term memory encoder."""

    def __call__(self, width: int) -> Any:
        from deepinc.learners.neural.encoders.modules import Recurrent

        return Recurrent("lstm", width, self.hidden, self.layers, self.dropout)


@dataclass(frozen=True)
class Transformer(_Stack):
    """A causal self-attention encoder."""

    heads: int = 2
    # Or "layer". A norm hides the size of a measurement, so it suits only a deep stack of layers.
    norm: str = field(default="none", kw_only=True)
    # Attention can lock on to one step early in training, so it starts more gently.
    training_defaults: ClassVar[dict[str, float]] = {
        "warm_up": 0.3,
        "gradient_clip": 1.0,
        "weight_decay": 0.5,
        "sparsity": 0.4,
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("encoder.norm", self.norm, ("none", "layer"))
        require_number("encoder.heads", self.heads, 1, self.hidden, whole=True)
        if self.hidden % self.heads:
            raise InputError(
                f"encoder.hidden ({self.hidden}) must be a multiple of encoder.heads "
                f"({self.heads})."
            )

    def __call__(self, width: int) -> Any:
        from deepinc.learners.neural.encoders.modules import Attention

        return Attention(width, self.hidden, self.layers, self.heads, self.dropout, self.norm)


ENCODERS: dict[str, type] = {"gru": GRU, "lstm": LSTM, "transformer": Transformer}
