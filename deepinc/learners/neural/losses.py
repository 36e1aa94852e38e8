"""Each head's loss. The value head learns from lambda-returns of the network itself."""

from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn
from torch.nn import functional

from deepinc.learners.neural.batch import Batch
from deepinc.learners.neural.dose_head import DoseHead
from deepinc.learners.neural.network import Network, Outputs, taken

# A head's summed loss, and the summed weight of its rows.
Loss = tuple[Float[Tensor, ""], Float[Tensor, ""]]


@dataclass(frozen=True, eq=False)
class Columns:
    """The pairs of a horizon and a delta on which the value head learns in one batch."""

    horizons: Int[Tensor, " columns"]
    shares: Float[Tensor, " columns"]  # delta / (1 + delta)
    trace: float  # lambda: 1 follows the recorded path, 0 leans on the next step's fit


def head_loss(
    name: str, network: Network, batch: Batch, outputs: Outputs, columns: Columns
) -> Loss:
    """The named head's summed loss on a batch, and the weight of its rows."""
    if name == "value":
        return _value_loss(network, batch, outputs, columns)
    weight = batch.heads[name].weight
    loss = _row_losses(name, outputs.heads[name], batch, network.binary)
    return (loss * weight).sum(), weight.sum()


class NextStep(nn.Module):
    """Predicts the next step's recorded covariates. It only shapes the representation."""

    def __init__(self, width: int, covariates: int) -> None:
        super().__init__()
        self.layer = nn.Linear(width, 2 * covariates)

    def forward(self, z: Float[Tensor, "n T z"], batch: Batch) -> Loss:
        usual, effect = self.layer(z)[:, :-1].chunk(2, -1)
        predicted = usual + effect * batch.after[:, :-1, :1] / 2
        known = batch.known[:, 1:]
        errors = (predicted - batch.history[:, 1:, : known.shape[2]]) * known
        return errors.square().sum() / known.shape[2], batch.present[:, 1:].sum().float()


def _row_losses(name: str, output: Tensor, batch: Batch, binary: bool) -> Float[Tensor, "n T"]:
    target = batch.heads[name].target
    if name == "doses":
        return functional.cross_entropy(output.mT, target.long(), reduction="none")
    fitted = taken(output, batch.treated)
    if binary or name != "outcome":
        return functional.binary_cross_entropy_with_logits(fitted, target, reduction="none")
    return (fitted - target).square()


def _value_loss(network: Network, batch: Batch, outputs: Outputs, columns: Columns) -> Loss:
    """The squared error of m, and of m', against their lambda-returns."""
    steps = torch.arange(batch.history.shape[1], device=batch.history.device)
    loadings = network.loadings(steps, columns.horizons, columns.shares)
    m = torch.einsum("ntak,tck->ntac", outputs.factors, loadings)
    fitted = after = taken(m, batch.treated)
    if network.second_gate:
        after = torch.einsum("ntk,tck->ntc", outputs.factors_after, loadings)
    with torch.no_grad():
        at_horizon = steps[:, None] == columns.horizons
        m = torch.where(at_horizon[:, None], network.at_horizon(batch, outputs)[..., None], m)
        target = lambda_returns(batch, _law(batch, outputs), m, after, columns, network.doses)
    weight = batch.stays[..., None] * (steps[:, None] < columns.horizons)
    loss = weight * (fitted - target).square()
    if network.second_gate:
        loss = (loss + weight * _passes(batch, columns) * (after - target).square()) / 2
    return loss.sum(), weight.sum()


def _law(batch: Batch, outputs: Outputs) -> Tensor:
    """The network's own propensity, where that is learned; or its logits for the doses."""
    if "propensity" not in outputs.heads:
        return outputs.heads.get("doses", batch.base_propensity)
    learned = outputs.heads["propensity"][..., 0].sigmoid()
    return torch.where(batch.heads["propensity"].weight > 0, learned, batch.base_propensity)


def _passes(batch: Batch, columns: Columns) -> Bool[Tensor, "n T #columns"]:
    """The gate after the outcome: to return or, just before the horizon, to attend."""
    if "attending" not in batch.heads:
        return batch.returns[..., None]
    steps = torch.arange(batch.returns.shape[1], device=batch.returns.device)
    before_horizon = steps[:, None] + 1 == columns.horizons
    return torch.where(before_horizon, batch.attends[..., None], batch.returns[..., None])


def lambda_returns(
    batch: Batch,
    law: Tensor,
    m: Float[Tensor, "n T arm columns"],
    after: Float[Tensor, "n T columns"],
    columns: Columns,
    doses: DoseHead | None = None,
) -> Float[Tensor, "n T columns"]:
    """G_s = V_{s+1} + lambda min(1, w_{s+1}) (G_{s+1} - m_{s+1}(A_{s+1})), for each column."""
    at_horizon = torch.arange(m.shape[1], device=m.device)[:, None] == columns.horizons
    share = torch.where(batch.acts[..., None], columns.shares, 0.5)
    if doses is None:
        pi = law[..., None]
        total = share * pi + (1 - share) * (1 - pi)
        w = torch.where(batch.treated[..., None], share, 1 - share) / total
        value = torch.lerp(m[:, :, 0], m[:, :, 1], share * pi / total)
    else:
        arms, w = doses.tilted(law, batch.heads["doses"].target, share)
        value = (arms * m).sum(2)
    trace = columns.trace * w.clamp(max=1)
    trace = trace * torch.where(at_horizon, batch.recorded[..., None], batch.stays[..., None] > 0)
    offered = (value - trace * taken(m, batch.treated)).roll(-1, 1)

    goes_on = _passes(batch, columns) & ~at_horizon
    final = torch.where(batch.ends[..., None] | at_horizon, batch.outcome[..., None], after)
    target = torch.where(goes_on, offered, final).transpose(0, 1).contiguous()
    carry = (goes_on * trace.roll(-1, 1)).transpose(0, 1).contiguous().unbind()
    rows = target.unbind()
    for s in range(len(rows) - 2, -1, -1):
        rows[s].addcmul_(carry[s], rows[s + 1])
    return target.transpose(0, 1)
