"""Compares the runs under a folder.

Runs of one study are ranked by how well their models predict, and never by their effects. Runs that
differ in their design answer different questions, so their effects are set side by side, unranked.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from deepinc.data.arrays import Array
from deepinc.errors import InputError
from deepinc.report.forests import Forest, merged, of_outcomes
from deepinc.results.scores import loss_influence, out_of_fold_loss
from deepinc.runs.files import FAILURE, MANIFEST
from deepinc.runs.folder import RunFolder
from deepinc.settings import Settings
from deepinc.settings.descriptions import flatten, spelled_out

# The settings that change what is estimated, as those that read the table do.
_QUESTION = ("arms", "toward", "only", "window", "intervention", "limits", "confounding", "dropout")


@dataclass(frozen=True, eq=False)
class Entry:
    """One fit, or one Monte Carlo study, in a comparison."""

    data: str  # a hash; entries are ranked together only if it is the same
    settings: dict[str, str]
    values: dict[str, float]  # entries are ranked by the first
    influence: Array | None  # each independent unit's contribution to the error of the first value
    curve: pd.DataFrame | None = None
    network_unused: bool = False  # its network added nothing for treatment or dropout
    design: dict[str, str] = field(default_factory=dict)  # the settings that shape the question
    effects: list[Forest] = field(default_factory=list)
    subjects: int = 0


@dataclass(frozen=True, eq=False)
class Comparison:
    """The ranking of some entries, the curves of the first data set's, and any warnings."""

    ranking: pd.DataFrame = field(default_factory=pd.DataFrame)
    curves: dict[str, pd.DataFrame] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def gather(
    root: Path, readers: Mapping[str, Callable[[Path], Entry]]
) -> tuple[dict[str, dict[str, Entry]], dict[str, str]]:
    """Read every run under a folder.

    `readers` has a function for each kind of folder, by the file that marks that kind. Returns the
    entries by kind and name, and the reason for each folder that could not be read.
    """
    folders = {file.parent for name in (*readers, FAILURE) for file in root.rglob(name)}
    # A run inside another is a new estimate from the same networks.
    paths = [p for p in folders if not any((q / MANIFEST).exists() for q in folders & {*p.parents})]
    if not paths:
        raise InputError(f"There are no runs under {root}. Give the folder of a sweep.")
    entries: dict[str, dict[str, Entry]] = {}
    failed = {}
    for path in sorted(paths):
        name = str(path.relative_to(root))
        try:
            if not (kind := next((k for k in readers if (path / k).exists()), "")):
                raise InputError("It did not start.")
            entry = readers[kind](path)
            entries.setdefault(kind, {})[name] = entry
        except InputError as error:
            failed[name] = str(error)
            with suppress(OSError):
                failed[name] = (path / FAILURE).read_text("utf-8", "replace").strip()
    return entries, failed


def run_entry(path: Path) -> Entry:
    """Read what a comparison needs from a fit's folder."""
    folder = RunFolder(path)
    settings, tables, manifest = folder.read_settings(), folder.read_tables(), folder.manifest()
    scores = tables["scores"].set_index("head")
    if np.isnan(loss := out_of_fold_loss(scores, settings)):
        raise InputError("It finished, but its estimator makes no out-of-fold predictions to rank.")
    influence, effects, subjects = None, [], 0
    with suppress(InputError):  # its subject-level files may have been taken out
        record = folder.read()
        influence = loss_influence(record.panel, record.fitted.predictions)
        effects, subjects = of_outcomes(record), record.panel.n
    gains = scores.drop(index="outcome", errors="ignore").get("network_gain")
    question = {name: value for name, value in settings.record().items() if name in _QUESTION}
    design = {k: _written(v) for k, v in flatten(manifest["layout"] | question).items()}
    if "path" in manifest["source"]:
        design["path"] = str(manifest["source"]["path"])
    return Entry(
        data=manifest["data"],
        settings=described(settings),
        values={"loss": loss, **scores["loss"]},
        influence=influence,
        curve=tables["estimates"],
        network_unused=settings.has_network and gains is not None and not gains.any(),
        design=design,
        effects=effects,
        subjects=subjects,
    )


def _written(value: object) -> str:
    return f"[{', '.join(map(str, value))}]" if isinstance(value, list) else str(value)


def variants(entries: dict[str, Entry]) -> tuple[pd.DataFrame, list[Forest]] | None:
    """Return each run's main effects as a table and as forests, or None if the designs agree."""
    designs = pd.DataFrame([entry.design for entry in entries.values()], [*entries]).fillna("None")
    varied = designs.loc[:, designs.nunique() > 1]
    varied = varied.loc[:, (varied != "None").any()].replace("None", "none")
    if varied.empty or not any(entry.effects for entry in entries.values()):
        return None
    tables, forests = [], []
    for run, entry in entries.items():
        name = ", ".join(
            f"{key.removeprefix('define.')}={value}" for key, value in varied.loc[run].items()
        )
        if varied.duplicated().any():  # they differ in their learning too
            name += f" (run {run})"
        for forest in entry.effects:
            rows = forest.rows.reset_index()[
                ["label", "estimate", "conf_low", "conf_high", "reliable"]
            ]
            about = {
                "run": run,
                **varied.loc[run],
                "subjects": entry.subjects,
                "measure": forest.axis.removesuffix(" in percentage points"),
            }
            tables.append(
                pd.DataFrame(about, rows.index).join(rows.rename(columns={"label": "effect"}))
            )
            forests.append(replace(forest, rows=rows.assign(effect=rows["label"], label=name)))
    return pd.concat(tables, ignore_index=True), _by_effect(forests)


