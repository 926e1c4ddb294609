"""What source, phy and sink have in common.

Datagrams and the time go in. Datagrams, jobs, events and the next deadline come out. Anything that
may block or take long is a job, for the adapter to run off the event loop.
"""

import logging
import os
from abc import ABC, abstractmethod
from array import array
from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias, TypeVar

from ncmad.arrays import Bytes
from ncmad.errors import RunError
from ncmad.limits import MAX_REMEMBERED_TROUBLES

Peer: TypeAlias = Hashable
Entropy: TypeAlias = Callable[[int], bytes]
UPSTREAM: Peer = "upstream"
"""The peer that a machine dials: a source's phy, or a phy's sink."""

HEARTBEAT = 0.2
SILENT_AFTER = 3.5 * HEARTBEAT
DEAD_AFTER = 3.0

Result = TypeVar("Result")


class Pace(NamedTuple):
    """Send `together` datagrams at the time `at`, and as many again after each `gap`."""

    at: float
    gap: float
    together: int
    late: "array[float] | None" = None
    """The adapter notes here how late each send was, lest that be taken for a link's delay."""


class Transmit(NamedTuple):
    """They leave in order, and without a pace at once."""

    peer: Peer
    datagrams: Bytes
    pace: Pace | None = None


class Job(NamedTuple):
    """`work` runs on another thread, in order within its lane; `done` then gets its result."""

    lane: str
    work: Callable[[], Any]
    done: Callable[[Any, float], None]


def attempt(work: Callable[[], Result]) -> Result | RunError:
    """For a job whose failure is a result, not the end of the daemon."""
    try:
        return work()
    except RunError as error:
        return error


@dataclass(frozen=True)
class Event:
    kind: str
    time: float
    text: str = ""
    level: int = logging.INFO
    fields: dict[str, Any] = field(default_factory=dict)


class Machine(ABC):
    def __init__(self, key: bytes | None, entropy: Entropy = os.urandom) -> None:
        self.key, self.entropy = key, entropy
        self.transmits: list[Transmit] = []
        self.jobs: list[Job] = []
        self.events: list[Event] = []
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

    def random_id(self) -> int:
        return int.from_bytes(self.entropy(8)) >> 1

    def emit(
        self, kind: str, now: float, text: str = "", level: int = logging.INFO, **fields: Any
    ) -> None:
        self.events.append(Event(kind, now, text, level, fields))

    def submit(
        self, lane: str, work: Callable[[], Result], done: Callable[[Result, float], None]
    ) -> None:
        def finished(result: Result, now: float) -> None:
            self._unfinished[lane] -= 1
            done(result, now)

        self._unfinished[lane] += 1
        self.jobs.append(Job(lane, work, finished))

    def perform(
        self,
        at_once: bool,
        lane: str,
        work: Callable[[], Result],
        done: Callable[[Result, float], None],
        now: float,
    ) -> None:
        """Spares short work the way to another thread and back."""
        if at_once:
            done(work(), now)
        else:
            self.submit(lane, work, done)

    def is_idle(self, lane: str) -> bool:
        """If so, work that is short and cannot block may be done at once, and stays in order."""
        return not self._unfinished[lane]

    def fail(self, failure: Exception) -> None:
        self.failure, self.finished = self.failure or failure, True


class RoundTrip:
    """A smoothed round-trip time, after RFC 6298."""

    def __init__(self) -> None:
        self.mean, self._deviation, self._sampled = 0.02, 0.01, False

    def sample(self, seconds: float) -> None:
        seconds = max(seconds, 0)
        if not self._sampled:
            self.mean, self._deviation, self._sampled = seconds, seconds / 4, True
        self._deviation += (abs(seconds - self.mean) - self._deviation) / 4
        self.mean += (seconds - self.mean) / 8

    @property
    def high(self) -> float:
        return self.mean + 4 * self._deviation

    @property
    def timeout(self) -> float:
        # The floor covers a peer that is waiting for a busy processor.
        return min(self.high + 0.02, DEAD_AFTER / 2)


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
