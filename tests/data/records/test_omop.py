"""OMOP folders, and definitions whose codes are in a file."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import yaml

import deepinc
from deepinc.data.build import read_study
from deepinc.data.layout import Layout
from deepinc.data.shapes.records.omop import as_records, is_omop
from deepinc.data.shapes.records.scan import matcher_of, pattern_of, unmatched_codes
from deepinc.errors import InputError

N, EPOCH = 120, pd.Timestamp("2010-01-01")
STATIN, TABLET, CAPSULE, ASPIRIN, UNUSED = 100, 101, 102, 110, 120
DIABETES, TYPE_2, INFARCT, COUGH, LDL, MMOL, MG = 200, 201, 210, 220, 300, 400, 401
NAMES = {STATIN: "Statin", TABLET: "Statin tablet", CAPSULE: "Statin capsule", ASPIRIN: "Aspirin"}
NAMES |= {UNUSED: "Unused drug", DIABETES: "Diabetes", TYPE_2: "Diabetes, type 2", COUGH: "Cough"}
NAMES |= {INFARCT: "Heart attack", LDL: "LDL", MMOL: "mmol/L", MG: "mg/dL"}
SOURCES = {DIABETES: "E14", TYPE_2: "E11.9", INFARCT: "I214", COUGH: "0786"}
DESIGN = {"entry": "diabetes", "lookback": "20d", "exclude": ["drug", "mi"], "treatment": "drug"}
DESIGN |= {"outcome": "mi", "competing": ["death"], "covariates": ["ldl"], "baseline": ["sex"]}
DESIGN |= {"every": "10d", "until": "60d", "refine": False}
DEFINE = {
    "drug": {"concepts": ["sTaTiN"], "grace": "3d"},
    "diabetes": {"concepts": [DIABETES]},
    "mi": {"records": "CONDITION_OCCURRENCE", "codes": ["i21.4"]},
    "ldl": {"concepts": LDL},
}


def dates(days):
    return EPOCH + pd.to_timedelta(days, "D")


@pytest.fixture(scope="module")
def plain():
    """A database as ordinary dated tables. The last two ids belong to nobody."""
    rng = np.random.default_rng(0)

    def records(count, codes, low, high):
        person, days = rng.integers(0, N + 2, count), rng.integers(low, high, count)
        return pd.DataFrame({"id": person, "date": dates(days), "code": rng.choice(codes, count)})

    people = pd.DataFrame({"id": range(N), "sex": rng.choice(["female", "male"], N)})
    people = people.assign(start=EPOCH, stop=dates(rng.integers(70, 160, N)))
    deaths = people.loc[::5, ["id", "stop"]].rename(columns={"stop": "date"})
    later = people[1:9:5].assign(start=dates(300), stop=dates(400))
    fills = records(2 * N, [TABLET, CAPSULE, ASPIRIN], 30, 130)
    fills["days"] = rng.choice([1, 10, 20], len(fills))
    fills["end"] = fills["date"] + pd.to_timedelta(fills["days"], "D")
    labs = records(5 * N, [LDL], 0, 130).drop_duplicates(["id", "date"])
    diagnoses = [records(2 * N, [DIABETES, TYPE_2], 20, 60), records(N, [INFARCT, COUGH], 30, 130)]
    return {
        "people": pd.concat([people, later], ignore_index=True),
        "deaths": deaths,
        "fills": fills,
        "labs": labs.assign(value=rng.integers(4, 40, len(labs)) / 4),
        "diagnoses": pd.concat(diagnoses, ignore_index=True),
    }


@pytest.fixture(scope="module")
def tables(plain):
    """The same database in the model's tables."""
    people, fills, labs = plain["people"].drop_duplicates("id"), plain["fills"], plain["labs"]
    periods, diagnoses = plain["people"], plain["diagnoses"]
    unended = np.arange(len(fills)) % 3 == 0
    columns = {
        "person": {
            "person_id": people["id"],
            "gender_concept_id": people["sex"].map({"male": 8507, "female": 8532}),
            "year_of_birth": 1940 + people["id"] % 30,
            "race_concept_id": 8515 + people["id"] % 3,
        },
        "observation_period": {
            "person_id": periods["id"] * 1.0,
            "observation_period_start_date": periods["start"],
            "observation_period_end_date": periods["stop"],
        },
        "death": {"person_id": plain["deaths"]["id"], "death_date": plain["deaths"]["date"]},
        "drug_exposure": {
            "person_id": fills["id"],
            "drug_concept_id": fills["code"],
            "drug_exposure_start_date": fills["date"],
            "drug_exposure_end_date": (fills["end"] - pd.Timedelta(days=1)).mask(unended),
            "days_supply": fills["days"].where(unended, 99).replace(1, np.nan),
        },
        "condition_occurrence": {
            "person_id": diagnoses["id"],
            "condition_concept_id": diagnoses["code"],
            "condition_start_date": diagnoses["date"],
            "condition_end_date": "never read",
            "condition_source_value": diagnoses["code"].map(SOURCES),
        },
        "measurement": {
            "person_id": labs["id"],
            "measurement_concept_id": LDL,
            "measurement_date": labs["date"],
            "value_as_number": labs["value"],
            "unit_concept_id": MMOL,
        },
        "concept": {
            "concept_id": [*NAMES],
            "concept_name": [*NAMES.values()],
            "concept_code": [*NAMES.values()],
        },
        "concept_ancestor": {
            "ancestor_concept_id": np.array([STATIN, STATIN, DIABETES], float),
            "descendant_concept_id": [TABLET, CAPSULE, TYPE_2],
        },
    }
    return {name: pd.DataFrame(table) for name, table in columns.items()}


