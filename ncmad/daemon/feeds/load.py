"""Generated messages at a fixed or Poisson rate, for measuring delay against offered load."""

import io
import logging
import random
import time
from dataclasses import dataclass

from ncmad.daemon.alarm import Alarm
from ncmad.daemon.host import Host, Observer
from ncmad.daemon.patience import LONGEST_STEP
from ncmad.limits import MAX_QUEUED_MESSAGES
from ncmad.protocol.source.machine import Source
from ncmad.protocol.wire.entries import EntryKind

_MOST_AT_ONCE, _SHORTEST_PAUSE = 4096, 0.0002


@dataclass(frozen=True)
class Load:
    size: int
    rate: float
    count: int
    poisson: bool
    seed: int


class _Noise(io.RawIOBase):
    _generator = random.Random(0)

    def readinto(self, buffer: memoryview, /) -> int:  # type: ignore[override]
        buffer[:] = self._generator.randbytes(len(buffer))
        return len(buffer)


class MessageEntry:
    """The sink verifies a message like a file, and then discards it."""

    def __init__(self, number: int, size: int) -> None:
        self.name, self.size = b"%d" % number, size
        self.kind: EntryKind = "message"

    def check(self) -> None:
        pass

    def open(self, offset: int) -> _Noise:
        return _Noise()


class LoadGenerator(Observer):
    """An open loop: a message's delay counts from when it was due, however late the source is.

    The schedule only pauses while the process is stopped.
    """

    def __init__(self, host: Host, source: Source, load: Load) -> None:
        self._host, self._source, self._load = host, source, load
        self._random = random.Random(f"{load.seed} {source.name}")
        self._made = 0
        self._due: float | None = None
        self._wake_at = 0.0
        self._alarm: Alarm | None = None

    def tick(self, now: float) -> None:
        if self._due is None and self._source.connected:
            self._due = self._wake_at = now
            self._alarm = Alarm(self._arrive)
            self._alarm.set(now, now)

    def close(self, now: float) -> None:
        if self._alarm:
            self._alarm.close()

    def _arrive(self) -> None:
        assert self._due is not None and self._alarm
        load, now = self._load, time.monotonic()
        if now - self._wake_at > LONGEST_STEP:
            self._due += now - self._wake_at
        last = min(load.count, self._made + _MOST_AT_ONCE)
        while self._due <= now and self._made < last:
            if len(self._source.outbox) < MAX_QUEUED_MESSAGES:
                self._source.offer([MessageEntry(self._made, load.size)], self._due)
            else:
                self._source.drops["overload"] += 1
                self._source.emit("overload", now, "dropping messages", logging.WARNING)
            self._made += 1
            self._due += (self._random.expovariate(1) if load.poisson else 1) / load.rate
        self._source.lasting = self._made < load.count
        if self._source.lasting:
            self._wake_at = max(self._due, now + _SHORTEST_PAUSE)
            self._alarm.set(self._wake_at, now)
        self._host.pump()
