"""What an application hands to a source as it goes: datagrams, or standard input."""

import os
import select
import time
from contextlib import suppress

from ncmad.daemon.fifos import enlarge, unread_bytes, wait_for
from ncmad.daemon.host import Host, Observer
from ncmad.daemon.plain import PlainSocket
from ncmad.errors import RunError
from ncmad.protocol.machine import Event
from ncmad.protocol.source.inlet import DatagramSource
from ncmad.protocol.source.live import PipeSource

_CHUNK_BYTES, _MOMENT = 1 << 19, 0.1
# While this much is on its way anyhow, a read waits a little for more, to make fewer entries.
_BUSY_ENTRIES, _GATHER_SECONDS = 4, 0.002


class Inlet(Observer):
    def __init__(self, host: Host, source: DatagramSource, port: PlainSocket) -> None:
        self._host, self._source, self._port = host, source, port
        self._overflowed = 0
        port.watch(self._read)

    def _read(self) -> None:
        now = time.monotonic()
        for datagram, _ in self._port.receive():
            self._source.take(datagram, now)
        self._host.pump()

    def tick(self, now: float) -> None:
        if more := self._port.overflowed() - self._overflowed:
            self._source.drops["overload"] += more
            self._overflowed += more

    def close(self, now: float) -> None:
        self._port.close()


class StreamReader(Observer):
    """Reads only while the source has room, so that the writer waits for the channel."""

    def __init__(self, source: PipeSource, descriptor: int) -> None:
        self._source, self._descriptor = source, descriptor
        self._is_reading = False
        enlarge(descriptor)

    def event(self, event: Event) -> None:
        self._read_on()

    def tick(self, now: float) -> None:
        self._read_on()

    def _read_on(self) -> None:
        source = self._source
        if source.lasting and source.has_room and not (self._is_reading or source.finished):
            self._is_reading, gathers = True, len(source.outbox) >= _BUSY_ENTRIES
            source.submit("input", lambda: self._read(gathers), self._take)

    def _read(self, gathers: bool) -> tuple[bytes, float] | OSError | None:
        """None if nothing has come yet. A read that blocked would hold up the exit."""
        try:
            with suppress(BlockingIOError):
                if wait_for(self._descriptor, select.POLLIN, _MOMENT):
                    arrived = time.monotonic()
                    if gathers and 0 < self._unread() < _CHUNK_BYTES:
                        time.sleep(_GATHER_SECONDS)
                    return os.read(self._descriptor, _CHUNK_BYTES), arrived
        except OSError as error:
            return error
        return None

    def _unread(self) -> int:
        try:
            return unread_bytes(self._descriptor)
        except OSError:  # a device that cannot tell
            return 0

    def _take(self, result: tuple[bytes, float] | OSError | None, now: float) -> None:
        self._is_reading = False
        if isinstance(result, OSError):
            self._source.fail(RunError(f"cannot read standard input: {result.strerror}"))
        elif result and result[0]:
            self._source.write(*result)
        elif result:
            self._source.end(now)
        self._read_on()
