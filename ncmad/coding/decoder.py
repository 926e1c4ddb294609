"""The library's decoder. It shows only what programs may rely on; _joint.pyx does the work."""

from collections.abc import Sequence

from ncmad.arrays import Flags
from ncmad.coding._joint import Joint
from ncmad.coding.arguments import Whole, one_of, refusal, series, whole
from ncmad.coding.batches import Batches
from ncmad.coding.block import BlockCode
from ncmad.coding.joint import flags_of
from ncmad.coding.memory import ALWAYS_FITS, check_memory
from ncmad.limits import DECODERS, DEFAULT_DECODER

_CODES_RULE = "a list of BlockCodes"


class Decoder:
    """Decodes one block from each source, from the batches that couple them."""

    def __init__(self, codes: Sequence[BlockCode], decoder: str = DEFAULT_DECODER) -> None:
        if decoder is not DEFAULT_DECODER:
            decoder = one_of("decoder", decoder, DECODERS)
        if type(codes) is not list:
            codes = series("codes", codes, _CODES_RULE)
        packets = 0
        for code in codes:
            if not isinstance(code, BlockCode):
                raise refusal("codes", _CODES_RULE, codes)
            packets += code.k
        if packets > ALWAYS_FITS and decoder == "inactivation":
            check_memory([code.k for code in codes], codes[0].field)
        self._joint, self._sources = Joint(codes, decoder), len(codes)

    @property
    def decoded(self) -> tuple[bool, ...]:
        """For each source, whether `message` can give its block."""
        return flags_of(self._joint.decoded_set, self._sources)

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
        return self._joint.check_and_add(batches)

    def finish(self) -> None:
        """Finds every block that is determined, however costly, as when no more batches come."""
        self._joint.solve(exhaustively=True)

    def recovered(self, source: Whole) -> Flags:
        """Which of the source's message packets are recovered."""
        return self._joint.recovered(self._index(source))

    def message(self, source: Whole) -> memoryview:
        """The source's whole block, padding included: a read-only view, which stays valid."""
        if type(source) is not int or not 0 <= source < self._sources:
            source = self._index(source)
        return self._joint.message(source)

    def _index(self, source: Whole) -> int:
        return whole("source", source, -self._sources, self._sources - 1) % self._sources
