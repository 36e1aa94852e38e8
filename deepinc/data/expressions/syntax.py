"""Parses the text of an expression into a tree.

expression := either ["if" either "else" expression]
either     := both {"or" both}
both       := negation {"and" negation}
negation   := "not" negation | sum {comparison sum}
sum        := product {("+" | "-") product}
product    := factor {("*" | "/") factor}
factor     := "-" factor | number | length | 'level' | column | `column` | "(" expression ")"
            | function "(" expression ["," length] ")"
"""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NoReturn

from deepinc.data.names import fold, matches, tidy
from deepinc.errors import InputError, suggest

# These keep any text, however it was made, quick to work out.
MAX_CHARACTERS, MAX_DEPTH, MAX_NODES = 2000, 30, 2000
WINDOWS = ("within", "count")  # the functions that take a length
FUNCTIONS = ("previous", "ever", "since_first", "time_since", *WINDOWS)
_WORDS = ("and", "or", "not", "if", "else")
_NAME = r"[^\W\d][\w.]*"
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)"
_TOKENS = {
    "number": rf"{_NUMBER}(?:[eE][-+]?[0-9]+)?(?![\w.])",
    "length": rf"{_NUMBER} ?(?i:min(?:ute)?s?|h(?:ours?)?|d(?:ays?)?|w(?:eeks?)?|mo(?:nths?)?"
    r"|y(?:ears?)?)(?![\w.])",
    "level": r"'[^']*'|\"[^\"]*\"",
    "column": r"`[^`]+`",
    "word": _NAME,
    "compare": r"[<>=!]=|[<>]",
    "sum": r"[-+]",
    "product": r"[*/]",
    "mark": r"[(),]",
}
_HINTS = {
    "=": "To compare, write ==.",
    **dict.fromkeys("&|!~", "Write and, or, and not as words."),
    **dict.fromkeys("^%", "The arithmetic is +, -, * and /."),
    **dict.fromkeys("'\"`", "Close the quotation."),
}


@dataclass(frozen=True)
class Source:
    """The text of an expression, and the setting that holds it."""

    setting: str
    text: str

    def refuse(self, at: int, problem: str) -> NoReturn:
        """Raise an error that points at one character."""
        start = max(at - 40, 0)
        shown = "".join(c if c.isprintable() else "?" for c in self.text[start : at + 40])
        place = f"  {shown}\n  {' ' * (at - start)}^"
        raise InputError(f"In {self.setting}, at character {at + 1}: {problem}\n{place}")


@dataclass(frozen=True, eq=False)
class Node:
    """A token, or a part of an expression."""

    kind: str  # a kind of token, negate, and, or, not, if, or the name of a function
    source: Source
    at: int  # its place in the text
    text: str = ""  # as it is written; for a function, with its arguments
    parts: tuple[Node, ...] = ()
    signs: tuple[Node, ...] = ()  # between the parts of a comparison, a sum or a product

    def walk(self) -> Iterator[Node]:
        """Yield this node and all that lie below it."""
        yield self
        for part in self.parts:
            yield from part.walk()

    @property
    def names(self) -> list[str]:
        """The columns and definitions that it reads."""
        return [node.text for node in self.walk() if node.kind == "column"]

    def refuse(self, problem: str) -> NoReturn:
        """Raise an error that points at this node."""
        self.source.refuse(self.at, problem)


def parse(setting: str, text: str, columns: Collection[str]) -> Node:
    """Parse the text of a setting. Text that is exactly one of `columns` is read as that name."""
    if len(text) > MAX_CHARACTERS:
        raise InputError(
            f"{setting} has {len(text):,} characters, and the limit is {MAX_CHARACTERS:,}. Put a "
            "part of it in a column of the table."
        )
    source = Source(setting, tidy(text))
    if fold(text) in map(fold, columns):
        return Node("column", source, 0, source.text)
    parser = _Parser([*_tokens(source, columns)][::-1])
    tree = parser.expression()
    parser.expect("end", "the rule should end here, or go on with and, or, or if.")
    return tree


def with_definitions(tree: Node, definitions: Mapping[str, Node]) -> Node:
    """The tree with each name of a definition replaced by that definition's own tree."""
    size = 0

    def expand(node: Node, within: tuple[str, ...], depth: int) -> Node:
        nonlocal size
        size += 1
        if size > MAX_NODES or depth > 8 * MAX_DEPTH:
            tree.refuse("with the definitions that it reads, it is too long. Make them simpler.")
        named = matches(node.text, [*definitions]) if node.kind == "column" else []
        if not named:
            return replace(node, parts=tuple(expand(p, within, depth + 1) for p in node.parts))
        if named[0] in within:
            circle = " -> ".join([*within[within.index(named[0]) :], named[0]])
            node.refuse(
                f"{named[0]!r} refers to itself ({circle}). Give the records that it is built "
                "from a definition with another name."
            )
        return expand(definitions[named[0]], (*within, named[0]), depth + 1)

    return expand(tree, (), 0)


