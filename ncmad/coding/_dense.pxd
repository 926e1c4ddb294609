cimport cython
from libc.stdint cimport int32_t, uint8_t, uint64_t

from ncmad.coding._rows cimport Arithmetic, Steps


@cython.final
cdef class Eliminator:
    cdef Arithmetic arithmetic
    cdef bint packed
    cdef void *memory
    cdef uint8_t *rows
    cdef int32_t *pivots
    cdef int32_t *terms
    cdef uint8_t *factors
    cdef readonly ptrdiff_t unknowns, rank, width
    cdef ptrdiff_t bytes_for(self, ptrdiff_t symbols) noexcept nogil
    cdef void combine(self, ptrdiff_t target, ptrdiff_t terms, ptrdiff_t length) noexcept nogil
    cdef ptrdiff_t reduce(self, const uint8_t *equation, ptrdiff_t length) noexcept nogil
    cdef void clear(self, ptrdiff_t pivot, ptrdiff_t length) noexcept nogil
    cdef bint accept(self, const uint8_t *equation) noexcept nogil
    cdef void stage(self, ptrdiff_t index, const uint8_t *equation) noexcept nogil
    cdef uint64_t choose_pivots(self, ptrdiff_t word, ptrdiff_t count, int32_t *labels,
                                uint64_t *mixes) noexcept nogil
    cdef int accept_staged(self, ptrdiff_t count, int32_t *labels, Steps steps) except -1 nogil
    cdef int add_solution(self, Steps steps, const int32_t *rows, int32_t sides,
                          int32_t tables) except -1 nogil
    cdef bint determines(self, const uint8_t *form) noexcept nogil


cdef inline uint8_t symbol(const uint8_t *row, ptrdiff_t index, bint packed) noexcept nogil:
    return row[index >> 3] >> (index & 7) & 1 if packed else row[index]


cdef inline uint8_t *row_of(Eliminator system, ptrdiff_t index) noexcept nogil:
    return system.rows + 2 * system.width * index
