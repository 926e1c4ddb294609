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
    gather_t gather_for(set_t set)

cdef extern from "strips.h" nogil:
    ctypedef struct program_t:
        ptrdiff_t steps, size
        const int32_t *targets
        const int32_t *begins
        const int32_t *ends
        const int32_t *terms
        const uint8_t *factors
    ctypedef struct places_t:
        uint8_t *into
        const uint8_t *table
        ptrdiff_t into_stride, stride, split, at
        const uint8_t **outputs
        uint8_t **copies
        int is_cached, streams
    places_t one_table(uint8_t *into, ptrdiff_t into_stride, const uint8_t *table, ptrdiff_t stride,
                       bint is_cached)
    ctypedef void (*sweep_t)(const field_t *, program_t, places_t, ptrdiff_t) noexcept nogil
    sweep_t sweep_for(set_t set)

cdef enum:
    VECTOR_BYTES = 64
    STRIP_BYTES = 256
    CACHE_BYTES = 1048576  # of the second level
    NONE = -1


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


cdef inline void add_picked(Steps steps, const int32_t *rows, const uint8_t *factors,
                            const int32_t *picks, ptrdiff_t count) noexcept nogil:
    """Adds each rows[i] with the factor factors[picks[i]]."""
    cdef int32_t *terms = steps.terms
    cdef uint8_t *written = steps.factors
    cdef ptrdiff_t index, at = steps.size
    cdef uint8_t factor
    for index in range(count):
        factor = factors[picks[index]]
        terms[at], written[at] = rows[index], factor
        at += factor != 0
    steps.size = at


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
    cdef sweep_t sweep
    cdef void execute(self, program_t program, Table table, Table into,
                      bint in_strips) noexcept nogil


cdef Table table_of(array, bint writable) except *
cdef ptrdiff_t items_of(array, ptrdiff_t size, const void **start) except -1


cdef inline bint strips_pay(ptrdiff_t terms, Table table) noexcept nogil:
    """They do once a table outgrows the second-level cache and its rows are read several times."""
    return table.rows * table.width > CACHE_BYTES and terms > 4 * table.rows


cdef inline ptrdiff_t whole_vectors(ptrdiff_t size) noexcept nogil:
    return (size + VECTOR_BYTES - 1) // VECTOR_BYTES * VECTOR_BYTES
