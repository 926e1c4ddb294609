"""One source's stream at the sink: which of its bytes are assigned, decoded and stored."""

import math
from collections.abc import Iterator

from ncmad.arrays import Bytes
from ncmad.errors import PeerError
from ncmad.protocol.machine import SILENT_AFTER
from ncmad.protocol.sink.inbox import Inbox, Leftovers
from ncmad.protocol.sink.live import Live
from ncmad.protocol.sink.unpacker import Outcome, Unpacker
from ncmad.protocol.sink.verdicts import Verdicts
from ncmad.protocol.wire.link import LinkLimit
from ncmad.protocol.wire.messages import Status

_QUICK_BYTES = 100_000
COMMON = -1
"""The cohort of all sources that are not set apart."""


class Stream:
    def __init__(
        self, status: Status, index: int, inbox: Inbox, live: Live, lane: str, now: float
    ) -> None:
        self.id, self.name, self.features = status.stream, status.name, status.features
        self.index, self.inbox, self.live, self.lane = index, inbox, live, lane
        self.heard = self.saturated_at = self.kept_up_at = now
        self.limit, self.cohort = LinkLimit(), COMMON
        self.leftovers: Leftovers | None = None
        self.listed = 0
        """How many of the held entries the source has heard of."""
        self.proving = False
        self.verdicts = Verdicts()
        self.length = self.assigned = self.written = self.received = 0
        self.urgent_until = 0
        """Where the last block that the source cut ends. It waits to hear of each."""
        self.served = 0.0
        """The seconds from the first slot of its last block until that was decoded."""
        self.retries: list[tuple[int, int]] = []
        self.bad_blocks = 0
        self.blocked_since = math.inf
        self.closed = self.needs_ack = False
        self.acked_at, self.acked_generation = -math.inf, 0
        self._decoded: dict[int, Bytes] = {}
        self._queued = 0
        self._unpacker = Unpacker(inbox, live)
        self._broken: PeerError | None = None

    def is_responsive(self, now: float) -> bool:
        return not self.closed and now - self.heard <= SILENT_AFTER

    @property
    def carries_pipe(self) -> bool:
        return not self._unpacker.live_kinds.isdisjoint(("pipe", "end"))

    @property
    def is_worth_waiting_for(self) -> bool:
        """A disk soon catches up. An application, or a check of a long file, may not."""
        return not (self._unpacker.live_kinds or self.inbox.checking)

    @property
    def has_work(self) -> bool:
        return self._queued < self.length

    @property
    def stored(self) -> int:
        """Every entry that ends at or before this is stored, or known to the source not to be."""
        return self.verdicts.before_any(self.written)

    @property
    def settled(self) -> int:
        """How far it is written, short of any verdict that the source has had time to confirm."""
        untold = self.verdicts.untold
        return min(self.written, untold[0].end) if untold else self.written

    @property
    def backlog(self) -> int:
        return self.retries[0][1] if self.retries else self.length - self.assigned

    def cut(self, size: int, fresh: bool = False) -> tuple[int, int]:
        """The offset and length of the next block, which holds at most `size` bytes."""
        if fresh or not self.retries:
            length = min(size, self.length - self.assigned)
            self.assigned += length
            self.urgent_until = self.assigned if fresh else self.urgent_until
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

    def is_quick_to_write(self, data: Bytes) -> bool:
        return len(data) <= _QUICK_BYTES and self._unpacker.only_messages(data.data)

    def write(self, data: Bytes, in_job: bool) -> list[Outcome] | PeerError:
        """After a malformed entry, nothing more of the stream counts."""
        if self._broken is None:
            try:
                return self._unpacker.feed(data.data, (lambda: self.closed) if in_job else None)
            except PeerError as error:
                self._broken = error
        return self._broken
