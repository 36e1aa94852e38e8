"""Dated tables and MEDS, against a reading of the same records day by day."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import deepinc
from deepinc.data.build import read_study
from deepinc.data.io import arrow
from deepinc.data.layout import Layout
from deepinc.data.proposal.database import tables_in

from databases import CODED, DEFINE, DESIGN, EPOCH, N, database, settings, study, with_dates
from helpers import LINEAR, assert_same_panel


def day_by_day(tables, grace=3):
    """A row for each day that an eligible subject is at risk."""
    own = {name: dict([*table.groupby("id")]) for name, table in tables.items()}
    rows = []
    for person in tables["people"].itertuples():

        def found(name, *codes, person=person):
            table = own[name].get(person.id, tables[name][:0])
            return sorted(
                r[1:] for r in table.to_numpy().tolist() if r[2] in codes and r[1] <= person.left
            )

        zero = min((r[0] for r in found("diagnoses", "E11", "E11.9")), default=None)
        fills, mi = (
            found("fills", "C10AA", "C10AB"),
            [r[0] for r in found("diagnoses", "I21.0", "I22.1")],
        )
        if zero is None or zero - person.joined < 20 or zero == person.left:
            continue
        if any(r[0] < zero for r in fills) or any(day <= zero for day in mi):
            continue
        pills, last_pill, end = 0, -np.inf, min([*mi, person.left])
        tests, kidney = found("labs", "LDL"), found("diagnoses", "N18")
        for day in range(zero, min(end, zero + 60)):
            pills += sum(r[2] for r in fills if r[0] == day)
            pills, last_pill = max(pills - 1, 0), day if pills else last_pill
            when, _, ldl = [(np.nan,) * 3, *(r for r in tests if r[0] <= day)][-1]
            fate = (day + 1 == end) * (1 if end in mi else 2 * (person.died == end))
            history = ldl, day - when, any(r[0] <= day for r in kidney)
            rows.append((person.id, day - zero, day - last_pill <= grace, *history, fate))
    return pd.DataFrame(rows, columns=["id", "t", "a", "ldl", "since", "kidney", "y"])


def test_the_panel_is_that_of_the_records_read_day_by_day(tables, reference):
    days, panel = day_by_day(tables), reference.panel
    assert (panel.parts, set(panel.ids)) == (10, set(days["id"].astype(str)))
    cells = np.searchsorted(panel.ids, days["id"].to_numpy(str)), days["t"]
    assert panel.present.sum() == len(days)
    np.testing.assert_array_equal(panel.treatment[cells], days["a"])
    np.testing.assert_allclose(
        panel.covariates[cells], days[["ldl", "since", "kidney"]].astype(float)
    )
    np.testing.assert_array_equal(
        panel.outcome[cells] + 2 * panel.ends[cells], days["y"].replace(1, 3)
    )
    flow = [stage.subjects for stage in reference.audit.flow]
    assert (flow[0], sum(flow[:-1]), len(flow)) == (N, panel.n, 6)
    drug = tables["fills"].query("code != 'N02'").merge(tables["people"], how="left")
    late = drug["day"] > drug["left"]
    counts = [
        len(drug),
        drug["id"][drug["id"] < N].nunique(),
        (drug["id"] >= N).sum(),
        0,
        late.sum(),
    ]
    assert reference.matches().iloc[0, 2:].tolist() == counts


def test_records_on_the_grid_give_the_panel_of_their_visits():
    tables = database(1, grid=10)
    days = day_by_day(tables, grace=0)
    step = days.groupby(["id", days["t"] // 10 * 10 + 10])
    visits = step.first(skipna=False).assign(y=step["y"].max()).drop(columns="t").reset_index()
    roles = {"treatment": "a", "outcome": "y", "covariates": ["ldl", "since", "kidney"]}
    long = read_study(visits, Layout("id", "t", **roles, event=1, competing=2)).panel
    define = DEFINE | {"drug": DEFINE["drug"] | {"grace": 0}}
    assert_same_panel(study(tables, define=define, baseline=[], calendar=False).panel, long)


@pytest.mark.parametrize("moment", [35, 70])
def test_no_record_after_a_moment_changes_eligibility_or_history_before_it(tables, moment):
    other = database(moment)
    changed = {
        name: pd.concat([table[table["day"] <= moment], other[name][other[name]["day"] > moment]])
        for name, table in tables.items()
        if name != "people"
    }
    people, fresh = tables["people"], other["people"]
    redrawn = (people["left"] > moment) & (fresh["left"] > moment)
    changed["people"] = people.assign(
        **{c: fresh[c].where(redrawn, people[c]) for c in ("left", "died")}
    )
    zero = tables["diagnoses"].query("code in ['E11', 'E11.9']").groupby("id")["day"].min()
    early = zero[zero <= moment]
    one, two = (study(t, refine=False, calendar=False).panel for t in (tables, changed))
    one, two = (p.take(np.isin(p.ids, early.index.astype(str))) for p in (one, two))
    np.testing.assert_array_equal(one.ids, two.ids)
    np.testing.assert_array_equal(one.baseline, two.baseline)
    before = early[one.ids.astype(int)].to_numpy()[:, None] + 10 * np.arange(6) <= moment
    assert before.sum() >= 10
    for name in ("present", "treatment", "covariates"):
        np.testing.assert_array_equal(getattr(one, name)[before], getattr(two, name)[before])
    assert not np.array_equal(one.covariates, two.covariates, equal_nan=True)


def test_any_format_and_any_spelling_of_the_ids(tables, reference, tmp_path, monkeypatch):
    monkeypatch.setattr(arrow, "_PART", 100)
    dated = with_dates(tables)
    dated["fills"].assign(id=lambda t: t["id"].map("{:04}".format)).to_parquet(
        tmp_path / "f.parquet"
    )
    dated["labs"].astype({"id": float}).to_csv(tmp_path / "l.csv", sep=";", decimal=".")
    dated["diagnoses"]["day"] += pd.Timedelta(hours=15)  # the fills have dates alone
    files = {"fills": tmp_path / "f.parquet", "labs": tmp_path / "l.csv"}
    mixed = dated | files | {"diagnoses": pa.table(dated["diagnoses"][::-1])}
    assert_same_panel(study(mixed, every="10d").panel, reference.panel)


@pytest.fixture(scope="module")
def meds(tables, tmp_path_factory):
    """In the types of version 0.4 of the standard. One shard lacks the optional values."""
    folder, dated = tmp_path_factory.mktemp("meds"), with_dates(tables)
    people = dated.pop("people").assign(born=EPOCH - pd.Timedelta(days=3652.5), none=pd.NaT)
    marks = {"born": "MEDS_BIRTH", "died": "MEDS_DEATH", "joined": "COVER", "left": "UNCOVER"}
    parts = [people[["id"]].assign(day=people[c], code=code).dropna() for c, code in marks.items()]
    renewed = people[["id"]].assign(day=EPOCH + pd.Timedelta(days=40))
    parts += [renewed.assign(code="UNCOVER"), renewed.assign(code="COVER")]
    parts += [people[["id"]].assign(code=np.where(people["id"] % 2, "SEX//F", "SEX//M"))]
    fills = dated["fills"].loc[dated["fills"].index.repeat(dated["fills"]["days"] // 10)]
    events = pd.concat([*parts, fills, dated["labs"], dated["diagnoses"]]).query(f"id < {N}")
    kinds = {
        "subject_id": pa.int64(),
        "time": pa.timestamp("us"),
        "code": pa.string(),
        "numeric_value": pa.float32(),
    }
    events = events[["id", "day", "code", "result"]].set_axis(list(kinds), axis=1)
    for name, part in events.groupby(np.where(events["numeric_value"].isna(), "held_out", "train")):
        schema = pa.schema([*kinds.items()][: 3 + (name == "train")])
        (folder / "data" / name).mkdir(parents=True)
        pq.write_table(pa.Table.from_pandas(part, schema), folder / "data" / name / "0.parquet")
    return folder


def test_a_meds_folder_is_its_own_main_table(meds, tables, reference):
    define = {name: {"codes": entry["codes"]} for name, entry in DEFINE.items()}
    define["drug"] |= {"supply": "10d", "grace": "3d"}
    define |= {
        "deaths": {"codes": "MEDS_DEATH"},
        "joined": {"codes": "COVER"},
        "left": {"codes": "UNCOVER"},
    }
    options = DESIGN | {"define": define, "id": None, "baseline": ["age", "sex"]}
    panel = read_study(meds, Layout(**options)).panel
    assert_same_panel(panel, reference.panel, but=["baseline"])
    zero = tables["diagnoses"].query("code in ['E11', 'E11.9']").groupby("id")["day"].min()
    np.testing.assert_allclose(panel.baseline[:, 0], 10 + zero[panel.ids.astype(int)] / 365.25)
    np.testing.assert_array_equal(panel.baseline[:, 1], 1 - panel.ids.astype(int) % 2)
    said = read_study(meds, Layout(**options | {"stop": None})).audit.warnings
    assert any("followed to their last record. That assumes" in text for text in said)
    assert deepinc.check(meds).data["baseline"] == ["age", "SEX"]


def few(*records, **options):
    """Subject 0's rows of (day, code, value, end) from day 0 to 30, beside another who has all."""
    rows = [(0, *row) for row in records] + [
        (1, 5, code, 1 + k, 9) for k, code in enumerate("AAXY")
    ]
    table = pd.DataFrame(rows, columns=["id", "day", "code", "value", "end"])
    kinds = {"plain": {}, "values": {"value": "value"}, "doses": {"value": "value", "stop": "end"}}
    used = {"a": "plain", "x": "plain", "y": "plain"} | options.pop("kinds", {})
    layout = Layout(
        **{"id": "id", "stop": "stop", "every": 10, "treatment": "a", "outcome": "y"} | options,
        records={name: {"table": table, **CODED, **more} for name, more in kinds.items()},
        define={name: {"records": kind, "codes": name} for name, kind in used.items()},
    )
    return read_study(
        pd.DataFrame({"id": [0, 1], "stop": 30, "arm": [1, 0]}), layout, only=None
    ).panel


