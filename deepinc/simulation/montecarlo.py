"""Runs many simulated studies. Each finished one is kept on disk, beside their truth."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from deepinc.crossfit.losses import scoring_horizon
from deepinc.data.arrays import Array
from deepinc.data.layout import Layout
from deepinc.data.study import Study
from deepinc.errors import InputError, require_number
from deepinc.estimation.policies.tilt import Tilt
from deepinc.learners.heads import gate_heads
from deepinc.result import Result
from deepinc.results.analysis import analyse, prepare
from deepinc.results.question import make_grid
from deepinc.results.record import Origin, Record
from deepinc.results.tables import EVERYONE
from deepinc.runs.digest import code_digest
from deepinc.runs.files import read_json, write_csv, write_json
from deepinc.runs.starts import starts_for
from deepinc.settings import Settings
from deepinc.settings.descriptions import as_json
from deepinc.simulation.scenarios import find_scenario
from deepinc.simulation.studies import CONTRASTED, STUDY, Studies
from deepinc.simulation.world import Scenario, World
from deepinc.version import __version__
from deepinc.workers.pool import side_by_side

STUDY_DELTAS = (0.25, 0.5, 1.0, 2.0, 4.0)
# The true outcome regression is the mean of a few futures, from a few steps: each takes a draw of
# the whole study.
FUTURES_DRAWN, STEPS_SCORED = 20, 4
_OUTPUTS = (
    "truth.csv",
    "studies",
    "fits",
    "summary.csv",
    "contrasts.csv",
    "heads.csv",
    "warnings.csv",
)


@dataclass(frozen=True)
class Experiment:
    """A Monte Carlo experiment: which scenario to draw, how large and how often."""

    scenario: str = "clinic"
    n: int = 1000
    studies: int = 100
    first: int = 0  # the number of the first study, which seeds its data
    population: int = 1_000_000  # subjects behind the truth
    parts: int = 1  # to share the studies among a launcher's jobs
    part: int = 0

    def __post_init__(self) -> None:
        find_scenario(self.scenario)
        lowest = {"n": 10, "studies": 1, "first": 0, "population": 1000, "parts": 1}
        for name, low in lowest.items():
            require_number(name, getattr(self, name), low, 10**8, whole=True)
        require_number("part", self.part, 0, self.parts - 1, whole=True)

    @property
    def numbers(self) -> range:
        """The numbers of all its studies, in every part."""
        return range(self.first, self.first + self.studies)


def run_studies(experiment: Experiment, settings: Settings, folder: Path, jobs: int) -> Studies:
    """Run the studies of this part that the folder lacks, and return all that are finished."""
    study, origin, _ = _draw_study(experiment, settings, experiment.first)
    if not has_truth(study, settings):
        raise InputError(
            "A scenario knows its truth only for the odds of treatment, for only=COLUMN and for "
            "subgroups. Leave out toward, intervention, a rule in only, or a numeric by."
        )
    _claim_folder(experiment, settings, folder, starts_for(study, settings, origin))
    if not (folder / "truth.csv").exists():
        write_csv(folder / "truth.csv", _truth_table(experiment, settings, study))
    numbers = experiment.numbers[experiment.part :: experiment.parts]
    todo = [k for k in numbers if not (folder / "studies" / f"{k}.csv").exists()]
    tasks = [partial(_run_study, experiment, settings, k, folder) for k in todo]
    learner = settings.chosen_learner()
    needs = learner.worker_environment(), learner.worker_imports()
    list(side_by_side("Running studies", tasks, jobs, *needs))
    return Studies.read(folder, experiment.numbers)


def _draw_study(
    experiment: Experiment, settings: Settings, number: int
) -> tuple[Study, Origin, World]:
    world = find_scenario(experiment.scenario).draw(experiment.n, number)
    layout = Layout(**world.roles())
    return prepare(world.table(), layout, settings), Origin(layout, {"seed": number}), world


def has_truth(study: Study, settings: Settings) -> bool:
    """Return whether a scenario can simulate the truth for this question."""
    marked = settings.only is None or any(role == "only" for _, role, _ in study.audit.columns)
    return marked and type(settings.policy) is Tilt and study.panel.modifier is None


def _claim_folder(
    experiment: Experiment, settings: Settings, folder: Path, starts: dict[str, Any]
) -> None:
    """Describe the experiment in its folder, or refuse a folder that holds something else."""
    description: dict[str, Any] = {
        name: getattr(experiment, name) for name in ("scenario", "n", "population")
    }
    description |= {"deepinc": __version__, **settings.record()}
    scenario = find_scenario(experiment.scenario)
    description["story"] = code_digest(scenario.story, scenario.steps)
    description["code"] = code_digest(*settings.own_code(), starts)
    path = folder / STUDY
    if not path.exists():
        if any((folder / name).exists() for name in _OUTPUTS):
            raise InputError(
                f"{folder} has files that a study would replace. Choose another hydra.run.dir."
            )
        write_json(path, description)
    saved = read_json(path)
    if changed := [name for name, value in description.items() if saved.get(name) != value]:
        raise InputError(
            f"{folder} holds studies with another {', '.join(changed)}. Choose another "
            "hydra.run.dir."
        )


def _truth_table(experiment: Experiment, settings: Settings, study: Study) -> pd.DataFrame:
    """Return the true mean and contrast of each cell."""
    scenario, frames = find_scenario(experiment.scenario), []
    groups, window = study.panel.group_labels, make_grid(study.panel, settings).window
    only = study.audit.name("only") if settings.only else None  # as the table spells it
    deltas = [*dict.fromkeys([*settings.deltas, settings.against])]
    cells = pd.MultiIndex.from_product(
        [range(1, scenario.steps + 1), settings.deltas], names=["time", "delta"]
    )
    for group in (None, *groups):
        among = None if group is None else (study.audit.name("by"), group)
        truth = scenario.truth(deltas, experiment.population, among, window=window, only=only)
        effect = _true_contrasts(truth, deltas.index(settings.against), settings.scale)
        effect[:, deltas.index(settings.against)] = np.nan
        truths = {"truth": truth, "contrast_truth": effect}
        columns = {
            name: values[:, : len(settings.deltas)].ravel() for name, values in truths.items()
        }
        frame = pd.DataFrame(columns, cells).reset_index()
        frames.append(frame.assign(group=EVERYONE if group is None else group) if groups else frame)
    return pd.concat(frames)


def _true_contrasts(truth: Array, against: int, scale: str) -> Array:
    """Return each column of the truth against the column `against`, on this scale."""
    if scale == "difference":
        return truth - truth[:, [against]]
    with np.errstate(divide="ignore", invalid="ignore"):
        if scale == "odds_ratio":
            values = truth / (1 - truth)
        elif scale == "hazard_ratio":
            values = -np.log1p(-truth)  # the cumulative hazard
        else:
            values = truth
        return values / values[:, [against]]


def _run_study(experiment: Experiment, settings: Settings, number: int, folder: Path) -> None:
    """Draw and fit one study, and write its results to the folder."""
    settings = replace(settings, seed=settings.seed + number)
    scenario = find_scenario(experiment.scenario)
    with threadpool_limits(1):  # as in a worker, so that no digit depends on jobs
        study, origin, world = _draw_study(experiment, settings, number)
        record = analyse(study, settings, origin, starts=starts_for(study, settings, origin))
        errors = _head_errors(record, scenario, world, number)
    result, gains = Result(record), record.scores.set_index("head")["network_gain"]
    about = {"errors": errors, "network_gain": gains.to_dict(), "warnings": result.warnings}
    write_json(folder / "fits" / f"{number}.json", as_json(about))
    contrasts = result.contrast()[[*CONTRASTED]].add_prefix("contrast_")
    cells = pd.DataFrame({"study": number, **result.tidy(), **result.diagnostics(), **contrasts})
    write_csv(folder / "studies" / f"{number}.csv", cells)  # last: it marks the study as finished


def _head_errors(record: Record, scenario: Scenario, world: World, seed: int) -> dict[str, float]:
    """Return each head's root mean squared error against the true nuisance."""
    if not record.fitted.predictions:
        return {}
    return _gate_errors(record, world) | {"outcome": _outcome_error(record, scenario, world, seed)}


