"""The phy's slots: collecting a grant's coded packets, and the clock that they run on."""

import math
from dataclasses import dataclass, field

import numpy as np

from ncmad.arrays import Bytes
from ncmad.coding import buffers
from ncmad.protocol.machine import RoundTrip
from ncmad.protocol.wire import datagrams as wire
from ncmad.protocol.wire.link import Link
from ncmad.protocol.wire.messages import Ask, Grant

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

    def take(self, seat: Seat, label: int, payloads: Bytes, now: float) -> int:
        """Keeps those of a run of consecutive packets that belong here, and counts them."""
        shift = label - wire.label(self.grant.generation, self.grant.first)
        start, stop = max(0, shift), min(self.count, shift + len(payloads))
        if start >= stop or seat not in self.seats or payloads.shape[1] != self.grant.packet_size:
            return 0
        row = self.seats.index(seat)
        self.packets[row, start:stop] = payloads[start - shift : stop - shift]
        self.arrived[row, start:stop] = True
        if awaited := self._awaited.get(seat):
            awaited.next = max(awaited.next, stop)
            if stop == self.count:
                seat.round_trip.sample(now - awaited.ask_at)
                del self._awaited[seat]
                self.ready_at = now
        return stop - start

    def chase(self, now: float) -> float | None:
        """Asks again where a request or the last packets were lost. None: nothing to wait for."""
        deadline = math.inf
        someone_sends = any(not seat.absent for seat in self.seats)
        for seat, awaited in list(self._awaited.items()):
            timeout = seat.round_trip.timeout
            give_up_at = max(self._opened, seat.packets_at) + _PATIENCE + 2 * timeout
            overdue = now >= min(give_up_at, self._opened + 4 * (_PATIENCE + timeout))
            if seat.link.closed or overdue or (seat.absent and someone_sends):
                seat.absent |= not awaited.next
                del self._awaited[seat]
                self.ready_at = now
                continue
            ask_at = max(awaited.ask_at + timeout * awaited.asks, seat.packets_at + timeout / 2)
            if now >= ask_at:
                first = self.grant.first + awaited.next
                seat.link.send(Ask(self.grant.generation, first, self.count - awaited.next))
                awaited.ask_at, awaited.asks = now, awaited.asks + 1
                ask_at = now + timeout * awaited.asks
            deadline = min(deadline, ask_at, give_up_at)
        return deadline if self._awaited else None


class SlotClock:
    """Numbers the slots. With a slot time, those that pass while the sink has work count too."""

    def __init__(self, slot_time: float) -> None:
        self._slot_time = slot_time
        self._epoch = -1
        self._zero, self._started = 0.0, math.inf
        self.next = 0

    def schedule(self, granted: GrantedSlots) -> tuple[int, float]:
        """The first slot that they can have, and the time at which the last ends."""
        if not self._slot_time or not granted.count:
            return self.next, granted.ready_at
        if granted.grant.epoch != self._epoch:
            self._epoch = granted.grant.epoch
            self._zero = granted.ready_at - self.next * self._slot_time
        start = max(self.next, math.ceil((granted.ready_at - self._zero) / self._slot_time - 1e-6))
        return start, self._zero + (start + granted.count) * self._slot_time

    def ticks(self, now: float) -> int:
        """Slots gone by, for measuring delay. A clock's also pass while nobody has work."""
        if not self._slot_time:
            return self.next
        self._started = min(self._started, now)
        return int((now - self._started) / self._slot_time)

    def pause(self) -> None:
        self._epoch = -1
