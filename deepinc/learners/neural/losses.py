"""Each head's loss. The value head learns from lambda-returns of the network itself."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from deepinc.learners.neural.batch import Batch
from deepinc.learners.neural.network import Network, Reading, taken


class Columns(NamedTuple):
    horizons: Tensor
    shares: Tensor  # delta / (1 + delta)
    trace: float  # lambda: 1 follows the recorded path, 0 leans on the next step's fit


def head_losses(
    network: Network, batch: Batch, columns: Columns, binary: bool
) -> tuple[Tensor, Tensor]:
    """The summed loss and the summed weight of each head, in the order of `HEADS`."""
    reading = network(batch)
    direct = taken(reading.direct, batch.treated)
    loss = functional.binary_cross_entropy_with_logits(direct, batch.targets, reduction="none")
    if not binary:
        squared = (direct[..., -1:] - batch.targets[..., -1:]).square()
        loss = torch.cat([loss[..., :-1], squared], -1)
    value, weight = _value_loss(network, batch, reading, columns)
    totals = torch.cat([(loss * batch.masks).sum((0, 1)), value[None]])
    return totals, torch.cat([batch.masks.sum((0, 1)), weight[None]])


def _value_loss(
    network: Network, batch: Batch, reading: Reading, columns: Columns
) -> tuple[Tensor, Tensor]:
    steps = torch.arange(batch.steps.shape[1], device=batch.steps.device)
    loadings = network.loadings(steps, columns.horizons, columns.shares)
    m = torch.einsum("ntak,tck->ntac", reading.before, loadings)
    fitted = taken(m, batch.treated)
    after = torch.einsum("ntk,tck->ntc", reading.after, loadings) if network.second_gate else fitted
    with torch.no_grad():
        # At its horizon a column's m is the outcome head, of which the skip path is a steady guess.
        guess = (batch.guess + network.levels[:, None])[..., None]
        at_horizon = steps[:, None] == columns.horizons
        target = _returns(
            batch, torch.where(at_horizon[:, None], guess, m), after, columns, at_horizon
        )
    weight = batch.stays[..., None] * (steps[:, None] < columns.horizons)
    loss = weight * (fitted - target).square()
    if network.second_gate:
        loss = (loss + weight * batch.returns[..., None] * (after - target).square()) / 2
    return loss.sum(), weight.sum()


def _returns(
    batch: Batch, m: Tensor, after: Tensor, columns: Columns, at_horizon: Tensor
) -> Tensor:
    """G_s = V_{s+1} + lambda min(1, w_{s+1}) (G_{s+1} - m_{s+1}(A_{s+1})), for each column."""
    y, treated = batch.outcome[..., None], batch.treated[..., None]
    share = torch.where(batch.shifted[..., None], columns.shares, 0.5)
    pi = batch.propensity[..., None]
    total = share * pi + (1 - share) * (1 - pi)
    value = torch.lerp(m[:, :, 0], m[:, :, 1], share * pi / total)
    trace = columns.trace * (torch.where(treated, share, 1 - share) / total).clamp(max=1)
    trace = trace * torch.where(at_horizon, batch.recorded[..., None], batch.stays[..., None] > 0)
    offered = (value - trace * taken(m, batch.treated)).roll(-1, 1)

    goes_on = batch.returns[..., None] & ~at_horizon
    final = torch.where(batch.ends[..., None] | at_horizon, y, after)
    target = torch.where(goes_on, offered, final).transpose(0, 1).contiguous()
    carry = (goes_on * trace.roll(-1, 1)).transpose(0, 1).contiguous().unbind()
    rows = target.unbind()
    for s in range(len(rows) - 2, -1, -1):
        rows[s].addcmul_(carry[s], rows[s + 1])
    return target.transpose(0, 1)
