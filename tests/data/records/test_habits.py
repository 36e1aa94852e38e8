"""The habits of real databases: each is read rightly or named, and its remedy is followed."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import deepinc
from deepinc.data import limits
from deepinc.data.build import read_study
from deepinc.data.io import arrow
from deepinc.data.layout import Layout

from databases import CODED, DEFINE, EPOCH, N, database, settings, study, with_dates
from helpers import assert_same_panel

DAY = pd.Timedelta(days=1)


def keys(read):
    return {finding.key for finding in read.audit.findings}


def told(tables, table, own, **changes):
    """The study, with these settings for one table."""
    records = settings(tables)["records"]
    records[table] = {
        key: value for key, value in (records[table] | own).items() if value is not None
    }
    return study(tables, records=records, **changes)


@pytest.mark.parametrize("seed", range(3))
def test_the_panel_ignores_the_order_of_rows_the_zone_and_a_split_span(seed):
    rng, tables = np.random.default_rng(seed), with_dates(database(seed))
    for name in ("fills", "labs", "diagnoses"):
        tables[name]["day"] += pd.to_timedelta(rng.integers(1, 23, len(tables[name])), "h")
    fills = tables["fills"].assign(end=lambda t: t["day"] + t["days"] * DAY)

    def read(tables, fills):
        return told(tables | {"fills": fills}, "fills", {"supply": None, "stop": "end"}).panel

    panel = read(tables, fills)
    shuffled = {name: t.sample(frac=1, random_state=seed) for name, t in tables.items()}
    assert_same_panel(read(shuffled, fills.sample(frac=1, random_state=seed)), panel)
    middle = fills["day"] + rng.integers(1, 10, len(fills)) * DAY
    halves = pd.concat([fills.assign(end=middle), fills.assign(day=middle)])
    assert_same_panel(read(tables, halves), panel)

    def zoned(table, zone):
        times = table.columns.intersection(["day", "end"])
        local = {c: table[c].dt.tz_localize("Etc/GMT+5").dt.tz_convert(zone) for c in times}
        return table.assign(**local)

    written = zoned(tables["labs"], "Asia/Tokyo").astype({"day": str})
    abroad = tables | {"diagnoses": zoned(tables["diagnoses"], "UTC"), "labs": written}
    own = {"supply": None, "stop": "end"}
    abroad["fills"] = zoned(fills, "Etc/GMT+5")
    assert_same_panel(told(abroad, "fills", own, timezone="Etc/GMT+5").panel, panel)


def test_a_dot_in_an_icd_10_code_is_ignored_and_in_another_is_questioned(tables, reference):
    def bare(table):
        return table.assign(
            code=table["code"].mask(table["id"] % 2 == 0, table["code"].str.replace(".", ""))
        )

    assert_same_panel(
        study(tables | {"diagnoses": bare(tables["diagnoses"])}).panel, reference.panel
    )
    older = tables["diagnoses"].replace({"I21.0": "410.1", "I22.1": "410.1"})
    older = tables | {"diagnoses": bare(older)}
    define = DEFINE | {"mi": {"records": "diagnoses", "codes": ["410.1"]}}
    assert "ignore_dots" in keys(study(older, define=define)) - keys(reference)
    mended = told(older, "diagnoses", {"ignore_dots": True}, define=define)
    assert_same_panel(mended.panel, reference.panel)
    assert "ignore_dots" not in keys(mended)


def test_ids_that_are_padded_in_part_of_a_table(tables, reference):
    fills = tables["fills"]
    padded = fills["id"].map("{:05}".format).where(fills["day"] > 60, fills["id"].astype(str))
    mixed = tables | {"fills": fills.assign(id=padded)}
    assert_same_panel((read := study(mixed)).panel, reference.panel)
    assert "exact_ids" in keys(read)
    early = study(tables | {"fills": fills[fills["day"] <= 60]})
    assert_same_panel(told(mixed, "fills", {"exact_ids": True}).panel, early.panel)


def test_duplicate_fills_are_counted_and_can_run_together(tables):
    once = tables["fills"].drop_duplicates(["id", "day"])
    twice = tables | {"fills": pd.concat([once, once])}
    single = study(tables | {"fills": once})
    assert "same_day" in keys(study(twice)) - keys(single)
    assert "same_day" not in keys(told(twice, "fills", {"same_day": "queue"}))
    assert_same_panel(told(twice, "fills", {"same_day": "together"}).panel, single.panel)


def test_a_blank_or_false_supply_is_filled_and_the_others_are_kept(tables, reference):
    fills = tables["fills"]
    unknown = (fills["days"] == 10) & (fills.index % 3 == 0)
    blank, false = (
        tables | {"fills": fills.assign(days=fills["days"].mask(unknown, value))}
        for value in (np.nan, 999)
    )
    with pytest.raises(deepinc.InputError, match=r"records\.fills\.blank_supply"):
        study(blank)
    assert_same_panel(told(blank, "fills", {"blank_supply": 10}).panel, reference.panel)
    assert "false_supply" in keys(study(false)) - keys(reference)
    mended = told(false, "fills", {"blank_supply": 10}, missing=["days=999"])
    assert_same_panel(mended.panel, reference.panel)
    replaced = study(tables, define=DEFINE | {"drug": DEFINE["drug"] | {"supply": 10}})
    assert "supply_replaced" in keys(replaced)


def test_dates_in_9999_and_blank_stops(tables, reference):
    dated = with_dates(tables)
    people, never = dated["people"], np.datetime64("9999-12-31")
    alive = people.assign(died=people["died"].astype("M8[s]").fillna(never))
    with pytest.raises(deepinc.InputError, match="add 9999-12-31 to missing="):
        study(dated | {"people": alive})
    assert_same_panel(
        study(dated | {"people": alive}, missing=["9999-12-31"]).panel, reference.panel
    )
    close = EPOCH + 120 * DAY
    right = study(dated | {"people": people.assign(left=people["left"].clip(upper=close))})
    for value in (pd.NaT, never):
        still = people.assign(
            left=people["left"].astype("M8[s]").mask(people["left"] > close, value)
        )
        with pytest.raises(deepinc.InputError, match="closed="):
            study(dated | {"people": still})
        assert_same_panel(study(dated | {"people": still}, closed=close.date()).panel, right.panel)


def test_a_heap_at_zero_and_a_second_unit(tables):
    rng = np.random.default_rng(0)
    labs = tables["labs"].assign(result=rng.normal(50, 5, len(tables["labs"])).round(2))
    right, odd = study(tables | {"labs": labs}), labs.index % 4 == 0
    assert not {"zero_heap", "two_units"} & keys(right)
    zeros = tables | {"labs": labs.assign(result=labs["result"].mask(odd, 0))}
    assert "zero_heap" in keys(study(zeros))
    for missing in (
        [0],
        ["ldl=0"],
        {"result": [0]},
    ):  # some subjects join at time 0, and one is id 0
        without = study(tables | {"labs": labs[~odd]})
        assert_same_panel(study(zeros, missing=missing).panel, without.panel)
    two = labs.assign(
        result=labs["result"].mask(odd, labs["result"] / 8), unit=np.where(odd, "g/L", "mg")
    )
    two = tables | {"labs": two}
    assert "two_units" in keys(study(two))
    assert "several_units" in keys(told(two, "labs", {"unit": "unit"}))
    define = DEFINE | {"ldl": DEFINE["ldl"] | {"convert": ["G/L * 8"]}}
    mended = told(two, "labs", {"unit": "unit"}, define=define)
    assert_same_panel(mended.panel, right.panel)
    assert not {"two_units", "several_units"} & keys(mended)


def test_periods_of_cover(tables, reference):
    people = tables["people"]
    periods = pd.concat(
        [
            people.assign(joined=-300, left=-200, age=1),
            people.assign(left=45),
            people.assign(joined=45),
            people.assign(joined=400, left=500, age=1),
        ],
        ignore_index=True,
    ).sample(frac=1, random_state=0)
    assert_same_panel(study(tables | {"people": periods}).panel, reference.panel)
    records = settings(tables)["records"] | {
        "cover": {"table": periods, "time": "joined", "stop": "left"}
    }
    assert_same_panel(
        study(tables, records=records, start="cover", stop="cover").panel, reference.panel
    )


def one_drug(courses, own=(), n=40, **options):
    """Each of n subjects has these courses of (day, end, dose); one more has an event."""
    rows = [(i, *course) for i in range(n) for course in courses]
    fills = pd.DataFrame(rows, columns=["id", "day", "end", "dose"])
    fills[["day", "end"]] = fills[["day", "end"]].map(lambda day: EPOCH + day * DAY)
    people = pd.DataFrame({"id": range(n + 1), "start": EPOCH, "stop": EPOCH + 40 * DAY})
    people["y"] = people["id"] // n
    drug = {"table": fills, "time": "day", "stop": "end", "value": "dose", **dict(own)}
    roles = {"id": "id", "start": "start", "stop": "stop", "treatment": "drug", "outcome": "y"}
    return read_study(people, Layout(**roles, every="10d", records={"drug": drug}, **options))


def test_an_end_date_that_is_the_last_day_covered():
    courses = [(0, 9, 1), (10, 19, 1), (20, 29, 1)]
    panel = one_drug(courses).panel
    assert (panel.parts, panel.amount[0].tolist()) == (1, [1, 1, 1, 0])
    short = [(0, 10, 1), (11, 20, 1), (25, 26, 1), (28, 30, 1), (33, 34, 1)]
    assert "last_day" in keys(one_drug(short, refine=False))
    assert one_drug(short, {"last_day": True}, refine=False).panel.amount[0].tolist() == [1] * 4
    assert one_drug(short, {"last_day": False}, refine=False).panel.amount[0].tolist() == [
        1,
        0,
        0,
        0,
    ]


@pytest.mark.parametrize("order", [1, -1])
def test_a_course_within_another_ends_at_its_own_stop(order):
    assert one_drug([(0, 40, 10), (10, 20, 40)][::order], dose_unit=1).panel.amount[0].tolist() == [
        10,
        40,
        10,
        10,
    ]
    assert one_drug([(0, 20, 10), (0, 20, 40)][::order], dose_unit=1).panel.amount[0].tolist() == [
        40,
        40,
        0,
        0,
    ]


def test_time_on_neither_drug_is_a_level_of_its_own():
    courses = [(0, 10, "old"), (10, 20, "new"), (30, 40, "old")]
    assert "uncovered_time" in keys(one_drug(courses, levels=["old", "new"]))
    mended = one_drug(courses, levels=["none", "old", "new"])
    assert mended.panel.amount[0].tolist() == [1, 2, 0, 1]
    assert "uncovered_time" not in keys(mended)


def admissions(n=60, own=()):
    """Admitted at noon, treated six hours later, and dead on a date that has no time."""
    people = pd.DataFrame({"id": range(n), "start": EPOCH + DAY / 2, "stop": EPOCH + 4.5 * DAY})
    people["treated"] = (people["start"] + DAY / 4).where(people["id"] % 2 == 0)
    people["died"] = pd.Series(EPOCH + people["id"] % 3 * DAY).where(people["id"] < n / 2)
    records = {"drug": {"time": "treated"}, "death": {"time": "died", **dict(own)}}
    roles = {"id": "id", "start": "start", "stop": "stop", "treatment": "drug", "outcome": "death"}
    return read_study(people, Layout(**roles, every="6h", records=records))


def test_a_death_on_the_day_of_entry_follows_it():
    read = admissions()
    assert (read.panel.n, np.nansum(read.panel.outcome)) == (60, 30)
    assert "time_of_day" in keys(read)
    late = admissions(own={"time_of_day": "end"})
    assert "time_of_day" not in keys(late)
    dead = np.nansum(late.panel.outcome, 1) == 1
    assert {*late.panel.length[dead]} == {2, 6, 10}


def entrants(codes, stop="stop", n=600, **options):
    """People enter over ten years. The code of their event changes in the fifth."""
    rng = np.random.default_rng(0)
    start = EPOCH + pd.to_timedelta(rng.integers(0, 3650, n), "D")
    people = pd.DataFrame(
        {"id": range(n), "start": start, "stop": start + 400 * DAY, "arm": rng.integers(0, 2, n)}
    )
    events = people.loc[people.index.repeat(2), ["id", "start"]]
    events["day"] = events["start"] + pd.to_timedelta(rng.integers(1, 360, 2 * n), "D")
    events["code"] = np.where(events["day"] < EPOCH + 1800 * DAY, "410", "I21")
    seen = events.assign(day=events["day"] + pd.to_timedelta(events["id"] % 20 + 1, "D"), code="Z")
    people["last_seen"] = seen.groupby("id")["day"].max()
    if stop == "last_seen":
        events = pd.concat([events, seen])
    people["filled_in"] = events.groupby("id")["day"].max() + 30 * DAY
    roles = {"id": "id", "start": "start", "stop": stop, "treatment": "arm", "outcome": "mi"}
    records, define = (
        {"events": {"table": events, **CODED}},
        {"mi": {"records": "events", "codes": codes}},
    )
    return read_study(
        people,
        Layout(**roles, every="90d", until="360d", records=records, define=define, **options),
    )


def test_a_change_of_code_system_and_a_stop_that_was_filled_in():
    habits = {"silent_period", "stop_follows_records"}
    assert keys(entrants(["I21"])) & habits == {"silent_period"}
    assert keys(entrants(["I21", "410"], "filled_in")) & habits == {"stop_follows_records"}
    at_last = entrants(["I21", "410"], "last_seen", covariates=["events"])
    assert "stop_follows_records" in keys(at_last)
    right, closed = entrants(["I21", "410"]), entrants(["I21", "410"], None, closed="2190-01-01")
    assert not habits & (keys(right) | keys(closed))
    assert_same_panel(closed.panel, right.panel)
    assert 1150 < sum(right.audit.cutting.by_period["mi"]) <= 1200
    assert right.profiles()["times"][0].startswith("2170-")


def test_a_covariate_that_is_written_only_when_it_changes():
    rng = np.random.default_rng(0)
    full = pd.DataFrame({"id": np.arange(100).repeat(8), "t": np.tile(np.arange(8), 100)})
    full["x"] = (rng.random(800) < 0.3).cumsum() % 2
    full = full.assign(a=rng.integers(0, 2, 800), y=rng.normal(size=800))
    sparse = full.assign(x=full["x"].mask(full.groupby("id")["x"].diff() == 0))
    layout = Layout("id", "t", treatment="a", outcome="y", covariates=["x"])
    assert "blanks" in keys(read_study(sparse, layout))
    assert "blanks" not in keys(
        read_study(full.assign(x=full["x"].mask(rng.random(800) < 0.5)), layout)
    )
    mended = read_study(sparse, replace(layout, blanks="unchanged"))
    assert_same_panel(mended.panel, read_study(full, layout).panel)


def test_static_rows_of_meds(tmp_path):
    def stream(time, code, text):
        rows = []
        for i in range(20):
            sex = "FM"[i % 2]
            rows += [
                (i, "1950-01-01", "MEDS_BIRTH", None),
                (i, time, code.format(sex), text and sex),
            ]
            rows += [
                (i, f"2000-01-{day:02}", name, None)
                for day, name in ((1 + i, "SEEN"), (25, "ENTRY"), (26 + i % 3, "AY"[i % 2]))
            ]
        pd.DataFrame(rows, columns=["subject_id", "time", "code", "text_value"]).to_csv(
            tmp_path / "events.csv", index=False
        )
        define = {name: {"codes": name} for name in ("ENTRY", "A", "Y")}
        roles = {"treatment": "A", "outcome": "Y", "entry": "ENTRY", "baseline": ["gender"]}
        layout = Layout(**roles, define=define, lookback="15d", every="1d", calendar=False)
        return read_study(tmp_path / "events.csv", layout).panel

    static = stream(None, "GENDER//{}", None)
    assert sorted(static.ids.astype(int)) == [*range(10)]
    assert len({*static.baseline[:, 0]}) == 2
    assert_same_panel(stream("1950-01-01", "GENDER//{}", None), static)
    assert_same_panel(stream(None, "GENDER", True), static)


def test_parquet_that_is_linked_old_or_indexed(tables, reference, tmp_path, monkeypatch):
    monkeypatch.setattr(arrow, "_PART", 30)
    dated = with_dates(tables)
    for folder, rows in (("labs", slice(200)), ("elsewhere", slice(200, None))):
        (tmp_path / folder).mkdir()
        dated["labs"][rows].to_parquet(tmp_path / folder / "0.parquet", index=False)
    (tmp_path / "labs" / "more").symlink_to(tmp_path / "elsewhere")
    died = dated["people"]["died"].astype("M8[us]").fillna(np.datetime64("9999-12-31"))
    deaths = pa.Table.from_pandas(died.to_frame().set_axis(pd.RangeIndex(N, name="id")))
    pq.write_table(deaths, tmp_path / "deaths.parquet", use_deprecated_int96_timestamps=True)
    records = settings(dated | {"labs": tmp_path / "labs"})["records"]
    records["deaths"]["table"] = tmp_path / "deaths.parquet"
    assert_same_panel(study(dated, records=records, missing=["9999-12-31"]).panel, reference.panel)


def test_codes_ignore_letter_case_and_omit_the_entry(tables):
    diagnoses = tables["diagnoses"]
    mixed = diagnoses.assign(
        code=diagnoses["code"].mask(diagnoses["id"] % 2 == 0, diagnoses["code"].str.lower())
    )
    names = [
        name.upper()
        for name in study(tables | {"diagnoses": mixed}, codes=["diagnoses"]).panel.codes.names
    ]
    assert sorted(names) == ["I21X0", "N18"]


def test_the_limit_on_the_history_counts_each_time_since(tables, monkeypatch):
    rows = study(tables, refine=False).panel.present.size
    columns = len(["age", "kidney", "ldl", "time since ldl"])
    monkeypatch.setattr(limits, "HISTORY", rows * (columns + 10) - 1)
    with pytest.raises(deepinc.InputError, match="Subjects x steps"):
        study(tables, refine=False)


def test_the_counts_of_divided_steps_add_up():
    read = study(database(1), every=30, until=60)
    assert read.panel.parts > 1
    counts = read.counts()
    assert (counts["outcome_recorded"] == counts["present"] - counts["leave_before_outcome"]).all()
    gone = counts[["leave_before_outcome", "leave_after_outcome", "end"]].sum(axis=1)
    assert counts["present"][1] == counts["present"][0] - gone[0]


def test_an_entry_on_the_last_day_is_not_called_no_record():
    people = pd.DataFrame({"id": range(20), "stop": EPOCH + 9 * DAY, "y": [0, 1] * 10})
    people["seen"] = EPOCH + np.where(people["id"] < 5, 9.5, 0.5) * DAY
    people["given"] = (people["seen"] + 1.25 * DAY).where(people["id"] % 3 == 0)
    records = {"visit": {"time": "seen"}, "drug": {"time": "given"}}
    roles = {"id": "id", "stop": "stop", "entry": "visit", "treatment": "drug", "outcome": "y"}
    read = read_study(people, Layout(**roles, every="1d", records=records))
    assert read.panel.n == 15
    assert not any("no record" in stage.what and stage.subjects for stage in read.audit.flow)


@pytest.mark.parametrize("name", ["sepsis", "Crohn's"])
def test_another_reading_that_changes_only_a_baseline_column_is_named(name):
    people = pd.DataFrame({"id": range(60), "start": EPOCH + DAY / 2, "stop": EPOCH + 4.5 * DAY})
    people["treated"] = people["start"].where(people["id"] % 2 == 0)
    people["died"] = (people["start"] + 2.1 * DAY).where(people["id"] % 5 == 0)
    people["diagnosed"] = pd.Series(EPOCH - people["id"] % 3 * DAY).where(people["id"] < 45)
    records = {"drug": {"time": "treated"}, "death": {"time": "died"}, name: {"time": "diagnosed"}}
    roles = {"id": "id", "start": "start", "stop": "stop", "treatment": "drug", "outcome": "death"}
    layout = Layout(**roles, every="1d", records=records, baseline=[name])
    assert "time_of_day" in keys(read_study(people, layout))
