"""Incremental Gauss-Jordan elimination, which remembers how each row came about.

A row is its coefficients followed by the combination of accepted equations that produced it. Packed
symbols, for GF(2), are bits, lowest first; others are bytes.
"""

import numpy as np

cimport cython
from libc.stdint cimport uint64_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from ncmad.coding._growth cimport zeroed


@cython.final
cdef class Eliminator:
    def __init__(self, Arithmetic arithmetic not None, ptrdiff_t unknowns, bint packed):
        if not 0 <= unknowns < 1 << 30:
            raise ValueError(f"a system cannot have {unknowns} unknowns")
        self.arithmetic, self.unknowns, self.packed = arithmetic, unknowns, packed
        self.width = self.bytes_for(max(1, unknowns))
        cdef ptrdiff_t rows = unknowns + 1
        self.rows = <uint8_t *>zeroed(&self.memory, rows * (2 * self.width + 9))
        self.pivots = <int32_t *>row_of(self, rows)
        self.terms = self.pivots + rows
        self.factors = <uint8_t *>(self.terms + rows)

    def __dealloc__(self):
        free(self.memory)

    cdef ptrdiff_t bytes_for(self, ptrdiff_t symbols) noexcept nogil:
        return whole_vectors((symbols + 7) // 8 if self.packed else symbols)

    cdef void combine(self, ptrdiff_t target, ptrdiff_t terms, ptrdiff_t length) noexcept nogil:
        self.arithmetic.gather(&self.arithmetic.field, row_of(self, target), self.rows,
                               2 * self.width, self.terms, self.factors, terms, length)

    cdef ptrdiff_t reduce(self, const uint8_t *equation, ptrdiff_t length) noexcept nogil:
        """Reduces the equation into the first free row. Returns its leading unknown, or -1."""
        cdef uint8_t *row = row_of(self, self.rank)
        cdef ptrdiff_t index, terms = 1
        # Copies, since the compiler must assume that writing a byte changes any attribute.
        cdef const uint8_t *negate = self.arithmetic.field.negate
        cdef const int32_t *pivots = self.pivots
        cdef int32_t *rows = self.terms
        cdef uint8_t *factors = self.factors
        cdef uint8_t factor
        cdef bint packed = self.packed
        memcpy(row, equation, self.width)
        memset(row + self.width, 0, self.width)
        self.terms[0], self.factors[0] = self.rank, 1
        for index in range(self.rank):
            factor = negate[symbol(row, pivots[index], packed)]
            rows[terms], factors[terms] = index, factor
            terms += factor != 0
        self.combine(self.rank, terms, length)
        index = 0
        while index < self.width and not (<const uint64_t *>(row + index))[0]:
            index += 8
        for index in range(8 * index if packed else index, self.unknowns):
            if symbol(row, index, packed):
                return index
        return -1

    cdef bint accept(self, const uint8_t *equation) noexcept nogil:
        cdef int32_t[2] pair
        cdef uint8_t[2] factors
        cdef ptrdiff_t index, count = 0, length = self.width + self.bytes_for(self.rank + 1)
        cdef ptrdiff_t pivot = self.reduce(equation, length)
        cdef uint8_t *row = row_of(self, self.rank)
        if pivot < 0:
            return False
        if self.packed:
            row[self.width + (self.rank >> 3)] |= 1 << (self.rank & 7)
        else:
            row[self.width + self.rank] = 1
            self.factors[0] = self.arithmetic.field.invert[row[pivot]]
            self.combine(self.rank, 1, length)
        # Listing the rows first avoids a branch that is mispredicted half the time.
        for index in range(self.rank):
            self.terms[count] = index
            count += symbol(row_of(self, index), pivot, self.packed) != 0
        for index in range(count):
            pair[0], pair[1] = self.terms[index], self.rank
            factors[0] = 1
            factors[1] = self.arithmetic.field.negate[
                symbol(row_of(self, pair[0]), pivot, self.packed)]
            self.arithmetic.gather(&self.arithmetic.field, row_of(self, pair[0]), self.rows,
                                   2 * self.width, pair, factors, 2, length)
        self.pivots[self.rank] = pivot
        self.rank += 1
        return True

    def add(self, const uint8_t[:, ::1] equations):
        cdef ptrdiff_t index
        if equations.shape[1] != self.width:
            raise ValueError(f"rows must be {self.width} bytes wide, not {equations.shape[1]}")
        result = np.zeros(equations.shape[0], np.uint8)
        cdef uint8_t[::1] accepted = result
        with nogil:
            for index in range(equations.shape[0]):
                accepted[index] = self.rank < self.unknowns and self.accept(&equations[index, 0])
        return result.view(bool)

    cdef bint determines(self, const uint8_t *form) noexcept nogil:
        return self.rank == self.unknowns or self.reduce(form, self.width) < 0

    def solution(self):
        rows = np.frombuffer(self.rows[:2 * self.width * self.rank], np.uint8)
        combinations = rows.reshape(self.rank, 2 * self.width)[:, self.width:]
        pivots = np.array([self.pivots[index] for index in range(self.rank)], np.int32)
        if self.packed:
            combinations = np.unpackbits(combinations, axis=1, count=self.rank, bitorder="little")
        return pivots, combinations[:, :self.rank]
