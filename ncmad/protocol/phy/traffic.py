"""What passes between the seated sources and one link to the sink."""

import numpy as np
from msgspec.structs import replace

from ncmad.arrays import Bytes
from ncmad.errors import PeerError
from ncmad.protocol.machine import Machine
from ncmad.protocol.phy.air import Air
from ncmad.protocol.phy.eager import Eager
from ncmad.protocol.phy.granted import Granted
from ncmad.protocol.phy.seating import Seating
from ncmad.protocol.phy.slots import Seat
from ncmad.protocol.wire.datagrams import LABEL_BYTES
from ncmad.protocol.wire.link import Link
from ncmad.protocol.wire.messages import (
    EAGER,
    Ack,
    Block,
    Close,
    Grant,
    Message,
    Need,
    Sent,
    Start,
    Status,
    Timing,
)


class Traffic:
    def __init__(self, machine: Machine, sink: Link, seating: Seating, air: Air) -> None:
        self._machine, self._sink, self._seating, self._air = machine, sink, seating, air
        self._granted = Granted(machine, sink)
        self._eager = Eager(sink, air.carrier, air.clock.slot_time)

    def from_sink(self, message: Grant | Need | Ack | Block | Close, now: float) -> None:
        if isinstance(message, Grant):
            seats = self._seating.of_streams(message.streams)
            self._granted.add(message, seats, self._air.clock.next, now)
        elif isinstance(message, Need):
            self._eager.need(message, now)
            if not message.streams:
                self._air.cut_short(message.generation)
        else:
            for seat in self._seating.of_streams([message.stream]):
                seat.link.send(
                    self._timed(message, seat, now) if isinstance(message, Ack) else message
                )
                if isinstance(message, Ack):  # ahead of whatever slots are due
                    seat.link.flush(now)

    def _timed(self, ack: Ack, seat: Seat, now: float) -> Ack:
        clock, way = self._air.clock, min(seat.link.shortest_round_trip, 1000.0)
        links, reading = way + min(self._sink.shortest_round_trip, 1000.0), clock.reading(now)
        timing = ack.timing and Timing(ack.timing.served, links, way, clock.slot_time, reading)
        return replace(ack, slot=int(reading), timing=timing)

    def from_source(self, seat: Seat, item: Message | Bytes, now: float) -> None:
        if isinstance(item, Sent):
            seat.absent = False
            self._granted.all_sent(seat, item, now)
            self._eager.all_sent(seat, item, now)
        elif (
            isinstance(item, Start) and EAGER in seat.link.features and EAGER in self._sink.features
        ):
            self._eager.start(seat, item, now)
        elif isinstance(item, np.ndarray) and item.shape[1] > LABEL_BYTES:
            seat.packets_at, seat.absent = now, False
            if (stale := len(item) - self._granted.take(seat, item, now)) > 0:
                stale -= self._eager.take(seat, item, now - self._machine.waited)
            if stale > 0:
                self._machine.drops["stale"] += stale
        else:
            raise PeerError("not a message from a source")

    def relay(self, seat: Seat, status: Status) -> None:
        length = int(min(status.length, self._eager.first_waiting(seat)))
        seat.withheld = status if length < status.length else None
        self._sink.send(replace(status, length=length))

    def expire(self, now: float) -> None:
        self._eager.expire(now)

    def advance(self, now: float) -> float:
        deadline, air = self._granted.chase(now), self._air
        if not air.is_free:
            air.carrier.advance(now)  # which may make room
        self._begin_turn(now)
        if now >= air.ends_at:  # one at a time, so that the sink has it while the next is combined
            air.finish(now)
            air.carrier.advance(now)
            self._begin_turn(now)
        return min(deadline, air.ends_at)

    def _begin_turn(self, now: float) -> None:
        if not (air := self._air).is_free:
            return
        granted = self._granted.next()
        if (not granted or air.eager_goes_first()) and (turn := self._eager.owed_turn(now)):
            air.begin(turn, self._sink, passes_a_grant=bool(granted))
        elif granted:
            air.begin(self._granted.turn_of(granted), self._sink, passes_a_grant=False)
        elif turn := self._eager.spare_turn():
            air.begin(turn, self._sink, passes_a_grant=False)
        for seat in self._seating.seats.values():
            if seat.withheld and seat.withheld.length <= self._eager.first_waiting(seat):
                self.relay(seat, seat.withheld)
