"""Standardised differences in each column of the history, before and after weighting."""

from __future__ import annotations

from itertools import compress

import numpy as np
import pandas as pd

from deepinc.data.arrays import Array, lag
from deepinc.learners.heads import gate_heads
from deepinc.results.participants import term_name
from deepinc.results.record import Record

_HEADS = {"treatment": ("propensity",), "dropout": ("retention", "returning")}


def differences(record: Record, names: dict[str, str]) -> pd.DataFrame:
    """Return each column's standardised mean difference, before and after overlap weighting.

    It is the treated less the untreated, or those who stay less those who leave, over all steps.
    Overlap weights need no positivity. "Before" allows for the step alone. Both are divided by the
    usual pooled standard deviation, which is taken within each step and group.
    """
    (subjects, panel), (baseline, covariates) = record.sample, record.study.terms
    heads, chances = gate_heads(panel), record.fitted.mean_gates(subjects).by_name()
    columns = [*panel.baseline.T[..., None], *np.moveaxis(panel.covariates, 2, 0)]
    titles = [term_name(term, names) for term in (*baseline, *covariates)]
    common = [term not in record.study.rare_terms for term in (*baseline, *covariates)]
    columns, titles = [*compress(columns, common)], [*compress(titles, common)]
    for role, values in (("treatment", panel.amount), ("outcome", panel.outcome)):
        name = record.study.audit.name(role)
        titles.append(f"previous {names.get(name, name)}")
        columns.append(np.where(np.arange(panel.steps) > 0, lag(values), np.nan))
    rows = []
    for balance_of, gates in _HEADS.items():
        weights = np.zeros((2, 2, *panel.present.shape))  # (before, after) by (yes, no)
        for gate in gates:
            head = heads[gate]
            survey = head.rows * panel.weights[:, None]
            rate = (survey * head.target).sum(0) / np.maximum(survey.sum(0), 1e-300)
            for k, chance in enumerate((rate, np.where(head.rows, chances[gate], 0))):
                weights[k] += survey * np.array([head.target * (1 - chance), ~head.target * chance])
        for title, values in zip(titles, columns, strict=True):
            values = np.broadcast_to(values, panel.present.shape)
            rows.append(
                (balance_of, title, *_standardised_difference(values, weights, panel.present))
            )
    table = pd.DataFrame(rows, columns=["balance_of", "covariate", "before", "after"])
    return table.dropna().reset_index(drop=True)


def _standardised_difference(values: Array, weights: Array, present: Array) -> Array:
    """Return one column's difference before and after weighting, or NaN if it has none."""
    known = present & ~np.isnan(values)
    x, weights = values[known], weights[..., known]
    totals = weights.sum(-1)
    if not (totals > 0).all() or not np.ptp(x):
        return np.full(2, np.nan)
    x = (x - x.mean()) / np.ptp(x)
    means = weights @ x / totals
    step, variance = np.nonzero(known)[1], 0.0
    for group in weights[0]:
        centres = np.bincount(step, group * x) / np.maximum(np.bincount(step, group), 1e-300)
        rows = np.count_nonzero(group)
        variance += (
            np.average((x - centres[step]) ** 2, weights=group) / 2 * rows / max(rows - 1, 1)
        )
    # A column that is constant within each group and step still needs a scale.
    return (means[:, 0] - means[:, 1]) / (np.sqrt(variance) if variance > 1e-12 else x.std())
