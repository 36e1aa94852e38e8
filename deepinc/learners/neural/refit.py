"""The backward pass's regressions: ridge corrections to m, on the frozen representation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float
from numpy import ndarray

from deepinc.data.panel import Panel
from deepinc.estimation.predictions import Target
from deepinc.learners.backward import OnOutcomeHead
from deepinc.learners.history.components import principal_axes
from deepinc.learners.history.scaling import soft_clip
from deepinc.learners.neural.batch import Batch
from deepinc.learners.neural.dose_head import strength
from deepinc.learners.neural.isolation import one_thread
from deepinc.learners.neural.network import Network

_COMPONENTS = 12


@dataclass(frozen=True, eq=False)
class FrozenNetwork:
    """A trained network's outputs on a panel, as arrays."""

    network: Network
    components: Float[ndarray, "n T components"]
    factors: Float[ndarray, "n T arm factor"]
    factors_after: Float[ndarray, "n T factor"]

    @classmethod
    def of(cls, network: Network, data: Batch, train: Panel) -> FrozenNetwork:
        """Its outputs, with z as its leading components among `train`, who start `data`."""
        sample = data.take(slice(train.n)).chunks()[0]
        z = network(sample).representation[torch.tensor(train.present[: len(sample.treated)])]
        mean = z.mean(0)
        size, axes = principal_axes((z - mean).numpy())
        scaled = torch.tensor(
            axes[:, :_COMPONENTS] / max(size.max(initial=0) / len(z), 1e-12) ** 0.5
        )
        chunks = [
            ((out.representation - mean) @ scaled.float(), out.factors, out.factors_after)
            for out in map(network, data.chunks())
        ]
        components, *factors = (torch.cat(part).numpy() for part in zip(*chunks, strict=True))
        return cls(network, soft_clip(components), *factors)


@dataclass(frozen=True, eq=False)
class OnNetworks(OnOutcomeHead):
    """Before the horizon, the first guess is the mean of the networks' m."""

    networks: list[FrozenNetwork]

    @property
    def learned(self) -> ndarray:
        return np.concatenate([self.outcome, self.history], axis=-1)

    def guess(self, target: Target) -> tuple[ndarray, ndarray]:
        if target.horizons[0] == target.step:
            return super().guess(target)
        factors = [net.factors[self._rows(target)] for net in self.networks]
        return np.concatenate(factors, axis=-1), self._loadings(target)

    def guess_after(self, target: Target) -> tuple[ndarray, ndarray]:
        factors = [net.factors_after[self._rows(target)] for net in self.networks]
        return np.hstack(factors), self._loadings(target)

    def state(self, step: int) -> Float[ndarray, "rows features"]:
        factors = [net.factors[self.panel.present[:, step], step].mean(1) for net in self.networks]
        return np.hstack([super().state(step), *factors])

    def _loadings(self, target: Target) -> Float[ndarray, "factor columns"]:
        shares = 1 - 1 / (1 + target.deltas ** strength(self.panel.scale))
        columns = (
            torch.tensor([target.step]),
            torch.tensor(np.repeat(target.horizons, len(shares))),
            torch.tensor(np.tile(shares, len(target.horizons))).float(),
        )
        with torch.no_grad(), one_thread():
            loadings = [net.network.loadings(*columns)[0].numpy().T for net in self.networks]
        return np.concatenate(loadings) / np.float32(len(loadings))


@dataclass(frozen=True, eq=False)
class WithNetwork(OnNetworks):
    """The regressions of an ensemble, whose `outcome` is that of all its members.

    A network predicts its own training rows too well, so their regression may not say how far to
    trust it: its loadings stay as stacking set them. Its representation is no term either,
    since it can hold a training subject's own outcome. Only the other members' prediction is free.
    """

    others: Float[ndarray, "n T arm"]  # the outcome by the other members alone
    share: float  # the network's weight in the outcome

    @classmethod
    def added_to(
        cls, base: OnOutcomeHead, networks: list[FrozenNetwork], outcome: ndarray, share: float
    ) -> WithNetwork:
        """Return the regressions of `base`, with what the networks learned as further terms."""
        return cls(
            base.panel, base.history, base.seen, base.spread, outcome, networks, base.outcome, share
        )

    @property
    def learned(self) -> ndarray:
        return np.concatenate([super().learned, *(net.components for net in self.networks)], -1)

    def state(self, step: int) -> Float[ndarray, "rows features"]:
        rows = self.panel.present[:, step], step
        return np.hstack([super().state(step), *(net.components[rows] for net in self.networks)])

    def free_factors(self, loadings: ndarray) -> int:
        return 1

    def guess(self, target: Target) -> tuple[ndarray, ndarray]:
        others = self.others[self._rows(target)][..., None]
        factors, loadings = super().guess(target)
        if target.horizons[0] == target.step:
            return np.concatenate([others, factors - others], axis=-1), loadings.repeat(2, axis=0)
        return np.concatenate([others, factors], axis=-1), self._shared(loadings)

    def guess_after(self, target: Target) -> tuple[ndarray, ndarray]:
        others = self.panel.taken([*self.others[self._rows(target)].T], target.step)
        factors, loadings = super().guess_after(target)
        return np.column_stack([others, factors]), self._shared(loadings)

    def _shared(self, loadings: ndarray) -> ndarray:
        return np.pad(np.float32(self.share) * loadings, ((1, 0), (0, 0)))
