"""Fills slots: in each, every source that may send has the next packet of its queue sent.

The matrices that were drawn play no part. Only the sink's schedule, a round trip late, ends a
block. On a clock a packet must have come before its slot begins, and a slot that a source is not
owed goes to a block that the sink has yet to decode. An access policy, if there is one, chooses
among those sources.
"""

import sys
from collections.abc import Collection
from functools import partial
from typing import NamedTuple

from ncmad.channel.field import field_of
from ncmad.limits import MAX_SLOTS_AT_ONCE
from ncmad.protocol.phy._queues import BlockQueue
from ncmad.protocol.phy.backend import Run
from ncmad.protocol.phy.filling import Filling, Turns
from ncmad.protocol.phy.run_lengths import RunLengths
from ncmad.protocol.phy.runner import SlotRunner
from ncmad.protocol.phy.sink_window import SinkWindow
from ncmad.protocol.phy.source_queue import SourceQueue
from ncmad.protocol.phy.stragglers import State, WaitBudget
from ncmad.protocol.timers import NEVER
from ncmad.protocol.transport.connection import Connection

_CATCH_UP_SECONDS = 0.1  # slots that passed longer ago, while the host was busy, stay idle
_ENOUGH_SLOTS = 800  # make a run's fixed costs small; waiting for more keeps blocks open longer
_LARGEST_RUN_BYTES = 1 << 22  # of coded packets; more leave the cache before they are combined


class _Upcoming(NamedTuple):
    senders: list[SourceQueue]
    start: int
    end: int
    with_spare: bool
    due: float


