"""Flow control: how many slots may be in flight between a grant and its report.

Where every link is paced, the links look after congestion, and the window only has to keep them
busy without letting much wait. A version 1 peer sends in bursts, so there loss shrinks the window.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import Generic, TypeVar

from ncmad.limits import MAX_GRANT_SLOTS, MAX_QUEUED_BYTES, MAX_QUEUED_GRANTS, MAX_WINDOW_SLOTS
from ncmad.protocol.machine import RoundTrip
from ncmad.protocol.wire.messages import Report

_FIRST_WINDOW, _FIRST_PACED_WINDOW, _LEAST_WINDOW = 256, 48, 8
# How long a grant may wait for the slowest link, or for a busy processor. Longer in a small
# window, where each grant's control messages would otherwise take a share of the link.
_WAITING_SECONDS, _SLOW_WAITING_SECONDS, _SMALL_WINDOW = 0.11, 0.02, 150
_GROWTH_PER_WINDOW = 16
# The pause of a receiver that the socket buffers should ride out.
_BUSY_SECONDS = 0.01
# On a slot clock: a grant's length, and how much waits at the phy against scheduling jitter. With a
# cushion of 6 ms, a busy two-core host left 3% of the slots idle.
_GRANT_SECONDS, _CUSHION_SECONDS = 0.004, 0.03

_Owner = TypeVar("_Owner")


def datagrams_held(buffer: int, packet_size: int) -> int:
    """By what the kernel charges a receive buffer for one that is not coalesced."""
    return buffer // (packet_size * 5 // 4 + 768)


@dataclass
class Flight(Generic[_Owner]):
    id: int
    owner: _Owner | None
    count: int
    senders: int
    sent_at: float
    paced: bool


class Flow(Generic[_Owner]):
    def __init__(
        self, slot_time: float, phy_buffer: int, own_buffer: int, packet_size: int, reliable: bool
    ) -> None:
        self._slot_time, self._reliable = slot_time, reliable
        self._phy_room = datagrams_held(phy_buffer, packet_size)
        self._own_room = datagrams_held(own_buffer, packet_size)
        self._memory = MAX_QUEUED_BYTES // 2 // packet_size
        self._buffered = self._most = float(MAX_WINDOW_SLOTS)
        self._window = float(_FIRST_PACED_WINDOW if reliable and not slot_time else _FIRST_WINDOW)
        self._quickest = math.inf
        self._lossless = True
        self._flights: deque[Flight[_Owner]] = deque()
        self._news_at = 0.0
        self.round_trip = RoundTrip()
        self.in_flight = 0

    def limit_to_buffers(self, senders: int, outputs_per_slot: float) -> None:
        """Keeps the window within what the socket buffers hold."""
        self._buffered = min(self._phy_room / senders, self._own_room / max(1, outputs_per_slot))
        self._most = min(MAX_WINDOW_SLOTS, self._memory / max(senders, 2 * outputs_per_slot))

    @property
    def _ceiling(self) -> float:
        """What is paced and on its way through long links is in no buffer."""
        travelling = self._quickest / _BUSY_SECONDS - 1 if self._quickest < math.inf else 0
        return max(1, min(self._buffered * max(1, travelling), self._most))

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

    def launch(self, flight: Flight[_Owner]) -> None:
        if not self._flights or not flight.count:
            self._news_at = flight.sent_at
        if not flight.count and len(self._flights) > 1 and not self._flights[-1].count:
            self._flights.pop()  # one unanswered probe stands for all
        self._flights.append(flight)
        self.in_flight += flight.count

    @property
    def probe_at(self) -> float:
        """When to send an empty grant, whose report settles all before it."""
        if not self._flights or self._reliable:
            return math.inf
        return self._news_at + self.round_trip.timeout + self._flights[0].count * self._slot_time

    def abandon(self) -> list[Flight[_Owner]]:
        flights, self._flights, self.in_flight = list(self._flights), deque(), 0
        return flights

    def land(self, report: Report, arrived: int, now: float) -> list[Flight[_Owner]]:
        """The flights that the report ends: where reports can be lost, all earlier ones too."""
        earliest = report.grant if self._reliable else 0
        landed = [flight for flight in self._flights if earliest <= flight.id <= report.grant]
        used = self.in_flight > self._window / 2
        for flight in landed:
            self._flights.remove(flight)
            self.in_flight, self._news_at = self.in_flight - flight.count, now
        if landed and (flight := landed[-1]).id == report.grant and report.slots:
            self.round_trip.sample(seconds := max(0, now - flight.sent_at - report.held))
            lost = report.missing + max(0, report.outputs - arrived)
            sent = report.slots * flight.senders.bit_count() + report.outputs
            if flight.paced:
                self._follow_delay(report.slots, seconds, used)
            else:
                self._adapt(report.slots, min(1, lost / max(1, sent)))
        if unreported := sum(flight.count for flight in landed if flight.id < report.grant):
            self._adapt(unreported, 0.5)
        return landed

    def _follow_delay(self, slots: int, seconds: float, used: bool) -> None:
        """Scales to the window that would have been quick enough, by at most four times."""
        self._quickest = min(self._quickest, seconds)
        allowed = 1.25 * self._quickest + _WAITING_SECONDS
        allowed += _SLOW_WAITING_SECONDS * min(1, _SMALL_WINDOW / self._window)
        change = min(allowed / max(seconds, 1e-9) - 1, 3 * used)
        self._window = max(min(self._window, self._ceiling) + slots * change, _LEAST_WINDOW)

    def _adapt(self, slots: int, loss: float) -> None:
        """Gives up half the lost share of each window, so that steady loss does not stop it."""
        self._lossless &= not loss
        window = min(self._window, self._ceiling)
        window += slots if self._lossless else _GROWTH_PER_WINDOW * slots / window
        self._window = max(window - slots * loss / 2, _LEAST_WINDOW)
