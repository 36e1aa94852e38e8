"""Each head's loss on held-out rows, the same for every learner."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.estimation.grid import Grid
from deepinc.estimation.predictions import Gates, Nuisances
from deepinc.estimation.recursion import Recursion
from deepinc.learners.heads import gate_heads
from deepinc.learners.protocol import State
from deepinc.learners.regression.ridge import Fitted

# A gate can be exactly 0 or 1, and one such miss must not decide a comparison.
MIN_SCORED_CHANCE = 1e-3
MIN_OBSERVED_SHARE = 0.25  # of the subjects, at the horizon that is scored by `scoring_horizon`


def scoring_horizon(panel: Panel) -> int:
    """Return the last well-observed horizon, whatever was asked, so that runs can be compared.

    At a later one those still observed may be nearly all deaths, which would reward a wrong m.
    """
    observed = panel.measured * panel.observed.sum(0)
    return int(np.flatnonzero(observed >= min(MIN_OBSERVED_SHARE * panel.n, observed.max()))[-1])


def predictions_of(fit: Nuisances, horizon: int) -> dict[str, Array]:
    """Return the held-out gates, and m at delta = 1, which can be scored against the outcome."""
    forecast = Recursion(fit, Grid([horizon], [1])).forecast(slice(fit.n_train, None))
    return fit.test_gates.by_name() | {"outcome": forecast}


@dataclass(frozen=True, eq=False)
class Scored:
    """A head's rows. Its loss is the log loss or, for the outcome, the squared error."""

    head: str
    subject: Array
    step: Array
    target: Array
    weights: Array

    def picked(self, predictions: Array) -> Array:
        """Return these rows of (repeats, n, T) predictions; for doses, the chance of that taken."""
        if self.head == "doses":
            return predictions[:, self.subject, self.step, self.target.astype(int)]
        return predictions[:, self.subject, self.step]

    def losses(self, predicted: Array) -> Array:
        """Return each row's loss, averaged over the repeats."""
        if self.head == "outcome":
            return ((predicted - self.target) ** 2).mean(0)
        if self.head == "doses":
            return -np.log(np.maximum(predicted, MIN_SCORED_CHANCE**2)).mean(0)
        chance = np.where(self.target > 0, predicted, 1 - predicted)
        return -np.log(np.maximum(chance, MIN_SCORED_CHANCE)).mean(0)

    def constant(self) -> Array:
        """Return the best constant prediction, in the form that `picked` gives."""
        if self.head == "doses":
            taken = self.target.astype(int)
            return (np.bincount(taken, self.weights) / self.weights.sum())[None, taken]
        return np.full((1, 1), self.mean(self.target))

    def mean(self, values: Array) -> float:
        """Return the mean over the rows, under the survey weights."""
        return float(np.average(values, weights=self.weights))


def scored_heads(panel: Panel, horizon: int) -> Iterator[Scored]:
    """Yield each head that has rows to score. The outcome's target is that at `horizon`.

    They come one at a time, since in a large study each takes a gigabyte.
    """
    y = np.broadcast_to(panel.carried_outcome[:, [horizon]], panel.present.shape)
    heads = {name: (head.target, head.rows) for name, head in gate_heads(panel).items()}
    if panel.doses is not None:
        heads = {"doses": (panel.level, heads["propensity"][1]), **heads}
    heads["outcome"] = y, panel.present & ~np.isnan(y) & (np.arange(panel.steps) <= horizon)
    for name, (target, rows) in heads.items():
        subject, step = np.nonzero(rows)
        if len(subject):
            yield Scored(name, subject, step, target[rows] * 1.0, panel.weights[subject])


def treatment_squares(panel: Panel, gates: Gates) -> float:
    """Return the weighted sum of squared errors of the expected treatment, where it is chosen."""
    errors = np.where(panel.free, panel.amount - gates.prepared(panel, 0.0).expected(panel), 0)
    return float(panel.weights @ (errors**2).sum(1))


def rival_losses(fit: Nuisances, predicted: dict[str, Array], horizon: int) -> State:
    """Return, for each rival of the fit and each head, its loss less that of `predicted`.

    Each entry has the weighted sum over the held-out rows, and the sum of their weights.
    """
    excess: State = {}
    heads = {head.head: head for head in scored_heads(fit.test, horizon) if head.head in predicted}
    for rival, make in (fit.rivals if isinstance(fit, Fitted) else {}).items():
        if isinstance(other := make(), Gates):
            theirs = other.map(lambda values: values[fit.n_train :]).by_name()
        elif "outcome" not in heads:
            theirs = other.test_gates.by_name()
        else:
            theirs = predictions_of(other, horizon)
        del other  # or it would stay in memory while the next rival is made
        for name, head in heads.items():
            rivals_prediction = (
                head.picked(theirs[name][None]) if name in theirs else head.constant()
            )
            extra_loss = head.losses(rivals_prediction) - head.losses(
                head.picked(predicted[name][None])
            )
            excess.setdefault(rival, {})[name] = np.array(
                [extra_loss @ head.weights, head.weights.sum()]
            )
    return excess
