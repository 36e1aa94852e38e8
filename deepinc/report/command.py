"""A run's settings as a study file, and as the command that repeats it."""

from __future__ import annotations

import json
import shlex
from dataclasses import replace
from typing import Any

from deepinc.data.layout import Layout
from deepinc.descriptions import USERS_KEYS, as_json, flatten, own_parts
from deepinc.results.record import Record
from deepinc.settings import Settings


def study_file(record: Record) -> dict[str, Any]:
    return {
        "data": as_json(record.origin.source | vars(record.origin.layout)),
        **record.settings.record(),
    }


def command(record: Record) -> str:
    """Names only the settings that differ from their defaults."""
    defaults = flatten({"data": as_json(vars(Layout())), **Settings().record()})
    usual = replace(record.settings, deltas=None, against=None)  # these follow the intervention
    defaults |= as_json({"deltas": usual.deltas, "against": usual.against})
    given = flatten(study_file(record))
    words = ["deepinc", "fit"] + ["data.path=YOUR_TABLE"] * (not record.origin.source)
    for name, value in given.items():
        if name.startswith((*USERS_KEYS, "data.eligible")) and value is not None:
            words.append(f"{name}={_written(value)}")
        elif name.endswith(".own"):
            words.append(f"{name.removesuffix('.own')}=YOUR_OWN")
            options = own_parts(value) if name == "encoder.own" else {}
            words += [
                f"encoder.{k}={_written(v)}"
                for k, v in options.items()
                if k not in ("name", "code")
            ]
        elif value != defaults.get(name) and name != "data.credit":
            words.append(f"{name.removesuffix('.name')}={_written(value)}")
    return shlex.join(words)


def _written(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_written, value))}]"
    awkward = isinstance(value, str) and (
        value == "null" or any(mark in value for mark in ",[]'\"")
    )
    return (
        value if isinstance(value, str) and not awkward else json.dumps(value, ensure_ascii=False)
    )
