"""A released sink behind today's phy: the phy runs the slots that it grants."""

from collections import deque

import numpy as np

from ncmad.arrays import Bytes
from ncmad.errors import PeerError
from ncmad.limits import MAX_QUEUED_BYTES, MAX_QUEUED_GRANTS
from ncmad.medium.interface import Transmission
from ncmad.protocol.compat.granted_slots import GrantedSlots, Grantee
from ncmad.protocol.machine import Machine
from ncmad.protocol.phy.backend import Run
from ncmad.protocol.phy.registry import RegisteredSource, Registry
from ncmad.protocol.phy.relay import Relay
from ncmad.protocol.phy.runner import SlotRunner
from ncmad.protocol.timers import NEVER
from ncmad.protocol.transport.connection import Connection
from ncmad.protocol.wire import datagrams as wire
from ncmad.protocol.wire.blocks import Sent
from ncmad.protocol.wire.grants import Block, Grant, Report
from ncmad.protocol.wire.messages import Ack, Close, Message

_LONGEST_HELD = 3600.0  # the field's range


class OldSink(Relay):
    def __init__(
        self, machine: Machine, sink: Connection, registry: Registry, runner: SlotRunner
    ) -> None:
        super().__init__(machine, sink, registry, runner)
        self._queue: deque[GrantedSlots] = deque()
        self._grantees: dict[int, Grantee] = {}
        self._latest = self._epoch = -1

    def _grantee(self, source: RegisteredSource) -> Grantee:
        if not (known := self._grantees.get(source.index)) or known.source is not source:
            known = self._grantees[source.index] = Grantee(source)
        return known

    def from_sink(self, message: Message, now: float) -> None:
        if isinstance(message, Grant):
            self._add(message, now)
        elif isinstance(message, Ack | Block | Close):
            for source in self._registry.of_streams([message.stream]):
                source.connection.send(
                    self._timed(message, source, now) if isinstance(message, Ack) else message
                )
        else:
            raise PeerError("not a message from a sink")

    def _add(self, grant: Grant, now: float) -> None:
        if grant.id <= self._latest:
            self._machine.drops["stale"] += 1
            return
        self._latest = grant.id
        if len(self._queue) >= MAX_QUEUED_GRANTS:
            self._machine.drops["limit"] += 1
            if self._sink.abilities.is_reliable:  # else a report would settle earlier grants too
                self._sink.send_after_packets(Report(grant.id, 0, 0, 0, 0, self._runner.clock.next))
            return
        senders = list(map(self._grantee, self._registry.of_streams(grant.streams)))
        queued = sum(granted.packets.size for granted in self._queue)
        if queued + len(senders) * grant.count * grant.packet_size > MAX_QUEUED_BYTES:
            self._machine.drops["limit"] += 1
            senders = []
        self._queue.append(GrantedSlots(grant, senders, now))

    def from_source(self, source: RegisteredSource, item: Message | Bytes, now: float) -> None:
        sender = self._grantee(source)
        if isinstance(item, Sent):
            for granted in self._queue:
                granted.all_sent(sender, item, now)
        elif isinstance(item, np.ndarray) and item.shape[1] > wire.LABEL_BYTES:
            sender.packets_at, stale = now, len(item)
            for granted in self._queue:
                stale -= granted.take(sender, item, now) if stale > 0 else 0
            if stale > 0:
                self._machine.drops["stale"] += stale
        else:
            raise PeerError("not a message from a source")
        sender.absent = False

    def advance(self, now: float) -> float:
        runner = self._runner
        deadline = min((granted.chase(now) for granted in self._queue), default=NEVER)
        if not runner.is_free:
            runner.backend.advance(now)  # which may make room
        self._begin(now)
        if now >= runner.ends_at:  # one at a time, so the sink has it while the next is combined
            runner.finish(now)
            runner.backend.advance(now)
            self._begin(now)
        return min(deadline, runner.ends_at)

    def _next(self) -> GrantedSlots | None:
        """If the sink allows it, a grant passes those that wait for other sources."""
        waiting: set[Grantee] = set()
        for granted in self._queue:
            if granted.is_complete and waiting.isdisjoint(granted.senders):
                return granted
            if not self._sink.abilities.is_reliable:
                break
            waiting.update(granted.senders)
        return None

    def _begin(self, now: float) -> None:
        runner, clock = self._runner, self._runner.clock
        if not (runner.is_free and (granted := self._next())):
            return
        self._queue.remove(granted)
        grant, count = granted.grant, granted.count
        slot = clock.first_slot(granted.ready_at) if count else clock.next
        missing = granted.arrived.size - int(np.count_nonzero(granted.arrived))
        # The sink must see a queue for a slow medium as delay, or it would grant minutes ahead.
        held = now - granted.ready_at if runner.backend.is_instant else 0
        if clock.slot_time and count:
            held = max(now, clock.start_of(slot + count)) - granted.ready_at

        def report(run: Run) -> None:
            if not run.is_reported:
                counts = count, run.outputs, missing, min(held, _LONGEST_HELD), slot + count
                self._sink.send_after_packets(Report(grant.id, *counts))

        indices = [sender.source.index for sender in granted.senders]
        present = None if granted.arrived.all() else granted.arrived
        sent = Transmission(grant.first, count, indices, granted.packets, present)
        run = Run(self._sink, slot, sent, wire.label(grant.generation, 0), report)
        runner.begin(run, grant.epoch != self._epoch, granted.arrived.size, missing, now)
        self._epoch = grant.epoch if count else self._epoch
