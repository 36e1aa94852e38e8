"""Works out a rule on every row of a study. NaN stands for a value that is missing."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from deepinc.data.arrays import Array, lag
from deepinc.data.columns.values import label
from deepinc.data.expressions.syntax import Node, parse
from deepinc.data.expressions.values import ANSWERS, Evaluator, Values, coded_like, number_of
from deepinc.data.names import fold, matches
from deepinc.data.panel import TREATMENT_BEFORE
from deepinc.data.study import Study
from deepinc.data.treatments import PART, has_part
from deepinc.errors import suggest


@dataclass(eq=False)
class Rule(Evaluator[int]):
    """Evaluates one rule on the steps of a study. Its values broadcast to (n, T).

    `where` is the number of steps by which a value is lagged. On the way, the rule gathers
    `state`: the intermediate values, such as each comparison, that a regression should know.
    """

    study: Study
    tree: Node
    natural: int | None = None  # the level that stands for the row's own treatment, under a map
    state: list[Array] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.dated = self.study.audit.dated

    @classmethod
    def of(cls, setting: str, text: str, study: Study) -> Rule:
        """Parse the text of a setting, whose names are the study's columns."""
        return cls(study, parse(setting, text, _columns(study)))

    @property
    def reads_own_treatment(self) -> bool:
        """Whether it names the treatment outside any function."""

        def reads(node: Node) -> bool:
            if node.kind == "column":
                return fold(node.text) == fold(self.study.audit.name("treatment"))
            return not node.text.endswith(")") and any(map(reads, node.parts))

        return reads(self.tree)

    def holds(self) -> Array:
        """Return whether the rule is true on each row, (n, T)."""
        return self._on_rows(self.condition(self.tree, 0)) == 1

    def advice(self) -> tuple[Array, Array | None]:
        """Return the level that the rule advises on each row, (n, T), or -1 where it is missing.

        The second value is the chance of advising treatment if the rule draws lots, or else None.
        """
        treatment, levels = _treatment(self.study)
        values = self.value(self.tree, 0)
        written = self.tree.kind in ("number", "column", "if") and not values.category
        if written and treatment.treated and 1 not in treatment.treated:
            self.tree.refuse(
                "treated= has made the treatment a yes or no, so a number could mean either. Write "
                "a condition that holds where the rule advises treatment, as in arm == 2.",
            )
        advised = self._on_rows(coded_like(values, treatment, self.tree))
        match = np.isclose(advised[..., None], levels, rtol=1e-9, atol=0)
        advice = np.where(np.isnan(advised), -1, match.argmax(-1)).astype(np.int8)
        other = ~np.isnan(advised) & ~match.any(-1)
        if not other.any():
            return advice, None
        yes_or_no = self.study.panel.doses is None and levels.tolist() == [0, 1]
        if yes_or_no:
            other &= (advised < 0) | (advised > 1)
        if not other.any():
            return advice, np.nan_to_num(advised).astype(np.float32)
        listed = ", ".join([*(treatment.names if treatment.category else map(label, levels))][:12])
        self.tree.refuse(
            f"it gives {label(advised[other][0])}, which is no treatment. It must give one of "
            f"{listed}{', or a chance between them' if yes_or_no else ''}; a condition, as in "
            "x > 0, gives 1 or 0.",
        )

    def note(self, holds: Array) -> None:
        self.state.append(holds == 1)

    def function(self, node: Node, where: int) -> Values:
        panel, inner = self.study.panel, node.parts[0]
        past = replace(self, natural=None)  # only the present treatment is the natural one
        if node.kind == "previous":
            return past.value(inner, where + 1)
        holds = self._on_rows(past.condition(inner, where)) == 1
        ever = np.logical_or.accumulate(holds, axis=1)
        if node.kind == "ever":
            self.state.append(ever)
            return Values(ever * 1.0)
        if node.kind == "since_first":
            steps = (ever.cumsum(1) - 1.0) // panel.parts
            self.state += [*(steps == k for k in range(-1, 3)), _as_regressor(steps)]
            return Values(steps)
        return self._window(node, holds)

    def _window(self, node: Node, holds: Array) -> Values:
        """Evaluate within, count or time_since, over the steps from time zero on."""
        panel, audit = self.study.panel, self.study.audit
        if audit.cutting.matches:
            node.refuse(f"the run has no history of {node.text}. Give this rule in a new fit.")
        if not audit.spacing:
            node.refuse(f"{node.kind} needs steps of one length. Give every=, in a new fit.")
        steps, length = np.arange(panel.steps), audit.spacing / panel.parts
        last = np.maximum.accumulate(np.where(holds, steps, -np.inf), axis=1)
        since = (steps - last) * length
        if node.kind == "time_since":
            self.state.append(np.exp(-since / (3 * audit.spacing)))
            return Values(since)
        window = self.length(node.parts[1]) * (1 - 1e-9)
        if node.kind == "within":
            self.state.append(since < window)
            return Values((since < window) * 1.0)
        totals = (holds & (steps % panel.parts == 0)).cumsum(1)
        dropped = np.floor(steps - min(window / length, panel.steps)).astype(int)
        counts = totals - np.where(dropped >= 0, totals[:, dropped.clip(min=0)], 0)
        self.state.append(_as_regressor(counts))
        return Values(counts * 1.0)

    def _on_rows(self, numbers: Array) -> Array:
        return np.where(self.study.panel.present, numbers, np.nan)

    def column(self, node: Node, where: int) -> Values:
        study, panel, audit = self.study, self.study.panel, self.study.audit
        name = next(iter(matches(node.text, _columns(study))), None)
        if name is None:
            return self._unknown(node)
        if name == audit.name("treatment") and not where and self.natural is not None:
            values, levels = _treatment(study)
            return replace(values, numbers=np.array(levels[self.natural]))
        treatments = [audit.name("treatment"), *audit.names(PART)]
        if name in (*treatments, *audit.names("outcome")) and not where:
            node.refuse(
                f"{name!r} is not known before its own row's treatment. For its value at the "
                f"step before, write previous({name}).",
            )
        if name in treatments:
            return self._earlier_treatment(name, where)
        whole = np.arange(panel.steps) // panel.parts  # the undivided step of each substep
        if name in audit.names("outcome"):
            values = Values(panel.outcome_named(name)[:, (whole + 1) * panel.parts - 1])
        elif fixed := _history_column(study, 0, panel.baseline[:, None], name):
            return fixed
        elif varying := _history_column(study, 1, panel.covariates, name):
            values = varying
        else:
            times = [label(time) for time in panel.reported_times]
            values = Values.of_levels(whole[None] * 1.0, times, ordered=True)
        for _ in range(where * panel.parts):
            values = replace(values, numbers=lag(values.numbers, np.nan))
        return values

    def _earlier_treatment(self, name: str, decisions: int) -> Values:
        """The treatment some decisions ago. Before the first, it is the one on record, or none."""
        panel, (values, levels) = self.study.panel, _treatment(self.study)
        numbers, untreated = values.numbers, levels[0] if panel.scale.has_atom else np.nan
        # Two doses that became a yes or no have lost the numbers that the baseline holds.
        recoded = panel.doses is None and len(values.names) == 2
        before = (
            None if recoded else _history_column(self.study, 0, panel.baseline, TREATMENT_BEFORE)
        )
        for k in range(decisions):
            numbers = lag(numbers * 1.0, untreated)
            if k == 0 and before:
                level = np.abs(before.numbers[:, None] - panel.scale.amounts).argmin(1)
                numbers[:, 0] = np.where(np.isnan(before.numbers), untreated, levels[level])
        if name == self.study.audit.name("treatment"):
            return replace(values, numbers=numbers)
        taking = [code for level, code in values.names.items() if has_part(level, name)]
        return Values(np.isin(numbers, taking) * 1.0)

    def _unknown(self, node: Node) -> Values:
        if fold(node.text) in ("true", "false"):
            return Values(np.array(ANSWERS[fold(node.text)]))
        if node is self.tree and matches(node.text, [*_treatment(self.study)[0].names]):
            return self.value(replace(node, kind="level"), 0)  # a shell has taken its quotes
        node.refuse(
            f"the history has no column {node.text!r}. {suggest(node.text, _columns(self.study))} "
            "A level needs quotes, and a column that a saved run lacks needs a new fit.",
        )


