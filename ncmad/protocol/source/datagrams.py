"""A producer of datagrams, which drops what the channel cannot carry in time.

Datagrams wait here, and join the stream only when a block can start. So nearly all the queue is
where it can still be dropped, and those that waited together share an entry and its packets.
"""

from collections import deque
from itertools import islice
from typing import Any

from ncmad.limits import MAX_ENTRY_DATAGRAMS, MAX_LIVE_BYTES, MAX_QUEUED_MESSAGES
from ncmad.protocol.source.live import LiveProducer
from ncmad.protocol.source.spool import Placed
from ncmad.protocol.timers import NEVER

# By tools/bench `datagrams`: with these three, lc2-04 in overload gives over 0.9 of its capacity,
# and a datagram takes under 250 slots.
_BOUND_SECONDS = 0.12
_BOUND_SLOTS = 120
_BLOCK_SHARE = 0.3  # of the bound, which one block's slots may take, or else half a round trip
_STARTING_SECONDS = 3.0  # the default while the daemons are still finding each other
_ENTRY_FRAMING = 76  # bytes of header and digest, at most
_DATAGRAM_FRAMING = 3
_FIRST_BATCH_BYTES = 1 << 15
_LEAST_BATCH_BYTES = 1 << 10
_BATCH_STEP = 0.2  # the share by which a batch grows or shrinks with each entry
# Where the sink makes the blocks: one in its slots, one being made, and one being acknowledged.
_ENTRIES_AHEAD = 3


class DatagramProducer(LiveProducer):
    """`queue_delay` is the longest wait at the inlet, if the operator chose one."""

    live_kind = "datagrams"

    def __init__(self, queue_delay: float | None = None) -> None:
        self._queue_delay = queue_delay
        self._queue: deque[tuple[bytes, float]] = deque()
        self._queued_bytes = 0
        self._batch_bytes = float(_FIRST_BATCH_BYTES)
        self._started_at = NEVER

    @property
    def _bound(self) -> float:
        slot_time = self._source.tally.timing.slot_time
        return self._queue_delay or max(_BOUND_SECONDS, _BOUND_SLOTS * slot_time)

    def take(self, datagram: bytes, arrived: float) -> None:
        self._queue.append((datagram, arrived))
        self._queued_bytes += len(datagram)
        while self._queued_bytes > MAX_LIVE_BYTES or len(self._queue) > MAX_QUEUED_MESSAGES:
            self._drop_oldest()

    def _drop_oldest(self) -> None:
        self._queued_bytes -= len(self._queue.popleft()[0])
        self._source.drops["overload"] += 1

    def stream_lost(self) -> None:
        """What was on its way may have been delivered, and is stale by now, so it is given up."""
        self._give_up_unconfirmed()
        super().stream_lost()

    def give_up(self) -> None:
        """Counts all that the source still holds as it stops."""
        if self._queue:
            self._source.drops["stopped"] += len(self._queue)
        self._queue.clear()
        self._queued_bytes = 0
        self._give_up_unconfirmed()

    def advance(self, now: float) -> float:
        super().advance(now)
        if self.is_accepted:
            self._started_at = min(self._started_at, now)
        bound = self._bound
        is_starting = not self._queue_delay and now <= self._started_at + bound
        cutoff = now - (max(bound, _STARTING_SECONDS) if is_starting else bound)
        while self._queue and self._queue[0][1] < cutoff:
            self._drop_oldest()
        if not self._queue:
            return NEVER
        if now >= (feed_at := self._feed_at(now)):
            self._feed(now)
            return now if self._queue else NEVER
        return min(feed_at, now + bound / 4)

    def _feed_at(self, now: float) -> float:
        """When the stream has room for another entry, as far as time can tell."""
        outbox, segmenter = self._source.outbox, self._source.stream.sender.segmenter
        if not self.is_accepted:
            return NEVER
        if not segmenter:
            return now if len(outbox) < _ENTRIES_AHEAD else NEVER
        return segmenter.due_at(1, now) if segmenter.end == outbox.length else NEVER

    def _feed(self, now: float) -> None:
        source, size, packet = self._source, int(self._batch_bytes), 1
        if segmenter := source.stream.sender.segmenter:
            packet, packets = segmenter.packet_bytes, float(segmenter.parameters.k)
            if slot_time := source.tally.timing.slot_time:
                slots = max(_BLOCK_SHARE * self._bound, source.tally.timing.links / 2) / slot_time
                packets = min(packets, slots / segmenter.parameters.cost)
            size = min(size, round(packets) * packet)
        taken = [self._queue.popleft() for _ in range(self._fitting(size, packet))]
        entry = self._add_datagrams([each for each, _ in taken], [at for _, at in taken], now)
        self._queued_bytes -= entry.payload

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

    def ended(self, placed: Placed, now: float) -> None:
        """Without a clock, only the time that entries take tells how large they may be."""
        taken = now - self._source.outbox.offered[placed.entry]
        if taken > 2 * self._bound + 4 * self._source.tally.timing.links:
            self._batch_bytes = max(_LEAST_BATCH_BYTES, self._batch_bytes * (1 - _BATCH_STEP))
        elif placed.entry.size > self._batch_bytes / 2:
            self._batch_bytes = min(self._batch_bytes * (1 + _BATCH_STEP), MAX_LIVE_BYTES / 8)
        super().ended(placed, now)

    def totals(self) -> dict[str, Any]:
        return super().totals() | {"queued": len(self._queue)}
