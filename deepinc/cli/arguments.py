"""Protects users' words from Hydra's override syntax.

Left alone, Hydra rejects accents, reads commas as sweeps and parentheses as calls, turns a column
named 1 or true into a value, and expands ${...}. So every setting that holds text is quoted here.
"""

from __future__ import annotations

import json
import re
from dataclasses import fields
from pathlib import Path
from typing import Any

import yaml
from hydra.core.override_parser.types import Quote, QuotedString

from deepinc.data.layout import LISTS, ROLES, Layout
from deepinc.descriptions import flatten, own_parts
from deepinc.errors import InputError, require_known
from deepinc.settings import Settings

_TEXTS = {
    f"data.{name}"
    for name in (
        *ROLES,
        "path",
        "credit",
        "sheet",
        "decimal",
        "date_format",
        "encoding",
        "every",
        "until",
        "entry",
        "lookback",
        "closed",
        "timezone",
    )
}
_RULES = ("only", "toward")
_MAPPINGS = ("labels", "toward")  # their keys are the user's
_TEXTS |= {"by", "scheduler", "network.init", *_RULES}
_LISTS = {"horizons", "window", "limits"} | {f"data.{name}" for name in LISTS}
_READING = {field.name for field in fields(Layout)}
# A study file may come from anyone, so it cannot name these.
_CODE = {"trainer.callbacks", "trainer.loggers", "trainer.losses"}
_NESTED = ("data.records", "data.define")  # their keys are the user's, so they pass as JSON
_ENTRY = re.compile(r'("(?:\\.|[^"\\])*"|(?:[<>]=|[^=])*)=(.*)', re.DOTALL)
_FOLDERS = {"hydra.run.dir", "hydra.sweep.dir"}  # here ${now:...} is meant
_FLAG_WITH_VALUE = re.compile(r"-c[dpn]?|-p|--cfg|--package|--config-(dir|path|name)")


def for_hydra(arguments: list[str]) -> tuple[list[str], list[str]]:
    """Hydra's flags and its overrides. A study file's settings come first, so the line wins."""
    flags, given, overrides = [], [], []
    sweep = bool({"-m", "--multirun"} & set(arguments))
    words = iter(arguments)
    for word in words:
        if word.startswith("-"):
            flags += [word, next(words, "")] if _FLAG_WITH_VALUE.fullmatch(word) else [word]
        elif word.lower().endswith((".yaml", ".yml")) and ("=" not in word or Path(word).is_file()):
            overrides += _from_file(Path(word), arguments)
        else:
            name, value = _pair(word)
            name = f"data.{name}" if name.partition(".")[0] in _READING else name  # as advised
            if _is_entry(name.lstrip("+")) or (name in _NESTED and value.startswith("{")):
                given += _entries(name.lstrip("+"), value)
            elif name == "toward" and value.startswith("{"):
                given += _named_rules(value)
            else:
                given.append(f"{name}={_protected(name.lstrip('+'), value, sweep)}")
    # encoder=lstm on the line also replaces the file's encoder.hidden, and so on.
    replaced = {word.partition("=")[0].lstrip("+") for word in given}
    kept = [
        word
        for word in overrides
        if not {word.partition("=")[0], re.split("[.=]", word)[0]} & (replaced - {"data"})
    ]
    others, mappings = _mappings(kept + given)
    # As pairs, since a column's name need not be a key that Hydra accepts.
    for name, mapping in mappings.items():
        others.append(f"{name}=[{','.join(_quoted([*pair]) for pair in mapping.items())}]")
    return flags, _gathered(others)


def _named_rules(value: str) -> list[str]:
    pairs = [item.partition(":") for item in _split(value.strip()[1:].removesuffix("}"))]
    if not all(colon for _, colon, _ in pairs):
        raise InputError("Write several rules as 'toward={early: x > 1, late: x > 2}'.")
    return [f"toward.{_unquoted(name.strip())}={rule.strip()}" for name, _, rule in pairs]