def _as_regressor(counts: Array) -> Array:
    """Cap a count and scale it to about 1, so that no long history dominates a regression."""
    return np.minimum(counts, 12) / 6


def _columns(study: Study) -> list[str]:
    """The names that a rule can read."""
    roles = [
        name for role in ("treatment", PART, "outcome", "time") for name in study.audit.names(role)
    ]
    history = [name for terms in study.terms for name, _ in terms]
    return list(dict.fromkeys([*history, *roles, "time"]))


def _history_column(study: Study, block: int, array: Array, name: str) -> Values | None:
    """A column of the baseline (`block` 0) or of the covariates (1), from its terms."""
    terms = {j: level for j, (owner, level) in enumerate(study.terms[block]) if owner == name}
    if not terms:
        return None
    values, levels = array[..., list(terms)], study.audit.levels.get(name, [*terms.values()])
    if levels == [""]:
        return Values(values[..., 0])
    if len(terms) == 1 and name not in study.audit.levels:  # format 2 kept only the second level
        levels = ["(the other level)", *levels]
    return Values.of_levels(values @ np.arange(len(levels))[-len(terms) :], levels)


def treatment_levels(study: Study) -> list[str]:
    """The names by which a rule can advise a treatment. Numbers are not among them."""
    return [*_treatment(study)[0].names]


def _treatment(study: Study) -> tuple[Values, Array]:
    """The treatment's values on every row, and the number that stands for each level."""
    panel, scale = study.panel, study.panel.scale
    given = study.audit.levels.get(study.audit.name("treatment"), [])
    if panel.doses is None and (not given or np.isnan([*map(number_of, given)]).any()):
        treated = study.audit.treated_values
        names = {name: float(k) for k, name in enumerate(given) if name and len(treated) < 2}
        codes = tuple(code for code in map(number_of, treated) if not np.isnan(code))
        return Values(panel.amount, names, treated=codes), scale.amounts
    if not scale.levels:
        return Values(panel.amount * scale.unit), scale.amounts * scale.unit
    given = given or [*scale.levels]
    on_rows = Values.of_levels(panel.amount, given, scale.ordered)
    return on_rows, Values.of_levels(scale.amounts, given, scale.ordered).numbers
