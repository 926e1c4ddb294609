"""A source's stream behind a released phy, or to a released sink: the sink makes its blocks."""

from collections.abc import Callable

from msgspec.structs import replace

from ncmad.channel.field import field_of
from ncmad.errors import PeerError, RunError
from ncmad.limits import MAX_BLOCK_BYTES, MAX_OPEN_GENERATIONS, MAX_UNSTORED_BYTES
from ncmad.protocol.machine import Machine
from ncmad.protocol.source.blocks import Encoded, Sender
from ncmad.protocol.source.outbox import Outbox
from ncmad.protocol.transport.connection import Connection
from ncmad.protocol.wire.blocks import Parameters
from ncmad.protocol.wire.grants import Block
from ncmad.protocol.wire.messages import Ack, Status


class GrantedSource(Sender):
    def __init__(
        self,
        machine: Machine,
        stream: int,
        outbox: Outbox,
        failed: Callable[[RunError, float], None],
    ) -> None:
        super().__init__(machine, stream, outbox, failed)
        self._blocks: dict[int, Encoded | None] = {}
        """By generation. None while it is being read."""
        self._told_length, self._is_readier = 0, False

    @property
    def has_blocks(self) -> bool:
        return bool(self._blocks)

    @property
    def has_news(self) -> bool:
        return self._is_readier or self._outbox.length > self._told_length

    def complete(self, status: Status) -> Status:
        self._told_length, self._is_readier = status.length, False
        return replace(status, ready=[(n, each.digest) for n, each in self._blocks.items() if each])

    def hear(self, ack: Ack, connection: Connection, now: float) -> None:
        self._stored = max(self._stored, ack.stored)
        for generation in list(self._blocks):
            if generation <= ack.latest and generation not in ack.open:
                del self._blocks[generation]

    def take(self, message: Parameters | Block, now: float) -> None:
        if not isinstance(block := message, Block):
            raise PeerError("parameters for a source that is granted its slots")
        if block.generation in self._blocks:
            self._is_readier = True  # the sink has not heard
            return
        code, end = block.code(), block.offset + block.length
        if end <= self._stored or len(self._blocks) >= 2 * MAX_OPEN_GENERATIONS:
            self._machine.drops["stale"] += 1  # an announcement was repeated, or an ack is late
            return
        if (
            not self._stored <= block.offset < end <= self._outbox.length
            or end - self._stored > MAX_UNSTORED_BYTES
            or block.k * block.packet_size > MAX_BLOCK_BYTES
            or block.length > block.k * field_of(code.field).message_bytes(block.packet_size)
        ):
            raise PeerError("a block outside the stream or the limits")

        def done(encoded: Encoded, now: float) -> None:
            if block.generation in self._blocks:
                self._blocks[block.generation], self._is_readier = encoded, True

        self._blocks[block.generation] = None
        self._encode(block.offset, block.length, code, block.packet_size, done, now)

    def _encoded(self, block: int) -> Encoded | None:
        return self._blocks.get(block)
