"""The joint decoder: graph work as batches arrive, payload work once a block is determined.

The library, the sink and the simulator all decode in the same three steps: `receive` is quick,
`solve` may take long and is needed only when `worth_solving`, and `block` does the payload work.
"""

from functools import cached_property, lru_cache
from typing import NamedTuple

from ncmad.arrays import Counts, Floats
from ncmad.channel.matrix import Matrix
from ncmad.coding._joint import Joint
from ncmad.coding.batches import Batches


@lru_cache(maxsize=1024)
def flags_of(members: int, sources: int) -> tuple[bool, ...]:
    return tuple(bool(members >> source & 1) for source in range(sources))


class Received(NamedTuple):
    used: int
    """How many of the output packets were read: all, unless plain BP finished on the way."""
    matrices: list[tuple[Matrix, int]]
    """The transfer matrices among them, and how often each came."""


class JointDecoder(Joint):
    """`ranks` and `demand` give, for every set of sources, its equations and message packets."""

    @cached_property
    def ranks(self) -> Counts:
        return self.ledger_arrays()[0]

    @cached_property
    def demand(self) -> Floats:
        return self.ledger_arrays()[1]

    @property
    def decoded(self) -> tuple[bool, ...]:
        return flags_of(self.decoded_set, self.sources)

    def receive(self, batches: Batches) -> Received:
        return Received(*self.take(batches))
