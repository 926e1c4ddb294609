"""Turns the forecast of each block's shortfall into the slots that the phy is told it is owed."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import TypeAlias

from ncmad.protocol.margins import is_bulk, planned_slots, reserve
from ncmad.protocol.sink._rates import Rates
from ncmad.protocol.sink._shortfall import forecast
from ncmad.protocol.sink.blocks import OpenBlock, OpenBlocks, State
from ncmad.protocol.sink.observer import Observer
from ncmad.protocol.sink.parameters import Advisor
from ncmad.protocol.sink.tiers import Tiers

_LAGS_AHEAD = 2  # a plan must reach the phy before it is needed, and the next may come a lag later
_LEAST_HORIZON = 2  # slots
_SUPPLY_DEVIATIONS = 1.0  # beyond a long block's mean need; more would mostly be thrown away
_QUEUED_BLOCKS = 2  # behind a message; its spare slots would cost them more than they save it
_FADE_PARTS = 8  # without a clock, a plan reaches this part of a fade's length beyond it
_FADE_RESERVE = 16  # packets, so that the phy need not ask for each one

_Queue: TypeAlias = list[tuple[OpenBlock, int]]
"""A source's blocks at the phy, each with the slots that it has had there."""
_Lacks: TypeAlias = dict[int, list[tuple[float, float, float]]]
_Group: TypeAlias = list[tuple[int, int, float, float]]
"""These two are what `forecast` takes and gives."""


