"""A result on disk: JSON and arrays, with no pickle and nothing instantiated by name."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from deepinc.data.audit import Audit
from deepinc.data.layout import Layout
from deepinc.data.panel import Panel
from deepinc.data.study import Study
from deepinc.errors import InputError
from deepinc.estimation.diagnostics import Diagnostics
from deepinc.estimation.grid import Grid
from deepinc.pipeline.crossfit import CrossFit
from deepinc.pipeline.tables import Findings, Tables
from deepinc.records import plain
from deepinc.result import Origin, Result, View
from deepinc.runs.files import RESTORE, read_arrays, read_json, reading, write_arrays, write_json
from deepinc.runs.folder import RESULT, RunFolder
from deepinc.settings import Settings

_TEXT = ("group", "time", "reason", "hypothesis", "reliable")


def write_result(view: View, folder: RunFolder) -> None:
    """result.json comes last, and marks the run as finished."""
    panel, tables, fitted = view.study.panel, view.tables, view.tables.fitted
    for name, state in fitted.states.items():
        if not (folder.path / "weights" / f"{name}.npz").exists():
            folder.put("weights", name, state)
    write_arrays(folder.path / "panel.npz", panel.arrays())
    arrays = {
        "influence": fitted.influence,
        "replicates": fitted.replicates,
        "deltas": tables.grid.deltas,
    }
    arrays |= {f"predictions/{name}": values for name, values in fitted.predictions.items()}
    arrays |= {f"diagnostics/{name}": values for name, values in vars(tables.diagnostics).items()}
    if view.origin.truth is not None:
        arrays["truth"] = view.origin.truth
    write_arrays(folder.path / "influence.npz", arrays)
    content = {
        "panel": {
            f.name: getattr(panel, f.name) for f in fields(panel) if f.name not in panel.arrays()
        },
        "account": vars(view.study.audit) | {"examples": {}},
        "horizons": tables.grid.horizons.tolist(),
        "window": tables.grid.window,
        "folds": list(fitted.states),
        "scores": view.scores.to_dict("list"),
        "findings": {name: table.to_dict("list") for name, table in vars(view.findings).items()},
    }
    write_json(folder.path / RESULT, plain(content))


def read_findings(folder: RunFolder) -> tuple[Findings, pd.DataFrame]:
    """The reported tables and the heads' scores, without touching subject-level files."""
    content = _content(folder)
    with reading(folder.path / RESULT, RESTORE):
        tables = {name: _frame(columns) for name, columns in content["findings"].items()}
        return Findings(**tables), pd.DataFrame(content["scores"])


def read_result(folder: RunFolder) -> Result:
    manifest, content = folder.manifest(), _content(folder)
    columns: dict[str, Any] = read_arrays(folder.path / "panel.npz")
    arrays = read_arrays(folder.path / "influence.npz")

    def under(prefix: str) -> dict[str, Any]:
        return {
            key.removeprefix(prefix): value
            for key, value in arrays.items()
            if key.startswith(prefix)
        }

    with reading(folder.path / RESULT, RESTORE):
        about: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) else v for k, v in content["panel"].items()
        }
        panel, settings = Panel(**about, **columns), Settings.from_record(manifest["settings"])
        audit = Audit(**content["account"])
        window = content["window"] and (content["window"][0], content["window"][1])
        grid = Grid(np.array(content["horizons"]), arrays["deltas"], window)
        states = {
            name: read_arrays(folder.path / "weights" / f"{name}.npz") for name in content["folds"]
        }
        fitted = CrossFit(arrays["influence"], arrays["replicates"], under("predictions/"), states)
        tables = Tables(panel, grid, settings, fitted, Diagnostics(**under("diagnostics/")))
        origin = Origin(Layout(**manifest["layout"]), manifest["source"], arrays.get("truth"))
    return Result(Study(panel, audit), settings, origin, tables, read_findings(folder)[0])


def _content(folder: RunFolder) -> Any:
    if not folder.finished:
        raise InputError(
            f"The run in {folder.path} did not finish. Run the same fit again to complete it."
        )
    return read_json(folder.path / RESULT)


def _frame(columns: dict[str, list[Any]]) -> pd.DataFrame:
    return pd.DataFrame(
        {k: v if k in _TEXT else np.array(v, dtype=float) for k, v in columns.items()}
    )
