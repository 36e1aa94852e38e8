"""Undoes the shrinkage of the clearest splits in boosted trees for a yes or no.

Boosting stops early, so it shrinks a strong rule as much as one that is noise. As in RuleFit
(Friedman and Popescu, 2008), each node of a tree is a candidate term in a logistic regression. Few
pass its hurdle, and those keep their full size. The mean of the two models beats either one.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from deepinc.data.arrays import Array
from deepinc.learners.regression.boosting import Trees
from deepinc.learners.regression.newton import Glm, effective, row_derivatives

RULE_HURDLE = (
    20.0  # in z^2: about what the best of the thousands of splits tried would get by chance
)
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
    reached = trees.reached(x, slice(count))
    rules = np.ones((1 + count * under.shape[1], len(y)), np.float32)  # the first is the intercept
    for nodes, holds, leaf in zip(np.split(rules[1:], count), under, reached, strict=True):
        np.matmul(holds, leaf == np.arange(under.shape[2])[:, None], out=nodes)
    chosen = _selected(rules, trees.predict(x).astype(float), y, weights)
    if len(chosen) > _MAX_RULES:
        return trees
    model, precision = Glm(rules[chosen].T, y, weights, True), np.full(len(chosen), _PRECISION)
    precision[0], coef = 1e-3, np.zeros(len(rules))
    coef[chosen] = model.solved(np.eye(len(chosen))[0] * trees.intercept, precision, 0.01)[0]
    leaves = trees.leaves.copy()
    leaves[:count] += np.einsum("tn,tnl->tl", coef[1:].reshape(count, -1), under)
    intercept = np.array((trees.intercept + coef[0]) / 2, np.float32)
    return replace(trees, intercept=intercept, leaves=leaves / 2)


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


def _selected(rules: Array, fitted: Array, y: Array, weights: Array) -> list[int]:
    """Forward selection from the first of the rules, on the likelihood's quadratic at `fitted`."""
    residual, curvature = row_derivatives(fitted, y, weights, True)
    score = (rules @ (residual + curvature * fitted).astype(np.float32)).astype(float)
    curvature = curvature.astype(np.float32)
    left = (rules @ curvature).astype(float)  # each rule's information, given those chosen
    root, chosen = np.zeros((0, len(rules))), [0]
    while len(chosen) <= _MAX_RULES:
        new, size = chosen[-1], np.sqrt(left[chosen[-1]])
        row = (rules @ (curvature * rules[new]) - root[:, new] @ root) / size
        score, left = score - row * score[new] / size, np.maximum(left - row**2, 1e-6)
        root, statistic = np.vstack([root, row]), score**2 / (left + 1)
        if statistic.max() < RULE_HURDLE:
            break
        chosen.append(int(statistic.argmax()))
    return chosen
