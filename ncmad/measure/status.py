"""Each source's figures, from two readings of the daemons' metrics. docs/shell.md defines them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from ncmad.daemon.address import Address
from ncmad.errors import InputError
from ncmad.measure.scrape import Scrape
from ncmad.parsing import keyword

_NOWHERE = Scrape(Address("", 0), error="not given")


class _Change(NamedTuple):
    """The change in one daemon's metrics between two readings."""

    before: Scrape = _NOWHERE
    now: Scrape = _NOWHERE

    @property
    def seconds(self) -> float:
        return self.now.at - self.before.at

    def growth(self, name: str, source: str | None = None) -> float | None:
        value = self.now.value(name, source)
        if value is None or not self.now.continues(self.before) or self.seconds <= 0:
            return None
        grown = value - (self.before.value(name, source) or 0)
        return grown if grown >= 0 else None

    def mean(self, name: str, source: str) -> float | None:
        total, count = (self.growth(f"{name}_{part}", source) for part in ("sum", "count"))
        return total / count if total is not None and count else None


@dataclass
class SourceStatus:
    """None stands for a figure that the daemons do not give."""

    connected: bool | None
    address: str | None
    throughput: float | None
    share: float | None
    queued_bytes: int | None
    queued: int | None
    delay: float | None
    delay_of: str | None
    waiting: float | None
    drops: int | None
    packets_lost: int | None


def _whole(value: float | None) -> int | None:
    return None if value is None else int(value)


def _throughput(name: str, phy: _Change, others: Sequence[_Change]) -> float | None:
    if (decoded := phy.growth("source_bytes_total", name)) is None:
        rates = ((each.growth("bytes_total", name), each.seconds) for each in others)
        return next((stored / seconds for stored, seconds in rates if stored is not None), None)
    # Bytes come a block at a time, so the time runs from one decoded block to another. A wait
    # that is longer than all that time is no longer part of the next block, but a stall.
    before, now = (each.value("source_waiting_seconds", name) or 0 for each in phy)
    seconds = phy.seconds + before
    return decoded / (seconds - now if now <= seconds / 2 else seconds)


def _share(name: str, phy: _Change) -> float | None:
    if (used := phy.growth("source_slots_total", name)) is None:
        return None
    slot_time = phy.now.value("slot_seconds")
    slots = phy.seconds / slot_time if slot_time else phy.growth("slots_total")
    return min(1, used / slots) if slots else 0


def _source(name: str, phy: _Change, sink: _Change, own: _Change) -> SourceStatus:
    delays = (
        (own.mean("delay_seconds", name), "packets"),
        (phy.mean("source_delay_seconds", name), "blocks"),
        (sink.mean("delay_seconds", name), "blocks"),
    )
    delay, delay_of = next((pair for pair in delays if pair[0] is not None), (None, None))
    connected = phy.now.value("source_connected", name)
    return SourceStatus(
        connected=None if connected is None else bool(connected),
        address=next(iter(phy.now.labels("source_connected", "address", name)), None),
        throughput=_throughput(name, phy, [sink, own]),
        share=_share(name, phy),
        queued_bytes=_whole(phy.now.value("source_queued_bytes", name)),
        queued=_whole(own.now.value("queued")),
        delay=delay,
        delay_of=delay_of,
        waiting=phy.now.value("source_waiting_seconds", name),
        drops=None if own.now.error else sum(own.now.drops.values()),
        packets_lost=_whole(phy.now.value("source_packets_lost_total", name)),
    )


class Status:
    """`hosts` has addresses by source, to show in place of those that the phy sees."""

    def __init__(
        self, before: Sequence[Scrape], now: Sequence[Scrape], hosts: Mapping[str, str]
    ) -> None:
        self._changes = list(map(_Change, before, now))
        self._phy, sink = self._only("phy"), self._only("sink")
        names = self._phy.now.labels("source_connected", "source")
        names = names or sink.now.labels("delay_seconds_count", "source")
        spellings: dict[str, str] = {}
        for name in [*names, *(each.source for each in now if each.source)]:
            spellings.setdefault(keyword(name), name)
        self.sources = {
            name: _source(name, self._phy, sink, self._only("source", name))
            for name in spellings.values()
        }
        for name, source in self.sources.items():
            source.address = hosts.get(name, source.address)
        self.seconds = max(
            (c.seconds for c in self._changes if c.now.continues(c.before)), default=0
        )
        self.failures = [f"{each.address} {each.error}" for each in now if each.error]

    def _only(self, daemon: str, source: str = "") -> _Change:
        found = [
            each
            for each in self._changes
            if (each.now.daemon, keyword(each.now.source or "")) == (daemon, keyword(source))
        ]
        if len(found) > 1:
            first, second, *_ = (each.now.address for each in found)
            role = f"source {source}" if source else f"a {daemon}"
            raise InputError(f"{first} and {second} are both {role}; name one testbed's daemons")
        return found[0] if found else _Change()

    @property
    def stalled(self) -> list[str]:
        """The sources that had open blocks between the readings, and none decoded."""
        waits = ((name, each.waiting or 0) for name, each in self.sources.items())
        return [name for name, waiting in waits if waiting > self.seconds > 0]

    def notes(self) -> Iterator[str]:
        """Why figures are missing."""
        for before, now in self._changes:
            who = f"the {now.daemon} at {now.address}"
            if now.error:
                continue
            if not now.continues(before):
                yield f"{who} has just started, so it has no rates yet"
            if now.daemon == "source" and not now.source:
                yield f"{who} is too old to tell its name before it has delivered something"
            if now.daemon == "phy" and "source_connected" not in now.samples:
                yield f"{who} is too old to have each source's address, share and queue"
        if self._phy.now.error and not self.failures:
            yield "each source's address, share and queue need the phy's metrics"
        if any(each.connected and each.queued_bytes is None for each in self.sources.values()):
            yield "the sink is too old for the phy to know each source's queue and wait"

    def daemons(self) -> list[dict[str, Any]]:
        return [
            {
                "address": str(now.address),
                "daemon": now.daemon,
                "source": now.source,
                "error": now.error or None,
                "drops": None if now.error else now.drops,
            }
            for _, now in self._changes
        ]

    def as_json(self) -> dict[str, Any]:
        return {
            "seconds": self.seconds,
            "sources": {name: asdict(each) for name, each in self.sources.items()},
            "daemons": self.daemons(),
            "notes": list(self.notes()),
        }
