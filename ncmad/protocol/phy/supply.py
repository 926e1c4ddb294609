"""The packets of a block that a source started by itself."""

import numpy as np

from ncmad.arrays import Bytes
from ncmad.protocol.machine import DEAD_AFTER, SILENT_AFTER
from ncmad.protocol.phy.slots import Seat
from ncmad.protocol.wire import datagrams as wire
from ncmad.protocol.wire._frames import scatter
from ncmad.protocol.wire.messages import Ask, Start


class Supply:
    def __init__(self, seat: Seat, start: Start, now: float) -> None:
        self.seat, self.start, self.block = seat, start, start.block
        self.packets: Bytes = np.empty((start.count, start.block.packet_size), np.uint8)
        self.arrived = np.zeros(start.count, bool)
        self.settled = 0
        """Packets below this number have come or never will."""
        self.settled_at = now
        self._history: list[tuple[int, float]] = []

    @property
    def expected(self) -> int:
        return len(self.arrived)

    def take(self, bodies: Bytes, now: float) -> int:
        first = wire.label(self.block.generation, 0)
        kept, end = scatter(bodies, first, self.packets, self.arrived.view(np.uint8))
        self.settle(end, now)
        return kept

    def settle(self, until: int, now: float) -> None:
        if (until := min(until, self.expected)) > self.settled:
            self.settled, self.settled_at = until, now
            self._history.append((until, now))

    def ready_at(self, until: int) -> float:
        """When the packets below this number were settled."""
        return next(at for settled, at in self._history if settled >= until)

    def ask(self, first: int, until: int, now: float) -> None:
        if until > (first := max(first, self.expected)):
            more = until - self.expected
            self.settled_at = now
            self.packets = np.pad(self.packets, ((0, more), (0, 0)))
            self.arrived = np.pad(self.arrived, (0, more))
            self.seat.link.send(Ask(self.block.generation, first, until - first))

    def is_gone(self, now: float) -> bool:
        link = self.seat.link
        stuck = now > link.heard + SILENT_AFTER or now > self.settled_at + DEAD_AFTER
        return (
            link.closed
            or self.seat.stream != self.block.stream
            or (stuck and self.settled < self.expected)
        )
