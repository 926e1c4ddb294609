"""The library's decoder. It shows only what programs may rely on; joint.py does the work."""

from collections.abc import Sequence

from ncmad.arrays import Flags
from ncmad.coding.batches import Batches
from ncmad.coding.block import BlockCode
from ncmad.coding.joint import JointDecoder
from ncmad.limits import DEFAULT_DECODER


class Decoder:
    """Decodes one block from each source, from the batches that couple them."""

    def __init__(self, codes: Sequence[BlockCode], decoder: str = DEFAULT_DECODER) -> None:
        self._joint = JointDecoder(codes, decoder)

    @property
    def decoded(self) -> tuple[bool, ...]:
        """For each source, whether `message` can give its block."""
        return self._joint.decoded

    @property
    def done(self) -> bool:
        return self._joint.done

    @property
    def inactivations(self) -> int:
        """The unknowns of the dense system so far, always-inactive packets included."""
        return self._joint.inactivations

    def add(self, batches: Batches) -> int:
        """Takes a burst of batches, and returns how many of its output packets it read.

        That is all of them, unless plain BP finishes on the way.
        """
        used = self._joint.receive(batches).used
        self._joint.solve()
        return used

    def finish(self) -> None:
        """Finds every block that is determined, however costly, as when no more batches come."""
        self._joint.solve(exhaustively=True)

    def recovered(self, source: int) -> Flags:
        """Which of the source's message packets are recovered."""
        return self._joint.recovered(source)

    def message(self, source: int) -> memoryview:
        """The source's whole block, padding included: a read-only view, which stays valid."""
        return self._joint.block(source).data.toreadonly()
