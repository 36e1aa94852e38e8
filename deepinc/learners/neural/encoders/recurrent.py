"""The GRU and the LSTM."""

from typing import Literal

from jaxtyping import Float
from torch import Tensor, nn


class Recurrent(nn.Module):
    def __init__(self, cell: Literal["gru", "lstm"], width: int, hidden: int, layers: int) -> None:
        super().__init__()
        self.cell = (nn.GRU if cell == "gru" else nn.LSTM)(width, hidden, layers, batch_first=True)

    def forward(self, steps: Float[Tensor, "n T width"]) -> Float[Tensor, "n T hidden"]:
        return self.cell(steps)[0]
