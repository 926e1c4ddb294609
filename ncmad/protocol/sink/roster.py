"""The sink's streams, one for each source: how they open, are acknowledged, and close."""

import logging
import math
from collections import OrderedDict
from collections.abc import Callable
from typing import Final

from ncmad.limits import MAX_ABSENCE_SECONDS, MAX_DISK_LANES, MAX_QUEUED_STREAMS
from ncmad.protocol.machine import DEAD_AFTER, HEARTBEAT, Machine
from ncmad.protocol.sink.inbox import InboxFor, Leftovers, SendAgain
from ncmad.protocol.sink.outlets import Outlets
from ncmad.protocol.sink.scheduler import Scheduler
from ncmad.protocol.sink.sessions import Sessions
from ncmad.protocol.sink.stream import Stream
from ncmad.protocol.wire.entries import hash_of
from ncmad.protocol.wire.link import Link, LinkLimit
from ncmad.protocol.wire.messages import (
    EAGER,
    HELD_PER_PAGE,
    PACING,
    VERDICTS,
    Ack,
    Close,
    Held,
    Resume,
    Status,
    Timing,
    shorten,
)

_REMEMBERED_CLOSES = 256
# Only the end of an entry is urgent; other acknowledgements just let the source free its blocks.
_GENERATIONS_PER_ACK = 4


