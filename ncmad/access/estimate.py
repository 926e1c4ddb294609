"""What each set of senders has yielded, as the receiver saw it.

Three rates describe a source in a set: how often it is heard, how often it is clean, and its share
of the rank. They give the set's polymatroid exactly for up to three senders, and closely for more.
With few sources, each set has a row of such rates. With many, the sets of one size share a row.
"""

import math
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ncmad.arrays import Floats
from ncmad.channel.matrix import Matrix, silence

HEARD, CLEAN, SHARE, SENT = range(4)
_MOST_SOURCES_BY_SET = 4  # trying the 31 sets of five would cost more than it gains
_MEMORY_SLOTS = 6000  # for slow drift; a shorter one spends more slots on trying poor sets again
_BEST_SLOTS = 0.5  # an optimistic prior for each set, so that every set is tried
_DEVIATIONS = 1.0  # in the confidence bound; more would find the best set surely, but later
# A fade can make sending together look poor, so while that is not done, it is soon forgotten.
_FIRST_RETRY_SLOTS = 50
_RETRY_SHARE = 0.5  # of the slots since the last change, so that the retries become rare
_POOLED_SLOTS = 4.0  # what the other sources in a shared row tell of one, at most
# Page's CUSUM test watches for a change in the odds that a source is heard.
_CHANGED_ODDS = np.array([[6.0], [1 / 6]])
_ALARM = 50.0  # a log-likelihood ratio; a step of 15 dB soon reaches it, and a passing fade seldom
_KNOWN_SLOTS = 8  # fewer give no rate to test against
_SLOTS_KEPT = 2.0  # of what was known of a source before it changed


@lru_cache(maxsize=1 << 12)
def _tally(matrix: Matrix, sources: int, field: int) -> Floats:
    """HEARD, CLEAN and SHARE of one slot, by source."""
    heard = np.array([any(column[s] for column in matrix) for s in range(sources)], float)
    clean, rank = heard.copy(), len(matrix)
    if rank < heard.sum():
        for source in np.flatnonzero(heard).tolist():
            clean[source] = rank - len(silence(matrix, ~(1 << source), field))
    coupled = heard - clean
    return np.array([heard, clean, clean + coupled * (rank - clean.sum()) / max(1, coupled.sum())])


def _upper_bound(mean: Floats, slots: Floats, best: Floats | float) -> Floats:
    mean = mean + (best - mean) * (_BEST_SLOTS / slots)
    spread = np.sqrt(np.maximum(0, mean * (1 - mean)) / slots)
    bound: Floats = np.minimum(best, mean + _DEVIATIONS * spread)
    return bound


class SetEstimate:
    def __init__(self, sources: int, field: int) -> None:
        self._sources, self._field = sources, field
        self.is_by_set = sources <= _MOST_SOURCES_BY_SET
        self.rows = 1 << sources if self.is_by_set else sources + 1
        self._sums = np.zeros((4, self.rows, sources))
        self._lone = np.array([self.row(1 << s) for s in range(sources)]), np.arange(sources)
        self._slots = 0
        self._evidence = np.zeros((len(_CHANGED_ODDS), sources))

    def row(self, senders: int) -> int:
        return senders if self.is_by_set else senders.bit_count()

    def members(self, senders: int) -> Floats:
        return np.array([senders >> source & 1 for source in range(self._sources)], float)

    def slots(self, senders: int) -> float:
        """The number of slots from which this set's rates are estimated."""
        return float(self._sums[SENT, self.row(senders)].sum()) / senders.bit_count()

    def observe(self, senders: int, matrices: Sequence[Matrix], waiting: int) -> Floats:
        """Returns the totals of HEARD, CLEAN and SHARE that so many slots usually yield."""
        seen = np.zeros((4, self._sources))
        for matrix, count in Counter(matrices).items():
            seen[:SENT] += count * _tally(matrix, self._sources, self._field)
        seen[SENT] = len(matrices) * self.members(senders)
        self._watch(known := self._sums[:, self.row(senders)], seen)
        self._sums *= math.exp(-len(matrices) / _MEMORY_SLOTS)
        if senders != waiting:
            memory = _FIRST_RETRY_SLOTS + _RETRY_SHARE * self._slots
            self._sums[:, self.row(waiting)] *= math.exp(-len(matrices) / memory)
        known += seen
        self._slots = min(self._slots + len(matrices), _MEMORY_SLOTS)
        usual: Floats = known[:SENT] * (seen[SENT] / np.maximum(known[SENT], 1))
        return usual

    def _watch(self, known: Floats, seen: Floats) -> None:
        usual = (known[HEARD] + 1 / 2) / (known[SENT] + 1)
        ratio = seen[HEARD] * np.log(_CHANGED_ODDS)
        ratio -= seen[SENT] * np.log1p(usual * (_CHANGED_ODDS - 1))
        self._evidence = np.maximum(0, self._evidence + ratio * (known[SENT] >= _KNOWN_SLOTS))
        if self._evidence.max() > _ALARM:
            self._forget(int(self._evidence.max(axis=0).argmax()))

    def _forget(self, source: int) -> None:
        """A source that has changed alters the others' rates too, in every set that has it."""
        kept = _SLOTS_KEPT / np.maximum(self._sums[SENT], _SLOTS_KEPT)
        if self.is_by_set:
            self._sums *= kept[:, [source]]
        else:
            self._sums[:, :, source] *= kept[:, source]
        self._evidence[:, source] = self._slots = 0

    def hoped_rates(self, unobserved: Floats) -> Floats:
        """Upper confidence bounds on HEARD, CLEAN and SHARE, by row and source.

        `unobserved` has each row's slots that are under way. They count as usual ones.
        """
        sums, sent = self._sums[:SENT], self._sums[SENT]
        unseen = unobserved[:, None] + _BEST_SLOTS
        # No source is expected to fare better beside others than alone.
        lone_mean = sums[HEARD][self._lone] / np.maximum(sent[self._lone], 1e-9)
        alone = _upper_bound(lone_mean, (sent + unseen)[self._lone], 1)
        if not self.is_by_set:
            total = self._sums.sum(axis=2, keepdims=True)
            pooled = np.minimum(total[SENT], _POOLED_SLOTS)
            usual = np.minimum(total[:SENT] / np.maximum(total[SENT], 1e-9), alone)
            sums, sent = sums + pooled * usual, sent + pooled
        mean = sums / np.maximum(sent, 1e-9)
        hoped = _upper_bound(mean, sent + unseen, np.maximum(mean, alone))
        hoped[:, *self._lone] = alone
        return hoped
