"""The channels of a sweep: those that it names, and those along its axis of SNR."""

import itertools
import string
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from ncmad.channel.fading import fading_channel
from ncmad.channel.file import load_channel
from ncmad.channel.model import Channel
from ncmad.channel.radio import Radio
from ncmad.channel.reacting import SenderTables
from ncmad.channel.region import slots_needed
from ncmad.channel.trace import load_trace
from ncmad.errors import InputError
from ncmad.limits import MAX_DECIBELS, MIN_DECIBELS
from ncmad.measure.sweep_file import Row, offsets_text
from ncmad.parsing import blaming, match_name

# Rows have the first name if they date from before the model depended on the set of senders.
_FIXED_FADING, _FADING = "fading", "Rayleigh fading"


@dataclass(frozen=True)
class ChannelAxes:
    """The options of `ncmad sweep` that choose its channels."""

    channel: Sequence[str]
    trace: Sequence[Path]
    gaps: str | None
    snr: Sequence[float]
    snr_offset: Sequence[tuple[str, float]]
    no_coupled: bool
    sources: int
    rate: float

    def __post_init__(self) -> None:
        if not (self.channel or self.trace or self.snr):
            raise InputError("--channel, --trace or --snr is required")
        if self.snr_offset and not self.snr:
            raise InputError("--snr-offset needs --snr")


class Swept(NamedTuple):
    channel: Channel
    values: dict[str, object]
    """The columns that name it."""


def storable(name: str | Path) -> str:
    """A path need not be UTF-8, but the CSV file is."""
    return str(name).encode(errors="backslashreplace").decode()


def has_fixed_fading(rows: Sequence[Row]) -> bool:
    return any(row["snr_db"] and row["channel"].startswith(f"{_FIXED_FADING}, ") for row in rows)


def _snrs(
    axes: ChannelAxes, sources: Sequence[str]
) -> Iterator[tuple[tuple[float, ...], dict[str, object]]]:
    """Each combination of the sources' SNRs, with the columns that name it."""
    given: dict[str, list[float]] = {name: [] for name in sources}
    with blaming("--snr-offset"):
        for name, offset in axes.snr_offset:
            given[match_name(name, sources, "source")].append(offset)
    for offsets in itertools.product(*(each or [0.0] for each in given.values())):
        text = offsets_text(dict(zip(sources, offsets, strict=True)))
        for snr in axes.snr:
            snrs = tuple(snr + offset for offset in offsets)
            if not MIN_DECIBELS <= min(snrs) <= max(snrs) <= MAX_DECIBELS:
                raise InputError(
                    f"--snr {snr:g} with --snr-offset {text} is not from {MIN_DECIBELS} to "
                    f"{MAX_DECIBELS} dB"
                )
            yield snrs, {"snr_db": snr, "snr_offsets": text}


def _radios(axes: ChannelAxes, name: str, radio: Radio) -> Iterator[Swept]:
    link = replace(radio.link, coupled=False) if axes.no_coupled else radio.link
    for snrs, values in _snrs(axes, radio.sources) if axes.snr else [(link.snr, {})]:
        yield Swept(Radio(radio.sources, replace(link, snr=snrs)), {"channel": name} | values)


def _fading(axes: ChannelAxes, fixed: bool) -> Iterator[Swept]:
    name = f"{_FIXED_FADING if fixed else _FADING}, {axes.sources} sources, rate {axes.rate:g}"
    for snrs, values in _snrs(axes, string.ascii_uppercase[: axes.sources]):
        channel = fading_channel(snrs, axes.rate, coupled=not axes.no_coupled)
        yield Swept(channel.fixed() if fixed else channel, {"channel": name} | values)


def swept_channels(axes: ChannelAxes, earlier: Sequence[Row]) -> Iterator[Swept]:
    """The SNRs are those of its radios, or else of the fading model that the file began with."""
    named = [(storable(name), load_channel(name, axes.gaps)) for name in axes.channel]
    named += [(storable(path), load_trace(path, gaps=axes.gaps)) for path in axes.trace]
    for name, channel in named:
        if isinstance(channel, Radio):
            yield from _radios(axes, name, channel)
        elif axes.no_coupled:
            raise InputError(
                f"--no-coupled needs a radio or the fading model: {name} is a table or a trace, "
                "which cannot tell what another receiver would decode"
            )
        else:
            yield Swept(channel, {"channel": name})
    if not any(isinstance(channel, Radio) for _, channel in named):
        yield from _fading(axes, has_fixed_fading(earlier))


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
