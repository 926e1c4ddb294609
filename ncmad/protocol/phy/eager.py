"""Makes generations of the blocks that sources start by themselves, and shares slots among them.

A generation is owed the slots that it should need by the channel's mean ranks, and more when the
sink says so. It then makes way for the next; on a clock it goes on in slots that nobody is owed.
The matrices that were drawn play no part: only the sink's word, a round trip late, ends it.
"""

import math
from collections import defaultdict, deque

import numpy as np
from msgspec.structs import replace

from ncmad.arrays import Bytes, Floats
from ncmad.channel.matrix import subset_sums, subsets_of
from ncmad.channel.region import slots_needed
from ncmad.errors import PeerError
from ncmad.limits import MAX_EAGER_BLOCKS, MAX_EAGER_GENERATIONS, MAX_EAGER_K, MAX_EAGER_SLOTS
from ncmad.medium.interface import Transmission
from ncmad.protocol.phy.air import Turn
from ncmad.protocol.phy.carrier import Carrier
from ncmad.protocol.phy.slots import Seat
from ncmad.protocol.phy.supply import Supply
from ncmad.protocol.wire.link import Link
from ncmad.protocol.wire.messages import EAGER_FROM, Need, Ran, Sent, Start

# A turn is at least this long, and four times that while no block can be complete yet.
_TURN_SECONDS = 0.0008
_SPARE_PACKETS = 8
_STRAY_BURSTS, _STRAY_BYTES = 8, 1 << 18
# A block this much shorter than what is running does not wait for it.
_MUCH_SHORTER = 4
_THRIFT = 0.5


class _Generation:
    def __init__(self, number: int, members: list[Supply]) -> None:
        self.number, self.members, self.ready_at = number, members, 0.0
        self.next = self.planned = self.ran = self.spare = 0
        """The next packet's number; the slots that it is owed, has had, and has had unowed."""
        self.shortest = min(member.block.k for member in members)
        self._streams: list[int] = []

    @property
    def owed(self) -> int:
        return self.planned - self.ran

    def sending(self) -> list[Supply]:
        return [member for member in self.members if self.next < member.expected]

    def available(self) -> int:
        """How many slots could run now. Numbers whose packets were all lost take none."""
        while senders := self.sending():
            if (count := min(member.settled for member in senders) - self.next) <= 0:
                break
            if any(member.arrived[self.next] for member in senders):
                return count
            self.next += 1
        return 0

    def restock(self, now: float) -> None:
        until = min(self.next + self.owed, MAX_EAGER_SLOTS)
        for member in self.members:
            if member.expected < until:
                member.ask(self.next, min(until + self.owed + _SPARE_PACKETS, MAX_EAGER_SLOTS), now)

    def turn(self, count: int) -> Turn:
        senders, span = self.sending(), slice(self.next, self.next + count)
        packets = np.array([member.packets[span] for member in senders])
        present = np.array([member.arrived[span] for member in senders])
        sent = Transmission(self.next, count, [m.seat.index for m in senders], packets, present)
        self._streams = [member.block.stream for member in senders]
        ready_at = max(self.ready_at, *(member.ready_at(self.next + count) for member in senders))
        self.next, self.ran = self.next + count, self.ran + count
        return Turn(self, self.number, sent, ready_at, sent.first == 0)

    def report(self, turn: Turn, missing: int, slot: int, held: float) -> Ran:
        planned = min(self.planned, MAX_EAGER_SLOTS)
        return Ran(self.number, turn.sent.slots, self._streams, 0, missing, planned, slot)