nan = np.nan


@pytest.mark.parametrize(
    ("records", "options", "treatment", "outcome"),
    [
        ([(10, "A", 1, 0), (30, "Y", 1, 0)], {}, [0, 1, 1], [0, 0, 1]),
        (
            [(0, "Y", 1, 0), (31, "Y", 1, 0), (nan, "Y", 1, 0)],
            {"treatment": "arm"},
            [1] * 3,
            [0] * 3,
        ),
        (
            [(3, "Y", 2, 0), (3, "Y", 3, 0), (20, "Y", 4, 0)],
            {"count_events": True},
            [0] * 3,
            [2, 3, 3],
        ),
        (
            [(3, "Y", 2, 0), (10, "Y", 3, 0), (21, "Y", 4, 0)],
            {"kinds": {"y": "values"}},
            [0] * 3,
            [3, nan, 4],
        ),
        (
            [(3, "Y", 2, 0), (12, "Y", 4, 0)],
            {"kinds": {"y": "values"}, "event": 4},
            [0] * 2,
            [0, 1],
        ),
        ([(14, "X", 1, 0), (15, "Y", 1, 0)], {"censored": "x"}, [0, 0], [0, nan]),
        ([(14, "X", 1, 0), (15, "Y", 1, 0)], {"competing": "x"}, [0, 0], [0, 0]),
        (
            [(0, "A", 2, 20), (10, "A", 5, 15)],
            {"kinds": {"a": "doses"}, "dose_unit": 1},
            [2, 5, 0],
            [0] * 3,
        ),
        (
            [(0, "A", 2, 10), (20, "A", 1, nan)],
            {"kinds": {"a": "doses"}, "doses": [0, 1, 2]},
            [2, 0, 1],
            [0] * 3,
        ),
        (
            [(-3, "A", 2, 0), (10, "A", 1, 0)],
            {"kinds": {"a": "values"}, "treated": 2},
            [1, 0, 0],
            [0] * 3,
        ),
    ],
)
def test_what_a_name_means(records, options, treatment, outcome):
    panel = few(*records, **options)
    assert panel.amount[0, : panel.length[0]].tolist() == treatment
    np.testing.assert_array_equal(panel.outcome[0, : panel.length[0]], outcome)


