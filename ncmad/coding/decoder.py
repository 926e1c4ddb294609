"""The library's decoder. It shows only what programs may rely on; joint.py does the work."""

from collections.abc import Sequence

from ncmad.arrays import Flags
from ncmad.coding.arguments import Whole, one_of, refusal, series, whole
from ncmad.coding.batches import Batches
from ncmad.coding.block import BlockCode
from ncmad.coding.joint import JointDecoder
from ncmad.coding.memory import check_memory
from ncmad.coding.packets import checked_batches
from ncmad.limits import DECODERS, DEFAULT_DECODER


class Decoder:
    """Decodes one block from each source, from the batches that couple them."""

    def __init__(self, codes: Sequence[BlockCode], decoder: str = DEFAULT_DECODER) -> None:
        rule, decoder = "a list of BlockCodes", one_of("decoder", decoder, DECODERS)
        codes = series("codes", codes, rule)
        ks = []
        for code in codes:
            if not isinstance(code, BlockCode):
                raise refusal("codes", rule, codes)
            ks.append(code.k)
        if codes and decoder == "inactivation":
            check_memory(ks, codes[0].field)
        self._joint = JointDecoder(codes, decoder)
        self._sources, self._order = len(codes), codes[0].field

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

        That is all of them, unless plain BP finishes on the way. A burst that is refused
        changes nothing.
        """
        return self._joint.add(checked_batches(batches, self._sources, self._order))

    def finish(self) -> None:
        """Finds every block that is determined, however costly, as when no more batches come."""
        self._joint.solve(exhaustively=True)

    def recovered(self, source: Whole) -> Flags:
        """Which of the source's message packets are recovered."""
        return self._joint.recovered(self._index(source))

    def message(self, source: Whole) -> memoryview:
        """The source's whole block, padding included: a read-only view, which stays valid."""
        return self._joint.block(self._index(source)).data.toreadonly()

    def _index(self, source: Whole) -> int:
        if type(source) is int and 0 <= source < self._sources:
            return source
        return whole("source", source, -self._sources, self._sources - 1) % self._sources
