"""Channel files, and the built-in channels."""

import json
import os
import string
from pathlib import Path
from typing import Any

from ncmad.channel.model import Channel
from ncmad.errors import InputError, printable
from ncmad.limits import MAX_SOURCES
from ncmad.parsing import blaming, keyword, match_keys, parse_integer, read_toml

_BUILTIN = Path(__file__).with_name("builtin")
_DEFAULTS = {1: "erasure", 2: "lc2-04", 3: "lc3-03", 4: "lc4"}


def builtin_names() -> list[str]:
    rings = [f"ring{count}" for count in range(3, MAX_SOURCES + 1)]
    return sorted(path.stem for path in _BUILTIN.glob("*.toml")) + rings


def default_channel(sources: int) -> str:
    if not 1 <= sources <= MAX_SOURCES:
        raise InputError(f"{sources} paths need {sources} sources; the limit is {MAX_SOURCES}")
    return _DEFAULTS.get(sources, f"ring{sources}")


def load_channel(name: str | os.PathLike[str]) -> Channel:
    """A built-in channel by its name, or the channel in a TOML file."""
    path, builtin = Path(name), keyword(os.fspath(name))
    if isinstance(name, str) and builtin in builtin_names():
        if builtin.startswith("ring"):
            return _ring(int(builtin.removeprefix("ring")))
        path = _BUILTIN / f"{builtin}.toml"
    elif not os.path.exists(path):
        raise InputError(f"{name}: no such file or built-in channel; see `ncmad channel list`")
    with blaming(name):
        table = match_keys(read_toml(path), ("version", "sources", "field", "outcomes"))
        with blaming("version"):
            parse_integer(table.get("version", 1), 1, 1)
        if "sources" not in table:
            raise InputError('sources is missing; start the file with sources = ["A", "B"]')
        if not isinstance(table.get("outcomes"), dict):
            raise InputError('[outcomes] is missing; it holds lines such as "A+B" = 0.5')
        with blaming("field"):
            order = parse_integer(table.get("field", 2), 2, 256)
        return Channel(table["sources"], table["outcomes"], order)


def channel_table(channel: Channel) -> dict[str, Any]:
    return {"sources": list(channel.sources), "field": channel.field, "outcomes": channel.outcomes}


def channel_text(channel: Channel, comment: str = "") -> str:
    """The channel as a file."""
    sources = json.dumps(channel.sources, ensure_ascii=False)
    lines = [f"# {printable(comment)}"] if comment else []
    lines += [f"sources = {sources}", f"field = {channel.field}", "", "[outcomes]"]
    lines += [f'"{outcome}" = {share:.15g}' for outcome, share in channel.outcomes.items()]
    return "\n".join(lines) + "\n"


def _ring(count: int) -> Channel:
    """A synthetic channel in which each source is coupled with its neighbours on a ring."""
    names = list(string.ascii_uppercase[:count])
    outcomes: dict[str, float] = {"none": 0.05}
    for index, first in enumerate(names):
        second, third = names[(index + 1) % count], names[(index + 2) % count]
        outcomes[first] = 0.35 / count
        outcomes[f"{first}+{second}"] = 0.3 / count
        outcomes[f"{first}+{second}, {second}+{third}"] = 0.3 / count
    return Channel(names, outcomes)
