"""The blocks of one stream that the source has been told to send."""

from collections.abc import Callable
from functools import partial

import xxhash

from ncmad.channel.field import field_of
from ncmad.coding.block import BlockCode
from ncmad.coding.encoder import ReadingEncoder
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

    def __init__(self, block: Block, code: BlockCode, spool: Spool, stored: int) -> None:
        read = partial(spool.fetch, block.offset, block.length, stored)
        self._encoder = ReadingEncoder(code, block.length, read, block.packet_size)
        self._packet_size = block.packet_size
        self.digest = xxhash.xxh3_128_digest(self._encoder.message.data)

    def send(self, link: Link, ask: Ask, now: float) -> None:
        datagrams, bodies = link.blank(ask.count, wire.LABEL_BYTES + self._packet_size)
        self._encoder.packets(ask.first, ask.count, bodies[:, wire.LABEL_BYTES :])
        stamp(bodies, b"", wire.label(ask.generation, ask.first))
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
        if end <= stored or len(self._blocks) >= 2 * MAX_OPEN_GENERATIONS:
            self._machine.drops["stale"] += 1  # an announcement was repeated, or an ack is late
            return
        if (
            not stored <= block.offset < end <= length
            or end - stored > MAX_UNSTORED_BYTES
            or block.k * block.packet_size > MAX_BLOCK_BYTES
            or block.length > block.k * field_of(code.field).message_bytes(block.packet_size)
        ):
            raise PeerError("a block outside the stream or the limits")

        def done(result: Prepared | RunError, now: float) -> None:
            self.reading -= 1
            if isinstance(result, RunError):
                self._finished(result, now)
            elif block.generation in self._blocks:
                self._blocks[block.generation] = result
                self._finished(None, now)

        self._blocks[block.generation] = None
        work = partial(Prepared, block, code, self._spool, stored)
        self.reading += 1
        self._machine.submit("disk", partial(attempt, work), done)

    def forget(self, ack: Ack) -> None:
        for generation in list(self._blocks):
            if generation <= ack.latest and generation not in ack.open:
                del self._blocks[generation]

    def send(self, link: Link, ask: Ask, now: float) -> None:
        answer(self._machine, self._blocks.get(ask.generation), link, ask, now)
