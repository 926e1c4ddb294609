"""The batches of a trial, and how many slots of them its receiver may take at once."""

import math
from collections.abc import Sequence

import numpy as np

from ncmad.channel.region import slots_needed
from ncmad.coding.batches import Batches
from ncmad.measure.schemes import Scheme
from ncmad.medium.interface import Medium, Transmission
from ncmad.medium.occurred import Occurred

_SLOTS_AHEAD, _SLOW_SLOTS_AHEAD = 64, 8


class Reception:
    """Draws a little ahead of the receiver. All sources send to the end, which harms nobody."""

    def __init__(self, medium: Medium, scheme: Scheme, ks: Sequence[int], payload: bool) -> None:
        self._medium, self._scheme, self._ks, self._payload = medium, scheme, ks, payload
        self._senders, self._drawn_to = list(range(len(ks))), 0
        self.expected = self._expected()

    def _expected(self) -> int:
        return self._medium.bound_slots(self._ks)

    def bound(self) -> int:
        return self.expected

    def first_step(self, fixed: int | None) -> int:
        return fixed or self.expected

    def next_step(self, shortfall: int) -> int:
        return shortfall

    def slots(self, first: int, count: int, end: int) -> Batches:
        if first + count > self._drawn_to:
            ahead = _SLOW_SLOTS_AHEAD if self._medium.is_slow else _SLOTS_AHEAD
            self._drawn_to = min(first + count + ahead, end)
            self._batches = self._draw(first, self._drawn_to - first)
        start, stop = self._batches.numbers.searchsorted([first, first + count]).tolist()
        return self._batches.take(slice(start, stop))

    def _draw(self, first: int, count: int) -> Batches:
        packets = None
        if self._payload:
            packets = np.stack([self._scheme.packets(s, first, count) for s in self._senders])
        sent = Transmission(first, count, self._senders, packets, field=self._scheme.order)
        return self._medium.carry(first, sent)


class _FallingSilent(Reception):
    """A source is silent from the slot after the one in which it is decoded."""

    def __init__(self, medium: Medium, scheme: Scheme, ks: Sequence[int], payload: bool) -> None:
        super().__init__(medium, scheme, ks, payload)
        self._unheard = np.array(ks)
        self._drawn: list[tuple[int, Batches]] = []
        self._slots = 0

    def _expected(self) -> int:
        return math.ceil(slots_needed(self._medium.channel.mean_ranks, self._ks))

    def bound(self) -> int:
        """Of the matrices that occurred. If the trial ended before that, it is an estimate."""
        ends = [*(first for first, _ in self._drawn[1:]), self._slots]
        pairs = zip(self._drawn, ends, strict=True)
        used = [b.take(b.numbers < end)[:2] for (_, b), end in pairs]
        batches = Batches(*map(np.concatenate, zip(*used, strict=True)))
        bound = Occurred.of(batches, 0, self._slots).bound_slots(
            self._ks, self._medium.channel.field
        )
        return bound or max(self.expected, self._slots + 1)

    def first_step(self, fixed: int | None) -> int:
        return min(self._ks)

    def next_step(self, shortfall: int) -> int:
        senders = [source for source in self._senders if not self._scheme.finished(source)]
        if senders != self._senders:
            self._senders, self._drawn_to = senders, 0
        # No source is decoded before it has been in as many slots as it has packets.
        return max(int(self._unheard[senders].min()), self._scheme.slots_unfinished())

    def slots(self, first: int, count: int, end: int) -> Batches:
        batches, self._slots = super().slots(first, count, end), first + count
        self._unheard -= np.count_nonzero(batches.columns, axis=0)
        return batches

    def _draw(self, first: int, count: int) -> Batches:
        batches = super()._draw(first, count)
        # A scheme may cancel sources from the columns that it is given.
        self._drawn.append((first, Batches(batches.numbers, batches.columns.copy())))
        return batches


def reception_on(medium: Medium, scheme: Scheme, ks: Sequence[int], payload: bool) -> Reception:
    return (_FallingSilent if medium.reacts else Reception)(medium, scheme, ks, payload)
