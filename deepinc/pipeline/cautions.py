"""The warnings that follow from a fit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from deepinc.estimation.diagnostics import FEWEST_OBSERVED
from deepinc.estimation.estimators import ESTIMATORS
from deepinc.settings import Settings

_WEIGHTS = (
    "Use deltas nearer 1, an earlier horizon, or a shorter window= of steps in which delta acts."
)
_REMEDIES = {
    "not estimable": "Their rows are empty.",
    "some kinds": "The data cannot say what would have happened to them; use an earlier horizon.",
    "too few": "A normal interval cannot be trusted there.",
}


def cautions(
    diagnostics: pd.DataFrame, contrasts: pd.DataFrame, settings: Settings, scores: pd.DataFrame
) -> list[str]:
    found = [caveat] if (caveat := ESTIMATORS[settings.estimator].caveat) else []
    doubtful = diagnostics[~diagnostics["reliable"]]
    for reason, cells in doubtful.groupby("reason", sort=False):
        remedy = next(
            (text for start, text in _REMEDIES.items() if str(reason).startswith(start)), _WEIGHTS
        )
        times = diagnostics["time"][diagnostics["time"].isin(cells["time"])].unique()
        where = f"time {times[0]}" if len(times) == 1 else f"times {times[0]} to {times[-1]}"
        found.append(
            f"{len(cells):,} of {len(diagnostics):,} cells are not reliable ({where}): {reason}. "
            f"{remedy}"
        )
    for delta, name in ((0, "delta = 0 (never treat)"), (np.inf, "delta = inf (always treat)")):
        cells = doubtful[doubtful["delta"] == delta]
        if len(cells):
            found.append(
                f"{name} needs positivity, and the data do not support it at "
                f"{cells['time'].nunique()} of {diagnostics['time'].nunique()} times: too few "
                "subjects follow that rule. Use a finite, positive delta."
            )
    if (
        contrasts["estimate"].isna() & (diagnostics["observed"] >= FEWEST_OBSERVED)
    ).any() and settings.scale != "difference":
        found.append(
            f"Some {settings.scale} contrasts are empty: they need means above 0, and odds need "
            "risks below 1."
        )
    for head in scores.loc[scores["skill"] < -0.2, "head"]:
        found.append(
            f"The {head} head predicts held-out subjects worse than a constant does, which adds "
            "noise. Try fewer covariates or another learner."
        )
    return found
