"""The channel as the sink observes it, and the generations that suit it."""

import math
from collections import Counter, OrderedDict
from collections.abc import Sequence

import numpy as np

from ncmad.arrays import Counts, Floats
from ncmad.channel.matrix import Matrix, format_matrix, subset_sums
from ncmad.channel.region import face_rates
from ncmad.limits import MAX_OBSERVED_OUTCOMES, MAX_SENDER_SETS

# How many observed slots a guess, or a channel that the operator named, is worth.
_GUESS_SLOTS, _NAMED_SLOTS = 1, 2000
_MEMORY_SLOTS, _RECENT_SLOTS = 50_000, 200
_VARIANCE_SAMPLES = 8
_CAUTION = 1.5  # standard deviations
_RECENT_NOISE = 0.03
_LEAST_SHARE = 1 / 16
_UNOBSERVED_PACKETS, _PACKETS_PER_OBSERVED_SLOT = 4096, 8


class Census:
    """Counts the batches that arrive, for metrics and records."""

    def __init__(self) -> None:
        self.ranks: Counter[int] = Counter()
        self._matrices: Counter[Matrix] = Counter()
        self._sources: list[str] = []

    def name(self, sources: list[str]) -> None:
        if sources != self._sources:
            self._matrices, self._sources = Counter(), sources

    def count(self, uses: list[tuple[Matrix, int]], slots: int, senders: int) -> None:
        for matrix, count in [*uses, ((), max(0, slots - sum(count for _, count in uses)))]:
            self.ranks[len(matrix)] += count
            room = matrix in self._matrices or len(self._matrices) < MAX_OBSERVED_OUTCOMES
            if count and room and senders == len(self._sources):
                self._matrices[matrix] += count

    def outcomes(self) -> dict[str, int]:
        """How often each transfer matrix arrived, in the slots in which every source sent."""
        return {format_matrix(m, self._sources): count for m, count in self._matrices.items()}


class ChannelEstimate:
    """The mean rank of every set of sources, over the slots in which all of the set sent."""

    def __init__(self, sources: int, named: Floats | None, reacts: bool = False) -> None:
        self._sources, self._reacts = sources, reacts
        self._apart: OrderedDict[int, ChannelEstimate] = OrderedDict()
        self._informed = self._named = named is not None
        # The guess is a perfect channel, so that early grants are too short rather than too long.
        prior = subset_sums([1] * sources) if named is None else named
        self._slots = np.full(1 << sources, float(_NAMED_SLOTS if self._informed else _GUESS_SLOTS))
        self._ranks = prior * self._slots
        self._variances = np.full(1 << sources, 0.25)
        self._recent = np.zeros(1 << sources)
        self.revision = 0
        """Rises when what `slots_for` said before is no longer close."""
        self._revised_at = 0.0

    def among(self, senders: int) -> "ChannelEstimate":
        """The estimate for slots in which just this set sends."""
        if not self._reacts or senders == (1 << self._sources) - 1:
            return self
        if senders not in self._apart:
            if len(self._apart) >= MAX_SENDER_SETS:
                self._apart.popitem(last=False)
            self._apart[senders] = ChannelEstimate(self._sources, None, reacts=True)
        self._apart.move_to_end(senders)
        return self._apart[senders]

    def observe(self, sets: Counts, ranks: Counts, slots: int) -> None:
        keep = _MEMORY_SLOTS / (_MEMORY_SLOTS + slots)
        self._ranks[sets] = self._ranks[sets] * keep + ranks
        self._slots[sets] = self._slots[sets] * keep + slots
        squares = (ranks - self.mean_ranks(sets) * slots) ** 2 / slots
        self._variances[sets] += (squares - self._variances[sets]) / _VARIANCE_SAMPLES
        weight = -math.expm1(-slots / _RECENT_SLOTS)
        self._recent[sets] += (ranks / slots - self._recent[sets]) * weight
        self._informed = True
        if abs((rate := self._recent[sets[-1]]) - self._revised_at) > _RECENT_NOISE * 3 * rate:
            self.revision, self._revised_at = self.revision + 1, rate

    def slots_for(self, sets: Counts, deficits: Floats) -> tuple[float, float]:
        """The slots that should bring these ranks, and a number that will seldom be too many."""
        rates = self.mean_ranks(sets)
        slots = deficits / rates
        spread = np.sqrt(self._variances[sets] * np.maximum(slots, 0)) / rates
        # A spell of loss that is over must not make the next grants too long.
        lately = deficits / np.maximum(rates, self._recent[sets] - _RECENT_NOISE * np.sqrt(rates))
        cautious = np.minimum(np.maximum(slots - _CAUTION * spread, slots / 2), lately)
        return float(slots.max()), float(cautious.max())

    def mean_ranks(self, sets: Counts) -> Floats:
        means: Floats = np.maximum(self._ranks[sets] / self._slots[sets], 1e-4 * (sets > 0))
        return means

    def slots_per_packet(self, source: int) -> tuple[float, float]:
        """When the source sends alone, and when all send as much as it does."""
        alone, everyone = self.mean_ranks(np.array([1 << source, len(self._slots) - 1])).tolist()
        if self._reacts:
            [alone] = self.among(1 << source).mean_ranks(np.array([1 << source])).tolist()
        sources = self._sources
        return round(max(1, 1 / alone), 2), round(
            min(max(1, 1 / alone, sources / everyone), 1e4), 2
        )

    def block_sizes(self, sets: Counts, backlog: Sequence[int], k: int) -> list[int]:
        """Packets per source for a generation, on the sum-rate face and at most `k`."""
        if not self._named:
            # A code for the wrong channel leaves much of a block to the dense system, which is
            # cheap only while the block is short.
            unobserved = _UNOBSERVED_PACKETS // len(backlog)
            k = min(k, max(unobserved, round(_PACKETS_PER_OBSERVED_SLOT * self._slots[sets[-1]])))
        if max(backlog) <= k:
            return list(backlog)
        # On a radio, a short backlog is not drawn out, since its silence helps the others.
        shares = [min(waiting, k) for waiting in backlog] if self._reacts else backlog
        rates = face_rates(self.mean_ranks(sets), shares).tolist() if self._informed else shares
        slots = min(k / rate for rate, waiting in zip(rates, backlog, strict=True) if waiting > k)
        least = math.ceil(k * _LEAST_SHARE)  # so that a short message is not spread thin
        return [
            min(waiting, k, max(least if waiting <= k else 1, round(slots * rate)))
            for rate, waiting in zip(rates, backlog, strict=True)
        ]
