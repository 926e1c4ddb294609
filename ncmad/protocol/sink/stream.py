"""One source's stream at the sink: which of its bytes are assigned, decoded and stored."""

import math
import zlib
from collections.abc import Iterator
from typing import NamedTuple

from ncmad.arrays import Bytes
from ncmad.errors import PeerError, RunError
from ncmad.limits import MAX_SOURCES
from ncmad.protocol.machine import SILENT_AFTER
from ncmad.protocol.wire.entries import EntryHeader, Inbox, Unpacker
from ncmad.protocol.wire.messages import Resume


class Written(NamedTuple):
    stored: int
    entries: list[EntryHeader]
    failure: RunError | PeerError | None


class Stream:
    def __init__(self, identity: int, name: str, index: int, inbox: Inbox, now: float) -> None:
        self.id, self.name, self.index, self.inbox = identity, name, index, inbox
        # By name, so that a new stream's disk work waits for that of the one it replaces.
        self.lane = f"disk-{zlib.crc32(name.encode()) % MAX_SOURCES}"
        self.heard = now
        self.resume: Resume | None = None
        self.length = self.assigned = self.stored = self.received = 0
        self.retries: list[tuple[int, int]] = []
        self.bad_blocks = 0
        self.blocked_since = math.inf
        self.closed = self.needs_ack = False
        self.acked_at, self.acked_generation = -math.inf, 0
        self._decoded: dict[int, Bytes] = {}
        self._queued = 0
        self._unpacker = Unpacker(inbox)
        self._broken = False

    def is_responsive(self, now: float) -> bool:
        return not self.closed and now - self.heard <= SILENT_AFTER

    @property
    def backlog(self) -> int:
        return self.retries[0][1] if self.retries else self.length - self.assigned

    def cut(self, size: int) -> tuple[int, int]:
        """The offset and length of the next block, which holds at most `size` bytes."""
        if not self.retries:
            length = min(size, self.backlog)
            self.assigned += length
            return self.assigned - length, length
        offset, length = self.retries.pop(0)
        if length > size:
            self.retries.insert(0, (offset + size, length - size))
        return offset, min(size, length)

    def put_back(self, offset: int, length: int) -> None:
        """Has a block cut again, for a later generation."""
        self.retries = sorted([*self.retries, (offset, length)])

    def in_order(self, offset: int, data: Bytes) -> Iterator[tuple[Bytes, int]]:
        """Takes a verified block, and gives those that can now be written, and where they end."""
        self._decoded[offset] = data
        while self._queued in self._decoded:
            data = self._decoded.pop(self._queued)
            self._queued += len(data)
            yield data, self._queued

    def write(self, data: Bytes, end: int) -> Written:
        """Runs in a job."""
        failure: RunError | PeerError | None = None
        if self._broken:
            return Written(0, [], None)
        try:
            self._unpacker.feed(data.data)
        except (RunError, PeerError) as error:
            self.inbox.close(discard=True)
            self._broken, failure, end = True, error, self._unpacker.entry_start
        entries, self._unpacker.completed = self._unpacker.completed, []
        return Written(end, entries, failure)
