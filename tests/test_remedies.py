"""A message names a setting as its remedy; with that setting, the panel is the right one."""

from dataclasses import dataclass, field

import pandas as pd
import pytest

from helpers import assert_same_panel, balanced, read, said

TABLE = balanced(120, 4)
ID, TIME = TABLE["id"], TABLE["time"]
DATES = pd.Timestamp("2020-01-01") + pd.to_timedelta(TIME, "D")
LAST = 1 + ID % 4  # the time of each subject's last row, where follow-up varies
RISK = TABLE.assign(y=((TIME == LAST) & (ID % 3 > 0)) * 1)[TIME <= LAST]
STATUS = RISK.assign(y=RISK["y"] * (ID[RISK.index] % 3))
FINAL = TABLE.assign(y=TABLE.groupby("id")["y"].transform("last"))
DOSES = TABLE.assign(a=(ID + TIME) % 3)
SPELLS = {"time": None, "start": "start", "stop": "time", "every": 1}
EVENT = {"event": [1]}


def spells(table):
    return table.assign(start=table["time"] - 1)


@dataclass
class Remedy:
    table: pd.DataFrame
    settings: dict  # the remedy, whose first name the message must hold
    right: pd.DataFrame = field(default_factory=lambda: TABLE)
    right_settings: dict = field(default_factory=dict)
    given: dict = field(default_factory=dict)  # what the user had said before


REMEDIES = {
    "a word among numbers": Remedy(
        TABLE.assign(y=TABLE["y"].astype(str).mask(ID == 3, "refused")),
        {"missing": ["refused"]},
        TABLE.assign(y=TABLE["y"].mask(ID == 3)),
    ),
    "a code for no value": Remedy(
        TABLE.assign(x=TABLE["x"].mask(ID < 5, -99)),
        {"missing": [-99]},
        TABLE.assign(x=TABLE["x"].mask(ID < 5)),
    ),
    "a heap at 0": Remedy(
        TABLE.assign(x=(TABLE["x"] + 20).mask(ID < 9, 0)),
        {"missing": ["x=0"]},
        TABLE.assign(x=(TABLE["x"] + 20).mask(ID < 9)),
    ),
    "a spreadsheet's error": Remedy(
        TABLE.assign(x=TABLE["x"].astype(str).mask(ID == 3, "#DIV/0!")),
        {"missing": ["#DIV/0!"]},
        TABLE.assign(x=TABLE["x"].mask(ID == 3)),
    ),
    "day or month first": Remedy(
        TABLE.assign(time=DATES.dt.strftime("%d/%m/%Y")), {"date_format": "%d/%m/%Y"}
    ),
    "dates as numbers": Remedy(
        TABLE.assign(time=DATES.dt.strftime("%Y%m%d").astype(int)),
        {"date_format": "%Y%m%d"},
        given={"every": 1},
    ),
    "times of their own": Remedy(
        TABLE.assign(time=TIME + 7 * ID), {"clock": "entry", "calendar": False}, given={"every": 1}
    ),
    "named doses": Remedy(
        DOSES.assign(a=DOSES["a"].map({0: "none", 1: "low", 2: "high"})),
        {"doses": ["none", "low", "high"]},
        DOSES,
        {"doses": [0, 1, 2]},
    ),
    "a final outcome on every row": Remedy(
        FINAL, {"final_outcome": True}, FINAL.assign(y=FINAL["y"].where(TIME == 4))
    ),
    "a competing event": Remedy(
        spells(STATUS),
        {"competing": [2]},
        STATUS,
        EVENT | {"competing": [2]},
        given=SPELLS | EVENT,
    ),
    "a final status on every spell": Remedy(
        spells(RISK.assign(y=RISK.groupby("id")["y"].transform("max"))),
        {"final_outcome": True},
        RISK,
        EVENT,
        given=SPELLS,
    ),
    "events that recur": Remedy(
        spells(TABLE.assign(y=(TABLE["y"] > 0) * 1)),
        {"count_events": True},
        TABLE.assign(y=(TABLE["y"] > 0).groupby(ID).cumsum()),
        given=SPELLS,
    ),
    "spells without a step": Remedy(
        spells(RISK), {"every": 1}, RISK, EVENT, given=SPELLS | {"every": None}
    ),
    "no id": Remedy(TABLE, {"id": "id"}, given={"id": None}),
}


@pytest.mark.parametrize("name", REMEDIES)
def test_a_remedy_leads_to_the_right_panel(name):
    case = REMEDIES[name]
    assert next(iter(case.settings)) + "=" in said(case.table, **case.given)
    mended = read(case.table, **case.given | case.settings).panel
    assert_same_panel(mended, read(case.right, **case.right_settings).panel, but=["times"])
