from collections.abc import Sequence

from ncmad.arrays import Bytes
from ncmad.coding._rows import Arithmetic
from ncmad.coding.block import BlockCode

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

    def encode(
        self, arithmetic: Arithmetic, first: int, count: int, inputs: Bytes, into: Bytes
    ) -> None:
        """Writes coded packet first + i to into[i]."""

def graph_of(code: BlockCode) -> Graph: ...
