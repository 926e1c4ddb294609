"""The source: offers a stream, encodes the blocks that the sink cuts from it, and sends on request.

It decides nothing about coding or timing. Whenever its link or stream is lost it starts a new
stream, from what the sink says that it has stored.
"""

import logging
import math
import os
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import xxhash

from ncmad.arrays import Bytes
from ncmad.channel.field import field_of
from ncmad.coding.encoder import Encoder
from ncmad.errors import PeerError, RunError
from ncmad.limits import MAX_BLOCK_BYTES, MAX_OPEN_GENERATIONS, MAX_UNSTORED_BYTES
from ncmad.protocol.machine import HEARTBEAT, Entropy, Machine, Peer, attempt
from ncmad.protocol.source.outbox import Outbox
from ncmad.protocol.source.spool import Entry, hash_prefix
from ncmad.protocol.wire import datagrams as wire
from ncmad.protocol.wire._frames import stamp
from ncmad.protocol.wire.entries import Hasher, show_name
from ncmad.protocol.wire.handshake import Dialler
from ncmad.protocol.wire.link import Link
from ncmad.protocol.wire.messages import Ack, Ask, Block, Bye, Close, Message, Resume, Status, Wait

_COMPLAIN_AFTER = 2.0
_COMPLAIN_EVERY = 10.0
_MAX_FAILURES = 20
_NO_ANSWER = "no answer from the phy (is it running, with the same key?)"
_NO_CONTACT = "the sink has stopped answering"
_NO_BLOCKS = "the sink is taking no data"
_NO_PACKETS = "no packets reach the sink (does the packet size fit the MTU?)"


@dataclass
class _Prepared:
    encoder: Encoder
    packet_size: int
    digest: bytes


