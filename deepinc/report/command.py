"""A run's settings as a study file, and as the command that repeats it."""

from __future__ import annotations

import json
import shlex
from dataclasses import replace
from typing import Any

from deepinc.data.layout import Layout
from deepinc.results.record import Record
from deepinc.settings import Settings
from deepinc.settings.descriptions import USERS_KEYS, as_json, flatten, own_parts


def study_file(record: Record) -> dict[str, Any]:
    """Return all of a run's settings, nested as in a study file."""
    return {
        "data": as_json(record.origin.source | vars(record.origin.layout)),
        **record.settings.record(),
    }


def command(record: Record) -> str:
    """Return the shell command that repeats a run, naming only settings that are not defaults."""
    defaults = flatten({"data": as_json(vars(Layout())), **Settings().record()})
    # The defaults of `deltas` and `against` depend on the intervention.
    by_intervention = replace(record.settings, deltas=None, against=None)
    defaults |= as_json({"deltas": by_intervention.deltas, "against": by_intervention.against})
    settings = flatten(study_file(record))
    words = ["deepinc", "fit"]
    if not record.origin.source:
        words.append("data.path=YOUR_TABLE")
    for name, value in settings.items():
        if name.startswith((*USERS_KEYS, "data.eligible")) and value is not None:
            words.append(f"{name}={_as_argument(value)}")
        elif name.endswith(".own"):  # the user's own code, which a command cannot spell out
            words.append(f"{name.removesuffix('.own')}=YOUR_OWN")
            options = own_parts(value) if name == "encoder.own" else {}
            words += [
                f"encoder.{k}={_as_argument(v)}"
                for k, v in options.items()
                if k not in ("name", "code")
            ]
        elif value != defaults.get(name) and name != "data.credit":
            words.append(f"{name.removesuffix('.name')}={_as_argument(value)}")
    return shlex.join(words)


def _as_argument(value: Any) -> str:
    """Write a value as the command line reads it, in quotes only where it needs them."""
    if isinstance(value, list):
        return f"[{','.join(map(_as_argument, value))}]"
    if isinstance(value, str) and value != "null" and not any(mark in value for mark in ",[]'\""):
        return value
    return json.dumps(value, ensure_ascii=False)
