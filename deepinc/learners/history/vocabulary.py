"""The codes and prefixes that a pretrained model has embeddings for."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from deepinc.data.arrays import Array
from deepinc.data.codes import Codes
from deepinc.learners.protocol import State

_MIN_CARRIERS = 3  # subjects; a rarer code could only be learned by heart
_MAX_CODES = 100_000  # the commonest, which bounds the model's size
PREFIXES = 4  # of each code, from the widest to the narrowest
_MAX_PREFIX_LENGTH = 40


@dataclass(frozen=True, eq=False)
class Vocabulary:
    """The codes and prefixes that have a token. Tokens count from 1, as 0 stands for none."""

    sources: Array  # the column or table that each token comes from
    texts: Array
    is_prefix: Array

    @classmethod
    def fit(cls, codes: Codes | None) -> Vocabulary:
        """The codes that enough subjects have, and the prefixes at which codes branch."""
        if codes is None:
            return cls(np.zeros(0, str), np.zeros(0, str), np.zeros(0, bool))
        carriers, keys = codes.carriers(), _keys(codes)
        common = np.argsort(-carriers, kind="stable")[:_MAX_CODES]
        tokens = [(*keys[k], False) for k in common if carriers[k] >= _MIN_CARRIERS]
        sizes = Counter((source, part) for source, name in keys for part in _prefixes(name))
        # A prefix that holds the same codes as the one before it would add nothing.
        tokens += [
            (source, part, True)
            for (source, part), size in sizes.items()
            if size > 1 and (not part or size < sizes[source, part[:-1]])
        ]
        return cls(*map(np.array, zip(*tokens, strict=True))) if tokens else cls.fit(None)

    def state(self) -> State:
        return {"sources": self.sources, "texts": self.texts, "is_prefix": self.is_prefix}

    def __len__(self) -> int:
        return len(self.texts)

    @cached_property
    def _numbers(self) -> dict[tuple[str, str, bool], int]:
        tokens = self.sources.tolist(), self.texts.tolist(), self.is_prefix.tolist()
        return {token: number for number, token in enumerate(zip(*tokens, strict=True), 1)}

    def tokens(self, codes: Codes | None) -> Array:
        """(codes, 1 + PREFIXES): each code's own token, and those of its known prefixes."""
        keys = [] if codes is None else _keys(codes)
        table = np.zeros((len(keys), 1 + PREFIXES), np.int64)
        for row, (source, name) in zip(table, keys, strict=True):
            row[0] = self._numbers.get((source, name, False), 0)
            known = [
                n for part in _prefixes(name) if (n := self._numbers.get((source, part, True)))
            ]
            if len(known) > PREFIXES:
                known = [known[round(k)] for k in np.linspace(0, len(known) - 1, PREFIXES)]
            row[1 : 1 + len(known)] = known
        return table


def _keys(codes: Codes) -> list[tuple[str, str]]:
    """Each code's source and name, in one letter case."""
    pairs = zip(codes.sources.tolist(), codes.names.tolist(), strict=True)
    return [(source.casefold(), name.casefold()) for source, name in pairs]


def _prefixes(name: str) -> list[str]:
    return [name[:length] for length in range(min(len(name), _MAX_PREFIX_LENGTH) + 1)]
