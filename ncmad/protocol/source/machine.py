"""The source: sends its producer's entries as one stream, and learns how each of them ended.

A stream outlives its connection if the sink allows it. Whenever the stream is lost the source
starts a new one, from what the sink proves to have.
"""

import logging
import math
import os
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from msgspec.structs import replace

from ncmad.arrays import Bytes
from ncmad.errors import PeerError, RunError
from ncmad.limits import MAX_PIPE_ABSENCE_SECONDS
from ncmad.protocol.events import Recovered, Waiting
from ncmad.protocol.machine import Entropy, Machine, Peer, attempt
from ncmad.protocol.small_mtu import TO_THE_PHY, TO_THE_SINK, MtuWarning
from ncmad.protocol.source.outbox import Outbox
from ncmad.protocol.source.producer import Producer
from ncmad.protocol.source.spool import SKIPPED_BYTES, Entry
from ncmad.protocol.source.stream import Stream
from ncmad.protocol.source.tally import Tally
from ncmad.protocol.source.timeout import StallTimer
from ncmad.protocol.timers import NEVER, Timer, Timers
from ncmad.protocol.transport.connection import Connection
from ncmad.protocol.transport.handshake import Initiator
from ncmad.protocol.wire.blocks import Ask, Parameters
from ncmad.protocol.wire.constants import HEARTBEAT
from ncmad.protocol.wire.features import FEATURES, abilities
from ncmad.protocol.wire.fields import Features
from ncmad.protocol.wire.grants import Block
from ncmad.protocol.wire.messages import Ack, Bye, Close, Message, Nack, Status, Wait


