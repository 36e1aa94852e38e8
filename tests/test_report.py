import os
import shutil

import matplotlib
import pandas as pd
import pytest
from matplotlib.axes import Axes
from playwright.sync_api import sync_playwright
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import deepinc
from deepinc.report.methods import methods
from deepinc.results.tables import treated_shares

from helpers import LINEAR, QUICK, ROLES, balanced, simulate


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


@pytest.mark.parametrize("steps", [1, 10, 89])
def test_the_page_in_a_browser(browser, steps, tmp_path):
    table, roles = simulate("clinic", 300, steps=steps)
    deepinc.fit(table, **roles, **QUICK, folder=tmp_path)
    for width in (360, 1200):
        page = opened(browser, tmp_path, width)
        assert page.inner_text("#finding").startswith("Had the odds of treatment")
        assert page.locator("figure").count() == 9 + (steps > 1)
    assert len(list((tmp_path / "figures").glob("*.pdf"))) == page.locator("figure").count()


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
    result = deepinc.fit(balanced(300, 12), **ROLES, **LINEAR | {"deltas": [1.1, 3]})
    assert result.tidy()["reliable"].tolist()[-2:] == [True, False]
    assert "multiplied by 1.1" in result.summary().splitlines()[0]
    assert any("window=" in text for text in result.warnings)
    settings = dict(matplotlib.rcParams)
    ax = result.plot()
    assert isinstance(ax, Axes)
    assert {line.get_label(): line for line in ax.lines}["not reliable"].get_xdata().tolist() == [3]
    assert dict(matplotlib.rcParams) == settings


def test_the_share_treated_is_the_shifted_propensity():
    shares = treated_shares(deepinc.fit(balanced(4000), **ROLES, **LINEAR)._record, [0.25, 3])
    assert shares.ravel().tolist() == pytest.approx([0.2, 0.75] * 3, abs=0.025)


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
def test_no_loss_is_called_out_of_fold_that_is_not(estimator, tmp_path, monkeypatch):
    monkeypatch.setattr("deepinc.runs.outputs.all_figures", lambda record: [])
    options = LINEAR | {"deltas": [0, 1], "estimator": estimator, "resamples": 10}
    result = deepinc.fit(balanced(), **ROLES, **options, folder=tmp_path)
    assert pd.isna(result.loss)
    assert (result.scores()["sample"] == "training").all()
    tags = EventAccumulator(str(tmp_path / "tensorboard" / "run")).Reload().Tags()["scalars"]
    assert tags == [f"in_sample/{head}" for head in result.scores()["head"]]
    with pytest.raises(deepinc.InputError, match="holds nobody out"):
        result.predictions()
