"""A channel as a file, as JSON, and as a digest."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ncmad.channel.model import Channel
from ncmad.channel.radio import Radio
from ncmad.channel.radio_file import radio_table
from ncmad.channel.reacting import SenderTables
from ncmad.channel.sampling import table_samples
from ncmad.channel.trace import Trace, trace_text
from ncmad.errors import printable

_GAINS_COPY = "gains.npy"


def channel_table(channel: Channel) -> dict[str, Any]:
    table: dict[str, Any] = {"sources": list(channel.sources), "field": channel.field}
    table["outcomes"] = channel.outcomes
    if isinstance(channel, SenderTables):
        table["only"] = channel.only
    if isinstance(channel, Radio):
        table |= {"radio": radio_table(channel), "fitted": fitted_table(channel)}
    return table


def fitted_table(radio: Radio) -> dict[str, int]:
    return {"slots": radio.fitted_slots, "packet_size": radio.fit.packet_size}


def _heading(channel: Channel, comment: str) -> str:
    sources = json.dumps(channel.sources, ensure_ascii=False)
    return (
        f"# {printable(comment)}\n" * bool(comment)
        + f"sources = {sources}\nfield = {channel.field}\n"
    )


def _outcomes_text(name: str, outcomes: Mapping[str, float]) -> str:
    lines = (f'"{outcome}" = {share:.15g}\n' for outcome, share in outcomes.items())
    return f"\n[{name}]\n{''.join(lines)}"


def _radio_text(table: Mapping[str, Any]) -> str:
    lines = (f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in table.items())
    return f"\n[radio]\n{''.join(lines)}"


def _tables_text(channel: Channel, prefix: str = "") -> str:
    only = channel.only if isinstance(channel, SenderTables) else {}
    tables = {"outcomes": channel.outcomes} | {f'only."{s}"': table for s, table in only.items()}
    return "".join(_outcomes_text(prefix + name, table) for name, table in tables.items())


def _samples_text(channel: Channel) -> str:
    return f"samples = {samples}\n" if (samples := table_samples(channel)) else ""


def outcomes_text(channel: Channel, comment: str = "") -> str:
    """A file with just its g(H)."""
    outcomes = _outcomes_text("outcomes", channel.outcomes)
    return _heading(channel, comment) + _samples_text(channel) + outcomes


def channel_text(channel: Channel, comment: str = "") -> str:
    """The channel as a TOML file, in which a trace is its g(H)."""
    if isinstance(channel, Radio):
        return _heading(channel, comment) + _radio_text(radio_table(channel))
    text = _heading(channel, comment) + _samples_text(channel) + _tables_text(channel)
    uncoupled = channel.origin.uncoupled
    return text + (_tables_text(uncoupled, "uncoupled.") if uncoupled else "")


def _whole(channel: Channel) -> tuple[str, np.ndarray[Any, Any] | None]:
    """A file that draws the same slots, and the gains that belong beside it.

    A table's origin is left out, so that the rows of older sweeps keep their digests.
    """
    if isinstance(channel, Radio):
        capture = channel.link.capture
        table = radio_table(channel) | ({"gains": _GAINS_COPY} if capture else {})
        table.pop("subcarriers", None)  # the copy has only those
        return _heading(channel, "") + _radio_text(table), capture.gains if capture else None
    if isinstance(channel, Trace):
        return trace_text(channel), None
    return _heading(channel, "") + _tables_text(channel), None


def copy_into(channel: Channel, folder: Path) -> Path:
    """Writes a file from which `load_channel` gives the same slots again."""
    text, gains = _whole(channel)
    if gains is not None:
        np.save(folder / _GAINS_COPY, gains)
    (path := folder / "channel").write_text(text, encoding="utf-8")
    return path


def channel_digest(channel: Channel) -> str:
    """A digest of the contents, so that an edited file, trace or gains count as another channel."""
    text, gains = _whole(channel)
    more = b"" if gains is None else str(gains.shape).encode() + gains.tobytes()
    return "h" + hashlib.sha256(text.encode() + more).hexdigest()[:10]
