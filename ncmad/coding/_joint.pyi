from collections.abc import Sequence

from ncmad.arrays import Bytes, Counts, Flags, Floats
from ncmad.channel.matrix import Matrix
from ncmad.coding.batches import Batches
from ncmad.coding.block import BlockCode

class Joint:
    inactivates: bool
    decoded_set: int
    sources: int
    def __init__(self, codes: Sequence[BlockCode], decoder: str = ...) -> None: ...
    def ledger_arrays(self) -> tuple[Counts, Floats]:
        """The ranks, which stay up to date, and the demand."""

    @property
    def done(self) -> bool: ...
    @property
    def inactivations(self) -> int:
        """The unknowns of the dense system so far, always-inactive packets included."""

    @property
    def saturated(self) -> bool:
        """Whether plain BP has finished, and so reads no more."""

    @property
    def worth_solving(self) -> bool: ...
    def recovered(self, source: int) -> Flags:
        """Which of the source's message packets are recovered."""

    def take(self, batches: Batches) -> tuple[int, list[tuple[Matrix, int]]]: ...
    def add(self, batches: Batches) -> int:
        """`take` and `solve`. A long burst that finishes the job is decoded where it lies."""

    def check_and_add(self, batches: object) -> int:
        """`add`, for whatever a program passes."""

    def solve(self, exhaustively: bool = False) -> None:
        """Finds the blocks that are determined; `exhaustively`, however costly that is."""

    def message(self, source: int) -> memoryview:
        """`block`, as a read-only view."""

    def block(self, source: int) -> Bytes:
        """The source's message packets, end to end."""
