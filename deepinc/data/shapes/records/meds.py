"""The Medical Event Data Standard: its layout, and the baseline that its records imply."""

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
    """MEDS's own ETL dates these at birth, though they are static."""
    return bool(_DEMOGRAPHIC.match(code))


def has_its_columns(names: Iterable[str]) -> bool:
    return {*COLUMNS.values()} <= {*names}


def shards_of(table: Any) -> Path | None:
    """The folder that holds the records, if this is the root of a data set."""
    if not isinstance(table, str | os.PathLike):
        return None
    root = Path(table).expanduser()
    if not (root / "data").is_dir():
        return None
    shard = first_parquet(root / "data")
    described = (root / "metadata" / "dataset.json").is_file()
    return (
        root / "data" if described or (shard and has_its_columns(parquet_columns(shard))) else None
    )


def with_its_names(source: Source) -> Source:
    named: dict[str, Any] = {role: getattr(source, role) or name for role, name in COLUMNS.items()}
    return replace(source, table=shards_of(source.table) or source.table, **named)


def static_columns(
    subject: np.ndarray, codes: np.ndarray, values: np.ndarray, count: int
) -> pd.DataFrame:
    """SEX//F gives the column SEX. A code with a number gives that, and any other code a yes."""
    rows = pd.DataFrame({"subject": subject, "code": codes, "value": values}).sort_values("code")
    rows[["name", "level"]] = [code.rpartition("//")[::2] for code in rows["code"]] or np.zeros(
        (0, 2)
    )
    plain = (rows["name"] == "") | rows["value"].notna()
    rows.loc[plain, "name"] = rows["code"]
    columns = {}
    for name, own in rows.groupby("name"):
        if own["value"].notna().any():
            columns[name] = own.groupby("subject")["value"].max().reindex(range(count))
        elif (own["code"] == name).all():
            columns[name] = pd.Series(np.isin(np.arange(count), own["subject"]) * 1)
        else:
            levels = own.drop_duplicates(["subject", "level"]).set_index("subject")["level"]
            if levels.index.has_duplicates:
                levels = levels.groupby("subject").agg(" + ".join)
            columns[name] = levels.reindex(range(count))
    return pd.DataFrame(columns, index=range(count))
