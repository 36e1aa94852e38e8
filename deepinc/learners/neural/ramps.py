"""Gives each number to the network as ramps between its quantiles, so that it can learn cut-offs.

This is the piecewise linear encoding of Gorishniy, Rubachev and Babenko (2022).
"""

from itertools import pairwise

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn

from deepinc.learners.protocol import State

_RAMPS = 12  # for each input
_HEIGHT = 0.2  # a dozen ramps move together, so each counts for less than a plain input
_BUFFERS = ("column", "start", "slope", "mean")


class Ramps(nn.Module):
    """Each ramp rises from 0 to 1 across one range of an input. Their weights start at zero."""

    column: Tensor
    start: Tensor
    slope: Tensor
    mean: Tensor

    def __init__(self, buffers: State, width: int) -> None:
        super().__init__()
        for name in _BUFFERS:
            self.register_buffer(name, torch.tensor(buffers[name]))
        self.weight = nn.Parameter(torch.zeros(len(self.column), width))

    @classmethod
    def fit(cls, inputs: Float[np.ndarray, "rows inputs"], width: int) -> "Ramps":
        """The ramps between each input's quantiles. An input with two values needs none."""
        ramps = []
        quantiles = np.quantile(inputs, np.linspace(0, 1, _RAMPS + 1), axis=0, method="nearest")
        for column, knots in enumerate(map(np.unique, quantiles.T.round(4))):
            for start, end in pairwise(knots if len(knots) > 2 else ()):
                mean = np.clip((inputs[:, column] - start) / (end - start), 0, 1).mean()
                ramps.append((column, start, 1 / (end - start), mean))
        buffers = dict(zip(_BUFFERS, np.array(ramps, np.float32).reshape(-1, 4).T, strict=True))
        return cls(buffers | {"column": buffers["column"].astype(np.int64)}, width)

    @classmethod
    def of_saved(cls, weights: State, width: int) -> "Ramps | None":
        """The ramps in a network's saved weights; or None, as in formats 1 to 3."""
        if "ramps.column" not in weights:
            return None
        return cls({name: weights[f"ramps.{name}"] for name in _BUFFERS}, width)

    def forward(
        self, inputs: Float[Tensor, "n T inputs"], present: Bool[Tensor, "n T"], fixed: range
    ) -> Float[Tensor, "n T width"]:
        """The weighted sum of the centred ramps, or 0 on a row that is not `present`.

        Ramps are costly, so those of the `fixed` inputs are found once for each subject.
        """
        is_fixed = (self.column >= fixed.start) & (self.column < fixed.stop)
        subject, step = present.nonzero().unbind(1)
        sums = self._sum(inputs[subject, step], ~is_fixed)
        if is_fixed.any():
            sums = sums + self._sum(inputs[:, 0], is_fixed).index_select(0, subject)
        return sums.new_zeros(*present.shape, sums.shape[1]).index_put_((subject, step), sums)

    def _sum(
        self, inputs: Float[Tensor, "rows inputs"], which: Bool[Tensor, " ramps"]
    ) -> Float[Tensor, "rows width"]:
        """The weighted sum of some of the centred ramps."""
        ramps = inputs.T.contiguous().index_select(0, self.column[which])  # quick, by whole rows
        ramps = ramps.sub_(self.start[which, None]).mul_(self.slope[which, None]).clamp_(0, 1)
        weight = _HEIGHT * self.weight[which]
        return (weight.T @ ramps).T - self.mean[which] @ weight

    def lasso(self, inputs: int) -> Float[Tensor, ""]:
        """The sum over the inputs of the norm of their ramps' weights."""
        squares = self.weight.new_zeros(inputs).index_add(
            0, self.column, self.weight.square().sum(1)
        )
        return (squares + 1e-10).sqrt().sum()
