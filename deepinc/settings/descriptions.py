"""Describes settings as plain values. A description is compared and shown, and never run."""

from __future__ import annotations

import ast
import hashlib
import inspect
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np

from deepinc.learners.neural.encoders import ENCODERS
from deepinc.learners.options import Training
from deepinc.learners.protocol import Unsaved, name_of, short_digest, steady

USERS_KEYS = ("labels", "toward", "arms")  # the settings whose keys the user chooses


def flatten(nested: Mapping[str, Any], prefix: str = "", joint: str = ".") -> dict[str, Any]:
    """Turn nested mappings into one, whose keys are the paths, as in "trainer.steps"."""
    flat: dict[str, Any] = {}
    for name, value in nested.items():
        inner = isinstance(value, Mapping)
        flat |= flatten(value, prefix + name + joint, joint) if inner else {prefix + name: value}
    return flat


def as_json(value: Any) -> Any:
    """Return a value that strict JSON can hold: NaN becomes null, and infinity the text "inf"."""
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return None if np.isnan(value) else str(value)
    return value if isinstance(value, str | int | float | None) else str(value)


def describe_encoder(encoder: Any) -> dict[str, Any]:
    """Return a built-in encoder's name and options, or a name and digest for the user's own."""
    if isinstance(encoder, Unsaved):
        return {"own": encoder.description}
    for name, kind in ENCODERS.items():
        if type(encoder) is kind:
            return {"name": name, **vars(encoder)}
    from deepinc.learners.neural.isolation import isolated

    with isolated(0):
        module = encoder(8)
    try:
        source = inspect.getsource(type(module))
    except (OSError, TypeError):  # typed at a prompt
        source = ""
    digest = hashlib.sha256(f"{module!r}{source}".encode()).hexdigest()[:12]
    return {"own": f"{_named(encoder)} {digest}"}


def describe_learner(learner: Any) -> str | dict[str, str]:
    """Return a built-in learner's name, or a description and digest for the user's own."""
    if isinstance(learner, str):
        return learner
    if isinstance(learner, Unsaved):
        return {"own": learner.description}
    models = learner if isinstance(learner, tuple | list) else [learner]
    # A long repr is cut short, so it alone could make two learners look the same.
    options = str([model.get_params() for model in models if hasattr(model, "get_params")])
    return {"own": f"{steady(repr(learner))} {short_digest(options)}"}


def describe_training(training: Training) -> dict[str, Any]:
    """Return the trainer's settings, without the loggers, which cannot change a number."""
    described = {f.name: getattr(training, f.name) for f in fields(training) if f.name != "loggers"}
    if training.callbacks:
        described["callbacks"] = {"own": training.callback_text}
    if training.losses:
        described["losses"] = {"own": ", ".join(map(_named, training.losses))}
    for name in ("optimizer", "lr_scheduler"):
        if not isinstance(described[name], str | None):
            described[name] = {"own": _named(described[name])}
    return described


def _named(code: Any) -> str:
    if isinstance(code, Unsaved):
        return code.description
    return steady(f"{name_of(code)} {code.keywords if isinstance(code, partial) else {}}")


def own_parts(description: str) -> dict[str, Any]:
    """Split a description of the user's code into its name and its options, if they are plain."""
    if found := re.fullmatch(r"(\S+) (\{.*\})(?: (\w{12}))?", description):
        with suppress(ValueError, SyntaxError, TypeError):
            options = dict(ast.literal_eval(found[2]))
            return options | {"name": found[1]} | ({"code": found[3]} if found[3] else {})
    return {"name": description}


def spelled_out(record: Mapping[str, Any]) -> dict[str, Any]:
    """Flatten the settings, with an entry for each option of the user's own code."""
    flat: dict[str, Any] = {}
    for name, value in flatten(record).items():
        own = name.endswith(".own") and not name.startswith(USERS_KEYS)
        flat |= flatten(own_parts(value), name.removesuffix("own")) if own else {name: value}
    return flat
