"""The learners on offer. A new one is a function that makes a `Learner`, listed here."""

from __future__ import annotations

from pkgutil import resolve_name
from typing import Any

from deepinc.learners.options import LearnerOptions
from deepinc.learners.protocol import Learner

# Imported only when chosen, since scikit-learn is slow to load.
LEARNERS = {
    "ensemble": "deepinc.learners.ensemble:ensemble",
    "trees": "deepinc.learners.ensemble:trees_alone",
    "neural": "deepinc.learners.neural.learner:NeuralLearner",
    "sparse": "deepinc.learners.sparse.learner:SparseLearner",
    "linear": "deepinc.learners.tabular.models:linear",
    "forest": "deepinc.learners.tabular.models:forest",
    "stack": "deepinc.learners.tabular.models:stack",
}


def make_learner(choice: Any, options: LearnerOptions) -> Learner:
    """The learner of this name, or one made from scikit-learn models of the user's own."""
    if isinstance(choice, str):
        return resolve_name(LEARNERS[choice])(options)
    from deepinc.learners.tabular.models import own_learner

    return own_learner(choice, options.lags)
