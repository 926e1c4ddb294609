"""The settings of a live run, and the channel and the messages that they mean."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import TypeVar

from ncmad import limits
from ncmad.access.choice import Access, planning_channel
from ncmad.channel.file import channel_or_trace, default_channel
from ncmad.channel.model import Channel
from ncmad.channel.radio import check_heard, for_packets
from ncmad.coding.choice import check_decodable
from ncmad.coding.codefile import load_code
from ncmad.daemon.feeds.arrivals import Generated, Load, Replayed
from ncmad.errors import InputError
from ncmad.measure.traffic import load_traffic
from ncmad.parsing import blaming, match_keys

_Value = TypeVar("_Value", int, float)


@dataclass(frozen=True)
class LiveRun:
    """The options of `ncmad run`."""

    paths: Sequence[str] = ()
    channel: str | Channel | None = None
    """Only virtual time takes a `Channel`."""
    trace: Path | None = None
    gaps: str | None = None
    out: Path | None = None
    overwrite: bool = False
    k: int = limits.DEFAULT_K
    packet_size: int = limits.DEFAULT_PACKET_SIZE
    decoder: str = limits.DEFAULT_DECODER
    code: Path | None = None
    slot_time: float = 0
    link_delay: float = 0
    link_loss: float = 0
    link_rate: float | None = None
    """Bits a second."""
    virtual_time: bool = False
    seed: int = 0
    size: int | None = None
    traffic: Path | None = None
    message_size: int | Mapping[str, int] | None = None
    message_rate: float | Mapping[str, float] = limits.DEFAULT_MESSAGE_RATE
    messages: int = limits.DEFAULT_MESSAGES
    arrivals: str = "poisson"
    key: Path | None = None
    timeout: float | None = None
    record: Path | None = None
    record_trace: Path | None = None
    delays: Path | None = None
    access: Access = limits.DEFAULT_ACCESS
    """Only virtual time takes a user's own policy."""

    @property
    def sends_messages(self) -> bool:
        return self.message_size is not None or self.traffic is not None

    @property
    def channel_name(self) -> str:
        if isinstance(self.channel, Channel):
            return "a program's channel"
        return str(self.trace or self.channel or default_channel(len(self.paths) or 2))

    def check(self) -> None:
        data = self.paths, self.size is not None, self.message_size is not None, self.traffic
        if sum(map(bool, data)) > 1:
            raise InputError("give only one of paths, --size, --message-size and --traffic")
        if list(self.paths).count("-") > 1:
            raise InputError("only one source can send standard input")
        if (self.link_loss or self.link_rate) and not self.virtual_time:
            raise InputError("--link-loss and --link-rate need --virtual-time")

    def checked_channel(self) -> Channel:
        if not isinstance(channel := self.channel, Channel):
            name = channel or (None if self.trace else self.channel_name)
            channel = channel_or_trace(name, self.trace, self.gaps)
        channel = for_packets(channel, self.packet_size)
        check_heard(planned := planning_channel(channel, self.access))
        check_decodable(planned, self.decoder)
        if self.code:
            load_code(self.code, channel.sources)
        if len(self.paths) > len(channel.sources):
            raise InputError(
                f"{len(self.paths)} paths, but the channel has {len(channel.sources)} sources"
            )
        return channel

    def _named(self, option: str) -> str:
        """The option's name as the caller spelled it: a flag, or an argument of the API."""
        return option if isinstance(self.channel, Channel) else "--" + option.replace("_", "-")

    def loads(self, sources: Sequence[str]) -> dict[str, Load]:
        """The messages of each source that has any."""
        if self.traffic:
            traffic = load_traffic(self.traffic, sources)
            return {name: Replayed(messages) for name, messages in traffic.items()}
        if self.message_size is None:
            return {}
        with blaming(self._named("message_rate")):
            rates = _by_source(self.message_rate, sources, sources)
            if not (senders := [name for name in sources if rates[name]]):
                raise InputError("it is 0 for every source")
        with blaming(self._named("message_size")):
            sizes = _by_source(self.message_size, sources, senders)
        # Counts follow the rates, so that all sources stop at about the same time.
        seconds = self.messages / fmean(rates[name] for name in senders)
        counts = {name: max(1, round(rates[name] * seconds)) for name in senders}
        poisson = self.arrivals == "poisson"
        return {
            name: Generated(sizes[name], rates[name], counts[name], poisson, self.seed)
            for name in senders
        }


def _by_source(
    given: _Value | Mapping[str, _Value], sources: Sequence[str], needed: Sequence[str]
) -> dict[str, _Value]:
    if not isinstance(given, Mapping):
        return dict.fromkeys(sources, given)
    values = match_keys(dict(given), sources, "source")
    if missing := [name for name in needed if name not in values]:
        raise InputError(f"none is given for {', '.join(missing)}; name every source, or none")
    return values
