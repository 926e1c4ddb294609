"""The sink's grants, from their arrival until their turn."""

import math
from collections import deque

from ncmad.arrays import Bytes
from ncmad.limits import MAX_QUEUED_BYTES, MAX_QUEUED_GRANTS
from ncmad.medium.interface import Transmission
from ncmad.protocol.machine import Machine
from ncmad.protocol.phy.air import Turn
from ncmad.protocol.phy.slots import GrantedSlots, Seat
from ncmad.protocol.wire.link import Link
from ncmad.protocol.wire.messages import PACING, Grant, Report, Sent


class Granted:
    def __init__(self, machine: Machine, sink: Link) -> None:
        self._machine, self._sink = machine, sink
        self._queue: deque[GrantedSlots] = deque()
        self._latest = self._epoch = -1

    def add(self, grant: Grant, seats: list[Seat], slot: int, now: float) -> None:
        if grant.id <= self._latest:
            self._machine.drops["stale"] += 1
            return
        self._latest = grant.id
        if len(self._queue) >= MAX_QUEUED_GRANTS:
            self._machine.drops["limit"] += 1
            if PACING in self._sink.features:  # else a report would settle the earlier grants too
                self._sink.send_after_packets(Report(grant.id, 0, 0, 0, 0, slot))
            return
        queued = sum(granted.packets.size for granted in self._queue)
        if queued + len(seats) * grant.count * grant.packet_size > MAX_QUEUED_BYTES:
            self._machine.drops["limit"] += 1
            seats = []
        self._queue.append(GrantedSlots(grant, seats, now))

    def take(self, seat: Seat, bodies: Bytes, now: float) -> int:
        """Returns how many of the packets were wanted."""
        kept = 0
        for granted in self._queue:
            if kept < len(bodies):
                kept += granted.take(seat, bodies, now)
        return kept

    def all_sent(self, seat: Seat, sent: Sent, now: float) -> None:
        for granted in self._queue:
            granted.all_sent(seat, sent, now)

    def chase(self, now: float) -> float:
        return min((granted.chase(now) for granted in self._queue), default=math.inf)

    def next(self) -> GrantedSlots | None:
        """If the sink allows it, a grant passes those that wait for other sources."""
        waiting: set[Seat] = set()
        for granted in self._queue:
            if granted.is_complete and waiting.isdisjoint(granted.seats):
                return granted
            if PACING not in self._sink.features:
                break
            waiting.update(granted.seats)
        return None

    def turn_of(self, granted: GrantedSlots) -> Turn:
        self._queue.remove(granted)
        grant, senders = granted.grant, [seat.index for seat in granted.seats]
        after_pause = grant.epoch != self._epoch
        self._epoch = grant.epoch if granted.count else self._epoch
        sent = Transmission(grant.first, granted.count, senders, granted.packets, granted.arrived)
        return Turn(granted, grant.generation, sent, granted.ready_at, after_pause)
