"""The phy: runs the slots that the sink grants, and relays what sources and sink say to each other.

Its medium makes the batches. The sink learns of their matrices only from the output packets.
"""

import logging
import math
import os
from collections import deque
from typing import Any

import numpy as np
from msgspec.structs import replace

from ncmad.arrays import Bytes
from ncmad.coding.choice import check_decodable
from ncmad.errors import InputError, PeerError, RunError
from ncmad.limits import MAX_QUEUED_BYTES, MAX_QUEUED_GRANTS
from ncmad.medium.interface import Medium, Transmission
from ncmad.parsing import match_name
from ncmad.protocol.machine import HEARTBEAT, UPSTREAM, Entropy, Machine, Peer
from ncmad.protocol.phy.clock import SlotClock
from ncmad.protocol.phy.seating import Seating
from ncmad.protocol.phy.shortfall import Shortfall
from ncmad.protocol.phy.slots import GrantedSlots, Seat
from ncmad.protocol.wire import datagrams as wire
from ncmad.protocol.wire.handshake import Dialler, Listener
from ncmad.protocol.wire.link import Link
from ncmad.protocol.wire.messages import (
    FEATURES,
    PACING,
    Ack,
    Block,
    Bye,
    Close,
    Describe,
    Features,
    Grant,
    Leave,
    Message,
    Report,
    Sent,
    Status,
    Wait,
    Welcome,
    common,
    shorten,
)

_NO_SINK = "no answer from the sink (is it running, with the same key?)"
_COMPLAIN_AFTER = 2.0
_COMPLAIN_EVERY = 60.0


