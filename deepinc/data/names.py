"""Finds the column that a user means."""

import re
import unicodedata
from collections.abc import Sequence

from deepinc.errors import InputError, suggest

# Words in a column's name that hint at its role. They only ever prompt a question or a proposal.
_HINTS = {
    "row": r"^(rownames|index|unnamed.*)$",
    "id": r"(^|_)(id|nr|seqn|subj\w*|patient|person)($|_)|^id(code|no)|(^p|pat|ent|on|rand)id$",
    "start": r"^t?(start|begin|from|entry)",
    "stop": r"^t?(stop|end|exit)($|_|time|date)|^(fu|surv|follow_?up)_?(time|days|years|months)?$",
    "time": r"time|visit|wave|year|month|week|^days?($|_)|date|period|step|round",
    "status": r"status|event|cause|^dead|death|died|^cens|cnsr|censored|fate|fail",
    "survival": r"^(is_)?(cens|alive|surviv)|cnsr|(?<!un)(?<!not_)censored",
    "censored": r"cnsr|(?<!un)(?<!not_)censored",
    "censoring": r"cnsr|(?<!un)(?<!not_)censor|(^|_)(cens|alive|ltfu|(event|disease)_?free)(_|$)",
    "person": r"^((orig\w*|source|true|u)_?)?(p|e|pt|pat|patient|person|subj|subject|participant"
    r"|indiv|individual|member|mrn|nr|seqn|id)_?(id|no|nr|num|number|key|code)?$",
    "key": r"(id|_no|nr|number|key|code|name)$|^id",
    "copy": r"trial|imput|^_?(imp|mi|m)(_|$|num|no)|copy|clone|replicate|landmark|draw",
    "code": r"(^|_)(codes?|icd\w*|zip\w*|postcode|dx\d*|diag(nosis)?|drg|ndc|cpt|fips|id)(_|$)",
    "item": r"code|icd|atc|ndc|loinc|test|event|diag|drug|item|concept|condition",
    "value": r"value|result|^val$|measure|dose",
    "supply": r"supply|duration|^days$|^n_?days|length",
    "amount": r"(^|_)(n|no|num|number|count|total|days|months|years?|age|time|since|score)(_|$)",
    "length": r"time|days|months|years|weeks|duration|length|^aval$",
    "treatment": r"treat|trt|^a$|^tx$|^rx$|drug|expos|therapy|^arm$",
    "outcome": r"outcome|^y$|score|response",
}


def named_like(role: str, name: str) -> bool:
    """Say whether a column's name hints at this role."""
    return bool(re.search(_HINTS[role], re.sub(r"[. -]", "_", fold(name))))


def tidy(name: object) -> str:
    """Return a name in one Unicode form, with single spaces and none at its ends."""
    return " ".join(unicodedata.normalize("NFC", str(name)).split())


def fold(name: object) -> str:
    """Return a tidy name that ignores letter case."""
    return tidy(name).casefold()


def stub_of(name: str) -> str:
    """Return a name without the number at its end: A for A_1."""
    return re.sub(r"[_. -]?\d+$", "", name)


def stub_pattern(stub: str, times: Sequence[str], inner: bool) -> str:
    """Return a regular expression for a stub with a time in it.

    The time comes after the stub (A_1 for A) or, if `inner`, within it (L1.a for L.a).
    """
    time = rf"[_. -]?((?i:{'|'.join(map(re.escape, times)) or '[0-9]+'}))"
    if not inner:
        return re.escape(stub) + time
    cuts = [separator.start() for separator in re.finditer(r"[_. -]", stub)]
    return "|".join(re.escape(stub[:i]) + time + re.escape(stub[i:]) for i in cuts) or "(?!)"


def matches(name: object, columns: Sequence[str]) -> list[str]:
    """Return the columns of exactly this name or, failing that, of it in another letter case."""
    return [c for c in columns if c == tidy(name)] or [c for c in columns if fold(c) == fold(name)]


def find(name: object, role: str, columns: Sequence[str]) -> str:
    """Return the one column that a name means, and refuse a name that means none or several."""
    candidates = matches(name, columns)
    if not candidates:
        raise InputError(f"There is no column {name!r} for {role}. {suggest(str(name), columns)}")
    if len(candidates) > 1:
        raise InputError(
            f"{name!r} could mean any of the columns {candidates}. Rename all but one."
        )
    return candidates[0]