@pytest.fixture(scope="module")
def parquet(tables, tmp_path_factory):
    folder = tmp_path_factory.mktemp("omop")
    for name, table in tables.items():
        if name == "drug_exposure":
            (folder / name).mkdir()
            table[:100].to_parquet(folder / name / "part-0.parquet")
            table[100:].to_parquet(folder / name / "part-1.parquet")
        else:
            table.to_parquet(folder / f"{name}.parquet")
    header = pd.DataFrame({"column0": ["PERSON_ID"], "column1": ["DEVICE_CONCEPT_ID"]})
    header.to_parquet(folder / "device_exposure.parquet")
    (folder / "cost.parquet").write_text("broken")
    return folder


@pytest.fixture
def edited(parquet, tmp_path):
    """Makes a copy of the folder, in which a table given as None is absent."""

    def edit(**changes):
        folder = shutil.copytree(parquet, tmp_path / "edited", dirs_exist_ok=True)
        for name, table in changes.items():
            shutil.rmtree(folder / name, ignore_errors=True)
            (path := folder / f"{name}.parquet").unlink(missing_ok=True)
            if isinstance(table, str):
                path.write_text(table)
            elif table is not None:
                table.to_parquet(path)
        return folder

    return edit


def converted(folder, define=None, texts=(), **changes):
    settings = DESIGN | {"define": DEFINE | (define or {})} | changes
    lists = ("competing", "covariates", "baseline", "codes")
    named = [settings["outcome"], *(name for key in lists for name in settings.get(key, ()))]
    return as_records(folder, Layout(**settings), [*named, *texts])


def keys(folder, **changes):
    return [finding.key for finding in converted(folder, **changes)[2]]


@pytest.fixture(scope="module")
def expected(plain):
    coded = {"time": "date", "code": "code"}
    records = {
        "fills": {"table": plain["fills"], **coded, "stop": "end", "last_day": False},
        "labs": {"table": plain["labs"], **coded, "value": "value"},
        "diagnoses": {"table": plain["diagnoses"], **coded},
        "death": {"table": plain["deaths"], "time": "date"},
    }
    define = {
        "drug": {"records": "fills", "codes": [TABLET, CAPSULE], "grace": "3d"},
        "diabetes": {"records": "diagnoses", "codes": [DIABETES, TYPE_2]},
        "mi": {"records": "diagnoses", "codes": [INFARCT]},
        "ldl": {"records": "labs"},
    }
    layout = Layout("id", start="start", stop="stop", records=records, define=define, **DESIGN)
    return read_study(plain["people"], layout).panel


