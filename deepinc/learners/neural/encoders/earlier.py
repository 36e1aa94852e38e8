"""The transformer of formats 1 to 3. It runs their saved weights, and starts from them."""

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn import functional

from deepinc.learners.neural.encoders import Transformer
from deepinc.learners.options import Encoder
from deepinc.learners.protocol import State


def encoder_for(encoder: Encoder, weights: State) -> Encoder:
    """The encoder as it is, unless these are the weights of the earlier transformer."""
    if not isinstance(encoder, Transformer) or "encoder.blocks.0.log_fade" not in weights:
        return encoder
    sizes = encoder.hidden, encoder.layers, encoder.heads
    return lambda width: EarlierAttention(width, *sizes, encoder.dropout)


class EarlierAttention(nn.Module):
    """Pre-norm transformer blocks. Each head learns how fast its attention fades with distance."""

    def __init__(self, width: int, hidden: int, layers: int, heads: int, dropout: float) -> None:
        super().__init__()
        self.embed = nn.Linear(2 * width, hidden)
        self.blocks = nn.Sequential(*(_Block(hidden, heads, dropout) for _ in range(layers)))

    def forward(self, steps: Float[Tensor, "n T width"]) -> Float[Tensor, "n T hidden"]:
        # Attention is slow to learn "the step before", which matters most, so tokens hold it too.
        before = functional.pad(steps, (0, 0, 1, 0))[:, :-1]
        return self.blocks(self.embed(torch.cat([steps, before], -1)))


class _Block(nn.Module):
    def __init__(self, hidden: int, heads: int, dropout: float) -> None:
        super().__init__()
        self.drop = nn.Dropout(dropout)
        self.log_fade = nn.Parameter(torch.linspace(-2.5, 0.0, heads))
        self.norm = nn.LayerNorm(hidden)
        self.query_key = nn.Linear(hidden, 2 * hidden)
        self.value = nn.Linear(hidden, hidden)  # not normalised: the size of a value matters
        self.mix = nn.Linear(hidden, hidden)
        self.feed = nn.Sequential(nn.Linear(hidden, hidden), nn.SiLU(), nn.Linear(hidden, hidden))

    def forward(self, x: Float[Tensor, "n T hidden"]) -> Float[Tensor, "n T hidden"]:
        position = torch.arange(x.shape[1], device=x.device)
        distance = position[:, None] - position
        bias = (-self.log_fade.exp()[:, None, None] * distance).masked_fill(
            distance < 0, -torch.inf
        )
        parts = (*self.query_key(self.norm(x)).chunk(2, -1), self.value(x))
        query, key, value = (p.unflatten(-1, (len(bias), -1)).transpose(1, 2) for p in parts)
        seen = functional.scaled_dot_product_attention(query, key, value, attn_mask=bias)
        x = x + self.drop(self.mix(seen.transpose(1, 2).flatten(2)))
        return x + self.drop(self.feed(x))