def test_definitions_stand_for_the_baseline_subgroups_and_only(tables):
    panel = study(tables, by="kidney", only="kidney", baseline=["ldl"], calendar=False).panel
    np.testing.assert_allclose(panel.baseline, panel.covariates[:, 0])
    np.testing.assert_array_equal(panel.group, panel.covariates[:, 0, 2])
    np.testing.assert_array_equal(panel.eligible, panel.covariates[..., 2] == 1)


def test_a_measure_is_read_at_the_steps_as_given(no_balance_check):
    tables = database(grid=10)
    options = settings(tables, outcome="ldl", competing=[], covariates=[], every=30, exclude=[])
    labs = pd.DataFrame(
        {"id": np.arange(N).repeat(160), "day": np.tile(np.arange(160), N), "code": "LDL"}
    )
    options["records"]["labs"]["table"] = labs.assign(result=labs["day"] + labs["id"] / 100)
    options["define"] = DEFINE | {"drug": {"records": "fills", "codes": "C10*", "supply": 15}}
    result = deepinc.fit(tables["people"].assign(left=159), **options | {"until": 30}, **LINEAR)
    panel = result._record.panel
    assert panel.parts > 1
    assert (panel.recorded == panel.reported).all()
    np.testing.assert_allclose(panel.outcome[:, -1], panel.covariates[:, 0, 0] + 30)
    assert result.tidy()["estimate"][1] == pytest.approx(panel.outcome[:, -1].mean())
    assert not any("skip" in text for text in result.warnings)
    rule = {"until": 60, "toward": "previous(ldl) > 0 and previous(time) == 30"}
    panel = deepinc.check(tables["people"].assign(left=159), **options | rule, folds=2).panel
    assert panel.parts > 1
    assert (panel.advice[..., 0] == np.repeat([-1, 1], panel.parts)).all()


