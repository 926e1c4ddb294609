"""Decides how much of the stream the sink is offered, and starts on fresh bytes without asking.

Under the sink's standing terms, the source cuts a short block itself and sends its first packets at
once. The offer always covers such blocks too, so the sink simply cuts again what never reaches it.
While earlier blocks are still waiting for slots, fresh bytes gather, and then share packets.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ncmad.channel.field import field_of
from ncmad.coding.block import block_seed
from ncmad.coding.choice import generation_codes
from ncmad.errors import InputError, PeerError, RunError
from ncmad.limits import MAX_EAGER_BLOCKS, MAX_EAGER_SLOTS
from ncmad.protocol.machine import Machine, attempt
from ncmad.protocol.source.blocks import Prepared, answer
from ncmad.protocol.source.outbox import Outbox
from ncmad.protocol.wire.link import Link
from ncmad.protocol.wire.messages import EAGER_FROM, Ack, Ask, Block, Start, Terms

# One in its slots, and one ready for the next generation.
_BLOCKS_AT_THE_PHY = 2
_ROUND_TRIPS_TO_CUT, _SHORTEST_BLOCK_SECONDS = 2.5, 0.004
_SPARE_SHARE, _SPARE_PACKETS = 1.25, 8


@dataclass
class _Started:
    block: Prepared
    end: int
    at: float


class Eager:
    def __init__(
        self,
        machine: Machine,
        stream: int,
        outbox: Outbox,
        failed: Callable[[RunError, float], None],
    ) -> None:
        self._machine, self._stream, self._outbox, self._failed = machine, stream, outbox, failed
        self._spool = outbox.spool
        self.terms: Terms | None = None
        self.offered = self.packet_bytes = 0
        self._cut = self._stored = self._count = 0
        self._started: dict[int, _Started] = {}
        self.round_trip, self.slot_time, self._next_at = 0.0, 0.0, -math.inf
        self._bridged = 0.0
        self.reading = False
        self.has_news = False
        """Whether the sink should hear of the offer now. Its reader clears it."""

    @property
    def is_sending(self) -> bool:
        return bool(self._started)

    def hear(self, ack: Ack) -> None:
        self._stored = max(self._stored, ack.stored)
        self._started = {n: each for n, each in self._started.items() if each.end > self._stored}
        if ack.timing:
            self.round_trip, self.slot_time = ack.timing.links, ack.timing.slot_time
        if ack.terms and ack.terms != self.terms:
            try:
                self.packet_bytes = field_of(ack.terms.field).message_bytes(ack.terms.packet_size)
            except InputError as error:
                raise PeerError(f"bad terms: {error}") from None
        self.terms = ack.terms

    def note_cut(self, block: Block) -> None:
        self._cut = max(self._cut, block.offset + block.length)

    def ready_at(self, now: float) -> float:
        """When a block would start on bytes that are offered then, as far as time can tell."""
        is_behind = max(self._cut, self._stored) < self._outbox.length
        return math.inf if self.reading or is_behind or self._is_crowded(now) else self._next_at

    def advance(self, link: Link | None, now: float) -> float:
        """Returns when to call again."""
        length = self._outbox.length
        fresh, terms = length - self.offered, self.terms
        if self.reading or not fresh:
            return math.inf
        if terms and link and max(self._cut, self._stored) >= self.offered:
            most = terms.k * self.packet_bytes
            if self._bridged or (now >= self._next_at and not self._is_crowded(now)):
                bridges = fresh > most and self._bridge(terms)
                self._bridged *= bridges
                self._start(link, terms, min(fresh, most), self.offered if bridges else length, now)
                return now if bridges else math.inf
            if fresh <= most:
                return self._next_at if self._next_at > now else math.inf
        self.offered, self.has_news = length, True
        return math.inf

    def _bridge(self, terms: Terms) -> bool:
        """Whether another block is needed to fill the slots until the sink's own can run."""
        self._bridged += max(terms.k * terms.alone * self.slot_time, _SHORTEST_BLOCK_SECONDS)
        has_room = len(self._started) + 2 <= MAX_EAGER_BLOCKS
        return has_room and self._bridged < _ROUND_TRIPS_TO_CUT * self.round_trip

    def _is_crowded(self, now: float) -> bool:
        """A block that has been out for a round trip, and is not stored, is still at the phy."""
        waiting = sum(now >= each.at + self.round_trip for each in self._started.values())
        return waiting >= _BLOCKS_AT_THE_PHY or len(self._started) >= MAX_EAGER_BLOCKS

    def _start(self, link: Link, terms: Terms, length: int, end: int, now: float) -> None:
        """The rest, up to `end`, is the sink's to cut, into blocks that suit the channel."""
        k = -(-length // self.packet_bytes)
        number, offset, stored = EAGER_FROM + self._count % EAGER_FROM, self.offered, self._stored
        ranks, seeds = np.array([0, 1 / terms.alone]), [block_seed(terms.seed, self._count)]
        count = k * terms.shared * _SPARE_SHARE + _SPARE_PACKETS
        # On a slow link, or before more data, spare packets would hold up what follows.
        if link.limit.rate or offset + length < self._outbox.length:
            count = k * terms.alone + 1

        def work() -> tuple[Block, Prepared]:
            [code] = generation_codes(ranks, terms.field, [k], "inactivation", seeds, edition=2)
            block = Block.of(self._stream, number, offset, length, terms.packet_size, code)
            return block, Prepared(block, code, self._spool, stored)

        def done(result: tuple[Block, Prepared] | RunError, now: float) -> None:
            self.reading = False
            if isinstance(result, RunError):
                self._failed(result, now)
                return
            block, prepared = result
            self.offered, self._cut = max(end, offset + length), offset + length
            self._started[number] = _Started(prepared, self._cut, now)
            link.send(Start(block, prepared.digest, sent := min(math.ceil(count), MAX_EAGER_SLOTS)))
            self.send(link, Ask(number, 0, sent), now)
            self.has_news = end > self._cut

        self.reading, self._count, self._next_at = True, self._count + 1, now + k * self.slot_time
        quick = self._outbox.is_in_memory and self._machine.is_idle("disk")
        self._machine.perform(quick, "disk", partial(attempt, work), done, now)

    def send(self, link: Link, ask: Ask, now: float) -> None:
        started = self._started.get(ask.generation)
        answer(self._machine, started.block if started else None, link, ask, now)
