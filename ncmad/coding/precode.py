"""The precode: parity packets that let a decoder do without the last few input packets.

A block's input packets are its sparse parities, its message packets and its dense parities, in that
order. Each check says that its members sum to zero.
"""

from functools import cached_property

import numpy as np

from ncmad.arrays import Bytes, Indices
from ncmad.channel.field import field_of
from ncmad.coding._graph import Graph, random_words
from ncmad.coding.program import Program

CHECKS_PER_PACKET = 3
_SPARSE_SEED, _DENSE_SEED = 1, 2


class Precode:
    def __init__(self, k: int, sparse: int, dense: int) -> None:
        self.message = slice(sparse, sparse + k)
        self._k, self._sparse, self._dense = k, sparse, dense
        self._parities = np.r_[:sparse, sparse + k : sparse + k + dense]

    @cached_property
    def checks(self) -> tuple[Indices, Indices]:
        """Offsets and members of the checks. Each check's first member is its parity packet."""
        covered = []
        if self._sparse:
            graph = Graph(_SPARSE_SEED, [(CHECKS_PER_PACKET, 1)], self._sparse, 0)
            checks = graph.neighbours(0, self._k)[1].astype(np.uint16)
            packets = np.argsort(checks, kind="stable") // (len(checks) // self._k) + self._sparse
            covered += np.split(packets, np.bincount(checks, minlength=self._sparse).cumsum()[:-1])
        words = random_words(_DENSE_SEED, self.message.stop)
        covered += [np.flatnonzero(words & np.uint64(1 << row)) for row in range(self._dense)]
        offsets = np.cumsum([0] + [len(members) for members in covered])
        members = np.insert(np.concatenate([offsets[:0], *covered]), offsets[:-1], self._parities)
        return (offsets + np.arange(len(offsets))).astype(np.int32), members.astype(np.int32)

    def fill_parities(self, order: int, inputs: Bytes) -> None:
        offsets, members = self.checks
        program = Program.of(self._parities, offsets, members, int(field_of(order).negate[1]))
        program._replace(begins=program.begins + 1).run(order, inputs)
