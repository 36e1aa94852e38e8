"""The header and rows of delimited text, and a fuzz of the whole text reader."""

import contextlib

import pytest
from file_makers import TABLE, assert_clean, opened
from hypothesis import given, settings
from hypothesis import strategies as st

import deepinc
from deepinc.data.audit import Audit
from deepinc.data.columns.typed import typed_columns
from deepinc.data.io import text
from deepinc.data.io.request import Request
from deepinc.data.layout import Layout

from helpers import read

TEXT = TABLE.to_csv(index=False, lineterminator="\n")


@pytest.fixture
def file(tmp_path):
    def write(content):
        (tmp_path / "t.csv").write_bytes(content.encode())
        return tmp_path / "t.csv"

    return write


@pytest.mark.parametrize("sep", ",;\t| ")
@pytest.mark.parametrize("title", ["", "Visits\n\n", "Visits by time, final\n"])
def test_without_names_the_header_is_the_first_full_row(sep, title, file):
    frame = opened(file(title + TEXT.replace(",", sep)))[0]
    assert frame.astype(float).to_dict("list") == TABLE.to_dict("list")


def test_only_named_columns_are_converted(file):
    path = file("ID,A_K,A.1,Age,B_1\n1,0,1,40,2\n")
    frame = opened(path, "id", "a", wide=True, time_order=["K", 1])[0]
    assert frame.iloc[0].tolist() == ["1", "0", "1", "(not read)", "(not read)"]
    with pytest.raises(deepinc.InputError, match="'Age' was not read"):
        typed_columns(frame, ["Age"], Layout(), Audit())["Age"].numbers()


def test_a_cell_may_span_lines_but_not_swallow_rows(file):
    noted = TABLE.assign(note="ok").to_csv(index=False, lineterminator="\n")
    assert_clean(file(noted.replace("ok", '"one,\ntwo"')))
    with pytest.raises(deepinc.InputError, match="'oops' in row 74"):
        read(file(noted.replace("ok", '"one,\ntwo"') + "3,4,1,0,oops,\n"))
    with pytest.raises(deepinc.InputError, match="A quote opens on line 2 "):
        read(file(noted.replace("ok", '"ok', 1)))


SEEDED = settings(max_examples=250, derandomize=True, database=None, deadline=None)
PIECES = [
    *'",;\t| \n\r\0.-+e019é\ufeff\x1a',
    *("\r\n", '""', "NA", "inf", "1e999", "1,234", "1.234", "9" * 30, "#REF!", "36:00:00", "yes"),
    *("2021-03-01", "01/02/03", "2021-03-01 09:00 CET", "T09:00+99:99", "0000-00-00", "id", "y"),
]
JUNK = st.lists(st.sampled_from(PIECES), max_size=4).map("".join)


@st.composite
def damaged(draw):
    rows = [line.split(",") for line in TEXT.splitlines()[:19]]
    for column in draw(st.lists(st.integers(0, 4), max_size=2)):
        cells = draw(st.lists(JUNK, min_size=3, max_size=3))
        for i, row in enumerate(rows[1:]):
            row[column] = '"' + cells[i % 3].replace('"', '""') + '"'
    content = draw(st.sampled_from(["\n", "\r\n", "\r"])).join(
        map(draw(st.sampled_from(",;\t| ")).join, rows)
    )
    for at, cut, junk in draw(
        st.lists(st.tuples(st.integers(0, 400), st.integers(0, 5), JUNK), max_size=2)
    ):
        content = content[:at] + junk + content[at + cut :]
    encoding = draw(st.sampled_from(["utf-8"] * 5 + ["utf-16", "utf-16-be", "cp1252"]))
    return content.encode(encoding, "replace")


@SEEDED
@given(
    raw=damaged() | st.binary(max_size=60),
    options=st.sampled_from([{}, {"decimal": ","}, {"date_format": "%d/%m/%y"}, {"missing": [9]}]),
)
def test_any_bytes_end_in_a_table_or_a_refusal(raw, options):
    # The parser is called directly, since opening a file turns any error into a refusal.
    with contextlib.suppress(deepinc.InputError):
        frame = text.parse(raw, Request(Layout(), [], Audit()))
        assert frame.index.is_unique
        assert read(frame, **options).panel.n <= len(frame)


@SEEDED
@given(raw=damaged())
def test_the_fast_path_agrees_with_the_careful_one(raw):
    def outcome():
        try:
            frame = text.parse(raw, Request(Layout(), list(TABLE), Audit()))
        except deepinc.InputError as error:
            return str(error)
        return list(frame), [(i, *map(str.strip, row)) for i, *row in frame.itertuples()]

    fast = outcome()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "read_regular", lambda *_: None)
        assert outcome() == fast
