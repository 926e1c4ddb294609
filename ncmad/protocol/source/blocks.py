"""A stream's blocks at the source: each is encoded, announced, and sent for as long as asked."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import xxhash
from msgspec.structs import replace

from ncmad.coding.block import BlockCode
from ncmad.coding.encoder import ReadingEncoder
from ncmad.errors import PeerError, RunError
from ncmad.protocol.machine import Machine, attempt
from ncmad.protocol.segmenter import Segment, Segmenter
from ncmad.protocol.source.outbox import Outbox
from ncmad.protocol.source.spool import Spool
from ncmad.protocol.timers import NEVER
from ncmad.protocol.transport.connection import Connection
from ncmad.protocol.wire import datagrams as wire
from ncmad.protocol.wire._frames import stamp
from ncmad.protocol.wire.blocks import PACKET_NUMBERS, Announce, Ask, Code, Parameters, Sent
from ncmad.protocol.wire.grants import Block
from ncmad.protocol.wire.messages import Ack, Status

_QUICK_BYTES = 100_000  # encoding these takes less time than the way to a thread and back


class Encoded:
    """A block that is ready to be sent. Making one reads the disk, and so belongs in a job."""

    def __init__(
        self, spool: Spool, offset: int, length: int, stored: int, code: BlockCode, packet_size: int
    ) -> None:
        read = partial(spool.fetch, offset, length, stored)
        self._encoder = ReadingEncoder(code, length, read, packet_size)
        self._packet_size = packet_size
        self.digest = xxhash.xxh3_128_digest(self._encoder.message.data)
        self.next_number = 0

    def send(self, connection: Connection, ask: Ask, now: float) -> None:
        datagrams, bodies = connection.blank(ask.count, wire.LABEL_BYTES + self._packet_size)
        self._encoder.packets(ask.first, ask.count, bodies[:, wire.LABEL_BYTES :])
        stamp(bodies, b"", wire.label(ask.block, ask.first))
        connection.send_burst(wire.DatagramKind.CODED, datagrams, now)
        self.next_number = (ask.first + ask.count) % PACKET_NUMBERS


class Sender(ABC):
    """Turns one stream into coded packets. `failed` hears why a block could not be read."""

    segmenter: Segmenter | None = None
    """Only if the source segments its own stream, and has the parameters for that."""

    def __init__(
        self,
        machine: Machine,
        stream: int,
        outbox: Outbox,
        failed: Callable[[RunError, float], None],
    ) -> None:
        self._machine, self._stream, self._outbox, self._failed = machine, stream, outbox, failed
        self._spool = outbox.spool
        self._stored = self._reading = 0
        self._is_closed = False

    @property
    def is_reading(self) -> bool:
        return self._reading > 0

    @property
    @abstractmethod
    def has_blocks(self) -> bool: ...

    @property
    @abstractmethod
    def has_news(self) -> bool:
        """Whether a status should be sent now."""

    @abstractmethod
    def complete(self, status: Status) -> Status:
        """Adds its own keys to a status that is being sent."""

    @abstractmethod
    def hear(self, ack: Ack, connection: Connection, now: float) -> None: ...

    @abstractmethod
    def take(self, message: Parameters | Block, now: float) -> None: ...

    @abstractmethod
    def _encoded(self, block: int) -> Encoded | None: ...

    def advance(self, now: float) -> float:
        """Returns when to call again."""
        return NEVER

    def close(self) -> None:
        self._is_closed = True

    def answer(self, connection: Connection, ask: Ask, now: float) -> None:
        if not (encoded := self._encoded(ask.block)):
            self._machine.drops["stale"] += 1
        elif ask.count:
            encoded.send(connection, ask, now)
        if connection.abilities.is_reliable:
            sent = Sent(ask.block, ask.first + ask.count)
            connection.send_after_packets(sent, only_after_loss=True)

    def _encode(
        self,
        offset: int,
        length: int,
        code: BlockCode,
        packet_size: int,
        done: Callable[[Encoded, float], None],
        now: float,
    ) -> None:
        def finished(result: Encoded | RunError, now: float) -> None:
            self._reading -= 1
            if self._is_closed:
                return
            if isinstance(result, RunError):
                self._failed(result, now)
            else:
                done(result, now)

        work = partial(Encoded, self._spool, offset, length, self._stored, code, packet_size)
        is_quick = self._outbox.is_in_memory and length <= _QUICK_BYTES
        self._reading += 1
        self._machine.perform(
            is_quick and self._machine.is_idle("disk"),
            "disk",
            partial(attempt, work),
            finished,
            now,
        )


@dataclass
class _OpenBlock:
    announcement: Announce
    encoded: Encoded


class Streaming(Sender):
    """Segments the stream itself, and starts on each block without being asked."""

    def __init__(
        self,
        machine: Machine,
        stream: int,
        outbox: Outbox,
        failed: Callable[[RunError, float], None],
    ) -> None:
        super().__init__(machine, stream, outbox, failed)
        self._blocks: dict[int, _OpenBlock] = {}
        self._connection: Connection | None = None
        self._timing = 0.0, 0.0
        self._count = stream
        """From a random start, or packets of the last stream could pass for this one's."""
        self._told_length = 0

    @property
    def has_blocks(self) -> bool:
        return bool(self._blocks)

    @property
    def has_news(self) -> bool:
        # An announcement tells of the length too. Until then, a sink with --expect waits for it.
        return not self.segmenter and self._outbox.length > 0 and not self._told_length

    def complete(self, status: Status) -> Status:
        self._told_length = status.length
        return replace(status, version=self.segmenter.parameters.version if self.segmenter else 0)

    def hear(self, ack: Ack, connection: Connection, now: float) -> None:
        self._stored = max(self._stored, ack.stored)
        for number, block in list(self._blocks.items()):
            if block.announcement.offset + block.announcement.length > self._stored:
                break
            del self._blocks[number]
        if ack.timing:
            self._timing = ack.timing.links, ack.timing.slot_time
        if self.segmenter:
            self.segmenter.note_stored(self._stored)
            self.segmenter.note_timing(*self._timing)
        if connection is not self._connection:
            self._connection = connection
            for block in self._blocks.values():  # the sink has kept their equations
                connection.send(
                    replace(block.announcement, count=0, first=block.encoded.next_number)
                )

    def take(self, message: Parameters | Block, now: float) -> None:
        if not isinstance(message, Parameters):
            raise PeerError("a block for a source that segments its own stream")
        if self.segmenter:
            self.segmenter.follow(message)
        else:
            self.segmenter = Segmenter(message)
            self.segmenter.note_timing(*self._timing)

    def _encoded(self, block: int) -> Encoded | None:
        return self._blocks[block].encoded if block in self._blocks else None

    def advance(self, now: float) -> float:
        segmenter, outbox = self.segmenter, self._outbox
        while segmenter and not self._is_closed and (backlog := outbox.length - segmenter.end):
            if now < (due_at := segmenter.due_at(backlog, now)):
                return due_at
            segment = segmenter.next_block(outbox.length, now, outbox.entry_end)
            size, start = segmenter.parameters.packet_size, partial(self._start, segment)
            self._encode(segment.offset, segment.length, segment.code, size, start, now)
        return NEVER

    def _start(self, segment: Segment, encoded: Encoded, now: float) -> None:
        number, self._count = self._count % (1 << 32), self._count + 1
        announcement = Announce(
            self._stream, number, segment.offset, segment.length, Code.of(segment.code),
            encoded.digest, min(segment.planned, PACKET_NUMBERS), segment.unasked,
            backlog=self._outbox.length - segment.offset - segment.length,
        )  # fmt: skip
        self._blocks[number] = _OpenBlock(announcement, encoded)
        if (connection := self._connection) and not connection.closed:
            connection.send(announcement)
            if segment.unasked:
                self.answer(connection, Ask(number, 0, segment.unasked), now)