class Planner:
    def __init__(
        self, blocks: OpenBlocks, observer: Observer, advisor: Advisor, has_clock: bool
    ) -> None:
        self._blocks, self._observer = blocks, observer
        self._advisor, self._has_clock = advisor, has_clock
        self._tiers = Tiers(observer.estimate)

    def plan(self) -> list[OpenBlock]:
        """Returns the blocks whose plans it has changed."""
        observer, horizon = self._observer, _LAGS_AHEAD * self._observer.lag + _LEAST_HORIZON
        queues, lacks = self._survey(horizon)
        backlogged = {s for s, each in lacks.items() if queues[s][len(each) - 1][0].has_backlog}
        changed: list[OpenBlock] = []
        waiting: set[OpenBlock] = set()
        for tier, (own, rates_of) in enumerate(self._in_tiers(queues, lacks)):
            for group in forecast(own, rates_of, observer.variance, backlogged, horizon):
                if tier and all(slots < 1 / 2 and queues[s][at + 1 :] for s, at, slots, _ in group):
                    waiting.update(queues[source][place][0] for source, place, _, _ in group)
                else:
                    changed += self._replan(group, queues, horizon)
        for source, queue in queues.items():
            due = [queued for queued in queue if queued[0] not in waiting] if waiting else queue
            changed += self._keep_going(due, observer.faded[source], horizon)
        return changed

    def _survey(self, horizon: float) -> tuple[dict[int, _Queue], _Lacks]:
        """Each source's blocks at the phy; and if it is sending, what the next of them lack."""
        sending, progress = self._observer.sending(), self._blocks.system.progress
        queues: dict[int, _Queue] = {}
        lacks: _Lacks = {}
        is_any_absent = False
        for source, blocks in enumerate(self._blocks.undecoded):
            if not blocks:
                continue
            ahead, overhead = 0.0, self._observer.overheads[source]
            if source not in sending:
                ahead, is_any_absent = math.inf, True
            for block in blocks:
                if block.state is State.SOLVING or block.label is None:
                    continue
                sent, matched, clean, heard = progress(block.handle)
                queues.setdefault(source, []).append((block, sent - block.sent_before))
                if ahead <= horizon:
                    more = max(0, overhead * math.sqrt(block.code.k) - block.extra)
                    lack = max(0, matched) + more, clean + more, heard + more
                    lacks.setdefault(source, []).append(lack)
                    ahead += max(0, heard + more)
        if is_any_absent:
            self._do_without_absent(queues, lacks, sending)
        return queues, lacks

    def _do_without_absent(
        self, queues: dict[int, _Queue], lacks: _Lacks, sending: list[int]
    ) -> None:
        """Blocks must make up for their equations that involve an absent source's block."""
        blocks, dependants = self._blocks, defaultdict[int, list[tuple[int, int]]](list)
        for source, own in lacks.items():
            for place, (block, sent) in enumerate(queues[source][: len(own)]):
                for handle in blocks.system.depends_on(block.handle) if sent else ():
                    if blocks.by_handle[handle].stream.index not in sending:
                        dependants[handle].append((source, place))
        for handle, places in dependants.items():
            _, matched, _, heard = blocks.system.progress(handle)
            share = max(0, matched - max(0, heard)) / len(places)
            for source, place in places:
                own_lack, clean, alone = lacks[source][place]
                lacks[source][place] = min(own_lack + share, clean), clean, alone

    def _in_tiers(
        self, queues: dict[int, _Queue], lacks: _Lacks
    ) -> list[tuple[_Lacks, Callable[[int], list[Rates]]]]:
        """Only long backlogs are tiered. A message should not wait for another source's block."""
        sending = list(lacks)
        for source in lacks:
            head, _ = queues[source][0]
            if not (head.has_backlog and self._is_bulk(head)):
                sending = []
                break
        if self._tiers.review(sending, self._observer.slots):
            tiers = {s: tier for tier, sources in enumerate(self._tiers.sources) for s in sources}
            for source in range(len(self._blocks.undecoded)):
                self._blocks.system.set_tier(source, tiers.get(source, 0))
        if len(self._tiers.sources) < 2:
            return [(lacks, self._observer.estimate.rates)]
        return [
            ({source: lacks[source] for source in sources}, lambda _: self._tiers.rates)
            for sources in self._tiers.sources
        ]

    def _is_bulk(self, block: OpenBlock) -> bool:
        return is_bulk(block.code.k, self._advisor.largest_k(block.stream.index))

    def _keep_going(self, queue: _Queue, faded: int, horizon: int) -> list[OpenBlock]:
        """A block that has started, or is next, is never left without a slot."""
        changed = []
        for place, (block, sent) in enumerate(queue):
            if faded and not place:  # it keeps its slots, to be heard as soon as the fade is over
                slots = max(horizon if self._has_clock else 1, min(faded // _FADE_PARTS, horizon))
                if block.planned - sent <= slots / 2:
                    block.planned, block.supply = sent + slots, sent + slots + _FADE_RESERVE
                    changed.append(block)
            elif block.planned <= sent and (sent or not place):
                block.planned = block.supply = sent + 1
                changed.append(block)
        return changed

    def _replan(self, group: _Group, queues: dict[int, _Queue], horizon: float) -> list[OpenBlock]:
        """Blocks that should end together get their slots together, so all plans change or none."""
        lag, is_outdated, plans = self._observer.lag, False, []
        later = 0
        for source, place, _, _ in group:
            if behind := queues[source][place + 1 :]:
                later = max(later, len([sent for _, sent in behind if sent]))
        for source, place, slots, deviation in group:
            block, sent = queues[source][place]
            has_queue = lag > 0 and len(queues[source]) - place > _QUEUED_BLOCKS
            bulk, slots = has_queue or self._is_bulk(block), max(1, slots)
            planned = sent + planned_slots(slots, deviation, lag, bulk, later)
            supply = planned + reserve(planned - sent)
            if bulk and lag and block.has_backlog:
                # Coupled blocks need their last slots together, so those packets must be at hand.
                needed = math.ceil(slots + _SUPPLY_DEVIATIONS * deviation) if len(group) > 1 else 0
                supply = max(planned, sent + needed)
            plans.append((block, planned, supply))
            is_due = block.planned - sent <= horizon
            if planned > block.planned:
                # A plan that followed every rise of a noisy forecast would creep upwards.
                is_short = bulk or sent + slots > block.planned
                is_outdated |= is_short and (is_due or planned > block.planned + 2 * deviation)
            elif lag:
                is_outdated |= block.planned - planned > max(1, deviation / (2 if is_due else 1))
        if not is_outdated:
            return []
        for block, planned, supply in plans:
            block.planned, block.supply = planned, supply
        return [block for block, _, _ in plans]
