"""Bias, RMSE, coverage and the heads' errors, over the finished studies in a folder."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from deepinc.errors import InputError
from deepinc.runs.compare import Entry, described
from deepinc.runs.files import read_json, reading
from deepinc.settings import Settings

STUDY = "study.json"  # describes the experiment that a folder holds
# The columns of a contrast that each study saves.
CONTRASTED = ("estimate", "std_error", "conf_low", "conf_high", "band_low", "band_high", "reliable")
_IF_DAMAGED = "Delete that file and run the same command again."


@dataclass(frozen=True, eq=False)
class Studies:
    """The results of the finished studies of one experiment."""

    cells: pd.DataFrame  # of every study, beside their truth
    errors: pd.DataFrame  # against the true nuisances: a row for each study, a column for each head
    gains: pd.DataFrame  # likewise, the network's
    warned: dict[int, list[str]]  # each study's warnings, by its number

    @classmethod
    def read(cls, folder: Path, numbers: Iterable[int]) -> Studies:
        """Read those of the studies with these numbers that are finished."""
        paths = {k: path for k in numbers if (path := folder / "studies" / f"{k}.csv").exists()}
        if not paths:
            raise InputError("No study is finished. Run it again, with no more parts than studies.")
        cells = pd.concat(map(_read, paths.values())).merge(_read(folder / "truth.csv"))
        fits = {k: read_json(folder / "fits" / f"{k}.json") for k in paths}
        errors, gains = (
            pd.DataFrame([fit[key] for fit in fits.values()], [*fits], dtype=float)
            for key in ("errors", "network_gain")
        )
        return cls(cells, errors, gains, {k: fit["warnings"] for k, fit in fits.items()})

    @property
    def contrasts(self) -> pd.DataFrame:
        """`cells` with the contrasts in place of the estimates, and without the reference."""
        columns = {name: self.cells[f"contrast_{name}"] for name in (*CONTRASTED, "truth")}
        return self.cells.assign(**columns).dropna(subset="truth")

    @property
    def error(self) -> pd.Series:
        """Each study's error, weighted_sum over its heads. NaN for an estimator that has none."""
        return self.errors.sum(axis=1, min_count=1)

    def heads(self) -> pd.DataFrame:
        """Return each head's mean error over the studies, and the network's mean gain."""
        columns = {"error": self.errors.mean(), "error_mc_error": self.errors.sem()}
        table = pd.DataFrame(columns).assign(network_gain=self.gains.mean())
        return table.rename_axis("head").reset_index()

    def warnings(self) -> pd.DataFrame:
        """Return the share of studies with each warning, whatever the numbers in its text."""
        rows = [
            (study, re.sub(r"\d[\d.,]*", "#", text), text)
            for study, texts in self.warned.items()
            for text in texts
        ]
        kinds = pd.DataFrame(rows, columns=["study", "kind", "text"]).groupby("kind")
        table = kinds.agg(share=("study", "nunique"), warning=("text", "first"))
        table["share"] /= len(self.warned)
        return table.sort_values("share", ascending=False, kind="stable", ignore_index=True)


def _read(path: Path) -> pd.DataFrame:
    with reading(path, _IF_DAMAGED):
        return pd.read_csv(path, dtype={"group": str})


def _with_errors(cells: pd.DataFrame) -> pd.DataFrame:
    """Return the estimated cells with their errors, and whether interval and band cover."""
    cells = cells.dropna(subset="estimate")
    return cells.assign(
        error=cells["estimate"] - cells["truth"],
        covered=cells["truth"].between(cells["conf_low"], cells["conf_high"]),
        banded=cells["truth"].between(cells["band_low"], cells["band_high"]),
    )


def by_cell(cells: pd.DataFrame) -> pd.DataFrame:
    """Return the bias, RMSE and coverage of each cell.

    `bias_mc_error` is the Monte Carlo error of the bias.
    """
    keys = [name for name in ("group", "time", "delta") if name in cells]
    return (
        _with_errors(cells)
        .groupby(keys, as_index=False)
        .agg(
            truth=("truth", "first"),
            bias=("error", "mean"),
            bias_mc_error=("error", "sem"),
            rmse=("error", lambda error: np.sqrt(np.mean(error**2))),
            std_error=("std_error", "mean"),
            coverage=("covered", "mean"),
            reliable=("reliable", "mean"),
        )
    )


def pooled(cells: pd.DataFrame) -> dict[str, float]:
    """Return the coverage over all times and deltas."""
    scored = _with_errors(cells)
    reliable = scored[scored["reliable"]]
    return {
        "share of cells reliable": scored["reliable"].mean(),
        "coverage of reliable cells": reliable["covered"].mean(),
        "coverage of the other cells": scored.loc[~scored["reliable"], "covered"].mean(),
        "band coverage of reliable cells": reliable.groupby("study")["banded"].all().mean(),
    }


def study_entry(folder: Path) -> Entry:
    """Return an experiment's row for `compare`, which pairs experiments study by study."""
    with reading(folder / STUDY, _IF_DAMAGED):
        about = read_json(folder / STUDY)
        data = {name: about.pop(name) for name in ("scenario", "n")}
        story = about.pop("story", "")
        settings = Settings.from_record(
            {k: v for k, v in about.items() if k not in ("population", "deepinc", "code")}
        )
    if not (folder / "fits").exists():
        raise InputError("It has no study with the heads' errors. Run it again in a new folder.")
    numbers = sorted(int(path.stem) for path in (folder / "studies").glob("[0-9]*.csv"))
    studies = Studies.read(folder, numbers)
    if (error := studies.error).isna().any():
        raise InputError("It finished, but its estimator has no heads to rank.")
    values = {"error": error.mean(), **studies.errors.mean()}
    for prefix, cells in (("", studies.cells), ("contrast_", studies.contrasts)):
        last = _with_errors(cells[cells["time"] == cells["time"].max()])
        values[f"{prefix}rmse"] = np.sqrt((last["error"] ** 2).mean())
        values[f"{prefix}coverage"] = last["covered"].mean()
    shares = ((error - error.mean()) / len(error)).to_numpy()
    settings_used = {name: str(value) for name, value in data.items()} | described(settings)
    return Entry(str([data, story, numbers]), settings_used, values, shares)
