"""From the `data` config to a checked study: a file, a public table or a simulation."""

from __future__ import annotations

import json
import sys
from contextlib import suppress
from typing import Any

from deepinc.cli.schema import SOURCES
from deepinc.data.audit import MUCH_SET_ASIDE
from deepinc.data.io.public import load_public
from deepinc.data.io.tables import Table
from deepinc.data.layout import Layout
from deepinc.data.study import Study
from deepinc.errors import InputError, require_number
from deepinc.results.analysis import prepare
from deepinc.results.record import Origin
from deepinc.settings import Settings, build
from deepinc.simulation.scenarios import find_scenario


def open_study(data: dict[str, Any], settings: Settings) -> tuple[Study, Origin]:
    """Read and check the study that the `data` config names. Return it with its origin."""
    table, origin = open_source(data)
    return prepare(table, origin.layout, settings), origin


def open_source(data: dict[str, Any]) -> tuple[Table, Origin]:
    """Return the table that the `data` config names, and its origin."""
    reading = {name: value for name, value in data.items() if name not in SOURCES}
    for name in ("records", "define"):
        with suppress(TypeError, ValueError):  # `Layout` refuses anything else
            reading[name] = json.loads(reading[name])
    table: Table
    source = {}
    if data["path"] is not None:
        table = data["path"]
    elif data["dataset"] is not None:
        table, source = load_public(data["dataset"]), {"dataset": data["dataset"]}
    else:
        table, reading = _simulated(data, reading)
        source = {name: data[name] for name in ("scenario", "n", "seed")}
    layout = build(Layout, reading, "data.")
    credit = {"credit": data["credit"]} if data["credit"] else {}
    origin = Origin.of(table, layout)
    return table, Origin(origin.layout, origin.source | source | credit)


def _simulated(data: dict[str, Any], reading: dict[str, Any]) -> tuple[Table, dict[str, Any]]:
    scenario = find_scenario(data["scenario"])
    require_number("data.n", data["n"], 1, 10**6, whole=True)
    require_number("data.seed", data["seed"], 0, 2**32, whole=True)
    world = scenario.draw(data["n"], data["seed"])
    roles = world.roles()
    if any(
        reading[role] not in (None, roles[role]) for role in ("id", "time", "treatment", "outcome")
    ):
        raise InputError("Columns are named, but no table is. Give it with data.path=FILE.")
    return world.table(), reading | {
        role: name for role, name in roles.items() if not reading[role]
    }


def show_study(study: Study, origin: Origin) -> None:
    """Print an overview of the study, with its warnings on standard error."""
    if "scenario" in origin.source:
        print(
            f"A simulated study ({origin.source['scenario']}). For your own table, give "
            "data.path=FILE."
        )
    if "credit" in origin.source:
        print(origin.source["credit"])
    print(study, flush=True)
    for finding in study.audit.findings:
        if finding.key != MUCH_SET_ASIDE:  # the overview has that one
            print(f"Warning: {finding.for_terminal}", file=sys.stderr)
