"""The backward pass's regressions: ridge corrections to m, on the frozen representation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float
from numpy import ndarray

from deepinc.data.panel import Panel
from deepinc.learners.neural.batch import Batch
from deepinc.learners.neural.dose_head import strength
from deepinc.learners.neural.network import Network
from deepinc.learners.ridge import ridge
from deepinc.learners.scaling import soft_clip
from deepinc.learners.steps import StepRegression, arm_terms

_COMPONENTS = 12
Predictions = Float[ndarray, "rows H D"]


@dataclass(frozen=True, eq=False)
class FrozenNetwork:
    network: Network
    components: Float[ndarray, "n T components"]  # the leading ones of z in the training part
    factors: Float[ndarray, "n T arm factor"]
    factors_after: Float[ndarray, "n T factor"]

    @classmethod
    def of(cls, network: Network, data: Batch, train: Panel) -> FrozenNetwork:
        """`data` starts with the subjects of `train`."""
        sample = data.take(slice(train.n)).chunks()[0]
        z = network(sample).representation[torch.tensor(train.present[: len(sample.treated)])]
        mean = z.mean(0)
        size, axes = torch.linalg.eigh((z - mean).T.double() @ (z - mean).double() / len(z))
        axes = (axes[:, -_COMPONENTS:] / size[-1].clamp(min=1e-12).sqrt()).float()
        parts = [
            ((out.representation - mean) @ axes, out.factors, out.factors_after)
            for out in map(network, data.chunks())
        ]
        return cls(network, *(torch.cat(part).numpy() for part in zip(*parts, strict=True)))

    def loadings(
        self, regression: StepRegression, power: float
    ) -> Float[ndarray, "factor columns"]:
        horizons, deltas = regression.horizons, regression.deltas**power
        with torch.no_grad():
            return (
                self.network.loadings(
                    torch.tensor([regression.step]),
                    torch.tensor(np.repeat(horizons, len(deltas))),
                    torch.tensor(np.tile(1 - 1 / (1 + deltas), len(horizons))).float(),
                )[0]
                .numpy()
                .T
            )


@dataclass(frozen=True, eq=False)
class RidgeRefit:
    panel: Panel
    derived: Float[ndarray, "n T derived"]
    after: Float[ndarray, "n T seen"]  # A_s and Y_s
    outcome: Float[ndarray, "n T arm"]  # the outcome head, standardised
    networks: list[FrozenNetwork]
    spread: float

    def by_arm(self, regression: StepRegression) -> list[Predictions]:
        s, rows = regression.step, self.panel.present[:, regression.step]
        if regression.horizons[0] == s:
            factors, loadings = self.outcome[rows, s, :, None], np.ones((1, 1), np.float32)
        else:
            factors = np.concatenate([net.factors[rows, s] for net in self.networks], axis=-1)
            loadings = self._loadings(regression)
        terms = arm_terms(self._history(s), self.panel.arm_codes)
        arms = [np.hstack([x, factors[:, arm]]) for arm, x in enumerate(terms)]
        return self._corrected(regression, self.panel.taken(arms, s), loadings, arms)

    def after_outcome(self, regression: StepRegression) -> Predictions:
        s, rows = regression.step, self.panel.present[:, regression.step]
        factors = [net.factors_after[rows, s] for net in self.networks]
        x = np.hstack([self._history(s), self.after[rows, s], *factors])
        return self._corrected(regression, x, self._loadings(regression), [x])[0]

    def state(self, step: int) -> Float[ndarray, "rows features"]:
        rows = self.panel.present[:, step]
        factors = [net.factors[rows, step].mean(1) for net in self.networks]
        return np.hstack([self._history(step), self.outcome[rows, step], *factors])

    def _history(self, s: int) -> Float[ndarray, "rows components"]:
        rows = self.panel.present[:, s]
        components = [soft_clip(net.components[rows, s]) for net in self.networks]
        return np.hstack([*components, self.derived[rows, s] / 2])

    def _loadings(self, regression: StepRegression) -> Float[ndarray, "factor columns"]:
        """Scaled so that the networks are averaged."""
        parts = [net.loadings(regression, strength(self.panel.doses)) for net in self.networks]
        return np.concatenate(parts) / np.float32(len(parts))

    def _corrected(
        self,
        regression: StepRegression,
        x: Float[ndarray, "rows features"],
        loadings: Float[ndarray, "factor columns"],
        at: list[Float[ndarray, "rows features"]],
    ) -> list[Predictions]:
        """The last columns of x are the factors: the ridge shrinks towards their loadings."""
        coef = np.zeros((x.shape[1], loadings.shape[1]), np.float32)
        coef[-len(loadings) :] = loadings
        intercept = np.zeros(coef.shape[1], np.float32)
        if regression.fit_rows.any():
            x = x[regression.fit_rows]
            weights = self.panel.weights[self.panel.present[:, regression.step]]
            residual = regression.targets.reshape(len(x), -1) / np.float32(self.spread)
            residual -= x[:, -len(loadings) :] @ loadings
            change, intercept = ridge(x, residual, weights[regression.fit_rows])
            coef += change
        coef, intercept = coef * np.float32(self.spread), intercept * np.float32(self.spread)
        shape = (len(regression.fit_rows), len(regression.horizons), len(regression.deltas))
        return [(features @ coef + intercept).reshape(shape) for features in at]
