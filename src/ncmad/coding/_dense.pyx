"""Incremental Gauss-Jordan elimination, which remembers how each row came about.

A row is its coefficients followed by the combination of accepted equations that produced it. Over
GF(2) symbols are bits, lowest first; over other fields they are bytes.
"""

import numpy as np

from libc.stdint cimport int32_t, uint8_t
from libc.string cimport memcpy, memset

from ncmad.coding._rows cimport Arithmetic

cdef ptrdiff_t VECTOR_BYTES = 64


cdef class Eliminator:
    cdef Arithmetic arithmetic
    cdef bint packed
    cdef uint8_t[:, ::1] rows
    cdef int32_t[::1] pivots, terms
    cdef uint8_t[::1] factors
    cdef readonly ptrdiff_t unknowns, rank, width

    def __init__(self, Arithmetic arithmetic not None, ptrdiff_t unknowns):
        self.arithmetic, self.unknowns = arithmetic, unknowns
        self.packed = arithmetic.field.order == 2
        self.width = self.bytes_for(max(1, unknowns))
        self.rows = np.zeros((unknowns + 1, 2 * self.width), np.uint8)
        self.pivots = np.empty(unknowns + 1, np.int32)
        self.terms = np.empty(unknowns + 1, np.int32)
        self.factors = np.empty(unknowns + 1, np.uint8)

    cdef inline ptrdiff_t bytes_for(self, ptrdiff_t symbols) noexcept nogil:
        cdef ptrdiff_t size = (symbols + 7) // 8 if self.packed else symbols
        return (size + VECTOR_BYTES - 1) // VECTOR_BYTES * VECTOR_BYTES

    cdef inline uint8_t symbol(self, const uint8_t *row, ptrdiff_t index) noexcept nogil:
        return row[index >> 3] >> (index & 7) & 1 if self.packed else row[index]

    cdef inline void combine(self, ptrdiff_t target, ptrdiff_t terms,
                             ptrdiff_t length) noexcept nogil:
        self.arithmetic.gather(&self.arithmetic.field, &self.rows[target, 0], &self.rows[0, 0],
                               self.rows.strides[0], &self.terms[0], &self.factors[0], terms,
                               length)

    cdef ptrdiff_t reduce(self, const uint8_t *equation, ptrdiff_t length) noexcept nogil:
        """Reduces the equation into the first free row. Returns its leading unknown, or -1."""
        cdef uint8_t *row = &self.rows[self.rank, 0]
        cdef ptrdiff_t index, terms = 1
        memcpy(row, equation, self.width)
        memset(row + self.width, 0, self.width)
        self.terms[0], self.factors[0] = self.rank, 1
        for index in range(self.rank):
            self.terms[terms] = index
            self.factors[terms] = self.arithmetic.field.negate[self.symbol(row, self.pivots[index])]
            terms += self.factors[terms] != 0
        self.combine(self.rank, terms, length)
        for index in range(self.unknowns):
            if self.symbol(row, index):
                return index
        return -1

    cdef bint accept(self, const uint8_t *equation) noexcept nogil:
        cdef ptrdiff_t index, length = self.width + self.bytes_for(self.rank + 1)
        cdef ptrdiff_t pivot = self.reduce(equation, length)
        cdef uint8_t *row = &self.rows[self.rank, 0]
        if pivot < 0:
            return False
        if self.packed:
            row[self.width + (self.rank >> 3)] |= 1 << (self.rank & 7)
        else:
            row[self.width + self.rank] = 1
            self.factors[0] = self.arithmetic.field.invert[row[pivot]]
            self.combine(self.rank, 1, length)
        self.factors[1] = 1
        for index in range(self.rank):
            self.factors[0] = self.arithmetic.field.negate[self.symbol(&self.rows[index, 0], pivot)]
            if self.factors[0]:
                self.terms[1] = index
                self.combine(index, 2, length)
        self.pivots[self.rank] = pivot
        self.rank += 1
        return True

    def add(self, const uint8_t[:, ::1] equations):
        cdef ptrdiff_t index
        self.check(equations)
        result = np.zeros(equations.shape[0], np.uint8)
        cdef uint8_t[::1] accepted = result
        with nogil:
            for index in range(equations.shape[0]):
                accepted[index] = self.rank < self.unknowns and self.accept(&equations[index, 0])
        return result.view(bool)

    def count_determined(self, const uint8_t[:, ::1] forms):
        cdef ptrdiff_t index = forms.shape[0] if self.rank == self.unknowns else 0
        self.check(forms)
        with nogil:
            while index < forms.shape[0] and self.reduce(&forms[index, 0], self.width) < 0:
                index += 1
        return index

    cdef check(self, const uint8_t[:, ::1] rows):
        if rows.shape[1] != self.width:
            raise ValueError(f"rows must be {self.width} bytes wide, not {rows.shape[1]}")

    def solution(self):
        combinations = np.asarray(self.rows)[:self.rank, self.width:]
        if self.packed:
            combinations = np.unpackbits(combinations, axis=1, count=self.rank, bitorder="little")
        return np.asarray(self.pivots)[:self.rank], combinations[:, :self.rank]
