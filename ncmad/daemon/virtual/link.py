"""One direction of a simulated link: a policer, a drop-tail queue, a rate, loss and a delay.

Each may be changed while it runs.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ncmad.arrays import Bytes

_HEADER_BYTES = 42  # Ethernet, IPv4 and UDP
_COALESCING_SECONDS = 3e-4  # datagrams this close together arrive in one read, as with GRO


@dataclass
class Policer:
    """A token bucket that drops what exceeds it, and has no queue. Links may share one."""

    megabits: float
    bucket: float
    """Bytes."""
    passed: int = 0
    dropped: int = 0
    _spent: float = 0
    _at: float = 0

    def admit(self, count: int, size: int, now: float) -> int:
        """How many of these datagrams pass."""
        self._spent = max(0, self._spent - (now - self._at) * self.megabits / 8e-6)
        passing = max(0, min(count, int((self.bucket - self._spent) / size)))
        self._spent, self._at = self._spent + passing * size, now
        self.passed, self.dropped = self.passed + passing, self.dropped + count - passing
        return passing


@dataclass
class Link:
    megabits: float = math.inf
    queue: float = math.inf
    """Bytes. A burst that does not fit is dropped whole, as a kernel's queue does."""
    loss: float = 0
    bursts: bool = False
    """Whether loss takes all datagrams of a send, and not single ones."""
    delay: float = 0
    """Seconds, beside the network's own. After a step down, datagrams overtake earlier ones."""
    policer: Policer | None = None
    free_at: float = 0
    carried: int = 0
    overflowed: int = 0
    _lost_send: bool = False

    def waiting(self, now: float) -> float:
        """The seconds that a datagram would now spend in the queue."""
        return max(0, self.free_at - now)

    def carry(
        self, datagrams: Bytes, now: float, chance: Callable[[], float], is_tail: bool = False
    ) -> Iterator[tuple[Bytes, float]]:
        """Yields runs of the datagrams that get through, with the time at which they do.

        A tail ends the send before it, and is lost with that.
        """
        self._lost_send &= is_tail
        size, byte_time = datagrams.shape[1] + _HEADER_BYTES, 8e-6 / self.megabits
        if self.policer:
            datagrams = datagrams[: self.policer.admit(len(datagrams), size, now)]
            if not len(datagrams):
                return
        each = size * byte_time
        if each and self.waiting(now) + len(datagrams) * each > self.queue * byte_time:
            self.overflowed += len(datagrams)
            self._lost_send = True
            return
        start = max(now, self.free_at)
        self.free_at, self.carried = start + len(datagrams) * each, self.carried + len(datagrams)
        self._lost_send |= self.bursts and not is_tail and chance() < self.loss
        if self._lost_send:
            return
        step = max(1, int(_COALESCING_SECONDS / each)) if each else len(datagrams)
        for first in range(0, len(datagrams), step):
            run = datagrams[first : first + step]
            leaves = start + (first + len(run)) * each
            if self.loss and not self.bursts:
                run = run[[chance() >= self.loss for _ in run]]
            if len(run):
                yield run, leaves + self.delay
