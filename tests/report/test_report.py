"""The report: its page in a browser, its figures, its tables and its sentences."""

import os
import re
import shutil
from dataclasses import replace

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.axes import Axes
from playwright.sync_api import sync_playwright
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import deepinc
from deepinc.report.command import command
from deepinc.report.contents import Contents
from deepinc.report.figures import all_figures, render
from deepinc.report.methods import methods
from deepinc.report.text import PERCENT, Units
from deepinc.results.participants import unadjusted_risk
from deepinc.settings import DEFAULT_DELTAS

from helpers import LINEAR, ROLE_WORDS, ROLES, balanced, simulate
from law import make_panel


@pytest.fixture(scope="module")
def browser():
    path = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if path is None and not os.environ.get("CI"):
        pytest.skip("needs Chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


def opened(browser, folder, width):
    page, requests = browser.new_page(viewport={"width": width, "height": 800}), []
    page.on("request", lambda request: requests.append(request.url))
    page.goto((folder / "report.html").as_uri())
    assert [url for url in requests if not url.startswith("data:")] == [page.url]
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    return page


@pytest.mark.parametrize("steps", [1, 40])
@pytest.mark.figures
def test_the_page_in_a_browser(browser, steps, tmp_path):
    table, roles = simulate("clinic", 300, steps=steps)
    deepinc.fit(table, **roles, **LINEAR | {"learner": "sparse"}, folder=tmp_path)
    for width in (360, 1200):
        page = opened(browser, tmp_path, width)
        assert "Had the odds of treatment" in page.inner_text("#finding")
        assert page.locator("figure").count() == 13 + (steps > 1)
    assert len(list((tmp_path / "figures").glob("*.pdf"))) == page.locator("figure").count()


@pytest.mark.figures
def test_users_text_stays_text_and_ids_stay_out(browser, tmp_path):
    table = balanced(300).drop(1).assign(g=lambda t: (t["id"] % 2).map({0: "<i>", 1: "@sum"}))
    table = table.assign(
        id="secret" + table["id"].astype(str),
        time=table["time"].map({1: "=1+1", 2: "$x$", 3: r"$\bad{$"}),
    )
    table = table.rename(columns={"a": "[red]", "y": "<b>$y^$", "g": "_$g$"})
    roles = ROLES | {
        "treatment": "[red]",
        "outcome": "<b>$y^$",
        "time_order": ["=1+1", "$x$", r"$\bad{$"],
    }
    result = deepinc.fit(
        table, **roles, **LINEAR, by="_$g$", window=["=1+1", "$x$"], folder=tmp_path
    )
    page = opened(browser, tmp_path, 360)
    assert r"the mean <b>$y^$ at time $\bad{$" in page.inner_text("#finding")
    assert "from time =1+1 to $x$" in page.inner_text("#finding")
    assert page.locator("b, i").count() == 0
    assert page.locator("#subgroups").count() == 1
    assert "[red]" in result.summary()
    assert pd.read_csv(tmp_path / "estimates.csv")[["group", "time"]].iloc[-9].tolist() == [
        "'@sum",
        "'=1+1",
    ]
    holders = [
        path.name
        for path in tmp_path.iterdir()
        if path.is_file() and b"secret" in path.read_bytes().replace(b"\0", b"")
    ]
    assert holders == ["panel.npz"]


def test_unreliable_cells_are_drawn_apart_and_stay_out_of_the_headline():
    result = deepinc.fit(balanced(300, 12), **ROLES, **LINEAR | {"deltas": [1.1, 90]})
    assert result.tidy()["reliable"].tolist()[-2:] == [True, False]
    assert "multiplied by 1.1" in result.summary().splitlines()[0]
    assert any("window=" in text for text in result.warnings)
    settings = dict(matplotlib.rcParams)
    ax = result.plot()
    assert isinstance(ax, Axes)
    assert {line.get_label(): line for line in ax.lines}["not reliable"].get_xdata().tolist() == [
        90
    ]
    assert dict(matplotlib.rcParams) == settings


def test_the_share_treated_is_the_shifted_propensity():
    result = deepinc.fit(balanced(4000), **ROLES, **LINEAR | {"deltas": [0.25, 3]})
    contents, truth = Contents(result._record), [0.2, 0.5, 0.75]
    assert contents.horizon.shares_by_step().ravel() == pytest.approx(truth * 3, abs=0.025)
    shares = contents.shares
    assert shares["estimate"].tolist() == pytest.approx(truth, abs=0.012)
    # At delta = 1 it is a plain mean of 12,000 fair coins.
    width = shares["conf_high"][1] - shares["conf_low"][1]
    assert width == pytest.approx(2 * 1.96 * 0.5 / 12_000**0.5, rel=0.05)


@pytest.mark.parametrize(
    ("estimator", "said", "unsaid"),
    [
        ("efficient", ["had nobody left", "dropout and outcome were", "capped"], []),
        ("ipw", ["Treatment and dropout were", "treated as known"], ["outcome were", "capped"]),
        ("finishers", ["no adjustment for dropout"], ["had nobody left", "floored"]),
        ("gcomp", ["10 bootstrap resamples"], ["cross-fitting", "floored", "capped"]),
        ("complete_case", ["No model was fitted"], ["had nobody left", "multiplied", "modelled"]),
    ],
)
def test_the_methods_paragraph_is_true_of_its_estimator(clinic, estimator, said, unsaid):
    options = LINEAR | {"deltas": [0, 1], "estimator": estimator, "resamples": 10}
    text = methods(deepinc.fit(clinic[0], **clinic[1], **options)._record)
    assert [words for words in said + unsaid if words in text] == said


@pytest.mark.parametrize("estimator", ["plugin", "gcomp", "complete_case"])
def test_no_loss_is_called_out_of_fold_that_is_not(estimator, tmp_path):
    options = LINEAR | {"deltas": [0, 1], "estimator": estimator, "resamples": 10}
    result = deepinc.fit(balanced(), **ROLES, **options, folder=tmp_path)
    assert pd.isna(result.loss)
    assert (result.scores()["sample"] == "training").all()
    tags = EventAccumulator(str(tmp_path / "tensorboard" / "run")).Reload().Tags()["scalars"]
    assert tags == [f"in_sample/{head}" for head in result.scores()["head"]]
    with pytest.raises(deepinc.InputError, match="holds nobody out"):
        result.predictions()


@pytest.mark.figures
def test_the_tables_of_a_survival_study(browser, tmp_path):
    table, roles = simulate("survival", 800, steps=4)
    labels = {"outcome": "relapse", "frailty": "<b>Frailty</b> $x"}
    result = deepinc.fit(table, **roles, **LINEAR, labels=labels, folder=tmp_path)
    last, first = (table.groupby("subject").nth(k) for k in (-1, 0))
    flow = pd.read_csv(tmp_path / "tables/flow.csv").set_index("stage")["subjects"]
    assert flow["of whom had the event"] == last["outcome"].sum()
    assert (
        flow["of whom were lost before their last outcome was recorded"]
        == last["outcome"].isna().sum()
    )
    assert flow.filter(like="of whom").sum() == flow["analysed"] == 800
    one = pd.read_csv(tmp_path / "tables/table_1.csv").set_index("characteristic")
    frailty = first.loc[first["treated"] == 1, "frailty"]
    cell = one["treated"]["<b>Frailty</b> $x, mean (SD)"].strip("')").split(" (")
    assert [*map(float, cell)] == pytest.approx([frailty.mean(), frailty.std()], abs=0.006)
    balance = pd.read_csv(tmp_path / "tables/balance.csv").set_index(["balance_of", "covariate"])
    before, after = balance.loc["treatment", "marker"]
    assert abs(after) < 0.1 < 0.4 < before
    page = opened(browser, tmp_path, 360)
    assert "cumulative risk of relapse" in page.inner_text("#finding")
    assert page.locator("b").count() == 0
    assert page.locator("#risk").count() == 1
    ratio = result.contrast(scale="ratio").iloc[-1]
    assert f"({ratio['conf_low']:.3f} to {ratio['conf_high']:.3f})" in page.inner_text("body")
    for draw in all_figures(Contents(result._record)).values():
        if legend := (ax := draw()).get_legend():
            box = legend.get_window_extent()
            assert not box.overlaps(ax.get_window_extent())
            assert box.x0 >= 0 <= box.y0


def test_the_unadjusted_risk_is_aalen_johansen():
    """Of 10, two have the event and one a competing one; then one is lost, and 2 of 6 have it."""
    y = np.array([[1, np.nan]] * 2 + [[0, np.nan]] * 2 + [[0, 1]] * 2 + [[0, 0]] * 4)
    length, ended = np.array([1] * 3 + [2] * 7), np.isin(np.arange(10), (0, 1, 2, 4, 5))
    panel = make_panel(length, np.zeros((10, 2), bool), y, ended)
    assert unadjusted_risk(panel).tolist() == pytest.approx([0.2, 0.2 + 0.7 * 2 / 6])


def test_labels_come_from_the_file_and_the_command_line(cli):
    table = balanced(100).rename(columns={"x": "own"})
    table.to_stata("t.dta", variable_labels={"y": "Weight (kg)", "a": "Drug"}, write_index=False)
    words = [*ROLE_WORDS[:4], "data.covariates=[own]", "learner=linear", "folds=2", "jobs=1"]
    odd = "Diet, ${strict} é"
    printed = cli(
        "fit", "data.path=t.dta", *words, f"labels.a={odd}", "labels.own=x", "hydra.run.dir=r"
    )
    assert f"({odd})" in printed
    assert "mean Weight (kg)" in printed
    assert f"({odd})" in cli("fit", "r/config.yaml", "jobs=1")
    assert "mean Mass" in cli("estimate", "r", "labels.y=Mass")
    assert "no column of this study" in cli("estimate", "r", "labels.z=Mass", status=2)


def test_a_notebook_shows_the_finding_and_users_text_stays_text(result):
    shown = result.estimate(labels={"outcome": "<script>x"})._repr_html_()
    assert "the mean &lt;script&gt;x at visit 3" in shown
    assert "<script>" not in shown
    assert shown.count("<tr") == 4


def test_a_treatment_fixed_at_the_start_and_a_competing_event_in_the_last_step():
    rng, n = np.random.default_rng(0), 1500
    a = rng.random(n) < 0.4
    time = rng.exponential(np.where(a, 1, 5))
    status = np.where(time < 3, rng.integers(1, 3, n), 0)
    table = pd.DataFrame({"a": a, "stop": time.clip(max=3), "y": status})
    roles = {"stop": "stop", "every": 1, "treatment": "a", "outcome": "y"}
    contents = Contents(deepinc.fit(table, **roles, event=1, competing=2, **LINEAR)._record)
    assert contents.shares["estimate"][1.0] == pytest.approx(a.mean())
    flow = contents.tables["flow"].set_index("stage")["subjects"]
    assert flow["of whom had another terminal event"] == (status == 2).sum()


@pytest.mark.figures
def test_the_report_names_no_rare_category_and_cuts_off_no_label(tmp_path):
    table = balanced(45, 2).assign(mrn=lambda t: "MRN-" + t["id"].astype(str))
    table["ward"] = table["id"].map(lambda k: "east" if k < 22 else "west" if k < 43 else f"w-{k}")
    table["age"] = table["id"].where((table["time"] == 1) & (table["id"] % 5 > 0))
    labels = {"y": "the score on the long form of the questionnaire about sleep, " * 2, "a": "服药"}
    baseline = ["mrn", "ward", "age"]
    result = deepinc.fit(
        table, **ROLES, **LINEAR, baseline=baseline, labels=labels, folder=tmp_path
    )
    for file in (tmp_path / "report.html", tmp_path / "summary.txt", *tmp_path.glob("tables/*")):
        assert not re.search(r"MRN-|w-4", file.read_text())
    page = (tmp_path / "report.html").read_text()
    assert "ward: 2 rare categories, n (%)</td><td>2 (4.4)" in page
    assert "age: missing, n (%)</td><td>9 (20.0)" in page
    assert "20.0% missing" in page
    assert "1 time-varying covariate (x)" in page
    ax = all_figures(Contents(result._record))["curve"]()
    assert " ".join(ax.get_title("left").split()).endswith("sleep, at time 2")
    assert ax.figure.bbox.contains(*ax._left_title.get_window_extent().p1)
    ax.set_xlabel("\u0378")  # in no font
    assert "\u0378" in render(ax)["svg"].decode()


def test_an_interval_shows_its_own_precision_and_its_side_of_zero():
    rows = [(3.77, -0.35, 7.88), (4, -0.004, 8), (0.1234, 0.1, 0.15)]
    rows = [dict(zip(("estimate", "conf_low", "conf_high"), row, strict=True)) for row in rows]
    found = [*map(Units().interval, rows[:2]), PERCENT.interval(rows[2])]
    assert found == ["3.8 (-0.3 to 7.9)", "4.0 (-0.004 to 8.000)", "12.3% (10.0% to 15.0%)"]


def test_where_nobody_left_there_is_no_axis_for_dropout():
    contents = Contents(deepinc.fit(balanced(300), **ROLES, **LINEAR)._record)
    assert all_figures(contents)["sensitivity"]().get_ylabel() == "difference"


def test_the_command_names_what_differs_from_the_interventions_own_defaults(result):
    record = result._record
    for changes, word in (
        ({"toward": "high", "deltas": DEFAULT_DELTAS}, "deltas=[0.25,"),
        ({"intervention": "shift", "against": 1}, "against=1"),
    ):
        assert word in command(replace(record, settings=replace(record.settings, **changes)))


def test_the_report_lists_every_check_and_names_nothing_rare(tmp_path):
    people = pd.DataFrame({"id": range(200), "end": 30, "a": np.arange(200) % 2})
    people["job"] = np.where(people["id"] < 3, "astronaut", np.where(people["id"] % 3, "a", "b"))
    events = pd.DataFrame({"id": range(60), "day": 15, "code": ["I21.9zz"] + ["I21"] * 59})
    options = {
        "id": "id",
        "stop": "end",
        "every": 30,
        "treatment": "a",
        "outcome": "mi",
        "by": "job",
    }
    options["records"] = {"events": {"table": events, "time": "day", "code": "code"}}
    options["define"] = {"mi": {"codes": ["I21", "I21.9"]}}
    with pytest.warns(deepinc.DeepincWarning) as caught:
        result = deepinc.fit(people, **options, **LINEAR, folder=tmp_path)
    terminal = " ".join(str(warning.message) for warning in caught)
    shared = [tmp_path / "report.html", tmp_path / "summary.txt", *tmp_path.glob("tables/*")]
    for rare in ("I21.9zz", "astronaut"):
        assert rare in terminal
        assert not [path for path in shared if rare in path.read_text(encoding="utf-8")]
    pd.testing.assert_frame_equal(deepinc.load(tmp_path).findings(), result.findings())
    checks = pd.read_csv(tmp_path / "tables" / "checks.csv").set_index("key")["result"]
    assert checks[["sentinel", "foretold", "coarse", "biased"]].eq("passed").all()
    assert checks["observed"] == "FOUND in 3 of 12"
    assert "codes such as -99" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.figures
@pytest.mark.parametrize("kind", ["doses", "levels"])
def test_each_of_three_arms_is_compared_and_verdicts_stay_in_view(browser, kind, tmp_path):
    table, names = balanced(600, 2), ["old", "new", "newer"]
    drug = table["id"] % 3
    table = table.assign(a=np.array(names)[drug], y=table["y"] + drug**2)
    options = LINEAR | {kind: names, "arms": names, "deltas": [1]}
    result = deepinc.fit(table, **ROLES, **options, folder=tmp_path)
    page = opened(browser, tmp_path, 360)
    assert page.locator("#arm_3_over_time").count() == 1
    boxes = [cell.bounding_box() for cell in page.locator(".judged th:last-child").all()]
    assert max(box["x"] + box["width"] for box in boxes) <= 360

    effect, point = result.contrast()["estimate"].iloc[-1], result.tipping()["confounding"].iloc[-1]
    if kind == "doses":  # the third arm is two doses above the first
        assert point == pytest.approx(effect / 2, rel=0.01)
        assert f"higher by {point:.2g} " in page.inner_text("p:has-text('The effect of newer')")
        assert page.locator("#arm_3_sensitivity").count() == 1
    else:
        assert np.isnan(point)
        assert "list it second" in page.inner_text("body")
        second = result.estimate(arms=["old", "newer"]).tipping()["confounding"].iloc[-1]
        assert second == pytest.approx(effect, rel=0.01)
