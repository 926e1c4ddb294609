"""The sink's streams, one for each source: how they open, are acknowledged, and close."""

import logging
from collections import OrderedDict
from collections.abc import Callable
from functools import partial

from ncmad.errors import RunError
from ncmad.limits import MAX_QUEUED_STREAMS
from ncmad.protocol.machine import DEAD_AFTER, HEARTBEAT, Machine, attempt
from ncmad.protocol.sink.scheduler import Scheduler
from ncmad.protocol.sink.stream import Stream
from ncmad.protocol.wire.entries import EntryRefused, Inbox
from ncmad.protocol.wire.link import Link
from ncmad.protocol.wire.messages import Ack, Close, Resume, Status, shorten

_REMEMBERED_CLOSES = 256
# Only the end of an entry is urgent; other acknowledgements just let the source free its blocks.
_GENERATIONS_PER_ACK = 4


class Roster:
    def __init__(self, machine: Machine, inbox_for: Callable[[str], Inbox]) -> None:
        self._machine, self._inbox_for = machine, inbox_for
        self.streams: dict[str, Stream] = {}
        self._closes: OrderedDict[int, Close] = OrderedDict()
        self._untold: list[Close] = []
        self._closing = 0

    def hear(self, status: Status, scheduler: Scheduler, now: float) -> Stream | None:
        """The open stream that the status is about, if there is or can be one."""
        stream = self.streams.get(status.name)
        if stream is None or stream.id != status.stream:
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
        stream.heard = now
        stream.needs_ack |= (
            status.length > stream.length
            or now - stream.acked_at >= HEARTBEAT / 2
            or scheduler.latest - stream.acked_generation >= _GENERATIONS_PER_ACK
        )
        if stream.resume:
            stream.length = max(stream.length, status.length)
        return stream

    def _open(self, status: Status, index: int, now: float) -> Stream:
        inbox = self._inbox_for(status.name)
        stream = self.streams[status.name] = Stream(status.stream, status.name, index, inbox, now)

        def done(result: Resume | RunError, now: float) -> None:
            if isinstance(result, RunError):
                self.close(stream, now, result)
            else:
                stream.resume, stream.needs_ack = result, True

        self._machine.submit(stream.lane, partial(attempt, inbox.resume), done)
        return stream

    def close(self, stream: Stream, now: float, failure: Exception | None = None) -> None:
        if stream.closed:
            return
        stream.closed = True
        del self.streams[stream.name]
        close = Close(stream.id, "stream", "the sink lost contact", stream.stored)
        if failure:
            reason = shorten(str(failure))
            refused = isinstance(failure, EntryRefused)
            close = Close(stream.id, "entry" if refused else "source", reason, stream.stored)
            text = f"refused source {stream.name}: {failure}"
            self._machine.emit("refused", now, text, logging.ERROR, source=stream.name)
        self._closes[stream.id] = close
        if len(self._closes) > _REMEMBERED_CLOSES:
            self._closes.popitem(last=False)
        self._untold.append(close)

        def done(_: None, now: float) -> None:
            self._closing -= 1

        self._closing += 1
        self._machine.submit(stream.lane, stream.inbox.close, done)

    def close_where(self, condition: Callable[[Stream], bool], now: float) -> None:
        for stream in list(filter(condition, self.streams.values())):
            self.close(stream, now)

    def expire(self, now: float) -> None:
        self.close_where(lambda stream: now - stream.heard > DEAD_AFTER, now)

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
                resume = None if stream.length else stream.resume
                progress = stream.stored, scheduler.latest, scheduler.open_for(stream)
                scheduler.link.send(
                    Ack(stream.id, stream.length, *progress, stream.received, resume)
                )
