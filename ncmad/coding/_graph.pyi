from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ncmad.arrays import Indices

def random_words(seed: int, count: int) -> NDArray[np.uint64]: ...

class Graph:
    """One LT graph. It holds scratch space, so each thread needs its own."""

    def __init__(
        self,
        seed: int,
        degrees: Sequence[tuple[int, int]],
        active: int,
        inactive: int,
        inactive_degree: int = 0,
        verbatim: int = 0,
    ) -> None:
        """With no active packets, the first `verbatim` are sent alone, and then random halves."""

    def neighbours(self, first: int, count: int) -> tuple[Indices, Indices]:
        """Offsets and members: packet first + i sums members[offsets[i]:offsets[i + 1]]."""