@pytest.mark.parametrize("form", ["parquet", "csv"])
def test_the_panel_is_that_of_ordinary_dated_tables(form, parquet, tables, expected, tmp_path):
    folder = parquet if form == "parquet" else tmp_path
    if form == "csv":
        for name, table in tables.items():
            table.rename(columns=str.upper).to_csv(folder / f"{name.upper()}.csv", index=False)
        (folder / "OBSERVATION.csv").write_text("PERSON_ID,OBSERVATION_CONCEPT_ID\n")
    assert is_omop(folder)
    main, layout, findings, notes = converted(folder)
    panel = read_study(main, layout).panel
    assert panel.n == expected.n > 50
    assert panel.arrays().keys() == expected.arrays().keys()
    for name, array in expected.arrays().items():
        np.testing.assert_array_equal(panel.arrays()[name], array, name)
    assert findings == []
    assert any(note.startswith("'drug' is Statin (100)") for note in notes)


def test_other_tables_are_no_omop_folder_and_have_no_concepts(plain, tmp_path):
    for name in ("person", "measurement", "death"):
        (tmp_path / f"{name}.csv").touch()
    assert not any(map(is_omop, (tmp_path, tmp_path / "person.csv", plain["people"])))
    records = {"fills": {"table": plain["fills"], "time": "date"}}
    roles = {"start": "start", "stop": "stop", "treatment": "drug", "outcome": "sex"}
    layout = Layout("id", records=records, define={"drug": {"concepts": 1}}, **roles)
    with pytest.raises(InputError, match="concepts needs an OMOP folder"):
        read_study(plain["people"], layout)


def test_birth_dates_and_sexes_are_filled_in(tables, edited):
    person = tables["person"][:4].assign(
        birth_datetime=["1950-03-04 10:30:00", None, None, None],
        month_of_birth=[1, 2, 2, None],
        day_of_birth=[1, 9, None, None],
        gender_concept_id=[8507, 0, 0, 8521],
        gender_source_value=["F", "F", None, "X"],
    )
    folder = edited(person=pd.concat([person, tables["person"][4:]]))
    main = converted(folder)[0].drop_duplicates("person_id")[:4]
    born = ["1950-03-04", "1941-02-09", "1942-02-15", "1943-07-01"]
    assert main["born"].astype(str).tolist() == born
    assert main["sex"].fillna("").tolist() == ["male", "female", "", "other"]


def test_a_broken_column_matters_only_if_it_is_used(tables, edited):
    folder = edited(person=tables["person"].assign(year_of_birth="withheld"))
    assert "born" not in converted(folder)[0]
    with pytest.raises(InputError, match="PERSON: Column 'year_of_birth'"):
        converted(folder, baseline=["age"])


def test_a_broken_table_matters_only_if_it_is_used(edited):
    folder = edited(observation="broken")
    assert keys(folder) == ["table_not_searched"]
    with pytest.raises(InputError, match="In the OMOP table OBSERVATION"):
        converted(folder, covariates=["observation"])
    with pytest.raises(InputError, match=r"not all can be read.*MEASUREMENT"):
        converted(edited(measurement="broken"))


def test_codes_have_names_and_lack_the_treatment_and_the_entry(parquet):
    main, layout, _, _ = converted(parquet, codes=["condition_occurrence", "DRUG_EXPOSURE"])
    codes = read_study(main, layout).panel.codes
    assert {*codes.names[codes.code]} == {"Aspirin (110)", "Cough (220)"}


def test_a_whole_table_is_loaded_only_if_it_is_mentioned(parquet):
    texts = ["count(Measurement, 1y) > 2 and sex != 'drug_exposure'"]
    assert {*converted(parquet, texts=texts)[1].records} == {*DEFINE, "death", "measurement"}


def test_codes_match_source_values_or_whole_concept_ids(parquet):
    define = {"mi": {"records": "condition_occurrence", "codes": ["0786", INFARCT, "20*"]}}
    _, layout, findings, _ = converted(parquet, define)
    assert {*layout.records["mi"]["table"]["concept"]} == {"Cough (220)", "Heart attack (210)"}
    assert [finding.key for finding in findings] == ["unmatched_code"]
    assert "'20*'" in findings[0].text


def test_deaths_are_dropped_if_there_are_none_and_questioned_if_unnamed(parquet, tables, edited):
    assert keys(parquet, competing=[]) == ["deaths_as_leaving"]
    late = tables["death"].assign(death_date=lambda t: t["death_date"] + pd.Timedelta(days=1))
    assert keys(edited(death=late)) == ["deaths_after_observation"]
    folder = edited(death=tables["death"][:0])
    _, layout, findings, notes = converted(folder)
    assert (layout.competing, findings) == ((), [])
    assert any("dropped from competing" in note for note in notes)
    with pytest.raises(InputError, match="records no deaths"):
        converted(folder, texts=["mi or death"])


