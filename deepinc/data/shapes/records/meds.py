"""Knows the layout of the Medical Event Data Standard, and the baseline that its records imply."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from deepinc.data.definitions import Source
from deepinc.data.io.arrow import first_parquet, parquet_columns

BIRTH, DEATH = "MEDS_BIRTH", "MEDS_DEATH"
COLUMNS = {"id": "subject_id", "time": "time", "code": "code"}
NUMBERS, TEXT = ("numeric_value", "value"), "text_value"  # a data set need have none of these
_DEMOGRAPHIC = re.compile(r"(?i)(gender|sex|race|ethnicity)/")
EVENTS = "events"  # the name of the stream, as a table of records


def is_demographic(code: str) -> bool:
    """Say whether a code is static, although MEDS's own ETL dates it at birth."""
    return bool(_DEMOGRAPHIC.match(code))


def has_its_columns(names: Iterable[str]) -> bool:
    """Say whether these names include all the columns that MEDS requires."""
    return {*COLUMNS.values()} <= {*names}


def shards_of(table: Any) -> Path | None:
    """Return the folder that holds the records if this is the root of a data set, or None."""
    if not isinstance(table, str | os.PathLike):
        return None
    root = Path(table).expanduser()
    if not (root / "data").is_dir():
        return None
    shard = first_parquet(root / "data")
    described = (root / "metadata" / "dataset.json").is_file()
    if described or (shard and has_its_columns(parquet_columns(shard))):
        return root / "data"
    return None


def with_its_names(source: Source) -> Source:
    """Return the source with MEDS's own names for the columns that the user has not named."""
    named: dict[str, Any] = {role: getattr(source, role) or name for role, name in COLUMNS.items()}
    return replace(source, table=shards_of(source.table) or source.table, **named)


def static_columns(
    subject: np.ndarray, codes: np.ndarray, values: np.ndarray, count: int
) -> pd.DataFrame:
    """Return the records that have no time as a table with a row for each subject.

    SEX//F gives the column SEX. A code with a number gives that, and any other code a yes.
    """
    rows = pd.DataFrame({"subject": subject, "code": codes, "value": values}).sort_values("code")
    split = [code.rpartition("//") for code in rows["code"]]
    rows["name"] = [name for name, _, _ in split]
    rows["level"] = [level for _, _, level in split]
    has_level = (rows["name"] != "") & rows["value"].isna()
    rows["name"] = np.where(has_level, rows["name"], rows["code"])
    columns = {}
    for name, records in rows.groupby("name"):
        if records["value"].notna().any():
            columns[name] = records.groupby("subject")["value"].max().reindex(range(count))
        elif (records["code"] == name).all():
            columns[name] = pd.Series(np.isin(np.arange(count), records["subject"]) * 1)
        else:
            levels = records.drop_duplicates(["subject", "level"]).set_index("subject")["level"]
            if levels.index.has_duplicates:
                levels = levels.groupby("subject").agg(" + ".join)
            columns[name] = levels.reindex(range(count))
    return pd.DataFrame(columns, index=range(count))
