"""Programs: what the graph work decides to do to payloads, kept apart from doing it.

Encoder, phy and decoder all reduce to a list of steps `row = sum of factor * row`. Knowing the
whole list first lets it run on strips of the packets that fit the cache.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from ncmad.arrays import Bytes, Counts, Indices
from ncmad.coding._rows import Arithmetic, nonzero_terms
from ncmad.coding.extension import extension_of
from ncmad.processor.choice import chosen_kernel


@cache
def arithmetic(order: int) -> Arithmetic:
    """Kernels for GF(order), whose factors may also come from its extension."""
    return Arithmetic(extension_of(order), chosen_kernel())


class Program(NamedTuple):
    """Step i sets row targets[i] from terms[begins[i]:ends[i]] and their factors."""

    targets: Indices
    begins: Indices
    ends: Indices
    terms: Indices
    factors: Bytes

    @classmethod
    def of(
        cls, targets: Counts | Indices, offsets: Counts | Indices, terms: Counts | Indices,
        factors: Bytes | int = 1,
    ) -> "Program":  # fmt: skip
        """Steps whose terms follow one another, from offsets[i] to offsets[i + 1]."""
        if isinstance(factors, int):
            factors = np.full(len(terms), factors, np.uint8)
        bounds = offsets.astype(np.int32, copy=False)
        rows = terms.astype(np.int32, copy=False)
        return cls(targets.astype(np.int32, copy=False), bounds[:-1], bounds[1:], rows, factors)

    @classmethod
    def product(cls, targets: Counts | Indices, matrix: Bytes, rows: Counts) -> "Program":
        """targets[i] = sum over j of matrix[i, j] * rows[i, j]; `rows` may be one shared row."""
        return cls.of(targets, *nonzero_terms(matrix, np.atleast_2d(rows).astype(np.int32)))

    def run(self, order: int, table: Bytes, into: Bytes | None = None) -> None:
        """Reads rows of `table`, and writes rows of `into` or of `table` itself."""
        arithmetic(order).run(self, table, table if into is None else into)
