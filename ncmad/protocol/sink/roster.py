"""The sink's streams, one for each source: how they open and close."""

import logging
from collections import OrderedDict
from collections.abc import Callable

from ncmad.limits import MAX_ABSENCE_SECONDS, MAX_DISK_THREADS, MAX_QUEUED_STREAMS
from ncmad.protocol.events import Refused
from ncmad.protocol.machine import Machine
from ncmad.protocol.sink.inbox import InboxFor
from ncmad.protocol.sink.outlets import Outlets
from ncmad.protocol.sink.sessions import Sessions
from ncmad.protocol.sink.stream import Stream
from ncmad.protocol.transport.connection import Connection
from ncmad.protocol.wire.constants import DEAD_AFTER
from ncmad.protocol.wire.features import abilities
from ncmad.protocol.wire.messages import Close, Status

_REMEMBERED_CLOSES = 256  # so that a source that missed its `close` hears the same reason again


class Roster:
    def __init__(self, machine: Machine, inbox_for: InboxFor, outlets: Outlets) -> None:
        self._machine, self._inbox_for = machine, inbox_for
        self._sessions = Sessions(machine, outlets)
        self.streams: dict[str, Stream] = {}
        self._closes: OrderedDict[int, Close] = OrderedDict()
        self._untold: list[Close] = []
        self._queues: dict[str, str] = {}
        self._closing = 0
        self.closed_count = 0

    def hear(self, status: Status, index: int, now: float) -> Stream | None:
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
            stream = self.streams[status.name] = self._open(status, index)
        stream.hear(status, now)
        return stream

    def _open(self, status: Status, index: int) -> Stream:
        # By name, so that a new stream's disk work waits for that of the one it replaces.
        if len(self._queues) < MAX_DISK_THREADS:
            self._queues.setdefault(status.name, f"disk-{len(self._queues)}")
        inbox = self._inbox_for(status.name, abilities(status.features).new_hasher)
        live, queue = self._sessions.of(status.name), self._queues.get(status.name, "disk")
        return Stream(self._machine, status, index, inbox, live, queue)

    def close(self, stream: Stream, now: float, failure: Exception | None = None) -> None:
        if stream.closed:
            return

        def done(_: None, now: float) -> None:
            self._closing -= 1

        self._closing += 1
        self.closed_count += 1
        close = self._closes[stream.id] = stream.close(failure, done)
        del self.streams[stream.name]
        self._sessions.lose(stream, for_good=bool(failure))
        if failure:
            text = f"refused source {stream.name}: {failure}"
            self._machine.emit(Refused(now, text, logging.ERROR, source=stream.name))
        if len(self._closes) > _REMEMBERED_CLOSES:
            self._closes.popitem(last=False)
        self._untold.append(close)

    def leave(self, stream_id: int, now: float) -> None:
        if stream := self.with_id(stream_id):
            self.close(stream, now)
            # A version 1 phy also says this of a source that it has merely lost.
            self._sessions.lose(stream, for_good=stream.abilities.is_reliable)

    def with_id(self, stream: int) -> Stream | None:
        for each in self.streams.values():
            if each.id == stream:
                return each
        return None

    def close_where(self, condition: Callable[[Stream], bool], now: float) -> None:
        for stream in list(filter(condition, self.streams.values())):
            self.close(stream, now)

    def expire(self, has_phy: bool, now: float) -> None:
        def is_gone(stream: Stream) -> bool:
            timeout = MAX_ABSENCE_SECONDS if stream.abilities.is_reliable else DEAD_AFTER
            return now - stream.heard_at > timeout

        self.close_where(is_gone, now)
        self._sessions.expire(self.streams, has_phy, now)

    def tell_closes(self, connection: Connection) -> None:
        for close in self._untold:
            connection.send(close)
        self._untold.clear()
