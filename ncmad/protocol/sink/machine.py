"""The sink: takes each source's stream through generations and the decoder to its inbox.

It acknowledges only what the inbox has stored. What it knows of a phy and its sources is dropped
with the phy's link; all that a later stream needs to go on is in the inbox.
"""

import logging
import math
import os
from collections import Counter, OrderedDict
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ncmad.arrays import Bytes
from ncmad.channel.model import check_source_names
from ncmad.errors import InputError, PeerError, RunError
from ncmad.limits import MAX_QUEUED_STREAMS
from ncmad.protocol.machine import DEAD_AFTER, HEARTBEAT, Entropy, Machine, Peer, attempt
from ncmad.protocol.sink.estimate import Census
from ncmad.protocol.sink.generation import Decoded, Generation, Member
from ncmad.protocol.sink.scheduler import Plan, Scheduler
from ncmad.protocol.sink.stream import Stream, Written
from ncmad.protocol.wire._frames import run_starts
from ncmad.protocol.wire.entries import EntryRefused, Inbox, show_name
from ncmad.protocol.wire.handshake import Listener
from ncmad.protocol.wire.link import Link, contest
from ncmad.protocol.wire.messages import (
    Ack,
    Bye,
    Close,
    Describe,
    Leave,
    Message,
    Report,
    Resume,
    Status,
    Welcome,
    shorten,
)

_MAX_BAD_BLOCKS = 32
_REMEMBERED_CLOSES = 256
# Only the end of an entry is urgent; other acknowledgements just let the source free its blocks.
_GENERATIONS_PER_ACK = 4


