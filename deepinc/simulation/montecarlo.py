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
_FUTURES, _STEPS = 20, 4  # for the true m: how many are drawn, and from how many steps


@dataclass(frozen=True)
class Experiment:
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
        return range(self.first, self.first + self.studies)


def run_studies(experiment: Experiment, settings: Settings, folder: Path, jobs: int) -> Studies:
    """Returns all that are finished so far."""
    study, origin, _ = _drawn(experiment, settings, experiment.first)
    if not has_truth(study, settings):
        raise InputError(
            "A scenario knows its truth only for the odds of treatment, for only=COLUMN and for "
            "subgroups. Leave out toward, intervention, a rule in only, or a numeric by."
        )
    _claim(experiment, settings, folder, starts_for(study, settings, origin))
    if not (folder / "truth.csv").exists():
        write_csv(folder / "truth.csv", _truth(experiment, settings, study))
    own = experiment.numbers[experiment.part :: experiment.parts]
    todo = [k for k in own if not (folder / "studies" / f"{k}.csv").exists()]
    tasks = [partial(_one_study, experiment, settings, k, folder) for k in todo]
    learner = settings.chosen_learner()
    needs = learner.worker_environment(), learner.worker_imports()
    list(side_by_side("Running studies", tasks, jobs, *needs))
    return Studies.read(folder, experiment.numbers)


def _drawn(experiment: Experiment, settings: Settings, number: int) -> tuple[Study, Origin, World]:
    world = find_scenario(experiment.scenario).draw(experiment.n, number)
    layout = Layout(**world.roles())
    return prepare(world.table(), layout, settings), Origin(layout, {"seed": number}), world


def has_truth(study: Study, settings: Settings) -> bool:
    marked = settings.only is None or any(role == "only" for _, role, _ in study.audit.columns)
    return marked and type(settings.policy) is Tilt and study.panel.modifier is None


def _claim(
    experiment: Experiment, settings: Settings, folder: Path, starts: dict[str, Any]
) -> None:
    mine: dict[str, Any] = {
        name: getattr(experiment, name) for name in ("scenario", "n", "population")
    }
    mine |= {"deepinc": __version__, **settings.record()}
    scenario = find_scenario(experiment.scenario)
    mine["story"] = code_digest(scenario.story, scenario.steps)
    mine["code"] = code_digest(*settings.own_code(), starts)
    path = folder / STUDY
    if not path.exists():
        if any(
            (folder / name).exists()
            for name in (
                "truth.csv",
                "studies",
                "fits",
                "summary.csv",
                "contrasts.csv",
                "heads.csv",
                "warnings.csv",
            )
        ):
            raise InputError(
                f"{folder} has files that a study would replace. Choose another hydra.run.dir."
            )
        write_json(path, mine)
    theirs = read_json(path)
    if changed := [name for name, value in mine.items() if theirs.get(name) != value]:
        raise InputError(
            f"{folder} holds studies with another {', '.join(changed)}. Choose another "
            "hydra.run.dir."
        )


def _truth(experiment: Experiment, settings: Settings, study: Study) -> pd.DataFrame:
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
        effect = _contrasted(truth, deltas.index(settings.against), settings.scale)
        effect[:, deltas.index(settings.against)] = np.nan
        both = {"truth": truth, "contrast_truth": effect}
        columns = {name: values[:, : len(settings.deltas)].ravel() for name, values in both.items()}
        frame = pd.DataFrame(columns, cells).reset_index()
        frames.append(frame.assign(group=EVERYONE if group is None else group) if groups else frame)
    return pd.concat(frames)


def _contrasted(truth: Array, against: int, scale: str) -> Array:
    if scale == "difference":
        return truth - truth[:, [against]]
    with np.errstate(divide="ignore", invalid="ignore"):
        values = truth / (1 - truth) if scale == "odds_ratio" else truth
        return values / values[:, [against]]


def _one_study(experiment: Experiment, settings: Settings, number: int, folder: Path) -> None:
    settings = replace(settings, seed=settings.seed + number)
    scenario = find_scenario(experiment.scenario)
    with threadpool_limits(1):  # as in a worker, so that no digit depends on jobs
        study, origin, world = _drawn(experiment, settings, number)
        record = analyse(study, settings, origin, starts=starts_for(study, settings, origin))
        errors = _head_errors(record, scenario, world, number)
    result, gains = Result(record), record.scores.set_index("head")["network_gain"]
    about = {"errors": errors, "network_gain": gains.to_dict(), "warnings": result.warnings}
    write_json(folder / "fits" / f"{number}.json", as_json(about))
    contrasts = result.contrast()[[*CONTRASTED]].add_prefix("contrast_")
    cells = pd.DataFrame({"study": number, **result.tidy(), **result.diagnostics(), **contrasts})
    write_csv(folder / "studies" / f"{number}.csv", cells)  # last: it marks the study as finished


def _head_errors(record: Record, scenario: Scenario, world: World, seed: int) -> dict[str, float]:
    """Against the true nuisances, as root mean squares. That of m is in standard deviations."""
    panel, predictions = record.panel, record.fitted.predictions
    if not predictions:
        return {}
    subjects, errors = panel.ids.astype(int) - 1, {}
    for name, head in gate_heads(panel).items():
        cut_elsewhere = name == "propensity" and panel.doses and not panel.doses.has_atom
        if name in world.chances[0] and head.rows.any() and not cut_elsewhere:
            truth = np.column_stack([step[name] for step in world.chances])[subjects, : panel.steps]
            if truth[head.rows].min() < 1:
                squares = (predictions[name] - truth)[:, head.rows] ** 2
                errors[name] = float(np.sqrt(squares.mean()))
    horizon, squares = scoring_horizon(panel), []
    for step in np.unique(np.linspace(0, horizon, _STEPS).round().astype(int)):
        rows = panel.present[:, step]
        futures = _futures(scenario, world.n, seed, step, horizon)[:, subjects[rows]]
        # The mean of a few futures is noisy by a known amount, which is taken off.
        missed = (predictions["outcome"][:, rows, step] - futures.mean(0)) ** 2
        squares.append(missed.mean(0) - futures.var(0, ddof=1) / _FUTURES)
    spread = max(world.rows[horizon]["outcome"].var(), 1e-300)
    return errors | {"outcome": float(np.sqrt(max(np.concatenate(squares).mean(), 0) / spread))}


def _futures(scenario: Scenario, n: int, seed: int, step: int, horizon: int) -> Array:
    """(futures, n): the outcome at the horizon, had chance run otherwise after that treatment."""
    draws = (scenario.draw(n, seed, fork=(int(step), k)) for k in range(_FUTURES))
    return np.array([world.rows[horizon]["outcome"] for world in draws])
