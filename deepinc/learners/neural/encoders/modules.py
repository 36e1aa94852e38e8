"""The GRU, the LSTM and the causal transformer."""

from typing import Literal

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn import functional

from deepinc.learners.neural.encoders.gru import run_gru


class Recurrent(nn.Module):
    """A GRU or an LSTM, with dropout after each layer."""

    def __init__(
        self, cell: Literal["gru", "lstm"], width: int, hidden: int, layers: int, dropout: float
    ) -> None:
        super().__init__()
        kind = nn.GRU if cell == "gru" else nn.LSTM
        between = float(dropout) if layers > 1 else 0.0
        self.cell = kind(width, hidden, layers, batch_first=True, dropout=between)
        self.drop = nn.Dropout(dropout)  # torch has none after the last layer

    def forward(self, steps: Float[Tensor, "n T width"]) -> Float[Tensor, "n T hidden"]:
        if isinstance(self.cell, nn.GRU) and steps.is_cpu and not torch.is_autocast_enabled("cpu"):
            return self.drop(run_gru(self.cell, steps))
        return self.drop(self.cell(steps)[0])


class Attention(nn.Module):
    """Causal transformer blocks. They need no positions, since attention fades with age."""

    def __init__(
        self, width: int, hidden: int, layers: int, heads: int, dropout: float, norm: str
    ) -> None:
        super().__init__()
        self.embed = nn.Linear(2 * width, hidden)
        self.blocks = nn.Sequential(*(_Block(hidden, heads, dropout, norm) for _ in range(layers)))

    def forward(self, steps: Float[Tensor, "n T width"]) -> Float[Tensor, "n T hidden"]:
        # Attention is slow to learn "the step before", which matters most, so tokens hold it too.
        before = functional.pad(steps, (0, 0, 1, 0))[:, :-1]
        return self.blocks(self.embed(torch.cat([steps, before], -1)))


class _Block(nn.Module):
    """Attention with a forget gate (Lin and others, 2025), and then a gated feed-forward layer."""

    def __init__(self, hidden: int, heads: int, dropout: float, norm: str) -> None:
        super().__init__()
        self.drop = nn.Dropout(dropout)
        kind = nn.LayerNorm if norm == "layer" else nn.Identity
        self.attention_norm, self.feed_norm = kind(hidden), kind(hidden)
        self.query_key = nn.Linear(hidden, 2 * hidden)
        self.value = nn.Linear(hidden, hidden)  # never normalised: the size of a value matters
        self.keep = nn.Linear(hidden, heads)
        self.reach = nn.Parameter(torch.linspace(2.5, -0.5, heads))  # some heads start long-sighted
        # A head may attend to nothing, so it can add up the past and not only average it.
        self.nothing = nn.Parameter(torch.zeros(heads, 1, 1))
        self.mix = nn.Linear(hidden, hidden)
        self.expand, self.contract = nn.Linear(hidden, 2 * hidden), nn.Linear(hidden, hidden)

    def forward(self, x: Float[Tensor, "n T hidden"]) -> Float[Tensor, "n T hidden"]:
        x = x + self.drop(self.mix(self._attended(x)))
        gate, value = self.expand(self.feed_norm(x)).chunk(2, -1)
        return x + self.drop(self.contract(functional.silu(gate) * value))

    def _attended(self, x: Float[Tensor, "n T hidden"]) -> Float[Tensor, "n T hidden"]:
        normed, steps = self.attention_norm(x), x.shape[1]
        projections = (*self.query_key(normed).chunk(2, -1), self.value(x))
        query, key, value = (
            p.unflatten(-1, (len(self.reach), -1)).transpose(1, 2) for p in projections
        )
        # A step's score falls by the log of all that the gates have kept since.
        kept = functional.logsigmoid(self.keep(normed) + self.reach).cumsum(1).mT
        scores = query @ key.mT / query.shape[-1] ** 0.5 + (kept[..., None] - kept[..., None, :])
        future = torch.ones(steps, steps, dtype=torch.bool, device=x.device).triu(1)
        nothing = self.nothing.expand(len(x), -1, steps, 1)
        shares = torch.cat([scores.masked_fill(future, -torch.inf), nothing], -1).softmax(-1)
        return (shares[..., :-1] @ value).transpose(1, 2).flatten(2)