def test_without_a_vocabulary_concepts_are_bare_ids(edited):
    folder = edited(concept=None, concept_ancestor=None)
    assert keys(folder, define={"drug": {"concepts": TABLET}}) == ["no_concept_ancestor"]
    with pytest.raises(InputError, match="Add CONCEPT_ANCESTOR"):
        converted(folder, {"drug": {"concepts": STATIN}})
    with pytest.raises(InputError, match="cannot be looked up"):
        converted(folder)


@pytest.mark.parametrize(
    ("definition", "message"),
    [
        ({"concepts": UNUSED}, r"Nobody has a record of 'drug', which is Unused drug \(120\)"),
        ({"concepts": "Statni"}, "No concept is called 'Statni'. Did you mean 'statin'"),
        ({"concepts": STATIN, "records": "drug_era"}, "DRUG_ERA, which is not in the folder"),
        ({"concepts": STATIN, "records": "drug_exposures"}, "Did you mean 'drug_exposure'"),
        ({"codes": "C10*"}, "the table to select from"),
        ({"codes": "C10*", "records": "drug_exposure"}, "no column 'drug_source_value'"),
    ],
)
def test_a_definition_that_selects_nothing_is_refused(definition, message, parquet):
    with pytest.raises(InputError, match=message):
        converted(parquet, {"drug": definition})


def test_doubtful_definitions_get_a_finding(parquet, tables, edited):
    assert keys(parquet, define={"drug": {"concepts": [STATIN, UNUSED]}}) == ["unmatched_concept"]
    assert keys(parquet, define={"drug": {"concepts": [STATIN, COUGH]}}) == ["drugs_among_events"]
    folder = edited(
        drug_exposure=tables["drug_exposure"].assign(drug_exposure_end_date=EPOCH, days_supply=0),
        concept=tables["concept"].replace("Aspirin", "Statin"),
    )
    _, layout, findings, _ = converted(folder)
    assert [finding.key for finding in findings] == ["ambiguous_concept", "end_before_start"]
    drug = layout.records["drug"]["table"]
    assert drug["end_date"].equals(drug["date"])


def test_units_are_converted_by_their_symbols(tables, edited, expected):
    labs = tables["measurement"].copy()
    labs.loc[::2, "unit_concept_id"] = MG
    labs.loc[::2, "value_as_number"] *= 4
    define = {"ldl": {"concepts": LDL, "convert": ["mg/dL * 0.25"]}}
    panel = read_study(*converted(edited(measurement=labs), define)[:2]).panel
    np.testing.assert_array_equal(panel.covariates, expected.covariates)


def test_a_study_keeps_its_own_records_supplies_and_readings(parquet, plain):
    own = {"table": plain["fills"], "id": "id", "time": "date", "code": "code"}
    main, layout, _, _ = converted(
        parquet,
        {"aspirin": {"codes": ASPIRIN}, "drug": {"concepts": STATIN, "supply": "200d"}},
        records={"pharmacy": own, "drug": {"same_day": "together"}},
        covariates=["aspirin"],
        baseline=["race_concept_id"],
    )
    assert layout.records["drug"]["same_day"] == "together"
    assert layout.categorical == ("race_concept_id",)
    study = read_study(main, layout)
    assert ("aspirin", "pharmacy") in [match[:2] for match in study.audit.cutting.matches]
    stops = np.diff(study.panel.treatment.astype(int), axis=1) < 0
    assert study.panel.treatment.any()
    assert not (stops & study.panel.present[:, 1:]).any()


def test_a_study_with_its_own_id_start_and_stop_needs_no_periods(tables, edited):
    person = tables["person"].assign(joined=EPOCH, left=dates(160))
    person["mrn"] = "p" + person["person_id"].astype(str)
    folder = edited(person=person, observation_period=None)
    main, layout, _, _ = converted(folder, id="mrn", start="joined", stop="left")
    assert read_study(main, layout).panel.n > 50
    with pytest.raises(InputError, match="OBSERVATION_PERIOD: It is absent"):
        converted(folder)