def _gate_errors(record: Record, world: World) -> dict[str, float]:
    """Return the errors of the fitted probabilities, except of those that are always 1."""
    panel, predictions = record.panel, record.fitted.predictions
    subjects, errors = panel.ids.astype(int) - 1, {}
    for name, head in gate_heads(panel).items():
        # The scenario's propensity is that of any dose, but this head's is of the higher ones.
        cut_elsewhere = name == "propensity" and panel.doses and not panel.doses.has_atom
        if name in world.chances[0] and head.rows.any() and not cut_elsewhere:
            truth = np.column_stack([step[name] for step in world.chances])[subjects, : panel.steps]
            if truth[head.rows].min() < 1:
                squares = (predictions[name] - truth)[:, head.rows] ** 2
                errors[name] = float(np.sqrt(squares.mean()))
    return errors


def _outcome_error(record: Record, scenario: Scenario, world: World, seed: int) -> float:
    """Return the error of the outcome regression, in standard deviations of the outcome."""
    panel, forecast = record.panel, record.fitted.predictions["outcome"]
    subjects, horizon, squares = panel.ids.astype(int) - 1, scoring_horizon(panel), []
    for step in np.unique(np.linspace(0, horizon, STEPS_SCORED).round().astype(int)):
        rows = panel.present[:, step]
        futures = _futures(scenario, world.n, seed, step, horizon)[:, subjects[rows]]
        # The mean of a few futures is noisy by a known amount, which is taken off.
        squared_error = (forecast[:, rows, step] - futures.mean(0)) ** 2
        squares.append(squared_error.mean(0) - futures.var(0, ddof=1) / FUTURES_DRAWN)
    variance = max(world.rows[horizon]["outcome"].var(), 1e-300)
    return float(np.sqrt(max(np.concatenate(squares).mean(), 0) / variance))


def _futures(scenario: Scenario, n: int, seed: int, step: int, horizon: int) -> Array:
    """Return outcomes at the horizon, (futures, n), redrawn from after that step's treatment."""
    draws = (scenario.draw(n, seed, fork=(int(step), k)) for k in range(FUTURES_DRAWN))
    return np.array([world.rows[horizon]["outcome"] for world in draws])
