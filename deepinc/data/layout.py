"""How to read a table: the role of each column, and the options that go with them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from deepinc.errors import InputError, require_choice

ROLES = (
    "id",
    "time",
    "treatment",
    "outcome",
    "ended",
    "censored",
    "observed",
    "cluster",
    "weights",
)
LISTS = ("covariates", "baseline", "categorical", "treated", "time_order", "missing")


@dataclass(frozen=True)
class Layout:
    """Each field is an argument of `fit` and `check`, and `data.<name>` on the command line."""

    id: str | None = None
    time: str | None = None
    treatment: str | None = None
    outcome: str | None = None
    covariates: Sequence[str] = ()
    baseline: Sequence[str] = ()
    categorical: Sequence[str] = ()
    ended: str | None = None
    censored: str | None = None
    observed: str | None = None
    cluster: str | None = None
    weights: str | None = None
    treated: Any = ()
    time_order: Sequence[Any] = ()
    missing: Sequence[Any] = ()
    wide: bool = False
    final_outcome: bool | None = None
    clock: str = "study"
    skips: str = "keep"
    gaps: str = "end"
    encoding: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        for name in LISTS:
            value = getattr(self, name)
            if value is None:
                value = ()
            elif isinstance(value, str) or not isinstance(value, Iterable):
                value = (value,)
            object.__setattr__(self, name, tuple(value))
        require_choice("clock", self.clock, ("study", "entry", "visit"))
        require_choice("skips", self.skips, ("keep", "end"))
        require_choice("gaps", self.gaps, ("end", "refuse"))
        if not isinstance(self.date_format, str | None) or not isinstance(
            self.encoding, str | None
        ):
            raise InputError("date_format and encoding must be text, as in %d/%m/%Y and cp1252.")
        if self.decimal is not None:
            require_choice("decimal", self.decimal, (".", ","))
        if not isinstance(self.wide, bool) or not isinstance(self.final_outcome, bool | None):
            raise InputError("wide and final_outcome must be true or false.")
        if self.censored is not None and self.observed is not None:
            raise InputError("censored and observed mark the same thing. Give only one of them.")
