"""Gives the slots to whoever is ready, runs them on the medium, and forwards what comes out."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from ncmad.arrays import Bytes
from ncmad.medium.interface import Medium, Transmission
from ncmad.protocol.phy.clock import SlotClock
from ncmad.protocol.wire import datagrams as wire
from ncmad.protocol.wire.link import Link
from ncmad.protocol.wire.messages import Message

# How many slots eager blocks may take ahead of a waiting grant. Beyond that, the two share equally.
_EAGER_LEAD = 16


class Claimant(Protocol):
    def report(self, turn: "Turn", outputs: int, missing: int, slot: int, now: float) -> Message:
        """Its turn has run, and `slot` is the next."""


class Turn(NamedTuple):
    """A run of slots whose packets are all there."""

    claimant: Claimant
    generation: int
    sent: Transmission
    ready_at: float
    after_pause: bool
    """Whether nobody had work in the slots that passed before it."""


class Air:
    def __init__(self, medium: Medium, slot_time: float) -> None:
        self._medium, self.clock = medium, SlotClock(slot_time)
        self.channel = medium.channel
        self._current: tuple[Turn, int, float] | None = None
        self._unwanted: Turn | None = None
        self._lead = 0
        self.idle = self.paused = self.outputs = self.asked = self.missing = 0

    @property
    def ends_at(self) -> float:
        return self._current[2] if self._current else math.inf

    def clear(self) -> None:
        self._current = None

    def cut_short(self, generation: int) -> None:
        """Nobody wants that generation's output any more. Slots that have begun are spent."""
        if self._current and (turn := self._current[0]).generation == generation:
            self._unwanted = turn

    def eager_goes_first(self) -> bool:
        return self._lead < _EAGER_LEAD

    def begin(self, turn: Turn, passes_a_grant: bool) -> None:
        slots = turn.sent.slots
        self._lead = self._lead + slots if passes_a_grant else max(0, self._lead - slots)
        self._current = turn, *self.clock.schedule(turn.ready_at, slots)

    def finish(self, sink: Link, now: float) -> None:
        """Runs the current turn, once its time has passed."""
        assert self._current
        (turn, start, _), self._current = self._current, None
        sent, outputs = turn.sent, 0
        asked = sent.slots * len(sent.senders)
        missing = 0 if sent.present is None else asked - int(np.count_nonzero(sent.present))
        if sent.slots:
            sent = sent if missing else sent._replace(present=None)
            if turn is not self._unwanted:
                outputs = self._forward(sink, turn.generation, start, sent, now)
            self.idle += 0 if turn.after_pause else start - self.clock.next
            self.paused += start - self.clock.next if turn.after_pause else 0
            self.clock.next = start + sent.slots
        self.outputs += outputs
        self.asked += asked
        self.missing += missing
        sink.send_after_packets(turn.claimant.report(turn, outputs, missing, self.clock.next, now))

    def _forward(
        self, sink: Link, generation: int, slot: int, sent: Transmission, now: float
    ) -> int:
        heading = wire.LABEL_BYTES + len(self._medium.channel.sources)
        datagrams = bodies = np.empty((0, 0), np.uint8)

        def room(count: int, size: int) -> Bytes:
            nonlocal datagrams, bodies
            datagrams, bodies = sink.blank(count, heading + size)
            return bodies[:, heading:]

        batches = self._medium.carry(slot, sent, room)
        wire.label_outputs(bodies, generation, batches)
        sink.send_burst(wire.DatagramKind.OUTPUT, datagrams, now)
        return len(datagrams)
