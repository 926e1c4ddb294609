"""The channel as the sink observes it.

A table of mean ranks for every set of 16 sources would take too long to learn and to read. So each
source is described by four rates, apart for each number of sources that are sending.
"""

from collections import Counter
from typing import Self

import numpy as np

from ncmad.arrays import Floats
from ncmad.channel.matrix import Matrix, format_matrix
from ncmad.channel.region import face_rates
from ncmad.coding.catalogue import ALONE, Position
from ncmad.limits import MAX_OBSERVED_OUTCOMES
from ncmad.protocol.sink._rates import RateSums

UNEQUAL_BELOW = 0.88  # a smaller ratio of two fair rates is beyond the estimate's noise
# How many observed slots a first guess is worth.
_NAMED_SLOTS = 300  # a channel that the operator named
_GUESSED_SLOTS = 1  # a perfect channel, which makes early plans too short rather than too long


class ChannelEstimate(RateSums):
    @classmethod
    def of(cls, tallies: Floats, named: Floats | None) -> Self:
        """`named` has the mean ranks of the channel that the operator named."""
        sources = len(tallies)
        if named is None:
            return cls(tallies, [[1.0, 1.0, 1.0]] * sources, _GUESSED_SLOTS)
        singles, everyone = 1 << np.arange(sources), len(named) - 1
        clean = named[everyone] - named[everyone & ~singles]
        shares = face_rates(np.maximum(named, 1e-9), [1] * sources)
        return cls(tallies, np.column_stack((named[singles], clean, shares)).tolist(), _NAMED_SLOTS)

    def position(self, source: int, rate: float, senders: int) -> Position:
        """Its place in the catalogue of codes."""
        own = self.rates(senders)[source]
        heard, clean = own.heard, own.clean
        if rate <= clean or heard <= clean:
            return ALONE
        return clean / heard, min(1, (rate - clean) / (heard - clean))


class Census:
    """Counts the batches that arrive, for metrics and records."""

    def __init__(self) -> None:
        self.ranks: Counter[int] = Counter()
        self._matrices: Counter[Matrix] = Counter()
        self._sources: list[str] = []

    def name(self, sources: list[str]) -> None:
        if sources != self._sources:
            self._matrices, self._sources = Counter(), sources

    def count(self, ranks: list[int], uses: list[tuple[Matrix, int]], full_slots: int) -> None:
        """`uses` has the matrices of the `full_slots`, in which every source sent."""
        for rank, count in enumerate(ranks):
            if count:
                self.ranks[rank] += count
        for matrix, count in [*uses, ((), full_slots - sum(count for _, count in uses))]:
            has_room = matrix in self._matrices or len(self._matrices) < MAX_OBSERVED_OUTCOMES
            if count > 0 and has_room:
                self._matrices[matrix] += count

    def outcomes(self) -> dict[str, int]:
        """How often each transfer matrix arrived, in the slots in which every source sent."""
        return {format_matrix(m, self._sources): count for m, count in self._matrices.items()}
