"""Gives the slots to whoever is ready, and hands them to the carrier."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from ncmad.medium.interface import Transmission
from ncmad.protocol.phy.carrier import Carrier, Run
from ncmad.protocol.phy.clock import SlotClock
from ncmad.protocol.wire.link import Link
from ncmad.protocol.wire.messages import Ran, Report

# How many slots eager blocks may take ahead of a waiting grant. Beyond that, the two share equally.
_EAGER_LEAD = 16


class Claimant(Protocol):
    def report(self, turn: "Turn", missing: int, slot: int, held: float) -> Report | Ran:
        """Its turn has run, and `slot` is the next. The outputs are counted later."""


class Turn(NamedTuple):
    """A run of slots whose packets are all there."""

    claimant: Claimant
    generation: int
    sent: Transmission
    ready_at: float
    after_pause: bool
    """Whether nobody had work in the slots that passed before it."""


class Air:
    def __init__(self, carrier: Carrier, clock: SlotClock) -> None:
        self.carrier, self.clock = carrier, clock
        self._current: tuple[Turn, Run, float] | None = None
        self._lead = 0
        self.idle = self.paused = self.asked = self.missing = 0

    @property
    def ends_at(self) -> float:
        return self._current[2] if self._current else math.inf

    @property
    def is_free(self) -> bool:
        return not self._current and self.carrier.has_room

    def cut_short(self, generation: int) -> None:
        """Nobody wants that generation's output any more. Slots that have begun are spent."""
        if self._current and (run := self._current[1]).generation == generation:
            run.is_wanted = False

    def eager_goes_first(self) -> bool:
        return self._lead < _EAGER_LEAD

    def begin(self, turn: Turn, sink: Link, passes_a_grant: bool) -> None:
        sent, slots = turn.sent, turn.sent.slots
        self._lead = self._lead + slots if passes_a_grant else max(0, self._lead - slots)
        start, ends_at = self.clock.schedule(turn.ready_at, slots)
        if sent.present is not None and sent.present.all():
            sent = sent._replace(present=None)
        self._current = turn, (run := Run(sink, turn.generation, start, sent)), ends_at
        self.carrier.begin(run)

    def finish(self, now: float) -> None:
        """Ends the current turn, if there is one."""
        if not self._current:
            return
        (turn, run, _), self._current = self._current, None
        sent = run.sent
        asked = sent.slots * len(sent.senders)
        missing = 0 if sent.present is None else asked - int(np.count_nonzero(sent.present))
        if sent.slots:
            self.idle += 0 if turn.after_pause else run.slot - self.clock.next
            self.paused += run.slot - self.clock.next if turn.after_pause else 0
            self.clock.next = run.slot + sent.slots
        self.asked += asked
        self.missing += missing
        # The sink must see a queue for a slow carrier as delay, or it would grant minutes ahead.
        held = (now - turn.ready_at) * bool(self.clock.slot_time or self.carrier.is_instant)
        run.report = turn.claimant.report(turn, missing, self.clock.next, min(held, 3600.0))
        self.carrier.end(run, now)