class Eager:
    def __init__(self, sink: Link, carrier: Carrier, slot_time: float) -> None:
        self._sink, self._carrier, self._slot_time = sink, carrier, slot_time
        self._turn_slots = math.ceil(_TURN_SECONDS / slot_time) if slot_time else MAX_EAGER_SLOTS
        self._waiting: dict[Seat, deque[Supply]] = {}
        self._strays: defaultdict[Seat, deque[Bytes]] = defaultdict(
            lambda: deque(maxlen=_STRAY_BURSTS)
        )
        self._generations: dict[int, _Generation] = {}
        self._made = 0

    def start(self, seat: Seat, start: Start, now: float) -> None:
        block, waiting = start.block, self._waiting.get(seat, deque())
        if block.stream != seat.stream or block.generation < EAGER_FROM or block.k > MAX_EAGER_K:
            raise PeerError("an eager block outside the terms")
        if len(waiting) >= MAX_EAGER_BLOCKS:
            raise PeerError("too many eager blocks")
        self._waiting[seat] = waiting
        waiting.append(supply := Supply(seat, start, now))
        for bodies in self._strays[seat]:
            supply.take(bodies, now)

    def first_waiting(self, seat: Seat) -> float:
        """The sink must not hear of the stream beyond this offset, or it would cut those bytes."""
        return self._waiting[seat][0].block.offset if seat in self._waiting else math.inf

    def _supplies(self, seat: Seat) -> list[Supply]:
        running = (m for each in self._generations.values() for m in each.members if m.seat is seat)
        return [*self._waiting.get(seat, ()), *running]

    def take(self, seat: Seat, bodies: Bytes, now: float) -> int:
        """Packets that come before their block's lost announcement are kept for a moment."""
        kept = sum(supply.take(bodies, now) for supply in self._supplies(seat))
        if kept < len(bodies) and bodies.size <= _STRAY_BYTES:
            self._strays[seat].append(bodies.copy())
        return kept

    def all_sent(self, seat: Seat, sent: Sent, now: float) -> None:
        for supply in self._supplies(seat):
            if supply.block.generation == sent.generation:
                supply.settle(sent.until, now)

    def need(self, need: Need, now: float) -> None:
        if generation := self._generations.get(need.generation):
            generation.members = [m for m in generation.members if m.block.stream in need.streams]
            if not generation.members:
                del self._generations[need.generation]
            elif (planned := self._planned(need.until, generation.ran)) > generation.planned:
                generation.ready_at = generation.ready_at if generation.owed > 0 else now
                generation.planned = planned
                generation.restock(now)

    def _planned(self, mean: float, ran: int) -> int:
        """The longer it takes to hear of a shortfall, the more is added against one."""
        patience = self._sink.shortest_round_trip / self._slot_time if self._slot_time else math.inf
        return math.ceil(mean + min(patience / 8, 0.75 * math.sqrt(max(0, mean - ran))) - _THRIFT)

    def expire(self, now: float) -> None:
        """Gives up what waits for a source that has gone. The sink cuts those bytes again."""
        self._waiting = {s: w for s, w in self._waiting.items() if not w[0].is_gone(now)}
        for seat in [seat for seat in self._strays if seat.link.closed]:
            del self._strays[seat]
        for number, generation in list(self._generations.items()):
            members = generation.members
            if generation.next >= MAX_EAGER_SLOTS or any(m.is_gone(now) for m in members):
                self._sink.send_after_packets(Ran(number, 0, [], 0, 0, 0, 0))
                del self._generations[number]

    def owed_turn(self, now: float) -> Turn | None:
        """The generation that is owed least goes first, so that it is not left unfinished."""
        owed = []
        for generation in self._generations.values():
            if generation.owed > 0:
                if generation.available():
                    owed.append(generation)
                elif not generation.sending():
                    generation.restock(now)
        least = min(owed, key=lambda generation: generation.owed, default=None)
        if not (chosen := self._form(least, now) or least):
            return None
        early = min(chosen.shortest - chosen.ran, 4 * self._turn_slots)
        return chosen.turn(min(max(early, self._turn_slots), chosen.owed, chosen.available()))

    def spare_turn(self) -> Turn | None:
        ready = [each for each in self._generations.values() if each.available()]
        if not (self._slot_time and ready):
            return None
        chosen = min(ready, key=lambda generation: generation.spare)
        chosen.spare += 1
        return chosen.turn(min(self._turn_slots, chosen.available()))

    def _mean_ranks(self, senders: list[int]) -> Floats:
        channel = self._carrier.channel
        if self._carrier.reacts and len(senders) < len(channel.sources):
            return subset_sums([1] * len(senders))  # too few slots are made up for; too many not
        return channel.mean_ranks[subsets_of(senders)]

    def _form(self, running: _Generation | None, now: float) -> _Generation | None:
        heads = [waiting[0] for waiting in self._waiting.values() if waiting[0].settled]
        if running:
            busy = {member.seat for each in self._generations.values() for member in each.members}
            short = running.owed / _MUCH_SHORTER
            heads = [head for head in heads if head.block.k < short and head.seat not in busy]
        if not heads or len(self._generations) >= MAX_EAGER_GENERATIONS:
            return None
        heads.sort(key=lambda head: head.seat.index)
        heads = [head for head in heads if head.block.packet_size == heads[0].block.packet_size]
        number, self._made = EAGER_FROM + self._made % EAGER_FROM, self._made + 1
        generation = self._generations[number] = _Generation(number, heads)
        ranks = self._mean_ranks([head.seat.index for head in heads])
        mean = slots_needed(np.maximum(ranks, 1e-3), [head.block.k for head in heads])
        generation.planned = max(1, self._planned(min(mean, MAX_EAGER_SLOTS), 0))
        for head in heads:
            block = replace(head.block, generation=number)
            self._sink.send(replace(head.start, block=block, members=len(heads)))
            self._waiting[head.seat].popleft()
            if not self._waiting[head.seat]:
                del self._waiting[head.seat]
        return generation if generation.available() else None
