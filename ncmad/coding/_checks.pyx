"""The weighted checks, solved after the plain equations, so that few unknowns see the large field.

The plain system gives each pivot unknown in terms of its free unknowns. Substituting those leaves
the checks as a small system in the free unknowns alone, which is made anew when either side grows.
"""

import numpy as np

cimport cython
from libc.stdint cimport int32_t, uint8_t
from libc.string cimport memcpy, memset

from ncmad.coding._dense cimport Eliminator, symbol, whole_vectors
from ncmad.coding._rows cimport Arithmetic

cdef enum:
    LONGEST_RUN = 256

cdef uint8_t[256][8] BITS
cdef uint8_t[LONGEST_RUN] ONES
cdef int byte, bit
memset(ONES, 1, LONGEST_RUN)
for byte in range(256):
    for bit in range(8):
        BITS[byte][bit] = byte >> bit & 1


@cython.final
cdef class CheckSystem:
    cdef Arithmetic arithmetic
    cdef Eliminator plain, small
    # A byte for each unknown. The checks, then two rows of scratch.
    cdef uint8_t[:, ::1] rows
    # A byte for each free unknown. Each pivot's dependence on them, then a row of scratch.
    cdef uint8_t[:, ::1] dependence
    cdef int32_t[::1] free, accepted, terms
    cdef uint8_t[::1] factors
    cdef ptrdiff_t width, settled_rank
    cdef readonly ptrdiff_t count

    def __init__(self, Eliminator plain not None):
        self.arithmetic, self.plain, self.settled_rank = plain.arithmetic, plain, -1
        self.width = whole_vectors(max(1, plain.unknowns))
        self.rows = np.empty((2, self.width), np.uint8)
        self.free, self.accepted, self.terms = np.empty((3, plain.unknowns + 1), np.int32)
        self.factors = np.empty(plain.unknowns + 1, np.uint8)

    cdef const uint8_t *unpacked(self, const uint8_t *form) noexcept nogil:
        """The form with a byte for each unknown, in the first row of scratch."""
        cdef uint8_t *row = &self.rows[self.count, 0]
        cdef ptrdiff_t index, width = self.width
        if self.plain.packed:
            for index in range(width // 8):
                memcpy(row + 8 * index, BITS[form[index]], 8)
        else:
            memcpy(row, form, width)
        return row

    def add(self, checks, const uint8_t[:, ::1] forms):
        cdef const int32_t[::1] begins = checks.begins, ends = checks.ends, terms = checks.terms
        cdef const uint8_t[::1] factors = checks.factors
        cdef ptrdiff_t step, at, run, first = self.count
        cdef int32_t[2] pair
        cdef uint8_t[2] weights
        self.plain.check(forms)
        if begins.shape[0] != ends.shape[0] or terms.shape[0] != factors.shape[0]:
            raise ValueError("the parts of the program differ in length")
        for step in range(begins.shape[0]):
            if not 0 <= begins[step] <= ends[step] <= terms.shape[0]:
                raise IndexError("a step is outside its program")
        for at in range(terms.shape[0]):
            if not 0 <= terms[at] < forms.shape[0]:
                raise IndexError("a step is outside its table")
        cdef uint8_t[:, ::1] rows = np.zeros((first + begins.shape[0] + 2, self.width), np.uint8)
        memcpy(&rows[0, 0], &self.rows[0, 0], first * self.width)
        self.rows, self.count, self.settled_rank = rows, first + begins.shape[0], -1
        cdef uint8_t *total = &rows[self.count + 1, 0]
        with nogil:
            for step in range(begins.shape[0]):
                at, pair[0], pair[1], weights[0] = begins[step], first + step, self.count, 1
                while at < ends[step]:  # a run of one coefficient is summed while still packed
                    run, weights[1] = 1, factors[at]
                    while (run < LONGEST_RUN and at + run < ends[step]
                           and factors[at + run] == factors[at]):
                        run += 1
                    self.arithmetic.gather(&self.arithmetic.field, total, &forms[0, 0],
                                           self.plain.width, &terms[at], ONES, run,
                                           self.plain.width)
                    self.unpacked(total)
                    self.arithmetic.gather(&self.arithmetic.field, &rows[pair[0], 0], &rows[0, 0],
                                           self.width, pair, weights, 2, self.width)
                    at += run

    cdef const uint8_t *substituted(self, const uint8_t *row) noexcept nogil:
        """The row in terms of the free unknowns."""
        cdef ptrdiff_t index, terms = 1, rank = self.plain.rank, width = self.small.width
        cdef uint8_t *result = &self.dependence[rank, 0]
        for index in range(self.small.unknowns):
            result[index] = row[self.free[index]]
        self.terms[0], self.factors[0] = rank, 1
        for index in range(rank):
            self.terms[terms], self.factors[terms] = index, row[self.plain.pivots[index]]
            terms += self.factors[terms] != 0
        self.arithmetic.gather(&self.arithmetic.field, result, &self.dependence[0, 0], width,
                               &self.terms[0], &self.factors[0], terms, width)
        return result

    cdef settle(self):
        cdef ptrdiff_t index, at, count = 0, rank = self.plain.rank
        cdef const uint8_t *row
        if self.settled_rank == rank:
            return
        self.small = Eliminator(self.arithmetic, self.plain.unknowns - rank, False)
        self.dependence = np.zeros((rank + 1, self.small.width), np.uint8)
        with nogil:
            memset(&self.factors[0], 1, self.plain.unknowns)
            for index in range(rank):
                self.factors[self.plain.pivots[index]] = 0
            for index in range(self.plain.unknowns):
                self.free[count] = index
                count += self.factors[index]
            for index in range(rank):
                row = &self.plain.rows[index, 0]
                for at in range(count):
                    self.dependence[index, at] = self.arithmetic.field.negate[
                        symbol(row, self.free[at], self.plain.packed)]
            for index in range(self.count):
                if self.small.rank < count:
                    self.accepted[self.small.rank] = index
                    self.small.accept(self.substituted(&self.rows[index, 0]))
        self.settled_rank = rank

    def count_determined(self, const uint8_t[:, ::1] forms):
        self.plain.check(forms)
        self.settle()
        cdef ptrdiff_t index = forms.shape[0] if self.small.rank == self.small.unknowns else 0
        with nogil:
            while index < forms.shape[0] and self.small.reduce(
                    self.substituted(self.unpacked(&forms[index, 0])), self.small.width) < 0:
                index += 1
        return index

    def corrections(self, const int32_t[::1] rows, int32_t sides):
        if rows.shape[0] != self.plain.unknowns:
            raise ValueError("each unknown needs one row")
        self.settle()
        cdef ptrdiff_t rank = self.plain.rank, fixed = self.small.rank
        cdef ptrdiff_t index, other, at = 0, step = 0, steps = 2 * fixed + rank
        cdef ptrdiff_t size = fixed * (2 * rank + fixed + 1) + rank + 1
        target_array, offset_array = np.empty(steps, np.int32), np.zeros(steps + 1, np.int32)
        term_array, factor_array = np.empty(size, np.int32), np.empty(size, np.uint8)
        cdef int32_t[::1] targets = target_array, offsets = offset_array, terms = term_array
        cdef uint8_t[::1] factors = factor_array
        cdef const int32_t *pivots = &self.plain.pivots[0]
        with nogil:
            for index in range(fixed):  # each check's value at the plain solution
                targets[step] = terms[at] = sides + self.accepted[index]
                factors[at] = 1
                at += 1
                for other in range(rank):
                    terms[at] = rows[pivots[other]]
                    factors[at] = self.rows[self.accepted[index], pivots[other]]
                    at += factors[at] != 0
                step += 1
                offsets[step] = at
            for index in range(fixed):  # the free unknowns that cancel those values
                targets[step] = rows[self.free[self.small.pivots[index]]]
                for other in range(fixed):
                    terms[at] = sides + self.accepted[other]
                    factors[at] = self.arithmetic.field.negate[
                        self.small.rows[index, self.small.width + other]]
                    at += factors[at] != 0
                step += 1
                offsets[step] = at
            for index in range(rank):  # their share in each pivot
                targets[step] = terms[at] = rows[pivots[index]]
                factors[at] = 1
                at += 1
                for other in range(fixed):
                    terms[at] = targets[fixed + other]
                    factors[at] = self.dependence[index, self.small.pivots[other]]
                    at += factors[at] != 0
                step += 1
                offsets[step] = at
        return target_array, offset_array, term_array[:at], factor_array[:at]