class Roster:
    def __init__(self, machine: Machine, inbox_for: InboxFor, outlets: Outlets) -> None:
        self._machine, self._inbox_for = machine, inbox_for
        self._sessions = Sessions(machine, outlets)
        self.streams: dict[str, Stream] = {}
        self._closes: OrderedDict[int, Close] = OrderedDict()
        self._untold: list[Close] = []
        self._lanes: dict[str, str] = {}
        self._closing = 0

    def hear(self, status: Status, scheduler: Scheduler, now: float) -> Stream | None:
        """The open stream that the status is about, if there is or can be one."""
        stream = self.streams.get(status.name)
        if stream and stream.id == status.stream and stream.features != status.features:
            self.close(stream, now)  # it has come back through another kind of phy
        if stream is None or stream.closed or stream.id != status.stream:
            if status.stream in self._closes or status.length:
                unknown = Close(status.stream, "stream", "the sink does not know this stream")
                self._untold.append(self._closes.get(status.stream, unknown))
                return None
            if self._closing >= MAX_QUEUED_STREAMS:
                self._machine.drops["limit"] += 1
                return None
            if stream:
                self.close(stream, now)
            stream = self._open(status, scheduler.phy.sources.index(status.name), now)
        stream.heard, stream.limit = now, LinkLimit(status.rate, status.saturated)
        stream.needs_ack |= (
            status.length > stream.length
            or now - stream.acked_at >= HEARTBEAT / 2
            or scheduler.latest - stream.acked_generation >= _GENERATIONS_PER_ACK
        )
        stream.needs_ack |= stream.verdicts.settle(status.settled) or status.listed > stream.listed
        stream.listed = max(stream.listed, status.listed)
        if stream.leftovers:
            stream.length = max(stream.length, status.length)
            if status.prove:
                self._prove(stream, stream.leftovers)
        return stream

    def _open(self, status: Status, index: int, now: float) -> Stream:
        # By name, so that a new stream's disk work waits for that of the one it replaces.
        if len(self._lanes) < MAX_DISK_LANES:
            self._lanes.setdefault(status.name, f"disk-{len(self._lanes)}")
        inbox = self._inbox_for(status.name, hash_of(status.features))
        lane = self._lanes.get(status.name, "disk")
        live = self._sessions.of(status.name)
        stream = self.streams[status.name] = Stream(status, index, inbox, live, lane, now)

        def done(leftovers: Leftovers, now: float) -> None:
            if leftovers.partial.offset and VERDICTS not in stream.features:
                self._prove(stream, leftovers)  # such a source cannot ask for it
            else:
                stream.leftovers, stream.needs_ack = leftovers, True

        self._machine.submit(lane, inbox.leftovers, done)
        return stream

    def _prove(self, stream: Stream, leftovers: Leftovers) -> None:
        def done(partial: Resume, now: float) -> None:
            stream.leftovers, stream.needs_ack = leftovers._replace(partial=partial), True

        if not (stream.proving or stream.closed):
            stream.proving = True
            self._machine.submit(stream.lane, stream.inbox.prove, done)

    def close(self, stream: Stream, now: float, failure: Exception | None = None) -> None:
        if stream.closed:
            return
        stream.closed = True
        stream.inbox.interrupt()
        del self.streams[stream.name]
        self._sessions.lose(stream, for_good=bool(failure))
        close = Close(stream.id, "stream", "the sink lost contact", stream.stored)
        if failure:
            close = Close(stream.id, "source", shorten(str(failure)), stream.stored)
            text = f"refused source {stream.name}: {failure}"
            self._machine.emit("refused", now, text, logging.ERROR, source=stream.name)
        elif stream.verdicts.untold and VERDICTS not in stream.features:
            trouble = stream.verdicts.untold[0].trouble
            scope: Final = "stream" if isinstance(trouble, SendAgain) else "entry"
            close = Close(stream.id, scope, shorten(str(trouble)), stream.stored)
        self._closes[stream.id] = close
        if len(self._closes) > _REMEMBERED_CLOSES:
            self._closes.popitem(last=False)
        self._untold.append(close)

        def done(_: None, now: float) -> None:
            self._closing -= 1

        self._closing += 1
        self._machine.submit(stream.lane, stream.inbox.close, done)

    def leave(self, stream_id: int, now: float) -> None:
        if stream := self.with_id(stream_id):
            self.close(stream, now)
            # An older phy also says this of a source that it has merely lost.
            self._sessions.lose(stream, for_good=PACING in stream.features)

    def with_id(self, stream: int) -> Stream | None:
        return next((each for each in self.streams.values() if each.id == stream), None)

    def close_where(self, condition: Callable[[Stream], bool], now: float) -> None:
        for stream in list(filter(condition, self.streams.values())):
            self.close(stream, now)

    def expire(self, now: float) -> None:
        def is_gone(stream: Stream) -> bool:
            patience = MAX_ABSENCE_SECONDS if PACING in stream.features else DEAD_AFTER
            return now - stream.heard > patience

        self.close_where(is_gone, now)
        self._sessions.expire(self.streams, now)

    @property
    def has_news(self) -> bool:
        """Whether there is something to say, or a stream that has been waiting for its inbox."""
        return bool(self._untold) or any(
            stream.needs_ack or stream.blocked_since < math.inf for stream in self.streams.values()
        )

    def tell_closes(self, link: Link) -> None:
        for close in self._untold:
            link.send(close)
        self._untold.clear()

    def acknowledge(self, scheduler: Scheduler, now: float) -> None:
        self.tell_closes(scheduler.link)
        for stream in self.streams.values():
            if stream.needs_ack:
                stream.needs_ack = False
                stream.acked_at, stream.acked_generation = now, scheduler.latest
                scheduler.link.send(_ack(stream, scheduler))


def _ack(stream: Stream, scheduler: Scheduler) -> Ack:
    stored, verdict = stream.verdicts.next(stream.written)
    resume = held = None
    if stream.leftovers and not stream.length:
        resume, ids = stream.leftovers
        if ids and VERDICTS in stream.features:
            page = ids[stream.listed : stream.listed + HELD_PER_PAGE]
            held = Held(len(ids), stream.listed, b"".join(page))
    timing = Timing(min(stream.served, 3600)) if EAGER in stream.features else None
    return Ack(
        stream.id, stream.length, stored, scheduler.latest, scheduler.open_for(stream),
        stream.received + stream.inbox.checked, resume,
        features=stream.features, held=held, verdict=verdict,
        terms=scheduler.eager.terms(stream), timing=timing,
    )  # fmt: skip
