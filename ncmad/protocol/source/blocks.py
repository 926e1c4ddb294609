"""The blocks of one stream that the source has been told to send."""

from collections.abc import Callable
from functools import partial

import xxhash

from ncmad.arrays import Bytes
from ncmad.channel.field import field_of
from ncmad.coding.block import BlockCode
from ncmad.coding.encoder import Encoder
from ncmad.errors import PeerError, RunError
from ncmad.limits import MAX_BLOCK_BYTES, MAX_OPEN_GENERATIONS, MAX_UNSTORED_BYTES
from ncmad.protocol.machine import Machine, attempt
from ncmad.protocol.source.spool import Spool
from ncmad.protocol.wire import datagrams as wire
from ncmad.protocol.wire._frames import stamp
from ncmad.protocol.wire.link import Link
from ncmad.protocol.wire.messages import PACING, Ack, Ask, Block, Sent


class Prepared:
    """A block that is ready to be sent. Making one takes time, and belongs in a job."""

    def __init__(self, code: BlockCode, data: Bytes, packet_size: int) -> None:
        self._encoder, self._packet_size = Encoder(code, data, packet_size), packet_size
        self.digest = xxhash.xxh3_128_digest(data.data)

    def send(self, link: Link, ask: Ask, now: float) -> None:
        datagrams, bodies = link.blank(ask.count, wire.LABEL_BYTES + self._packet_size)
        stamp(bodies, b"", wire.label(ask.generation, ask.first))
        self._encoder.packets(ask.first, ask.count, bodies[:, wire.LABEL_BYTES :])
        link.send_burst(wire.DatagramKind.CODED, datagrams, now)


def answer(machine: Machine, block: Prepared | None, link: Link, ask: Ask, now: float) -> None:
    if not block:
        machine.drops["stale"] += 1
    elif ask.count:
        block.send(link, ask, now)
    if PACING in link.features:
        link.send_after_packets(Sent(ask.generation, ask.first + ask.count), only_after_loss=True)


class Blocks:
    """`finished` hears of each block that is ready, or of why it could not be read."""

    def __init__(
        self, machine: Machine, spool: Spool, finished: Callable[[RunError | None, float], None]
    ) -> None:
        self._machine, self._spool, self._finished = machine, spool, finished
        self._blocks: dict[int, Prepared | None] = {}
        self.reading = 0

    @property
    def ready(self) -> list[tuple[int, bytes]]:
        return [(number, block.digest) for number, block in self._blocks.items() if block]

    def prepare(self, block: Block, stored: int, length: int, now: float) -> None:
        if block.generation in self._blocks:
            self._finished(None, now)  # the sink has not heard
            return
        code, end = block.code(), block.offset + block.length
        if (
            not stored <= block.offset < end <= length
            or end - stored > MAX_UNSTORED_BYTES
            or block.k * block.packet_size > MAX_BLOCK_BYTES
            or block.length > block.k * field_of(code.field).message_bytes(block.packet_size)
            or len(self._blocks) >= 2 * MAX_OPEN_GENERATIONS
        ):
            raise PeerError("a block outside the stream or the limits")

        def work() -> Prepared:
            return Prepared(
                code, self._spool.fetch(block.offset, block.length, stored), block.packet_size
            )

        def done(result: Prepared | RunError, now: float) -> None:
            self.reading -= 1
            if isinstance(result, RunError):
                self._finished(result, now)
            elif block.generation in self._blocks:
                self._blocks[block.generation] = result
                self._finished(None, now)

        self._blocks[block.generation] = None
        self.reading += 1
        self._machine.submit("disk", partial(attempt, work), done)

    def forget(self, ack: Ack) -> None:
        for generation in list(self._blocks):
            if generation <= ack.latest and generation not in ack.open:
                del self._blocks[generation]

    def send(self, link: Link, ask: Ask, now: float) -> None:
        answer(self._machine, self._blocks.get(ask.generation), link, ask, now)
