"""The groups of codes that a fold learned, and whether the folds agree on them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from deepinc.data.codes import MIN_CARRIERS
from deepinc.errors import InputError, require_number
from deepinc.findings import Review
from deepinc.learners.history.codes import CodeGroups
from deepinc.results.record import Record

MAX_CODES_NAMED = 5  # in a group's row of the table
MIN_CONFOUNDER_Z = 3.0  # for both treatment and outcome, so that a group of noise is not judged
MIN_FOLD_OVERLAP = 0.8  # of a group's records: with less, a fold misses part of the confounder


def code_table(record: Record, fold: int = 1) -> pd.DataFrame:
    """Return a row for each group that a fold learned. No code is named that few subjects have."""
    codes, states = record.panel.codes, [*record.fitted.states.values()]
    if codes is None or not states:
        raise InputError("This result learned no codes. Name them in codes=, and fit again.")
    folds = np.unique(record.fitted.folds.fold[0])
    require_number("fold", fold, 1, len(folds), whole=True)
    state = record.fitted.states[record.fitted.folds.split(int(folds[fold - 1]), 0).name]["codes"]
    carriers, subject, rows = codes.carriers(), codes.subject, []
    several_sources = len(np.unique(codes.sources)) > 1
    for k, title in enumerate(state["titles"]):
        members = state["code"][state["group"] == k]
        subjects = np.count_nonzero(np.bincount(subject[np.isin(codes.code, members)]))
        leading = members[np.argsort(-carriers[members], kind="stable")][:MAX_CODES_NAMED]
        leading = leading[carriers[leading] >= MIN_CARRIERS]
        if subjects < MIN_CARRIERS:
            continue
        names = ", ".join(
            f"{codes.sources[j]}: {codes.names[j]}" if several_sources else codes.names[j]
            for j in leading
        )
        if not title:
            formed_by = "company"
        elif len(members) == 1:
            formed_by = "one code"
        else:
            formed_by = f"prefix {title}"
        strength = state["strength"][k].ravel()
        rows.append((k + 1, formed_by, len(members), subjects, names, *strength))
    columns = ["group", "formed_by", "codes", "subjects", "leading_codes"]
    return pd.DataFrame(
        rows, columns=[*columns, "treatment", "treatment_z", "outcome", "outcome_z"]
    )


def review_code_groups(record: Record, review: Review) -> None:
    """Warn if the groups that seem to confound differ between the first two folds.

    Groups that come out otherwise in the next fold hold only a part of their confounder.
    """
    states = [state["codes"] for state in record.fitted.states.values() if "codes" in state]
    if (codes := record.panel.codes) is None or len(states) < 2:
        return
    review.look_for("unsettled_codes", "groups of codes that differ from fold to fold")
    counts = np.bincount(codes.code, minlength=len(codes.names))[:, None]
    first, second = (CodeGroups.from_state(state, codes) for state in states[:2])
    first_records, second_records = first.members * counts, second.members * counts
    shared = (first_records.T @ second.members).toarray()
    jaccard = shared / np.maximum(first_records.sum(0)[:, None] + second_records.sum(0) - shared, 1)
    z = np.abs(np.nan_to_num(first.strength[..., 1])).min(1)
    if not (confounding := (first.titles == "") & (z > MIN_CONFOUNDER_Z)).any():
        return
    overlap = jaccard.max(1, initial=0)[confounding]
    if overlap.mean() < MIN_FOLD_OVERLAP:
        review.warn(
            "unsettled_codes",
            f"The groups of codes that predict treatment and outcome overlap by only "
            f"{overlap.mean():.0%} from one fold to the next. The codes are too rare for this many "
            "subjects, so some confounding is probably left.",
            "Use more folds or coarser codes, or give the known confounders as covariates.",
        )
