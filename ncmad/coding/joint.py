"""The joint decoder: graph work as batches arrive, payload work once a block is determined.

The library, the sink and the simulator all decode in the same three steps: `receive` is quick,
`solve` may take long and is needed only when `worth_solving`, and `block` does the payload work.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

from ncmad.arrays import Counts, Floats
from ncmad.channel.matrix import Matrix
from ncmad.coding._joint import Joint
from ncmad.coding.arguments import one_of
from ncmad.coding.batches import Batches
from ncmad.coding.block import BlockCode, graph_of, precode_of
from ncmad.coding.memory import inactivation_limit
from ncmad.coding.program import arithmetic
from ncmad.errors import InputError
from ncmad.limits import DECODERS, DEFAULT_DECODER, MAX_SOURCES

# Up to this many message packets, inactivating everything is cheaper than deciding what to.
_SMALL_SYSTEM = 256
_CODES_RULE = f"codes must be 1 to {MAX_SOURCES} block codes over one field"


@lru_cache(maxsize=1024)
def _flags(members: int, sources: int) -> tuple[bool, ...]:
    return tuple(bool(members >> source & 1) for source in range(sources))


class Received(NamedTuple):
    used: int
    """How many of the output packets were read: all, unless plain BP finished on the way."""
    matrices: list[tuple[Matrix, int]]
    """The transfer matrices among them, and how often each came."""


class JointDecoder(Joint):
    """`ranks` and `demand` give, for every set of sources, its equations and message packets."""

    def __init__(self, codes: Sequence[BlockCode], decoder: str = DEFAULT_DECODER) -> None:
        decoder = one_of("decoder", decoder, DECODERS)
        if not 1 <= len(codes) <= MAX_SOURCES:
            raise InputError(_CODES_RULE)
        order, graphs, precodes, inactive = codes[0].field, [], [], 0
        for code in codes:
            if code.field != order:
                raise InputError(_CODES_RULE)
            inactive += code.inactive if code.edition > 1 else 0
            graphs.append(graph_of(code))
            precodes.append(precode_of(code))
        if decoder != "inactivation" and any(code.inactive for code in codes):
            raise InputError(f"{decoder} cannot decode a code with always-inactive packets")
        limit = inactivation_limit(order)
        if inactive > limit:
            raise InputError(
                f"codes may have {limit} always-inactive packets in all, not {inactive}"
            )
        super().__init__(arithmetic(order), order, decoder, graphs, precodes, limit, _SMALL_SYSTEM)
        self._sources = len(codes)

    @cached_property
    def ranks(self) -> Counts:
        return self.ledger_arrays()[0]

    @cached_property
    def demand(self) -> Floats:
        return self.ledger_arrays()[1]

    @property
    def decoded(self) -> tuple[bool, ...]:
        return _flags(self.decoded_set, self._sources)

    def receive(self, batches: Batches) -> Received:
        return Received(*self.take(batches))
