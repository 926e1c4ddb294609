"""Incremental Gauss-Jordan elimination, which remembers how each row came about.

A row is its coefficients followed by the combination of accepted equations that produced it. Packed
symbols, for GF(2), are bits, lowest first; others are bytes.
"""

import numpy as np

cimport cython
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from ncmad.coding._growth cimport resized
from ncmad.coding._rows cimport (
    Table, add_term, end_step, items_of, one_table, program_of, program_t, table_of, whole_vectors)
from ncmad.coding._russians cimport (
    MOST_ENTRIES, WORD, add_product, add_sums, group_bits, lowest_bit, table_rows, tabulate,
    word_of)


@cython.final
cdef class Eliminator:
    def __cinit__(self, Arithmetic arithmetic not None, ptrdiff_t unknowns, bint packed):
        if not 0 <= unknowns < 1 << 30:
            raise ValueError(f"a system cannot have {unknowns} unknowns")
        self.arithmetic, self.unknowns, self.packed = arithmetic, unknowns, packed
        self.width = self.bytes_for(max(1, unknowns))
        cdef ptrdiff_t rows = unknowns + 1
        cdef ptrdiff_t spare = WORD + table_rows(group_bits(unknowns)) if packed else 0
        self.rows = <uint8_t *>resized(&self.memory, (rows + spare) * 2 * self.width + rows * 9)
        self.pivots = <int32_t *>row_of(self, rows + spare)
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
        self.stage(self.rank, equation)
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

    cdef void clear(self, ptrdiff_t pivot, ptrdiff_t length) noexcept nogil:
        """Takes the first free row's pivot out of all earlier rows, a few in each program."""
        cdef int32_t[WORD + 1] targets, offsets
        cdef int32_t[2 * WORD + 2] terms
        cdef uint8_t[2 * WORD + 2] factors
        cdef const uint8_t *negate = self.arithmetic.field.negate
        cdef ptrdiff_t index, count = 0, rank = self.rank, size = 2 * self.width
        cdef uint8_t *rows = self.rows
        cdef bint packed = self.packed
        offsets[0] = 0
        for index in range(rank):
            targets[count], offsets[count + 1] = index, 2 * count + 2
            terms[2 * count], terms[2 * count + 1], factors[2 * count] = index, rank, 1
            factors[2 * count + 1] = negate[symbol(rows + index * size, pivot, packed)]
            count += factors[2 * count + 1] != 0
            if count == WORD or index == rank - 1:
                self.arithmetic.sweep(
                    &self.arithmetic.field,
                    program_t(count, 2 * count, &targets[0], &offsets[0], &offsets[1], &terms[0],
                              &factors[0]),
                    one_table(rows, size, rows, size, True), length)
                count = 0

    cdef bint accept(self, const uint8_t *equation) noexcept nogil:
        cdef ptrdiff_t length = self.width + self.bytes_for(self.rank + 1)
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
        self.clear(pivot, length)
        self.pivots[self.rank] = pivot
        self.rank += 1
        return True

    cdef void stage(self, ptrdiff_t index, const uint8_t *equation) noexcept nogil:
        memcpy(row_of(self, index), equation, self.width)
        memset(row_of(self, index) + self.width, 0, self.width)

    cdef uint64_t choose_pivots(self, ptrdiff_t word, ptrdiff_t count, int32_t *labels,
                                uint64_t *mixes) noexcept nogil:
        """Accepts staged rows that span one word of the columns, and returns those pivots' bits.

        Of the rows accepted here, `mixes` picks the sum that has only one of those bits.
        """
        cdef uint64_t[WORD] basis
        cdef uint64_t bits, mix, hits, others, found = 0
        cdef ptrdiff_t index, first = self.rank, size = 2 * self.width
        cdef int column, other
        memset(basis, 0, sizeof(basis))
        memset(mixes, 0, sizeof(basis))
        for index in range(first, count):
            bits, mix = word_of(row_of(self, index), word), 0
            hits = bits & found
            while hits:
                bits ^= basis[lowest_bit(hits)]
                mix ^= mixes[lowest_bit(hits)]
                hits &= hits - 1
            if not bits:
                continue
            column = lowest_bit(bits)
            mix |= <uint64_t>1 << (self.rank - first)
            others = found
            while others:
                other, others = lowest_bit(others), others & (others - 1)
                hits = -(basis[other] >> column & 1)
                basis[other] ^= bits & hits
                mixes[other] ^= mix & hits
            basis[column], mixes[column] = bits, mix
            found |= <uint64_t>1 << column
            if index > self.rank:
                memcpy(row_of(self, self.unknowns), row_of(self, index), size)
                memcpy(row_of(self, index), row_of(self, self.rank), size)
                memcpy(row_of(self, self.rank), row_of(self, self.unknowns), size)
                labels[index], labels[self.rank] = labels[self.rank], labels[index]
            row_of(self, self.rank)[self.width + (self.rank >> 3)] |= 1 << (self.rank & 7)
            self.pivots[self.rank] = WORD * word + column
            self.rank += 1
            if not ~found:
                break
        return found

    cdef int accept_staged(self, ptrdiff_t count, int32_t *labels, Steps steps) except -1 nogil:
        """Takes the first `count` rows of an empty packed system, from `stage`, all at once.

        It reorders them, and `labels` with them, so that the accepted ones come first.
        """
        cdef uint64_t[WORD] mixes
        cdef int32_t[MOST_ENTRIES] entries
        cdef int32_t spare = self.unknowns + 1
        cdef int bits = group_bits(self.unknowns), column
        cdef ptrdiff_t word, index, first, skipped, size = 2 * self.width
        cdef uint64_t found
        cdef uint8_t *start
        steps.make_room(2 * table_rows(bits) + count + WORD,
                        4 * table_rows(bits) + (count + WORD) * (WORD // bits + 2))
        for word in range((self.unknowns + WORD - 1) // WORD):
            first, steps.count, steps.size = self.rank, 0, 0
            found = self.choose_pivots(word, count, labels, mixes)
            if not found:
                continue
            tabulate(steps, entries, first, ~<uint64_t>0 >> (WORD + first - self.rank),
                     min(4, bits), spare + WORD)
            for index in range(first, self.rank):
                column = self.pivots[index] % WORD
                add_sums(steps, entries, mixes[column], min(4, bits))
                end_step(steps, spare + column)
            tabulate(steps, entries, spare, found, bits, spare + WORD)
            for index in range(count):
                if first <= index < self.rank:
                    add_term(steps, spare + self.pivots[index] % WORD, 1)
                else:
                    add_term(steps, index, 1)
                    add_sums(steps, entries, word_of(row_of(self, index), word) & found, bits)
                end_step(steps, index)
            skipped = word // 8 * 64  # the new rows are zero before this word
            start = self.rows + skipped
            self.arithmetic.sweep(&self.arithmetic.field, program_of(steps),
                                  one_table(start, size, start, size, True),
                                  self.width - skipped + self.bytes_for(self.rank))
        return 0

    def add(self, equations):
        cdef Table rows = table_of(equations, False)
        cdef ptrdiff_t index
        cdef uint8_t *accepted
        if rows.width != self.width:
            raise ValueError(f"rows must be {self.width} bytes wide, not {rows.width}")
        result = np.zeros(rows.rows, np.uint8)
        items_of(result, 1, <const void **>&accepted)
        with nogil:
            for index in range(rows.rows):
                accepted[index] = (self.rank < self.unknowns
                                   and self.accept(rows.start + index * rows.stride))
        return result.view(bool)

    cdef bint determines(self, const uint8_t *form) noexcept nogil:
        return self.rank == self.unknowns or self.reduce(form, self.width) < 0

    cdef int add_solution(self, Steps steps, const int32_t *rows, int32_t sides,
                          int32_t tables) except -1 nogil:
        """Adds steps that give pivot unknown i in rows[i], with the other unknowns at zero.

        Accepted equation j's value with all unknowns at zero is in row `sides` + j.
        """
        cdef ptrdiff_t index, other
        cdef const uint8_t *row
        if self.packed:
            for index in range(self.rank):
                self.terms[index] = rows[self.pivots[index]]
            return add_product(steps, self.rows + self.width, 2 * self.width, self.terms,
                               self.rank, sides, self.rank, tables)
        steps.make_room(self.rank, self.rank * self.rank)
        for index in range(self.rank):
            row = row_of(self, index) + self.width
            for other in range(self.rank):
                add_term(steps, sides + other, self.arithmetic.field.negate[row[other]])
            end_step(steps, rows[self.pivots[index]])
        return 0

    def solution(self):
        rows = np.frombuffer(self.rows[:2 * self.width * self.rank], np.uint8)
        combinations = rows.reshape(self.rank, 2 * self.width)[:, self.width:]
        pivots = np.array([self.pivots[index] for index in range(self.rank)], np.int32)
        if self.packed:
            combinations = np.unpackbits(combinations, axis=1, count=self.rank, bitorder="little")
        return pivots, combinations[:, :self.rank]
