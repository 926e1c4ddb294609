"""Media that look their transfer matrices up: in a table g(H), a trace, or a table of the senders.

A source that is silent in a slot is a zero row of that slot's matrix.
"""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from ncmad.arrays import Counts
from ncmad.channel.matrix import silence
from ncmad.channel.model import Channel
from ncmad.channel.own import OwnChannel
from ncmad.channel.radio import Radio
from ncmad.channel.reacting import SenderTables
from ncmad.channel.trace import Trace
from ncmad.coding import buffers
from ncmad.coding.batches import Batches
from ncmad.medium._drawn import lay_out
from ncmad.medium.combining import with_payloads
from ncmad.medium.interface import Medium, Room, Transmission
from ncmad.medium.own import OwnMedium
from ncmad.medium.radio import RadioMedium

_LEAST_DRAWS_AHEAD, _MOST_DRAWS_AHEAD = 1 << 10, 1 << 14
_MOST_REMEMBERED = 1 << 14  # matrices of one channel: at most 6 MB


class _HeardColumns(dict[int, bytes]):
    """The columns that are left of an outcome when only some sources send. See `lay_out`."""

    def __init__(self, channel: Channel) -> None:
        self._matrices = [matrix for matrix, _ in channel.weighted()]
        self._field, self.sources = channel.field, len(channel.sources)

    def __missing__(self, key: int) -> bytes:
        if len(self) >= _MOST_REMEMBERED:
            self.clear()
        outcome, heard = divmod(key, 1 << self.sources)
        columns = self[key] = b"".join(silence(self._matrices[outcome], heard, self._field))
        return columns


_heard_columns = lru_cache(maxsize=64)(_HeardColumns)


class _Drawn(Medium):
    @cached_property
    def _columns(self) -> _HeardColumns:
        return _heard_columns(self.channel)

    @abstractmethod
    def _draw(self, slot: int, count: int) -> Counts:
        """Indices into the channel's outcomes."""

    def carry(self, slot: int, sent: Transmission, room: Room = buffers.table) -> Batches:
        drawn, known = self._draw(slot, sent.slots), self._columns
        numbers, columns = lay_out(
            drawn, sent.first, sent.senders, sent.present, known, known.sources
        )
        return with_payloads(numbers, columns, sent, self.channel.field, room)

    def outcomes(self, slot: int, count: int) -> list[str]:
        texts = list(self.channel.outcomes)
        return [texts[kind] for kind in self._draw(slot, count).tolist()]


class TableMedium(_Drawn):
    """Draws each slot's matrix from g(H). It depends only on the slot's number and the seed."""

    def __init__(self, channel: Channel, seed: int) -> None:
        self.channel, self._seed = channel, seed
        self._ahead: tuple[int, Counts] = 0, np.empty(0, np.int64)

    def _draw(self, slot: int, count: int) -> Counts:
        first, drawn = self._ahead
        if not first <= slot <= slot + count <= first + len(drawn):
            # Setting up the generator costs as much as thousands of draws.
            more = min(max(len(drawn), _LEAST_DRAWS_AHEAD), _MOST_DRAWS_AHEAD)
            first, drawn = self._ahead = slot, self.channel.draw(slot, count + more, self._seed)
        return drawn[slot - first : slot - first + count]

    def bound_slots(self, packets: Sequence[int]) -> int:
        return self.channel.bound_slots(packets, self._seed)


class TraceMedium(_Drawn):
    """Replays a trace from one of its slots on."""

    def __init__(self, trace: Trace, start: int = 0) -> None:
        self.channel = trace.starting_at(start)

    def _draw(self, slot: int, count: int) -> Counts:
        return self.channel.draw(slot, count, 0)

    def bound_slots(self, packets: Sequence[int]) -> int:
        return self.channel.bound_slots(packets, 0)


class SendersMedium(Medium):
    """Draws each slot's matrix from the g(H) of those who send in it."""

    reacts = True

    def __init__(self, channel: SenderTables, seed: int) -> None:
        sets = range(1 << len(channel.sources))
        self.channel, self._media = channel, [TableMedium(channel.when(s), seed) for s in sets]

    def carry(self, slot: int, sent: Transmission, room: Room = buffers.table) -> Batches:
        bits = [1 << sender for sender in sent.senders]
        if sent.present is None or not sent.slots:
            return self._media[sum(bits)].carry(slot, sent, room)
        heard, parts = np.dot(bits, sent.present), []
        for senders in np.unique(heard).tolist():
            drawn = self._media[senders].carry(slot, sent._replace(packets=None, present=None))
            parts.append(drawn.take(heard[drawn.numbers - sent.first] == senders)[:2])
        batches = Batches(*map(np.concatenate, zip(*parts, strict=True)))
        ordered = batches.take(batches.numbers.argsort(kind="stable"))
        return with_payloads(ordered.numbers, ordered.columns, sent, self.channel.field, room)


def medium_of(
    channel: Channel, seed: int, part: tuple[int, int] = (0, 1), threads: int | None = None
) -> Medium:
    """`part` is i and n: a trace or a radio's capture starts i / n of the way in, so that trials
    see all of it. A radio runs on all cores, or on so many `threads`."""
    if isinstance(channel, Radio):
        return RadioMedium(channel, seed, part, threads)
    if isinstance(channel, OwnChannel):
        return OwnMedium(channel, seed)
    if isinstance(channel, SenderTables):
        return SendersMedium(channel, seed)
    if isinstance(channel, Trace):
        return TraceMedium(channel, part[0] * len(channel) // part[1])
    return TableMedium(channel, seed)
