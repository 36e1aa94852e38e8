"""Out-of-fold loss, skill and calibration of each head, the same for every learner."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from deepinc.crossfit.losses import Scored, scored_heads, scoring_horizon
from deepinc.crossfit.run import CrossFit
from deepinc.data.arrays import Array
from deepinc.data.panel import Panel
from deepinc.learners.options import MEMBERS
from deepinc.learners.protocol import (
    WITH_PRETRAINING,
    WITHOUT_NETWORK,
    WITHOUT_PRETRAINING,
    Contributions,
    State,
)
from deepinc.settings import Settings

_PRETRAINING_RIVALS = WITHOUT_PRETRAINING, WITH_PRETRAINING
_MODEL_OF_HEAD = {"propensity": "treatment", "doses": "treatment", "outcome": "outcome"}
MAX_BINS, MIN_BIN_ROWS = 10, 20  # of a calibration curve: deciles, unless they would be all noise


def _heads_with_predictions(
    panel: Panel, predictions: dict[str, Array], horizon: int
) -> Iterator[tuple[Scored, Array]]:
    """Yield each head that was fitted and whose target varies, with its predictions."""
    for head in scored_heads(panel, horizon):
        if head.head in predictions and np.ptp(head.target) > 0:
            yield head, head.picked(predictions[head.head])


def _losses(panel: Panel, predictions: dict[str, Array]) -> Iterator[tuple[Scored, Array, float]]:
    """Yield each head, its rows' losses, and their unit: 1, or the outcome's variance."""
    for head, predicted in _heads_with_predictions(panel, predictions, scoring_horizon(panel)):
        unit = head.mean(head.losses(head.constant())) if head.head == "outcome" else 1.0
        yield head, head.losses(predicted) / unit, unit


def head_scores(panel: Panel, fitted: CrossFit) -> pd.DataFrame:
    """Return a row for each head, with its loss, its skill and each member's part in it.

    That is the log loss for a probability. For the outcome regression, at delta = 1, it is the
    squared error over the outcome's variance.
    """
    stacks = [state["stack"] for state in fitted.states.values() if "stack" in state]
    rows, members = [], stacks[0]["members"].tolist() if stacks else []
    pretrained = any("pretrained" in state for state in fitted.states.values())
    for head, losses, unit in _losses(panel, fitted.predictions):
        loss, constant = head.mean(losses), head.mean(head.losses(head.constant())) / unit
        gain = fitted.rivals.get((WITHOUT_NETWORK, head.head), 0.0) / unit
        row = [head.head, loss, constant, 1 - loss / constant, gain / constant]
        for member, weight in zip(members, _stacking_weights(stacks, head.head), strict=True):
            row += [loss + fitted.rivals.get((member, head.head), np.nan) / unit, weight]
        if pretrained:
            without, with_it = (
                fitted.rivals.get((k, head.head), np.nan) for k in _PRETRAINING_RIVALS
            )
            row.append((without - with_it) / unit / constant)
        rows.append(row)
    columns = ["head", "loss", "constant_loss", "skill", "network_gain"]
    columns += [f"{member}_{kind}" for member in members for kind in ("loss", "weight")]
    if pretrained:
        columns.append("pretraining_gain")
    return pd.DataFrame(rows, columns=columns)


def _stacking_weights(stacks: list[State], head: str) -> Array:
    """Return the members' weights, averaged over the repeats, or NaN for a head with none."""
    if not stacks:
        return np.zeros(0)
    for name in (head, "doses") if head == "propensity" else (head,):
        if weights := [stack["all"][name][:-1] for stack in stacks if name in stack["all"]]:
            return np.mean(weights, axis=0)
    return np.full(len(stacks[0]["members"]), np.nan)


def loss_influence(panel: Panel, predictions: dict[str, Array]) -> Array:
    """Return each cluster's share in the error of the weighted_sum loss, to pair two runs by."""
    _, cluster = np.unique(panel.cluster, return_inverse=True)
    total = np.zeros(cluster.max() + 1)
    for head, losses, _ in _losses(panel, predictions):
        terms = (losses - head.mean(losses)) * head.weights / head.weights.sum()
        total += np.bincount(cluster[head.subject], terms, len(total))
    return total


def labelled_scores(scores: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """Return the scores as users see them, marked if they are in-sample.

    Releases up to 0.2 did not measure a network's gain, so that column is filled in.
    """
    unknown = np.nan if settings.learner == "neural" else 0.0
    scores = scores.assign(network_gain=scores.get("network_gain", unknown))
    return scores if settings.chosen_estimator.cross_fitted else scores.assign(sample="training")


def contributions(scores: pd.DataFrame) -> Contributions:
    """Return the members that took part in the models of treatment, dropout and outcome."""
    members_used: dict[str, set[str]] = {}
    for row in scores.to_dict("records") if "network_gain" in scores else ():
        used = members_used.setdefault(_MODEL_OF_HEAD.get(row["head"], "dropout"), set())
        used |= {member for member in MEMBERS if row.get(f"{member}_weight", 0) > 0}
        if "network_weight" not in row and row["network_gain"] != 0:  # learner=neural
            used.add("network")
    return members_used


def out_of_fold_loss(scores: pd.DataFrame, settings: Settings) -> float:
    """Return the sum of the heads' losses; or NaN in sample, where it would reward overfitting."""
    held_out = settings.chosen_estimator.cross_fitted and len(scores)
    return float(scores["loss"].sum()) if held_out else np.nan


def calibration(panel: Panel, predictions: dict[str, Array], horizon: int) -> dict[str, Array]:
    """Return each head's calibration curve, (bins, 2): the mean prediction and mean target."""
    curves = {}
    for head, predicted in _heads_with_predictions(panel, predictions, horizon):
        if head.head != "doses":
            pairs = np.column_stack([predicted[0], head.target])
            order = np.argsort(pairs[:, 0], kind="stable")
            bins = np.array_split(order, int(np.clip(len(order) // MIN_BIN_ROWS, 1, MAX_BINS)))
            curves[head.head] = np.array([np.average(pairs[b], 0, head.weights[b]) for b in bins])
    return curves