def _mappings(words: list[str]) -> tuple[list[str], dict[str, dict[str, str]]]:
    """The other words, and the entries of `labels` and `toward`. A key may be a column's name."""
    others = []
    mappings: dict[str, dict[str, str]] = {}
    for word in words:
        setting, _, rest = word.lstrip("+").partition(".")
        if setting not in _MAPPINGS or not (found := _ENTRY.fullmatch(rest)):
            others.append(word)
        else:
            mappings.setdefault(setting, {})[_unquoted(found[1])] = _unquoted(found[2])
    return others, mappings


def _is_entry(word: str) -> bool:
    return word.startswith(tuple(f"{name}." for name in _NESTED))


def _entries(name: str, value: str) -> list[str]:
    """One word for each setting of each table or definition, with its value as JSON."""
    if not value.lstrip().startswith("{"):
        read = _parsed if name.endswith((".codes", ".convert")) else _unquoted
        return [f"{name}={json.dumps(read(value))}"]
    try:
        mapping = yaml.load(value, yaml.BaseLoader)
    except yaml.YAMLError as error:
        raise InputError(f"{name} cannot be read: {error}") from None
    return [f"{key}={json.dumps(item)}" for key, item in flatten(mapping, f"{name}.").items()]


def _gathered(words: list[str]) -> list[str]:
    nested: dict[str, dict[str, dict[str, Any]]] = {}
    for word in words:
        if found := re.fullmatch(r"(data\.(?:records|define))\.(.*?)\.(\w+)=(.*)", word, re.DOTALL):
            value = json.loads(found[4])
            entry = nested.setdefault(found[1], {}).setdefault(found[2], {})
            entry[found[3]] = None if value in ("", "null", "~") else value
        elif _is_entry(word):
            raise InputError(
                f"{word.partition('=')[0]} needs settings of its own, as in "
                "define.mi.codes=[I21*] or records.labs.table=labs.csv."
            )
    whole = [f"{name}={_quoted(json.dumps(entries))}" for name, entries in nested.items()]
    return [word for word in words if not _is_entry(word)] + whole


def plain_settings(arguments: list[str]) -> dict[str, Any]:
    """name=value pairs, for the commands that need no Hydra config."""
    words = [
        w for a in arguments for w in (_named_rules(a[7:]) if a.startswith("toward={") else [a])
    ]
    words, mappings = _mappings(words)
    settings: dict[str, Any] = dict(mappings)
    for name, value in map(_pair, words):
        if name in (*_RULES, "folder") or value == "null":
            settings[name] = None if value == "null" else _unquoted(value)
            continue
        parsed = _parsed(value)
        if name not in _LISTS:
            parsed = (
                [_typed(item) for item in parsed] if isinstance(parsed, list) else _typed(parsed)
            )
        settings[name] = parsed
    return settings


def _pair(word: str) -> tuple[str, str]:
    name, equals, value = word.partition("=")
    if not equals:
        raise InputError(
            f"{word!r} is not of the form name=value. Give a table as data.path=FILE, and put "
            "quotes around a setting that has spaces in it."
        )
    return name, value


def _typed(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return {"true": True, "false": False, "null": None}.get(text.lower(), text)


def _protected(name: str, value: str, sweep: bool) -> str:
    if name in _FOLDERS:
        return QuotedString(_unquoted(value), Quote.single).with_quotes()
    if name in ("data", "encoder", "network", "trainer") and value in ("null", ""):
        raise InputError(f"{name} cannot be empty. Leave it out to get the default.")
    if name not in _TEXTS | _LISTS or value == "null":
        return value
    swept = sweep and name != "data.decimal" and not (name == "data.path" and Path(value).exists())
    choices = _split(value) if swept else [value]
    listed = name in _LISTS or (name == "data.strata" and value.startswith("["))
    return ",".join(_quoted((_parsed if listed else _unquoted)(choice)) for choice in choices)


def _parsed(value: str) -> Any:
    """A list of texts if the value has brackets or commas, and otherwise one text."""
    value = value.strip()
    bracketed = value.startswith("[") and value.endswith("]")
    items = [_unquoted(item) for item in _split(value[1:-1] if bracketed else value) if item]
    return items if bracketed or len(items) != 1 else items[0]


def _split(value: str) -> list[str]:
    """Split at the commas that stand outside brackets and outside a quoted item."""
    items, depth = [""], 0
    quoted = r"""(?:^|(?<=[,\[]))\s*(?:"(?:\\.|[^"\\])*"|'[^']*')(?=\s*(?:[,\]]|$))"""
    for token in re.findall(f"{quoted}|.", value, re.DOTALL):
        depth = max(0, depth + (token in ("(", "[", "{")) - (token in (")", "]", "}")))
        if token == "," and depth == 0:
            items.append("")
        else:
            items[-1] += token
    return [item.strip() for item in items]


def _unquoted(text: str) -> str:
    """A rule may begin and end with a quoted level, and is then left whole."""
    if not re.fullmatch(r"""'[^']*'|"(?:\\.|[^"\\])*\"""", text, re.DOTALL):
        return text
    return re.sub(r'\\(["\\])', r"\1", text[1:-1]) if text[0] == '"' else text[1:-1]


def _in_quotes(text: str) -> str:
    return '"' + re.sub(r'(["\\])', r"\\\1", text) + '"'


def _quoted(value: str | list[str]) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_quoted, value))}]"
    inert = re.sub(r"(\\*)\$\{", r"\1\1\\${", value)
    return QuotedString(inert, Quote.single).with_quotes()