class Sink(Machine):
    def __init__(
        self,
        inbox_for: Callable[[str], Inbox],
        plan: Plan,
        buffer: int = 1 << 22,
        key: bytes | None = None,
        entropy: Entropy = os.urandom,
    ) -> None:
        super().__init__(key, entropy)
        self._inbox_for, self._plan, self._buffer = inbox_for, plan, buffer
        self._listener = Listener(self)
        self._scheduler: Scheduler | None = None
        self._streams: dict[str, Stream] = {}
        self._closes: OrderedDict[int, Close] = OrderedDict()
        self._closing = self._arrived = 0
        self._heartbeat_at = self._deadline = -math.inf
        self._only_packets = False
        self._gathered = self._started = False
        self.census = Census()
        self._counts: Counter[str] = Counter()
        self._decode_seconds = 0.0

    def receive(self, datagrams: Bytes, peer: Peer, now: float) -> None:
        for link, item in self._listener.receive(datagrams, peer, now):
            try:
                self._handle(link, item, now)
            except PeerError:
                self.drops["protocol"] += 1

    def _handle(self, link: Link, item: Message | Bytes, now: float) -> None:
        scheduler = self._scheduler
        if isinstance(item, np.ndarray):  # they change nothing until their report comes
            self._only_packets = True
        else:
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
            self._stage(scheduler, item)
        elif isinstance(item, Report):
            self._reported(scheduler, item, now)
        elif isinstance(item, Status):
            self._status(scheduler, item, now)
        elif isinstance(item, Leave):
            for stream in [s for s in self._streams.values() if s.id == item.stream]:
                self._close(stream, now)
        else:
            raise PeerError("not a message for a sink")

    def _described(self, link: Link, phy: Describe, now: float) -> None:
        if (held := self._scheduler) and held.link is not link:
            verdict = contest(held.link, link, held.phy.instance == phy.instance, now)
            if verdict == "refuse":
                link.refuse("it already serves another phy")
            if verdict != "take":
                return
            self._drop_phy(held, now)
        if self._scheduler is None:
            try:
                if list(check_source_names(phy.sources)) != phy.sources:
                    raise InputError("a source name has spaces around it")
                self._scheduler = Scheduler(link, phy, self._plan, self._buffer)
            except InputError as error:
                link.refuse(str(error))
                return
            self.census.name(phy.sources)
            text = f"a phy connected, with sources {', '.join(phy.sources)}"
            self.emit("phy", now, text, sources=phy.sources, slot_time=phy.slot_time)
        link.send(Welcome(self._plan.decoder))

    def _drop_phy(self, scheduler: Scheduler, now: float) -> None:
        for stream in list(self._streams.values()):
            self._close(stream, now)
        scheduler.link.close()
        self._scheduler = None
        self.emit("phy_left", now, "the phy left")

    def _status(self, scheduler: Scheduler, status: Status, now: float) -> None:
        stream = self._streams.get(status.name)
        if status.name not in scheduler.phy.sources:
            raise PeerError("a source that the channel does not have")
        if stream is None or stream.id != status.stream:
            if status.stream in self._closes or status.length:
                unknown = Close(status.stream, "stream", "the sink does not know this stream")
                scheduler.link.send(self._closes.get(status.stream, unknown))
                return
            if self._closing >= MAX_QUEUED_STREAMS:
                self.drops["limit"] += 1
                return
            if stream:
                self._close(stream, now)
            stream = self._attach(status, scheduler.phy.sources.index(status.name), now)
        stream.heard = now
        stream.needs_ack |= (
            status.length > stream.length
            or now - stream.acked_at >= HEARTBEAT / 2
            or scheduler.latest - stream.acked_generation >= _GENERATIONS_PER_ACK
        )
        if stream.resume:
            stream.length = max(stream.length, status.length)
        for number, digest in status.ready:
            generation = scheduler.generations.get(number)
            for member in generation.members if generation else ():
                if generation and member.stream is stream and member.digest is None:
                    generation.confirm(member, digest, now)
                    if not self._started:
                        scheduler.flow.round_trip.sample(now - generation.announced_at)

    def _attach(self, status: Status, index: int, now: float) -> Stream:
        inbox = self._inbox_for(status.name)
        stream = self._streams[status.name] = Stream(status.stream, status.name, index, inbox, now)

        def done(result: Resume | RunError, now: float) -> None:
            if isinstance(result, RunError):
                self._close(stream, now, result)
            else:
                stream.resume, stream.needs_ack = result, True

        self.submit(stream.lane, partial(attempt, inbox.resume), done)
        return stream

    def _close(self, stream: Stream, now: float, failure: Exception | None = None) -> None:
        if stream.closed:
            return
        stream.closed = True
        del self._streams[stream.name]
        close = Close(stream.id, "stream", "the sink lost contact", stream.stored)
        if failure:
            reason = shorten(str(failure))
            refused = isinstance(failure, EntryRefused)
            close = Close(stream.id, "entry" if refused else "source", reason, stream.stored)
            text = f"refused source {stream.name}: {failure}"
            self.emit("refused", now, text, logging.ERROR, source=stream.name)
        self._closes[stream.id] = close
        if len(self._closes) > _REMEMBERED_CLOSES:
            self._closes.popitem(last=False)
        if self._scheduler:
            self._scheduler.link.send(close)

        def done(_: None, now: float) -> None:
            self._closing -= 1

        self._closing += 1
        self.submit(stream.lane, stream.inbox.close, done)

    def _stage(self, scheduler: Scheduler, bodies: Bytes) -> None:
        if bodies.shape[1] <= 4:
            raise PeerError("an output packet without a label")
        self._arrived += len(bodies)
        self._counts["outputs"] += len(bodies)
        starts = run_starts(bodies, 4)
        for start, stop in zip(starts, [*starts[1:], len(bodies)], strict=True):
            if generation := scheduler.generations.get(int.from_bytes(bodies[start, :4].tobytes())):
                generation.stage(bodies[start:stop])

    def _reported(self, scheduler: Scheduler, report: Report, now: float) -> None:
        scheduler.slot = max(scheduler.slot, report.slot)
        for flight in scheduler.flow.land(report, self._arrived, now):
            ran = report.slots if flight.id == report.grant else flight.count
            self._counts["slots"] += ran
            if flight.owner:
                flight.owner.land(flight.count, ran, flight.senders)
        self._arrived = 0

    def _decode(self, scheduler: Scheduler, now: float) -> None:
        for generation in list(scheduler.generations.values()):
            if generation.absorb(self.census):
                generation.busy = True
                self.submit("decode", generation.solve, partial(self._solved, generation))
            if generation.busy:
                continue
            for member in generation.members:
                if member.is_open and (reason := generation.hopeless(member)):
                    self._close(member.stream, now, RunError(reason))
            if not any(member.is_open for member in generation.members):
                del scheduler.generations[generation.number]
                self._decode_seconds += generation.decode_seconds
                self.emit("generation", now, **generation.summary())

    def _solved(self, generation: Generation, results: list[Decoded], now: float) -> None:
        generation.solved()
        for member, data in results:
            if member.is_open and self._scheduler:
                member.done = True
                if data is None:
                    self._send_again(member, now)
                    continue
                member.stream.bad_blocks = 0
                self.emit(
                    "block", now, source=member.stream.name, bytes=len(data), k=member.block.k,
                    delay=now - generation.opened_at,
                    slots=self._scheduler.slot - generation.first_slot,
                )  # fmt: skip
                stream = member.stream
                for ready, end in stream.in_order(member.block.offset, data):
                    work = partial(stream.write, ready, end)
                    self.submit(stream.lane, work, partial(self._written, stream))

    def _send_again(self, member: Member, now: float) -> None:
        stream = member.stream
        stream.put_back(member.block.offset, member.block.length)
        stream.bad_blocks += 1
        self._counts["bad_blocks"] += 1
        text = f"a block from {stream.name} failed its hash, and will be sent again"
        self.emit("bad_block", now, text, logging.WARNING, source=stream.name)
        if stream.bad_blocks > _MAX_BAD_BLOCKS:
            self._close(stream, now, RunError("its blocks keep failing their hashes"))

    def _written(self, stream: Stream, written: Written, now: float) -> None:
        stream.stored = max(stream.stored, written.stored)
        stream.needs_ack |= bool(written.entries)
        for entry in written.entries:
            name = show_name(entry.name)
            self.emit(
                "stored", now, f"stored {stream.name}/{name} ({entry.size} bytes)",
                logging.INFO if entry.kind in ("file", "program") else logging.DEBUG,
                source=stream.name, name=name, bytes=entry.size,
            )  # fmt: skip
        if written.failure:
            stream.stored = written.stored
            self._close(stream, now, written.failure)

    def advance(self, now: float) -> float:
        only_packets, self._only_packets = self._only_packets, False
        if not only_packets or now >= self._deadline:
            self._deadline = self._advance(now)
        return self._deadline

    def _advance(self, now: float) -> float:
        if now >= self._heartbeat_at:
            self._expire(now)
        if (scheduler := self._scheduler) is None:
            return self._heartbeat_at
        streams = self._streams.values()
        scheduler.evict_silent(streams, now)
        self._decode(scheduler, now)
        self._gathered |= sum(stream.length > 0 for stream in streams) >= self._plan.expect
        if scheduler.grant(now) and not self._started:
            self._started = True
            self.emit("start", now)
        if self._gathered:
            scheduler.open_generations(streams, now)
        for stream in streams:
            if stream.needs_ack:
                stream.needs_ack = False
                stream.acked_at, stream.acked_generation = now, scheduler.latest
                scheduler.link.send(self._ack(scheduler, stream))
        return min(self._heartbeat_at, scheduler.announce_again(now), scheduler.flow.probe_at)

    def _expire(self, now: float) -> None:
        self._heartbeat_at = now + HEARTBEAT / 2
        self._listener.prune(now, [self._scheduler.link] if self._scheduler else [])
        if self._scheduler and self._scheduler.link.closed:
            self._drop_phy(self._scheduler, now)
        for stream in list(self._streams.values()):
            if now - stream.heard > DEAD_AFTER:
                self._close(stream, now)

    @staticmethod
    def _ack(scheduler: Scheduler, stream: Stream) -> Ack:
        unfinished = [
            number
            for number, generation in scheduler.generations.items()
            if any(member.stream is stream and member.is_open for member in generation.members)
        ]
        resume = None if stream.length else stream.resume
        progress = stream.length, stream.stored, scheduler.latest, unfinished, stream.received
        return Ack(stream.id, *progress, resume)

    def stop(self, now: float) -> None:
        if self._scheduler:
            self._drop_phy(self._scheduler, now)

    def totals(self) -> dict[str, Any]:
        return {
            **{name: self._counts[name] for name in ("slots", "outputs", "bad_blocks")},
            "decode_seconds": self._decode_seconds,
            "open_generations": len(self._scheduler.generations) if self._scheduler else 0,
            "sources": len(self._streams),
            "ranks": {str(rank): count for rank, count in dict(self.census.ranks).items()},
        }
