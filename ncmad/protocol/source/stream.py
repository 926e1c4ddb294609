"""One stream of a source. Whenever it is lost, the source starts another.

OPENING ──the first ack──▶ RESUMING ──the sink's leftovers are settled──▶ SENDING
"""

from collections.abc import Callable
from enum import Enum, auto

from msgspec.structs import replace

from ncmad.errors import PeerError, RunError
from ncmad.protocol.compat.granted_source import GrantedSource
from ncmad.protocol.machine import Machine
from ncmad.protocol.source.blocks import Sender, Streaming
from ncmad.protocol.source.outbox import Outbox
from ncmad.protocol.source.resumption import Resumption
from ncmad.protocol.source.tally import Tally
from ncmad.protocol.timers import NEVER
from ncmad.protocol.transport.connection import Connection
from ncmad.protocol.wire.blocks import Parameters
from ncmad.protocol.wire.features import abilities
from ncmad.protocol.wire.grants import Block
from ncmad.protocol.wire.messages import Ack, Status


class State(Enum):
    OPENING = auto()
    RESUMING = auto()
    SENDING = auto()


class Stream:
    """`failed` hears why a block could not be read."""

    def __init__(
        self,
        machine: Machine,
        outbox: Outbox,
        tally: Tally,
        failed: Callable[[RunError, float], None],
    ) -> None:
        self._outbox, self._tally = outbox, tally
        self.id, self.state = machine.random_id(), State.OPENING
        self._sender_arguments = machine, self.id, outbox, failed
        self.sender: Sender = GrantedSource(*self._sender_arguments)
        self._resumption = Resumption(machine, outbox, tally.is_trusted)
        self._abilities = abilities(())
        self._has_news = False
        self.stored = self._received = 0

    @property
    def outlasts_connection(self) -> bool:
        return self._abilities.is_reliable and self._outbox.length > 0

    @property
    def is_reading(self) -> bool:
        return self._resumption.hashing or self.sender.is_reading

    @property
    def has_news(self) -> bool:
        return self._has_news or self.sender.has_news

    def hear(self, ack: Ack, connection: Connection, now: float) -> bool:
        """Takes all but `stored` and the negative acknowledgement. Says if it shows progress."""
        if self.state is State.OPENING:
            self.state, self._abilities = State.RESUMING, abilities(ack.features)
            self._outbox.spool.follow(self._abilities)
            if self._abilities.streams:
                self._stream_blocks()
        self.sender.hear(ack, connection, now)
        has_received, self._received = (
            ack.received > self._received,
            max(ack.received, self._received),
        )
        has_listed = self._resumption.hear(ack)
        self._has_news |= has_listed
        return has_received or has_listed

    def take(self, message: Parameters | Block, now: float) -> None:
        if self.state is State.OPENING and isinstance(message, Parameters):
            self._stream_blocks()
        self.sender.take(message, now)

    def _stream_blocks(self) -> None:
        if not isinstance(self.sender, Streaming):
            self.sender = Streaming(*self._sender_arguments)

    def note_stored(self, stored: int) -> bool:
        """Says whether it is more than before."""
        if stored > self._outbox.length:
            raise PeerError("an acknowledgement past the end of the stream")
        before, self.stored = self.stored, max(self.stored, stored)
        return stored > before

    def advance(self, now: float) -> float:
        if not self._resumption.is_finished:
            wanted_proof = self._resumption.wants_proof
            self._resumption.advance(now)
            self._has_news |= self._resumption.wants_proof > wanted_proof
            if not self._resumption.is_over:
                return NEVER
        self.state = State.SENDING
        self._outbox.place(self._tally.slot)
        return self.sender.advance(now)

    def status(self, name: str, instance: int, connection: Connection) -> Status:
        self._has_news = False
        status = self.sender.complete(Status(name, instance, self.id, self._outbox.length, []))
        if not connection.abilities.ignores_unknown_keys:
            return status
        return replace(
            status, settled=self.stored, listed=self._resumption.listed,
            prove=self._resumption.wants_proof, **connection.limit._asdict(),
        )  # fmt: skip

    def close(self) -> None:
        self._resumption.cancelled = True
        self.sender.close()
