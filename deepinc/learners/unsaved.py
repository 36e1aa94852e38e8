"""Stands for a user's own code in a loaded run, since a run folder can only describe it."""

import hashlib
import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Unsaved:
    description: str


def steady(text: str) -> str:
    """A repr without the addresses that differ from one process to the next."""
    return " ".join(re.sub(r" at 0x\w+", "", text).split())


def short_digest(text: str) -> str:
    return hashlib.sha256(steady(text).encode()).hexdigest()[:12]