class Scheduler:
    def __init__(
        self, sink: Connection, window: SinkWindow, runner: SlotRunner, packet_size: int
    ) -> None:
        self._sink, self._window, self._runner = sink, window, runner
        self._clock, self._packet_size = runner.clock, packet_size
        self._lengths = RunLengths(runner.clock.slot_time)
        self._budgets = [WaitBudget() for _ in runner.backend.channel.sources]
        self._packet_bytes = field_of(runner.backend.channel.field).message_bytes(packet_size)
        self._silent = 0
        self._not_before = -NEVER
        self._is_idle = self._is_paused = True

    def follow(self, silent: int, now: float) -> None:
        """A new schedule cannot apply to slots that have passed unused."""
        self._silent = silent
        if self._is_idle:
            self._not_before = now

    def advance(self, queues: Collection[SourceQueue], now: float) -> float:
        """Begins a run of slots if one is due. Returns when to call again."""
        self._runner.accounts.note_blocks(queues, now)
        for queue in queues:
            if queue.blocks or queue.has_backlog:
                break
        else:
            self._is_paused = True
        begin = self._by_clock if self._clock.slot_time else self._by_supply
        return begin(self._audible(queues), now)

    def is_imminent(self, block: BlockQueue) -> bool:
        """Whether a new block's first run of slots could be its last, so that it needs no plan."""
        return block.stock + block.outstanding >= block.owed > 0 and self._lengths.fits(block)

    def next_due(self, queues: Collection[SourceQueue], now: float) -> float:
        """After a run: when to call again."""
        if not self._clock.slot_time or self._runner.backend.is_live:
            return now
        upcoming = self._upcoming(self._audible(queues), now)
        return upcoming.due if upcoming else NEVER

    def _audible(self, queues: Collection[SourceQueue]) -> Collection[SourceQueue]:
        if not self._silent:
            return queues
        return [queue for queue in queues if not self._silent >> queue.source.index & 1]

    def _upcoming(self, queues: Collection[SourceQueue], now: float) -> _Upcoming | None:
        """The clock's next run of slots."""
        clock, backend, senders, blocks = self._clock, self._runner.backend, [], 0
        # Where senders interfere, a spare packet would cost those that are owed their slots.
        interfere = self._runner.depends_on_senders
        with_spare = not (interfere and any(queue.available() for queue in queues))
        # A slot is run when it ends, which may be long after it began.
        earliest = max(self._not_before, now - clock.slot_time - _CATCH_UP_SECONDS)
        start = end = sys.maxsize
        for queue in queues:
            blocks += len(queue.blocks)
            if block := queue.next_block(with_spare):
                senders.append(queue)
                first = clock.first_slot(max(block.ready_at, earliest))
                start, end = min(start, first), min(end, first + self._lengths.wanted_by(block))
        self._is_idle = not senders
        if not senders or self._window.room <= 0:
            return None
        end = max(end, clock.next + self._lengths.least)
        lead = self._lengths.lead(blocks == 1) if backend.is_instant else 0
        due = clock.start_of(start if backend.is_live else end) - lead
        return _Upcoming(senders, start, end, with_spare, due)

    def _by_clock(self, queues: Collection[SourceQueue], now: float) -> float:
        if not (upcoming := self._upcoming(queues, now)):
            return NEVER
        senders, start, end, with_spare, due = upcoming
        if now < due:
            return due
        self._run(senders, queues, start, max(end, self._clock.ended(now)) - start, with_spare, now)
        return now

    def _by_supply(self, queues: Collection[SourceQueue], now: float) -> float:
        # Coupled blocks must stay in the same slots. A source alone can send whatever has come.
        in_order = sum([bool(queue.blocks) for queue in queues]) > 1
        available = {queue: queue.available(in_order) for queue in queues}
        senders = [queue for queue in queues if available[queue]]
        growing = [q for q in queues if q.is_expecting or (q.is_unplanned and not q.is_owed)]
        part = min([self._window.part, *(q.window.part(q.credit) for q in self._awaited(growing))])
        part = min(part, _ENOUGH_SLOTS)
        behind = [q for q in growing if available[q] < (part if q.is_expecting else 1)]
        # Waiting is free while the others can still fetch packets.
        is_blocking = any(
            queue not in behind and (available[queue] >= queue.credit / 2 or not queue.is_expecting)
            for queue in senders
        )
        deadline = NEVER
        for queue in queues:
            spent_at = self._budgets[queue.source.index].update(
                is_blocking and queue in behind, available[queue] >= part / 2,
                queue.source.limit.saturated, queue.heard, now,
            )  # fmt: skip
            deadline = min(deadline, spent_at)
        if not senders or self._awaited(behind):
            return deadline
        with_more = [q for q in senders if q in growing or q.is_unplanned]
        count = min(map(available.__getitem__, self._awaited(with_more)), default=0)
        count = count or max(available.values())
        if self._window.room < min(count, part):
            return NEVER
        self._run(senders, queues, self._clock.next, min(count, 2 * part), False, now)
        return now

    def _awaited(self, queues: list[SourceQueue]) -> list[SourceQueue]:
        return [q for q in queues if self._budgets[q.source.index].state is State.AWAITED]

    def _run(
        self,
        senders: list[SourceQueue],
        queues: Collection[SourceQueue],
        start: int,
        count: int,
        with_spare: bool,
        now: float,
    ) -> None:
        size, clock = self._packet_size, self._clock
        fitting = max(1, _LARGEST_RUN_BYTES // (len(senders) * size))
        count = min(count, self._window.room, fitting, MAX_SLOTS_AT_ONCE)
        if policy := self._runner.policy:
            filling: Filling = Turns(senders, start, count, size, clock, policy, self._packet_bytes)
        else:
            filling = Filling(senders, start, count, size, clock)
        filling.fill(with_spare)
        sent, missing = filling.transmission(), filling.missing(queues)
        runs, wants_reply = bytes(filling.table.runs), self._window.begin(sent.slots, now)
        blocks = [block for queue in queues for block in queue.blocks.values()]
        alone = blocks[0] if clock.slot_time and len(blocks) == 1 else None
        run = filling.run(self._sink, sent, partial(self._report, runs, wants_reply, alone))
        self._runner.begin(run, self._is_paused, filling.table.sent + missing, missing, now)
        self._is_paused = False

    def _report(self, runs: bytes, wants_reply: bool, alone: BlockQueue | None, run: Run) -> None:
        self._window.report(runs, wants_reply, run)
        self._lengths.note_run(run.outputs)
        if alone:
            alone.outputs += run.outputs
