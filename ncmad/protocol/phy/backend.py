"""How a run of slots gets through the medium. Runs conclude in the order in which they began."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ncmad.arrays import Bytes
from ncmad.channel.model import Channel
from ncmad.coding.batches import Batches
from ncmad.errors import PeerError
from ncmad.medium.interface import Medium, Transmission
from ncmad.protocol.events import SlowMedium
from ncmad.protocol.machine import Machine
from ncmad.protocol.timers import NEVER
from ncmad.protocol.transport.connection import Connection
from ncmad.protocol.wire import datagrams as wire
from ncmad.protocol.wire._frames import label_outputs
from ncmad.throttle import Throttle

_RUNS_IN_JOBS = 2  # one being worked out, and one to start on without a pause
_JUDGED_SECONDS = 2.0  # of work, over which a medium's speed is measured
_WARN_EVERY = 60.0
_NO_DATAGRAMS: Bytes = np.empty((0, 0), np.uint8)


class Run:
    """Consecutive slots, and the way to the sink for what they yield.

    An output packet is labelled `label` plus its batch's number. `report` tells the sink of the
    slots, after their output packets. It is called again after any that come late.
    """

    def __init__(
        self,
        sink: Connection,
        slot: int,
        sent: Transmission,
        label: int,
        report: "Callable[[Run], None]",
    ) -> None:
        self._sink, self._label, self._report = sink, label, report
        self.slot, self.sent = slot, sent
        self.outputs = 0
        """Those since the last report."""
        self.is_reported = False
        self.received: list[Batches] | None = None
        """If it is a list, the output packets' columns are kept in it."""
        self._datagrams = self._bodies = _NO_DATAGRAMS

    def room(self, sources: int, count: int, size: int) -> Bytes:
        heading = wire.LABEL_BYTES + sources
        self._datagrams, self._bodies = self._sink.blank(count, heading + size)
        return self._bodies[:, heading:]

    def forward(self, batches: Batches, now: float) -> None:
        """Their payloads are in the latest `room`."""
        label_outputs(self._bodies, self._label, batches.numbers, batches.columns)
        self._sink.send_burst(wire.DatagramKind.OUTPUT, self._datagrams, now)
        self.outputs += len(self._datagrams)
        if self.received is not None:
            self.received.append(Batches(batches.numbers, batches.columns))
        if self.is_reported:
            self.conclude()

    def conclude(self) -> None:
        self._report(self)
        self.outputs, self.is_reported = 0, True


class Backend(ABC):
    is_instant = False
    is_live = False
    """Whether it needs a slot's packets as the slot begins. A simulation can wait for its end."""

    def __init__(self, channel: Channel, reacts: bool) -> None:
        self.channel, self.reacts = channel, reacts
        self.outputs = 0
        self.witness: Callable[[int, bytes], None] | None = None
        """Hears of each column that is received, with its slot."""

    @property
    def has_room(self) -> bool:
        return True

    @abstractmethod
    def settled(self, ended: int) -> int:
        """The first slot that may still yield something, where the runs so far end at `ended`."""

    def begin(self, run: Run) -> None:  # noqa: B027
        """Its slots are about to pass."""

    @abstractmethod
    def end(self, run: Run, now: float) -> None:
        """Its slots have passed."""

    def receive(self, datagram: Bytes, now: float) -> None:
        raise PeerError("there is no outside radio")

    def advance(self, now: float) -> float:
        return NEVER

    def _forward(self, run: Run, batches: Batches, now: float) -> None:
        if self.witness:
            for number, column in zip(batches.numbers.tolist(), batches.columns, strict=True):
                self.witness(run.slot + number - run.sent.first, column.tobytes())
        if len(batches.numbers):
            run.forward(batches, now)
            self.outputs += len(batches.numbers)


class Simulated(Backend):
    """A medium that is quick enough for the event loop."""

    is_instant = True

    def __init__(self, medium: Medium) -> None:
        super().__init__(medium.channel, medium.reacts)
        self._medium = medium

    def settled(self, ended: int) -> int:
        return ended

    def end(self, run: Run, now: float) -> None:
        if run.sent.slots:
            self._forward(run, self._carry(run), now)
        run.conclude()

    def _carry(self, run: Run) -> Batches:
        sources = len(self.channel.sources)
        return self._medium.carry(run.slot, run.sent, lambda *shape: run.room(sources, *shape))


class SlowlySimulated(Simulated):
    """A medium that is worked out in jobs."""

    is_instant = False

    def __init__(self, machine: Machine, medium: Medium, slot_time: float) -> None:
        super().__init__(medium)
        self._machine, self._slot_time = machine, slot_time
        self._runs: list[Run] = []
        self._since, self._busy, self._slots = 0.0, 0.0, 0
        self._warnings = Throttle(_WARN_EVERY)

    @property
    def has_room(self) -> bool:
        return len(self._runs) < _RUNS_IN_JOBS

    def settled(self, ended: int) -> int:
        return self._runs[0].slot if self._runs else ended

    def end(self, run: Run, now: float) -> None:
        def done(batches: Batches | None, now: float) -> None:
            self._runs.remove(run)
            if batches:
                self._forward(run, batches, now)
            run.conclude()
            self._judge_speed(run.sent.slots, now)

        self._since = self._since if self._runs else now
        self._runs.append(run)
        self._machine.submit("medium", lambda: self._carry(run) if run.sent.slots else None, done)

    def _judge_speed(self, slots: int, now: float) -> None:
        self._busy, self._since = self._busy + now - self._since, now
        self._slots += slots
        if self._busy < _JUDGED_SECONDS:
            return
        rate, self._busy, self._slots = self._slots / self._busy, 0, 0
        if 0 < rate * self._slot_time < 1 and self._warnings.allow(now):
            text = (
                f"this machine simulates only {rate:.3g} slots a second, too few for the slot "
                f"time's {1 / self._slot_time:.6g}; it is the limit, not the channel"
            )
            self._machine.emit(SlowMedium(now, text, logging.WARNING, rate=rate))
