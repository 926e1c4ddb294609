"""A released source behind today's phy. The phy segments its stream, as the sink once did."""

from collections.abc import Callable
from dataclasses import dataclass

from msgspec.structs import replace

from ncmad.limits import MAX_OPEN_GENERATIONS
from ncmad.protocol.phy.source_queue import SourceQueue
from ncmad.protocol.segmenter import Segment, Segmenter
from ncmad.protocol.timers import NEVER
from ncmad.protocol.wire.blocks import Announce, Code, Parameters
from ncmad.protocol.wire.grants import Block
from ncmad.protocol.wire.messages import Ack, Close, Status

_GENERATIONS = 1 << 31  # a released source takes higher numbers for blocks of its own
_MOST_BLOCKS = MAX_OPEN_GENERATIONS + 4  # it holds 16, also those whose last ack is on its way


@dataclass
class _Made:
    segment: Segment
    block: Block
    sent_at: float
    digest: bytes | None = None
    is_announced: bool = False


class OldSource:
    """`announce` takes each block once the source is ready to send it."""

    def __init__(self, queue: SourceQueue, announce: Callable[[Announce, float], None]) -> None:
        self.queue, self._announce = queue, announce
        self._connection = queue.source.connection
        self._segmenter: Segmenter | None = None
        self._blocks: dict[int, _Made] = {}
        self._length, self._count = 0, queue.stream  # unlike the last stream's numbers
        self._is_from_start = False

    def status(self, status: Status, now: float) -> Status | None:
        """What the sink should hear of it."""
        self._is_from_start |= not status.length
        if not self._is_from_start:  # an earlier connection knew its blocks; it can resume instead
            self._connection.send(Close(status.stream, "stream", "the phy lost contact"))
            return None
        self._length, ready = max(self._length, status.length), dict(status.ready)
        is_next = True
        for number, made in self._blocks.items():
            if number in ready:
                made.digest, made.sent_at = ready[number], NEVER
            elif made.sent_at == NEVER:  # an acknowledgement that came out of order made it forget
                made.sent_at = now
            if is_next and made.digest and not made.is_announced:
                self._start(made, made.digest, now)
            is_next = made.is_announced
        version = self._segmenter.parameters.version if self._segmenter else 0
        return replace(status, ready=[], version=version)

    def _start(self, made: _Made, digest: bytes, now: float) -> None:
        offset, length, code, planned, _ = made.segment
        announcement = Announce(
            self.queue.stream, made.block.generation, offset, length, Code.of(code), digest,
            planned, backlog=self._length - offset - length,
        )  # fmt: skip
        made.is_announced = True
        self._announce(announcement, now)

    def from_sink(self, message: Ack | Parameters | Close, slot_time: float, now: float) -> None:
        if isinstance(message, Parameters):
            self._segmenter = self._segmenter or Segmenter(message, _MOST_BLOCKS)
            self._segmenter.follow(message)
            return
        if isinstance(message, Ack):
            stored = message.stored
            self._blocks = {
                number: made
                for number, made in self._blocks.items()
                if made.block.offset + made.block.length > stored
            }
            if self._segmenter:
                self._segmenter.note_stored(stored)
                # Making a block takes a round trip to the source, and its packets another.
                self._segmenter.note_timing(3 * self.queue.window.round_trip.mean, slot_time)
            message = replace(message, latest=_GENERATIONS - 1, open=list(self._blocks))
        self._connection.send(message)

    def advance(self, now: float) -> float:
        segmenter, deadline = self._segmenter, NEVER
        while segmenter and (backlog := self._length - segmenter.end):
            if now < (due_at := segmenter.due_at(backlog, now)):
                deadline = due_at
                break
            segment = segmenter.next_block(self._length, now)
            size = segmenter.parameters.packet_size
            number, self._count = self._count % _GENERATIONS, self._count + 1
            block = Block.of(self.queue.stream, number, *segment[:2], size, segment.code)
            self._blocks[number] = _Made(segment, block, now)
            self._connection.send(block)
        return (
            deadline if self._connection.abilities.is_reliable else min(deadline, self._repeat(now))
        )

    def _repeat(self, now: float) -> float:
        """On a version 1 connection, any message may have been lost."""
        queue, timeout, deadline = self.queue, self.queue.window.round_trip.timeout, NEVER
        for made in self._blocks.values():
            if now >= made.sent_at + timeout:
                made.sent_at = now
                self._connection.send(made.block)
            deadline = min(deadline, made.sent_at + timeout)
        if queue.has_requests and now >= queue.heard + timeout:
            queue.give_up_outstanding()
        return min(deadline, queue.heard + timeout if queue.has_requests else now + timeout)
