"""Incremental Gauss-Jordan elimination, which remembers how each row came about.

A row is its coefficients followed by the combination of accepted equations that produced it. Packed
symbols, for GF(2), are bits, lowest first; others are bytes.
"""

import numpy as np

cimport cython
from libc.string cimport memcpy, memset


@cython.final
cdef class Eliminator:
    def __init__(self, Arithmetic arithmetic not None, ptrdiff_t unknowns, bint packed):
        self.arithmetic, self.unknowns, self.packed = arithmetic, unknowns, packed
        self.width = self.bytes_for(max(1, unknowns))
        self.rows = np.empty((unknowns + 1, 2 * self.width), np.uint8)
        self.pivots = np.empty(unknowns + 1, np.int32)
        self.terms = np.empty(unknowns + 1, np.int32)
        self.factors = np.empty(unknowns + 1, np.uint8)

    cdef ptrdiff_t bytes_for(self, ptrdiff_t symbols) noexcept nogil:
        return whole_vectors((symbols + 7) // 8 if self.packed else symbols)

    cdef void combine(self, ptrdiff_t target, ptrdiff_t terms, ptrdiff_t length) noexcept nogil:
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
            self.factors[terms] = self.arithmetic.field.negate[
                symbol(row, self.pivots[index], self.packed)]
            terms += self.factors[terms] != 0
        self.combine(self.rank, terms, length)
        for index in range(self.unknowns):
            if symbol(row, index, self.packed):
                return index
        return -1

    cdef bint accept(self, const uint8_t *equation) noexcept nogil:
        cdef int32_t[2] pair
        cdef uint8_t[2] factors
        cdef ptrdiff_t index, count = 0, length = self.width + self.bytes_for(self.rank + 1)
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
        # Listing the rows first avoids a branch that is mispredicted half the time.
        for index in range(self.rank):
            self.terms[count] = index
            count += symbol(&self.rows[index, 0], pivot, self.packed) != 0
        for index in range(count):
            pair[0], pair[1] = self.terms[index], self.rank
            factors[0] = 1
            factors[1] = self.arithmetic.field.negate[
                symbol(&self.rows[pair[0], 0], pivot, self.packed)]
            self.arithmetic.gather(&self.arithmetic.field, &self.rows[pair[0], 0], &self.rows[0, 0],
                                   self.rows.strides[0], pair, factors, 2, length)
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

    def follow(self, program, const int32_t[::1] splits, uint8_t[:, ::1] forms):
        cdef const int32_t[::1] targets = program.targets, begins = program.begins
        cdef const int32_t[::1] terms = program.terms
        cdef const uint8_t[::1] factors = program.factors
        cdef ptrdiff_t step, term, spare = forms.shape[0] - 1
        cdef unsigned int highest = 0
        self.check(forms)
        if (not targets.shape[0] == begins.shape[0] == splits.shape[0]
                or terms.shape[0] != factors.shape[0]):
            raise ValueError("the parts of the program differ in length")
        result = np.zeros(targets.shape[0], np.uint8)
        cdef uint8_t[::1] accepted = result
        with nogil:
            for step in range(targets.shape[0]):
                if not 0 <= begins[step] <= splits[step] <= terms.shape[0]:
                    raise IndexError("a step is outside its program")
                for term in range(begins[step], splits[step]):
                    highest = max(highest, <unsigned int>terms[term])
                if highest >= spare or targets[step] >= spare:
                    raise IndexError("a step is outside its table")
                if targets[step] >= 0 or self.rank < self.unknowns:
                    self.arithmetic.gather(
                        &self.arithmetic.field,
                        &forms[spare if targets[step] < 0 else targets[step], 0], &forms[0, 0],
                        self.width, &terms[begins[step]], &factors[begins[step]],
                        splits[step] - begins[step], self.width)
                    accepted[step] = targets[step] < 0 and self.accept(&forms[spare, 0])
        return result.nonzero()[0]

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
