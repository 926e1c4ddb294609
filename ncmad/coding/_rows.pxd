cimport cython
from libc.stdint cimport int32_t, uint8_t, uint64_t

from ncmad.processor._sets cimport set_t

cdef extern from "gather.h" nogil:
    ctypedef struct field_t:
        int order, adds_by_xor
        uint8_t add[256][256]
        uint8_t scale[256][256]
        uint8_t negate[256]
        uint8_t invert[256]
        uint8_t nibbles[256][32]
        uint64_t bit_matrix[256]
    ctypedef void (*gather_t)(const field_t *, uint8_t *, const uint8_t *, ptrdiff_t,
                              const int32_t *, const uint8_t *, ptrdiff_t, ptrdiff_t) noexcept nogil
    ctypedef struct program_t:
        ptrdiff_t steps, size
        const int32_t *targets
        const int32_t *begins
        const int32_t *ends
        const int32_t *terms
        const uint8_t *factors
    ctypedef void (*strip_t)(const field_t *, program_t, uint8_t *, ptrdiff_t, const uint8_t *,
                             ptrdiff_t) noexcept nogil
    ctypedef struct kernel_t:
        gather_t gather
        strip_t strip
    enum: STRIP_BYTES
    kernel_t kernel_for(set_t set)


# A program that grows. Step i has the terms from offsets[i] to offsets[i + 1].
@cython.final
cdef class Steps:
    cdef int32_t *targets
    cdef int32_t *offsets
    cdef int32_t *terms
    cdef uint8_t *factors
    cdef ptrdiff_t count, size, target_room, offset_room, term_room, factor_room
    cdef int make_room(self, ptrdiff_t steps, ptrdiff_t terms) except -1 nogil


cdef inline void add_term(Steps steps, int32_t row, uint8_t factor) noexcept nogil:
    cdef ptrdiff_t at = steps.size
    steps.terms[at], steps.factors[at] = row, factor
    steps.size = at + (factor != 0)


cdef inline void end_step(Steps steps, int32_t target) noexcept nogil:
    steps.targets[steps.count] = target
    steps.count += 1
    steps.offsets[steps.count] = steps.size


cdef inline program_t program_of(Steps steps) noexcept nogil:
    return program_t(steps.count, steps.size, steps.targets, steps.offsets, steps.offsets + 1,
                     steps.terms, steps.factors)


cdef struct Table:
    uint8_t *start
    ptrdiff_t rows, width, stride


cdef class Arithmetic:
    cdef field_t field
    cdef gather_t gather
    cdef strip_t strip
    cdef void execute(self, program_t program, Table table, Table into,
                      bint in_strips) noexcept nogil


cdef Table table_of(array, bint writable) except *


cdef inline bint strips_pay(ptrdiff_t terms, Table table) noexcept nogil:
    """They do once a table outgrows the second-level cache and its rows are read several times."""
    return table.rows * table.width > 1 << 20 and terms > 4 * table.rows