class Phy(Machine):
    def __init__(
        self,
        medium: Medium,
        slot_time: float = 0,
        buffer: int = 1 << 22,
        key: bytes | None = None,
        entropy: Entropy = os.urandom,
        features: Features = FEATURES,
    ) -> None:
        super().__init__(key, entropy)
        self._medium, self._channel = medium, (channel := medium.channel)
        check_decodable(channel, "inactivation")
        self._description = Describe(
            self.random_id(), list(channel.sources), channel.field, float(slot_time), buffer
        )
        self._dialler, self._listener = Dialler(self, features), Listener(self, features)
        self._sink: Link | None = None
        self._welcomed = False
        self._seating, self._shortfall = Seating(self, channel.sources), Shortfall(self, slot_time)
        self._queue: deque[GrantedSlots] = deque()
        self._clock = SlotClock(slot_time)
        self._last_grant = -1
        self._heartbeat_at, self._complain_at = -math.inf, math.inf
        self._idle = self._outputs = self._asked = self._missing = 0

    def receive(self, datagrams: Bytes, peer: Peer, now: float) -> None:
        upstream = peer == UPSTREAM
        if upstream:
            items = self._dialler.receive(datagrams, now)
        else:
            items = self._listener.receive(datagrams, peer, now)
        for link, item in items:
            try:
                (self._from_sink if upstream else self._from_source)(link, item, now)
            except PeerError:
                self.drops["protocol"] += 1

    def _from_sink(self, link: Link, item: Message | Bytes, now: float) -> None:
        match item:
            case Grant():
                self._granted(link, item, now)
            case Ack() | Block() | Close():
                if isinstance(item, Ack):
                    item = replace(item, slot=self._clock.ticks(now))
                for seat in self._seating.of_streams([item.stream]):
                    seat.link.send(item)
            case Welcome():
                self._welcome(item, now)
            case Bye(fatal=True):
                self.fail(RunError(f"the sink refused this phy: {item.reason}"))
            case Bye():
                link.closed = True
            case _:
                raise PeerError("not a message from a sink")

    def _welcome(self, welcome: Welcome, now: float) -> None:
        if not self._welcomed:
            try:
                check_decodable(self._channel, welcome.decoder)
            except InputError as error:
                self.fail(error)
                return
            self._welcomed = True
            self.emit("sink", now, "connected to the sink")

    def _granted(self, sink: Link, grant: Grant, now: float) -> None:
        if grant.id <= self._last_grant:
            self.drops["stale"] += 1
            return
        self._last_grant = grant.id
        seats = self._seating.of_streams(grant.streams)
        queued = sum(granted.packets.size for granted in self._queue)
        if len(self._queue) >= MAX_QUEUED_GRANTS:
            self.drops["limit"] += 1
            if PACING in sink.features:  # else a report would settle the earlier grants too
                self._run(sink, GrantedSlots(grant, [], now), 0, now)
            return
        if queued + len(seats) * grant.count * grant.packet_size > MAX_QUEUED_BYTES:
            self.drops["limit"] += 1
            seats = []
        self._queue.append(GrantedSlots(grant, seats, now))

    def _from_source(self, link: Link, item: Message | Bytes, now: float) -> None:
        seat = self._seating.of_link(link)
        if isinstance(item, Status):
            self._status(link, item, now)
        elif isinstance(item, Bye):
            link.closed, self._heartbeat_at = True, now
            if seat:
                seat.said_bye = True
        elif seat and isinstance(item, Sent):
            seat.absent = False
            for granted in self._queue:
                granted.all_sent(seat, item, now)
        elif seat and isinstance(item, np.ndarray) and item.shape[1] > wire.LABEL_BYTES:
            seat.packets_at, seat.absent, stale = now, False, len(item)
            for granted in self._queue:
                if stale > 0:
                    stale -= granted.take(seat, item, now)
            if stale > 0:
                self.drops["stale"] += stale
        else:
            raise PeerError("not a message from a source, or from one without a seat")

    def _status(self, link: Link, status: Status, now: float) -> None:
        try:
            name = match_name(status.name, self._channel.sources, "source")
        except InputError as error:
            link.refuse(str(error))
            return
        if not (self._sink and self._welcomed):
            link.send(Wait(shorten(f"at the phy: {self.send_error or _NO_SINK}")))
            return
        if not self._seating.claim(name, link, status, now):
            return
        if features := common(link.features, self._sink.features):
            status = replace(status, name=name, features=features)
        else:
            status = Status(name, status.instance, status.stream, status.length, status.ready)
        self._sink.send(status)

    def advance(self, now: float) -> float:
        deadline = self._dialler.advance(now)
        if self._sink is not self._dialler.link:
            self._change_sink(now)
        if now >= self._heartbeat_at:
            self._heartbeat(now)
        deadline = min([deadline, *(granted.chase(now) for granted in self._queue)])
        if self._sink and (granted := self._next_to_run(self._sink)):
            start, end = self._clock.schedule(granted)
            if end <= now:  # one at a time, so that the sink has it while the next is combined
                self._queue.remove(granted)
                self._run(self._sink, granted, start, now)
            deadline = min(deadline, end) if self._queue else deadline
        return min(
            deadline, self._heartbeat_at, self._dialler.flush(now), self._listener.flush(now)
        )

    def _next_to_run(self, sink: Link) -> GrantedSlots | None:
        """If the sink allows it, a grant passes those that wait for other sources."""
        waiting: set[Seat] = set()
        for granted in self._queue:
            if granted.is_complete and waiting.isdisjoint(granted.seats):
                return granted
            if PACING not in sink.features:
                break
            waiting.update(granted.seats)
        return None

    def _change_sink(self, now: float) -> None:
        if self._welcomed:
            self.emit("sink", now, "lost the sink", logging.WARNING)
            self._listener.close_all("the phy lost its sink")
        self._sink, self._welcomed = self._dialler.link, False
        self._queue.clear()
        self._clock.pause()
        self._last_grant, self._heartbeat_at = -1, now

    def _heartbeat(self, now: float) -> None:
        self._heartbeat_at = now + (HEARTBEAT if self._welcomed else HEARTBEAT / 2)
        seats = self._seating.seats
        self._listener.prune(now, [seat.link for seat in seats.values()])
        gone = self._seating.vacate(now)
        if sink := self._sink:
            for seat in gone:
                # The sink keeps a stream that can come back on another link.
                if seat.said_bye or not (seat.is_paced and PACING in sink.features):
                    sink.send(Leave(seat.stream))
            if not (self._welcomed and seats and PACING in sink.features):  # else statuses do
                sink.send(self._description)
            limits = {f"from source {name}": seat.limit for name, seat in seats.items()}
            self._shortfall.watch(limits | {"to the sink": sink.limit}, self._idle, now)
        if self._welcomed or self._complain_at == math.inf:
            self._complain_at = now + _COMPLAIN_AFTER
        elif now >= self._complain_at:
            self.emit(
                "waiting", now, f"{self.send_error or _NO_SINK}; still trying", logging.WARNING
            )
            self._complain_at = now + _COMPLAIN_EVERY

    def _run(self, sink: Link, granted: GrantedSlots, start: int, now: float) -> None:
        grant, outputs = granted.grant, 0
        missing = granted.arrived.size - int(np.count_nonzero(granted.arrived))
        if granted.count:
            present = granted.arrived if missing else None
            senders = [seat.index for seat in granted.seats]
            sent = Transmission(grant.first, granted.count, senders, granted.packets, present)
            outputs = self._forward(sink, grant.generation, start, sent, now)
            self._idle += start - self._clock.next
            self._clock.next = start + granted.count
        self._outputs += outputs
        self._asked += granted.arrived.size
        self._missing += missing
        held = min(now - granted.ready_at, 3600.0)
        sink.send_after_packets(
            Report(grant.id, granted.count, outputs, missing, held, self._clock.next)
        )

    def _forward(
        self, sink: Link, generation: int, slot: int, sent: Transmission, now: float
    ) -> int:
        heading = wire.LABEL_BYTES + len(self._channel.sources)
        datagrams = bodies = np.empty((0, 0), np.uint8)

        def room(count: int, size: int) -> Bytes:
            nonlocal datagrams, bodies
            datagrams, bodies = sink.blank(count, heading + size)
            return bodies[:, heading:]

        batches = self._medium.carry(slot, sent, room)
        wire.label_outputs(bodies, generation, batches)
        sink.send_burst(wire.DatagramKind.OUTPUT, datagrams, now)
        return len(datagrams)

    def stop(self, now: float) -> None:
        self._listener.close_all("the phy stopped")
        if self._sink:
            self._sink.close()

    @property
    def slots(self) -> int:
        return self._clock.next

    def totals(self) -> dict[str, Any]:
        return {
            "slots": self.slots,
            "idle_slots": self._idle,
            "slow_link_slots": self._shortfall.slots,
            "outputs": self._outputs,
            "packets_asked": self._asked,
            "packets_missing": self._missing,
            "sources": len(self._seating.seats),
        }
