"""From a generation's output packets to the inbox: decode, verify, and write in order."""

import logging
from functools import partial

from ncmad.errors import PeerError, RunError
from ncmad.protocol.machine import Machine, Recent
from ncmad.protocol.sink.estimate import Census
from ncmad.protocol.sink.generation import Decoded, Generation, Member
from ncmad.protocol.sink.inbox import SendAgain
from ncmad.protocol.sink.live import Passed
from ncmad.protocol.sink.roster import Roster
from ncmad.protocol.sink.scheduler import Scheduler
from ncmad.protocol.sink.stream import Stream
from ncmad.protocol.sink.unpacker import Outcome
from ncmad.protocol.wire.entries import EntryHeader, live_place, show_name
from ncmad.protocol.wire.messages import VERDICTS

DECODING = "decode"
"""The lane."""
_MAX_BAD_BLOCKS = 32


class Delivery:
    def __init__(self, machine: Machine, roster: Roster, census: Census) -> None:
        self._machine, self._roster, self._census = machine, roster, census
        self._troubles = Recent()
        self.bad_blocks = 0
        self.decode_seconds = 0.0

    def decode(self, scheduler: Scheduler, now: float) -> None:
        for generation in list(scheduler.generations.values()):
            if generation.has_output and generation.absorb(self._census):
                generation.busy = True
                solved = partial(self._solved, scheduler, generation)
                self._machine.perform(generation.is_small, DECODING, generation.solve, solved, now)
            if generation.busy:
                continue
            for member, reason in generation.hopeless():
                self._roster.close(member.stream, now, RunError(reason))
            if not generation.is_open:
                del scheduler.generations[generation.number]
                self.decode_seconds += generation.decode_seconds
                self._machine.emit("generation", now, **generation.summary())

    def _solved(
        self, scheduler: Scheduler, generation: Generation, results: list[Decoded], now: float
    ) -> None:
        generation.solved()
        for member, data in results:
            if not member.is_open:
                continue
            stream, member.done = member.stream, True
            if data is None:
                self._send_again(member, now)
                continue
            stream.bad_blocks, stream.served = 0, max(0, now - generation.started_at)
            self._machine.emit(
                "block", now, source=stream.name, bytes=len(data), k=member.block.k,
                edition=member.block.edition,
                delay=now - generation.opened_at, slots=scheduler.slot - generation.first_slot,
            )  # fmt: skip
            for ready, end in stream.in_order(member.block.offset, data):
                quick = self._machine.is_idle(stream.lane) and stream.is_quick_to_write(ready)
                work, done = (
                    partial(stream.write, ready, not quick),
                    partial(self._written, stream, end),
                )
                self._machine.perform(quick, stream.lane, work, done, now)

    def _send_again(self, member: Member, now: float) -> None:
        stream = member.stream
        stream.put_back(member.block.offset, member.block.length)
        stream.bad_blocks += 1
        self.bad_blocks += 1
        text = f"a block from {stream.name} failed its hash, and will be sent again"
        self._machine.emit("bad_block", now, text, logging.WARNING, source=stream.name)
        if stream.bad_blocks > _MAX_BAD_BLOCKS:
            self._roster.close(stream, now, RunError("its blocks keep failing their hashes"))

    def _written(
        self, stream: Stream, end: int, outcomes: list[Outcome] | PeerError, now: float
    ) -> None:
        if isinstance(outcomes, PeerError):
            self._roster.close(stream, now, outcomes)
            return
        for outcome in outcomes:
            if outcome.passed is not None:
                self._announce_passed(stream, outcome.header, outcome.passed, now)
            elif outcome.trouble is None:
                self._announce_stored(stream, outcome.header, now)
            elif not stream.closed:
                stream.verdicts.untold.append(outcome)
                self._announce_trouble(stream, outcome, now)
        stream.written = end
        stream.needs_ack |= bool(outcomes) or end <= stream.urgent_until
        if stream.verdicts.untold and VERDICTS not in stream.features:
            self._roster.close(stream, now)

    def _announce_stored(self, stream: Stream, header: EntryHeader, now: float) -> None:
        name = show_name(header.name)
        self._troubles.forget((stream.name, name))
        self._machine.emit(
            "stored", now, f"stored {stream.name}/{name} ({header.size} bytes)",
            logging.INFO if header.kind in ("file", "program") else logging.DEBUG,
            source=stream.name, name=name, bytes=header.size, carried=header.size - header.offset,
        )  # fmt: skip

    def _announce_passed(
        self, stream: Stream, header: EntryHeader, passed: Passed, now: float
    ) -> None:
        if header.kind == "end":
            size = live_place(header.name)[1]
            text = f"wrote all of {stream.name}'s stream ({size} bytes)"
            self._machine.emit("ended", now, text, source=stream.name, bytes=size)
        elif any(passed):
            self._machine.emit(
                "stored", now, source=stream.name, name="", bytes=passed.size, carried=passed.size,
                live=header.kind, count=passed.datagrams or 1,
            )  # fmt: skip

    def _announce_trouble(self, stream: Stream, outcome: Outcome, now: float) -> None:
        name, trouble = show_name(outcome.header.name), outcome.trouble
        kind, level, text = "refused", logging.ERROR, f"not storing {stream.name}/{name}: {trouble}"
        if isinstance(trouble, SendAgain):
            kind, level = "again", logging.INFO
            text = f"asking for {stream.name}/{name} again: {trouble}"
        elif not self._troubles.is_news((stream.name, name), text):
            level = logging.DEBUG
        self._machine.emit(kind, now, text, level, source=stream.name, name=name)
