"""When to read a socket: on every arrival, or during a fast, paced stream every few milliseconds.

A turn of the event loop for each small burst would cost more than decoding it. Network cards
moderate their interrupts for the same reason.
"""

import asyncio
import socket
import time
from collections.abc import Callable

_PAUSE, _LONG_PAUSE = 0.002, 0.004
# In bytes a second, and reads in a row. Messages and slow links are read at once.
_FAST, _VERY_FAST, _STREAK = 5e6, 5e7, 8
_LARGE_READ = 1 << 20


class Moderator:
    """`read` leads to a call of `note`, and `buffer` is what the socket holds."""

    def __init__(self, source: socket.socket, read: Callable[[], None], buffer: int) -> None:
        self._loop, self._socket, self._read = asyncio.get_running_loop(), source, read
        self._most = min(buffer // 8, _LARGE_READ)
        self._read_at, self._streak = 0.0, 0
        self._size, self._drained = 0, True
        self._timer: asyncio.TimerHandle | None = None
        self._loop.add_reader(source, self._turn)

    def note(self, size: int, drained: bool) -> None:
        self._size, self._drained = size, drained

    def _turn(self) -> None:
        now = time.monotonic()
        self._read()
        size = self._size
        rate, self._read_at = size / max(now - self._read_at, 1e-6), now
        suits = self._drained and rate > _FAST and max(size, rate * _PAUSE) < self._most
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
