"""From verified blocks to the inbox and the outlets, in order; and what the operator is told."""

import logging
from functools import partial

from ncmad.errors import PeerError
from ncmad.protocol.events import PipeEnded, Refused, SentAgain, Stored
from ncmad.protocol.machine import Machine, Recent
from ncmad.protocol.sink.inbox import SendAgain
from ncmad.protocol.sink.live import Passed
from ncmad.protocol.sink.roster import Roster
from ncmad.protocol.sink.router import Router
from ncmad.protocol.sink.stream import Stream
from ncmad.protocol.sink.unpacker import Outcome
from ncmad.protocol.wire.entries import EntryHeader, live_place, show_name


class Delivery:
    def __init__(self, machine: Machine, roster: Roster, router: Router | None) -> None:
        self._machine, self._roster, self._router = machine, roster, router
        self._troubles, self._has_refused = Recent(), False
        self.bad_blocks = 0
        self.decode_seconds = 0.0

    def refuse(self, stream: Stream, failure: Exception, now: float) -> None:
        self._roster.close(stream, now, failure)

    def deliver(self, stream: Stream, offset: int, block: memoryview, now: float) -> None:
        reassembly = stream.reassembly
        for data, end in reassembly.add(offset, block):
            is_idle = self._machine.is_idle(stream.queue)
            if rest := reassembly.write_quickly(data) if is_idle else data:
                work = partial(reassembly.write, rest, lambda: stream.closed)
                self._machine.submit(stream.queue, work, partial(self._written, stream, end))
            else:
                self._written(stream, end, reassembly.write(rest), now)

    def _written(
        self, stream: Stream, end: int, outcomes: list[Outcome] | PeerError, now: float
    ) -> None:
        if isinstance(outcomes, PeerError):
            self.refuse(stream, outcomes, now)
            return
        rejected = []
        for outcome in outcomes:
            if outcome.passed is not None:
                self._tell_passed(stream, outcome.header, outcome.passed, now)
            elif outcome.trouble is None:
                self._tell_stored(stream, outcome.header, now)
            elif not stream.closed:
                rejected.append(outcome)
                self._tell_trouble(stream, outcome, now)
        if not stream.note_written(end, rejected):
            self._roster.close(stream, now)

    def _tell_stored(self, stream: Stream, header: EntryHeader, now: float) -> None:
        name = show_name(header.name)
        if self._has_refused:
            self._troubles.forget((stream.name, name))
        stored = Stored(
            now, f"stored {stream.name}/{name} ({header.size} bytes)",
            logging.INFO if header.kind in ("file", "program") else logging.DEBUG,
            source=stream.name, name=name, bytes=header.size, carried=header.size - header.offset,
        )  # fmt: skip
        self._machine.emit(stored)

    def _tell_passed(self, stream: Stream, header: EntryHeader, passed: Passed, now: float) -> None:
        if self._router and passed.packets is not None:
            packets = self._router.deliver(stream.name, passed.packets, now)
            passed = Passed(sum(map(len, packets)), len(packets))
        if header.kind == "end":
            size = live_place(header.name)[1]
            text = f"wrote all of {stream.name}'s stream ({size} bytes)"
            self._machine.emit(PipeEnded(now, text, source=stream.name, bytes=size))
        elif any(passed):
            stored = Stored(
                now, source=stream.name, name="", bytes=passed.size, carried=passed.size,
                live=header.kind, count=passed.datagrams or 1,
            )  # fmt: skip
            self._machine.emit(stored)

    def _tell_trouble(self, stream: Stream, outcome: Outcome, now: float) -> None:
        name, trouble = show_name(outcome.header.name), outcome.trouble
        if isinstance(trouble, SendAgain):
            text = f"asking for {stream.name}/{name} again: {trouble}"
            self._machine.emit(SentAgain(now, text, source=stream.name, name=name))
            return
        text, self._has_refused = f"not storing {stream.name}/{name}: {trouble}", True
        level = (
            logging.ERROR if self._troubles.is_news((stream.name, name), text) else logging.DEBUG
        )
        self._machine.emit(Refused(now, text, level, source=stream.name, name=name))