def test_check_describes_the_folder_and_proposes_a_study_that_can_be_read(parquet):
    proposal = deepinc.check(parquet)
    for text in ("Statin tablet (101)", "Cough (220)", "LDL (300)", "are only examples"):
        assert text in str(proposal)
    data = yaml.safe_load(proposal.study_file())["data"]
    main, layout, _, _ = as_records(data.pop("path"), Layout(**data), data["competing"])
    assert read_study(main, layout).panel.treatment.any()


def test_check_says_when_it_has_no_example(edited):
    assert "No example study" in str(deepinc.check(edited(drug_exposure=None)))


def codes_in(path, kind="codes"):
    return Layout(define={"x": {kind: path}}).define["x"][kind]


@pytest.mark.parametrize(
    ("name", "text", "encoding"),
    [
        ("a.txt", "0042\r\n\r\n I21* \r\n0042\r\n", "utf-8-sig"),
        ("a.csv", "Code\n0042\nI21*", "utf-8-sig"),
        ("a.CSV", 'term,ICD-10\n"Heart, acute",0042\nCœur,I21*\n', "cp1252"),
        ("a.csv", "concept_id;Concept Code\n1;0042\n2;I21*\n", "utf-8"),
        ("a.tsv", "read_code\tterm\n0042\ta, b\nI21*\n", "utf-16"),
    ],
)
def test_codes_are_read_from_a_file(name, text, encoding, tmp_path):
    (tmp_path / name).write_bytes(text.encode(encoding))
    assert codes_in(tmp_path / name) == codes_in([str(tmp_path / name)]) == ["0042", "I21*"]


def test_concepts_are_read_from_a_file_and_a_run_keeps_them(tmp_path):
    (names := tmp_path / "names.txt").write_text("Diabetes, type 2\n100\n")
    (table := tmp_path / "set.csv").write_text("Id,Name,Concept ID,Exclude\n7,Statin,100,false\n")
    assert codes_in(names, "concepts") == ["Diabetes, type 2", "100"]
    layout = Layout(define={"x": {"concepts": table}}).without_data()
    assert json.dumps(layout.define) == '{"x": {"concepts": ["100"]}}'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "cannot be read"),
        ("code\n\n", "holds no codes"),
        ("I21,Infarct\n", "does not show which"),
        ("icd9,icd10\n410,I21\n", "does not show which"),
        ("term,code\nHeart, acute,I21\n", "more cells than its header"),
        ("code,isExcluded\nI21,TRUE\n", "as excluded"),
        ('code\n"I21\nI22\n', "Check its quotes"),
    ],
)
def test_an_unclear_file_of_codes_is_refused(text, message, tmp_path):
    if text is not None:
        (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=rf"define\.x\.codes names the file .*{message}"):
        codes_in(tmp_path / "a.csv")


def test_long_lists_of_codes_match_as_their_pattern_does():
    codes = [*(f"a{k}" for k in range(0, 600, 2)), "B1*", "*.9", "c*d", "none*"]
    recorded = [*(f"{letter}{k}" for letter in "Ab" for k in range(500)), "E11.9", "CxD", "cdx"]
    assert [*filter(matcher_of(codes), recorded)] == [
        *filter(pattern_of(codes).fullmatch, recorded)
    ]
    absent = [*(f"a{k}" for k in range(500, 600, 2)), "none*"]
    assert unmatched_codes(codes, recorded, matcher_of) == absent


def test_criteria_read_age_and_sex_from_the_table_of_persons(parquet, plain):
    design = DESIGN | {"define": DEFINE, "baseline": ["age", "sex"], "folds": 2}
    everyone = deepinc.check(parquet, **design).panel
    age = everyone.baseline[:, everyone.baseline_names.index("'age'")]
    limit = float(np.median(age).round(3))
    older = deepinc.check(parquet, **design, eligible=f"age > {limit} and sex == 'female'").panel
    women = plain["people"].query("sex == 'female'")["id"].astype(str)
    assert set(older.ids) >= set(everyone.ids[age > limit + 0.01]) & set(women) != set()
    assert set(older.ids) <= set(women)
    assert older.baseline[:, older.baseline_names.index("'age'")].min() > limit
