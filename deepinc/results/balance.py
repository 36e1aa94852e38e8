"""Do summaries of the history still predict treatment or leaving, after the fitted weights?

The bias of the estimator is a product of two errors. So a summary matters only if it also predicts
the part of the outcome that the fitted regression missed.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from deepinc.crossfit.losses import scoring_horizon
from deepinc.data.arrays import Array, lag
from deepinc.data.panel import Panel
from deepinc.learners.heads import gate_heads
from deepinc.learners.history.scaling import Scaling, z_scores
from deepinc.learners.history.summaries import candidates
from deepinc.results.record import Record

PREDICTED = {
    "propensity": "treatment",
    "retention": "leaving",
    "returning": "leaving after an outcome",
}
_CLEAR = 4.0  # in z, since hundreds of summaries are tried
_MATERIAL = 0.5  # the product of the two correlations and the root of n: a bias in standard errors
_CELLS, _FEWEST_ROWS = 120_000, 8_000  # rows times columns that are examined
_SHOWN = 5
_COLUMNS = ["predicts", "feature", "difference", "z", "outcome_z", "balanced"]


def balance_table(record: Record) -> pd.DataFrame:
    """For treatment and for leaving, the summaries that are least balanced."""
    whole = record.panel
    most = max(_CELLS // (whole.covariates.shape[2] + 2), _FEWEST_ROWS)
    some = np.random.default_rng(0).permutation(whole.n)
    some = some[: np.searchsorted(whole.length[some].cumsum(), most) + 1]
    panel = whole.take(some)
    predicted = {name: values[0, some] for name, values in record.fitted.predictions.items()}
    errors = {
        name: np.where(head.rows, head.target - predicted[name], 0)
        for name, head in gate_heads(panel).items()
        if name in PREDICTED and name in predicted and len(np.unique(head.target[head.rows])) > 1
    }
    if "propensity" in errors:  # a dose is put on the scale of a yes or no
        gates = record.fitted.gates(0, some)
        surprise = (panel.amount - gates.expected(panel)) / (2 * panel.scale.spread)
        errors["propensity"] = np.where(panel.free, surprise, 0)
    if not errors:
        return pd.DataFrame(columns=_COLUMNS)
    missed = np.nan_to_num(
        panel.carried_outcome[:, [scoring_horizon(whole)]] - predicted["outcome"]
    )
    frames = []
    for names, values in _features(panel):
        outcome_z = _score(panel, values, missed)[0]
        for name, error in errors.items():
            z, total = _score(panel, values, error)
            overlap = (panel.weights[:, None] * error**2).sum()
            material = np.abs(z * outcome_z) * np.sqrt(whole.n) / panel.n > _MATERIAL
            clear = np.minimum(np.abs(z), np.abs(outcome_z)) > _CLEAR
            columns = PREDICTED[name], names, total / overlap, z, outcome_z, ~(clear & material)
            frames.append(pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True))))
    table = pd.concat(frames, ignore_index=True)
    order = np.lexsort((-table["z"].abs(), table["balanced"]))
    return table.iloc[order].groupby("predicts").head(_SHOWN).reset_index(drop=True)


def _features(panel: Panel) -> Iterator[tuple[list[str], Array]]:
    """Names, and standardised values on the rows present, for one column at a time."""
    scaling = Scaling.fit(panel)
    inputs, width = scaling(panel), panel.covariates.shape[2]
    parts = inputs.covariates[..., :width], inputs.last_treatment, lag(inputs.outcome[..., :1])
    signals = np.concatenate(parts, axis=-1)
    names = [*(panel.covariate_names or ["a covariate"] * width), "the treatment", "the outcome"]
    for j, smooth in enumerate(
        [*scaling.covariates.smooth[:width], False, scaling.outcome.smooth[0]]
    ):
        summaries, values = candidates(
            signals, [j] * bool(smooth), [j] * (not smooth), [], panel.present
        )
        yield [summary.name(names) for summary in summaries], z_scores(values)
    if width := panel.baseline.shape[1]:
        fixed = inputs.baseline[np.nonzero(panel.present)[0], :width]
        names = [*(panel.baseline_names or ["a baseline column"] * width)]
        names += [f"the distance of {name} from its mean" for name in names]
        yield names, z_scores(np.hstack([fixed, np.abs(fixed)]))


def _score(panel: Panel, values: Array, error: Array) -> tuple[Array, Array]:
    """z for each feature's sum against the errors, with clusters as the units; and that sum."""
    weighted = (panel.weights[:, None] * error)[panel.present].astype(np.float32)
    sums = np.add.reduceat(values * weighted[:, None], panel.length.cumsum() - panel.length)
    order = np.argsort(panel.cluster, kind="stable")
    sums = np.add.reduceat(sums[order], np.unique(panel.cluster[order], return_index=True)[1])
    total = sums.sum(0, dtype=float)
    return total / np.sqrt((sums**2).sum(0, dtype=float) + 1e-12), total
