"""Causal encoders: the output at step s depends on the inputs up to s alone."""

from __future__ import annotations

from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

from deepinc.errors import InputError


class Recurrent(nn.Module):
    def __init__(self, cell: Literal["gru", "lstm"], width: int, hidden: int, layers: int) -> None:
        super().__init__()
        self.cell = (nn.GRU if cell == "gru" else nn.LSTM)(width, hidden, layers, batch_first=True)

    def forward(self, steps: Tensor) -> Tensor:
        return self.cell(steps)[0]


class Attention(nn.Module):
    """Pre-norm transformer blocks. Each head learns how fast its attention fades with distance."""

    def __init__(self, width: int, hidden: int, layers: int, heads: int) -> None:
        super().__init__()
        self.embed = nn.Linear(2 * width, hidden)
        self.blocks = nn.Sequential(*(_Block(hidden, heads) for _ in range(layers)))

    def forward(self, steps: Tensor) -> Tensor:
        # Attention is slow to learn "the step before", which matters most, so tokens hold it too.
        before = functional.pad(steps, (0, 0, 1, 0))[:, :-1]
        return self.blocks(self.embed(torch.cat([steps, before], -1)))


class _Block(nn.Module):
    def __init__(self, hidden: int, heads: int) -> None:
        super().__init__()
        self.log_fade = nn.Parameter(torch.linspace(-2.5, 0.0, heads))
        self.norm = nn.LayerNorm(hidden)
        self.query_key = nn.Linear(hidden, 2 * hidden)
        self.value = nn.Linear(hidden, hidden)  # not normalised: the size of a value matters
        self.mix = nn.Linear(hidden, hidden)
        self.feed = nn.Sequential(nn.Linear(hidden, hidden), nn.SiLU(), nn.Linear(hidden, hidden))

    def forward(self, x: Tensor) -> Tensor:
        position = torch.arange(x.shape[1], device=x.device)
        distance = position[:, None] - position
        bias = (-self.log_fade.exp()[:, None, None] * distance).masked_fill(
            distance < 0, -torch.inf
        )
        parts = (*self.query_key(self.norm(x)).chunk(2, -1), self.value(x))
        query, key, value = (p.unflatten(-1, (len(bias), -1)).transpose(1, 2) for p in parts)
        seen = functional.scaled_dot_product_attention(query, key, value, attn_mask=bias)
        x = x + self.mix(seen.transpose(1, 2).flatten(2))
        return x + self.feed(x)


def require_fresh(one: nn.Module, other: nn.Module) -> None:
    """Weights shared between folds would have seen every held-out subject."""
    built = isinstance(one, nn.Module) and isinstance(other, nn.Module)
    if not built or {*map(id, one.parameters())} & {*map(id, other.parameters())}:
        raise InputError("An encoder must build a new torch module each time that it is called.")


def causal_width(encoder: nn.Module, width: int, steps: int) -> int:
    """The width of the encoder's output. An encoder that looks ahead is refused."""
    device = next(encoder.parameters(), torch.zeros(0)).device
    first = torch.linspace(-9, 9, 2 * steps * width, device=device).sin().view(2, steps, width)
    changed, cut = first.clone(), (steps + 1) // 2
    changed[:, cut:] += 1
    changed[1] += 1
    training = encoder.training
    with torch.no_grad():
        before, after = encoder.eval()(first), encoder(changed)
    encoder.train(training)
    if not isinstance(before, Tensor) or before.dim() != 3 or before.shape[:2] != (2, steps):
        raise InputError(
            "An encoder must map (batch, steps, width) to one (batch, steps, any) tensor."
        )
    if not torch.allclose(before[0, :cut], after[0, :cut], atol=1e-5):
        raise InputError(
            "The encoder is not causal: its output changed with a later step or with another "
            "subject. Mask its attention, or pad its convolutions on the left only."
        )
    return before.shape[-1]
