"""Protects users' words from Hydra's override syntax.

Left alone, Hydra rejects accents, reads commas as sweeps and parentheses as calls, turns a column
named 1 or true into a value, and expands ${...}. So every setting that holds text is quoted here.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterable
from dataclasses import fields
from itertools import product
from pathlib import Path
from typing import Any

import yaml
from hydra.core.override_parser.types import Quote, QuotedString

from deepinc.data.definitions import code_file
from deepinc.data.layout import LISTS, ROLES, SEVERAL, Layout
from deepinc.errors import InputError, require_known
from deepinc.settings import Settings
from deepinc.settings.descriptions import flatten, own_parts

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
_MAPPINGS = ("labels", "toward", "arms", "data.eligible")  # their keys are the user's
_ONE_OR_SEVERAL = {"by", "arms", "data.eligible", *(f"data.{name}" for name in SEVERAL)}
_TEXTS |= {*_ONE_OR_SEVERAL, "scheduler", "network.init", *_RULES}
_LISTS = {"horizons", "window", "limits"} | {f"data.{name}" for name in LISTS}
_READING = {field.name for field in fields(Layout)}
# A study file may come from anyone, so it cannot name these.
_CODE = {"trainer.callbacks", "trainer.loggers", "trainer.losses"}
_NESTED = ("data.records", "data.define")  # their keys are the user's, so they pass as JSON
_ENTRY = re.compile(r'("(?:\\.|[^"\\])*"|(?:[<>]=|[^=])*)=(.*)', re.DOTALL)
_FOLDERS = {"hydra.run.dir", "hydra.sweep.dir"}  # here ${now:...} is meant
_FLAG_WITH_VALUE = re.compile(r"-c[dpn]?|-p|--cfg|--package|--config-(dir|path|name)")


def for_hydra(arguments: list[str]) -> tuple[list[str], list[str]]:
    """Turn the command's words into Hydra's flags and its overrides.

    A study file's settings come first, so that those on the command line win.
    """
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
                given += _entries(name.lstrip("+"), value, sweep)
            elif name in _MAPPINGS and value.startswith("{"):
                given += _named_rules(name, value)
            else:
                given.append(f"{name}={_protected(name.lstrip('+'), value, sweep)}")
    # encoder=lstm on the line also replaces the file's encoder.hidden, and so on.
    replaced = {word.partition("=")[0].lstrip("+") for word in given}
    kept = [
        word
        for word in overrides
        if not {word.partition("=")[0], re.split("[.=]", word)[0], _mapping_of(word)}
        & (replaced - {"data"})
    ]
    others, mappings = _mappings(kept + given, given if sweep else [])
    # As pairs, since a column's name need not be a key that Hydra accepts.
    for name, mapping in mappings.items():
        variants = (zip(mapping, texts, strict=True) for texts in product(*mapping.values()))
        others.append(f"{name}={','.join(_quoted([[*pair] for pair in one]) for one in variants)}")
    return flags, _gathered(others)


def _named_rules(setting: str, value: str) -> list[str]:
    """Return a word for each entry of a mapping that is written as {name: rule, ...}."""
    pairs = [item.partition(":") for item in _split(value.strip()[1:].removesuffix("}"))]
    if not all(colon for _, colon, _ in pairs):
        raise InputError(f"Write several rules as '{setting}={{early: x > 1, late: x > 2}}'.")
    return [f"{setting}.{_in_quotes(_unquoted(k.strip()))}={rule.strip()}" for k, _, rule in pairs]


def _mapping_of(word: str) -> str:
    """Return the setting in `_MAPPINGS` of which this word gives one entry, or "" if none."""
    return next((name for name in _MAPPINGS if word.lstrip("+").startswith(f"{name}.")), "")


def _mappings(
    words: list[str], swept: list[str]
) -> tuple[list[str], dict[str, dict[str, list[str]]]]:
    """Separate the other words from the entries of the settings in `_MAPPINGS`.

    Each entry has a list of texts. It has several only in a word among `swept`.
    """
    others = []
    mappings: dict[str, dict[str, list[str]]] = {}
    for word in words:
        setting = _mapping_of(word)
        if not setting or not (entry := _ENTRY.fullmatch(word.lstrip("+")[len(setting) + 1 :])):
            others.append(word)
            continue
        texts = _split(entry[2]) if word in swept and setting != "labels" else [entry[2]]
        mappings.setdefault(setting, {})[_unquoted(entry[1])] = [*map(_unquoted, texts)]
    return others, mappings


def _is_entry(word: str) -> bool:
    return word.startswith(tuple(f"{name}." for name in _NESTED))


def _entries(name: str, value: str, sweep: bool) -> list[str]:
    """Return a word for each setting of a table or definition, with a JSON list of its choices."""
    if value.lstrip().startswith("{"):
        try:
            settings = flatten(yaml.load(value, yaml.BaseLoader), f"{name}.")
        except yaml.YAMLError as error:
            raise InputError(f"{name} cannot be read: {error}") from None
        choices = {key: [item] for key, item in settings.items()}
    else:
        listed = name.endswith((".codes", ".concepts", ".convert"))
        swept = sweep and (not listed or value.startswith("["))
        read = _parsed if listed else _unquoted
        choices = {name: [*map(read, _split(value) if swept else [value])]}
    plain = re.compile(r"data\.define\.[^.]*")  # a definition that is just its expression
    return [
        f"{key}{'.expression' if plain.fullmatch(key) else ''}={json.dumps(values)}"
        for key, values in choices.items()
    ]


def _gathered(words: list[str]) -> list[str]:
    """Join the words for `records`, and those for `define`, into one each, with JSON values."""
    nested: dict[str, dict[tuple[str, str], list[Any]]] = {}
    for word in words:
        if found := re.fullmatch(r"(data\.(?:records|define))\.(.*?)\.(\w+)=(.*)", word, re.DOTALL):
            choices = [None if c in ("", "null", "~") else c for c in json.loads(found[4])]
            nested.setdefault(found[1], {})[found[2], found[3]] = choices
        elif _is_entry(word):
            raise InputError(
                f"{word.partition('=')[0]} needs settings of its own, as in "
                "define.mi.codes=[I21*] or records.labs.table=labs.csv."
            )

    def as_json(keys: Iterable[tuple[str, str]], values: Iterable[Any]) -> str:
        entries: dict[str, dict[str, Any]] = {}
        for (entry, setting), value in zip(keys, values, strict=True):
            entries.setdefault(entry, {})[setting] = value
        return _quoted(json.dumps(entries))

    whole = [
        f"{name}={','.join(as_json(choices, one) for one in product(*choices.values()))}"
        for name, choices in nested.items()
    ]
    return [word for word in words if not _is_entry(word)] + whole


def plain_settings(arguments: list[str]) -> dict[str, Any]:
    """Read name=value pairs, for the commands that need no Hydra config."""
    words = []
    for name, value in map(_pair, arguments):
        several = name in _MAPPINGS and value.startswith("{")
        words += _named_rules(name, value) if several else [f"{name}={value}"]
    words, mappings = _mappings(words, [])
    settings: dict[str, Any] = {
        name: {key: texts[0] for key, texts in entries.items()}
        for name, entries in mappings.items()
    }
    for name, value in map(_pair, words):
        if name in (*_RULES, "folder") or value == "null":
            settings[name] = None if value == "null" else _unquoted(value)
            continue
        parsed = _parsed(value)
        if name not in _LISTS | _ONE_OR_SEVERAL:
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
    """Return a setting's value, quoted so that Hydra reads any text in it as text."""
    if name in _FOLDERS:
        return QuotedString(_unquoted(value), Quote.single).with_quotes()
    if name in ("data", "encoder", "network", "trainer") and value in ("null", ""):
        raise InputError(f"{name} cannot be empty. Leave it out to get the default.")
    if name not in _TEXTS | _LISTS or value == "null":
        return value
    swept = sweep and name != "data.decimal" and not (name == "data.path" and Path(value).exists())
    choices = _split(value) if swept else [value]
    listed = name in _LISTS or (name in _ONE_OR_SEVERAL)

    def read(choice: str) -> Any:
        if name in _ONE_OR_SEVERAL and not re.fullmatch(r"\s*\[.*\]\s*", choice, re.DOTALL):
            return _unquoted(choice)
        return _parsed(choice) if listed else _unquoted(choice)

    return ",".join("null" if c == "null" else _quoted(read(c)) for c in choices)


