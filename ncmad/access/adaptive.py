"""MaxWeight scheduling (Tassiulas and Ephremides, 1992) on learnt rates, for max-min fair shares.

A source's weight falls as it gets ahead of the others. For given weights, the best rates of a set
of senders are a corner of its polymatroid. The set with the largest weighted sum sends. Its rates
are upper confidence bounds, so a set is tried for as long as it might be the best.

A source counts as served with what its slots usually yield. Were it owed what a fade took from it,
it would get the most slots just when they are worth least.
"""

import itertools
import math
from collections import deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ncmad.access.estimate import CLEAN, HEARD, SHARE, SetEstimate
from ncmad.access.policy import Policy, presence
from ncmad.arrays import Counts, Floats
from ncmad.channel.matrix import Matrix, subsets_of

_LEAD_PACKETS = 24.0  # a lead this long divides a weight by e; shorter ones are mostly noise
_MOST_WEIGHT_RATIO = 32  # a source that costs more slots than this for a packet is taken as faded
_MOST_LEAD = _LEAD_PACKETS * math.log(_MOST_WEIGHT_RATIO)  # over the next source behind
_LONGEST_TURN = 8  # slots; deciding for each one would cost more than decoding it
_TURN_SHARE = 1 / 4  # of the slots observed for a set, so that a poor set is soon given up


class _Turn(NamedTuple):
    """Slots that were chosen, and have not been observed."""

    first: int
    slots: int
    row: int
    expected: Floats


def _corners(rates: Floats, order: Counts) -> Floats:
    """For each set, the rates that favour the sources in this order, and are listed in it."""
    ordered = rates.take(order, axis=-1).cumsum(axis=-1)
    later_clean = ordered[CLEAN, ..., -1:] - ordered[CLEAN]
    ranks: Floats = np.minimum(ordered[HEARD], ordered[SHARE, ..., -1:] - later_clean)
    ranks[..., 1:] -= ranks[..., :-1].copy()
    return ranks


class Adaptive(Policy):
    learns = True
    horizon = 32

    def __init__(self, sources: int, field: int) -> None:
        self._estimate = SetEstimate(sources, field)
        self._served = np.zeros(sources)
        self._waiting: list[int] = []
        self._turns: deque[_Turn] = deque()

    def choose(self, first: int, count: int, waiting: Mapping[int, int]) -> Counts:
        self._level(list(waiting))
        served, unobserved = self._served.copy(), np.zeros(self._estimate.rows)
        for turn in self._turns:
            served += turn.expected
            unobserved[turn.row] += turn.slots
        weights = np.exp((served[self._waiting].min() - served).clip(max=0) / _LEAD_PACKETS)
        order, rates = (-weights).argsort(), self._estimate.hoped_rates(unobserved)
        sets, rows = self._candidates(weights, rates)
        corners = _corners(rates[:, rows] * presence(sets, range(len(served))).T, order)
        best = int((corners @ weights[order]).argmax())
        senders, expected = int(sets[best]), corners[best, order.argsort()]
        slots = min(count, _LONGEST_TURN, 1 + int(_TURN_SHARE * self._estimate.slots(senders)))
        self._turns.append(_Turn(first, slots, int(rows[best]), slots * expected))
        return np.full(slots, senders)

    def _level(self, waiting: list[int]) -> None:
        """A source earns no credit while it has no data, and only so much while it is in a fade."""
        stayed = [source for source in waiting if source in self._waiting] or waiting
        served = (self._served - self._served[stayed].min()).clip(0)
        order = served.argsort()
        self._served[order[0]] = 0
        self._served[order[1:]] = np.diff(served[order]).clip(max=_MOST_LEAD).cumsum()
        self._waiting = waiting

    def _candidates(self, weights: Floats, rates: Floats) -> tuple[Counts, Counts]:
        """Sets of waiting sources, and their rows: all of them, or else the best of each size."""
        if self._estimate.is_by_set:
            return (sets := subsets_of(self._waiting)[1:]), sets
        waiting, sizes = np.array(self._waiting), np.arange(1, len(self._waiting) + 1)
        ranked = waiting[(-(rates[SHARE, sizes] * weights)[:, waiting]).argsort(axis=1)]
        return (1 << ranked).cumsum(axis=1).diagonal(), sizes

    def observe(self, first: int, senders: Counts, matrices: Sequence[Matrix]) -> None:
        while self._turns and self._turns[0].first < first + len(senders):
            self._turns.popleft()
        at, waiting = 0, sum(1 << source for source in self._waiting)
        for mask, slots in itertools.groupby(senders.tolist()):
            seen = matrices[at : (at := at + len(list(slots)))]
            totals = self._estimate.observe(mask, seen, waiting)
            order = self._served.argsort()
            self._served[order] += _corners(totals, order)
