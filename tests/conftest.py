"""The set-up of a test process, and the fixtures that several folders share."""

import os

# Two test processes share the machine; threads within each would only compete.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("LOKY_MAX_CPU_COUNT", "1")  # so would the workers of jobs=-1
os.environ.setdefault("MPLBACKEND", "Agg")

import jaxtyping
import pytest

# Checks the array shapes in the annotations. It must come before deepinc is imported.
jaxtyping.install_import_hook(
    ["deepinc.estimation", "deepinc.learners.neural"], "lazy_checks.checked"
)

import deepinc
from deepinc.cli.main import main
from deepinc.workers.process import collect_rarely

from helpers import QUICK, simulate


def pytest_configure(config):
    collect_rarely()
    # In pyproject.toml, this would import deepinc too early.
    config.addinivalue_line("filterwarnings", "ignore::deepinc.DeepincWarning")
    config.addinivalue_line("markers", "shapes: check the annotations' array shapes at each call")
    config.addinivalue_line("markers", "figures: draw the figures of each run that is saved")


def pytest_runtest_setup(item):
    # The checks would double the time of a fit, so the tests of many fits go without.
    jaxtyping.config.update("jaxtyping_disable", not item.get_closest_marker("shapes"))


@pytest.fixture(autouse=True)
def lean(request, monkeypatch):
    """Figures, trees and the truth beside a simulated study would be most of a small run."""
    monkeypatch.setattr("deepinc.learners.tabular.models._TREES", 25)
    monkeypatch.setattr("deepinc.cli.fit._TRUTH_ROWS", 8000)
    if not request.node.get_closest_marker("figures"):
        monkeypatch.setattr("deepinc.report.figures.all_figures", lambda contents: {})


@pytest.fixture
def no_balance_check(monkeypatch):
    """For tests of many fits: the checks change no estimate, and take a third of their time."""
    monkeypatch.setattr("deepinc.estimation.estimators.efficient.Remainder", lambda *_: None)


@pytest.fixture(scope="session")
def clinic():
    return simulate("clinic", 400, steps=3)


@pytest.fixture(scope="session")
def result(clinic):
    table, roles = clinic
    return deepinc.fit(table, **roles, **QUICK)


@pytest.fixture(scope="session")
def saved(result, tmp_path_factory):
    return result.save(tmp_path_factory.mktemp("saved") / "run")


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command in this process, in an empty folder; returns all that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        code = main([str(word) for word in arguments])
        printed = "".join(capsys.readouterr())
        assert code == status, printed
        return printed

    return run
