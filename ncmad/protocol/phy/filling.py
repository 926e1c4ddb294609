"""Moves the queues' packets into one run of slots: all that can go, or those a policy chooses."""

import itertools
from collections.abc import Callable, Collection

import numpy as np

from ncmad.access.policy import Policy, matrices_of
from ncmad.arrays import Flags
from ncmad.coding import buffers
from ncmad.medium.interface import Transmission
from ncmad.protocol.phy._queues import SlotTable
from ncmad.protocol.phy.backend import Run
from ncmad.protocol.phy.clock import SlotClock
from ncmad.protocol.phy.source_queue import SourceQueue
from ncmad.protocol.transport.connection import Connection


class Filling:
    """Every sender has a packet in every slot, from when it has one until it has no more."""

    def __init__(
        self, senders: list[SourceQueue], start: int, count: int, size: int, clock: SlotClock
    ) -> None:
        self._senders, self._start, self._count, self._clock = senders, start, count, clock
        self._packets = buffers.table(len(senders) * count, size).reshape(len(senders), count, size)
        self.table = SlotTable(self._packets, start, clock.first_slot)
        self._ends: dict[SourceQueue, int] = {}
        """The place in the run at which each had nothing more to send."""
        self._used = 0

    def fill(self, with_spare: bool) -> None:
        for row, queue in enumerate(self._senders):
            end = self._ends[queue] = self.table.take(queue, row, 0, self._count, with_spare)
            self._used = max(self._used, end)

    @property
    def _present(self) -> Flags:
        flags = np.frombuffer(self.table.present, bool).reshape(-1, self._count)
        return flags[:, : self._used]

    def missing(self, queues: Collection[SourceQueue]) -> int:
        """The packets that were wanted for these slots, and had not come."""
        missing = 0
        for queue in queues:
            end = self._ends.get(queue, 0)
            if end < self._used and queue.is_expecting and not queue.next_block(False):
                missing += self._used - end
        return missing

    def transmission(self) -> Transmission:
        indices, used = [queue.source.index for queue in self._senders], self._used
        flags = None if self.table.sent == used * len(indices) else self._present
        return Transmission(0, used, indices, self._packets, flags)

    def run(self, sink: Connection, sent: Transmission, report: Callable[[Run], None]) -> Run:
        return Run(sink, self._start, sent, self._start, report)


class Turns(Filling):
    """A policy chooses among the senders, and learns from what goes to the sink."""

    def __init__(
        self, senders: list[SourceQueue], start: int, count: int, size: int, clock: SlotClock,
        policy: Policy, packet_bytes: int,
    ) -> None:  # fmt: skip
        senders = sorted(senders, key=lambda queue: queue.source.index)
        super().__init__(senders, start, min(count, policy.horizon), size, clock)
        self._policy, self._packet_bytes = policy, packet_bytes

    def fill(self, with_spare: bool) -> None:
        while self._used < self._count:
            slot, count = self._start + self._used, self._count - self._used
            rows: dict[int, int] = {}
            for row, queue in enumerate(self._senders):
                if not (block := queue.next_block(with_spare)):
                    continue
                if (wait := self._clock.first_slot(block.ready_at) - slot) > 0:
                    count = min(count, wait)
                else:
                    rows[queue.source.index] = row
                    count = min(count, block.owed or 1, block.next_burst)
            if not rows:
                return
            self._choose(rows, count, with_spare)

    def _choose(self, rows: dict[int, int], count: int, with_spare: bool) -> None:
        """`rows` has the sources that can send in all of the next `count` slots."""
        queues = {source: self._senders[row] for source, row in rows.items()}
        waiting = {source: queue.undecoded(self._packet_bytes) for source, queue in queues.items()}
        chosen = self._policy.choose(self._start + self._used, count, waiting)
        for senders, slots in itertools.groupby(chosen.tolist()):
            at, self._used = self._used, self._used + len(list(slots))
            for source, row in rows.items():
                if senders >> source & 1:
                    self.table.take(queues[source], row, at, self._used, with_spare)
        self._ends |= dict.fromkeys(queues.values(), self._used)

    def run(self, sink: Connection, sent: Transmission, report: Callable[[Run], None]) -> Run:
        if not self._policy.learns:
            return super().run(sink, sent, report)
        senders = (1 << np.array(sent.senders)) @ self._present

        def learn(run: Run) -> None:
            report(run)
            if run.received is not None:  # what an outside radio decodes late is not waited for
                matrices, run.received = matrices_of(run.received, 0, sent.slots), None
                self._policy.observe(run.slot, senders, matrices)

        run = super().run(sink, sent, learn)
        run.received = []
        return run
