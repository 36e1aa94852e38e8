"""Ranks the runs under a folder by out-of-fold loss, never by their effects."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from deepinc.descriptions import flatten
from deepinc.errors import InputError
from deepinc.results.scores import out_of_fold_loss
from deepinc.runs.files import FAILURE, MANIFEST
from deepinc.runs.folder import RunFolder
from deepinc.settings import Settings


@dataclass(frozen=True, eq=False)
class Comparison:
    ranking: pd.DataFrame
    curves: dict[str, pd.DataFrame]
    failed: dict[str, str]
    warnings: list[str]


def compare(root: Path) -> Comparison:
    marked = {file.parent for name in (MANIFEST, FAILURE) for file in root.rglob(name)}
    # A run inside another is a new estimate from the same networks.
    paths = sorted(
        path
        for path in marked
        if not any((p / MANIFEST).exists() for p in marked & {*path.parents})
    )
    if not paths:
        raise InputError(f"There are no runs under {root}. Give the folder of a sweep.")
    rows, settings, curves, failed = [], [], {}, {}
    for path in paths:
        name, folder = str(path.relative_to(root)), RunFolder(path)
        if not folder.finished and (path / FAILURE).exists():
            failed[name] = (path / FAILURE).read_text(encoding="utf-8", errors="replace").strip()
            continue
        try:
            chosen, tables = folder.read_settings(), folder.read_tables()
        except InputError as error:
            failed[name] = str(error)
            continue
        scores = tables["scores"]
        if np.isnan(loss := out_of_fold_loss(scores, chosen)):
            failed[name] = (
                "It finished, but its estimator makes no out-of-fold predictions to rank."
            )
            continue
        losses = dict(zip(scores["head"], scores["loss"], strict=True))
        rows.append({"run": name, "data": folder.manifest()["data"], "loss": loss, **losses})
        settings.append(_described(chosen))
        curves[name] = tables["estimates"]
    return _ranked(rows, settings, curves, failed)


def _described(settings: Settings) -> dict[str, str]:
    """Without the groups of settings that its learner does not read."""
    read = settings.chosen_learner().settings
    used = {
        k: v
        for k, v in settings.record().items()
        if k in ("learner", *read) or not isinstance(v, dict)
    }
    return {name.removesuffix(".name"): str(value) for name, value in flatten(used).items()}


def _ranked(
    rows: list[dict[str, Any]],
    settings: list[dict[str, str]],
    curves: dict[str, pd.DataFrame],
    failed: dict[str, str],
) -> Comparison:
    if not rows:
        return Comparison(pd.DataFrame(), curves, failed, [])
    table, described = pd.DataFrame(rows), pd.DataFrame(settings)
    varying = described.loc[:, described.nunique() > 1].drop(columns="deltas", errors="ignore")
    table = pd.concat([table[["run"]], varying.fillna(""), table.drop(columns="run")], axis=1)
    table["data"] = pd.factorize(table["data"])[0] + 1
    table = table.sort_values(["data", "loss"], kind="stable", ignore_index=True)
    table.insert(0, "rank", table.groupby("data")["loss"].rank(method="min").astype(int))
    warnings, shown = [], table["run"]
    if table["data"].max() > 1:
        warnings.append(
            "These runs differ in their subjects or in the columns that they name (covariates, "
            "cluster, weights, by or only), so each data set is ranked apart. The plot has the "
            "first."
        )
        shown = table.loc[table["data"] == 1, "run"]
    else:
        table = table.drop(columns="data")
    if differing := [name for name in ("seed", "folds", "repeats") if name in varying]:
        warnings.append(
            f"The runs differ in {' and '.join(differing)}, so their folds differ; small gaps are "
            "noise."
        )
    return Comparison(table, {name: curves[name] for name in shown}, failed, warnings)
