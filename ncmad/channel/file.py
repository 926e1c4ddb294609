"""Channel files, and the built-in channels."""

import os
import re
import string
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ncmad.channel.model import Channel, Origin
from ncmad.channel.radio import Radio
from ncmad.channel.radio_file import parse_radio
from ncmad.channel.reacting import SenderTables
from ncmad.channel.trace import Trace, load_trace, parse_trace
from ncmad.channel.trace.file import check_gaps
from ncmad.errors import InputError
from ncmad.limits import MAX_FILE_BYTES, MAX_SOURCES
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
_TOML_LINE = re.compile(
    r"""^[ \t]*(["']?sources["']? *= *\[|\[ *(outcomes|radio) *\])""", re.I | re.M
)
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
        if is_toml(path, text := read_text(path, lenient=True)):
            return parse_channel(text, path.parent)
        return parse_trace(text, gaps=gaps)


def is_toml(path: Path, text: str) -> bool:
    return keyword(path.suffix) == ".toml" or bool(_TOML_LINE.search(text, 0, 1 << 16))


def is_radio_file(name: str) -> bool:
    """Errors are left to whoever loads it. A pipe can be read only once, so it is not looked at."""
    with suppress(InputError):
        if keyword(name) not in builtin_names() and os.path.isfile(name):
            text = read_text(Path(name), lenient=True)
            return is_toml(Path(name), text) and "radio" in map(keyword, parse_toml(text))
    return False


def parse_channel(text: str, folder: Path) -> Channel:
    keys = "version", "sources", "field", "outcomes", "only", "radio", "samples", "uncoupled"
    table = match_keys(parse_toml(text), keys)
    with blaming("version"):
        parse_integer(table.get("version", 1), 1, 1)
    if "sources" not in table:
        raise InputError('sources is missing; start the file with sources = ["A", "B"]')
    sources, field = table["sources"], table.get("field", 2)
    if "radio" in table:
        if other := next((key for key in ("outcomes", "only", "uncoupled") if key in table), None):
            raise InputError(f"a channel has [{other}] or [radio], not both")
        if "samples" in table:
            raise InputError("samples belongs to a table of outcomes, and not to a [radio]")
        return parse_radio(sources, table["radio"], field, folder)
    channel, samples, uncoupled = _tables(sources, table, field), None, None
    if "samples" in table:
        with blaming("samples"):
            samples = parse_integer(table["samples"], 1, MAX_FILE_BYTES)
    if "uncoupled" in table:
        with blaming("[uncoupled]"):
            uncoupled = _uncoupled(channel, table["uncoupled"])
        uncoupled.origin = Origin(samples)
    channel.origin = Origin(samples, uncoupled)
    return channel


def _uncoupled(channel: Channel, given: object) -> Channel:
    """The `[uncoupled]` tables. They depend on the set of senders exactly if the channel does."""
    table = match_keys(given, ("outcomes", "only"))
    if isinstance(channel, SenderTables):
        table.setdefault("only", {})
    else:
        table.pop("only", None)
    return _tables(channel.sources, table, channel.field)


def _tables(sources: Sequence[str], table: dict[str, Any], field: int) -> Channel:
    if not isinstance(table.get("outcomes"), dict):
        raise InputError('[outcomes] is missing; it holds lines such as "A+B" = 0.5')
    if "only" not in table:
        return Channel(sources, table["outcomes"], field)
    only = table["only"]
    if not isinstance(only, dict) or not all(isinstance(each, dict) for each in only.values()):
        raise InputError('only must hold a table for each set of senders, as in [only."A"]')
    return SenderTables(sources, table["outcomes"], only, field)


def channel_or_trace(channel: str | None, trace: Path | None, gaps: str | None = None) -> Channel:
    """With both, the channel only names the trace's sources and field."""
    if trace:
        return load_trace(trace, load_channel(channel, gaps) if channel else None, gaps=gaps)
    if not channel:
        raise InputError("--channel or --trace is required")
    return load_channel(channel, gaps)


def understood(channel: Channel) -> list[str]:
    """What the user should be told after reading it."""
    if isinstance(channel, Radio):
        return [f"radio: {channel.summary}"]
    return [f"trace: {channel.summary}"] if isinstance(channel, Trace) else []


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
