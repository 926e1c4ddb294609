"""The sink: takes each source's stream through generations and the decoder to its inbox.

It acknowledges only what the inbox has stored. Streams outlast a phy's link for a while where the
peers allow it; after that, all that a later stream needs to go on is in the inbox.
"""

import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from msgspec.structs import replace

from ncmad.arrays import Bytes
from ncmad.channel.model import check_source_names
from ncmad.errors import InputError, PeerError
from ncmad.protocol.machine import HEARTBEAT, Entropy, Machine, Peer, Result
from ncmad.protocol.sink.delivery import DECODING, Delivery
from ncmad.protocol.sink.estimate import Census
from ncmad.protocol.sink.inbox import InboxFor
from ncmad.protocol.sink.intake import Intake
from ncmad.protocol.sink.outlets import Outlets
from ncmad.protocol.sink.plan import Plan
from ncmad.protocol.sink.roster import Roster
from ncmad.protocol.sink.scheduler import Scheduler
from ncmad.protocol.wire.handshake import Listener
from ncmad.protocol.wire.link import Link, contest
from ncmad.protocol.wire.messages import (
    FEATURES,
    PACING,
    Bye,
    Describe,
    Features,
    Leave,
    Message,
    Ran,
    Report,
    Start,
    Status,
    Welcome,
    common,
)

_NO_OUTLETS = Outlets()


class Sink(Machine):
    def __init__(
        self,
        inbox_for: InboxFor,
        plan: Plan,
        buffer: int = 1 << 22,
        key: bytes | None = None,
        entropy: Entropy = os.urandom,
        features: Features = FEATURES,
        outlets: Outlets = _NO_OUTLETS,
    ) -> None:
        super().__init__(key, entropy)
        self._plan, self._buffer = plan, buffer
        self._listener = Listener(self, features)
        self._scheduler: Scheduler | None = None
        self.census = Census()
        self._roster, self._intake = Roster(self, inbox_for, outlets), Intake()
        self._delivery = Delivery(self, self._roster, self.census)
        self._heartbeat_at = self._deadline = -math.inf
        self._gathered = self._started = self._connected = False

    def receive(self, datagrams: Bytes, peer: Peer, now: float) -> None:
        for link, item in self._listener.receive(datagrams, peer, now):
            try:
                self._handle(link, item, now)
            except PeerError:
                self.drops["protocol"] += 1

    def _handle(self, link: Link, item: Message | Bytes, now: float) -> None:
        scheduler = self._scheduler
        if not isinstance(item, np.ndarray):  # packets change nothing until their report comes
            self._deadline = now
        if isinstance(item, Describe):
            self._described(link, item, now)
        elif isinstance(item, Bye):
            link.closed, self._heartbeat_at = True, now
        elif isinstance(item, Status) and (scheduler is None or scheduler.link is not link):
            link.refuse("this address is a sink; sources connect to the phy")
        elif scheduler is None or scheduler.link is not link:
            raise PeerError("not from the phy")
        elif isinstance(item, np.ndarray):
            self._intake.stage(scheduler, item)
        elif isinstance(item, Report):
            self._intake.land(scheduler, item, now)
        elif isinstance(item, Ran):
            self._intake.ran(scheduler, item, now)
        elif isinstance(item, Start):
            scheduler.start(self._roster.with_id(item.block.stream), item, now)
        elif isinstance(item, Status):
            self._status(scheduler, item, now)
        elif isinstance(item, Leave):
            self._roster.leave(item.stream, now)
        else:
            raise PeerError("not a message for a sink")

    def _described(self, link: Link, phy: Describe, now: float) -> None:
        held = self._scheduler
        if held and held.link is not link:
            verdict = contest(held.link, link, held.phy.instance == phy.instance, now)
            if verdict == "refuse":
                link.refuse("it already serves another phy")
            if verdict != "take":
                return
            self._lose_phy(held, now, keep=held.can_go_on(link, phy))
        if held is None or held.link is not link:
            try:
                if list(check_source_names(phy.sources)) != phy.sources:
                    raise InputError("a source name has spaces around it")
                if self._scheduler:
                    self._scheduler.go_on(link, phy)
                else:
                    self._scheduler = Scheduler(link, phy, self._plan, self._buffer)
            except InputError as error:
                link.refuse(str(error))
                return
            self._connected = True
            self.census.name(phy.sources)
            text = f"a phy connected, with sources {', '.join(phy.sources)}"
            self.emit("phy", now, text, sources=phy.sources, slot_time=phy.slot_time)
        link.send(Welcome(self._plan.decoder))

    def _lose_phy(self, scheduler: Scheduler, now: float, keep: bool) -> None:
        """`keep` holds on to the streams and their generations, for when it comes back."""
        if not keep:
            self._roster.close_where(lambda _: True, now)
            self._roster.tell_closes(scheduler.link)
            self._scheduler = None
        scheduler.link.close()
        if self._connected:
            self.emit("phy_left", now, "the phy left")
        self._connected = False

    def _status(self, scheduler: Scheduler, status: Status, now: float) -> None:
        if status.name not in scheduler.phy.sources:
            raise PeerError("a source that the channel does not have")
        status = replace(status, features=common(scheduler.link.features, status.features))
        if stream := self._roster.hear(status, scheduler, now):
            scheduler.confirm(stream, status.ready, now)

    def submit(
        self, lane: str, work: Callable[[], Result], done: Callable[[Result, float], None]
    ) -> None:
        def finished(result: Result, now: float) -> None:
            done(result, now)
            if lane == DECODING or self._roster.has_news:  # most writes change nothing
                self._deadline = now

        super().submit(lane, work, finished)

    def advance(self, now: float) -> float:
        if now >= self._deadline:
            self._deadline = self._advance(now)
        return min(self._deadline, self._listener.flush(now))

    def _advance(self, now: float) -> float:
        if now >= self._heartbeat_at:
            self._expire(now)
        if (scheduler := self._scheduler) is None or not self._connected:
            return self._heartbeat_at
        streams = self._roster.streams.values()
        self._delivery.decode(scheduler, now)
        self._gathered |= sum(stream.length > 0 for stream in streams) >= self._plan.expect
        deadline = scheduler.advance(streams, self._gathered, now)
        if not self._started and (scheduler.grants.latest or scheduler.eager.generations):
            self._started = True
            self.emit("start", now)
        self._roster.acknowledge(scheduler, now)
        return min(self._heartbeat_at, deadline)

    def _expire(self, now: float) -> None:
        self._heartbeat_at = now + HEARTBEAT / 2
        self._listener.prune(now, [self._scheduler.link] if self._scheduler else [])
        self._roster.expire(now)
        if (scheduler := self._scheduler) and scheduler.link.closed:
            keep = PACING in scheduler.link.features and bool(self._roster.streams)
            self._lose_phy(scheduler, now, keep)

    def stop(self, now: float) -> None:
        if self._scheduler:
            self._lose_phy(self._scheduler, now, keep=False)

    def totals(self) -> dict[str, Any]:
        return {
            "slots": self._intake.slots,
            "outputs": self._intake.outputs,
            "bad_blocks": self._delivery.bad_blocks,
            "decode_seconds": self._delivery.decode_seconds,
            "open_generations": len(self._scheduler.generations) if self._scheduler else 0,
            "sources": len(self._roster.streams),
            "ranks": {str(rank): count for rank, count in dict(self.census.ranks).items()},
        }