class Source(Machine):
    """With `lasting`, it waits for more entries instead of finishing, and outlives failures.

    With `outlasts_fades`, the timeout stands still while only the channel holds it up.
    """

    def __init__(
        self,
        name: str,
        timeout: float = NEVER,
        lasting: bool = False,
        key: bytes | None = None,
        entropy: Entropy = os.urandom,
        features: Features = FEATURES,
        producer: Producer | None = None,
        outlasts_fades: bool = False,
    ) -> None:
        super().__init__(key, entropy)
        self.name, self._timeout, self._outlasts_fades = name, timeout, outlasts_fades
        self.producer = producer or Producer()
        self.lasting = lasting or bool(self.producer.live_kind)
        self._instance = self.random_id()
        self._initiator = Initiator(self, features)
        self._connection: Connection | None = None
        self.outbox = Outbox()
        self.tally, self._stall = Tally(self, name, self.outbox), StallTimer()
        self._timers = Timers(Timer.STATUS, Timer.ENTRY_CHECK)
        self._first_hop = MtuWarning(self, TO_THE_PHY)
        self._second_hop = MtuWarning(self, TO_THE_SINK)
        self._bytes_offered = 0
        self.connected = False
        self.stream = Stream(self, self.outbox, self.tally, self._unreadable)
        self.producer.attach(self)

    def _restart_stream(self) -> None:
        self.submit("disk", self.outbox.spool.close, lambda *_: None)
        self.stream.close()
        self.producer.stream_lost()
        self.outbox.rewind()
        self.stream = Stream(self, self.outbox, self.tally, self._unreadable)
        self._timers.expire(Timer.STATUS)

    def offer(self, entries: Iterable[Entry], now: float) -> None:
        for entry in entries:
            self._bytes_offered += entry.size
            self.outbox.offer(entry, now)

    def pass_over(self, name: bytes, reason: str, now: float) -> None:
        """Reports something that cannot even be offered. The rest is sent, and the run fails."""
        self.tally.failed(name, reason, now)

    def receive(self, datagrams: Bytes, peer: Peer, now: float) -> None:
        for connection, item in self._initiator.receive(datagrams, now):
            try:
                self._handle(connection, item, now)
            except PeerError:
                self.drops["protocol"] += 1

    def _handle(self, connection: Connection, item: Message | Bytes, now: float) -> None:
        match item:
            case Ask():
                self.stream.sender.answer(connection, item, now)
                self._stall.asked()
            case Ack() | Parameters() | Block() | Close() if item.stream != self.stream.id:
                self.drops["stale"] += 1
            case Ack():
                if self.producer.accepts_peers(connection.abilities, abilities(item.features)):
                    self._acknowledged(item, connection, now)
            case Parameters() | Block():
                self.stream.take(item, now)
            case Close():
                self._closed(item, now)
            case Wait():
                self._stall.excuse(item.reason)
            case Bye(fatal=True):
                self.fail(RunError(f"source {self.name} was refused: {item.reason}"))
            case Bye():
                connection.closed = True
                self._stall.dismissed(item.reason)
            case np.ndarray() if connection.abilities.carries_ip:
                for body in item:
                    self.producer.returned(body.tobytes())
            case _:
                raise PeerError("not a message for a source")

    def _unreadable(self, failure: RunError, now: float) -> None:
        self._give_up_on(self.outbox.spool.current, str(failure), now)

    def _acknowledged(self, ack: Ack, connection: Connection, now: float) -> None:
        if not self.connected:  # delay leaves out the time that the daemons took to start
            self.connected, self.outbox.offered = True, dict.fromkeys(self.outbox.offered, now)
        self.tally.hear(ack)
        self.outbox.note_slot(ack)
        if ack.verdict:
            self._rejected(ack.verdict)
        self._note_stored(ack.stored, now)
        self._first_hop.watch(connection.fitting_size, now)
        self._second_hop.watch(ack.fits, now)
        self._stall.small_mtu = self._first_hop.text or self._second_hop.text
        may_be_reader = self.producer.waits_for_reader and not self._stall.small_mtu
        if self.stream.hear(ack, connection, now) or may_be_reader:
            self._stall.progress()
        self._stall.contact(self.stream.sender.has_blocks, ack.unheard)
        placed = self.outbox.oldest
        if ack.verdict and placed and placed.trouble and placed.end - ack.stored > SKIPPED_BYTES:
            self.producer.ended(placed, now)
            self._restart_stream()

    def _rejected(self, nack: Nack) -> None:
        for end in nack.ends:
            if (placed := self.outbox.ending_at(end)) and not placed.trouble:
                said = "at the sink" if nack.again else "the sink refused"
                placed.trouble, placed.again = f"{said}: {nack.reason}", nack.again

    def _note_stored(self, stored: int, now: float) -> None:
        if self.stream.note_stored(stored):
            self._stall.progress()
            self._first_hop.note_progress(now)
            self._second_hop.note_progress(now)
            for placed in self.outbox.take_ended(stored):
                self.producer.ended(placed, now)
                if placed.trouble:
                    self._timers.expire(Timer.STATUS)

    def _closed(self, close: Close, now: float) -> None:
        if close.scope != "stream" and not self.producer.survives_refusal(close.reason):
            return
        self._note_stored(close.stored, now)
        reason, placed = f"the sink refused: {close.reason}", self.outbox.oldest
        if close.scope == "stream":
            self._restart_stream()
        elif close.scope == "source" and not self.lasting:
            self.fail(RunError(reason))
        else:
            self._give_up_on(placed.entry if placed else None, reason, now)

    def _give_up_on(self, entry: Entry | None, reason: str, now: float) -> None:
        if known := entry is not None and entry in self.outbox.offered:
            self.tally.failed(entry.name, reason, now, entry)
        self._restart_stream()
        if not known:
            self._stall.excuse(reason)
            self._timers.set(Timer.STATUS, now + HEARTBEAT)

    def advance(self, now: float) -> float:
        deadline = self._initiator.advance(now)
        if self._connection is not self._initiator.connection:
            self._connection = self._initiator.connection
            self._stall.connection_changed()
            self._timers.expire(Timer.STATUS)
            if not self.stream.outlasts_connection:
                self._restart_stream()
        length = self.outbox.length
        deadline = min(deadline, self.producer.advance(now), self.stream.advance(now))
        if self.outbox.length == length or self._timers.is_due(Timer.STATUS, now):
            self._watch_progress(now)  # but not ahead of a new entry's packets
        if self._timers.is_due(Timer.ENTRY_CHECK, now) and not self.outbox.is_in_memory:
            self._check_oldest()
        if connection := self._connection:
            if self.stream.has_news or self._timers.is_due(Timer.STATUS, now):
                connection.send(self._status(connection))
                self._timers.set(Timer.STATUS, now + HEARTBEAT)
            deadline = min(deadline, self._timers.deadline(Timer.STATUS))
        return min(deadline, self._initiator.flush(now))

    def _status(self, connection: Connection) -> Status:
        status = self.stream.status(self.name, self._instance, connection)
        # Only a pipe cannot start again, so only there must the sink wait as long as the source.
        is_pipe = self.producer.live_kind == "pipe"
        if is_pipe and self._timeout < NEVER and connection.abilities.ignores_unknown_keys:
            return replace(status, timeout=math.ceil(min(self._timeout, MAX_PIPE_ABSENCE_SECONDS)))
        return status

    def _check_oldest(self) -> None:
        """Notices a change to an entry that has been read, but is still on its way."""
        if not (checked := self.outbox.oldest) or checked.trouble:
            return

        def done(result: RunError | None, now: float) -> None:
            self._timers.set(Timer.ENTRY_CHECK, now + HEARTBEAT)
            placed = self.outbox.oldest
            if result and placed and placed.entry is checked.entry and not placed.trouble:
                self._give_up_on(placed.entry, str(result), now)

        self._timers.stop(Timer.ENTRY_CHECK)
        self.submit("disk", partial(attempt, checked.entry.check), done)

    def _watch_progress(self, now: float) -> None:
        stall = self._stall
        is_excused = self.stream.is_reading or (self._outlasts_fades and stall.is_fading)
        stall.advance(now, bool(self.outbox), is_excused)
        if connection := self._connection:
            stall.note_phy(now - connection.heard, connection.abilities.is_reliable)
        if recovery := stall.take_recovery():
            self.emit(Recovered(now, recovery))
        if not self.send_error and stall.should_warn():
            self.emit(Waiting(now, f"{self.obstacle}; still trying", logging.WARNING))
        if not self.lasting and not self.outbox:
            self.finished, self.failure = True, self.failure or self.tally.failure
        elif stall.stalled > self._timeout:
            self.fail(RunError(f"timed out after {self._timeout:g} s: {self.obstacle}"))

    @property
    def obstacle(self) -> str:
        """Why there is no progress, if there is none."""
        return self.send_error or self._stall.obstacle

    def stop(self, now: float) -> None:
        self.stream.close()
        if self._connection:
            self._connection.close()

    @property
    def bytes_stored(self) -> int:
        return self.tally.bytes

    def totals(self) -> dict[str, Any]:
        return {
            "packets_sent": self.packets_sent,
            "bytes": self.bytes_stored,
            "offered": self._bytes_offered,
            "progress": self.bytes_stored + self.outbox.part_stored(self.stream.stored),
            "entries": self.tally.entries,
            "queued": len(self.outbox),
        } | self.producer.totals()
