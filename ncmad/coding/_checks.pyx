"""The weighted checks, solved after the plain equations, so that few unknowns see the large field.

The plain system gives each pivot unknown in terms of its free unknowns. Substituting those leaves
the checks as a small system in the free unknowns alone, which is made anew when either side grows.
"""

cimport cython
from libc.stdint cimport uint64_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from ncmad.coding._dense cimport row_of, symbol
from ncmad.coding._growth cimport zeroed
from ncmad.coding._rows cimport add_picked, add_term, end_step, whole_vectors

cdef enum:
    SHORTEST_RUN = 3  # of one factor, that is worth summing first
    LONGEST_RUN = 256

cdef uint64_t[256] SPREAD  # a byte for each bit
cdef uint64_t[256][8] MASKS  # a word for each bit
cdef uint8_t[LONGEST_RUN] ONES
cdef int byte, bit
memset(ONES, 1, LONGEST_RUN)
for byte in range(256):
    for bit in range(8):
        (<uint8_t *>&SPREAD[byte])[bit] = byte >> bit & 1
        MASKS[byte][bit] = -<uint64_t>(byte >> bit & 1)


@cython.final
cdef class CheckSystem:
    def __init__(self, Eliminator plain not None, size_t most):
        """`plain` may go on taking equations. There is room for `most` checks."""
        cdef ptrdiff_t room = plain.unknowns + 1
        self.arithmetic, self.plain, self.settled_rank = plain.arithmetic, plain, -1
        self.width = whole_vectors(max(1, plain.unknowns))
        self.scratch = <uint8_t *>zeroed(&self.memory, (most + 2) * self.width + 13 * room)
        self.rows = self.scratch + 2 * self.width
        self.free = <int32_t *>(self.rows + most * self.width)
        self.accepted, self.terms = self.free + room, self.free + 2 * room
        self.factors = <uint8_t *>(self.terms + room)

    def __dealloc__(self):
        free(self.memory)
        free(self.dependence_memory)

    cdef const uint8_t *unpacked(self, const uint8_t *form) noexcept nogil:
        """The form with a byte for each unknown, in the first row of scratch."""
        cdef uint8_t *row = self.scratch
        cdef ptrdiff_t index, width = self.width
        if self.plain.packed:
            for index in range(width // 8):
                memcpy(row + 8 * index, &SPREAD[form[index]], 8)
        else:
            memcpy(row, form, width)
        return row

    cdef void weigh(self, uint8_t *row, const uint8_t *forms, const int32_t *terms,
                    const uint8_t *factors, ptrdiff_t count) noexcept nogil:
        """A weighted sum of packed forms. They stay packed, in a sum for each bit of the factors."""
        cdef uint64_t *sums = <uint64_t *>(self.scratch + self.width)
        cdef const uint64_t *masks
        cdef const uint8_t *form
        cdef uint64_t word
        cdef ptrdiff_t index, bit, run, at = 0, words = self.width // 64
        cdef uint64_t[8] first  # in registers: a short block has no other word
        memset(first, 0, sizeof(first))
        memset(sums, 0, self.width)
        while at < count:
            run, form, masks = 1, forms + terms[at] * self.plain.width, MASKS[factors[at]]
            if at + SHORTEST_RUN < count and factors[at + SHORTEST_RUN] == factors[at]:
                while run < LONGEST_RUN and at + run < count and factors[at + run] == factors[at]:
                    run += 1
                self.arithmetic.gather(&self.arithmetic.field, self.scratch, forms,
                                       self.plain.width, terms + at, ONES, run, self.plain.width)
                form = self.scratch
            memcpy(&word, form, 8)
            for bit in range(8):
                first[bit] ^= word & masks[bit]
            for index in range(1, words):
                memcpy(&word, form + 8 * index, 8)
                for bit in range(8):
                    sums[8 * index + bit] ^= word & masks[bit]
            at += run
        memcpy(sums, first, sizeof(first))
        for index in range((self.plain.unknowns + 7) // 8):
            form, word = <const uint8_t *>(sums + index // 8 * 8) + index % 8, 0
            for bit in range(8):
                word |= SPREAD[form[8 * bit]] << bit
            memcpy(row + 8 * index, &word, 8)

    cdef void catch_up(self, Steps checks, const uint8_t *forms) noexcept nogil:
        """Takes each new step, run on `forms`, as an equation."""
        cdef ptrdiff_t at, count
        cdef uint8_t *row
        while self.count < checks.count:
            at, row = checks.offsets[self.count], self.rows + self.count * self.width
            count = checks.offsets[self.count + 1] - at
            if self.plain.packed:
                self.weigh(row, forms, checks.terms + at, checks.factors + at, count)
            else:
                self.arithmetic.gather(&self.arithmetic.field, row, forms, self.width,
                                       checks.terms + at, checks.factors + at, count, self.width)
            self.count += 1
            self.settled_rank = -1

    cdef const uint8_t *substituted(self, const uint8_t *row) noexcept nogil:
        """The row in terms of the free unknowns."""
        cdef ptrdiff_t index, terms = 1, rank = self.plain.rank, width = self.small.width
        cdef uint8_t *result = self.dependence + rank * width
        cdef const int32_t *pivots = self.plain.pivots
        cdef const int32_t *unknowns = self.free
        cdef int32_t *rows = self.terms
        cdef uint8_t *factors = self.factors
        cdef uint8_t factor
        for index in range(self.small.unknowns):
            result[index] = row[unknowns[index]]
        rows[0], factors[0] = rank, 1
        for index in range(rank):
            factor = row[pivots[index]]
            rows[terms], factors[terms] = index, factor
            terms += factor != 0
        self.arithmetic.gather(&self.arithmetic.field, result, self.dependence, width,
                               self.terms, self.factors, terms, width)
        return result

    cdef settle(self):
        cdef ptrdiff_t index, at, count = 0, rank = self.plain.rank
        cdef const uint8_t *row
        cdef uint8_t *shares
        cdef const uint8_t *negate = self.arithmetic.field.negate
        cdef const int32_t *unknowns = self.free
        cdef bint packed = self.plain.packed
        if self.settled_rank == rank:
            return
        self.small = Eliminator.__new__(
            Eliminator, self.arithmetic, self.plain.unknowns - rank, False)
        self.dependence = <uint8_t *>zeroed(&self.dependence_memory, (rank + 1) * self.small.width)
        with nogil:
            memset(&self.factors[0], 1, self.plain.unknowns)
            for index in range(rank):
                self.factors[self.plain.pivots[index]] = 0
            for index in range(self.plain.unknowns):
                self.free[count] = index
                count += self.factors[index]
            for index in range(rank):
                row = row_of(self.plain, index)
                shares = self.dependence + index * self.small.width
                for at in range(count):
                    shares[at] = negate[symbol(row, unknowns[at], packed)]
            for index in range(self.count):
                if self.small.rank < count:
                    self.accepted[self.small.rank] = index
                    self.small.accept(self.substituted(self.rows + index * self.width))
        self.settled_rank = rank

    cdef bint determines(self, const uint8_t *form) noexcept nogil:
        """Whether both systems together, as last settled, fix the form's value."""
        return self.small.rank == self.small.unknowns or self.small.determines(
            self.substituted(self.unpacked(form)))

    cdef int correct(self, Steps steps, const int32_t *rows, int32_t sides) except -1 nogil:
        """Adds steps that turn the plain system's solution into that of both, as last settled.

        Unknown i is in rows[i], and check j's value with all unknowns at zero in row `sides` + j.
        """
        cdef ptrdiff_t index, other, rank = self.plain.rank, fixed = self.small.rank
        cdef const int32_t *pivots = self.plain.pivots
        cdef const uint8_t *row
        steps.make_room(2 * fixed + rank, fixed * (2 * rank + fixed + 1) + rank)
        for index in range(rank):
            self.terms[index] = rows[pivots[index]]
        for index in range(fixed):  # each check's value at the plain solution
            row = self.rows + self.accepted[index] * self.width
            add_term(steps, sides + self.accepted[index], 1)
            add_picked(steps, self.terms, row, pivots, rank)
            end_step(steps, sides + self.accepted[index])
        cdef const int32_t *freed = steps.targets + steps.count
        for index in range(fixed):  # the free unknowns that cancel those values
            row = row_of(self.small, index) + self.small.width
            for other in range(fixed):
                add_term(steps, sides + self.accepted[other],
                         self.arithmetic.field.negate[row[other]])
            end_step(steps, rows[self.free[self.small.pivots[index]]])
        for index in range(rank):  # their share in each pivot
            row = self.dependence + index * self.small.width
            add_term(steps, rows[pivots[index]], 1)
            add_picked(steps, freed, row, self.small.pivots, fixed)
            end_step(steps, rows[pivots[index]])
        return 0
