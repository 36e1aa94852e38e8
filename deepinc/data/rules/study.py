"""Puts rules into a study: their columns before it is read, and their values after."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.audit import Audit
from deepinc.data.columns.typed import typed_columns
from deepinc.data.columns.values import match_key
from deepinc.data.expressions.syntax import WINDOWS, Node, parse
from deepinc.data.io.tables import Table, open_table
from deepinc.data.layout import MAX_TREATMENTS, Layout
from deepinc.data.names import fold, matches, stub_of
from deepinc.data.panel import Panel
from deepinc.data.rules.steps import Rule, treatment_levels
from deepinc.data.shapes.ages import AGE
from deepinc.data.shapes.records.meds import shards_of
from deepinc.data.shapes.records.scan import pattern_of
from deepinc.data.study import Study
from deepinc.data.treatments import NONE
from deepinc.errors import InputError, suggest

ARMS = "arms."  # starts the name of the setting of each arm
_MAX_STATE = 40  # columns that a rule adds to the regressions, however long its text
_LISTS = ("codes", "baseline", "covariates", "categorical")


def with_columns(
    table: Table, layout: Layout, by: Sequence[str], rules: Mapping[str, str], only: str | None
) -> tuple[Layout, str | None]:
    """Return the layout with its patterns filled in, and with the rules' columns in the history.

    The second value is `only` if that is just the name of a column, and otherwise None.
    """
    texts = {**rules, **({} if only is None else {"only": only})}
    patterns = [name for key in _LISTS for name in getattr(layout, key) if "*" in str(name)]
    if not texts and not patterns:
        return layout, None
    fixed, varying = _offered(table, layout, [*texts.values(), *patterns])
    layout = _filled_in(layout, fixed, varying) if patterns else layout
    if layout.has_records:
        layout = _with_windows_defined(layout, texts, [*fixed, *varying])
        varying = [*varying, *layout.expressions]
    names = [*fixed, *varying]
    named = [*layout.covariates, *layout.baseline, *by, *layout.treatments, *layout.outcomes]
    known = {fold(name) for name in (*named, layout.time) if name is not None}
    column = only if only is not None and matches(only, names) else None
    for setting, text in texts.items():
        tree = parse(setting, text, names)
        for node in (n for n in tree.walk() if n.kind == "column" and fold(n.text) not in known):
            known.add(fold(node.text))
            if setting == "only" and column:
                continue  # the reader adds it
            if matches(node.text, varying):
                layout = replace(layout, covariates=(*layout.covariates, node.text))
            elif matches(node.text, fixed) or (fold(node.text) == AGE and layout.born):
                layout = replace(layout, baseline=(*layout.baseline, node.text))
            elif node is not tree and fold(node.text) not in ("time", "true", "false"):
                hint = suggest(node.text, names)
                node.refuse(f"there is no column {node.text!r}. {hint} A level needs quotes.")
    return layout, column


def with_arm_levels(table: Table, layout: Layout) -> Layout:
    """Take the values of a treatment column of text as its levels, unless it has a coding."""
    coded = layout.treated or layout.listed_levels or layout.dose_unit or layout.treatments[1:]
    if coded or not layout.treatment or layout.wide or shards_of(table):
        return layout
    frame = open_table(table, layout, [layout.treatment], Audit())
    named = matches(layout.treatment, list(frame.columns))
    if len(named) != 1 or matches(
        layout.treatment, [*(layout.define or ()), *(layout.records or ())]
    ):
        return layout
    column = typed_columns(frame, named, layout, Audit())[named[0]]
    levels = {match_key(text): text for text in column.labels()[1]}
    if column.answers() is not None or not 1 < len(levels) <= 2**MAX_TREATMENTS:
        return layout
    return replace(layout, levels=sorted(levels.values(), key=lambda text: fold(text) != NONE))


def names_read(table: Table, layout: Layout) -> list[str]:
    """The columns and definitions that `eligible` reads, and the expressions in `define`."""
    texts = [("eligible", text) for text in layout.criteria.values()]
    texts += [(f"define.{name}", text) for name, text in layout.expressions.items()]
    if not texts:
        return []
    offered = [n for names in _offered(table, layout, [text for _, text in texts]) for n in names]
    names = []
    for setting, text in texts:
        itself = [name for name in layout.expressions if fold(name) == fold(text)]
        tree = parse(setting, text, [name for name in offered if name not in itself])
        for node in (node for node in tree.walk() if node.kind == "column"):
            derived = fold(node.text) in ("true", "false") or (
                fold(node.text) == AGE and layout.born
            )
            if not (derived or layout.has_records or matches(node.text, offered)):
                hint = suggest(node.text, offered)
                node.refuse(f"there is no column {node.text!r}. {hint} A level needs quotes.")
            names.append(node.text)
    return [*dict.fromkeys(names)]


def _with_windows_defined(layout: Layout, texts: Mapping[str, str], names: list[str]) -> Layout:
    """Make each window in a rule a definition, so that it is worked out on the exact times.

    The definition's name is the window's own text, which the rule then reads as a column.
    """

    def windows(node: Node) -> list[str]:
        if node.kind in (*WINDOWS, "time_since"):
            return [node.text]
        return [text for part in node.parts for text in windows(part)]

    define = dict(layout.define or {})
    for setting, text in texts.items():
        define |= {window: window for window in windows(parse(setting, text, names))}
    return replace(layout, define=define)


def _filled_in(layout: Layout, fixed: list[str], varying: list[str]) -> Layout:
    """Replace each pattern with * by the columns that it matches and that have no other role."""
    named = [*layout.roles.values(), *layout.covariates, *layout.baseline]
    taken = {fold(name) for name in (*named, *layout.codes) if name is not None}
    for key in _LISTS:
        offered = [*varying, *fixed]
        if layout.wide:
            offered = fixed if key == "baseline" else varying
        columns = []
        for name in map(str, getattr(layout, key)):
            pattern = pattern_of([name])
            free = [c for c in offered if key == "categorical" or fold(c) not in taken]
            if "*" not in name or matches(name, offered):
                columns.append(name)
            elif not (matched := [*filter(pattern.fullmatch, free)]):
                hint = suggest(name.strip("*"), offered)
                raise InputError(f"In {key}, {name!r} matches no column that lacks a role. {hint}")
            else:
                columns += matched
        taken |= {*map(fold, columns)}
        layout = replace(layout, **{key: columns})  # type: ignore[arg-type]
    return layout


def _offered(table: Table, layout: Layout, texts: list[str]) -> tuple[list[str], list[str]]:
    """The names that a rule may use: those with one value a subject, and the others."""
    defined = [*(layout.define or ()), *(layout.records or ())]
    if shards_of(table):  # its baseline is known only once its records are read
        words = [word for text in texts for word in re.findall(r"[^\W\d][\w.]*", text)]
        return [word for word in words if fold(word) not in ("time", "true", "false")], defined
    roles = [name for name in layout.roles.values() if name is not None]  # they find the header
    header = [str(name) for name in open_table(table, layout, roles, Audit()).columns if name]
    if layout.has_records:
        return header, defined
    if layout.wide:
        return header, [stub for stub in dict.fromkeys(map(stub_of, header)) if stub not in header]
    return [], header


def with_rules(
    study: Study, rules: Mapping[str, str], only: str | None, maps: bool = False
) -> Study:
    """Add to the study what each rule advises, and the rows on which `only` lets delta act.

    If the intervention `maps` the natural treatment to another, `only` may read that treatment.
    """
    panel = replace(study.panel, acts_on=None)
    shared: list[Array] = []
    if only is not None:
        panel, shared = _with_only(replace(study, panel=panel), only, maps)
    advice, lots = [], []
    states = [] if rules else [shared]
    for setting, text in rules.items():
        rule = Rule.of(setting, text, study)
        if setting.startswith(ARMS):
            _require_level(rule, study)
        advised, chance = rule.advice()
        if setting.startswith(ARMS):
            _require_arm(setting.removeprefix(ARMS), advised[:, 0], chance, study)
        elif not (panel.eligible & (advised >= 0)).any():
            raise InputError(f"{setting} is missing wherever delta could act. Check its columns.")
        advice.append(advised)
        lots.append(chance)
        levels = [advised == level for level in np.unique(advised[panel.present])[1:]]
        states.append([*levels, *([] if chance is None else [chance]), *rule.state, *shared])
    chances = [
        (advised == 1) if lot is None else lot for advised, lot in zip(advice, lots, strict=True)
    ]
    drawn = any(lot is not None for lot in lots)
    panel = replace(
        panel,
        advice=np.stack(advice, axis=-1) if advice else None,
        lots=np.stack(chances, axis=-1, dtype=np.float32) if drawn else None,
        rule_state=_stacked(states, panel.present),
    )
    return replace(study, panel=panel)


def _with_only(study: Study, only: str, maps: bool) -> tuple[Panel, list[Array]]:
    """The panel with the rows on which delta acts, and the state of the rule that says so."""
    panel, rule = study.panel, Rule.of("only", only, study)
    if maps and rule.reads_own_treatment:
        each = [replace(rule, natural=k, state=[]) for k in range(len(panel.scale.values))]
        acts_on = np.stack([one.holds() & ~panel.unseen for one in each], axis=-1)
        state = [
            *each[0].state,
            acts_on.mean(-1),
            *np.moveaxis(acts_on[..., panel.scale.knots], 2, 0),
        ]
        panel = replace(panel, eligible=np.any(acts_on, axis=-1), acts_on=acts_on)
    else:
        panel, state = replace(panel, eligible=rule.holds() & ~panel.unseen), rule.state
    if not panel.eligible.any():
        raise InputError(f"only={only!r} holds on no row, so delta could not act. Widen it.")
    return panel, state


def _require_level(rule: Rule, study: Study) -> None:
    """Refuse an arm that is a level which nobody has."""
    levels, name = treatment_levels(study), rule.tree.text
    if rule.tree.kind != "level" or not levels or match_key(name) in map(match_key, levels):
        return
    if study.audit.treated_values:
        raise InputError(
            f"The arm {name!r} is a level, but treated= has made the treatment a yes or no. Leave "
            "treated out, or give the arms as rules, as in {untreated: false, treated: true}."
        )
    raise InputError(
        f"Nobody starts the arm {name!r}: no eligible subject ever has that treatment. "
        f"{suggest(name, levels)}"
    )


def _require_arm(name: str, advised: Array, chance: Array | None, study: Study) -> None:
    """Refuse an arm that someone cannot follow at the first step, or that nobody did follow."""
    panel = study.panel
    if (unknown := advised < 0).any():
        raise InputError(
            f"The arm {name!r} advises nothing for {unknown.sum():,} subjects at the first step, "
            "since a value that it reads is missing. Leave them out with eligible=, or complete "
            "the rule."
        )
    by_lot = chance is not None and ((chance[:, 0] > 0) & (chance[:, 0] < 1)).any()
    if not by_lot and not (panel.level[:, 0] == advised).any():
        raise InputError(
            f"Nobody starts the arm {name!r}: at time zero, no eligible subject has the treatment "
            "that it advises. Check the arm, entry and eligible, or give trials= for later starts."
        )


def _stacked(states: list[list[Array]], present: Array) -> Array | None:
    """The rules' states as one array, (n, T, rules, columns), without repeated columns."""
    distinct = []
    for state in states:
        columns = [np.where(present, values, 0).astype(np.float32) for values in state]
        distinct.append([*{values.tobytes(): values for values in columns}.values()][:_MAX_STATE])
    if not (width := max(map(len, distinct))):
        return None
    stacked = np.zeros((*present.shape, len(states), width), np.float32)
    for k, columns in enumerate(distinct):
        for j, values in enumerate(columns):
            stacked[..., k, j] = values
    return stacked
