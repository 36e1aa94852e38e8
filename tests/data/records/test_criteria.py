"""Criteria and definitions by expression, against the same records read one person at a time."""

import numpy as np
import pandas as pd
import pytest

import deepinc
from deepinc.data.build import read_study
from deepinc.data.layout import Layout

from databases import DEFINE, EPOCH, database, study, with_dates
from helpers import ROLES, balanced, read, said

TABLES = database()
NAMES = {
    "index": ("diagnoses", ["E11", "E11.9"]),
    "kidney": ("diagnoses", ["N18"]),
    "ldl": ("labs", ["LDL"]),
    "drug": ("fills", ["C10AA", "C10AB"]),
}


class Person:
    def __init__(self, row):
        self.row = row
        self.records = {
            name: TABLES[table].query(f"id == {row.id} and code in {codes}").sort_values("day")
            for name, (table, codes) in NAMES.items()
        }

    def days(self, name, now, window=np.inf):
        return {day for day in self.records[name]["day"] if now - window < day <= now}

    def ldl(self, now):
        return [np.nan, *self.records["ldl"].query("day <= @now")["result"]][-1]

    def time_zero(self, holds, entries=("index",)):
        days = sorted(day for name in entries for day in self.days(name, self.row.left - 1))
        return next((day for day in days if holds(self, day)), None)


PEOPLE = [Person(row) for row in TABLES["people"].itertuples()]


def time_zeros(tables=TABLES, **changes):
    """Everyone is followed to their `left`, so the days at risk give time zero."""
    people = tables["people"].assign(joined=0, ends=1)
    options = {"exclude": [], "lookback": None, "competing": [], "covariates": [], "baseline": []}
    options |= {"outcome": "ends", "event": 1, "every": 1, "until": 160, "calendar": False}
    panel = study(tables | {"people": people}, **options | changes).panel
    ids = panel.ids.astype(int)
    return dict(zip(ids, people["left"].to_numpy()[ids] - panel.length, strict=True))


@pytest.mark.parametrize(
    ("criterion", "holds"),
    [
        ("count(index, 15) >= 2", lambda p, t: len(p.days("index", t, 15)) >= 2),
        ("not within(ldl > 0, 10)", lambda p, t: not p.days("ldl", t, 10)),
        ("not ever(drug)", lambda p, t: not p.days("drug", t - 1)),
        ("3 < ldl * 2 - 1 <= 14", lambda p, t: 3 < p.ldl(t) * 2 - 1 <= 14),
        ("time_since(ldl > 0) < 8", lambda p, t: p.days("ldl", t, 8)),
        ("age / 10 > 6 or kidney", lambda p, t: p.row.age > 60 or p.days("kidney", t)),
    ],
)
def test_time_zero_is_the_first_entry_at_which_the_criterion_holds(criterion, holds):
    expected = {p.row.id: t for p in PEOPLE if (t := p.time_zero(holds)) is not None}
    assert 5 < len(expected) < len(time_zeros())
    assert time_zeros(eligible=criterion) == expected


def test_an_entry_may_be_any_of_several_records_or_an_expression():
    either = {p.row.id: p.time_zero(lambda *_: True, ("index", "kidney")) for p in PEOPLE}
    assert time_zeros(entry=["index", "kidney"]) == {k: t for k, t in either.items() if t}
    twice = "count(index, 15) >= 2"
    define = DEFINE | {"confirmed": twice}
    assert time_zeros(entry="confirmed", define=define) == time_zeros(eligible=twice)


def test_each_criterion_has_a_row_in_the_flow_and_one_that_nobody_meets_is_named():
    table = balanced(60).assign(age=lambda t: 20 + t["id"], site=lambda t: t["id"] % 3)
    flow = read(table, eligible={"adult": "age >= 30", "site": "site != 0"}).audit.flow
    removed = {stage.what: stage.subjects for stage in flow}
    assert [n for label, n in removed.items() if "adult" in label or "site" in label] == [-10, -16]
    text = said(table, eligible={"adult": "age >= 30", "young": "age < 25"})
    assert "Nobody is eligible" in text
    assert "young" in text


