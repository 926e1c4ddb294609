"""A producer of IP packets, which also passes on those that come back from the sink.

Packets wait in a flow queue, and join the stream only when a block can start: beyond the queue,
none can pass another. Each entry is one block. The packet that crosses its end goes on in the
next, so that a backlog leaves no room unused, whatever the MTU.
"""

from collections.abc import Callable
from typing import Any

from ncmad.errors import PeerError, RunError
from ncmad.limits import MAX_ENTRY_DATAGRAMS, MAX_IP_QUEUE_SECONDS, MAX_MESSAGE_BYTES
from ncmad.protocol.source.cadence import Cadence
from ncmad.protocol.source.live import LiveProducer
from ncmad.protocol.source.producer import Owner
from ncmad.protocol.source.spool import Placed
from ncmad.protocol.timers import NEVER
from ncmad.protocol.transport.flow_queue import FlowQueue, Queued
from ncmad.protocol.wire.constants import HEARTBEAT
from ncmad.protocol.wire.entries import Pieces
from ncmad.protocol.wire.features import Abilities
from ncmad.protocol.wire.ip import read_header
from ncmad.protocol.wire.returns import FrameReader, stream_of

_LEAST_BLOCK_BYTES = 256  # or framing would fill it
_ENTRY_FRAMING = 76  # bytes of header and digest, and around the pieces, at most
_PIECE_FRAMING = 3
_STALE_INTERVALS = 4  # of CoDel's; on a slow clock, it must have its turn first


class PacketProducer(LiveProducer):
    live_kind = "packets"

    def __init__(self) -> None:
        self.write: Callable[[list[bytes]], None] = lambda _: None
        """Set by the adapter: hands packets to the device."""
        self._frames, self._cadence = FrameReader(), Cadence()
        self._unfinished: Queued | None = None
        """The packet that the last entry ended in."""
        self._swept_at = -NEVER
        self.block_bytes = 0
        """What the last block could hold."""
        self._sent_bytes = self._returned = self._returned_bytes = 0

    def attach(self, source: Owner) -> None:
        super().attach(source)
        self._queue = FlowQueue(source.random_id(), self._drop)

    def _drop(self, reason: str) -> None:
        self._source.drops[reason] += 1

    def take(self, packet: bytes, arrived: float) -> None:
        try:
            self._queue.put(packet, read_header(packet).flow, arrived)
        except PeerError:
            self._drop("bad_packet")

    def accepts_peers(self, phy: Abilities, stream: Abilities) -> bool:
        if not stream.carries_ip:
            old = "sink" if phy.carries_ip else "phy"
            self._source.fail(RunError(f"the {old} is too old to carry IP; upgrade it"))
        return stream.carries_ip

    def returned(self, body: bytes) -> None:
        if stream_of(body) != self._source.stream.id:
            self._drop("stale")
            return
        passed = []
        for packet in self._frames.packets(body):
            try:
                read_header(packet)
            except PeerError:
                self._drop("bad_packet")
            else:
                passed.append(packet)
        self.write(passed)
        self._returned += len(passed)
        self._returned_bytes += sum(map(len, passed))

    def stream_lost(self) -> None:
        self._cadence = Cadence()
        self._give_up_unfinished("unconfirmed")
        self._give_up_unconfirmed()
        super().stream_lost()

    def give_up(self) -> None:
        """Counts all that the source still holds as it stops."""
        self._queue.drop_older(NEVER, "stopped")
        self._give_up_unfinished("stopped")
        self._give_up_unconfirmed()

    def _give_up_unfinished(self, reason: str) -> None:
        if self._unfinished:
            self._unfinished = None
            self._drop(reason)

    def advance(self, now: float) -> float:
        super().advance(now)
        if not (self._queue or self._unfinished):
            return NEVER
        if now >= self._swept_at + HEARTBEAT:
            oldest = max(MAX_IP_QUEUE_SECONDS, _STALE_INTERVALS * self._queue.tuning.interval)
            self._queue.drop_older(now - oldest, "overload")
            self._swept_at = now
        source = self._source
        segmenter = source.stream.sender.segmenter
        if not (self.is_accepted and segmenter and segmenter.end == source.outbox.length):
            return NEVER
        self._cadence.follow(segmenter.parameters, source.tally.timing)
        if now < (due_at := max(self._cadence.due_at, segmenter.due_at(1, now))):
            return due_at
        self._queue.tuning = self._cadence.tuning
        self._feed(segmenter.packet_bytes, now)
        return now if self._queue or self._unfinished else NEVER

    def _feed(self, packet_bytes: int, now: float) -> None:
        size = max(self._cadence.block_packets * packet_bytes, _LEAST_BLOCK_BYTES)
        size = self.block_bytes = min(size, MAX_MESSAGE_BYTES)
        room = size - _ENTRY_FRAMING
        continues, pieces, ended = bool(self._unfinished), list[bytes](), list[Queued]()
        while room > _PIECE_FRAMING and len(pieces) < MAX_ENTRY_DATAGRAMS:
            start = self._sent_bytes if self._unfinished else 0
            if not (taken := self._unfinished or self._queue.take(now)):
                break
            pieces.append(piece := taken.packet[start : start + room - _PIECE_FRAMING])
            room, self._sent_bytes = room - _PIECE_FRAMING - len(piece), start + len(piece)
            self._unfinished = taken if self._sent_bytes < len(taken.packet) else None
            if not self._unfinished:
                ended.append(taken)
        if pieces:
            self._add(
                "packets", Pieces(continues, pieces, bool(self._unfinished)).pack(), now,
                arrivals=[each.arrived for each in ended],
                payload=sum(len(each.packet) for each in ended),
            )  # fmt: skip
            self._position += len(pieces)
            self._cadence.note_block(-(-(size - room) // packet_bytes), now)

    def ended(self, placed: Placed, now: float) -> None:
        if placed.entry.size:
            self._cadence.note_stored(now)
        super().ended(placed, now)

    def totals(self) -> dict[str, Any]:
        queue = self._queue
        return super().totals() | {
            "queued": len(queue),
            "queued_bytes": queue.size,
            "queue_delay": queue.delay if queue else 0.0,
            "marked": queue.marked,
            "returned": self._returned,
            "returned_bytes": self._returned_bytes,
        }
