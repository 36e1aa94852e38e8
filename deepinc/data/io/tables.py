"""Opens a file of any supported format as a DataFrame."""

from __future__ import annotations

import bz2
import gzip
import importlib
import io
import lzma
import os
import warnings
import zipfile
from collections.abc import Callable, Collection
from pathlib import Path
from types import ModuleType
from typing import IO, Any, TypeAlias

import pandas as pd

from deepinc.data import limits
from deepinc.data.audit import Audit
from deepinc.data.io.text import PREAMBLE, header_row, read_text
from deepinc.data.layout import Layout
from deepinc.data.names import tidy
from deepinc.errors import InputError, suggest

Table: TypeAlias = pd.DataFrame | str | os.PathLike[str]


def open_table(table: Table, layout: Layout, wanted: Collection[str], audit: Audit) -> pd.DataFrame:
    """The index of the frame holds the row numbers that messages quote."""
    if isinstance(table, pd.DataFrame):
        levels = [name for name in table.index.names if name is not None and name not in table]
        frame = _numbered(table.reset_index(levels) if levels else table)
    elif isinstance(table, str | os.PathLike):
        frame = _open_file(Path(table).expanduser(), layout, wanted, audit)
    else:
        raise InputError(f"The table must be a DataFrame or a path, not a {type(table).__name__}.")
    limits.require_within(len(frame), limits.ROWS, "Rows in the table", "Use a sample of subjects.")
    if frame.empty:
        raise InputError("The table has no rows. It needs a row for each subject and step.")
    return frame.set_axis([tidy(name) for name in frame.columns], axis=1)


def optional(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"This needs the package {module}. Run `pip install {module}`, or install deepinc "
            f"with its [{extra}] extra."
        ) from None


def _numbered(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def _open_file(path: Path, layout: Layout, wanted: Collection[str], audit: Audit) -> pd.DataFrame:
    if not path.is_file():
        near = (
            [p.name for p in path.parent.iterdir() if p.is_file()] if path.parent.is_dir() else []
        )
        hint = suggest(path.name, near) if near else "Check the path."
        raise InputError(f"There is no file {str(path)!r}. {hint}")
    limits.require_within(path.stat().st_size, limits.BYTES, "Bytes in the file", "Use a sample.")
    suffix = path.suffix.lower()
    try:
        if suffix in (".xlsx", ".xlsm", ".xls"):
            return _excel(path, layout.sheet, wanted)
        if suffix in (".rds", ".rda", ".rdata"):
            return _numbered(_r_data(path, layout.sheet))
        if suffix in (".parquet", ".pq"):
            rows = optional("pyarrow.parquet", "formats").read_metadata(path).num_rows
            limits.require_within(
                rows, limits.ROWS, "Rows in the table", "Use a sample of subjects."
            )
            return open_table(pd.read_parquet(path), layout, wanted, audit)
        if reader := {".dta": "dta", ".sas7bdat": "sas7bdat", ".xpt": "xport", ".sav": "sav"}.get(
            suffix
        ):
            read = getattr(optional("pyreadstat", "formats"), f"read_{reader}")
            frame, meta = read(str(path), encoding=layout.encoding)
            _note_labels(list(meta.variable_value_labels), audit.notes)
            return _numbered(frame)
        raw = _unpacked(path)
    except InputError:
        raise
    except Exception as error:  # each format's library has errors of its own
        raise InputError(
            f"{str(path)!r} cannot be read as a {suffix or 'text'} file ({error}). Check that it "
            "is whole, and that its ending names its format."
        ) from None
    return read_text(raw, layout.encoding, wanted, audit.notes)


def _unpacked(path: Path) -> bytes:
    openers: dict[bytes, Callable[[Path], Any]] = {
        b"\x1f\x8b": gzip.open,
        b"BZh": bz2.open,
        b"\xfd7zXZ": lzma.open,
        b"PK\x03\x04": _only_member,
    }
    with path.open("rb") as file:
        start = file.read(6)
    opener = next((opener for mark, opener in openers.items() if start.startswith(mark)), None)
    if opener is None:
        return path.read_bytes()
    out, lines = io.BytesIO(), 0
    with opener(path) as file:
        while block := file.read(1 << 24):
            out.write(block)
            lines += block.count(b"\n")
            limits.require_within(out.tell(), limits.BYTES, "Bytes once unpacked", "Use a sample.")
            limits.require_within(lines, limits.ROWS, "Lines in the file", "Use a sample.")
    return out.getvalue()


def _only_member(path: Path) -> IO[bytes]:
    archive = zipfile.ZipFile(path)
    names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
    if len(names) != 1:
        raise InputError(
            f"{str(path)!r} is an archive of {len(names)} files. Unpack it, or end it in .xlsx if "
            "it is a workbook."
        )
    return archive.open(names[0])


def _choose(tables: dict[str, pd.DataFrame], sheet: str | None) -> pd.DataFrame:
    if sheet is None and len(tables) == 1:
        return next(iter(tables.values()))
    if not tables:
        raise InputError("The file holds no table. Save a sheet or a data frame with rows in it.")
    if sheet not in tables:
        raise InputError(f"Name the table to read with sheet=. {suggest(sheet or '', tables)}")
    return tables[sheet]


def _excel(path: Path, sheet: str | None, wanted: Collection[str]) -> pd.DataFrame:
    optional("xlrd" if path.suffix.lower() == ".xls" else "openpyxl", "formats")
    sheets = pd.read_excel(path, sheet_name=None, header=None, dtype=object, keep_default_na=False)
    cells = _choose({name: frame for name, frame in sheets.items() if not frame.empty}, sheet)
    header = header_row(cells.head(PREAMBLE).astype(str).to_numpy().tolist(), wanted)
    return _numbered(cells).iloc[header + 1 :].set_axis(cells.iloc[header].tolist(), axis=1)


def _r_data(path: Path, sheet: str | None) -> pd.DataFrame:
    rdata = optional("rdata", "formats")

    def date(days: Any, _: object) -> Any:
        return pd.to_datetime(pd.Series(days, dtype=float), unit="D").array

    def moment(seconds: Any, _: object) -> Any:
        return pd.to_datetime(pd.Series(seconds, dtype=float), unit="s").array

    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": date, "POSIXct": moment}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a tibble is reported as an unknown class
        content = rdata.read_rds(path, constructor_dict=classes)
    objects = content if isinstance(content, dict) else {path.stem: content}
    return _choose({str(k): v for k, v in objects.items() if isinstance(v, pd.DataFrame)}, sheet)


def _note_labels(labelled: list[str], notes: list[str]) -> None:
    if labelled:
        notes.append(
            f"Value labels were passed over for their codes in {', '.join(labelled)}. List codes "
            "that are not quantities in categorical=."
        )