def test_age_comes_from_a_date_or_a_year_of_birth():
    tables = with_dates(TABLES)
    people = tables["people"].drop(columns="age")
    people["born"] = EPOCH - pd.to_timedelta(3000 + 200 * people["id"], "D")
    options = {"born": "born", "lookback": "20d", "every": "10d", "until": "60d", "refine": False}
    options |= {"define": DEFINE | {"drug": DEFINE["drug"] | {"grace": "3d"}}}
    first = {p.row.id: p.time_zero(lambda *_: True) for p in PEOPLE}
    for born, slack in ((people["born"], 0.01), (people["born"].dt.year, 0.51)):
        panel = study(tables | {"people": people.assign(born=born)}, **options).panel
        ages = [(3000 + 200 * k + first[k]) / 365.25 for k in panel.ids.astype(int)]
        np.testing.assert_allclose(panel.baseline[:, 0], ages, atol=slack)


def test_criteria_read_the_rows_before_time_zero_in_visits_and_in_spells():
    table = balanced(80, 5).assign(time=lambda t: t["time"] - 3, event=0)
    table.loc[table.index % 15 == 14, "event"] = 1
    wide = table.pivot(index="id", columns="time")
    met = (wide["a"][-1] == 0) & ((wide["x"][[-1, 0]] > 0).any(axis=1))
    spells = table.assign(stop=table["time"] + 1)
    shape = {"time": None, "start": "time", "stop": "stop", "outcome": "event", "every": 1}
    criteria = {"new": "not a", "high": "x > 0 or previous(x) > 0"}
    layout = Layout(**ROLES | shape, eligible=criteria)
    assert set(read_study(spells, layout).panel.ids.astype(int)) == set(met.index[met])
    visits = read(table.query("time >= 0"), eligible="x > 0 and not previous(a)").panel
    assert set(visits.ids.astype(int)) == set(wide.index[wide["x"][0] > 0])


def test_a_definition_that_refers_to_itself_is_refused():
    with pytest.raises(deepinc.InputError, match=r"refers to itself \((p -> q -> p|q -> p -> q)"):
        study(TABLES, define=DEFINE | {"p": "q or kidney", "q": "not p"}, eligible="p")


def random_expression(rng, depth):
    values = ["ldl", "age", "1", "0", "4.5", "1e999", "time_since(kidney)", "count(index, 20)"]
    conditions = ["kidney", "drug", "index", "mi", "true"]
    if depth == 0:
        number = f"{rng.choice(values)} {rng.choice([*'+-*/'])} {rng.choice(values)}"
        return rng.choice([rng.choice(conditions), f"{number} > {rng.choice(values)}"])
    forms = ["not ({})", "({}) and ({})", "({}) or ({})", "({}) if ({}) else ({})", "ever({})"]
    forms += ["previous({})", "within({}, 12)", "count({}, 30) >= 2", "2 < time_since({}) <= 25"]
    return rng.choice(forms).format(*(random_expression(rng, depth - 1) for _ in range(3)))


def test_no_criterion_reads_past_time_zero_and_any_text_gives_a_cohort_or_an_input_error():
    rng, other, moment, compared = np.random.default_rng(0), database(5), 42, 0
    changed = TABLES | {
        name: pd.concat([table[table["day"] <= moment], other[name].query(f"day > {moment}")])
        for name, table in TABLES.items()
        if name != "people"
    }
    for trial in range(40):
        text = [*random_expression(rng, trial % 4)]
        if trial % 5 == 4:
            text[rng.integers(len(text))] = rng.choice([*"()'`,-*d", ""])
        design = {"eligible": "".join(text)}
        if trial % 2:
            design = {
                "entry": "it",
                "define": DEFINE | {"it": f"ever(index) and ({''.join(text)})"},
            }
        try:
            zeros = [time_zeros(tables, **design) for tables in (TABLES, changed)]
        except deepinc.InputError:
            continue
        one, two = ({k: t for k, t in found.items() if t <= moment} for found in zeros)
        assert one == two, design
        compared += len(one) > 3
    assert compared >= 15
