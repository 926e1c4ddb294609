"""Ranks of one transfer matrix, which channels with thousands of outcomes need quickly.

A matrix arrives as its columns, one after another, and the field as its 256-wide tables.
"""

from libc.string cimport memcpy, memset

import numpy as np

cdef enum:
    SIDE = 16  # the most sources, and so the most independent columns


cdef class Ranks:
    cdef unsigned char add[256][256]
    cdef unsigned char multiply[256][256]
    cdef unsigned char minus_inverse[256]

    def __init__(self, field):
        cdef const unsigned char[:, ::1] add = field.add, multiply = field.multiply
        cdef const unsigned char[::1] minus_inverse = field.negate[field.invert]
        memcpy(self.add, &add[0, 0], sizeof(self.add))
        memcpy(self.multiply, &multiply[0, 0], sizeof(self.multiply))
        memcpy(self.minus_inverse, &minus_inverse[0], sizeof(self.minus_inverse))

    cdef inline void _clear(
        self, unsigned char *vector, const unsigned char *pivot, int at, int length
    ) noexcept:
        """Adds the multiple of `pivot` that makes vector[at] zero."""
        cdef int i
        cdef const unsigned char *scaled
        if vector[at]:
            scaled = self.multiply[self.multiply[vector[at]][self.minus_inverse[pivot[at]]]]
            for i in range(length):
                vector[i] = self.add[vector[i]][scaled[pivot[i]]]

    cdef list _echelon(self, tuple matrix, int sources, unsigned char *basis):
        """Fills basis[s] with a column whose first nonzero entry is s, where the span has one."""
        cdef unsigned char vector[SIDE]
        cdef bytes column
        cdef int source
        cdef list kept = []
        if not 0 < sources <= SIDE:
            raise ValueError(f"{sources} sources")
        memset(basis, 0, SIDE * SIDE)
        for column in matrix:
            if len(column) != sources:
                raise ValueError(f"a column of {len(column)} entries for {sources} sources")
            memcpy(vector, <const char *> column, sources)
            for source in range(sources):
                if basis[source * SIDE + source]:
                    self._clear(vector, basis + source * SIDE, source, sources)
                elif vector[source]:
                    memcpy(basis + source * SIDE, vector, sources)
                    kept.append(column)
                    break
        return kept

    def independent(self, tuple matrix, int sources):
        cdef unsigned char basis[SIDE * SIDE]
        return tuple(self._echelon(matrix, sources, basis))

    def of_subsets(self, tuple matrix, int sources):
        cdef unsigned char basis[SIDE * SIDE]
        cdef unsigned char rows[SIDE * SIDE]
        cdef int leader, source, width = 0
        self._echelon(matrix, sources, basis)
        for leader in range(sources):
            if basis[leader * SIDE + leader]:
                for source in range(sources):
                    rows[source * SIDE + width] = basis[leader * SIDE + source]
                width += 1
        ranks = np.empty(1 << sources, np.uint8)
        cdef unsigned char[::1] view = ranks
        view[0] = 0
        self._double(rows, sources, width, &view[0])
        return ranks

    cdef void _double(
        self, const unsigned char *rows, int count, int width, unsigned char *ranks
    ) noexcept:
        """Given ranks[0], fills in the sets of `count` rows, doubling the table for each row.

        Only a row that depends on the earlier ones costs more than a copy: the sets with it have
        the ranks of those rows once it is eliminated from them. The echelon form shows which do.
        """
        cdef unsigned char reduced[SIDE * SIDE]
        cdef const unsigned char *row
        cdef unsigned char *upper
        cdef int last, earlier, at, reach = -1
        cdef Py_ssize_t i, half
        for last in range(count):
            row, half, at = rows + last * SIDE, 1 << last, width - 1
            upper = ranks + half
            while at >= 0 and not row[at]:
                at -= 1
            if at < 0:
                memcpy(upper, ranks, half)
            elif at > reach:
                reach = at
                for i in range(half):
                    upper[i] = ranks[i] + 1
            else:
                memcpy(reduced, rows, last * SIDE)
                for earlier in range(last):
                    self._clear(reduced + earlier * SIDE, row, at, at + 1)
                upper[0] = ranks[0] + 1
                self._double(reduced, last, reach + 1, upper)