def _tokens(source: Source, columns: Collection[str]) -> Iterator[Node]:
    text, at = source.text, 0
    odd = [c for c in columns if re.search(r"[^\W\d]", c) and not re.fullmatch(_NAME, c)]
    known = "|".join(map(re.escape, sorted(odd, key=len, reverse=True))) or "(?!)"
    kinds = {"known": rf"(?i:{known})(?![\w.])", **_TOKENS}
    pattern = re.compile("|".join(f"(?P<{kind}>{form})" for kind, form in kinds.items()))
    while at < len(text):
        if text[at] == " ":
            at += 1
            continue
        if not (token := pattern.match(text, at)):
            hint = _HINTS.get(text[at], "Put a column's name in backticks, and a level in quotes.")
            source.refuse(at, f"{text[at]!r} cannot stand here. {hint}")
        kind, word = str(token.lastgroup), token.group()
        if kind in ("level", "column"):
            word = word[1:-1]
        elif kind == "mark" or (kind == "word" and fold(word) in _WORDS):
            kind = fold(word)
        yield Node("column" if kind == "known" else kind, source, at, word)
        at = token.end()
    yield Node("end", source, len(text))


@dataclass
class _Parser:
    """A recursive-descent parser, with a method for each line of the grammar."""

    tokens: list[Node]  # the next is the last
    depth: int = 0

    def take(self, kind: str) -> Node | None:
        return self.tokens.pop() if self.tokens[-1].kind == kind else None

    def expect(self, kind: str, problem: str) -> Node:
        return self.take(kind) or self.tokens[-1].refuse(problem)

    def nested(self, read: Callable[[], Node]) -> Node:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            self.tokens[-1].refuse(f"it is nested more than {MAX_DEPTH} deep.")
        node = read()
        self.depth -= 1
        return node

    def joined(self, kind: str, read: Callable[[], Node]) -> Node:
        """One or more parts, with a token of this kind between each two."""
        parts, signs = [read()], []
        while sign := self.take(kind):
            signs.append(sign)
            parts.append(read())
        if not signs:
            return parts[0]
        return Node(kind, parts[0].source, parts[0].at, parts=tuple(parts), signs=tuple(signs))

    def expression(self) -> Node:
        chosen = self.either()
        if not (word := self.take("if")):
            return chosen
        condition = self.either()
        self.expect("else", "an else is missing, as in 1 if x > 0 else 0.")
        return replace(word, parts=(condition, chosen, self.nested(self.expression)))

    def either(self) -> Node:
        return self.joined("or", self.both)

    def both(self) -> Node:
        return self.joined("and", self.negation)

    def negation(self) -> Node:
        if word := self.take("not"):
            return replace(word, parts=(self.nested(self.negation),))
        return self.joined("compare", self.sum)

    def sum(self) -> Node:
        return self.joined("sum", self.product)

    def product(self) -> Node:
        return self.joined("product", self.factor)

    def factor(self) -> Node:
        if self.take("("):
            inner = self.nested(self.expression)
            self.expect(")", "a closing bracket should stand here.")
            return inner
        token = self.tokens.pop()
        if token.kind == "sum" and token.text == "-":
            if number := self.take("number"):
                return replace(token, kind="number", text=f"-{number.text}")
            return replace(token, kind="negate", parts=(self.nested(self.factor),))
        if token.kind not in ("number", "length", "level", "column", "word"):
            token.refuse("a column, a number or a quoted level should stand here.")
        if token.kind != "word":
            return token
        return self.call(token) if self.take("(") else replace(token, kind="column")

    def call(self, name: Node) -> Node:
        function = fold(name.text)
        if function not in FUNCTIONS:
            name.refuse(f"there is no function {name.text!r}. {suggest(name.text, FUNCTIONS)}")
        parts = [self.nested(self.expression)]
        if function in WINDOWS:
            needed = f"{function} needs a length of time, as in {function}(x, 90d)."
            self.expect(",", needed)
            parts.append(self.take("length") or self.expect("number", needed))
        end = self.expect(")", "a closing bracket should stand here.").at + 1
        return replace(name, kind=function, text=name.source.text[name.at : end], parts=(*parts,))
