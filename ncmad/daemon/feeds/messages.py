"""Offers a source its generated messages as they fall due. It reads no clock."""

import logging
import math
from typing import Self

from blake3 import blake3

from ncmad.daemon.feeds.arrivals import Load
from ncmad.limits import MAX_QUEUED_MESSAGES
from ncmad.protocol.events import Offered, Overloaded
from ncmad.protocol.source.producer import Owner
from ncmad.protocol.wire.entries import EntryKind

_MOST_AT_ONCE = 4096  # messages, so that a source that is far behind still serves its socket


class _Noise:
    def __init__(self, seed: bytes) -> None:
        self._generator, self._position = blake3(seed), 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def readinto(self, buffer: memoryview, /) -> int:
        buffer[:] = self._generator.digest(size := len(buffer), seek=self._position)
        self._position += size
        return size


class MessageEntry:
    """The sink verifies a message like a file, and then discards it."""

    def __init__(self, number: int, size: int, source: str = "") -> None:
        self.name, self.size, self._source = b"%d" % number, size, f"{source} ".encode()
        self.kind: EntryKind = "message"

    def check(self) -> None:
        pass

    def open(self, offset: int) -> _Noise:
        # What a simulated radio decodes depends on the payloads, so they must repeat too.
        return _Noise(self._source + self.name)


class MessageFeed:
    """An open loop: a message's delay counts from when it was due, however late the source is."""

    def __init__(self, source: Owner, load: Load) -> None:
        self.source, self._arrivals = source, load.arrivals(source.name)
        self.zero = math.inf
        """Time zero on the source's clock. Nothing arrives until it is set."""
        self._next = next(self._arrivals, None)
        self._count = self._count_at_zero = self._bytes = 0

    def offer_due(self, now: float) -> float:
        """Returns when the next message is due."""
        for _ in range(_MOST_AT_ONCE):
            if not self._next or self.zero + self._next[0] > now:
                break
            (time, size), self._next = self._next, next(self._arrivals, None)
            self._offer(time, size, now)
            if not self._next:
                self.source.lasting = False
                offered = Offered(
                    now, messages=self._count, messages_at_zero=self._count_at_zero,
                    bytes=self._bytes, seconds=time,
                )  # fmt: skip
                self.source.emit(offered)
        return self.zero + self._next[0] if self._next else math.inf

    def _offer(self, time: float, size: int, now: float) -> None:
        source = self.source
        if len(source.outbox) < MAX_QUEUED_MESSAGES:
            source.offer([MessageEntry(self._count, size, source.name)], self.zero + time)
        else:
            source.drops["overload"] += 1
            source.emit(Overloaded(now, "dropping messages", logging.WARNING))
        self._count += 1
        self._count_at_zero += not time
        self._bytes += size
