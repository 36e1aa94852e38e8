"""The encoder's shared representation, and the heads on it."""

from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor, nn
from torch.nn import functional

from deepinc.errors import InputError
from deepinc.estimation.policies.intervention import in_window
from deepinc.learners.neural.batch import Batch, Treated, baseline_inputs
from deepinc.learners.neural.causality import output_width
from deepinc.learners.neural.dose_head import DoseHead
from deepinc.learners.neural.encoders.raw import RawInputs, raw_inputs, wants_raw_inputs
from deepinc.learners.neural.pretraining.columns import Tuned
from deepinc.learners.neural.ramps import Ramps
from deepinc.learners.options import LearnerOptions
from deepinc.learners.protocol import State
from deepinc.learners.sparse.model import SparseModel

_FADES = (1.0, 3.0, 10.0, 30.0)


@dataclass(frozen=True, eq=False)
class Outputs:
    """What the network gives for a batch."""

    representation: Float[Tensor, "n T z"]  # a function of H
    heads: dict[str, Float[Tensor, "n T _"]]  # the batch's heads, with their bases added
    factors: Float[Tensor, "n T arm factor"]  # m = factors . loadings
    factors_after: Float[Tensor, "n T factor"]  # m' = factors_after . loadings


class Network(nn.Module):
    """The embedding, the encoder and all the heads.

    m is low rank: factors of the history times loadings of (delta, step, horizon). So one network
    serves every column. Output layers start at zero, that is, at their base. The layers' names are
    the keys of saved weights.
    """

    levels: Tensor
    acted: Tensor
    fades: Tensor

    def __init__(
        self, options: LearnerOptions, base: SparseModel, data: Batch, ramps: Ramps | None = None
    ) -> None:
        super().__init__()
        steps, widths = base.task.train.steps, options.design
        hidden, rank = widths.head_width, widths.rank
        self.alone, self.binary, self.scaling = widths.base == "none", base.binary, base.scaling
        self.embed = nn.Linear(data.history.shape[-1], widths.embedding)
        self.ramps, self.baseline_inputs = ramps, baseline_inputs(base)
        if wants_raw_inputs(options.encoder):
            self.encoder: nn.Module = RawInputs(options.encoder(self.embed.in_features))
            self.encoder_width = 3 * self.embed.in_features
        else:
            self.encoder, self.encoder_width = options.encoder(widths.embedding), widths.embedding
        width = output_width(self.encoder, self.encoder_width, steps) + widths.embedding
        self.tuned = None
        if data.embedded.shape[-1]:
            assert base.task.pretrained is not None
            self.tuned = Tuned(base.task.pretrained, options.encoder)
            width += output_width(self.tuned, data.embedded.shape[-1], steps)
        self.trunk = nn.Linear(width, 3 * hidden // 2)
        self.by_arm = {"retention": 1, "recording": 1, "outcome": 1, "factors": rank}
        train = base.task.train
        outputs = len(train.arm_codes) * sum(self.by_arm.values())
        self.heads = _zeroed(nn.Linear(width + hidden, outputs))
        self.propensity = _zeroed(nn.Linear(width + hidden, 1))
        self.doses = None if train.doses is None else DoseHead(width + hidden, train.doses)
        self.second_gate = bool({"returning", "attending"} & {*data.heads})
        self.seen = nn.Linear(data.after.shape[-1], 3 * hidden // 2)
        self.after_outcome = {"returning": 1, "factors": rank}
        if "attending" in data.heads:
            self.after_outcome["attending"] = 1
        outputs = sum(self.after_outcome.values())
        self.after = _zeroed(nn.Linear(hidden + data.after.shape[-1], outputs))
        self.columns = nn.Sequential(nn.Linear(len(_FADES) + 5, hidden), nn.SiLU())
        self.learned_loadings = nn.Linear(hidden, rank)
        self.known_loadings = _zeroed(nn.Linear(hidden, 2))
        acted = np.cumsum(in_window(base.task.window, steps))
        self.register_buffer("levels", torch.tensor(base.levels), persistent=False)
        self.register_buffer("acted", torch.tensor(acted).float(), persistent=False)
        self.register_buffer("fades", torch.tensor(_FADES), persistent=False)

    def start_from(self, weights: State) -> None:
        """Loads another network's encoder and, if given, the embedding of the inputs they share."""
        encoder_weights = {
            k.removeprefix("encoder."): v for k, v in weights.items() if k.startswith("encoder.")
        }
        try:
            self.encoder.load_state_dict(
                {key: torch.tensor(v) for key, v in encoder_weights.items()}
            )
        except RuntimeError:
            raise InputError(
                "The encoder of network.init has other layers than this one. Give the encoder and "
                "the network.embedding that it was trained with."
            ) from None
        if "embed.weight" in weights:
            shared = min(self.embed.in_features, weights["embed.weight"].shape[1])
            self.embed.weight.data[:, :shared] = torch.tensor(weights["embed.weight"][:, :shared])
            self.embed.bias.data[:] = torch.tensor(weights["embed.bias"])
            ramps = Ramps.of_saved(weights, self.embed.out_features)
            if ramps is not None and weights["embed.weight"].shape[1] == self.embed.in_features:
                ramps.weight.data[:], self.ramps = torch.tensor(weights["ramps.weight"]), ramps

    def lasso(self) -> Float[Tensor, ""]:
        """The group lasso's penalty. An input's own weights are a group, and its ramps' another."""
        plain = self.embed.weight.norm(dim=0).sum()
        return plain if self.ramps is None else plain + self.ramps.lasso(self.embed.in_features)

    def forward(self, batch: Batch) -> Outputs:
        embedded = self._embedded(batch)
        raw = isinstance(self.encoder, RawInputs)
        states = [self.encoder(raw_inputs(batch) if raw else embedded), embedded]
        if self.tuned is not None:
            states.append(self.tuned(batch.embedded))
        z = torch.cat(states, -1)
        trunk = self.trunk(z)
        z = torch.cat([z, _hidden(trunk)], -1)
        if self.doses is None:
            common, effect = self.heads(z).chunk(2, -1)
            by_arm = torch.stack([common - effect / 2, common + effect / 2], 2)
            treatment = {"propensity": self.propensity(z)}
        else:
            by_arm = self.doses.by_arm(self.heads(z))
            treatment = {"doses": self.doses(z, batch.heads["doses"])}
        arms = _named(by_arm, self.by_arm)
        base = batch.base_outcome[..., None]
        factors = torch.cat([arms.pop("factors"), base, torch.ones_like(base)], -1)
        factors_after = taken(factors, batch.treated)
        logits = {name: part[..., 0] for name, part in arms.items() if name in batch.heads}
        logits |= treatment
        if self.second_gate:
            seen = torch.cat([_hidden(trunk + self.seen(batch.after)), batch.after], -1)
            after = _named(self.after(seen), self.after_outcome)
            factors_after = factors_after + functional.pad(after.pop("factors"), (0, 2))
            logits |= after
        heads = {name: head.base + logits[name] for name, head in batch.heads.items()}
        return Outputs(z, heads, factors, factors_after)

    def _embedded(self, batch: Batch) -> Float[Tensor, "n T embedding"]:
        """The encoder's input."""
        embedded = self.embed(batch.history)
        if self.ramps is None:
            return embedded
        return embedded + self.ramps(batch.history, batch.present, self.baseline_inputs)

    def at_horizon(self, batch: Batch, outputs: Outputs) -> Float[Tensor, "n T arm"]:
        """m where the step is the horizon. A sparse regression is steadier than the head."""
        if not self.alone:
            return batch.base_outcome + self.levels[:, None]
        head = outputs.heads["outcome"]
        return (head.sigmoid() - self.scaling.centre) / self.scaling.spread if self.binary else head

    def loadings(
        self,
        steps: Int[Tensor, " steps"],
        horizons: Int[Tensor, " columns"],
        shares: Float[Tensor, " columns"],
    ) -> Float[Tensor, "steps columns factor"]:
        """The loadings of m at these steps. A column is a horizon and delta / (1 + delta)."""
        lag = (horizons - steps[:, None]).clamp(min=1).float()
        acting = (self.acted[horizons] - self.acted[steps, None]).clamp(min=0)
        push = (4 * shares - 2) * (acting > 0)
        total = len(self.levels)
        clocks = [lag / total, (horizons.float() / total).expand_as(lag), push]
        soon = self.acted[(steps + 1).clamp(max=total - 1)] - self.acted[steps]
        features = torch.stack([*clocks, push * acting / lag, push * soon[:, None]], -1)
        hidden = self.columns(
            torch.cat([features, 2 * (-(lag[..., None] - 1) / self.fades).exp()], -1)
        )
        base, level = self.known_loadings(hidden).unbind(-1)
        known = torch.stack([base, level + self.levels[horizons]], -1)
        return torch.cat([self.learned_loadings(hidden), known], -1)


def taken(by_arm: Float[Tensor, "n T arm *any"], treated: Treated) -> Float[Tensor, "n T *any"]:
    """From values for each arm, those of the arm that each row took."""
    if treated.is_floating_point():
        return (by_arm * treated[(..., *[None] * (by_arm.dim() - 3))]).sum(2)
    untreated, other = by_arm.unbind(2)
    return torch.where(treated[(..., *[None] * (by_arm.dim() - 3))], other, untreated)


def _named(output: Tensor, widths: dict[str, int]) -> dict[str, Tensor]:
    """Splits one layer's output among heads, since a layer for each would slow every batch."""
    return dict(zip(widths, output.split(list(widths.values()), -1), strict=True))


def _hidden(trunk: Float[Tensor, "n T units"]) -> Float[Tensor, "n T 2*units//3"]:
    """A hidden layer. Half its units are products, which learn an interaction far sooner."""
    plain, left, right = trunk.chunk(3, -1)
    return torch.cat([functional.silu(plain.contiguous()), left * right], -1)


def _zeroed(layer: nn.Linear) -> nn.Linear:
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer
