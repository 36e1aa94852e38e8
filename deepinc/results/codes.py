"""The groups of codes that a fold learned. No code is named that few subjects have."""

from __future__ import annotations

import numpy as np
import pandas as pd

from deepinc.data.codes import FEWEST_CARRIERS
from deepinc.errors import InputError, require_number
from deepinc.findings import Review
from deepinc.learners.history.codes import CodeGroups
from deepinc.results.record import Record

_LEADING = 5
_CLEAR, _SETTLED = 3.0, 0.8  # a group's z; and the share of its records that two folds agree on


def code_table(record: Record, fold: int = 1) -> pd.DataFrame:
    codes, states = record.panel.codes, [*record.fitted.states.values()]
    if codes is None or not states:
        raise InputError("This result learned no codes. Name them in codes=, and fit again.")
    folds = np.unique(record.fitted.folds.fold[0])
    require_number("fold", fold, 1, len(folds), whole=True)
    state = record.fitted.states[record.fitted.folds.split(int(folds[fold - 1]), 0).name]["codes"]
    carriers, subject, rows = codes.carriers(), codes.subject, []
    several = len(np.unique(codes.sources)) > 1
    for k, title in enumerate(state["titles"]):
        own = state["code"][state["group"] == k]
        subjects = np.count_nonzero(np.bincount(subject[np.isin(codes.code, own)]))
        leading = own[np.argsort(-carriers[own], kind="stable")][:_LEADING]
        leading = leading[carriers[leading] >= FEWEST_CARRIERS]
        names = [f"{codes.sources[j]}: " * several + codes.names[j] for j in leading]
        kind = "company" if not title else "one code" if len(own) == 1 else f"prefix {title}"
        if subjects >= FEWEST_CARRIERS:
            rows.append(
                (k + 1, kind, len(own), subjects, ", ".join(names), *state["strength"][k].ravel())
            )
    columns = ["group", "formed_by", "codes", "subjects", "leading_codes"]
    return pd.DataFrame(
        rows, columns=[*columns, "treatment", "treatment_z", "outcome", "outcome_z"]
    )


def review_code_groups(record: Record, review: Review) -> None:
    """Groups that come out otherwise in the next fold hold only a part of their confounder."""
    states = [state["codes"] for state in record.fitted.states.values() if "codes" in state]
    if (codes := record.panel.codes) is None or len(states) < 2:
        return
    review.look_for("unsettled_codes", "groups of codes that differ from fold to fold")
    counts = np.bincount(codes.code, minlength=len(codes.names))[:, None]
    first, second = (CodeGroups.from_state(state, codes) for state in states[:2])
    one, other = first.members * counts, second.members * counts
    shared = (one.T @ second.members).toarray()
    alike = shared / np.maximum(one.sum(0)[:, None] + other.sum(0) - shared, 1)
    z = np.abs(np.nan_to_num(first.strength[..., 1])).min(1)
    if not (confounding := (first.titles == "") & (z > _CLEAR)).any():
        return
    overlap = alike.max(1, initial=0)[confounding]
    if overlap.mean() < _SETTLED:
        review.warn(
            "unsettled_codes",
            f"The groups of codes that predict treatment and outcome overlap by only "
            f"{overlap.mean():.0%} from one fold to the next. The codes are too rare for this many "
            "subjects, so some confounding is probably left.",
            "Use more folds or coarser codes, or give the known confounders as covariates.",
        )
