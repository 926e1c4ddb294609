"""Runs the decoder on each set of blocks that can be determined, and verifies what it gives."""

import logging
import math
import time
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

from xxhash import xxh3_128_digest

from ncmad.arrays import Bytes
from ncmad.coding._attempt import Attempt
from ncmad.errors import RunError
from ncmad.protocol.events import BadBlock, BlockDecoded, BlocksSolved
from ncmad.protocol.machine import Machine
from ncmad.protocol.sink.blocks import OpenBlock, OpenBlocks, State
from ncmad.protocol.sink.delivery import Delivery
from ncmad.protocol.sink.observer import Observer
from ncmad.protocol.sink.plan import Plan

DECODING = "decode"
"""The worker queue."""
_QUICK_BYTES = 100_000  # decoding these takes less time than the way to a thread and back
_MAX_BAD_BLOCKS = 32
_BP_STEP = 1 / 256  # of K; plain BP is tried again after so many more equations
_STEP_GROWTH = 1 / 8  # of the equations beyond K, so that a poor code is not tried too often
_HOPELESS_FACTOR = 8  # times a block's input packets
_HOPELESS_EXTRA = 20_000  # equations beyond that

_Solved: TypeAlias = tuple[Bytes, memoryview | None]
"""A block's message packets, and its bytes if they match its digest."""


class Decoding:
    """`decoded` hears of each block that needs no more slots."""

    def __init__(
        self,
        machine: Machine,
        plan: Plan,
        blocks: OpenBlocks,
        observer: Observer,
        delivery: Delivery,
        decoded: Callable[[OpenBlock], None],
    ) -> None:
        self._machine, self._plan, self._blocks = machine, plan, blocks
        self._observer, self._delivery, self._decoded = observer, delivery, decoded
        self._unreported_seconds = 0.0

    def advance(self, now: float) -> None:
        system = self._blocks.system
        while handles := system.determined():
            blocks, packets = [], 0
            for handle in handles:
                blocks.append(block := self._blocks.by_handle[handle])
                block.state, packets = State.SOLVING, packets + block.code.k
            is_quick = packets * self._plan.packet_size <= _QUICK_BYTES
            # Processor time is a system call, which takes about as long as a short block does.
            clock = time.perf_counter if is_quick else time.thread_time
            started, attempt = clock(), system.attempt()
            assert attempt
            if is_quick:
                self._solved(
                    attempt, blocks, (self._solve(attempt, blocks), clock() - started), now
                )
            else:
                work = partial(self._solve_on_thread, attempt, blocks, clock() - started)
                self._machine.submit(DECODING, work, partial(self._solved, attempt, blocks))

    def _solve_on_thread(
        self, attempt: Attempt, blocks: list[OpenBlock], seconds: float
    ) -> tuple[list[_Solved | None], float]:
        started = time.thread_time()
        return self._solve(attempt, blocks), seconds + time.thread_time() - started

    def _solve(self, attempt: Attempt, blocks: list[OpenBlock]) -> list[_Solved | None]:
        results: list[_Solved | None] = []
        for place, message in enumerate(attempt.solve()):
            if message is None:
                results.append(None)
                continue
            block, rows = blocks[place], self._blocks.field.from_symbols(message)
            data = rows.ravel().data[: block.length]
            results.append((message, data if xxh3_128_digest(data) == block.digest else None))
        return results

    def _solved(
        self,
        attempt: Attempt,
        blocks: list[OpenBlock],
        outcome: tuple[list[_Solved | None], float],
        now: float,
    ) -> None:
        results, seconds = outcome
        messages: dict[OpenBlock, Bytes] = {}
        intact: list[tuple[OpenBlock, memoryview]] = []
        self._unreported_seconds += seconds
        self._delivery.decode_seconds += seconds
        for place, block in enumerate(blocks):
            if (result := results[place]) is None:
                self._undetermined(block, attempt.deficiency / results.count(None), now)
            elif result[1] is None:
                self._damaged(block, now)
            else:
                messages[block] = result[0]
                intact.append((block, result[1]))
        if not intact:
            return
        slots, surplus, late = self._observer.note_decoded(list(messages))
        self._blocks.resolve(messages)
        for block, data in intact:
            self._decoded(block)
            if not block.stream.closed:
                self._pass_on(block, data, now)
        solved = BlocksSolved(
            now, slots=slots, surplus_slots=surplus, late_slots=late,
            inactivations=attempt.inactivations, decode_seconds=self._unreported_seconds,
        )  # fmt: skip
        self._machine.emit(solved)
        self._unreported_seconds = 0

    def _pass_on(self, block: OpenBlock, data: memoryview, now: float) -> None:
        stream, seconds = block.stream, max(0, now - block.started_at)
        stream.note_decoded(seconds)
        decoded = BlockDecoded(
            now, source=stream.name, bytes=len(data), k=block.code.k, edition=block.code.edition,
            delay=seconds, slots=max(1, self._blocks.slot - block.first_slot),
        )  # fmt: skip
        self._machine.emit(decoded)
        self._delivery.deliver(stream, block.offset, data, now)

    def _undetermined(self, block: OpenBlock, deficiency: float, now: float) -> None:
        """The ranks were enough for a generic code, but not for this one and this decoder."""
        system, code = self._blocks.system, block.code
        step = max(deficiency, block.extra * _STEP_GROWTH)
        if self._plan.decoder != "inactivation":
            step = max(step, code.k * _BP_STEP)
        more = max(1, math.floor(step)) + max(0, -system.progress(block.handle)[1])
        self._blocks.need_more(block, more)
        if block.extra > _HOPELESS_FACTOR * code.inputs + _HOPELESS_EXTRA:
            text = (
                f"a block is undecoded after {code.k + block.extra} packets; the code does not suit"
            )
            self._delivery.refuse(block.stream, RunError(text), now)

    def _damaged(self, block: OpenBlock, now: float) -> None:
        stream = block.stream
        self._blocks.restart(block)
        self._delivery.bad_blocks += 1
        text = f"a block from {stream.name} failed its hash, and will be sent again"
        self._machine.emit(BadBlock(now, text, logging.WARNING, source=stream.name))
        if stream.note_damaged() > _MAX_BAD_BLOCKS:
            self._delivery.refuse(stream, RunError("its blocks keep failing their hashes"), now)
