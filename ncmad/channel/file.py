"""Channel files, and the built-in channels."""

import json
import os
import re
import string
from pathlib import Path
from typing import Any

from ncmad.channel.model import Channel
from ncmad.channel.trace import Trace, load_trace, parse_trace, trace_text
from ncmad.channel.trace.file import check_gaps
from ncmad.errors import InputError, printable
from ncmad.limits import MAX_SOURCES
from ncmad.parsing import (
    as_path,
    blaming,
    keyword,
    match_keys,
    parse_integer,
    parse_toml,
    read_text,
)

_BUILTIN = Path(__file__).with_name("builtin")
_TOML_LINE = re.compile(r"""^[ \t]*(["']?sources["']? *= *\[|\[ *outcomes *\])""", re.I | re.M)
_DEFAULTS = {1: "erasure", 2: "lc2-04", 3: "lc3-03", 4: "lc4"}


def builtin_names() -> list[str]:
    rings = [f"ring{count}" for count in range(3, MAX_SOURCES + 1)]
    return sorted(path.stem for path in _BUILTIN.glob("*.toml")) + rings


def default_channel(sources: int) -> str:
    if not 1 <= sources <= MAX_SOURCES:
        raise InputError(f"{sources} paths need {sources} sources; the limit is {MAX_SOURCES}")
    return _DEFAULTS.get(sources, f"ring{sources}")


def load_channel(name: str | os.PathLike[str], gaps: str | None = None) -> Channel:
    """A built-in channel by its name, the channel in a TOML file, or the trace in a CSV file.

    `gaps` is for a trace, as in `load_trace`.
    """
    path, gaps = as_path(name, "channel"), check_gaps(gaps)
    if isinstance(name, str) and (builtin := keyword(name)) in builtin_names():
        if builtin.startswith("ring"):
            return _ring(int(builtin.removeprefix("ring")))
        path = _BUILTIN / f"{builtin}.toml"
    elif not os.path.exists(path):
        raise InputError(f"{name}: no such file or built-in channel; see `ncmad channel list`")
    with blaming(name):
        text, suffix = read_text(path, lenient=True), keyword(path.suffix)
        if suffix == ".toml" or _TOML_LINE.search(text, 0, 1 << 16):
            return _parse_channel(text)
        return parse_trace(text, gaps=gaps)


def _parse_channel(text: str) -> Channel:
    table = match_keys(parse_toml(text), ("version", "sources", "field", "outcomes"))
    with blaming("version"):
        parse_integer(table.get("version", 1), 1, 1)
    if "sources" not in table:
        raise InputError('sources is missing; start the file with sources = ["A", "B"]')
    if not isinstance(table.get("outcomes"), dict):
        raise InputError('[outcomes] is missing; it holds lines such as "A+B" = 0.5')
    return Channel(table["sources"], table["outcomes"], table.get("field", 2))


def channel_or_trace(channel: str | None, trace: Path | None, gaps: str | None = None) -> Channel:
    """With both, the channel only names the trace's sources and field."""
    if trace:
        return load_trace(trace, load_channel(channel, gaps) if channel else None, gaps=gaps)
    if not channel:
        raise InputError("--channel or --trace is required")
    return load_channel(channel, gaps)


def understood(channel: Channel) -> list[str]:
    """What the user should be told after reading it."""
    return [f"trace: {channel.summary}"] if isinstance(channel, Trace) else []


def whole_text(channel: Channel) -> str:
    """The file from which `load_channel` gives the same again, with a trace's order of slots."""
    return trace_text(channel) if isinstance(channel, Trace) else channel_text(channel)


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
