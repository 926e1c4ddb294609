"""Producers of live traffic, whose entries are made as an application's data arrives.

Each entry names its place in this process's session, so a sink can tell a repeat or a gap after a
stream was lost. Each stream also has an empty entry, the greeting, and nothing new is offered
until the sink has taken that. So a sink that is too old, or has no outlet, refuses at the start.
"""

import logging
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, ClassVar

from ncmad.errors import RunError
from ncmad.limits import MAX_LIVE_BYTES, MAX_LIVE_ENTRIES
from ncmad.protocol.events import Accepted
from ncmad.protocol.source.producer import Owner, Producer
from ncmad.protocol.source.spool import Placed
from ncmad.protocol.timers import NEVER
from ncmad.protocol.wire.entries import EntryKind, LiveKind, live_name, pack_datagrams

_UNKNOWN_KIND = "bad entry header"


@dataclass
class _ViewReader:
    """BytesIO would first copy a view."""

    rest: memoryview

    def readinto(self, buffer: memoryview, /) -> int:
        part, self.rest = self.rest[: len(buffer)], self.rest[len(buffer) :]
        buffer[: len(part)] = part
        return len(part)


@dataclass(eq=False)
class LiveEntry:
    kind: EntryKind
    name: bytes
    content: bytes | memoryview
    arrivals: Sequence[float] = ()
    """When each of its datagrams, or its bytes, came."""
    payload: int = 0

    def __post_init__(self) -> None:
        self.size = len(self.content)

    def check(self) -> None:
        pass

    def open(self, offset: int) -> nullcontext[_ViewReader]:
        return nullcontext(_ViewReader(memoryview(self.content)))


class LiveProducer(Producer):
    live_kind: ClassVar[LiveKind]

    def attach(self, source: Owner) -> None:
        super().attach(source)
        self._session, self._position, self._bytes_offered = source.random_id(), 0, 0
        self._greeting: LiveEntry | None = None
        self._has_greeted = False

    @property
    def is_accepted(self) -> bool:
        """Whether the sink has taken this stream's greeting."""
        return self._has_greeted and not self._greeting

    @property
    def unstored_bytes(self) -> int:
        outbox = self._source.outbox
        return outbox.length - self._source.stream.stored + outbox.unplaced_bytes

    @property
    def has_room(self) -> bool:
        fits = self.unstored_bytes < MAX_LIVE_BYTES and len(self._source.outbox) < MAX_LIVE_ENTRIES
        return fits and self.is_accepted

    def _add(
        self, kind: LiveKind, content: bytes | memoryview, now: float, **details: Any
    ) -> LiveEntry:
        entry = LiveEntry(kind, live_name(self._session, self._position), content, **details)
        self._source.outbox.offer(entry, now)
        self._bytes_offered += entry.payload
        return entry

    def _add_datagrams(self, datagrams: list[bytes], times: list[float], now: float) -> LiveEntry:
        content, payload = pack_datagrams(datagrams), sum(map(len, datagrams))
        entry = self._add("datagrams", content, now, arrivals=times, payload=payload)
        self._position += len(datagrams)
        return entry

    def advance(self, now: float) -> float:
        if not self._has_greeted and self._source.lasting:
            self._has_greeted = True
            self._greeting = self._greeting or self._add(self.live_kind, b"", now)
        return NEVER

    def stream_lost(self) -> None:
        self._has_greeted = False

    def _give_up_unconfirmed(self) -> None:
        offered = self._source.outbox.offered
        for entry in list(offered):
            if isinstance(entry, LiveEntry) and entry.size:
                self._source.drops["unconfirmed"] += len(entry.arrivals)
                del offered[entry]

    def survives_refusal(self, reason: str) -> bool:
        if reason.startswith(_UNKNOWN_KIND):
            reason = "it is too old for live traffic; upgrade it"
        self._source.fail(RunError(f"the sink refused: {reason}"))
        return False

    def ended(self, placed: Placed, now: float) -> None:
        entry, source = placed.entry, self._source
        assert isinstance(entry, LiveEntry)
        if placed.trouble:
            source.fail(RunError(placed.trouble))
        elif entry.arrivals:
            source.tally.delivered_live(placed, entry.payload, entry.arrivals, now)
        else:
            del source.outbox.offered[entry]
        if entry is self._greeting:
            self._greeting = None
            source.emit(Accepted(now, "the sink takes this source's traffic", logging.DEBUG))

    def totals(self) -> dict[str, Any]:
        return {"offered": self._bytes_offered}


class MessageProducer(LiveProducer):
    """Sends every message until the sink has it. A `Delivered` event then names its entry."""

    live_kind = "datagrams"

    def send(self, messages: list[bytes], times: list[float], now: float) -> LiveEntry:
        """While it `has_room`, and within the limits of an entry."""
        return self._add_datagrams(messages, times, now)


class PipeProducer(LiveProducer):
    live_kind = "pipe"

    def __init__(self, waits_for_reader: bool = False) -> None:
        self.waits_for_reader = waits_for_reader

    def write(self, data: bytes | memoryview, arrived: float) -> None:
        self._add("pipe", data, arrived, arrivals=[arrived], payload=len(data))
        self._position += len(data)

    def end(self, now: float) -> None:
        self._add("end", b"", now)
        self._source.lasting = False
