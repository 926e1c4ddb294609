"""A source of datagrams, which drops what the channel cannot carry in time.

Datagrams wait here, and join the stream only when a block can start. So nearly all the queue is
where it can still be dropped, and those that waited together share an entry and its packets.
"""

import math
from collections import deque
from itertools import islice
from typing import Any

from ncmad.limits import MAX_ENTRY_DATAGRAMS, MAX_LIVE_BYTES, MAX_QUEUED_MESSAGES
from ncmad.protocol.source.live import LiveEntry, LiveSource
from ncmad.protocol.source.spool import Placed

# By tools/bench `live`: with these, lc2-04 in overload gives over 0.9 of its capacity, and a
# datagram takes under 250 slots.
_BOUND_SECONDS, _BOUND_SLOTS, _BLOCK_SHARE = 0.12, 120, 0.42
_STARTING_SECONDS = 3.0
_ENTRY_FRAMING, _DATAGRAM_FRAMING = 76, 3
_FIRST_BATCH, _LEAST_BATCH = 1 << 15, 1 << 10
# Where the sink cuts the blocks: one in its slots, one being cut, and one being acknowledged.
_ENTRIES_AHEAD = 3


class DatagramSource(LiveSource):
    kind = "datagrams"
    queue_delay: float | None = None
    """The longest wait at the inlet, if the operator chose one."""

    def __init__(self, *given: Any, **named: Any) -> None:
        super().__init__(*given, **named)
        self._queue: deque[tuple[bytes, float]] = deque()
        self._queued_bytes = 0
        self._batch_bytes = float(_FIRST_BATCH)
        self._started_at = math.inf

    @property
    def _bound(self) -> float:
        return self.queue_delay or max(_BOUND_SECONDS, _BOUND_SLOTS * self._eager.slot_time)

    def take(self, datagram: bytes, arrived: float) -> None:
        self._queue.append((datagram, arrived))
        self._queued_bytes += len(datagram)
        while self._queued_bytes > MAX_LIVE_BYTES or len(self._queue) > MAX_QUEUED_MESSAGES:
            self._drop_oldest()

    def _drop_oldest(self) -> None:
        self._queued_bytes -= len(self._queue.popleft()[0])
        self.drops["overload"] += 1

    def _restart_stream(self) -> None:
        """What was on its way may have been delivered, and is stale by now, so it is given up."""
        for entry in list(self.outbox.offered):
            if isinstance(entry, LiveEntry) and entry.arrivals:
                self.drops["unconfirmed"] += len(entry.arrivals)
                del self.outbox.offered[entry]
        super()._restart_stream()

    def advance(self, now: float) -> float:
        if self.is_accepted:
            self._started_at = min(self._started_at, now)
        # Time in which the daemons were still finding each other counts only if it is long.
        cutoff = now - (self._bound if now > self._started_at + self._bound else _STARTING_SECONDS)
        while self._queue and self._queue[0][1] < cutoff:
            self._drop_oldest()
        wake_at = self._feed(now) if self._queue and self.is_accepted else math.inf
        deadline = min(super().advance(now), wake_at)
        return min(deadline, now + self._bound / 4) if self._queue else deadline

    def _feed(self, now: float) -> float:
        """Returns when to try again, if only time is needed."""
        size, packet = int(self._batch_bytes), 1
        if terms := self._eager.terms:
            if (ready_at := self._eager.ready_at(now)) > now:
                return ready_at
            packet, packets = self._eager.packet_bytes, float(terms.k)
            if slot_time := self._eager.slot_time:
                packets = min(packets, _BLOCK_SHARE * self._bound / slot_time / terms.shared)
            size = min(size, round(packets) * packet)
        elif len(self.outbox) >= _ENTRIES_AHEAD:
            return math.inf
        taken = [self._queue.popleft() for _ in range(self._fitting(size, packet))]
        entry = self._add_datagrams([each for each, _ in taken], [at for _, at in taken], now)
        self._queued_bytes -= entry.payload
        return now if self._queue else math.inf

    def _fitting(self, size: int, packet: int) -> int:
        """How many go into one entry. If some must stay, as many as fill their packets best."""
        total, totals = _ENTRY_FRAMING, list[int]()
        for datagram, _ in islice(self._queue, MAX_ENTRY_DATAGRAMS):
            total += len(datagram) + _DATAGRAM_FRAMING
            if totals and total > size:
                counts = range(len(totals), max(0, len(totals) * 3 // 4 - 1), -1)
                return min(counts, key=lambda count: -totals[count - 1] % packet)
            totals.append(total)
        return len(totals)

    def _ended(self, placed: Placed, now: float) -> None:
        """Without a clock, only the time that entries take tells how large they may be."""
        taken = now - self.outbox.offered[placed.entry]
        if taken > 2 * self._bound + 4 * self._eager.round_trip:
            self._batch_bytes = max(_LEAST_BATCH, self._batch_bytes * 0.8)
        elif placed.entry.size > self._batch_bytes / 2:
            self._batch_bytes = min(self._batch_bytes * 1.2, MAX_LIVE_BYTES / 8)
        super()._ended(placed, now)

    def totals(self) -> dict[str, Any]:
        return super().totals() | {"queued": len(self._queue)}
