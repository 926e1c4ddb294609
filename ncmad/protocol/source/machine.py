"""The source: offers a stream, encodes the blocks that the sink cuts from it, and sends on request.

Only fresh data may start without the sink's word. A stream outlives its link if the sink allows it.
Whenever the stream is lost the source starts a new one, from what the sink proves to have.
"""

import logging
import math
import os
from collections.abc import Iterable
from functools import partial
from typing import Any

from msgspec.structs import replace

from ncmad.arrays import Bytes
from ncmad.errors import PeerError, RunError
from ncmad.protocol.machine import HEARTBEAT, Entropy, Machine, Peer, attempt
from ncmad.protocol.source.blocks import Blocks
from ncmad.protocol.source.eager import Eager
from ncmad.protocol.source.outbox import Outbox
from ncmad.protocol.source.patience import Patience
from ncmad.protocol.source.resumption import Resumption
from ncmad.protocol.source.spool import SKIPPED_BYTES, Entry, Placed
from ncmad.protocol.source.tally import Tally
from ncmad.protocol.wire.handshake import Dialler
from ncmad.protocol.wire.link import Link
from ncmad.protocol.wire.messages import (
    EAGER_FROM,
    FEATURES,
    PACING,
    Ack,
    Ask,
    Block,
    Bye,
    Close,
    Features,
    Message,
    Status,
    Verdict,
    Wait,
)