class Source(Machine):
    """With `lasting`, it waits for more entries instead of finishing, and outlives failures."""

    def __init__(
        self,
        name: str,
        timeout: float = math.inf,
        lasting: bool = False,
        key: bytes | None = None,
        entropy: Entropy = os.urandom,
    ) -> None:
        super().__init__(key, entropy)
        self.name, self._timeout, self.lasting = name, timeout, lasting
        self._instance = self.random_id()
        self._dialler = Dialler(self)
        self._link: Link | None = None
        self.outbox = Outbox()
        self._failures: list[str] = []
        self._offered: dict[Entry, float] = {}
        self._obstacle = _NO_ANSWER
        self._progress_at: float | None = None
        self._contact_at = self._complain_at = -math.inf
        self._slot = self.packets_sent = self.bytes_stored = self._entries_stored = 0
        self._bytes_offered = 0
        self.connected = False
        self._check_at = -math.inf
        self._reset_stream()

    def _reset_stream(self) -> None:
        self._stream = self.random_id()
        self._resuming = self._placing = False
        self._stored = self._received = 0
        self._blocks: dict[int, _Prepared | None] = {}
        self._status_at = -math.inf

    def _restart_stream(self) -> None:
        self.submit("disk", self.outbox.spool.close, lambda *_: None)
        self.outbox.rewind()
        self._reset_stream()

    def offer(self, entries: Iterable[Entry], now: float) -> None:
        entries = list(entries)
        self._offered.update(dict.fromkeys(entries, now))
        self._bytes_offered += sum(entry.size for entry in entries)
        self.outbox.offer(entries)

    def pass_over(self, name: bytes, reason: str, now: float) -> None:
        """Reports something that cannot even be offered. The rest is sent, and the run fails."""
        text = f"{show_name(name)}: {reason}"
        self.emit("failed", now, text, logging.ERROR, source=self.name)
        if not self.lasting:
            self._failures.append(text)

    def receive(self, datagrams: Bytes, peer: Peer, now: float) -> None:
        for link, item in self._dialler.receive(datagrams, now):
            try:
                self._handle(link, item, now)
            except PeerError:
                self.drops["protocol"] += 1

    def _handle(self, link: Link, item: Message | Bytes, now: float) -> None:
        match item:
            case Ask():
                self._send_packets(link, item)
            case Ack() | Block() | Close() if item.stream != self._stream:
                self.drops["stale"] += 1
            case Ack():
                self._acknowledged(item, now)
            case Block():
                self._prepare(item)
            case Close():
                self._closed(item, now)
            case Wait():
                self._obstacle = item.reason
            case Bye(fatal=True):
                self.fail(RunError(f"the phy refused source {self.name}: {item.reason}"))
            case Bye():
                link.closed = True
            case _:
                raise PeerError("not a message for a source")

    def _send_packets(self, link: Link, ask: Ask) -> None:
        if not (block := self._blocks.get(ask.generation)):
            self.drops["stale"] += 1
        elif ask.count:
            datagrams, bodies = link.blank(ask.count, wire.LABEL_BYTES + block.packet_size)
            stamp(bodies, b"", wire.label(ask.generation, ask.first))
            block.encoder.packets(ask.first, ask.count, bodies[:, wire.LABEL_BYTES :])
            link.send_burst(wire.DatagramKind.CODED, datagrams)
            self.packets_sent += ask.count

    def _prepare(self, block: Block) -> None:
        if block.generation in self._blocks:
            self._status_at = -math.inf
            return
        code, end = block.code(), block.offset + block.length
        if (
            not self._stored <= block.offset < end <= self.outbox.length
            or end - self._stored > MAX_UNSTORED_BYTES
            or block.k * block.packet_size > MAX_BLOCK_BYTES
            or block.length > block.k * field_of(code.field).message_bytes(block.packet_size)
            or len(self._blocks) >= 2 * MAX_OPEN_GENERATIONS
        ):
            raise PeerError("a block outside the stream or the limits")
        self._blocks[block.generation] = None
        spool, stored, stream = self.outbox.spool, self._stored, self._stream

        def work() -> _Prepared:
            data = spool.fetch(block.offset, block.length, stored)
            encoder = Encoder(code, data, block.packet_size)
            return _Prepared(encoder, block.packet_size, xxhash.xxh3_128_digest(data.data))

        def done(result: _Prepared | RunError, now: float) -> None:
            if stream != self._stream:
                return
            if isinstance(result, RunError):
                self._give_up_on(spool.current, str(result), now)
            elif block.generation in self._blocks:
                self._blocks[block.generation], self._status_at = result, -math.inf

        self.submit("disk", partial(attempt, work), done)

    def _acknowledged(self, ack: Ack, now: float) -> None:
        if not self.connected:  # delay leaves out the time that the daemons took to start
            self.connected, self._offered = True, dict.fromkeys(self._offered, now)
        self._contact_at, self._obstacle = now, _NO_PACKETS if ack.open else _NO_BLOCKS
        self._slot = ack.slot
        self.outbox.note_slot(ack.length, ack.slot)
        self._note_stored(ack.stored, now)
        if ack.received > self._received:
            self._received, self._progress_at = ack.received, now
        for generation in list(self._blocks):
            if generation <= ack.latest and generation not in ack.open:
                del self._blocks[generation]
        if ack.resume and not self._resuming:
            self._resuming = True
            self._resume(ack.resume, now)

    def _note_stored(self, stored: int, now: float) -> None:
        if stored > self.outbox.length:
            raise PeerError("an acknowledgement past the end of the stream")
        if stored > self._stored:
            self._stored, self._progress_at = stored, now
            for placed in self.outbox.take_stored(stored):
                self._delivered(placed.entry, now, max(0, self._slot - placed.slot))

    def _delivered(self, entry: Entry, now: float, slots: int = 0) -> None:
        offered = self._offered.pop(entry)
        self.bytes_stored += entry.size
        self._entries_stored += 1
        self.emit(
            "delivered", now, f"delivered {show_name(entry.name)} ({entry.size} bytes)",
            logging.INFO if entry.kind in ("file", "program") else logging.DEBUG,
            entry=entry, source=self.name, bytes=entry.size, delay=now - offered, slots=slots,
        )  # fmt: skip

    def _resume(self, resume: Resume, now: float) -> None:
        for stored in self.outbox.skip_to(resume):
            self._delivered(stored, now)
        if not (entry := self.outbox.bring_forward(resume)):
            self._placing = True
            return
        stream = self._stream

        def work() -> Hasher | None:
            try:
                with entry.open(0) as reader:
                    prefix = hash_prefix(reader, resume.offset)
            except RunError:
                return None  # sending it will fail too, and say why
            return prefix if prefix.digest() == resume.digest else None

        def done(prefix: Hasher | None, now: float) -> None:
            if stream == self._stream:
                self._placing, self._status_at, self._progress_at = True, -math.inf, now
                self.outbox.place(resume.offset if prefix else 0, prefix)
                if prefix:
                    text = f"resuming {show_name(entry.name)} at byte {resume.offset}"
                    self.emit("resume", now, text, offset=resume.offset)

        self.submit("disk", work, done)

    def _closed(self, close: Close, now: float) -> None:
        self._note_stored(close.stored, now)
        if close.scope == "stream":
            self._restart_stream()
        elif close.scope == "source" and not self.lasting:
            self.fail(RunError(f"the sink refused: {close.reason}"))
        else:
            self._give_up_on(self.outbox.oldest(), f"the sink refused: {close.reason}", now)

    def _give_up_on(self, entry: Entry | None, reason: str, now: float) -> None:
        self._restart_stream()
        if entry is None or entry not in self._offered:
            self._obstacle, self._status_at = reason, now + HEARTBEAT
            return
        self.outbox.withdraw(entry)
        del self._offered[entry]
        text = f"{show_name(entry.name)}: {reason}"
        self.emit("failed", now, text, logging.ERROR, entry=entry, source=self.name)
        if not self.lasting:
            self._failures.append(text)

    def advance(self, now: float) -> float:
        deadline = self._dialler.advance(now)
        if self._link is not self._dialler.link:
            self._link = self._dialler.link
            self._obstacle = _NO_ANSWER
            self._restart_stream()
        if self._placing and self.outbox.place():
            self._status_at = -math.inf
        self._watch_progress(now)
        if now >= self._check_at and (entry := self.outbox.oldest()) and entry.fingerprint:
            self._check(entry)
        if self._link and now >= self._status_at:
            ready = [(number, block.digest) for number, block in self._blocks.items() if block]
            length = self.outbox.length
            self._link.send(Status(self.name, self._instance, self._stream, length, ready))
            self._status_at = now + HEARTBEAT
        return min(deadline, self._status_at if self._link else math.inf)

    def _check(self, entry: Entry) -> None:
        """Notices a change to an entry that has been read, but is still on its way."""

        def done(result: RunError | None, now: float) -> None:
            self._check_at = now + HEARTBEAT
            if result and entry in self._offered:
                self._give_up_on(entry, str(result), now)

        self._check_at = math.inf
        self.submit("disk", partial(attempt, entry.check), done)

    def _watch_progress(self, now: float) -> None:
        if self._progress_at is None:
            self._progress_at = self._contact_at = now
        # Checking a partial file takes as long as it takes.
        if (not self.outbox and self._contact_at > now - _COMPLAIN_AFTER) or (
            self._resuming and not self._placing
        ):
            self._progress_at = now
        if now - self._contact_at > _COMPLAIN_AFTER and now >= self._complain_at:
            if self._obstacle in (_NO_BLOCKS, _NO_PACKETS):  # that was before it fell silent
                self._obstacle = _NO_CONTACT
            self.emit("waiting", now, f"{self._obstacle}; still trying", logging.WARNING)
            self._complain_at = now + _COMPLAIN_EVERY
        if not self.lasting and (not self.outbox or len(self._failures) >= _MAX_FAILURES):
            self.finished = True
            if self._failures:
                count = len(self._failures) + len(self.outbox)
                more = f" ({count - 1} more were not sent)" if count > 1 else ""
                self.fail(RunError(self._failures[0] + more))
        elif now - self._progress_at > self._timeout:
            self.fail(RunError(f"timed out after {self._timeout:g} s: {self._obstacle}"))

    def stop(self, now: float) -> None:
        if self._link:
            self._link.close()

    def totals(self) -> dict[str, Any]:
        return {
            "packets_sent": self.packets_sent,
            "bytes": self.bytes_stored,
            "offered": self._bytes_offered,
            "progress": self.bytes_stored + self.outbox.part_stored(self._stored),
            "entries": self._entries_stored,
            "queued": len(self.outbox),
        }
