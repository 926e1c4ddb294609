"""From a generation's output packets to the inbox: decode, verify, and write in order."""

import logging
from functools import partial

from ncmad.errors import RunError
from ncmad.protocol.machine import Machine
from ncmad.protocol.sink.estimate import Census
from ncmad.protocol.sink.generation import Decoded, Generation, Member
from ncmad.protocol.sink.roster import Roster
from ncmad.protocol.sink.scheduler import Scheduler
from ncmad.protocol.sink.stream import Stream, Written
from ncmad.protocol.wire.entries import show_name

_MAX_BAD_BLOCKS = 32


class Delivery:
    def __init__(self, machine: Machine, roster: Roster, census: Census) -> None:
        self._machine, self._roster, self._census = machine, roster, census
        self.bad_blocks = 0
        self.decode_seconds = 0.0

    def decode(self, scheduler: Scheduler, now: float) -> None:
        for generation in list(scheduler.generations.values()):
            if generation.absorb(self._census):
                generation.busy = True
                solved = partial(self._solved, scheduler, generation)
                self._machine.submit("decode", generation.solve, solved)
            if generation.busy:
                continue
            for member in generation.members:
                if member.is_open and (reason := generation.hopeless(member)):
                    self._roster.close(member.stream, now, RunError(reason))
            if not any(member.is_open for member in generation.members):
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
            stream.bad_blocks = 0
            self._machine.emit(
                "block", now, source=stream.name, bytes=len(data), k=member.block.k,
                delay=now - generation.opened_at, slots=scheduler.slot - generation.first_slot,
            )  # fmt: skip
            for ready, end in stream.in_order(member.block.offset, data):
                work = partial(stream.write, ready, end)
                self._machine.submit(stream.lane, work, partial(self._written, stream))

    def _send_again(self, member: Member, now: float) -> None:
        stream = member.stream
        stream.put_back(member.block.offset, member.block.length)
        stream.bad_blocks += 1
        self.bad_blocks += 1
        text = f"a block from {stream.name} failed its hash, and will be sent again"
        self._machine.emit("bad_block", now, text, logging.WARNING, source=stream.name)
        if stream.bad_blocks > _MAX_BAD_BLOCKS:
            self._roster.close(stream, now, RunError("its blocks keep failing their hashes"))

    def _written(self, stream: Stream, written: Written, now: float) -> None:
        stream.stored = max(stream.stored, written.stored)
        stream.needs_ack |= bool(written.entries)
        for entry in written.entries:
            name = show_name(entry.name)
            self._machine.emit(
                "stored", now, f"stored {stream.name}/{name} ({entry.size} bytes)",
                logging.INFO if entry.kind in ("file", "program") else logging.DEBUG,
                source=stream.name, name=name, bytes=entry.size,
            )  # fmt: skip
        if written.failure:
            stream.stored = written.stored
            self._roster.close(stream, now, written.failure)