def _from_file(path: Path, line: list[str]) -> list[str]:
    """A study file as overrides. It is read as text, so a column named `no` stays a name."""
    try:
        content = yaml.load(path.read_bytes(), yaml.BaseLoader)
    except (OSError, yaml.YAMLError) as error:
        raise InputError(f"The study file {path} cannot be read: {error}") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold settings, with the table's under `data:`.")
    overrides = []
    for name, value in flatten(content).items():
        if name.partition(".")[0] in _READING or name == "path":
            raise InputError(f"In {path}, {name!r} describes the table. Move it under `data:`.")
        require_known(
            [name.partition(".")[0]],
            ["data", "jobs", "scheduler", *(field.name for field in fields(Settings))],
        )
        setting, _, key = name.partition(".")
        if key and setting in _MAPPINGS:
            overrides.append(f"{setting}.{_in_quotes(key)}={_in_quotes(str(value))}")
            continue
        own_scenario = name == "data.scenario" and {".", ":"} & {*str(value)}
        if own_scenario:
            _require_named(name, str(value), path, line)
            continue
        if "_target_" in name or (name in _CODE and value):
            raise InputError(
                f"{path} names code of your own. Remove that entry, and name it on the command "
                "line."
            )
        if name.endswith(".own"):
            _require_named(name.removesuffix(".own"), str(value), path, line)
            continue
        if re.fullmatch(r"network\.init|data\.(path|records\..*\.table)", name) and value not in (
            "",
            "null",
            "~",
        ):
            value = str(path.parent / Path(str(value)).expanduser())
        if _is_entry(name):
            overrides.append(f"{name}={json.dumps(value)}")
            continue
        overrides.append(f"{name.removesuffix('.name')}={_from_yaml(name, value)}")
    return overrides


def _require_named(setting: str, description: str, path: Path, line: list[str]) -> None:
    """A saved run only describes its code, so the command line must name it again."""
    if any(word.lstrip("+").startswith((f"{setting}=", f"{setting}._target_=")) for word in line):
        return
    options = own_parts(description)
    target, _ = f"MODULE.{options.pop('name')}", options.pop("code", None)
    words = [f"encoder={target}", *(f"encoder.{key}={value}" for key, value in options.items())]
    example = " ".join(words) if setting == "encoder" else f"{setting}=..., for {description}"
    raise InputError(
        f"{path} names code of your own, which a file may not run. Name it on the command line "
        f"too: {example}"
    )


def _from_yaml(name: str, value: Any) -> str:
    if value in ("", "null", "~"):
        return "null"
    if isinstance(value, list):
        items = (_quoted(str(v)) if name in _LISTS else _from_yaml(name, v) for v in value)
        return f"[{','.join(items)}]"
    typed = _typed({"yes": "true", "no": "false", ".inf": "inf"}.get(str(value), str(value)))
    if name in _TEXTS | _LISTS or isinstance(typed, str):
        return _quoted(str(value))
    return "inf" if typed == float("inf") else json.dumps(typed)
