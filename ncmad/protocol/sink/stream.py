"""One source's stream at the sink: how far it is announced and written, and what it is told.

LOOKING ──the inbox has looked for leftovers──▶ OPEN ──▶ CLOSED
"""

from collections.abc import Callable
from enum import Enum, auto
from typing import Final

from msgspec import UNSET

from ncmad.errors import PeerError
from ncmad.protocol.machine import Machine
from ncmad.protocol.sink.inbox import Inbox, Leftovers, SendAgain
from ncmad.protocol.sink.live import Live
from ncmad.protocol.sink.nacks import Nacks
from ncmad.protocol.sink.reassembly import Reassembly
from ncmad.protocol.sink.unpacker import Outcome, Unpacker
from ncmad.protocol.timers import NEVER
from ncmad.protocol.wire.constants import HEARTBEAT, SILENT_AFTER
from ncmad.protocol.wire.features import abilities
from ncmad.protocol.wire.fields import shorten
from ncmad.protocol.wire.messages import HELD_PER_PAGE, Ack, Close, Held, Resume, Status, Timing

_LONGEST_SERVED = 3600.0  # the field's range
_ACK_BYTES = 400  # of a bundle with an ack, before its lists
_NUMBER_BYTES = 9  # an id or an end in those, at most
_SHORTEST_LIST = 16  # fits the smallest bundle


class State(Enum):
    LOOKING = auto()
    OPEN = auto()
    CLOSED = auto()


class Stream:
    """Its disk work runs in the worker queue `queue`."""

    def __init__(
        self, machine: Machine, status: Status, index: int, inbox: Inbox, live: Live, queue: str
    ) -> None:
        self.id, self.name, self.features = status.stream, status.name, status.features
        self.abilities = abilities(status.features)
        self.timeout = status.timeout
        """The seconds for which its source waits for the sink, or 0 if it has not said."""
        self.index, self.live, self.queue = index, live, queue
        self._machine, self._inbox = machine, inbox
        self.reassembly = Reassembly(Unpacker(inbox, live))
        self.state = State.LOOKING
        self.heard_at, self._acked_at = -NEVER, -NEVER
        self.length = self.announced = self.written = 0
        self._equations = self._listed = self._damaged = 0
        self._served = self.share = 0.0
        self._leftovers: Leftovers | None = None
        self._nacks = Nacks()
        self.needs_ack = self._is_proving = self._is_fading = False
        machine.submit(queue, inbox.leftovers, self._found)

    @property
    def closed(self) -> bool:
        return self.state is State.CLOSED

    @property
    def has_work(self) -> bool:
        return self.reassembly.in_order < self.length

    def is_responsive(self, now: float) -> bool:
        return not self.closed and now - self.heard_at <= SILENT_AFTER

    def _found(self, leftovers: Leftovers, now: float) -> None:
        if leftovers.partial.offset and not self.abilities.has_nacks:
            self._prove(leftovers)  # such a source cannot ask for it
        else:
            self._offer(leftovers)

    def _offer(self, leftovers: Leftovers) -> None:
        if not self.closed:
            self.state, self._leftovers, self.needs_ack = State.OPEN, leftovers, True

    def _prove(self, leftovers: Leftovers) -> None:
        def done(partial: Resume, now: float) -> None:
            self._offer(leftovers._replace(partial=partial))

        if not (self._is_proving or self.closed):
            self._is_proving = True
            self._machine.submit(self.queue, self._inbox.prove, done)

    def hear(self, status: Status, now: float) -> None:
        self.heard_at = now
        self.needs_ack |= status.length > self.length or now - self._acked_at >= HEARTBEAT / 2
        self.needs_ack |= self._nacks.settle(status.settled) or status.listed > self._listed
        self._listed = max(self._listed, status.listed)
        if self._leftovers:
            self.length = max(self.length, status.length)
            if status.prove:
                self._prove(self._leftovers)

    def announce(self, offset: int, length: int, backlog: int, window: int) -> None:
        """Takes the place of the next block."""
        end, written = offset + length, self._nacks.settled(self.written)
        if self.state is not State.OPEN or offset != self.announced or end - written > 2 * window:
            raise PeerError("it sent a block that does not keep to the sink's parameters")
        self.announced, self.length = end, min(max(self.length, end + backlog), 2**63 - 1)

    def note_segmented(self, end: int) -> None:
        """The sink has segmented the stream itself, up to there."""
        self.announced = end

    def note_heard(self, packets: int, is_fading: bool) -> None:
        self._equations, self._is_fading = self._equations + packets, is_fading

    def note_decoded(self, seconds: float) -> None:
        """`seconds` went by from the block's first slot."""
        self._served, self._damaged, self._is_fading = seconds, 0, False

    def note_damaged(self) -> int:
        """Returns how many blocks in a row have been."""
        self._damaged += 1
        return self._damaged

    def note_written(self, end: int, rejected: list[Outcome]) -> bool:
        """Says whether the stream can go on, which without negative acknowledgements it cannot."""
        self._nacks.untold.extend(rejected)
        self.written, self.needs_ack = end, True
        return self.abilities.has_nacks or not self._nacks.untold

    def acknowledge(self, now: float, packet_size: int) -> Ack:
        self.needs_ack, self._acked_at = False, now
        able, most = self.abilities, HELD_PER_PAGE
        if not able.streams:  # a released peer takes no fragments, so the lists must fit a packet
            most = min(most, max(_SHORTEST_LIST, (packet_size - _ACK_BYTES) // _NUMBER_BYTES))
        stored, nack = self._nacks.next(self.written, most)
        resume = held = None
        if self._leftovers and not self.length:
            resume, ids = self._leftovers
            if ids and able.has_nacks:
                page = ids[self._listed : self._listed + most]
                held = Held(len(ids), self._listed, b"".join(page))
        served, share = min(self._served, _LONGEST_SERVED), self.share or UNSET
        timing = Timing(served, share=share) if able.ignores_unknown_keys else None
        return Ack(
            self.id, self.length, stored, 0, [], self._equations + self._inbox.checked, resume,
            features=self.features, held=held, verdict=nack, timing=timing,
            unheard=self._is_fading and able.streams,
        )  # fmt: skip

    def close(self, failure: Exception | None, closed: Callable[[None, float], None]) -> Close:
        """Returns what to tell the source. `closed` is called once its files are."""
        self.state, stored = State.CLOSED, self._nacks.before_any(self.written)
        self._inbox.interrupt()
        self._machine.submit(self.queue, self._inbox.close, closed)
        if failure:
            return Close(self.id, "source", shorten(str(failure)), stored)
        if self._nacks.untold and not self.abilities.has_nacks:
            trouble = self._nacks.untold[0].trouble
            scope: Final = "stream" if isinstance(trouble, SendAgain) else "entry"
            return Close(self.id, scope, shorten(str(trouble)), stored)
        return Close(self.id, "stream", "the sink lost contact", stored)
