"""Where in the capacity region to operate.

`ranks` is the bound on the sum rate of every set of sources. It is a polymatroid, so any rates
inside it can be raised onto the face where the sum rate is largest.
"""

from collections.abc import Sequence

import numpy as np

from ncmad.arrays import Floats
from ncmad.channel.matrix import all_sets, subset_sums


def slots_needed(ranks: Floats, packets: Sequence[float] | Floats) -> float:
    """The mean number of slots in which the channel can carry `packets` per source."""
    return float((subset_sums(packets)[1:] / ranks[1:]).max())


def face_rates(ranks: Floats, backlog: Sequence[float]) -> Floats:
    """Rates on the sum-rate face that clear `backlog` as early as any can.

    They start in proportion to the backlog; sources with room to spare then rise together.
    """
    rates: Floats = np.array(backlog) / slots_needed(ranks, backlog)
    sets = all_sets(len(rates))
    for _ in rates:
        slack = ranks - subset_sums(rates)
        pinned = np.bitwise_or.reduce(sets[slack < 1e-9])
        rising = np.array([not pinned >> source & 1 for source in range(len(rates))], float)
        if not rising.any():
            break
        speeds = subset_sums(rising)
        rates += rising * (slack[speeds > 0] / speeds[speeds > 0]).min()
    return rates
