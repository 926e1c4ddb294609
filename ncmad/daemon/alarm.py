"""A timer finer than the event loops' own, which count whole milliseconds."""

import asyncio
import math
import os
import time
from collections.abc import Callable

from ncmad.daemon._datagrams import open_timer, set_timer


class Alarm:
    def __init__(self, ring: Callable[[], None]) -> None:
        self._loop, self._ring = asyncio.get_running_loop(), ring
        self._at, self._closed = math.inf, False
        self._handle: asyncio.Handle | None = None
        self._timer, self._timer_at = open_timer(), math.inf
        if self._timer >= 0:
            self._loop.add_reader(self._timer, self._expired)

    def set(self, at: float, now: float) -> None:
        if self._closed or at == self._at:
            return
        if self._handle and self._at <= now and at <= now:  # a busy loop must not put it off
            return
        self._at = at
        if self._handle:
            self._handle.cancel()
        if at <= now:
            self._handle = self._loop.call_soon(self._rang)
        elif self._timer >= 0:
            self._timer_at = at
            set_timer(self._timer, max(at - now, 1e-6) if at < math.inf else 0)
        else:  # a shorter one would spin
            self._handle = self._loop.call_later(max(at - now, 0.001), self._rang)

    def _expired(self) -> None:
        """Setting the timer clears it as well as a read does, and the ring usually sets it."""
        if (at := self._timer_at) > time.monotonic():  # it has been set again
            return
        self._timer_at = -math.inf
        try:
            if at == self._at:
                self._rang()
        finally:
            if self._timer_at == -math.inf and not self._closed:
                set_timer(self._timer, 0)

    def _rang(self) -> None:
        self._at, self._handle = math.inf, None
        self._ring()

    def close(self) -> None:
        self._closed = True
        if self._handle:
            self._handle.cancel()
        if self._timer >= 0:
            self._loop.remove_reader(self._timer)
            os.close(self._timer)
