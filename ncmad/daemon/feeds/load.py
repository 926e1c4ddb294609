"""Drives generated messages by the real clock."""

import math

from ncmad.daemon.feeds.arrivals import Load
from ncmad.daemon.feeds.messages import MessageFeed
from ncmad.daemon.waiting import LONGEST_STEP
from ncmad.protocol.events import Ready
from ncmad.protocol.source.producer import Owner, Producer

_LEAST_PAUSE = 0.0002  # seconds between wake-ups, however high the rate


class LoadGenerator(Producer):
    """The schedule only pauses while the process is stopped.

    Time zero is when the source connects. With `shares_zero`, it then says that it is ready, and
    waits for `start`.
    """

    def __init__(self, load: Load, shares_zero: bool = False) -> None:
        self._load, self._shares_zero = load, shares_zero
        self._is_ready = False
        self._due = self._wake_at = math.inf

    def attach(self, source: Owner) -> None:
        super().attach(source)
        self._feed = MessageFeed(source, self._load)

    def start(self, zero: float) -> None:
        self._feed.zero = self._due = self._wake_at = zero

    def advance(self, now: float) -> float:
        if not self._is_ready and self._source.connected:
            self._is_ready = True
            if self._shares_zero:
                self._source.emit(Ready(now))
            else:
                self.start(now)
        if now >= self._due:
            if now - self._wake_at > LONGEST_STEP:
                self._feed.zero += now - self._wake_at
            self._due = self._feed.offer_due(now)
            # The next block would not be made any sooner, so its messages share one wake-up.
            segmenter = self._source.stream.sender.segmenter
            pause = max(_LEAST_PAUSE, segmenter.pause if segmenter else 0)
            self._wake_at = max(self._due, now + pause)
        return self._wake_at if self._source.outbox else self._due
