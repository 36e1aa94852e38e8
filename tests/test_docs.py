"""Runs the commands and examples of the README and the docs, at small sizes."""

import json
import re
import shlex
from dataclasses import fields
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import deepinc
from deepinc.data.build import read_study
from deepinc.data.io.public import load_public
from deepinc.data.layout import Layout
from deepinc.encoders import Transformer
from deepinc.learners.options import Design, Training
from deepinc.results.participants import unadjusted_risk
from deepinc.settings import Settings

from databases import DEFINE, EPOCH, database, study, with_dates
from helpers import LINEAR, ROLES, balanced, simulate

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SMALL = {
    "fit": ["folds=2", "trainer.max_epochs=1", "draws=200", "data.n=200", "jobs=1"],
    "study": [
        "studies=2",
        "n=100",
        "draws=200",
        "folds=2",
        "population=1000",
        "trainer.max_epochs=1",
        "jobs=1",
    ],
    "estimate": ["jobs=1"],
    "pretrain": ["data.n=100", "trainer.steps=2"],
}
FIT = partial(deepinc.fit, folds=2, trainer={"max_epochs": 1}, refine=False)
NEURAL = {"README.md", "runs.md", "sweeps.md", "toolkit.md"}  # the other pages need no network
pytestmark = pytest.mark.usefixtures("no_balance_check")


@pytest.fixture
def tables(cli):
    """The readers' own files."""
    visits = simulate("clinic", 200, steps=3)[0].rename(
        columns={"subject": "id", "outcome": "score"}
    )
    visits.to_csv("visits.csv", index=False)
    wide = visits.assign(C=visits["score"].notna()).pivot(index="id", columns="visit")
    named = {
        f"{new}_{t}": wide[old, t]
        for new, old in (("A", "treated"), ("L", "pressure"), ("C", "C"))
        for t in (1, 2, 3)
    }
    pd.DataFrame(named | {"W": wide["age", 1], "Y": wide["score", 3]}).to_csv("wide.csv")


