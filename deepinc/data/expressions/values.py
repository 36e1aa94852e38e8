"""The logic, comparisons and arithmetic of an expression. NaN stands for a missing value."""

from __future__ import annotations

import operator
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import pairwise
from typing import Generic, TypeVar

import numpy as np

from deepinc.data.arrays import Array, is_binary
from deepinc.data.columns.values import label, match_key
from deepinc.data.durations import length_of
from deepinc.data.expressions.syntax import FUNCTIONS, Node
from deepinc.data.names import fold
from deepinc.errors import InputError, suggest

_OPERATORS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_OPERATORS |= {"==": operator.eq, "!=": operator.ne}
_OPERATORS |= {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
ANSWERS = dict.fromkeys(("no", "n", "false"), 0.0) | dict.fromkeys(("yes", "y", "true"), 1.0)
_MAX_LEVELS = 64  # distinct numbers that can be matched with the levels of a category

Where = TypeVar("Where")


@dataclass(frozen=True, eq=False)
class Values:
    """Numbers or, for a category, the codes of its levels."""

    numbers: Array
    names: Mapping[str, float] = field(default_factory=dict)  # the code of each level
    category: bool = False
    ordered: bool = True
    treated: tuple[float, ...] = ()  # the table's numbers that treated= has turned into 1

    @classmethod
    def of_levels(cls, codes: Array, levels: Sequence[str], ordered: bool = False) -> Values:
        """Make a category, or numbers if its levels are all numbers or all yes and no."""
        numbers = [number_of(level) for level in levels]
        if np.isnan(numbers).any():
            return cls(codes, {level: float(k) for k, level in enumerate(levels)}, True, ordered)
        return cls(_recoded(codes, dict(enumerate(numbers))))


class Evaluator(ABC, Generic[Where]):
    """Evaluates an expression's tree. A subclass says what the names and the functions mean.

    `where` is the subclass's own way of saying for which subjects and times a value is wanted.
    """

    dated: bool  # times are dates, and so lengths may have a unit

    @abstractmethod
    def column(self, node: Node, where: Where) -> Values:
        """The value of a name."""

    @abstractmethod
    def function(self, node: Node, where: Where) -> Values:
        """The value of one of `FUNCTIONS`, which all look into the past."""

    def note(self, holds: Array) -> None:
        """Called with the result of each comparison."""

    def value(self, node: Node, where: Where) -> Values:
        """Evaluate any node."""
        if node.kind == "number":
            return Values(np.array(float(node.text)))
        if node.kind == "length":
            return Values(np.array(self.length(node)))
        if node.kind == "level":
            return Values(np.zeros(()), {node.text: 0.0}, True, False)
        if node.kind == "column":
            return self.column(node, where)
        if node.kind in FUNCTIONS:
            return self.function(node, where)
        if node.kind == "if":
            return self._chosen(node, where)
        if node.kind == "compare":
            return Values(self._compared(node, where))
        if node.kind in ("sum", "product", "negate"):
            return Values(self._calculated(node, where))
        conditions = [self.condition(part, where) for part in node.parts]
        return Values(1 - conditions[0] if node.kind == "not" else _joined(node.kind, conditions))

    def condition(self, node: Node, where: Where) -> Array:
        """Evaluate a node as 1, 0 or NaN, and refuse one that is not a yes or no."""
        values = self.value(node, where)
        if values.category or not is_binary(values.numbers):
            example = f"== {next(iter(values.names))!r}" if values.category else "> 0"
            node.refuse(f"this is no yes or no. Compare it, as in x {example}.")
        return values.numbers

    def number(self, node: Node, where: Where) -> Array:
        """Evaluate a node as a number. A level in quotes must spell one."""
        return coded_like(self.value(node, where), Values(np.zeros(())), node)

    def length(self, node: Node) -> float:
        """A length of time in the unit of the table's times, which for dates is a day."""
        try:
            return length_of("the length", node.text, self.dated)
        except InputError as error:
            node.refuse(str(error))

    def _calculated(self, node: Node, where: Where) -> Array:
        terms = []
        for part in node.parts:
            values = self.value(part, where)
            if values.category or values.treated:
                part.refuse("this is no number, so it cannot be used in arithmetic.")
            terms.append(values.numbers)
        result = -terms[0] if node.kind == "negate" else terms[0]
        with np.errstate(all="ignore"):
            for sign, term in zip(node.signs, terms[1:], strict=True):
                divisor = np.where(term == 0, np.nan, term) if sign.text == "/" else term
                result = _OPERATORS[sign.text](result, divisor)
        return np.asarray(result)

    def _compared(self, node: Node, where: Where) -> Array:
        sides = [(part, self.value(part, where)) for part in node.parts]
        tests = [_test(sign, *pair) for sign, pair in zip(node.signs, pairwise(sides), strict=True)]
        for holds in tests:
            self.note(holds)
        return _joined("and", tests)

    def _chosen(self, node: Node, where: Where) -> Values:
        condition = self.condition(node.parts[0], where)
        branches = [self.value(part, where) for part in node.parts[1:]]
        merged = Values(np.zeros(()))
        if any(branch.category for branch in branches):
            branches = [_named(*pair) for pair in zip(branches, node.parts[1:], strict=True)]
            levels = {match_key(name): name for one in branches for name in one.names}.values()
            codes = {name: float(k) for k, name in enumerate(levels)}
            merged = Values(merged.numbers, codes, True, False)
        yes, no = (coded_like(branch, merged, node) for branch in branches)
        numbers = np.select([condition == 1, condition == 0], [yes, no], np.nan)
        return replace(merged, numbers=numbers)


def _joined(word: str, conditions: list[Array]) -> Array:
    """Join conditions by "and" or "or". One can decide the result although another is missing."""
    decisive = float(word == "or")
    decided = reduce(np.logical_or, [condition == decisive for condition in conditions])
    unknown = reduce(np.logical_or, map(np.isnan, conditions))
    return np.where(decided, decisive, np.where(unknown, np.nan, 1 - decisive))


def _test(sign: Node, left: tuple[Node, Values], right: tuple[Node, Values]) -> Array:
    """Evaluate one comparison. A literal is read in the coding of the other side."""
    swapped = left[0].kind in ("number", "level")
    (column, kept), (written, values) = (right, left) if swapped else (left, right)
    if not kept.ordered and sign.text not in ("==", "!="):
        sign.refuse("these levels have no order. Compare them with == or !=.")
    against, compare = coded_like(values, kept, written), _OPERATORS[sign.text]

    def holds(numbers: Array | float) -> Array:
        return compare(against, numbers) if swapped else compare(numbers, against)

    if written.kind == "number" and any(holds(code) != holds(1.0) for code in kept.treated):
        name = column.names[0]
        written.refuse(
            f"treated= has made {name!r} a yes or no, so this would not compare the table's "
            f"own numbers. Write previous({name}), or not previous({name}).",
        )
    return np.where(np.isnan(kept.numbers) | np.isnan(against), np.nan, holds(kept.numbers))


def _named(values: Values, node: Node) -> Values:
    """The values as a category. If they are numbers, each distinct one becomes a level."""
    if values.category:
        return values
    distinct = np.unique(values.numbers[~np.isnan(values.numbers)])
    if len(distinct) > _MAX_LEVELS:
        node.refuse("this is a number, where a level in quotes is needed.")
    return Values(values.numbers, {label(number): number for number in distinct}, True)


def coded_like(values: Values, like: Values, node: Node) -> Array:
    """Recode `values` into the coding of `like`, and refuse a level that `like` lacks."""
    if not values.category and not like.category:
        return values.numbers
    known, codes = {match_key(name): code for name, code in like.names.items()}, {}
    for name, code in _named(values, node).names.items():
        spelled = np.nan if like.category else number_of(name)
        codes[code] = known.get(match_key(name), spelled)
        if np.isnan(codes[code]):
            hint = suggest(name, like.names) if like.names else "Give a number."
            place = next((part for part in node.walk() if part.text == name), node)
            place.refuse(f"{name!r} is not a value that fits here. {hint}")
    return _recoded(values.numbers, codes)


def number_of(text: str) -> float:
    """A number, yes or no as 1 or 0, or a date as its days since 1970; and otherwise NaN."""
    with suppress(ValueError):
        if re.fullmatch(r"\d{4}-\d\d-\d\d", text):
            return float(np.datetime64(text, "D").astype(int))
        return float(text)
    return ANSWERS.get(fold(text), np.nan)


def _recoded(numbers: Array, codes: Mapping[float, float]) -> Array:
    recoded = np.full(numbers.shape, np.nan)
    for old, new in codes.items():
        recoded[numbers == old] = new
    return recoded
