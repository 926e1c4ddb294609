"""Collects the coded packets of a grant's slots."""

import math
from dataclasses import dataclass, field

import numpy as np

from ncmad.arrays import Bytes
from ncmad.coding import buffers
from ncmad.protocol.machine import DEAD_AFTER, SILENT_AFTER, RoundTrip
from ncmad.protocol.phy.air import Turn
from ncmad.protocol.wire import datagrams as wire
from ncmad.protocol.wire._frames import scatter
from ncmad.protocol.wire.link import Link, LinkLimit
from ncmad.protocol.wire.messages import PACING, Ask, Grant, Report, Sent, Status

# How long a grant waits for a source that sends nothing, beyond two round trips.
_PATIENCE = 0.5


@dataclass(eq=False)
class Seat:
    """A source that holds one of the channel's names."""

    link: Link
    index: int
    instance: int
    stream: int
    round_trip: RoundTrip = field(default_factory=RoundTrip)
    packets_at: float = -math.inf
    absent: bool = False
    """It let a whole grant pass, so grants do not wait for it until its packets come again."""
    limit: LinkLimit = field(default_factory=LinkLimit)
    said_bye: bool = False
    withheld: Status | None = None
    """Its last status, if the sink has been told of a shorter stream."""

    @property
    def is_paced(self) -> bool:
        return PACING in self.link.features


@dataclass
class _Awaited:
    row: int
    ask_at: float
    next: int = 0
    asks: int = 1


class GrantedSlots:
    """One grant's slots, while their coded packets come in."""

    def __init__(self, grant: Grant, seats: list[Seat], now: float) -> None:
        self.grant, self.seats = grant, seats
        self.count = grant.count if seats else 0
        self.packets = buffers.table(len(seats) * self.count, grant.packet_size).reshape(
            len(seats), self.count, grant.packet_size
        )
        self.arrived = np.zeros((len(seats), self.count), bool)
        self._opened = self.ready_at = now
        self._awaited: dict[Seat, _Awaited] = {}
        for row, seat in enumerate(seats if self.count else ()):
            seat.link.send(Ask(grant.generation, grant.first, self.count))
            self._awaited[seat] = _Awaited(row, now)

    def take(self, seat: Seat, bodies: Bytes, now: float) -> int:
        """Keeps those of the packets that belong here, and counts them."""
        if seat not in self.seats or not self.count:
            return 0
        row, first = self.seats.index(seat), wire.label(self.grant.generation, self.grant.first)
        kept, end = scatter(bodies, first, self.packets[row], self.arrived[row].view(np.uint8))
        if awaited := self._awaited.get(seat):
            awaited.next = max(awaited.next, end)
            if end == self.count:
                seat.round_trip.sample(now - awaited.ask_at)
                self._stop_waiting(seat, now)
        return kept

    def all_sent(self, seat: Seat, sent: Sent, now: float) -> None:
        end = self.grant.generation, self.grant.first + self.count
        if seat in self._awaited and (sent.generation, sent.until) == end:
            self._stop_waiting(seat, now)

    def _stop_waiting(self, seat: Seat, now: float) -> None:
        del self._awaited[seat]
        self.ready_at = now

    @property
    def is_complete(self) -> bool:
        return not self._awaited

    def report(self, turn: Turn, missing: int, slot: int, held: float) -> Report:
        return Report(self.grant.id, self.count, 0, missing, held, slot)

    def chase(self, now: float) -> float:
        """Gives up on sources that have fallen silent. Returns when to look again."""
        deadline = math.inf
        someone_sends = any(not seat.absent for seat in self.seats)
        for seat, awaited in list(self._awaited.items()):
            give_up_at = self._give_up_at(seat)
            if seat.link.closed or now >= give_up_at or (seat.absent and someone_sends):
                seat.absent |= not awaited.next
                self._stop_waiting(seat, now)
            else:
                ask_at = math.inf if seat.is_paced else self._ask_again(seat, awaited, now)
                deadline = min(deadline, ask_at, give_up_at)
        return deadline

    def _give_up_at(self, seat: Seat) -> float:
        if seat.is_paced:  # it says when it has sent all, however slow its link is
            return min(seat.link.heard + SILENT_AFTER, self._opened + 2 * DEAD_AFTER)
        timeout = seat.round_trip.timeout
        quiet = max(self._opened, seat.packets_at) + _PATIENCE + 2 * timeout
        return min(quiet, self._opened + 4 * (_PATIENCE + timeout))

    def _ask_again(self, seat: Seat, awaited: _Awaited, now: float) -> float:
        """For when a request or the last packets were lost."""
        timeout = seat.round_trip.timeout
        ask_at = max(awaited.ask_at + timeout * awaited.asks, seat.packets_at + timeout / 2)
        if now < ask_at:
            return ask_at
        first = self.grant.first + awaited.next
        seat.link.send(Ask(self.grant.generation, first, self.count - awaited.next))
        awaited.ask_at, awaited.asks = now, awaited.asks + 1
        return now + timeout * awaited.asks
