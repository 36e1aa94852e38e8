"""The encoder's shared representation, and the heads on it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from deepinc.estimation.grid import in_window
from deepinc.learners.neural.batch import Batch, Preparation
from deepinc.learners.neural.encoders import causal_width
from deepinc.learners.neural.options import Encoder

_EMBEDDING, _HIDDEN, _RANK = 16, 32, 6
_FADES = (1.0, 3.0, 10.0, 30.0)


class Reading(NamedTuple):
    """What the network makes of a batch. Every tensor starts with (subjects, T)."""

    representation: Tensor  # z, a function of H
    direct: Tensor  # (..., arm, direct head), with the skip path added
    before: Tensor  # (..., arm, factor): m = before . loadings
    after: Tensor  # (..., factor): m' = after . loadings


class Network(nn.Module):
    """m is low rank: factors of the history times loadings of (delta, step, horizon).

    So one network serves every column. Output layers start at zero, that is, at the skip path.
    """

    levels: Tensor
    shifts: Tensor
    fades: Tensor

    def __init__(self, encoder: Encoder, preparation: Preparation, example: Batch) -> None:
        super().__init__()
        train = preparation.task.train
        self.embed = nn.Linear(example.steps.shape[-1], _EMBEDDING)
        self.encoder = encoder(_EMBEDDING)
        width = causal_width(self.encoder, _EMBEDDING, train.steps) + _EMBEDDING
        self.trunk = nn.Linear(width, 3 * _HIDDEN // 2)
        # For each arm: retention, recording, outcome and the factors. Then the propensity.
        self.heads = _zeroed(nn.Linear(width + _HIDDEN, 2 * (3 + _RANK)))
        self.propensity = _zeroed(nn.Linear(width + _HIDDEN, 1))
        self.second_gate = bool(np.isnan(preparation.fixed["returning"]).any())
        self.seen = nn.Linear(example.after.shape[-1], 3 * _HIDDEN // 2)
        self.after = _zeroed(nn.Linear(_HIDDEN + example.after.shape[-1], 1 + _RANK))
        self.columns = nn.Sequential(nn.Linear(len(_FADES) + 5, _HIDDEN), nn.SiLU())
        self.learned_loadings = nn.Linear(_HIDDEN, _RANK)
        self.known_loadings = _zeroed(nn.Linear(_HIDDEN, 2))
        shifts = np.cumsum(in_window(preparation.task.window, train.steps))
        self.register_buffer("levels", torch.tensor(preparation.levels), persistent=False)
        self.register_buffer("shifts", torch.tensor(shifts).float(), persistent=False)
        self.register_buffer("fades", torch.tensor(_FADES), persistent=False)

    def forward(self, batch: Batch) -> Reading:
        embedded = self.embed(batch.steps)
        z = torch.cat([self.encoder(embedded), embedded], -1)
        trunk = self.trunk(z)
        z = torch.cat([z, _hidden(trunk)], -1)
        common, effect = self.heads(z).chunk(2, -1)
        arms = torch.stack([common - effect / 2, common + effect / 2], 2)
        retention, others, factors = arms.split([1, 2, _RANK], -1)
        guess = batch.guess[..., None]
        before = torch.cat([factors, guess, torch.ones_like(guess)], -1)
        after = taken(before, batch.treated)
        returning = torch.zeros_like(retention)
        if self.second_gate:
            seen = torch.cat([_hidden(trunk + self.seen(batch.after)), batch.after], -1)
            logit, extra = self.after(seen).split([1, _RANK], -1)
            returning, after = returning + logit[:, :, None], after + functional.pad(extra, (0, 2))
        propensity = self.propensity(z)[:, :, None].expand_as(retention)
        direct = batch.skip + torch.cat([propensity, retention, returning, others], -1)
        return Reading(z, direct, before, after)

    def loadings(self, steps: Tensor, horizons: Tensor, shares: Tensor) -> Tensor:
        """(steps, columns, factor). A column is a horizon and a share, delta / (1 + delta)."""
        lag = (horizons - steps[:, None]).clamp(min=1).float()
        shifted = (self.shifts[horizons] - self.shifts[steps, None]).clamp(min=0)
        push = (4 * shares - 2) * (shifted > 0)
        total = len(self.levels)
        clocks = [lag / total, (horizons / total).expand_as(lag), push, push * shifted / lag]
        soon = self.shifts[(steps + 1).clamp(max=total - 1)] - self.shifts[steps]
        features = torch.stack([*clocks, push * soon[:, None]], -1)
        hidden = self.columns(
            torch.cat([features, 2 * (-(lag[..., None] - 1) / self.fades).exp()], -1)
        )
        guess, level = self.known_loadings(hidden).unbind(-1)
        known = torch.stack([guess, level + self.levels[horizons]], -1)
        return torch.cat([self.learned_loadings(hidden), known], -1)


def taken(by_arm: Tensor, treated: Tensor) -> Tensor:
    """From (subjects, T, arm, any), the arm that each row took."""
    return torch.where(treated[..., None], by_arm[:, :, 1], by_arm[:, :, 0])


def _hidden(trunk: Tensor) -> Tensor:
    """Half the units are products, which learn an interaction in far fewer steps."""
    plain, left, right = trunk.chunk(3, -1)
    return torch.cat([functional.silu(plain.contiguous()), left * right], -1)


def _zeroed(layer: nn.Linear) -> nn.Linear:
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer
