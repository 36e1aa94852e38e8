"""A small database of fills, tests and diagnoses, and a study of it."""

import numpy as np
import pandas as pd

from deepinc.data.build import read_study
from deepinc.data.layout import Layout

N, EPOCH = 80, pd.Timestamp("2170-01-01")  # shifted, as MIMIC's dates are
CODED = {"time": "day", "code": "code"}
DEFINE = {
    "drug": {"records": "fills", "codes": ["c10*"], "grace": 3},
    "ldl": {"records": "labs", "codes": ["LDL"]},
    "index": {"records": "diagnoses", "codes": ["E11*"]},
    "kidney": {"records": "diagnoses", "codes": ["N18"]},
    "mi": {"records": "diagnoses", "codes": ["I21.0", "I22*"]},
}
DESIGN = {"id": "id", "start": "joined", "stop": "left", "entry": "index", "lookback": 20}
DESIGN |= {"exclude": ["drug", "mi"], "treatment": "drug", "outcome": "mi", "competing": ["deaths"]}
DESIGN |= {"covariates": ["ldl", "kidney"], "baseline": ["age"], "define": DEFINE}
DESIGN |= {"every": 10, "until": 60}


def database(seed=0, grid=1):
    """Few days, so that records often share one."""
    rng = np.random.default_rng(seed)

    def records(count, codes, low=0, high=130):
        days = rng.integers(low // grid, high // grid, count) * grid
        return pd.DataFrame(
            {"id": rng.integers(0, N + 2, count), "day": days, "code": rng.choice(codes, count)}
        )

    people = pd.DataFrame(
        {"id": range(N), "joined": rng.integers(0, 2, N) * 10, "age": rng.integers(40, 80, N)}
    )
    people["left"] = rng.integers(50 // grid, 160 // grid, N) * grid
    people["died"] = people["left"].where(rng.random(N) < 0.3)
    labs = records(8 * N, ["LDL", "VLDL"]).drop_duplicates(["id", "day", "code"])
    diagnoses = [
        records(2 * N, ["E11.9", "E11"], 20, 60),
        records(N, ["N18", "I21.0", "I22.1", "I21x0"], 20),
    ]
    return {
        "people": people,
        "fills": records(3 * N, ["C10AA", "C10AB", "N02"], 30).assign(
            days=lambda t: rng.choice([10, 20], len(t))
        ),
        "labs": labs.assign(result=rng.integers(4, 40, len(labs)) / 4),
        "diagnoses": pd.concat(diagnoses, ignore_index=True),
    }


def settings(tables, **changes):
    records = {
        "fills": {"table": tables["fills"], **CODED, "supply": "days"},
        "labs": {"table": tables["labs"], **CODED, "value": "result"},
        "diagnoses": {"table": tables["diagnoses"], **CODED},
        "deaths": {"time": "died"},
    }
    return DESIGN | {"records": records} | changes


def study(tables, by=None, only=None, **changes):
    return read_study(tables["people"], Layout(**settings(tables, **changes)), by, only)


def with_dates(tables):
    def dated(table):
        days = table.columns.intersection(["day", "joined", "left", "died"])
        return table.assign(**{c: EPOCH + pd.to_timedelta(table[c], "D") for c in days})

    return {name: dated(table) for name, table in tables.items()}
