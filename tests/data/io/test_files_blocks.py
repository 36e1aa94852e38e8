"""A large text file is read in blocks, to the same panel."""

import pytest

from deepinc.data.io import text_blocks

from helpers import assert_same_panel, balanced, read

CHANGES = {
    "plain": lambda t: t,
    "padded ids": lambda t: t.assign(id=t["id"].map(lambda i: f"{i % 50:0{2 + i // 50}}")),
    "late text": lambda t: t.assign(x=t["x"].astype(object).where(t.index != 290, ".")),
    "late decimals": lambda t: t.assign(x=[*t["x"].round().astype(int).astype(str)[:-1], "0.25"]),
    "blanks": lambda t: t.assign(y=t["y"].where(t.index % 7 > 0)),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_file_read_in_blocks_is_the_same_panel(change, tmp_path, monkeypatch):
    CHANGES[change](balanced(100)).to_csv(tmp_path / "t.csv", index=False)
    whole, found, blocks = read(tmp_path / "t.csv").panel, [], text_blocks.read_blocks
    monkeypatch.setattr(text_blocks, "BLOCK", 600)
    monkeypatch.setattr(text_blocks, "read_blocks", lambda *a: found.append(blocks(*a)) or found[0])
    assert_same_panel(read(tmp_path / "t.csv").panel, whole)
    assert found[0] is not None
