"""Lower bounds on messages' mean delay and busy slots, for their arrivals and one drawn channel.

A source's messages are delivered in order, so none finishes sooner than if its source had the
channel alone, with the rank of its own row of H in each slot. If all are of one size, the n-th to
finish also does so no sooner than the n-th of a single queue that is served with the rank of H.
Both lists of finishing times are sorted, and the later counts at each place.

Work is counted in bytes, because short messages can share a packet. Where the matrix depends on the
set of senders, each slot has the best set's rank, so the bounds hold whoever sends.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ncmad.arrays import Counts
from ncmad.channel.field import field_of
from ncmad.channel.matrix import format_set, silence
from ncmad.channel.model import Channel
from ncmad.channel.reacting import Reacting, SenderTables
from ncmad.errors import InputError

_FIRST_DRAWS = 1 << 10  # most runs are short
_DRAWS_AT_ONCE = 1 << 16
_SOURCES_FOR_ALL_SETS = 4  # with more, only each source alone and all together are queues
_LINK_CROSSINGS = 4


class Arrival(NamedTuple):
    slot: int
    """The first slot that can carry the message."""
    size: int


class _Service:
    """The bytes that the drawn channel can carry for a set of sources."""

    def __init__(self, channel: Channel, seed: int, senders: int, packet_bytes: int) -> None:
        self._seed, self._tables = seed, list[tuple[Channel, Counts]]()
        self._most = senders.bit_count() * packet_bytes
        tables = [] if isinstance(channel, Reacting) else [channel]
        if isinstance(channel, SenderTables):
            tables = [channel.when(s) for s in range(1 << len(channel.sources)) if s & senders]
        for table in tables:
            ranks = [len(silence(matrix, senders, table.field)) for matrix, _ in table.weighted()]
            self._tables.append((table, np.array(ranks) * packet_bytes))
        if tables and not any(carried.any() for _, carried in self._tables):
            raise InputError(f"no outcome involves source {format_set(senders, channel.sources)}")

    def _bytes(self, first: int, count: int) -> Counts:
        if not self._tables:  # what a radio would have decoded depends on the packets themselves
            return np.full(count, self._most)
        each = [carried[table.draw(first, count, self._seed)] for table, carried in self._tables]
        best: Counts = np.max(each, axis=0)
        return best

    def _stretches(self) -> Iterator[tuple[int, Counts]]:
        """A slot, and the bytes carried before it and before each of the next ones."""
        first, before = 0, 0
        while True:
            count = min(first + _FIRST_DRAWS, _DRAWS_AT_ONCE)
            carried = np.concatenate([[before], self._bytes(first, count)]).cumsum()
            yield first, carried
            first, before = first + count, carried[-1]

    def finishes(self, queue: Sequence[Arrival]) -> list[int]:
        """How many slots have passed when each is done, if they are served in order."""
        stretches, ends = self._stretches(), list[int]()
        (first, carried), used = next(stretches), 0
        for slot, size in queue:
            while slot >= first + len(carried):
                first, carried = next(stretches)
            used = max(used, carried[max(0, slot - first)]) + max(size, 1)
            while used > carried[-1]:
                first, carried = next(stretches)
            ends.append(first + int(carried.searchsorted(used)))
        return ends


def queues_of(events: Sequence[Sequence[Mapping[str, Any]]]) -> list[list[Arrival]]:
    """Each source's arrivals, from its `delivered` events. Empty unless all name their slot."""
    if not (any(events) and all("slot" in event for each in events for event in each)):
        return []
    return [[Arrival(max(0, math.ceil(e["slot"])), e["bytes"]) for e in each] for each in events]


def covered(spans: Iterable[tuple[int, int]]) -> int:
    """How many slots lie in any of these ranges."""
    count = reached = 0
    for first, end in sorted(spans):
        count, reached = count + max(0, end - max(first, reached)), max(reached, end)
    return count


def least_busy_slots(
    channel: Channel, seed: int, queues: Sequence[Sequence[Arrival]], packet_bytes: int
) -> int:
    """The slots in which some message must be waiting, whatever the code and the order.

    No scheme has less backlog in a set of sources than one queue that is served with its rank.
    """
    alone = [1 << source for source, queue in enumerate(queues) if queue]
    everyone, spans = sum(alone), list[tuple[int, int]]()
    sets = {*alone, everyone}
    if len(alone) <= _SOURCES_FOR_ALL_SETS:
        sets = {senders for senders in range(1, everyone + 1) if not senders & ~everyone}
    for senders in sets:
        queue = sorted(chain(*(each for at, each in enumerate(queues) if senders >> at & 1)))
        ends = _Service(channel, seed, senders, packet_bytes).finishes(queue)
        spans += zip((arrival.slot for arrival in queue), ends, strict=True)
    return covered(spans)


def mean_delay_slots(
    channel: Channel, seed: int, queues: Sequence[Sequence[Arrival]], packet_bytes: int
) -> float:
    """`queues` has the messages of each of the channel's sources, in their order."""
    senders = {1 << source: queue for source, queue in enumerate(queues) if queue}
    ends = sorted(
        end
        for sender, queue in senders.items()
        for end in _Service(channel, seed, sender, packet_bytes).finishes(queue)
    )
    arrivals = sorted(arrival for queue in queues for arrival in queue)
    if len({arrival.size for arrival in arrivals}) == 1:
        jointly = _Service(channel, seed, sum(senders), packet_bytes).finishes(arrivals)
        ends = list(map(max, ends, jointly))
    return (sum(ends) - sum(arrival.slot for arrival in arrivals)) / len(arrivals)


def delay_bound(
    channel: Channel,
    delivered: Mapping[str, Sequence[Mapping[str, Any]]],
    *,
    seed: int,
    packet_size: int,
    slot_time: float,
    link_delay: float,
) -> float | None:
    """In seconds, from each source's `delivered` events. None unless all have read a slot clock.

    None too on a radio, where other packets would have met other matrices.
    """
    if isinstance(channel, Reacting) and not isinstance(channel, SenderTables):
        return None
    if not (slot_time and (queues := queues_of([delivered.get(s, ()) for s in channel.sources]))):
        return None
    packet_bytes = field_of(channel.field).message_bytes(packet_size)
    slots = mean_delay_slots(channel, seed, queues, packet_bytes)
    return slots * slot_time + _LINK_CROSSINGS * link_delay
