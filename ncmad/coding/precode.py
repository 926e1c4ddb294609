"""The precode: parity packets that let a decoder do without the last few input packets.

A block's input packets are its sparse parities, its message packets and its dense parities, in that
order. Each check says that its members sum to zero; edition 2's dense checks weight them first.
"""

from functools import cached_property

import numpy as np

from ncmad.arrays import Bytes, Indices
from ncmad.coding._graph import Graph, random_words
from ncmad.coding.extension import extension_of
from ncmad.coding.program import Program

CHECKS_PER_PACKET = 3
_SPARSE_SEED, _DENSE_SEED = 1, 2
# The first seed from 2 on with which sums of a short block's inputs give each message packet every
# coefficient equally often.
_COEFFICIENT_SEED = 18
# A weighted check needs only enough random coefficients to look random on the few dimensions that
# the other equations leave open. So a long block's checks share its packets out, in runs.
_RUNS = 32


class Precode:
    def __init__(self, order: int, k: int, sparse: int, dense: int, weighted: bool) -> None:
        self.message = slice(sparse, sparse + k)
        self._order, self._k, self._sparse = order, k, sparse
        self._plain, self._weighted = (0, dense) if weighted else (dense, 0)

    @cached_property
    def checks(self) -> tuple[Indices, Indices]:
        """Offsets and members of the plain checks. Each one's first member is its parity packet."""
        covered = []
        if self._sparse:
            graph = Graph(_SPARSE_SEED, [(CHECKS_PER_PACKET, 1)], self._sparse, 0)
            checks = graph.neighbours(0, self._k)[1].astype(np.uint16)
            packets = np.argsort(checks, kind="stable") // (len(checks) // self._k) + self._sparse
            covered += np.split(packets, np.bincount(checks, minlength=self._sparse).cumsum()[:-1])
        words = random_words(_DENSE_SEED, self.message.stop if self._plain else 0)
        covered += [np.flatnonzero(words & np.uint64(1 << row)) for row in range(self._plain)]
        parities = np.r_[: self._sparse, self.message.stop : self.message.stop + self._plain]
        offsets = np.cumsum([0] + [len(members) for members in covered])
        members = np.insert(np.concatenate([offsets[:0], *covered]), offsets[:-1], parities)
        return (offsets + np.arange(len(offsets))).astype(np.int32), members.astype(np.int32)

    @cached_property
    def weighted_checks(self) -> Program | None:
        """A step for each weighted check. Its target and its first term are the parity packet."""
        if not self._weighted:
            return None
        covered, choices = self.message.stop, np.uint64(extension_of(self._order).order - 1)
        stride = max(1, min(self._weighted, covered // _RUNS))
        words = random_words(_COEFFICIENT_SEED, self._weighted * _RUNS).reshape(-1, _RUNS)
        coefficients = 1 + ((words >> np.uint64(32)) * choices >> np.uint64(32)).astype(np.uint8)
        terms, factors, offsets = [], [], [0]
        for row in range(self._weighted):
            members = np.arange(row % stride, covered, stride)
            run = -(-len(members) // _RUNS)
            terms += [np.array([covered + row]), members]
            factors += [np.ones(1, np.uint8), coefficients[row].repeat(run)[: len(members)]]
            offsets.append(offsets[-1] + 1 + len(members))
        parities = covered + np.arange(self._weighted)
        return Program.of(
            parities, np.array(offsets), np.concatenate(terms), np.concatenate(factors)
        )

    @cached_property
    def _encoding(self) -> Program:
        offsets, members = self.checks
        parts = [Program.of(members[offsets[:-1]], offsets, members)]
        checks = Program.chain([*parts, self.weighted_checks] if self.weighted_checks else parts)
        negated = extension_of(self._order).negate[checks.factors]
        return checks._replace(begins=checks.begins + 1, factors=negated)

    def fill_parities(self, inputs: Bytes) -> None:
        self._encoding.run(self._order, inputs)
