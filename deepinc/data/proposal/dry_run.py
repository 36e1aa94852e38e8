"""Reads a table with its proposed settings, and corrects them by what the reading finds."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from deepinc.data import limits
from deepinc.data.audit import Audit
from deepinc.data.build import read_study
from deepinc.data.columns.column import Column
from deepinc.data.durations import divided_duration
from deepinc.data.layout import Layout
from deepinc.errors import InputError

MAX_ROWS = 200_000  # of a longer table, a sample of the subjects is tried
MAX_TRIES = 4  # each one reads the table again, with a finer step


def dry_run(
    frame: pd.DataFrame, columns: dict[str, Column], data: dict[str, Any]
) -> tuple[dict[str, Any], list[str]]:
    """Return the mended settings, and remarks that say why any column was left out.

    They have a step that loses little, and no column that gives away its row.
    """
    if len(frame) > MAX_ROWS:
        subject = columns[data["id"]].labels()[0] if data.get("id") in columns else frame.index
        frame = frame[np.asarray(subject) % (1 + len(frame) // MAX_ROWS) == 0]
    data, remarks = dict(data), []
    for _ in range(MAX_TRIES):
        if (audit := _read(frame, columns, data)) is None:
            break
        too_many_codes = []
        if not data.get("wide"):
            too_many_codes = [
                name for name in audit.coded if columns[name].cells.nunique() > limits.LEVELS
            ]
        for role in ("covariates", "baseline"):
            data[role] = [
                name for name in data[role] if name not in (*audit.leaks, *too_many_codes)
            ]
        remarks += [
            f"{name!r} is left out, since it gives away its row's treatment or outcome."
            for name in audit.leaks
        ]
        remarks += [
            f"{name!r} is left out, since it holds too many codes." for name in too_many_codes
        ]
        if coded := [name for name in audit.coded if name not in too_many_codes]:
            data["categorical"] = [*data.get("categorical", ()), *coded]
        if audit.finer == 1:
            break
        data["every"] = divided_duration(data["every"], audit.finer)
    return data, remarks


def _read(frame: pd.DataFrame, columns: dict[str, Column], data: dict[str, Any]) -> Audit | None:
    """Return the audit of the table as these settings read it, or None if it is refused.

    Until the user chooses the treated values or the event, all but the commonest will do.
    """
    try:
        guesses: dict[str, Any] = {}
        for setting, role in (("treated", "treatment"), ("event", "outcome")):
            if data.get(setting) == [] and data[role] in columns:
                codes, texts = columns[data[role]].labels()
                guesses[setting] = list(np.delete(texts, np.bincount(codes[codes >= 0]).argmax()))
        return read_study(frame, Layout(**data | guesses)).audit
    except InputError:
        return None