def _by_effect(forests: list[Forest]) -> list[Forest]:
    """Return a panel for each effect, with a row for each variant."""
    panels = []
    for forest in merged(forests):
        for effect, rows in forest.rows.groupby("effect", sort=False):
            panels.append(replace(forest, rows=rows, axis=f"{forest.axis}: {effect}"))
    return panels


def described(settings: Settings) -> dict[str, str]:
    """Return the settings as flat text, without the groups that the learner does not read."""
    groups = settings.chosen_learner().settings
    used = {
        k: v
        for k, v in settings.record().items()
        if k in ("learner", *groups) or not isinstance(v, dict)
    }
    if settings.learner_choice != "ensemble":
        del used["members"]
    return {name.removesuffix(".name"): str(value) for name, value in spelled_out(used).items()}


def has_rivals(entries: dict[str, Entry]) -> bool:
    """Say whether there is anything to rank: two runs on the same data, with other settings."""
    pairs = combinations(entries.values(), 2)
    return any(one.data == other.data and one.settings != other.settings for one, other in pairs)


def ranked(entries: dict[str, Entry]) -> Comparison:
    """Rank the entries within each data set, beside the settings in which they differ."""
    settings = pd.DataFrame([entry.settings for entry in entries.values()], [*entries])
    varying = settings.loc[:, settings.nunique() > 1].drop(columns="deltas", errors="ignore")
    data_set = pd.factorize(np.array([entry.data for entry in entries.values()]))[0] + 1
    rankings = []
    for number in np.unique(data_set):
        ranking = _against_the_best(
            {name: entries[name] for name in settings.index[data_set == number]}
        )
        rankings.append(ranking.assign(data=number) if data_set.max() > 1 else ranking)
    table = pd.concat(rankings)
    warnings = [text for ranking in rankings for text in _ties(ranking)]
    if data_set.max() > 1:
        warnings.append(
            "These runs differ in their subjects or in the columns that they name (covariates, "
            "cluster, weights, by or only), so each data set is ranked apart. Any plot has the "
            "first."
        )
    if differing := [name for name in ("seed", "folds", "repeats") if name in varying]:
        warnings.append(
            f"The runs differ in {' and '.join(differing)}, so their folds differ; small gaps are "
            "noise."
        )
    if unused := [name for name, entry in entries.items() if entry.network_unused]:
        warnings.append(
            f"In {', '.join(unused)}, the network added nothing for treatment or dropout, so the "
            "encoder matters only to the outcome. members=[network] tests it alone."
        )
    curves = {}
    for name in rankings[0].index:
        if (curve := entries[name].curve) is not None:
            shown = ", ".join([*varying.loc[name].dropna()][:3])
            curves[f"{name} ({shown})" if shown else name] = curve
    front = table[["rank"]].assign(run=table.index)
    table = front.join(varying.fillna("")).join(table.drop(columns="rank"))
    return Comparison(table.reset_index(drop=True), curves, warnings)


FAMILYWISE_LEVEL = 0.05  # the usual level, shared among the comparisons with the best (Bonferroni)


def _against_the_best(entries: dict[str, Entry]) -> pd.DataFrame:
    """Rank entries of one data set, and test whether each is worse than the best.

    The standard error is that of the paired difference, with the trained models held fixed.
    """
    table = pd.DataFrame([entry.values for entry in entries.values()], [*entries])
    table = table.sort_values(table.columns[0], kind="stable")
    score, best = table.iloc[:, 0], entries[table.index[0]].influence
    units, errors = 0 if best is None else len(best), pd.Series(np.nan, table.index)
    for name, entry in entries.items():
        if best is not None and entry.influence is not None and units > 1:
            errors[name] = np.sqrt(units / (units - 1) * np.sum((entry.influence - best) ** 2))
    critical = -stdtrit(max(units - 1, 1), FAMILYWISE_LEVEL / 2 / max(score.nunique() - 1, 1))
    table.insert(1, "difference", score - score.iloc[0])
    table.insert(2, "std_error", errors)
    table.insert(3, "worse", table["difference"] > critical * errors)
    return table.assign(rank=score.rank(method="min").astype(int))


def _ties(table: pd.DataFrame) -> list[str]:
    """Return warnings for entries that cannot be told from the best, or cannot be tested."""
    best, *close = table.index[~table["worse"]]
    warnings = []
    if close:
        warnings.append(
            f"{', '.join(close)} cannot be told apart from the best, {best}, so their order means "
            "little."
        )
    if len(table) > 1 and table["std_error"].isna().any():
        warnings.append(
            "A standard error needs each run's panel.npz, influence.npz and weights, or two "
            "studies."
        )
    return warnings
