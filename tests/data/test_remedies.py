"""A message names a setting as its remedy; with that setting, the panel is the right one."""

import zipfile
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata

import deepinc
from deepinc.data import limits
from deepinc.estimation.reliability import CHECKS

from helpers import assert_same_panel, balanced, read

TABLE = balanced(120, 4)
ID, TIME = TABLE["id"], TABLE["time"]
START, DAY = pd.Timestamp("2020-01-01"), pd.Timedelta(days=1)
DATES = START + TIME * DAY
LAST = 1 + ID % 4  # the time of each subject's last row, where follow-up varies
RISK = TABLE.assign(y=((TIME == LAST) & (ID % 3 > 0)) * 1)[TIME <= LAST]
STATUS = RISK.assign(y=RISK["y"] * (ID[RISK.index] % 3))
FINAL = TABLE.assign(y=TABLE.groupby("id")["y"].transform("last"))
DOSES = TABLE.assign(a=(ID + TIME) % 3)
NAMED_DOSES = DOSES.assign(a=DOSES["a"].map({0: "none", 1: "low", 2: "high"}))
RECURRING = TABLE.assign(y=(TABLE["y"] > 1) * 1)
FIRST_EVENT = RECURRING[RECURRING.groupby("id")["y"].cumsum() == RECURRING["y"]]
COUNTS = TABLE.assign(y=(ID // 2 + TIME * (ID % 2)) % 4)
GRADES = TABLE.assign(x=(ID + TIME) % 3)
LETTERS = GRADES.assign(x=GRADES["x"].map({0: "a", 1: "b", 2: "c"}))
MISSED = (ID % 5 == 0) & (TIME == 2)
UNTIL_MISSED = TABLE[(ID % 5 > 0) | (TIME == 1)]
# The treatment and the covariate never change, so one row can stand for a subject's follow-up.
STEADY = RISK.assign(a=ID % 7 % 2, x=ID % 5)
ONE_ROW = STEADY.drop_duplicates("id", keep="last")
DEATHS = TABLE.assign(y=RECURRING["y"].mask((TIME == LAST) & (ID % 3 == 0), 2))
DEATHS = DEATHS[(TIME <= LAST) | (ID % 3 > 0)]
SCORES = DEATHS.assign(y=(1 + (ID + TIME) % 5).mask(DEATHS["y"].reindex(TABLE.index) == 2, 0))
ON_LAST_ROW = TABLE.assign(y=TABLE["y"].where(TIME == LAST), done=TIME == LAST)[TIME <= LAST]
UNSEEN_EVENTS = FIRST_EVENT.query("id % 2 or time != 2")
OWN_DATES = TABLE.assign(time=START + (40 * TIME + ID) * DAY)
WIDE = {"wide": True, "time": None}
SPELLS = {"time": None, "start": "start", "stop": "time", "every": 1}
VISITS_WITH_END = {"time": None, "start": "time", "stop": "end", "every": 1}
EVENT = {"event": [1]}
CARRY = {"gaps": "carry"}


def spells(table):
    return table.assign(start=table["time"] - 1)


def with_end(table):
    """Visits from time 0, each of which repeats the end of follow-up and the final status."""
    last = table.groupby("id")[["time", "y"]].transform("last")
    return table.assign(time=table["time"] - 1, end=last["time"], y=last["y"])


def running_count(table):
    return table.assign(y=table.groupby("id")["y"].cumsum())


def widened(table, times):
    wide = table.pivot(index="id", columns="time")
    return wide.set_axis([f"{name}_{times[time - 1]}" for name, time in wide.columns], axis=1)


def messages(reader, *arguments, **settings):
    """The error, or else the warnings and the notes."""
    try:
        audit = reader(*arguments, **settings).audit
    except deepinc.InputError as error:
        return [str(error)]
    return audit.warnings + audit.notes


def assert_advised(texts, says, *settings):
    """One message holds the words `says`, and names each of the settings."""
    matching = [text for text in texts if says in text]
    assert len(matching) == 1, texts
    assert [name for name in settings if name not in matching[0]] == [], matching


@dataclass
class Remedy:
    says: str  # words of the message
    table: pd.DataFrame
    settings: dict  # the remedy, whose first name the message must hold
    right: pd.DataFrame = field(default_factory=lambda: TABLE)
    right_settings: dict = field(default_factory=dict)
    given: dict = field(default_factory=dict)  # what the user had said before
    names: str = ""  # how the message names the setting, if not as "name="


REMEDIES = {
    "a word among numbers": Remedy(
        "should hold numbers",
        TABLE.assign(y=TABLE["y"].astype(str).mask(ID == 3, "refused")),
        {"missing": ["refused"]},
        TABLE.assign(y=TABLE["y"].mask(ID == 3)),
    ),
    "a code for no value": Remedy(
        "holds -99",
        TABLE.assign(x=TABLE["x"].mask(ID < 5, -99)),
        {"missing": [-99]},
        TABLE.assign(x=TABLE["x"].mask(ID < 5)),
    ),
    "a heap at 0": Remedy(
        "is 0 in",
        TABLE.assign(x=(TABLE["x"] + 20).mask(ID < 9, 0)),
        {"missing": ["x=0"]},
        TABLE.assign(x=(TABLE["x"] + 20).mask(ID < 9)),
    ),
    "a spreadsheet's error": Remedy(
        "spreadsheet's error",
        TABLE.assign(x=TABLE["x"].astype(str).mask(ID == 3, "#DIV/0!")),
        {"missing": ["#DIV/0!"]},
        TABLE.assign(x=TABLE["x"].mask(ID == 3)),
    ),
    "day or month first": Remedy(
        "day first or month first",
        TABLE.assign(time=DATES.dt.strftime("%d/%m/%Y")),
        {"date_format": "%d/%m/%Y"},
    ),
    "dates as numbers": Remedy(
        "look like dates",
        TABLE.assign(time=DATES.dt.strftime("%Y%m%d").astype(int)),
        {"date_format": "%Y%m%d"},
        given={"every": 1},
    ),
    "times of their own": Remedy(
        "absent at the first time",
        TABLE.assign(time=TIME + 7 * ID),
        {"clock": "entry", "calendar": False},
        given={"every": 1},
    ),
    "named doses": Remedy(
        "must be 0/1",
        NAMED_DOSES,
        {"doses": ["none", "low", "high"]},
        DOSES,
        {"doses": [0, 1, 2]},
    ),
    "a final outcome on every row": Remedy(
        "never changes", FINAL, {"final_outcome": True}, FINAL.assign(y=FINAL["y"].where(TIME == 4))
    ),
    "a competing event": Remedy(
        "all read as no event",
        spells(STATUS),
        {"competing": [2]},
        STATUS,
        EVENT | {"competing": [2]},
        given=SPELLS | EVENT,
    ),
    "a final status on every spell": Remedy(
        "on every one of their rows",
        spells(RISK.assign(y=RISK.groupby("id")["y"].transform("max"))),
        {"final_outcome": True},
        RISK,
        EVENT,
        given=SPELLS,
    ),
    "events that recur": Remedy(
        "go on after",
        spells(TABLE.assign(y=(TABLE["y"] > 0) * 1)),
        {"count_events": True},
        TABLE.assign(y=(TABLE["y"] > 0).groupby(ID).cumsum()),
        given=SPELLS,
    ),
    "spells without a step": Remedy(
        "length of a step", spells(RISK), {"every": 1}, RISK, EVENT, given=SPELLS | {"every": None}
    ),
    "no id": Remedy("Name the column for id", TABLE, {"id": "id"}, given={"id": None}),
}

# Cells, and what they stand for.
REMEDIES |= {
    "a word among numbered categories": Remedy(
        "should hold numbers",
        GRADES.assign(x=GRADES["x"].map({0: "0.5", 1: "1.5", 2: "more"})),
        {"categorical": ["x"]},
        LETTERS,
    ),
    "categories that look like durations": Remedy(
        "hours and minutes",
        GRADES.assign(x=GRADES["x"].map({0: "2:10", 1: "3:20", 2: "4:30"})),
        {"categorical": ["x"]},
        LETTERS,
    ),
    "dates as categories": Remedy(
        "holds dates", GRADES.assign(x=START + GRADES["x"] * DAY), {"categorical": ["x"]}, LETTERS
    ),
    "years of two digits": Remedy(
        "one known form of date",
        TABLE.assign(time=DATES.dt.strftime("%d/%m/%y")),
        {"date_format": "%d/%m/%y"},
    ),
    "the wrong form of date": Remedy(
        "is not in the form",
        TABLE.assign(time=(DATES + 20 * DAY).dt.strftime("%d/%m/%Y")),
        {"date_format": "%d/%m/%Y"},
        given={"date_format": "%m/%d/%Y"},
        names="change date_format",
    ),
    "times that are labels": Remedy(
        "neither all numbers nor all dates",
        TABLE.assign(time=TIME.map({1: "spring", 2: "summer", 3: "autumn", 4: "winter"})),
        {"time_order": ["spring", "summer", "autumn", "winter"]},
    ),
    "a time that is not listed": Remedy(
        "does not list",
        TABLE.assign(time=TIME.map(dict(enumerate("dcba", 1)))),
        {"time_order": [*"dcba"]},
        given={"time_order": [*"dcb"]},
        names="time_order",
    ),
    "no covariates": Remedy(
        "No covariates", TABLE, {"covariates": ["x"]}, given={"covariates": []}
    ),
}

# The treatment.
REMEDIES |= {
    "a treatment in words": Remedy(
        "must be 0/1",
        TABLE.assign(a=TABLE["a"].map({0: "placebo", 1: "drug"})),
        {"treated": ["drug"]},
    ),
    "treatments with no order": Remedy(
        "must be 0/1",
        NAMED_DOSES,
        {"levels": ["none", "low", "high"], "toward": "'high'"},
        DOSES,
        {"levels": [0, 1, 2], "toward": "2"},
    ),
    "a dose in milligrams": Remedy(
        "must be 0/1",
        DOSES.assign(a=20 * DOSES["a"]),
        {"dose_unit": 20},
        DOSES,
        {"doses": [0, 1, 2]},
    ),
    "a unit for named doses": Remedy(
        "has no unit",
        NAMED_DOSES,
        {"doses": ["none", "low", "high"], "dose_unit": None},
        DOSES,
        {"doses": [0, 1, 2]},
        given={"dose_unit": 1},
    ),
    "a code for an unknown treatment": Remedy(
        "must be 0/1", TABLE.assign(a=TABLE["a"].mask(MISSED, 9)), {"missing": [9]}, UNTIL_MISSED
    ),
    "a word for an unknown dose": Remedy(
        "doses does not list",
        NAMED_DOSES.assign(a=NAMED_DOSES["a"].mask(MISSED, "unknown")),
        {"missing": ["unknown"]},
        DOSES.loc[UNTIL_MISSED.index],
        {"doses": [0, 1, 2]},
        given={"doses": ["none", "low", "high"]},
    ),
    "every value counted as treated": Remedy(
        "the same on every row",
        TABLE.assign(a=TABLE["a"] + 1),
        {"treated": [2]},
        given={"treated": [1, 2]},
    ),
}

# The outcome.
REMEDIES |= {
    "a second value that is the event": Remedy(
        "all read as no event", STATUS, {"event": [1, 2]}, RISK, given=EVENT
    ),
    "a status code on spells": Remedy(
        "is not 0/1",
        spells(STATUS),
        EVENT | {"competing": [2]},
        STATUS.assign(y=STATUS["y"] == 1, e=STATUS["y"] > 0),
        {"ended": "e"},
        given=SPELLS,
    ),
    "counts on spells": Remedy(
        "is not 0/1", spells(COUNTS), {"count_events": True}, running_count(COUNTS), given=SPELLS
    ),
    "a measure on spells": Remedy(
        "is not 0/1", spells(TABLE), {"time": "time", "start": None, "stop": None}, given=SPELLS
    ),
    "an outcome named for survival": Remedy(
        "By its name",
        spells(RISK.assign(alive=1 - RISK["y"])),
        {"event": [0]},
        RISK,
        given=SPELLS | {"outcome": "alive"},
    ),
    "an event at the end of every spell": Remedy(
        "on every one of their rows",
        spells(TABLE.assign(y=ID % 2)),
        {"final_outcome": False},
        TABLE.assign(y=ID % 2 * TIME),
        given=SPELLS | {"count_events": True},
    ),
    "the first of the events on spells": Remedy(
        "go on after", spells(RECURRING), EVENT, FIRST_EVENT, given=SPELLS
    ),
    "the first of the events at visits": Remedy(
        "an event that recurs",
        RECURRING.rename(columns={"y": "event"}),
        EVENT,
        FIRST_EVENT,
        given={"outcome": "event"},
    ),
    "the count of the events at visits": Remedy(
        "more than once", RECURRING, {"count_events": True}, running_count(RECURRING), given=EVENT
    ),
    "counts that were listed as events": Remedy(
        "one event at most",
        COUNTS,
        {"event": None},
        running_count(COUNTS),
        given={"event": [1, 2, 3], "count_events": True},
    ),
    "a code among counts": Remedy(
        "has a negative number",
        COUNTS.assign(y=COUNTS["y"].mask((ID < 9) & (TIME == 4), -1)),
        {"missing": ["y=-1"]},
        running_count(COUNTS.assign(y=COUNTS["y"].mask((ID < 9) & (TIME == 4)))),
        given={"count_events": True},
    ),
    "a death among counted events": Remedy(
        "which is read as leaving",
        DEATHS,
        {"competing": [2]},
        running_count(DEATHS.assign(y=DEATHS["y"].clip(upper=1), e=DEATHS["y"] == 2)),
        {"ended": "e"},
        given={"event": [1, 2], "count_events": True},
    ),
    "a score that ends follow-up": Remedy(
        "Rows stop when",
        SCORES.assign(last=SCORES["y"] == 0),
        {"ended": "last"},
        SCORES.assign(y=SCORES["y"].astype(float), e=(TIME == LAST) & (ID % 3 == 0)),
        {"ended": "e"},
    ),
    "a final outcome on each last row": Remedy(
        "only on each subject's last row",
        ON_LAST_ROW,
        {"final_outcome": True, "ended": "done"},
        ON_LAST_ROW,
        {"ended": "done"},
    ),
    "a final outcome of those who finish early": Remedy(
        "not on a row at the last time",
        ON_LAST_ROW.assign(y=ON_LAST_ROW.groupby("id")["y"].transform("last")),
        {"ended": "done"},
        ON_LAST_ROW,
        {"ended": "done"},
        given={"final_outcome": True},
    ),
    "a final status whose time is known": Remedy(
        "in the step of each subject's last row",
        with_end(STEADY).query("time < 2"),
        VISITS_WITH_END | {"time": None},
        STEADY,
        given=EVENT | {"final_outcome": True},
        names="as stop=",
    ),
}

# Leaving, and missed visits.
REMEDIES |= {
    "a mark of leaving given as one of staying": Remedy(
        "coded the other way",
        TABLE.assign(c=TIME >= 2 + ID % 9),
        {"censored": "c", "observed": None},
        TABLE[TIME <= 2 + ID % 9],
        given={"observed": "c"},
    ),
    "a mark of staying given as one of leaving": Remedy(
        "coded the other way",
        TABLE.assign(c=TIME < 2 + ID % 9),
        {"observed": "c", "censored": None},
        TABLE[TIME <= 2 + ID % 9],
        given={"censored": "c"},
    ),
    "deaths that are read as dropout": Remedy(
        "'died' marks deaths",
        STATUS.assign(y=STATUS["y"] == 1, died=STATUS["y"] == 2),
        {"ended": "died"},
        STATUS,
        EVENT | {"competing": [2]},
    ),
    "a skipped outcome that should end follow-up": Remedy(
        "were followed on",
        TABLE.assign(y=TABLE["y"].mask(MISSED)),
        {"skips": "end"},
        TABLE.assign(y=TABLE["y"].mask(MISSED))[(ID % 5 > 0) | (TIME <= 2)],
    ),
    "a skipped outcome that should not": Remedy(
        "their follow-up ends there",
        TABLE.assign(y=TABLE["y"].mask(MISSED)),
        {"skips": "keep"},
        TABLE.assign(y=TABLE["y"].mask(MISSED)),
        given={"skips": "end"},
    ),
    "an arm that is copied past leaving": Remedy(
        "blank to the end",
        TABLE.assign(a=ID % 2, y=TABLE["y"].mask(TIME > LAST)),
        {"skips": "end"},
        TABLE.assign(a=ID % 2, y=TABLE["y"].mask(TIME > LAST))[TIME <= LAST + 1],
    ),
    "a refused gap that should end follow-up": Remedy(
        "has no row or no treatment",
        TABLE[~MISSED],
        {"gaps": "end"},
        UNTIL_MISSED,
        given={"gaps": "refuse"},
    ),
    "events that are not recorded in a gap": Remedy(
        "missed steps",
        UNSEEN_EVENTS,
        {"gaps": "end"},
        UNSEEN_EVENTS.query("id % 2 or time == 1"),
        EVENT,
        given=EVENT | CARRY,
    ),
    "a first row without a treatment": Remedy(
        "no recorded treatment at their first step",
        TABLE.assign(
            a=TABLE["a"].mask((ID % 5 == 0) & (TIME == 1)),
            y=TABLE["y"].mask((ID % 5 == 0) & (TIME == 1)),
        ),
        {"clock": "entry", "calendar": False},
        TABLE.assign(time=TIME - (ID % 5 == 0)).query("time > 0"),
    ),
    "nobody treated at the first time": Remedy(
        "No subject has a treatment at the first time",
        pd.concat(
            [
                spells(RISK).assign(start=lambda t: t["start"] + 5, time=lambda t: t["time"] + 5),
                spells(RISK)[:1].assign(a=np.nan),
            ]
        ),
        {"clock": "entry"},
        RISK,
        given=SPELLS,
    ),
    "a last time that nobody reaches": Remedy(
        "has a row at the last time",
        pd.concat([TABLE, TABLE[:1].assign(id=999, time=5)]),
        {"until": 4},
    ),
}

# Times, and the length of a step.
REMEDIES |= {
    "several rows without a time": Remedy(
        "has more than one row", TABLE, {"time": "time"}, given={"time": None}
    ),
    "spells without their times": Remedy(
        "has more than one row",
        spells(RISK),
        {"start": "start", "stop": "time", "every": 1},
        RISK,
        given={"time": None},
    ),
    "each row as a subject": Remedy(
        "a subject of its own",
        TABLE,
        {"id": "id", "time": "time"},
        given={"id": None, "time": None},
    ),
    "each spell as a subject": Remedy(
        "a subject of its own", spells(RISK), {"id": "id"}, RISK, given=SPELLS | {"id": None}
    ),
    "follow-up whose length is left out": Remedy(
        "followed equally long",
        ONE_ROW,
        {"stop": "time", "every": 1},
        STEADY,
        given=EVENT | {"time": None},
    ),
    "the length of follow-up given as time": Remedy(
        "Each subject has one row", ONE_ROW, {"stop": "time", "every": 1, "time": None}, STEADY
    ),
    "the date on which follow-up ended given as time": Remedy(
        "Each subject has one row",
        ONE_ROW.assign(entered=START + ID * DAY, time=START + (ID + 30 * LAST) * DAY),
        {
            "start": "entered",
            "stop": "time",
            "clock": "entry",
            "every": "30d",
            "time": None,
            "calendar": False,
        },
        STEADY,
    ),
    "the end of follow-up given as time": Remedy(
        "more than one row at time",
        with_end(RISK),
        {"stop": "end", "start": "time", "time": None, "every": 1},
        RISK,
        given={"time": "end"},
    ),
    "a stop that repeats without starts": Remedy(
        "has one time twice",
        with_end(RISK),
        {"start": "time"},
        RISK,
        given=VISITS_WITH_END | {"start": None},
    ),
    "dated stops without starts": Remedy(
        "stop holds dates",
        RISK.assign(start=DATES - DAY, time=DATES),
        {"start": "start"},
        RISK,
        given=SPELLS | {"start": None},
    ),
    "shuffled stops without starts": Remedy(
        "out of order",
        spells(RISK).sample(frac=1, random_state=0),
        {"start": "start"},
        RISK,
        given=SPELLS | {"start": None},
    ),
    "visits on dates of their own": Remedy(
        "their own visit times", OWN_DATES, {"every": "40d", "clock": "entry", "calendar": False}
    ),
    "visits that are counted, though staggered": Remedy(
        "clock=visit does not adjust",
        OWN_DATES,
        {"clock": "entry", "every": "40d", "calendar": False},
        given={"clock": "visit"},
    ),
    "visits that are counted, though missed": Remedy(
        "uneven or missed",
        TABLE[~MISSED],
        {"clock": "entry", "every": 1} | CARRY,
        TABLE[~MISSED],
        CARRY,
        given={"clock": "visit"},
    ),
    "visits that are counted, for a risk": Remedy(
        "the risk of an event is by",
        RISK,
        {"clock": "entry", "every": 1} | CARRY,
        RISK,
        given={"clock": "visit"},
    ),
    "visits that are counted, with a step": Remedy(
        "clock=visit counts visits",
        OWN_DATES,
        {"clock": "entry", "calendar": False},
        given={"clock": "visit", "every": "40d"},
    ),
    "until as a date on clocks of their own": Remedy(
        "needs dates on one clock",
        OWN_DATES,
        {"until": "80d"},
        TABLE[TIME <= 3],
        given={"clock": "entry", "every": "40d", "calendar": False, "until": "2020-06-01"},
    ),
    "a step with a unit for plain numbers": Remedy(
        "plain numbers",
        spells(RISK),
        {"every": 1},
        RISK,
        given=SPELLS | {"every": "1d"},
        names="Give every as a number",
    ),
    "a step that is longer than follow-up": Remedy(
        "longer than follow-up",
        spells(RISK),
        {"every": 1},
        RISK,
        given=SPELLS | {"every": 9},
        names="Lower every",
    ),
    "until before the first step ends": Remedy(
        "before the end of the first step",
        spells(RISK),
        {"until": 4},
        RISK,
        given=SPELLS | {"until": 0.5},
        names="until is",
    ),
    "too many steps in spells": Remedy(
        "past the limit",
        spells(RISK),
        {"every": 1},
        RISK,
        given=SPELLS | {"every": 0.001},
        names="Raise every",
    ),
    "too many steps between visits": Remedy(
        "past the limit",
        pd.concat([TABLE, TABLE[:1].assign(time=9000)]),
        {"until": 4},
        given={"every": 1},
    ),
    "counts in rows of several steps": Remedy(
        "span several steps",
        COUNTS.assign(start=4 * TIME - 4, time=4 * TIME),
        {"every": 4},
        running_count(COUNTS),
        given=SPELLS | {"count_events": True},
        names="raise every",
    ),
    "a late entry that is left truncation": Remedy(
        "another question",
        spells(RISK).query("id % 8 != 3 or time > 1"),
        {"clock": "study"},
        RISK.query("id % 8 != 3"),
        given=SPELLS | {"clock": "entry"},
        names="leave clock=entry out",
    ),
    "records that close early": Remedy(
        "The records close before",
        TABLE.assign(time=TIME + ID % 3).query("time <= 5"),
        {"calendar": False},
        TABLE[TIME + ID % 3 <= 5],
        given={"clock": "entry"},
    ),
    "labels in a wide table": Remedy(
        "ends in a time",
        widened(TABLE, "pqrs").reset_index(),
        {"time_order": [*"pqrs"]},
        given=WIDE,
    ),
    "labels in a wide table of one treatment": Remedy(
        "that stub with a number",
        widened(TABLE.drop(columns="a"), "pqrs").assign(a=lambda t: t.index % 2).reset_index(),
        {"time_order": [*"pqrs"]},
        TABLE.assign(a=ID % 2),
        given=WIDE,
    ),
}


@pytest.fixture(scope="module")
def clean_panels():
    """Many cases share a clean table, which is read once."""
    return {}


@pytest.mark.parametrize("name", REMEDIES)
def test_a_remedy_leads_to_the_right_panel(name, clean_panels):
    case = REMEDIES[name]
    setting = case.names or next(iter(case.settings)) + "="
    assert_advised(messages(read, case.table, **case.given), case.says, setting)
    mended = read(case.table, **case.given | case.settings)
    key = id(case.right), str(case.right_settings)
    if key not in clean_panels:
        clean_panels[key] = read(case.right, **case.right_settings).panel
    assert_same_panel(mended.panel, clean_panels[key], but=["times"])
    assert case.says not in " ".join(mended.audit.warnings + mended.audit.notes)


@pytest.mark.parametrize(
    ("given", "says"), [({}, "missed a visit"), ({"gaps": "refuse"}, "has no row or no treatment")]
)
def test_a_missed_visit_is_carried_through(given, says):
    assert_advised(messages(read, TABLE[~MISSED], **given), says, "gaps=carry")
    panel = read(TABLE[~MISSED], **CARRY).panel
    order = np.argsort(panel.ids.astype(int))
    carried = TABLE[["x", "a"]].mask(MISSED, axis=0).ffill()
    np.testing.assert_array_equal(panel.unseen[order].ravel(), MISSED)
    np.testing.assert_array_equal(panel.treatment[order].ravel(), carried["a"])
    np.testing.assert_array_equal(panel.covariates[order, :, 0].ravel(), carried["x"])
    np.testing.assert_array_equal(panel.outcome[order].ravel(), TABLE["y"].mask(MISSED))


def test_a_code_for_an_unknown_dose_is_blanked_in_that_column_alone():
    table = DOSES.assign(a=DOSES["a"].mask(MISSED, 9), x=ID % 10)
    doses = {"doses": [0, 1, 2]}
    assert_advised(messages(read, table, **doses), "does not list", "add 'a=9' to missing=")
    mended = read(table, **doses, missing=["a=9"]).panel
    assert_same_panel(mended, read(table.loc[UNTIL_MISSED.index], **doses).panel)


def test_an_event_after_a_missed_visit_is_kept():
    table = RISK.query("id % 4 != 3 or time != 2")
    assert_advised(messages(read, table), "terminal event that is not counted", "gaps=carry")
    panel, right = read(table, **CARRY).panel, read(RISK).panel
    np.testing.assert_array_equal(panel.outcome, right.outcome)


def test_an_outcome_from_a_closing_visit_is_kept():
    table = TABLE.assign(a=TABLE["a"].where(TIME < 4), y=TABLE["y"].where(TIME == 4))
    assert_advised(messages(read, table), "closing visit", "gaps=carry")
    panel = read(table, **CARRY).panel
    np.testing.assert_array_equal(panel.outcome[:, -1], read(TABLE).panel.outcome[:, -1])
    assert panel.unseen.sum(0).tolist() == [0, 0, 0, 120]


def test_uneven_times_go_to_steps_of_one_length():
    # A third of the subjects enter at 10 and the others at 0. Nobody is seen at 30.
    table = balanced(120, 5).assign(entry=lambda t: 10 * (t["id"] % 3 == 0))
    table = table.assign(time=table["entry"] + 10 * (table["time"] - 1)).query("time != 30")
    given = {"clock": "entry", "calendar": False}
    assert_advised(messages(read, table, **given), "not evenly spaced", "every=10", "gaps=carry")
    panel = read(table, **given, every=10, **CARRY).panel
    right = read(table.assign(time=table["time"] - table["entry"]), **CARRY).panel
    for name in ("outcome", "treatment", "unseen"):
        np.testing.assert_array_equal(getattr(panel, name), getattr(right, name))


def test_events_on_dates_of_their_own_get_their_exact_steps():
    visits = with_end(RISK)
    visits["end"] -= 0.7 * visits["y"]
    events = visits.query("y == 1").drop_duplicates("id").assign(a=np.nan, x=np.nan)
    table = pd.concat([visits.assign(y=0), events.assign(time=events["end"])])
    texts = messages(read, table, every=1, **EVENT)
    assert_advised(texts, "dates of their own", "as start=", "as stop=")
    mended = read(table, **VISITS_WITH_END, **EVENT).panel
    assert_same_panel(mended, read(RISK).panel, but=["times"])


@pytest.mark.parametrize("remedy", [{"refine": True}, {"every": 1}])
def test_coarse_steps_are_divided(remedy):
    table, given = spells(RECURRING), SPELLS | {"every": 2, "refine": False, "count_events": True}
    assert_advised(
        messages(read, table, **given), "no effect is reliable", "refine=false", "every=1"
    )
    mended, right = read(table, **given | remedy), read(running_count(RECURRING)).panel
    assert not mended.audit.found("coarse")
    np.testing.assert_array_equal(mended.panel.treatment, right.treatment)
    np.testing.assert_array_equal(mended.panel.outcome[:, -1], right.outcome[:, -1])


@pytest.mark.parametrize(
    ("table", "given", "remedy", "says"),
    [
        (
            TABLE.assign(time=TIME.map(dict(enumerate("pqrs", 1)))),
            {"time_order": [*"pqrs"], "until": 2},
            {"until": None, "horizons": ["q"]},
            "until needs times",
        ),
        (
            widened(TABLE, "1234").reset_index(),
            WIDE | {"outcome": "y_2"},
            {"outcome": "y", "horizons": [2]},
            "before the last treatment",
        ),
    ],
)
def test_an_earlier_time_is_chosen_with_horizons(table, given, remedy, says):
    assert_advised(messages(read, table, **given), says, "horizons=")
    assert_same_panel(read(table, **given | remedy).panel, read(TABLE).panel, but=["times"])


@pytest.mark.parametrize(
    ("person", "says"), [("patient_id", "values of the unused"), ("u", "very outcomes")]
)
def test_copies_of_a_person_become_one_cluster(person, says):
    stack = pd.concat([TABLE.assign(id=ID + 1000 * k, **{person: ID}) for k in range(3)])
    assert_advised(messages(read, stack), says, "cluster=")
    panel = read(stack, cluster=person).panel
    pairs = set(zip(panel.cluster, panel.ids.astype(int) % 1000, strict=True))
    assert (panel.n, len(pairs), len(set(panel.cluster))) == (360, 120, 120)


def codes_by_row(panel):
    """The set of (id, time, code) that a panel holds."""
    codes = panel.codes
    ids = panel.ids[codes.subject].astype(int)
    return set(zip(ids, codes.step + 1, codes.names[codes.code], strict=True))


@pytest.mark.parametrize(
    ("listed", "says"),
    [
        (lambda row: [f"C{row % 3}", "D"][: 1 + row % 2], "holds lists"),
        (lambda row: [400 + row % 3, 500][: 1 + row % 2], "holds vectors"),
    ],
)
def test_lists_are_read_as_codes(listed, says):
    table = TABLE.assign(dx=[listed(row) for row in TABLE.index])
    assert_advised(messages(read, table, covariates=["x", "dx"]), says, "codes=")
    long = table.explode("dx").astype({"dx": str})
    right = set(zip(long["id"], long["time"], long["dx"], strict=True))
    assert codes_by_row(read(table, codes=["dx"]).panel) == right


def test_numbers_that_are_codes_become_categories_or_codes(monkeypatch):
    table = TABLE.assign(icd=410 + (ID + TIME) % 5)
    named = {"covariates": ["x", "icd"]}
    assert_advised(messages(read, table, **named), "read as a quantity", "categorical=[icd]")
    right = read(table.assign(icd="I" + table["icd"].astype(str)), **named).panel
    assert_same_panel(read(table, **named, categorical=["icd"]).panel, right)
    monkeypatch.setattr(limits, "LEVELS", 4)
    assert_advised(messages(read, table, **named), "read as a quantity", "codes=[icd]")
    right = set(zip(ID, TIME, table["icd"].astype(str), strict=True))
    assert codes_by_row(read(table, codes=["icd"]).panel) == right


def test_blanks_are_confirmed_to_be_missing():
    table = TABLE.assign(x=(TIME // 4).where(TIME.isin([1, 4])))
    assert_advised(messages(read, table), "only when it changes", "blanks=missing")
    mended = read(table, blanks="missing")
    assert not mended.audit.found("blanks")
    np.testing.assert_array_equal(mended.panel.covariates[..., 0], [[0, np.nan, np.nan, 1]] * 120)


@pytest.mark.parametrize(
    ("encoding", "city", "says"),
    [
        ("cp1250", "Łódź", "read as Windows-1252"),
        ("shift_jis", "東京、", "is not UTF-8 or Windows-1252"),
    ],
)
def test_an_encoding_is_named(encoding, city, says, tmp_path):
    table, path = TABLE.assign(x=np.where(TABLE["x"] > 0, city, "Oslo")), tmp_path / "t.csv"
    table.to_csv(path, index=False, encoding=encoding)
    assert_advised(messages(read, path), says, "encoding=")
    mended = read(path, encoding=encoding)
    assert_same_panel(mended.panel, read(table).panel)
    assert set(mended.audit.levels["x"]) == {city, "Oslo"}


def test_another_table_of_a_file_is_named(tmp_path):
    draft, archive_path, r_path = TABLE[ID < 60], tmp_path / "t.zip", tmp_path / "t.rda"
    with zipfile.ZipFile(archive_path, "w") as archive:
        archive.writestr("draft.csv", draft.to_csv())
        archive.writestr("final", TABLE.to_csv())
    rdata.write_rda(r_path, {"draft": draft.reset_index(drop=True), "study": {"final": TABLE}})
    for path in (archive_path, r_path):
        assert_advised(messages(read, path), "names another", "sheet=")
        assert_advised(messages(read, path, sheet="finale"), "final'", "sheet=")
        assert_same_panel(read(path, sheet="final").panel, read(TABLE).panel)


def test_labelled_codes_become_categories(tmp_path):
    path, labels = tmp_path / "t.sav", {"x": {0: "a", 1: "b", 2: "c"}}
    pyreadstat.write_sav(GRADES, str(path), variable_value_labels=labels)
    assert_advised(messages(read, path), "Value labels", "categorical=")
    assert_same_panel(read(path, categorical=["x"]).panel, read(LETTERS).panel)


# The study STEADY as a main table, with its events and other contacts as dated records.
PEOPLE = ONE_ROW.assign(joined=START, left=START + LAST * DAY)[["id", "joined", "left", "a", "x"]]
EVENTS = PEOPLE.loc[ONE_ROW["y"] == 1, ["id", "left"]].rename(columns={"left": "day"})
LEAVING = PEOPLE.loc[ONE_ROW["y"] == 0, ["id", "left"]].rename(columns={"left": "day"})
RECORDS = {"y": {"table": EVENTS, "time": "day"}}
DATABASE = {"time": None, "start": "joined", "stop": "left", "every": "1d", "records": RECORDS}
DATABASE |= {"covariates": [], "baseline": ["x"]}
WITH_LEAVING = {"records": RECORDS | {"gone": {"table": LEAVING, "time": "day"}}}
RENUMBERED = EVENTS.assign(id=EVENTS["id"] + 500, person=EVENTS["id"])
NUMBERED_DAYS = EVENTS.assign(day=EVENTS["day"].dt.strftime("%Y%m%d").astype(int))
DIAGNOSES = pd.concat([EVENTS.assign(icd="I21"), LEAVING.assign(icd="Z00")])
CODED_OUTCOME = {"outcome": "mi", "define": {"mi": {"records": "y", "codes": ["I21"]}}}
FILLS = PEOPLE.loc[PEOPLE["a"] == 1, ["id", "joined"]].assign(days=9)
WITH_GRACE = {"treatment": "covered", "define": {"covered": {"records": "drug", "grace": 1}}}


@pytest.fixture(scope="module")
def steady():
    return read(STEADY, covariates=[], baseline=["x"]).panel


def events_with(**settings):
    return {"records": {"y": RECORDS["y"] | settings}}


def drug_with(**settings):
    drug = {"table": FILLS, "time": "joined"} | settings
    return {"treatment": "drug", "records": RECORDS | {"drug": drug}}


@pytest.mark.parametrize(
    ("says", "setting", "given", "remedy"),
    [
        ("main table's column of ids", "id=", {"id": None} | events_with(id="id"), {"id": "id"}),
        ("ids in the records", "id: patient", {"id": None}, {"id": "id"}),
        ("times in the records", "time: date", events_with(time=None), events_with()),
        (
            "look like dates",
            "date_format=%Y%m%d",
            events_with(table=NUMBERED_DAYS),
            {"date_format": "%Y%m%d"},
        ),
        (
            "lists codes",
            "code: icd10",
            events_with(table=DIAGNOSES) | CODED_OUTCOME,
            events_with(table=DIAGNOSES, code="icd"),
        ),
        ("If stop is a length", "as supply", drug_with(stop="days"), drug_with(supply="days")),
        ("have no length", "supply or stop", drug_with() | WITH_GRACE, drug_with(supply="days")),
        (
            "have no value",
            "Leave treated",
            drug_with(supply="days") | {"treated": [1]},
            {"treated": None},
        ),
        ("length of a step", "every=1d", {"every": None}, {"every": "1d"}),
        ("begin to be complete", "start=", {"start": None}, {"start": "joined"}),
        ("one row for each subject", "Leave out time", {"time": "left"}, {"time": None}),
        (
            "their last record",
            "stop=",
            WITH_LEAVING | {"stop": None, "censored": "gone"},
            {"stop": "left"},
        ),
        (
            "observed cannot be",
            "censored=",
            WITH_LEAVING | {"observed": "gone", "stop": None, "closed": "2020-01-05"},
            {"observed": None, "censored": "gone"},
        ),
        (
            "their last record",
            "closed=",
            WITH_LEAVING | {"stop": None, "censored": "gone"},
            {"closed": "2020-01-05"},
        ),
        (
            "holds the same ids",
            "id=",
            events_with(table=RENUMBERED),
            events_with(table=RENUMBERED, id="person"),
        ),
    ],
)
def test_a_remedy_for_dated_tables_leads_to_the_right_panel(says, setting, given, remedy, steady):
    assert_advised(messages(read, PEOPLE, **DATABASE | given), says, setting)
    mended = read(PEOPLE, **DATABASE | given | remedy)
    assert_same_panel(mended.panel, steady)
    assert says not in " ".join(mended.audit.warnings)


@pytest.mark.parametrize(
    ("tables", "says"),
    [([PEOPLE, EVENTS], "Of several tables"), (pd.concat([PEOPLE, PEOPLE[:9]]), "has an id twice")],
)
def test_other_tables_are_given_as_records(tables, says, steady):
    given = DATABASE | ({"records": None} if isinstance(tables, list) else {})
    assert_advised(messages(read, tables, **given), says, "as records")
    assert_same_panel(read(PEOPLE, **DATABASE).panel, steady)


def test_ids_that_repeat_between_sites_are_made_distinct():
    sites = TABLE.assign(site=ID // 60, id=ID % 60)
    assert_advised(messages(read, sites), "If ids repeat between sites")
    distinct = sites.assign(id=60 * sites["site"] + sites["id"])
    assert_same_panel(read(distinct).panel, read(TABLE).panel)


def test_of_a_row_for_each_kind_of_event_one_kind_is_kept():
    both = pd.concat([ONE_ROW.assign(kind="death"), ONE_ROW.assign(kind="relapse", y=0)])
    settings = {"time": None, "stop": "time", "every": 1, "covariates": []} | EVENT
    assert_advised(messages(read, both, **settings), "keep the rows of one kind")
    deaths = read(both.query("kind == 'death'"), **settings)
    assert_same_panel(deaths.panel, read(STEADY, covariates=[], **EVENT).panel)


def test_a_count_too_skewed_to_analyse_gives_way_to_its_first_event():
    assert "event= in place of count_events" in CHECKS["skewness"].remedy
    first = read(spells(RECURRING), **SPELLS, **EVENT)
    assert_same_panel(first.panel, read(FIRST_EVENT, **EVENT).panel)
