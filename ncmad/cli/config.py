"""The configuration file: shared options first, and then a table of options for each daemon."""

import os
from pathlib import Path
from typing import TypeAlias

from ncmad.cli import options
from ncmad.cli.commands import COMMANDS
from ncmad.cli.options import Option
from ncmad.errors import InputError
from ncmad.parsing import blaming, keyword, match_name, parse_integer, read_toml

_DAEMONS = ("sink", "phy", "source")
Texts: TypeAlias = dict[str, str | list[str]]


def _settable(daemon: str) -> dict[str, Option]:
    found = COMMANDS[daemon].options
    return {option.name: option for option in found if option.name not in ("config", "paths")}


def _name(key: str) -> str:
    return keyword(key).replace("-", "_")


def _text(option: Option, value: object, folder: Path) -> str:
    if not isinstance(value, str | int | float):
        raise InputError(f"{value!r} is not a single value")
    parsed = option.parse(text := str(value).strip())
    if option.many and isinstance(parsed[1], Path):
        return f"{parsed[0]}={folder / parsed[1]}"
    beside = option.parse is options.channel and os.path.isfile(folder / parsed)
    return str(folder / parsed) if isinstance(parsed, Path) or beside else text


def _pairs(value: object) -> list[object]:
    """An option for each source is a table such as { A = "..." }, or a list of "A=...".

    In a table, a source that takes several values has a list of them.
    """
    if isinstance(value, dict):
        return [
            f"{name}={each}" if isinstance(each, str | int) else each
            for name, values in value.items()
            for each in (values if isinstance(values, list) and values else [values])
        ]
    return value if isinstance(value, list) else [value]


def _texts(table: dict[str, object], known: dict[str, Option], folder: Path) -> Texts:
    texts: Texts = {}
    for key, value in table.items():
        option = known[match_name(_name(key), known, "key")]
        with blaming(key):
            if option.name in texts:
                raise InputError("is given twice")
            if option.many:
                texts[option.name] = [_text(option, each, folder) for each in _pairs(value)]
            else:
                texts[option.name] = _text(option, value, folder)
    return texts


def _instances(table: dict[str, object], folder: Path) -> dict[str, Texts]:
    """Takes the tables of single sources, such as [source.A], out of [source]."""
    instances: dict[str, Texts] = {}
    known = {name: option for name, option in _settable("source").items() if name != "id"}
    for name, value in list(table.items()):
        if isinstance(value, dict):
            with blaming(f"[source.{name}]"):
                if keyword(name) in instances:
                    raise InputError("is given twice")
                instances[keyword(name)] = _texts(value, known, folder)
            del table[name]
    return instances


def read_config(path: Path, daemon: str, source: str | None = None) -> Texts:
    """One daemon's options, as text. The whole file is checked; paths are relative to it."""
    with blaming(path):
        shared: dict[str, object] = {}
        tables: dict[str, Texts] = {}
        instances: dict[str, Texts] = {}
        for key, value in read_toml(path).items():
            if isinstance(value, dict):
                if (name := match_name(key, _DAEMONS, "table")) in tables:
                    raise InputError(f"[{name}] is given twice")
                if name == "source":
                    instances = _instances(value, path.parent)
                with blaming(f"[{key}]"):
                    tables[name] = _texts(value, _settable(name), path.parent)
            elif keyword(key) == "version":
                with blaming(key):
                    parse_integer(value, 1, 1)
            else:
                shared[key] = value
        known = {name: o for each in _DAEMONS for name, o in _settable(each).items()}
        texts = _texts(shared, known, path.parent) | tables.get(daemon, {})
    if daemon == "source":
        texts |= instances.get(keyword(source or str(texts.get("id", ""))), {})
    return texts