def shrunk(words, learner):
    """The same command, smaller. Slurm's config is only composed, since there is no cluster."""
    small = SMALL.get(words[0], [])
    small = small + ["hydra.sweeper.n_trials=2"] * ("hydra/sweeper=search" in words)
    small = small + ["hydra.launcher.n_jobs=1"] * ("hydra/launcher=local" in words)
    small = small + ["data.refine=false"] * (words[0] in ("fit", "check"))
    small = small + [f"learner={learner}"] * (
        words[0] in ("fit", "study") and learner != "ensemble"
    )
    small = small + ["scenario=single", "encoder=gru"] * ("experiment=ablation" in words)
    small = small + ["data.scenario=single", "deltas=[2]"] * (words[0] == "fit" and "-m" in words)
    small = small + ["encoder.hidden=16"] * ("encoder.hidden=16,64" in words)
    names = {word.split("=")[0] for word in small}
    words = [word for word in words if word.split("=")[0] not in names] + small
    if "hydra/launcher=slurm" in words:
        return [word for word in words if word != "-m" and "," not in word] + ["--cfg", "hydra"]
    return words


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, cli, tables, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    learner = "ensemble" if page.name in NEURAL else "sparse"
    monkeypatch.setattr(deepinc, "fit", partial(FIT, learner=learner))
    text, names = page.read_text(encoding="utf-8"), {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if file := re.match(r"# (\S+\.(?:py|yaml))\n", code):
            Path(file[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(file[1]).write_text(code)
        elif language == "python" and page.name != "heart.md":  # which is the notebook's code
            exec(code, names)
        elif language == "sh":
            for line in code.replace("\\\n", "").splitlines():
                program, *words = shlex.split(line.removeprefix("PYTHONPATH=. "), comments=True)
                if program == "deepinc":
                    cli(*shrunk(words, learner))
                elif program == "tensorboard":
                    assert list(Path(words[-1]).rglob("events.out.tfevents.*"))
                else:  # test_scripts.py runs the experiments, and CI the set-up
                    assert (ROOT / (words[0] if program == "python" else program)).is_file()
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_notebook_runs_and_is_its_page(cli, monkeypatch):
    monkeypatch.setattr(deepinc, "fit", partial(FIT, learner="sparse"))
    cells = json.loads((ROOT / "docs/heart.ipynb").read_text(encoding="utf-8"))["cells"]
    code, names = ["".join(c["source"]) for c in cells if c["cell_type"] == "code"], {}
    for cell in code:
        exec(cell, names)
    assert 0.45 < names["result"].tidy().query("delta == 1")["estimate"].iloc[-1] < 0.65
    page = (ROOT / "docs/heart.md").read_text(encoding="utf-8")
    assert code == re.findall(r"```python\n(.*?)\n```", page, re.DOTALL)


def test_the_cohort_of_the_tutorial_on_records_has_the_risk_of_rs_survfit():
    page = (ROOT / "docs/nafld.md").read_text(encoding="utf-8")
    data = yaml.safe_load(re.findall(r"```yaml\n(.*?)```", page, re.DOTALL)[0])["data"]
    panel = read_study(load_public(data.pop("dataset")), Layout(**data)).panel
    survfit = [float(cell) for cell in re.findall(r"`survfit` \|(.*)\|", page)[0].split("|")]
    assert panel.n == 2736
    np.testing.assert_allclose(unadjusted_risk(panel)[panel.reported], survfit, atol=1e-4)


def test_every_setting_is_explained():
    text = (ROOT / "docs" / "settings.md").read_text(encoding="utf-8")
    for prefix, kind in (
        ("", Layout),
        ("", Settings),
        ("trainer.", Training),
        ("network.", Design),
        ("encoder.", Transformer),
    ):
        assert [
            f.name for f in fields(kind) if not re.search(rf"`{prefix}{f.name}[`=]", text)
        ] == []


def recipes(page, heading):
    """The code in the second column of the table that has this heading."""
    table = (ROOT / "docs" / page).read_text(encoding="utf-8").split(f"| {heading} |")[1]
    rows = table.split("\n\n")[0].splitlines()[2:]
    return [row.split(" | ")[1].strip("| ") for row in rows]


@pytest.mark.parametrize("recipe", recipes("questions.md", "you ask"))
def test_each_recipe_for_a_question_runs(recipe):
    rng, table = np.random.default_rng(0), balanced(50, 12)
    table = table.assign(sbp=135 + 10 * table["x"], drug=table["a"], age=table["id"])
    table = table.assign(arm=table["id"] % 2, smoker=table["id"] % 3 == 0)
    table = table.assign(old=table.eval("drug * arm"), new=table.eval("drug * (1 - arm)"))
    table["mg"] = 10 * rng.integers(0, 4, len(table))
    for choice in recipe.split(", or "):
        settings, _, call = choice.partition(", and then ")
        options = eval(f"dict({', '.join(re.findall('`(.*?)`', settings))})")
        roles = ROLES | {"treatment": "drug", "covariates": ["sbp"]}
        quick = LINEAR | {"deltas": [2], "horizons": [3], "lags": 1}
        result = deepinc.fit(table, **roles | quick | options)
        rows = eval(f"result.{call.strip('`') or 'contrast()'}", {"result": result})
        assert rows["estimate"].fillna(0).ne(0).any()


def test_each_recipe_for_a_criterion_leaves_some_people_out():
    tables = with_dates(database())
    define = DEFINE | dict.fromkeys(["diabetes", "surgery"], DEFINE["index"])
    define |= {"drug": DEFINE["drug"] | {"grace": "3d"}, "stroke": DEFINE["kidney"]}
    define["surgery"] = DEFINE["mi"]
    design = {"define": define, "entry": "ldl", "exclude": [], "lookback": None, "refine": False}
    design |= {"every": "10d", "until": "20d", "outcome": "deaths", "competing": []}
    tables["people"].loc[:9, "age"] = 30
    tables["labs"] = tables["labs"][tables["labs"]["day"] > EPOCH + pd.Timedelta(days=60)]
    everyone = study(tables, **design).panel.n
    for recipe in recipes("protocols.md", "the protocol says"):
        assert 0 < study(tables, **design, eligible=recipe.strip("`")).panel.n < everyone
