"""When to read a socket: on every arrival, or during a fast, paced stream every few milliseconds.

A turn of the event loop for each small burst would cost more than decoding it. Network cards
moderate their interrupts for the same reason. Messages are read at once, however many there are:
they come with a bundle to every few packets.
"""

import asyncio
import socket
import time
from collections.abc import Callable
from typing import Any

from ncmad.daemon._datagrams import Receiver

_PAUSE = 0.002  # seconds; as long as a transport ACK may wait anyway
_LONG_PAUSE = 0.004  # for a very fast stream, whose sender plans further ahead
_FAST = 5e6  # bytes a second; a slower link leaves time for a turn at each arrival
_VERY_FAST = 5e7
_STREAK = 8  # fast reads in a row, which one burst does not make
_BULK_BYTES = 24_000  # for each bundle; more than a few messages have
_KEPT = 0.9  # the weight of earlier reads in that ratio
_LARGE_READ = 1 << 20  # bytes; a turn of the loop costs little beside these


class Moderator:
    """`read` reads from the socket's `receiver`, and `buffer` is what the socket holds."""

    def __init__(
        self,
        source: socket.socket,
        receiver: "Receiver[Any]",
        read: Callable[[], None],
        buffer: int,
    ) -> None:
        self._loop, self._socket, self._read = asyncio.get_running_loop(), source, read
        self._receiver = receiver
        self._most = min(buffer // 8, _LARGE_READ)
        self._read_at, self._streak = 0.0, 0
        self._bulk = 0.0
        """Recent bytes, less `_BULK_BYTES` for each bundle."""
        self._timer: asyncio.TimerHandle | None = None
        self._loop.add_reader(source, self._turn)

    def _turn(self) -> None:
        now, receiver = time.monotonic(), self._receiver
        receiver.size = receiver.bundles = 0
        self._read()
        size, seconds, self._read_at = receiver.size, now - self._read_at, now
        self._bulk = _KEPT * self._bulk + size - receiver.bundles * _BULK_BYTES
        rate = size / max(seconds, 1e-6) if self._bulk > 0 else 0
        suits = rate > _FAST and receiver.drained and max(size, rate * _PAUSE) < self._most
        self._streak = self._streak + 1 if suits else 0
        if self._streak >= _STREAK:
            if not self._timer:
                self._loop.remove_reader(self._socket)
            is_long = _VERY_FAST < rate < self._most / _LONG_PAUSE
            self._timer = self._loop.call_later(_LONG_PAUSE if is_long else _PAUSE, self._turn)
        elif self._timer:
            self._timer = None
            self._loop.add_reader(self._socket, self._turn)

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._loop.remove_reader(self._socket)
