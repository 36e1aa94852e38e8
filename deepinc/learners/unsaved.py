"""Stands for a user's own code in a loaded run, since a run folder can only describe it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Unsaved:
    description: str
