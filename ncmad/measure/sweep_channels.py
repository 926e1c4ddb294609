"""The channels of a sweep: those that it names, and those along its axis of SNR."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ncmad.channel.fading import fading_channel
from ncmad.channel.file import load_channel
from ncmad.channel.model import Channel
from ncmad.channel.radio import Radio, for_packets
from ncmad.channel.reacting import SenderTables
from ncmad.channel.region import slots_needed
from ncmad.channel.trace import load_trace
from ncmad.measure.sweep_file import Row

# The rows of the fading model from before it reacted to silence have the first of these names.
_FIXED_FADING, _FADING = "fading", "Rayleigh fading"


class Swept(NamedTuple):
    name: str
    snr: float | None
    channel: Channel


def storable(name: str | Path) -> str:
    """A path need not be UTF-8, but the CSV file is."""
    return str(name).encode(errors="backslashreplace").decode()


def named_channels(
    names: Sequence[str], traces: Sequence[Path], gaps: str | None, snrs: Sequence[float],
    packet_size: int,
) -> Iterator[Swept]:  # fmt: skip
    for name in names:
        channel = for_packets(load_channel(name, gaps), packet_size)
        if isinstance(channel, Radio) and snrs:
            yield from (Swept(storable(name), snr, channel.at_snr(snr)) for snr in snrs)
        else:
            yield Swept(storable(name), None, channel)
    yield from (Swept(storable(path), None, load_trace(path, gaps=gaps)) for path in traces)


def has_fixed_fading(rows: Sequence[Row]) -> bool:
    return any(row["snr_db"] and row["channel"].startswith(f"{_FIXED_FADING}, ") for row in rows)


def fading_channels(
    snrs: Sequence[float], sources: int, rate: float, fixed: bool
) -> Iterator[Swept]:
    name = f"{_FIXED_FADING if fixed else _FADING}, {sources} sources, rate {rate:g}"
    for snr in snrs:
        channel = fading_channel([snr] * sources, rate)
        yield Swept(name, snr, channel.fixed() if fixed else channel)


def capacity_while_all_send(channel: Channel) -> float | None:
    """In packets per slot, when all sources have as many to send."""
    if not channel.mean_ranks[1:].all():
        return None
    return len(channel.sources) / slots_needed(channel.mean_ranks, [1] * len(channel.sources))


def capacity(channel: Channel) -> float | None:
    """The same, if they may also take turns. A radio's is not known well enough to be a bound."""
    if isinstance(channel, SenderTables):
        return len(channel.sources) * channel.equal_share() or None
    return None if isinstance(channel, Radio) else capacity_while_all_send(channel)