@pytest.mark.parametrize(
    ("edit", "changes", "message"),
    [
        (
            {},
            {"define": DEFINE | {"mi": {"records": "diagnoses", "codes": "I22"}}},
            "Near codes are 'I22.1'",
        ),
        ({"labs": lambda t: t.assign(id=t["id"] + 75)}, {}, "'labs': Only 5 of the 82 ids"),
        (
            {"labs": lambda t: t.assign(day=EPOCH)},
            {},
            "'labs' are dates, but those of 'fills' are numbers",
        ),
        (
            {"fills": lambda t: t.assign(days=-t["days"])},
            {},
            "'fills': Column 'days' has a negative supply",
        ),
        ({"people": lambda t: pd.concat([t, t[:1]])}, {}, "has an id twice"),
        ({}, {"covariates": ["kidny"]}, "Did you mean 'kidney'?"),
        ({}, {"covariates": ["drug"]}, "'drug' is the treatment"),
        ({}, {"baseline": ["left"]}, "'left' is the stop column"),
        ({}, {"entry": "age"}, "neither define nor records"),
        ({}, {"lookback": 999}, "Nobody is eligible"),
        ({}, {"start": None}, "lookback counts from there"),
        ({}, {"define": {"mi": {"code": "I21"}}}, "Did you mean 'codes'?"),
        ({}, {"define": DEFINE | {"mi": DEFINE["mi"] | {"grace": 5}}}, "records have no length"),
        (
            {},
            {"records": None, "define": None, "competing": []},
            "Name those in records and define",
        ),
    ],
)
def test_bad_records_are_refused(tables, edit, changes, message):
    with pytest.raises(deepinc.InputError, match=re.escape(message)):
        study(tables | {name: change(tables[name]) for name, change in edit.items()}, **changes)


