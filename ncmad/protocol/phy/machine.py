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
from ncmad.protocol.phy.slots import GrantedSlots, Seat, SlotClock
from ncmad.protocol.wire import datagrams as wire
from ncmad.protocol.wire._frames import count_starts
from ncmad.protocol.wire.handshake import Dialler, Listener
from ncmad.protocol.wire.link import Link, contest
from ncmad.protocol.wire.messages import (
    FEATURES,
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
        self._seats: dict[str, Seat] = {}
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
                self._granted(item, now)
            case Ack() | Block() | Close():
                if isinstance(item, Ack):
                    item = replace(item, slot=self._clock.ticks(now))
                for seat in self._seats.values():
                    if seat.stream == item.stream:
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

    def _granted(self, grant: Grant, now: float) -> None:
        if grant.id <= self._last_grant or len(self._queue) >= MAX_QUEUED_GRANTS:
            self.drops["stale" if grant.id <= self._last_grant else "limit"] += 1
            return
        self._last_grant = grant.id
        seats = [seat for seat in self._seats.values() if seat.stream in grant.streams]
        queued = sum(granted.packets.size for granted in self._queue)
        if queued + len(seats) * grant.count * grant.packet_size > MAX_QUEUED_BYTES:
            self.drops["limit"] += 1
            seats = []
        self._queue.append(GrantedSlots(grant, seats, now))

    def _from_source(self, link: Link, item: Message | Bytes, now: float) -> None:
        if isinstance(item, np.ndarray):
            self._collect(link, item, now)
        elif isinstance(item, Status):
            self._status(link, item, now)
        elif isinstance(item, Bye):
            link.closed, self._heartbeat_at = True, now
        else:
            raise PeerError("not a message from a source")

    def _seat_of(self, link: Link) -> Seat | None:
        return next((seat for seat in self._seats.values() if seat.link is link), None)

    def _collect(self, link: Link, bodies: Bytes, now: float) -> None:
        seat = self._seat_of(link)
        if seat is None or bodies.shape[1] <= wire.LABEL_BYTES:
            raise PeerError("packets without a seat or a payload")
        seat.packets_at, seat.absent = now, False
        starts = count_starts(bodies)
        stops = [row for row, _ in starts[1:]] + [len(bodies)]
        kept = sum(
            granted.take(seat, label, bodies[start:stop, wire.LABEL_BYTES :], now)
            for (start, label), stop in zip(starts, stops, strict=True)
            for granted in self._queue
            if granted.grant.generation == label >> 32
        )
        if kept < len(bodies):
            self.drops["stale"] += len(bodies) - kept

    def _status(self, link: Link, status: Status, now: float) -> None:
        try:
            name = match_name(status.name, self._channel.sources, "source")
        except InputError as error:
            link.refuse(str(error))
            return
        if not (self._sink and self._welcomed):
            link.send(Wait(shorten(f"at the phy: {self.send_error or _NO_SINK}")))
            return
        seat = self._seats.get(name)
        if seat is None or seat.link is not link:
            if self._seat_of(link):
                raise PeerError("one link for two names")
            if seat and not self._unseats(seat, link, status, now):
                return
            index = self._channel.sources.index(name)
            seat = self._seats[name] = Seat(link, index, status.instance, status.stream)
            self.emit("join", now, f"source {name} joined", source=name)
        seat.stream = status.stream
        if features := common(link.features, self._sink.features):
            status = replace(status, name=name, features=features)
        else:
            status = Status(name, status.instance, status.stream, status.length, status.ready)
        self._sink.send(status)

    def _unseats(self, seat: Seat, link: Link, status: Status, now: float) -> bool:
        verdict = contest(seat.link, link, seat.instance == status.instance, now)
        if verdict == "take":
            seat.link.close()
        elif verdict == "refuse":
            link.refuse("another source is using that name")
        else:
            link.send(Wait("another source may be using this name"))
        return verdict == "take"

    def advance(self, now: float) -> float:
        deadline = self._dialler.advance(now)
        if self._sink is not self._dialler.link:
            self._change_sink(now)
        if now >= self._heartbeat_at:
            self._heartbeat(now)
        waits = [granted.chase(now) for granted in self._queue]
        if self._sink and waits and waits[0] is None:
            start, end = self._clock.schedule(self._queue[0])
            if end <= now:  # one at a time, so that the sink has it while the next is combined
                self._run(self._sink, self._queue.popleft(), start, now)
            deadline = min(deadline, end) if self._queue else deadline
        return min(deadline, self._heartbeat_at, *(wait for wait in waits if wait is not None))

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
        self._listener.prune(now, [seat.link for seat in self._seats.values()])
        for name, seat in list(self._seats.items()):
            if seat.link.closed:
                del self._seats[name]
                self.emit("leave", now, f"source {name} left", source=name)
                if self._sink:
                    self._sink.send(Leave(seat.stream))
        if self._sink:
            self._sink.send(self._description)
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
            outputs = self._forward(sink, grant.generation, start, sent)
            self._idle += start - self._clock.next
            self._clock.next = start + granted.count
        self._outputs += outputs
        self._asked += granted.arrived.size
        self._missing += missing
        held = min(now - granted.ready_at, 3600.0)
        sink.send(Report(grant.id, granted.count, outputs, missing, held, self._clock.next))

    def _forward(self, sink: Link, generation: int, slot: int, sent: Transmission) -> int:
        heading = wire.LABEL_BYTES + len(self._channel.sources)
        datagrams = bodies = np.empty((0, 0), np.uint8)

        def room(count: int, size: int) -> Bytes:
            nonlocal datagrams, bodies
            datagrams, bodies = sink.blank(count, heading + size)
            return bodies[:, heading:]

        batches = self._medium.carry(slot, sent, room)
        wire.label_outputs(bodies, generation, batches)
        sink.send_burst(wire.DatagramKind.OUTPUT, datagrams)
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
            "outputs": self._outputs,
            "packets_asked": self._asked,
            "packets_missing": self._missing,
            "sources": len(self._seats),
        }
