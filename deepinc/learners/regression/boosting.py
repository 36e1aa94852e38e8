"""Boosts small trees with LightGBM, and predicts from them as plain arrays.

A saved run holds only those arrays, so it answers new questions without LightGBM.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from deepinc.data.arrays import Array
from deepinc.errors import InputError
from deepinc.learners.protocol import State
from deepinc.learners.regression.newton import best_constant

_LEAVES = 6
_SPLITS = _LEAVES - 1
_MAX_TREES, _PATIENCE = 500, 15
_ROUGH_TREES = 40
_SETTINGS = {
    "num_leaves": _LEAVES,
    "min_data_in_leaf": 20,
    "lambda_l2": 2.0,  # keeps a leaf with few events from taking a huge step
    "max_bin": 127,
    # With one thread no OpenMP pool starts, which a forked worker could not inherit.
    "num_threads": 1,
    "deterministic": True,
    "seed": 0,
    "feature_pre_filter": False,  # or a table too small to split is an error
    "force_row_wise": True,  # the quicker layout on one thread
    "verbosity": -1,
}
_YES_OR_NO = {"objective": "binary", "learning_rate": 0.1}
# A number tells more than a yes or no, and would take several times as many trees at that rate.
_NUMBER = {"objective": "l2", "learning_rate": 0.2}
_CHUNK_ROWS, _CHUNK_TREES = 4096, 32  # small enough to stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Trees:
    """A sum of trees. A child that is negative is the leaf at its complement, `~child`."""

    intercept: Array
    column: Array  # (trees, splits)
    threshold: Array  # (trees, splits): a value above it goes to the second child
    children: Array  # (trees, splits, 2)
    leaves: Array  # (trees, splits + 1)

    def state(self) -> State:
        keys = ("intercept", "column", "threshold", "children", "leaves")
        return {key: getattr(self, key) for key in keys}

    @cached_property
    def _leaf_of_pattern(self) -> Array:
        """(trees, 2 ** splits): each tree's leaf for every way in which its splits can go."""
        count, splits = self.column.shape
        tree, pattern = np.arange(count)[:, None], np.arange(2**splits)
        node = np.zeros((count, len(pattern)), int)
        for _ in range(splits):
            at = node.clip(0)
            node = np.where(node < 0, node, self.children[tree, at, (pattern >> at) & 1])
        return ~node

    @cached_property
    def _value_of_pattern(self) -> Array:
        return np.take_along_axis(self.leaves, self._leaf_of_pattern, axis=1)

    def reached(self, x: Array, trees: slice) -> Array:
        """(trees, rows): the leaf that each row reaches. `x` is (columns, rows)."""
        return self._leaf_of_pattern.take(self._patterns(x, trees))

    def predict(self, x: Array) -> Array:
        """The linear predictor for each row. `x` is (columns, rows)."""
        total = np.full(x.shape[1], self.intercept, np.float32)
        for first in range(0, x.shape[1], _CHUNK_ROWS):
            rows = slice(first, first + _CHUNK_ROWS)
            for start in range(0, len(self.column), _CHUNK_TREES):
                patterns = self._patterns(x[:, rows], slice(start, start + _CHUNK_TREES))
                total[rows] += self._value_of_pattern.take(patterns).sum(0)
        return total

    def _patterns(self, x: Array, trees: slice) -> Array:
        """(trees, rows): how each row's splits go, as a position in the flattened tables above."""
        starts = 2 ** self.column.shape[1] * np.arange(len(self.column))[trees, None]
        pattern = np.zeros((len(starts), x.shape[1]), np.uint8)
        for split in reversed(range(self.column.shape[1])):
            pattern += pattern
            pattern += x[self.column[trees, split]] > self.threshold[trees, split, None]
        return starts + pattern


def boost(x: Array, y: Array, weights: Array, bag: Array, binary: bool) -> dict[int, Trees]:
    """For each value of `bag`, trees fitted to the other rows. `x` is (columns, rows).

    All stop at the round with the lowest loss on the rows that they left out. Where nothing can be
    left out or learned, there is only a constant, under -1.
    """
    level, bags = best_constant(y, weights, binary), np.unique(bag).tolist()
    if len(bags) < 2 or np.ptp(y) == 0 or not np.ptp(x, axis=1).any():
        return {-1: _as_arrays(level, [])}
    lightgbm = _lightgbm()
    settings = _SETTINGS | (_YES_OR_NO if binary else _NUMBER)
    rows = lightgbm.Dataset(
        x.T, y, weight=weights / weights.mean(), init_score=np.full(len(y), level), params=settings
    )
    bagged = lightgbm.cv(
        settings,
        rows,
        _MAX_TREES,
        folds=[(np.flatnonzero(bag != k), np.flatnonzero(bag == k)) for k in bags],
        callbacks=[lightgbm.early_stopping(_PATIENCE, verbose=False)],
        return_cvbooster=True,
    )["cvbooster"]
    models = (booster.dump_model(bagged.best_iteration) for booster in bagged.boosters)
    return {k: _as_arrays(level, model["tree_info"]) for k, model in zip(bags, models, strict=True)}


def rough_fit(x: Array, y: Array) -> Trees:
    """A fixed few trees for a number, with nobody left out. `x` is (columns, rows).

    It is a constant where there is nothing to learn, or LightGBM cannot be loaded.
    """
    if not len(y) or np.ptp(y) == 0 or not np.ptp(x, axis=1).any():
        return _as_arrays(0.0, [])
    try:
        lightgbm = _lightgbm()
    except InputError:
        return _as_arrays(0.0, [])
    settings = _SETTINGS | _NUMBER | {"max_bin": 31, "boost_from_average": False}
    rows = lightgbm.Dataset(x.T, y, params=settings)
    # Unless the booster is kept, LightGBM writes it out as text and reads it back.
    booster = lightgbm.train(settings, rows, _ROUGH_TREES, keep_training_booster=True)
    return _as_arrays(0.0, booster.dump_model()["tree_info"])


def _lightgbm() -> Any:
    try:
        import lightgbm
    except (ImportError, OSError) as error:
        raise InputError(
            f"LightGBM cannot be loaded ({error}). It needs OpenMP: on macOS run `brew install "
            "libomp`, and on Debian install libgomp1. Or leave the trees out, with "
            "members=[sparse,network]."
        ) from None
    return lightgbm


def _as_arrays(intercept: float, dumped: list[dict[str, Any]]) -> Trees:
    """Trees as arrays, from LightGBM's nested description of each."""
    column = np.zeros((len(dumped), _SPLITS), np.int32)
    threshold = np.zeros(column.shape, np.float32)
    children = np.full((*column.shape, 2), ~0, np.int8)
    leaves = np.zeros((len(dumped), _LEAVES), np.float32)

    def place(tree: int, node: dict[str, Any]) -> int:
        if "split_index" not in node:
            leaf = node.get("leaf_index", 0)  # a tree with no split has no index
            leaves[tree, leaf] = node["leaf_value"]
            return ~leaf
        split = node["split_index"]
        column[tree, split], threshold[tree, split] = node["split_feature"], node["threshold"]
        children[tree, split] = place(tree, node["left_child"]), place(tree, node["right_child"])
        return split

    for tree, info in enumerate(dumped):
        place(tree, info["tree_structure"])
    return Trees(np.array(intercept, np.float32), column, threshold, children, leaves)
