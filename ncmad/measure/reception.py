"""The batches of a trial, and how many slots of them its receiver may take at once."""

import math
from collections.abc import Sequence

import numpy as np

from ncmad.access.policy import Policy, matrices_of, presence
from ncmad.arrays import Counts, Flags
from ncmad.channel.region import slots_needed
from ncmad.coding.batches import Batches
from ncmad.measure.schemes import Scheme
from ncmad.medium.interface import Medium, Transmission
from ncmad.medium.occurred import Occurred

_SLOTS_AHEAD, _SLOW_SLOTS_AHEAD = 64, 8


class Reception:
    """Draws slots a little ahead of the receiver. All sources send until all are decoded."""

    def __init__(self, medium: Medium, scheme: Scheme, ks: Sequence[int], payload: bool) -> None:
        self._medium, self._scheme, self._ks, self._payload = medium, scheme, ks, payload
        self._senders, self._drawn_to = list(range(len(ks))), 0
        self._ahead = _SLOW_SLOTS_AHEAD if medium.is_slow else _SLOTS_AHEAD
        self.expected = self._expected()
        self.finished: list[int | None] = [None] * len(ks)
        """The slots after which each source was decoded, where this reception watches for that."""

    def _expected(self) -> int:
        return self._medium.bound_slots(self._ks)

    def bound(self) -> int:
        return self.expected

    def first_step(self, fixed: int | None) -> int:
        return fixed or self.expected

    def next_step(self, shortfall: int) -> int:
        return shortfall

    def slots(self, first: int, count: int, end: int) -> Batches:
        return self._taken(first, count, end)

    def _taken(self, first: int, count: int, end: int) -> Batches:
        if first + count > self._drawn_to:
            self._drawn_to = min(first + count + self._ahead, end)
            self._batches = self._draw(first, self._drawn_to - first)
        start, stop = self._batches.numbers.searchsorted([first, first + count]).tolist()
        return self._batches.take(slice(start, stop))

    def _draw(self, first: int, count: int, present: Flags | None = None) -> Batches:
        packets = None
        if self._payload:
            packets = np.stack([self._scheme.packets(s, first, count) for s in self._senders])
        sent = Transmission(first, count, self._senders, packets, present, self._scheme.order)
        return self._medium.carry(first, sent)


class Watching(Reception):
    """Takes so few slots at once that it sees in which one each source is decoded."""

    def __init__(self, medium: Medium, scheme: Scheme, ks: Sequence[int], payload: bool) -> None:
        super().__init__(medium, scheme, ks, payload)
        self._unheard, self._slots = np.array(ks), 0
        self._waiting = list(self._senders)

    def first_step(self, fixed: int | None) -> int:
        return min(self._ks)

    def next_step(self, shortfall: int) -> int:
        for source in self._waiting:
            if self._scheme.finished(source):
                self.finished[source] = self._slots
        self._waiting = [source for source in self._waiting if self.finished[source] is None]
        if not shortfall:
            return 0
        # No source is decoded before it has been in as many slots as it has packets.
        unheard = int(self._unheard[self._waiting].min())
        return max(unheard, self._scheme.slots_unfinished())

    def slots(self, first: int, count: int, end: int) -> Batches:
        batches, self._slots = super().slots(first, count, end), first + count
        self._unheard -= np.count_nonzero(batches.columns, axis=0)
        return batches


class _FallingSilent(Watching):
    """A source is silent from the slot after the one in which it is decoded."""

    def __init__(self, medium: Medium, scheme: Scheme, ks: Sequence[int], payload: bool) -> None:
        super().__init__(medium, scheme, ks, payload)
        self._drawn: list[tuple[int, Batches]] = []

    def _expected(self) -> int:
        return math.ceil(slots_needed(self._medium.channel.mean_ranks, self._ks))

    def bound(self) -> int:
        """Of the matrices that occurred. If they never sufficed, the slot after the last."""
        ends = [*(first for first, _ in self._drawn[1:]), self._slots]
        pairs = zip(self._drawn, ends, strict=True)
        used = [b.take(b.numbers < end)[:2] for (_, b), end in pairs]
        batches = Batches(*map(np.concatenate, zip(*used, strict=True)))
        bound = Occurred.of(batches, 0, self._slots).bound_slots(
            self._ks, self._medium.channel.field
        )
        return bound or self._slots + 1

    def next_step(self, shortfall: int) -> int:
        step = super().next_step(shortfall)
        if self._waiting != self._senders:
            self._senders, self._drawn_to = self._waiting, 0
        return step

    def _draw(self, first: int, count: int, present: Flags | None = None) -> Batches:
        batches = super()._draw(first, count, present)
        # A scheme may cancel sources from the columns that it is given.
        self._drawn.append((first, Batches(batches.numbers, batches.columns.copy())))
        return batches


class Choosing(_FallingSilent):
    """A policy chooses among the sources that are not decoded.

    It hears of a slot only once the receiver has taken that: one that was drawn ahead is drawn
    again if a source finishes before it.
    """

    def __init__(
        self, medium: Medium, scheme: Scheme, ks: Sequence[int], payload: bool, policy: Policy,
        expected: int,
    ) -> None:  # fmt: skip
        self._policy, self.expected = policy, expected
        super().__init__(medium, scheme, ks, payload)
        self._chosen: Counts = np.empty(0, np.int64)

    def _expected(self) -> int:
        return self.expected

    def bound(self) -> int:
        return super().bound() if self._medium.reacts else self._medium.bound_slots(self._ks)

    def _taken(self, first: int, count: int, end: int) -> Batches:
        parts, stop = list[Batches](), first + count
        while first < stop:
            if first >= self._drawn_to:
                self._choose(first, min(stop + self._ahead, end) - first)
            until = min(stop, self._drawn_to)
            parts.append(super()._taken(first, until - first, end))
            first = until
        if len(parts) == 1:
            return parts[0]
        fields = (each for each in zip(*parts, strict=True) if each[0] is not None)
        return Batches(*map(np.concatenate, fields))

    def _choose(self, first: int, most: int) -> None:
        policy = self._policy
        if policy.learns and self._drawn:
            start, batches = self._drawn[-1]
            matrices = matrices_of([batches], start, first - start)
            policy.observe(start, self._chosen[: first - start], matrices)
        self._chosen = policy.choose(first, most, {s: self._ks[s] for s in self._senders})
        self._drawn_to = first + len(self._chosen)
        self._batches = self._draw(first, len(self._chosen), presence(self._chosen, self._senders))


def reception_on(medium: Medium, scheme: Scheme, ks: Sequence[int], payload: bool) -> Reception:
    return (_FallingSilent if medium.reacts else Reception)(medium, scheme, ks, payload)
