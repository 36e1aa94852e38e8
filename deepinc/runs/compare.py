"""Compares the runs under a folder.

Runs of one study are ranked by how well their models predict, and never by their effects. Runs that
differ in their design answer different questions, so their effects are set side by side, unranked.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from deepinc.data.arrays import Array
from deepinc.descriptions import flatten, spelled_out
from deepinc.errors import InputError
from deepinc.report.forests import Forest, merged, of_outcomes
from deepinc.results.scores import loss_influence, out_of_fold_loss
from deepinc.runs.files import FAILURE, MANIFEST
from deepinc.runs.folder import RunFolder
from deepinc.settings import Settings

_LEVEL = 0.05  # shared among the comparisons with the best
_QUESTION = ("arms", "toward", "only", "window", "intervention", "limits", "confounding", "dropout")


@dataclass(frozen=True, eq=False)
class Entry:
    data: str  # entries are ranked together only if this is the same
    settings: dict[str, str]
    values: dict[str, float]  # the first one ranks
    shares: Array | None  # each independent unit's share in the error of that one
    curve: pd.DataFrame | None = None
    unaided: bool = False  # it has a network that none of its gates uses
    design: dict[str, str] = field(default_factory=dict)  # the settings that shape the question
    effects: list[Forest] = field(default_factory=list)
    subjects: int = 0


@dataclass(frozen=True, eq=False)
class Comparison:
    ranking: pd.DataFrame = field(default_factory=pd.DataFrame)
    curves: dict[str, pd.DataFrame] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def gather(
    root: Path, readers: Mapping[str, Callable[[Path], Entry]]
) -> tuple[dict[str, dict[str, Entry]], dict[str, str]]:
    """The entries, by the file that marks their kind of folder; and why the others have none."""
    marked = {file.parent for name in (*readers, FAILURE) for file in root.rglob(name)}
    # A run inside another is a new estimate from the same networks.
    paths = [p for p in marked if not any((q / MANIFEST).exists() for q in marked & {*p.parents})]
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
    folder, shares, effects, subjects = RunFolder(path), None, [], 0
    settings, tables, manifest = folder.read_settings(), folder.read_tables(), folder.manifest()
    scores = tables["scores"].set_index("head")
    if np.isnan(loss := out_of_fold_loss(scores, settings)):
        raise InputError("It finished, but its estimator makes no out-of-fold predictions to rank.")
    with suppress(InputError):  # its subject-level files may have been taken out
        record = folder.read()
        shares = loss_influence(record.panel, record.fitted.predictions)
        effects, subjects = of_outcomes(record), record.panel.n
    gates = scores.drop(index="outcome", errors="ignore").get("network_gain", pd.Series([1]))
    unaided = settings.has_network and not gates.any()
    values = {"loss": loss, **scores["loss"]}
    question = {name: value for name, value in settings.record().items() if name in _QUESTION}
    design = {k: _written(v) for k, v in flatten(manifest["layout"] | question).items()}
    return Entry(
        manifest["data"],
        described(settings),
        values,
        shares,
        tables["estimates"],
        unaided,
        design
        | {key: str(manifest["source"][key]) for key in manifest["source"].keys() & {"path"}},
        effects,
        subjects,
    )


def _written(value: object) -> str:
    return f"[{', '.join(map(str, value))}]" if isinstance(value, list) else str(value)


def variants(entries: dict[str, Entry]) -> tuple[pd.DataFrame, list[Forest]] | None:
    """Each run's main effects, as a table and as forests; or None if all have one design."""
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
    """A panel for each effect, with a row for each variant."""
    panels = []
    for forest in merged(forests):
        for effect, rows in forest.rows.groupby("effect", sort=False):
            panels.append(replace(forest, rows=rows, axis=f"{forest.axis}: {effect}"))
    return panels


def described(settings: Settings) -> dict[str, str]:
    """Without the groups of settings that its learner does not read."""
    read = settings.chosen_learner().settings
    used = {
        k: v
        for k, v in settings.record().items()
        if k in ("learner", *read) or not isinstance(v, dict)
    }
    if settings.learner_choice != "ensemble":
        del used["members"]
    return {name.removesuffix(".name"): str(value) for name, value in spelled_out(used).items()}


def ranked(entries: dict[str, Entry]) -> Comparison:
    settings = pd.DataFrame([entry.settings for entry in entries.values()], [*entries])
    varying = settings.loc[:, settings.nunique() > 1].drop(columns="deltas", errors="ignore")
    data = pd.factorize(np.array([entry.data for entry in entries.values()]))[0] + 1
    parts = []
    for number in np.unique(data):
        part = _against_the_best({name: entries[name] for name in settings.index[data == number]})
        parts.append(part.assign(data=number) if data.max() > 1 else part)
    table = pd.concat(parts)
    warnings = [text for part in parts for text in _ties(part)]
    if data.max() > 1:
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
    if unaided := [name for name, entry in entries.items() if entry.unaided]:
        warnings.append(
            f"In {', '.join(unaided)}, the network added nothing for treatment or dropout, so the "
            "encoder matters only to the outcome. members=[network] tests it alone."
        )
    curves = {
        f"{name} ({', '.join(shown)})"
        if (shown := [*varying.loc[name].dropna()][:3])
        else name: curve
        for name in parts[0].index
        if (curve := entries[name].curve) is not None
    }
    front = table[["rank"]].assign(run=table.index)
    table = front.join(varying.fillna("")).join(table.drop(columns="rank"))
    return Comparison(table.reset_index(drop=True), curves, warnings)


def _against_the_best(entries: dict[str, Entry]) -> pd.DataFrame:
    """The standard error is that of the paired difference, with the trained models held fixed."""
    table = pd.DataFrame([entry.values for entry in entries.values()], [*entries])
    table = table.sort_values(table.columns[0], kind="stable")
    score, best = table.iloc[:, 0], entries[table.index[0]].shares
    units, errors = 0 if best is None else len(best), pd.Series(np.nan, table.index)
    for name, entry in entries.items():
        if best is not None and entry.shares is not None and units > 1:
            errors[name] = np.sqrt(units / (units - 1) * np.sum((entry.shares - best) ** 2))
    limit = -stdtrit(max(units - 1, 1), _LEVEL / 2 / max(score.nunique() - 1, 1))
    table.insert(1, "difference", score - score.iloc[0])
    table.insert(2, "std_error", errors)
    table.insert(3, "worse", table["difference"] > limit * errors)
    return table.assign(rank=score.rank(method="min").astype(int))


def _ties(table: pd.DataFrame) -> list[str]:
    best, *close = table.index[~table["worse"]]
    unpaired = table["std_error"].isna().any() and len(table) > 1
    return [
        f"{', '.join(close)} cannot be told apart from the best, {best}, so their order means "
        "little."
    ] * bool(close) + [
        "A standard error needs each run's panel.npz, influence.npz and weights, or two studies."
    ] * bool(unpaired)