class Source(Machine):
    """With `lasting`, it waits for more entries instead of finishing, and outlives failures."""

    def __init__(
        self,
        name: str,
        timeout: float = math.inf,
        lasting: bool = False,
        key: bytes | None = None,
        entropy: Entropy = os.urandom,
        features: Features = FEATURES,
    ) -> None:
        super().__init__(key, entropy)
        self.name, self._timeout, self.lasting = name, timeout, lasting
        self._instance = self.random_id()
        self._dialler = Dialler(self, features)
        self._link: Link | None = None
        self.outbox = Outbox()
        self._tally, self._patience = Tally(self, name, self.outbox), Patience()
        self._bytes_offered = 0
        self.connected = False
        self._check_at = -math.inf
        self._start_stream()

    def _start_stream(self) -> None:
        self._stream = self.random_id()
        self._features: Features = ()
        self._stored = self._received = 0
        self._resumption = Resumption(self, self.outbox, self._tally.is_trusted)
        self._blocks = Blocks(self, self.outbox.spool, partial(self._prepared, self._stream))
        self._eager = Eager(self, self._stream, self.outbox, partial(self._prepared, self._stream))
        self._status_at = -math.inf

    def _restart_stream(self) -> None:
        self.submit("disk", self.outbox.spool.close, lambda *_: None)
        self._resumption.cancelled = True
        self.outbox.rewind()
        self._start_stream()

    def offer(self, entries: Iterable[Entry], now: float) -> None:
        entries = list(entries)
        self._bytes_offered += sum(entry.size for entry in entries)
        self.outbox.offer(entries, now)

    def pass_over(self, name: bytes, reason: str, now: float) -> None:
        """Reports something that cannot even be offered. The rest is sent, and the run fails."""
        self._tally.failed(name, reason, now)

    def receive(self, datagrams: Bytes, peer: Peer, now: float) -> None:
        for link, item in self._dialler.receive(datagrams, now):
            try:
                self._handle(link, item, now)
            except PeerError:
                self.drops["protocol"] += 1

    def _handle(self, link: Link, item: Message | Bytes, now: float) -> None:
        match item:
            case Ask():
                blocks = self._eager if item.generation >= EAGER_FROM else self._blocks
                blocks.send(link, item, now)
                self._patience.asked()
            case Ack() | Block() | Close() if item.stream != self._stream:
                self.drops["stale"] += 1
            case Ack():
                self._acknowledged(item, now)
            case Block():
                self._blocks.prepare(item, self._stored, self._eager.offered, now)
                self._eager.note_cut(item)
            case Close():
                self._closed(item, now)
            case Wait():
                self._patience.excuse(item.reason)
            case Bye(fatal=True):
                self.fail(RunError(f"source {self.name} was refused: {item.reason}"))
            case Bye():
                link.closed = True
                self._patience.dismissed(item.reason)
            case _:
                raise PeerError("not a message for a source")

    def _prepared(self, stream: int, failure: RunError | None, now: float) -> None:
        if stream == self._stream:
            self._status_at = -math.inf
            if failure:
                self._give_up_on(self.outbox.spool.current, str(failure), now)

    def _acknowledged(self, ack: Ack, now: float) -> None:
        if not self.connected:  # delay leaves out the time that the daemons took to start
            self.connected, self.outbox.offered = True, dict.fromkeys(self.outbox.offered, now)
        self._features = ack.features
        self._tally.hear(ack)
        self.outbox.spool.follow(ack.features)
        self._patience.contact(bool(ack.open) or self._eager.is_sending)
        self.outbox.note_slot(ack)
        if ack.verdict:
            self._judged(ack.verdict)
        self._note_stored(ack.stored, now)
        if ack.received > self._received:
            self._received = ack.received
            self._patience.progress()
        self._blocks.forget(ack)
        self._eager.hear(ack)
        if self._resumption.hear(ack):
            self._status_at = -math.inf
            self._patience.progress()
        placed = self.outbox.oldest
        if ack.verdict and placed and placed.trouble and placed.end - ack.stored > SKIPPED_BYTES:
            self._ended(placed, now)
            self._restart_stream()

    def _judged(self, verdict: Verdict) -> None:
        for end in verdict.ends:
            if (placed := self.outbox.ending_at(end)) and not placed.trouble:
                said = "at the sink" if verdict.again else "the sink refused"
                placed.trouble, placed.again = f"{said}: {verdict.reason}", verdict.again

    def _note_stored(self, stored: int, now: float) -> None:
        if stored > self._eager.offered:
            raise PeerError("an acknowledgement past the end of the stream")
        if stored > self._stored:
            self._stored = stored
            self._patience.progress()
            for placed in self.outbox.take_ended(stored):
                self._ended(placed, now)
                if placed.trouble:
                    self._status_at = -math.inf

    def _ended(self, placed: Placed, now: float) -> None:
        self._tally.ended(placed, now)

    def _closed(self, close: Close, now: float) -> None:
        self._note_stored(close.stored, now)
        if close.scope == "stream":
            self._restart_stream()
        elif close.scope == "source" and not self.lasting:
            self.fail(RunError(f"the sink refused: {close.reason}"))
        else:
            placed = self.outbox.oldest
            self._give_up_on(
                placed.entry if placed else None, f"the sink refused: {close.reason}", now
            )

    def _give_up_on(self, entry: Entry | None, reason: str, now: float) -> None:
        if known := entry is not None and entry in self.outbox.offered:
            self._tally.failed(entry.name, reason, now, entry)
        self._restart_stream()
        if not known:
            self._patience.excuse(reason)
            self._status_at = now + HEARTBEAT

    def advance(self, now: float) -> float:
        deadline = self._dialler.advance(now)
        if self._link is not self._dialler.link:
            self._link = self._dialler.link
            self._patience.link_changed()
            self._eager.terms = None
            self._status_at = -math.inf
            if not (PACING in self._features and self._eager.offered):
                self._restart_stream()
        wanted_proof = self._resumption.wants_proof
        self._resumption.advance(now)
        if self._resumption.is_over:
            self.outbox.place(self._tally.slot)
        deadline = min(deadline, self._eager.advance(self._link, now))
        if self._eager.has_news or self._resumption.wants_proof > wanted_proof:
            self._status_at, self._eager.has_news = -math.inf, False
        self._watch_progress(now)
        if (
            now >= self._check_at
            and not self.outbox.is_in_memory
            and (placed := self.outbox.oldest)
            and not placed.trouble
        ):
            self._check(placed.entry)
        if self._link and now >= self._status_at:
            self._link.send(self._status(self._link))
            self._status_at = now + HEARTBEAT
        return min(deadline, self._status_at if self._link else math.inf, self._dialler.flush(now))

    def _status(self, link: Link) -> Status:
        length, ready = self._eager.offered, self._blocks.ready
        status = Status(self.name, self._instance, self._stream, length, ready)
        if not link.features:
            return status
        return replace(
            status, settled=self._stored, listed=self._resumption.listed,
            prove=self._resumption.wants_proof, **link.limit._asdict(),
        )  # fmt: skip

    def _check(self, entry: Entry) -> None:
        """Notices a change to an entry that has been read, but is still on its way."""

        def done(result: RunError | None, now: float) -> None:
            self._check_at = now + HEARTBEAT
            placed = self.outbox.oldest
            if result and placed and placed.entry is entry and not placed.trouble:
                self._give_up_on(entry, str(result), now)

        self._check_at = math.inf
        self.submit("disk", partial(attempt, entry.check), done)

    def _watch_progress(self, now: float) -> None:
        patience = self._patience
        reading = self._resumption.hashing or self._blocks.reading > 0 or self._eager.reading
        patience.advance(now, bool(self.outbox), reading)
        if not self.send_error and patience.should_complain():
            self.emit("waiting", now, f"{self.obstacle}; still trying", logging.WARNING)
        if not self.lasting and not self.outbox:
            self.finished, self.failure = True, self.failure or self._tally.failure
        elif patience.stalled > self._timeout:
            self.fail(RunError(f"timed out after {self._timeout:g} s: {self.obstacle}"))

    @property
    def obstacle(self) -> str:
        """Why there is no progress, if there is none."""
        return self.send_error or self._patience.obstacle

    def stop(self, now: float) -> None:
        self._resumption.cancelled = True
        if self._link:
            self._link.close()

    @property
    def bytes_stored(self) -> int:
        return self._tally.bytes

    def totals(self) -> dict[str, Any]:
        return {
            "packets_sent": self.packets_sent,
            "bytes": self.bytes_stored,
            "offered": self._bytes_offered,
            "progress": self.bytes_stored + self.outbox.part_stored(self._stored),
            "entries": self._tally.entries,
            "queued": len(self.outbox),
        }
