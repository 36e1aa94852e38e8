"""Runs that earlier releases saved. Nothing under data/ may be made again with newer code."""

from pathlib import Path

import pandas as pd
import pytest

import deepinc

FORMAT_1 = Path(__file__).parent / "data" / "format_1"
RUNS = ["gru", "lstm", "transformer", "linear"]


def assert_same(table, path, atol=1e-12):
    saved = pd.read_csv(path, dtype={"group": str})
    table = table.astype({"group": str}) if "group" in table else table
    pd.testing.assert_frame_equal(
        table.replace("", float("nan")), saved, check_dtype=False, rtol=0, atol=atol
    )


@pytest.mark.parametrize("name", RUNS)
def test_format_1_opens_with_the_same_tables(name):
    loaded = deepinc.load(FORMAT_1 / name)
    assert_same(loaded.tidy(), FORMAT_1 / name / "estimates.csv")
    assert_same(loaded.contrast(), FORMAT_1 / name / "contrasts.csv")
    assert_same(loaded.diagnostics(), FORMAT_1 / name / "diagnostics.csv")
    assert_same(loaded.counts(), FORMAT_1 / name / "counts.csv")
    assert_same(loaded.tests(), FORMAT_1 / "expected" / name / "tests.csv")
    assert_same(loaded.scores(), FORMAT_1 / "expected" / name / "scores.csv")


@pytest.mark.parametrize("name", RUNS)
def test_format_1_answers_a_new_delta_as_it_did(name):
    rows = deepinc.load(FORMAT_1 / name).estimate(deltas=[0.7, 3]).tidy()
    saved = pd.read_csv(FORMAT_1 / "expected" / name / "new_deltas.csv")
    columns = ["delta", "estimate", "std_error"]
    pd.testing.assert_frame_equal(rows[columns], saved[columns], rtol=0, atol=1e-4)
