"""What deepinc raises and warns."""

from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral, Real


class InputError(ValueError):
    """A table, setting or folder cannot be used. The message names the cause and the remedy."""


class RunError(RuntimeError):
    """The input was accepted but the run could not finish, as when the disk is full."""


class DeepincWarning(UserWarning):
    """Something to know before quoting the numbers."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or lists the choices if none is near."""
    known = {choice.casefold(): choice for choice in choices}
    near = get_close_matches(word.casefold(), known, n=1)
    if near:
        return f"Did you mean {known[near[0]]!r}?"
    listed = ", ".join(repr(choice) for choice in list(known.values())[:30])
    return f"Choose from {listed}{', ...' if len(known) > 30 else ''}."


def require_number(name: str, value: object, low: float, high: float, whole: bool = False) -> None:
    """Refuse a setting that is not a number from `low` to `high`."""
    kind = Integral if whole else Real
    if isinstance(value, bool) or not isinstance(value, kind) or not low <= float(value) <= high:
        what = "a whole number" if whole else "a number"
        raise InputError(f"{name} must be {what} from {low:,} to {high:,}, not {value!r}.")


def require_flag(name: str, value: object) -> None:
    """Refuse a setting that is not true or false."""
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}.")


def require_known(given: Iterable[str], known: list[str], prefix: str = "") -> None:
    """Refuse any name in `given` that is not a known setting."""
    for name in given:
        if name not in known:
            raise InputError(f"There is no setting {prefix + name!r}. {suggest(name, known)}")


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a setting that is not one of its choices."""
    known = list(choices)
    if value not in known:
        raise InputError(f"{name} cannot be {value!r}. {suggest(str(value), known)}")
