"""Flow control: how many slots may be in flight between a grant and its report."""

import math
from collections import deque
from dataclasses import dataclass
from typing import Generic, TypeVar

from ncmad.limits import MAX_GRANT_SLOTS, MAX_QUEUED_BYTES, MAX_QUEUED_GRANTS, MAX_WINDOW_SLOTS
from ncmad.protocol.machine import RoundTrip
from ncmad.protocol.wire.messages import Report

_FIRST_WINDOW, _LEAST_WINDOW = 256, 8
_GROWTH_PER_WINDOW = 16
# On a slot clock: a grant's length, and how much waits at the phy against scheduling jitter. With a
# cushion of 6 ms, a busy two-core host left 3% of the slots idle.
_GRANT_SECONDS, _CUSHION_SECONDS = 0.004, 0.03

_Owner = TypeVar("_Owner")


@dataclass
class Flight(Generic[_Owner]):
    id: int
    owner: _Owner | None
    count: int
    senders: int
    sent_at: float


class Flow(Generic[_Owner]):
    def __init__(
        self, slot_time: float, phy_buffer: int, own_buffer: int, packet_size: int
    ) -> None:
        self._slot_time = slot_time
        # What the kernel charges a receive buffer for one datagram, when it is not coalesced.
        charge = packet_size * 5 // 4 + 768
        self._phy_room = min(phy_buffer // charge, MAX_QUEUED_BYTES // 2 // packet_size)
        self._own_room = min(own_buffer // charge, MAX_QUEUED_BYTES // 4 // packet_size)
        self._ceiling = float(MAX_WINDOW_SLOTS)
        self._window = float(_FIRST_WINDOW)
        self._lossless = True
        self._flights: deque[Flight[_Owner]] = deque()
        self._next_id = 0
        self._news_at = 0.0
        self.round_trip = RoundTrip()
        self.in_flight = 0

    def limit_to_buffers(self, senders: int, outputs_per_slot: float) -> None:
        """Keeps the window within what the socket buffers hold."""
        room = min(self._phy_room / senders, self._own_room / max(1, outputs_per_slot))
        self._ceiling = min(max(1, room), MAX_WINDOW_SLOTS)

    @property
    def window(self) -> int:
        window = min(self._window, self._ceiling)
        if self._slot_time:
            ahead = self.round_trip.high + _CUSHION_SECONDS
            window = min(window, ahead / self._slot_time + 2)
        return max(1, int(window))

    @property
    def grant_size(self) -> int:
        size = self.window / 3  # one grant at each hop
        if self._slot_time:
            size = min(size, max(_GRANT_SECONDS / self._slot_time, self.window / 16))
        return min(math.ceil(size), MAX_GRANT_SLOTS)

    @property
    def room(self) -> int:
        return self.window - self.in_flight if len(self._flights) < MAX_QUEUED_GRANTS // 2 else 0

    @property
    def running_dry(self) -> bool:
        """Whether a clock's slots are about to pass unused."""
        return (
            0 < self._slot_time < (self.round_trip.mean + _GRANT_SECONDS) / max(1, self.in_flight)
        )

    def launch(self, owner: _Owner | None, count: int, senders: int, now: float) -> int:
        if not self._flights or not count:
            self._news_at = now
        if not count and len(self._flights) > 1 and not self._flights[-1].count:
            self._flights.pop()  # one unanswered probe stands for all
        self._next_id += 1
        self._flights.append(Flight(self._next_id, owner, count, senders, now))
        self.in_flight += count
        return self._next_id

    @property
    def probe_at(self) -> float:
        """When to send an empty grant, whose report settles all before it."""
        if not self._flights:
            return math.inf
        return self._news_at + self.round_trip.timeout + self._flights[0].count * self._slot_time

    def land(self, report: Report, arrived: int, now: float) -> list[Flight[_Owner]]:
        """The flights that the report ends. Reports come in order, so earlier ones were lost."""
        landed = []
        while self._flights and self._flights[0].id <= report.grant <= self._next_id:
            landed.append(self._flights.popleft())
            self.in_flight -= landed[-1].count
            self._news_at = now
        if landed and (flight := landed[-1]).id == report.grant and report.slots:
            self.round_trip.sample(now - flight.sent_at - report.held)
            lost = report.missing + max(0, report.outputs - arrived)
            sent = report.slots * flight.senders.bit_count() + report.outputs
            self._adapt(report.slots, min(1, lost / max(1, sent)))
        if unreported := sum(flight.count for flight in landed if flight.id < report.grant):
            self._adapt(unreported, 0.5)
        return landed

    def _adapt(self, slots: int, loss: float) -> None:
        """Gives up half the lost share of each window, so that steady loss does not stop it."""
        self._lossless &= not loss
        window = min(self._window, self._ceiling)
        window += slots if self._lossless else _GROWTH_PER_WINDOW * slots / window
        self._window = max(window - slots * loss / 2, _LEAST_WINDOW)
