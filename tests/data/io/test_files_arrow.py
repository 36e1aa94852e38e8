"""Parquet, Feather, and the tables of polars and Arrow."""

import shutil
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
from file_makers import TABLE, assert_clean, first_x, opened

import deepinc

from helpers import read

ARROW = pa.Table.from_pandas(TABLE, preserve_index=False)


def write_stream(table, path):
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table, max_chunksize=10)


def write_version_1(table, path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pa.feather.write_feather(table, path, version=1)


WRITERS = {
    "parquet": pq.write_table,
    "feather": lambda table, path: pa.feather.write_feather(table, path, chunksize=10),
    "arrows": write_stream,
    "v1.feather": write_version_1,
}


@pytest.fixture(params=[*WRITERS, "arrow", "polars", "lazy", "pandas"])
def source(request, tmp_path):
    def make(**columns):
        table = pa.table({name: ARROW[name] for name in TABLE} | columns)
        if request.param in WRITERS:
            WRITERS[request.param](table, tmp_path / f"t.{request.param}")
            return tmp_path / f"t.{request.param}"
        if request.param == "pandas":
            return table.to_pandas(types_mapper=pd.ArrowDtype)
        if request.param == "arrow":
            return table
        return pl.from_arrow(table).lazy() if request.param == "lazy" else pl.from_arrow(table)

    return make


def test_a_plain_table(source):
    table = source(g=["é", "ü", None] * 12)
    assert assert_clean(table).audit.unused == ["g"]
    assert opened(table)[0]["g"].dropna().tolist() == ["é", "ü"] * 12


def test_single_precision_and_long_ids_beside_an_empty_row(source):
    ids = (TABLE["id"] + 2**53 + 1).tolist()
    columns = {name: [*values, None] for name, values in TABLE.items()} | {"id": [*ids, None]}
    columns["x"] = pa.array([1.1, 99.9, 2.2] * 12 + [None], pa.float32())
    twin = TABLE.assign(id=list(map(str, ids)), x=[1.1, np.nan, 2.2] * 12)
    assert_clean(source(**columns), twin, missing=[99.9])


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (pa.array([21600, 129600, None], pa.duration("s")), [0.25, 1.5, np.nan]),
        (pa.array([21600, 0, 64800], pa.time32("s")), [0.25, 0, 0.75]),
        (pa.array([Decimal("992.000"), Decimal("1.027"), None]), [992, 1.027, np.nan]),
        (pa.array(["b", "a", None]).dictionary_encode(), [1, 0, np.nan]),
    ],
)
@pytest.mark.parametrize("convert", [pa.table, pl.from_arrow])
def test_types(cells, values, convert):
    table = ARROW.set_column(2, "x", pa.chunked_array([cells] * 12))
    np.testing.assert_array_equal(first_x(convert(table)), values)


def test_odd_columns_matter_only_if_they_are_named():
    odd = [pl.Series("list", [["p", "q"]] * 36), pl.Series("object", [object()] * 36, pl.Object)]
    table = pl.from_arrow(ARROW).with_columns(*odd, pl.col("id").cast(pl.Int128))
    assert_clean(table)
    for name in ("list", "object"):
        with pytest.raises(deepinc.InputError, match=f"'{name}' holds"):
            read(table, covariates=[name])


@pytest.mark.parametrize("ending", ["parquet", "feather", "arrows"])
def test_a_repeated_name(ending, tmp_path):
    path = tmp_path / f"t.{ending}"
    WRITERS[ending](ARROW.append_column("y", ARROW["x"]), path)
    with pytest.raises(deepinc.InputError, match="'y' could mean any of"):
        read(path)
    WRITERS[ending](ARROW.append_column("z", ARROW["x"]).append_column("z", ARROW["y"]), path)
    assert_clean(path)


def test_partition_keys_are_values_and_not_categories(tmp_path):
    table = TABLE.assign(
        time=[2, 10, 100] * 12,
        x=[1.5, 20, None] * 12,
        id=np.repeat(["007", "7", "a/b", *"cdefghijk"], 3),
    )
    folder = tmp_path / "visits.parquet"
    table.to_parquet(folder, partition_cols=["id", "time", "x"])
    (folder / "_SUCCESS").touch()
    assert assert_clean(folder, table).panel.times == (2, 10, 100)
    assert_clean(shutil.make_archive(tmp_path / "t", "zip", tmp_path, folder.name), table)


def test_a_folder_must_hold_one_table(tmp_path):
    TABLE.to_csv(tmp_path / "visits.csv")
    with pytest.raises(deepinc.InputError, match=r"without Parquet files.*'visits\.csv'"):
        read(tmp_path)
    TABLE.to_parquet(tmp_path / "a.parquet")
    TABLE.drop(columns="x").to_parquet(tmp_path / "b.parquet")
    with pytest.raises(
        deepinc.InputError, match="Only some files in the folder have the column 'x'"
    ):
        read(tmp_path)


def test_what_pandas_saves_beside_the_columns(tmp_path):
    wide = pd.DataFrame({"month": pd.period_range("2020-01", periods=2, freq="M")})
    wide.set_axis(pd.RangeIndex(5, 7, name="id")).to_parquet(tmp_path / "t.parquet")
    frame = opened(tmp_path / "t.parquet", "id", "month")[0]
    assert frame.astype(str).to_numpy().tolist() == [["5", "2020-01"], ["6", "2020-02"]]


@pytest.mark.parametrize("table", [TABLE["x"], ARROW["x"], pl.Series([1]), {"x": [1]}])
def test_what_is_no_table_is_refused(table):
    with pytest.raises(deepinc.InputError, match="must be a pandas or polars DataFrame"):
        read(table)
