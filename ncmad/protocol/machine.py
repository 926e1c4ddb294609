"""What source, phy and sink have in common.

Datagrams and the time go in. Datagrams, jobs, events and the next deadline come out. Anything that
may block or take long is a job, for the adapter to run off the event loop.
"""

import os
from abc import ABC, abstractmethod
from array import array
from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeAlias, TypeVar

from ncmad.arrays import Bytes
from ncmad.errors import RunError
from ncmad.limits import MAX_REMEMBERED_TROUBLES
from ncmad.protocol.events import Event

Peer: TypeAlias = Hashable
Entropy: TypeAlias = Callable[[int], bytes]
UPSTREAM: Peer = "upstream"
"""The peer that a machine connects to: a source's phy, or a phy's sink."""

Result = TypeVar("Result")


class Pace(NamedTuple):
    """Send `together` datagrams at the time `at`, and as many again after each `gap`."""

    at: float
    gap: float
    together: int
    late: "array[float] | None" = None
    """The adapter notes here how late each send was, lest that be taken for a link's delay."""
    joins: bool = False
    """Whether this one datagram can end the last send of the transmit before it. It then has the
    same peer and time, and is no longer than those datagrams, as GSO requires."""


class Transmit(NamedTuple):
    """They leave in order, and without a pace at once."""

    peer: Peer
    datagrams: Bytes
    pace: Pace | None = None


def joined(transmits: list[Transmit]) -> list[tuple[Peer, Bytes, Pace | None, Transmit | None]]:
    """Gives each transmit with the one that joins it, if any does."""
    found: list[tuple[Peer, Bytes, Pace | None, Transmit | None]] = []
    for each in transmits:
        peer, datagrams, pace = each
        if pace and pace.joins:
            peer, datagrams, pace, _ = found.pop()
            found.append((peer, datagrams, pace, each))
        else:
            found.append((peer, datagrams, pace, None))
    return found


class Job(NamedTuple):
    """`work` runs on the thread of its worker queue, in order; `done` then gets its result."""

    queue: str
    work: Callable[[], Any]
    done: Callable[[Any, float], None]


def attempt(work: Callable[[], Result]) -> Result | RunError:
    """For a job whose failure is a result, not the end of the daemon."""
    try:
        return work()
    except RunError as error:
        return error


class Machine(ABC):
    def __init__(self, key: bytes | None, entropy: Entropy = os.urandom) -> None:
        self.key, self.entropy = key, entropy
        self.transmits: list[Transmit] = []
        self.jobs: list[Job] = []
        self.events: list[Event] = []
        self.afterwards: list[Callable[[], None]] = []
        """Bookkeeping that no answer waits for. The adapter calls these once it has sent."""
        self.drops: Counter[str] = Counter()
        self.send_error = ""
        """Set by the adapter, for as long as the system refuses to send to the upstream peer."""
        self.waited = 0.0
        """Set by the adapter: how long the datagrams now being received waited in their socket."""
        self._unfinished: Counter[str] = Counter()
        self.packets_sent = 0
        self.finished = False
        self.failure: Exception | None = None

    @abstractmethod
    def receive(self, datagrams: Bytes, peer: Peer, now: float) -> None:
        """Takes equal-sized datagrams from one peer. It may change them, and keeps no view."""

    @abstractmethod
    def advance(self, now: float) -> float:
        """Does what is due, and returns when to call again. Call it after every input too."""

    @abstractmethod
    def stop(self, now: float) -> None:
        """Says goodbye to the peers."""

    @abstractmethod
    def totals(self) -> dict[str, Any]:
        """Counters since the start, for metrics and records."""

    def catch_up(self) -> None:
        while self.afterwards:
            self.afterwards.pop()()

    def random_id(self) -> int:
        return int.from_bytes(self.entropy(8)) >> 1

    def emit(self, event: Event) -> None:
        self.events.append(event)

    def submit(
        self, queue: str, work: Callable[[], Result], done: Callable[[Result, float], None]
    ) -> None:
        def finished(result: Result, now: float) -> None:
            self._unfinished[queue] -= 1
            done(result, now)

        self._unfinished[queue] += 1
        self.jobs.append(Job(queue, work, finished))

    def perform(
        self,
        at_once: bool,
        queue: str,
        work: Callable[[], Result],
        done: Callable[[Result, float], None],
        now: float,
    ) -> None:
        """Spares short work the way to another thread and back."""
        if at_once:
            done(work(), now)
        else:
            self.submit(queue, work, done)

    def is_idle(self, queue: str) -> bool:
        """If so, work that is short and cannot block may be done at once, and stays in order."""
        return not self._unfinished[queue]

    def fail(self, failure: Exception) -> None:
        self.failure, self.finished = self.failure or failure, True


class Recent:
    """Remembers what was said lately, so that a trouble which is met again is logged once."""

    def __init__(self) -> None:
        self._said: OrderedDict[int, int] = OrderedDict()

    def is_news(self, subject: Hashable, text: str) -> bool:
        before = self._said.pop(hash(subject), None)
        self._said[hash(subject)] = hash(text)
        if len(self._said) > MAX_REMEMBERED_TROUBLES:
            self._said.popitem(last=False)
        return before != hash(text)

    def forget(self, subject: Hashable) -> None:
        self._said.pop(hash(subject), None)
