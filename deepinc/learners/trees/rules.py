"""Undoes the shrinkage of the clearest splits in boosted trees for a yes or no.

Boosting stops early, so it shrinks a strong rule as much as one that is noise. As in RuleFit
(Friedman and Popescu, 2008), each node of a tree is a candidate term in a logistic regression. Few
pass its hurdle, and those keep their full size. The mean of the two models beats either one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from deepinc.data.arrays import Array
from deepinc.learners.regression.boosting import Trees
from deepinc.learners.regression.newton import Glm, effective, row_derivatives

# In z^2. It is about what the best of the thousands of splits tried would get by chance.
RULE_HURDLE = 20.0
_CANDIDATE_TREES = 100  # the clear rules are among the first
_MAX_RULES = 80
_PRECISION = 0.5  # of each coefficient's prior, since a rule can hold no events


def with_rules(trees: Trees, x: Array, y: Array, weights: Array) -> Trees:
    """The mean of the trees and that regression, as new values of their leaves.

    `x` is (columns, rows). Where the data support too many rules, the trees stay as they are.
    """
    if not (count := min(len(trees.leaves), _CANDIDATE_TREES)):
        return trees
    under, weights = _leaves_under(trees.children[:count]), effective(weights)
    rules = _Rules(under, trees.reached(x, slice(count)))
    chosen = _selected(rules, trees.predict(x).astype(float), y, weights)
    if len(chosen) > _MAX_RULES:
        return trees
    model = Glm(np.array([rules.holds(rule) for rule in chosen]).T, y, weights, True)
    precision = np.full(len(chosen), _PRECISION)
    precision[0], coef = 1e-3, np.zeros(1 + count * under.shape[1])
    coef[chosen] = model.solved(np.eye(len(chosen))[0] * trees.intercept, precision, 0.01)[0]
    leaves = trees.leaves.copy()
    leaves[:count] += np.einsum("tn,tnl->tl", coef[1:].reshape(count, -1), under)
    intercept = np.array((trees.intercept + coef[0]) / 2, np.float32)
    return replace(trees, intercept=intercept, leaves=leaves / 2)


@dataclass(frozen=True, eq=False)
class _Rules:
    """The candidate terms: the intercept, and then each node of each tree."""

    under: Array  # see `_leaves_under`
    reached: Array  # (trees, rows): the leaf that each row reaches

    def holds(self, rule: int) -> Array:
        """(rows,): 1 where the rule holds, and else 0."""
        if rule == 0:
            return np.ones(self.reached.shape[1], np.float32)
        tree, node = divmod(rule - 1, self.under.shape[1])
        return self.under[tree, node][self.reached[tree]]

    def sums(self, values: Array) -> Array:
        """For each rule, the sum of the values over the rows where it holds."""
        by_leaf = (self._in_leaf @ values).reshape(len(self.under), -1, 1)
        return np.append(values.sum(), self.under @ by_leaf)

    @cached_property
    def _in_leaf(self) -> sparse.csc_array:
        """(trees x leaves, rows): 1 where a row reaches a leaf."""
        (trees, rows), leaves = self.reached.shape, self.under.shape[2]
        leaf = (self.reached.T + leaves * np.arange(trees)).astype(np.int32).ravel()
        starts = np.arange(rows + 1, dtype=np.int32) * trees
        return sparse.csc_array((np.ones(len(leaf)), leaf, starts), (trees * leaves, rows))


def _leaves_under(children: Array) -> Array:
    """(trees, nodes, leaves): 1 if the leaf lies under that node, which is a split's child."""
    count, splits, _ = children.shape
    under = np.zeros((count, splits, 2, splits + 1), np.float32)
    for tree in range(count):
        for split in reversed(range(splits)):  # a split's children come after it
            for side, child in enumerate(children[tree, split]):
                if child < 0:
                    under[tree, split, side, ~child] = 1
                else:
                    under[tree, split, side] = under[tree, child].sum(0)
    return under.reshape(count, 2 * splits, -1)


def _selected(rules: _Rules, fitted: Array, y: Array, weights: Array) -> list[int]:
    """Forward selection from the first of the rules, on the likelihood's quadratic at `fitted`."""
    residual, curvature = row_derivatives(fitted, y, weights, True)
    score = rules.sums(residual + curvature * fitted)
    left = rules.sums(curvature)  # each rule's information, given those chosen
    root, chosen = np.zeros((0, len(score))), [0]
    while len(chosen) <= _MAX_RULES:
        new, size = chosen[-1], np.sqrt(left[chosen[-1]])
        row = (rules.sums(curvature * rules.holds(new)) - root[:, new] @ root) / size
        score, left = score - row * score[new] / size, np.maximum(left - row**2, 1e-6)
        root, statistic = np.vstack([root, row]), score**2 / (left + 1)
        if statistic.max() < RULE_HURDLE:
            break
        # Rules often tie, as a split's two sides do. The first is taken, whatever the rounding.
        chosen.append(int(np.argmax(statistic > (1 - 1e-6) * statistic.max())))
    return chosen
