"""A tabular learner from scikit-learn models of the user's own."""

from __future__ import annotations

from typing import Any

from sklearn.base import is_classifier

from deepinc.errors import InputError
from deepinc.learners.tabular.learner import TabularLearner
from deepinc.learners.tabular.models import Linear
from deepinc.learners.unsaved import Unsaved


def own_learner(choice: Any, lags: int | None) -> TabularLearner:
    """`choice` is one model, or a pair (classifier, regressor)."""
    if isinstance(choice, Unsaved):
        return TabularLearner(choice, choice, "a scikit-learn model at each step")
    paired = isinstance(choice, tuple | list)
    pair = tuple(choice) if paired else (choice, choice)
    if len(pair) != 2 or not all(map(_is_model, pair)):
        raise InputError(
            "learner must be a name, a scikit-learn model that predicts, such as Ridge() "
            f"with its brackets, or a pair (classifier, regressor), not {choice!r}."
        )
    classifier, regressor = pair
    if is_classifier(classifier) and not hasattr(classifier, "predict_proba"):
        raise InputError(f"{classifier!r} gives no probabilities. Choose one with predict_proba.")
    names = [type(model).__name__ for model in pair]
    caveat = ""
    if is_classifier(regressor):
        regressor, names[1] = Linear(), "ridge regression"
        caveat = (
            f"{type(pair[1]).__name__} is a classifier, but the sequential regressions have real "
            "targets even for a 0/1 outcome, so the outcome was modelled by linear regression. "
            "To choose that model, give learner=(classifier, regressor)."
        )
    description = f"{names[0]} for the probabilities and {names[1]} for the outcome, at each step"
    return TabularLearner(classifier, regressor, description, caveat, lags)


def _is_model(model: Any) -> bool:
    methods = all(hasattr(model, name) for name in ("get_params", "fit", "predict"))
    return methods and not isinstance(model, type)