STUDY = """\
data:
  path: people.csv
  id: id
  start: joined
  stop: left
  records:
    fills: {table: fills.csv, time: day, code: code, supply: days}
    diagnoses: {table: diagnoses.csv, time: day, code: code}
  define:
    the drug (C10.x): {records: fills, codes: [C10*]}
    mi: {records: diagnoses, codes: [I21.0, I22*]}
  treatment: the drug (C10.x)
  outcome: mi
  baseline: [age]
  every: 20d
  until: 60d
learner: linear
"""


def test_from_a_folder_of_files_to_a_run_that_notices_a_change(cli, no_balance_check):
    Path("tables").mkdir()
    for name, table in with_dates(database(grid=10)).items():
        table.to_csv(f"tables/{name}.csv", index=False)
    printed = cli("check", *sorted(Path("tables").iterdir()))
    assert list(tables_in("tables")) == ["diagnoses", "fills", "labs", "people"]
    assert re.search(r"labs, commonest codes +V?LDL \(\d+\), V?LDL", printed)
    Path("proposed.yaml").write_text(printed[printed.index("data:") :])
    roles = ["treatment=c10aa", "outcome=died", "every=20d", "covariates=[ldl]", "folds=2"]
    checked = cli("check", "proposed.yaml", *roles, "define.c10aa.codes=[C10*]")
    assert re.search(r"\(time zero\)\n(.*\n)*.* c10aa +C10A.* \d0\n(.*\n)*and as steps", checked)

    Path("tables/study.yaml").write_text(STUDY)
    words = ["deltas=[2]", "folds=2", "draws=200", "jobs=1", "hydra.run.dir=run"]
    cli("fit", "tables/study.yaml", *words)
    assert "The treatment is the drug (C10.x) (C10*)" in Path("run/tables/protocol.csv").read_text()
    rates = pd.read_csv("run/tables/rates.csv")
    assert rates["events"].iloc[-1] == np.nansum(deepinc.load("run")._record.panel.outcome)
    assert "80 subjects, 3 steps" in cli("check", "run/config.yaml")
    with Path("tables/fills.csv").open("a") as file:
        file.write("3,2170-06-01,C10AA,10\n")  # too late to change the panel
    assert "other data" in cli("fit", "run/config.yaml", "hydra.run.dir=run", status=2)


def test_a_frame_of_records_is_not_saved_in_the_settings(tables):
    records = Layout(**settings(tables)).without_data().records
    assert [entry.get("table") for entry in records.values()] == ["YOUR_TABLE"] * 3 + [None]


@pytest.mark.usefixtures("no_balance_check")
def test_one_step_of_records_has_its_length_without_a_stop():
    ids = np.arange(80)
    tables = {"event": {"id": ids[::2], "t": 15}, "visit": {"id": ids, "t": 40}}
    records = {name: {"table": pd.DataFrame(rows), "time": "t"} for name, rows in tables.items()}
    people = pd.DataFrame({"id": ids, "a": ids // 2 % 2})
    roles = {"id": "id", "treatment": "a", "outcome": "event", "records": records, "every": 30}
    result = deepinc.fit(people, **roles, deltas=[1], folds=2, draws=100, learner="linear")
    assert result.average()["estimate"].item() == pytest.approx(0.5 * 15)


def test_censored_rows_of_an_event_table_get_a_warning_whose_remedy_is_right():
    people = pd.DataFrame({"id": range(90), "stop": 10, "a": np.arange(90) % 2})
    ends = pd.DataFrame({"id": range(90), "day": 5, "status": 1 * (np.arange(90) % 3 == 0)})
    roles = {"id": "id", "stop": "stop", "treatment": "a", "outcome": "ends", "every": 10}
    with pytest.warns(deepinc.DeepincWarning, match="which are censored"):
        deepinc.check(people, **roles, records={"ends": {"table": ends, "time": "day"}})
    twice = {"table": pd.concat([ends, ends]), "time": "day", "value": "status"}
    study = deepinc.check(people, **roles, records={"ends": twice}, event=[1])
    assert (np.nansum(study.panel.outcome), len(study.audit.warnings)) == (30, 1)  # no covariates
    assert deepinc.check([people, twice["table"]]).data["records"]["table_2"]["value"] == "status"
