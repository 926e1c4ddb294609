"""Sources of live traffic, whose entries are made as an application's data arrives.

Each entry names its place in this process's session, so a sink can tell a repeat or a gap after a
stream was lost. Each stream also has an empty entry, the greeting, and nothing new is offered
until the sink has taken that. So a sink that is too old, or has no outlet, refuses at the start.
"""

import logging
import math
import os
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, ClassVar

from ncmad.errors import RunError
from ncmad.limits import MAX_LIVE_BYTES, MAX_LIVE_ENTRIES
from ncmad.protocol.machine import Entropy
from ncmad.protocol.source.machine import Source
from ncmad.protocol.source.spool import Placed
from ncmad.protocol.wire.entries import EntryKind, LiveKind, live_name, pack_datagrams
from ncmad.protocol.wire.messages import FEATURES, Ack, Close, Features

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


class LiveSource(Source):
    kind: ClassVar[LiveKind]

    def __init__(
        self,
        name: str,
        timeout: float = math.inf,
        key: bytes | None = None,
        entropy: Entropy = os.urandom,
        features: Features = FEATURES,
    ) -> None:
        self._position = 0
        self._greeting: LiveEntry | None = None
        super().__init__(name, timeout, True, key, entropy, features)
        self._session = self.random_id()

    def _start_stream(self) -> None:
        super()._start_stream()
        self._greeted = False

    @property
    def is_accepted(self) -> bool:
        """Whether the sink has taken this stream's greeting."""
        return self._greeted and not self._greeting

    @property
    def unstored_bytes(self) -> int:
        return self.outbox.length - self._stored + self.outbox.unplaced_bytes

    @property
    def has_room(self) -> bool:
        fits = self.unstored_bytes < MAX_LIVE_BYTES and len(self.outbox) < MAX_LIVE_ENTRIES
        return fits and self.is_accepted

    def _add(
        self, kind: LiveKind, content: bytes | memoryview, now: float, **details: Any
    ) -> LiveEntry:
        entry = LiveEntry(kind, live_name(self._session, self._position), content, **details)
        self.outbox.offer([entry], now)
        self._bytes_offered += entry.payload
        return entry

    def _add_datagrams(self, datagrams: list[bytes], times: list[float], now: float) -> LiveEntry:
        content, payload = pack_datagrams(datagrams), sum(map(len, datagrams))
        entry = self._add("datagrams", content, now, arrivals=times, payload=payload)
        self._position += len(datagrams)
        return entry

    def advance(self, now: float) -> float:
        if not self._greeted and self.lasting:
            self._greeted, self._greeting = True, self._greeting or self._add(self.kind, b"", now)
        return super().advance(now)

    def _closed(self, close: Close, now: float) -> None:
        if close.scope == "stream":
            super()._closed(close, now)
        elif close.reason.startswith(_UNKNOWN_KIND):
            self.fail(RunError("the sink refused: it is too old for live traffic; upgrade it"))
        else:
            self.fail(RunError(f"the sink refused: {close.reason}"))

    def _ended(self, placed: Placed, now: float) -> None:
        entry = placed.entry
        assert isinstance(entry, LiveEntry)
        if placed.trouble:
            self.fail(RunError(placed.trouble))
        elif entry.arrivals:
            self._tally.delivered_live(placed, entry.payload, entry.arrivals, now)
        else:
            del self.outbox.offered[entry]
        if entry is self._greeting:
            self._greeting = None
            self.emit("accepted", now, "the sink takes this source's traffic", logging.DEBUG)


class MessageSource(LiveSource):
    """Sends every message until the sink has it. A "delivered" event then names its entry."""

    kind = "datagrams"

    def send(self, messages: list[bytes], times: list[float], now: float) -> LiveEntry:
        """While it `has_room`, and within the limits of an entry."""
        return self._add_datagrams(messages, times, now)


class PipeSource(LiveSource):
    """With `waits_for_reader`, the timeout counts only while the sink does not answer."""

    kind = "pipe"
    waits_for_reader = False

    def write(self, data: bytes | memoryview, arrived: float) -> None:
        self._add("pipe", data, arrived, arrivals=[arrived], payload=len(data))
        self._position += len(data)

    def end(self, now: float) -> None:
        self._add("end", b"", now)
        self.lasting = False

    def _acknowledged(self, ack: Ack, now: float) -> None:
        super()._acknowledged(ack, now)
        if self.waits_for_reader:
            self._patience.progress()
