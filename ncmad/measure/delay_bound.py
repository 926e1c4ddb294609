"""A lower bound on the mean delay of messages, for their own arrivals and one drawn channel.

A source's messages are delivered in order, so none finishes sooner than if its source had the
channel alone, with the rank of its own row of H in each slot. If all are of one size, the n-th to
finish also does so no sooner than the n-th of a single queue that is served with the rank of H.
Both lists of finishing times are sorted, and the later counts at each place.

Work is counted in bytes, because short messages can share a packet.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ncmad.arrays import Counts
from ncmad.channel.field import field_of
from ncmad.channel.matrix import format_set, silence
from ncmad.channel.model import Channel
from ncmad.channel.reacting import Reacting
from ncmad.errors import InputError

_DRAWS_AT_ONCE = 1 << 16
_LINK_CROSSINGS = 4


class Arrival(NamedTuple):
    slot: int
    """The first that can carry it."""
    size: int


class _Service:
    """The bytes that the drawn channel can carry for a set of sources."""

    def __init__(self, channel: Channel, seed: int, senders: int, packet_bytes: int) -> None:
        self._channel, self._seed = channel, seed
        ranks = [len(silence(matrix, senders, channel.field)) for matrix, _ in channel.weighted()]
        if not any(ranks):
            raise InputError(f"no outcome involves source {format_set(senders, channel.sources)}")
        self._bytes = np.array(ranks) * packet_bytes

    def _stretches(self) -> Iterator[tuple[int, Counts]]:
        """A slot, and the bytes carried before it and before each of the next ones."""
        first, before = 0, 0
        while True:
            drawn = self._channel.draw(first, _DRAWS_AT_ONCE, self._seed)
            carried = np.concatenate([[before], self._bytes[drawn]]).cumsum()
            yield first, carried
            first, before = first + _DRAWS_AT_ONCE, carried[-1]

    def finishes(self, queue: Sequence[Arrival]) -> list[int]:
        """How many slots have passed when each is done, if they are served in order."""
        stretches, ends = self._stretches(), list[int]()
        (first, carried), used = next(stretches), 0
        for slot, size in queue:
            while slot > first + _DRAWS_AT_ONCE:
                first, carried = next(stretches)
            used = max(used, carried[max(0, slot - first)]) + max(size, 1)
            while used > carried[-1]:
                first, carried = next(stretches)
            ends.append(first + int(carried.searchsorted(used)))
        return ends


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

    None too on a channel that reacts, where another code would have met other matrices.
    """
    if isinstance(channel, Reacting):
        return None
    events = [delivered.get(name, ()) for name in channel.sources]
    if not (slot_time and any(events) and all("slot" in e for each in events for e in each)):
        return None
    queues = [[Arrival(max(0, math.ceil(e["slot"])), e["bytes"]) for e in each] for each in events]
    packet_bytes = field_of(channel.field).message_bytes(packet_size)
    slots = mean_delay_slots(channel, seed, queues, packet_bytes)
    return slots * slot_time + _LINK_CROSSINGS * link_delay