def _parsed(value: str) -> Any:
    """Return a list of texts if the value has brackets or commas, and otherwise one text."""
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
    """Remove the quotes around a text. A rule such as `'a' or 'b'` is left whole."""
    if not re.fullmatch(r"""'[^']*'|"(?:\\.|[^"\\])*\"""", text, re.DOTALL):
        return text
    return re.sub(r'\\(["\\])', r"\1", text[1:-1]) if text[0] == '"' else text[1:-1]


def _in_quotes(text: str) -> str:
    return '"' + re.sub(r'(["\\])', r"\\\1", text) + '"'


def _quoted(value: str | list[Any]) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_quoted, value))}]"
    inert = re.sub(r"(\\*)\$\{", r"\1\1\\${", value)
    return QuotedString(inert, Quote.single).with_quotes()


def _from_file(path: Path, line: list[str]) -> list[str]:
    """Read a study file as overrides. It is read as text, so a column named `no` stays a name."""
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
        if setting := _mapping_of(name):
            key = name.removeprefix(f"{setting}.")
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
            if name.endswith((".codes", ".concepts")) and (file := code_file(value)):
                value = str(path.parent / Path(file).expanduser())
            if name.count(".") == 2 and name.startswith("data.define."):
                name += ".expression"
            overrides.append(f"{name}={json.dumps([value])}")
            continue
        overrides.append(f"{name.removesuffix('.name')}={_from_yaml(name, value)}")
    return overrides


def _require_named(setting: str, description: str, path: Path, line: list[str]) -> None:
    """Refuse a study file's own code, unless the command line names that code too."""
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
    """Write a study file's value in Hydra's syntax."""
    if value in ("", "null", "~"):
        return "null"
    if isinstance(value, list):
        items = (
            _quoted(str(v)) if name in _LISTS | _ONE_OR_SEVERAL else _from_yaml(name, v)
            for v in value
        )
        return f"[{','.join(items)}]"
    typed = _typed({"yes": "true", "no": "false", ".inf": "inf"}.get(str(value), str(value)))
    if name in _TEXTS | _LISTS or isinstance(typed, str):
        return _quoted(str(value))
    return "inf" if typed == float("inf") else json.dumps(typed)
