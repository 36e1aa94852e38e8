"""Tests whether summaries of the history still predict treatment or leaving after weighting.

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
# A summary is out of balance if it passes both of these limits.
MAX_BALANCED_Z = 4.0  # high, since hundreds of summaries are tried
MAX_BALANCED_BIAS = 0.5  # in standard errors: the product of the two correlations and the root of n
# To keep the check quick, a large study is sampled down to this many values, but no fewer rows.
MAX_SAMPLE_VALUES, MIN_SAMPLE_ROWS = 120_000, 8_000
MAX_ROWS_SHOWN = 5  # for each model
_COLUMNS = ["predicts", "feature", "difference", "z", "outcome_z", "balanced"]


def balance_table(record: Record) -> pd.DataFrame:
    """Return the least balanced summaries of the history, for treatment and for leaving."""
    subjects = _sample(record.panel)
    panel = record.panel.take(subjects)
    errors = _model_errors(record, subjects, panel)
    if not errors:
        return pd.DataFrame(columns=_COLUMNS)
    outcome = panel.carried_outcome[:, [scoring_horizon(record.panel)]]
    outcome_error = np.nan_to_num(outcome - record.fitted.predictions["outcome"][0, subjects])
    frames = []
    for names, values in _features(panel):
        outcome_z = _score_test(panel, values, outcome_error)[0]
        for head, error in errors.items():
            z, score = _score_test(panel, values, error)
            difference = score / (panel.weights[:, None] * error**2).sum()
            bias = np.abs(z * outcome_z) * np.sqrt(record.panel.n) / panel.n
            significant = np.minimum(np.abs(z), np.abs(outcome_z)) > MAX_BALANCED_Z
            balanced = ~(significant & (bias > MAX_BALANCED_BIAS))
            columns = PREDICTED[head], names, difference, z, outcome_z, balanced
            frames.append(pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True))))
    table = pd.concat(frames, ignore_index=True)
    order = np.lexsort((-table["z"].abs(), table["balanced"]))
    return table.iloc[order].groupby("predicts").head(MAX_ROWS_SHOWN).reset_index(drop=True)


def _sample(panel: Panel) -> Array:
    """Return the subjects to examine, in a fixed random order."""
    max_rows = max(MAX_SAMPLE_VALUES // (panel.covariates.shape[2] + 2), MIN_SAMPLE_ROWS)
    subjects = np.random.default_rng(0).permutation(panel.n)
    return subjects[: np.searchsorted(panel.length[subjects].cumsum(), max_rows) + 1]


def _model_errors(record: Record, subjects: Array, panel: Panel) -> dict[str, Array]:
    """Return the residuals, (n, T), of the models of treatment and of leaving, by head."""
    predictions = record.fitted.predictions
    errors = {}
    for name, head in gate_heads(panel).items():
        if name in PREDICTED and name in predictions and len(np.unique(head.target[head.rows])) > 1:
            errors[name] = np.where(head.rows, head.target - predictions[name][0, subjects], 0)
    if "propensity" in errors:  # a dose is put on the scale of a yes or no
        expected = record.fitted.gates(0, subjects).expected(panel)
        residual = (panel.amount - expected) / (2 * panel.scale.spread)
        errors["propensity"] = np.where(panel.free, residual, 0)
    return errors


def _features(panel: Panel) -> Iterator[tuple[list[str], Array]]:
    """For one column at a time, yield its summaries' names and standardised values by row."""
    scaling = Scaling.fit(panel)
    inputs, width = scaling(panel), panel.covariates.shape[2]
    series = inputs.covariates[..., :width], inputs.last_treatment, lag(inputs.outcome[..., :1])
    signals = np.concatenate(series, axis=-1)
    names = [*(panel.covariate_names or ["a covariate"] * width), "the treatment", "the outcome"]
    is_smooth = [*scaling.covariates.smooth[:width], False, scaling.outcome.smooth[0]]
    for j, smooth in enumerate(is_smooth):
        smooth_columns, other_columns = ([j], []) if smooth else ([], [j])
        summaries, values = candidates(signals, smooth_columns, other_columns, [], panel.present)
        yield [summary.name(names) for summary in summaries], z_scores(values)
    if width := panel.baseline.shape[1]:
        baseline = inputs.baseline[np.nonzero(panel.present)[0], :width]
        names = [*(panel.baseline_names or ["a baseline column"] * width)]
        names += [f"the distance of {name} from its mean" for name in names]
        yield names, z_scores(np.hstack([baseline, np.abs(baseline)]))


def _score_test(panel: Panel, values: Array, error: Array) -> tuple[Array, Array]:
    """Return each feature's z statistic against the errors, by cluster, and its score."""
    weighted = (panel.weights[:, None] * error)[panel.present].astype(np.float32)
    sums = np.add.reduceat(values * weighted[:, None], panel.length.cumsum() - panel.length)
    order = np.argsort(panel.cluster, kind="stable")
    sums = np.add.reduceat(sums[order], np.unique(panel.cluster[order], return_index=True)[1])
    total = sums.sum(0, dtype=float)
    return total / np.sqrt((sums**2).sum(0, dtype=float) + 1e-12), total
