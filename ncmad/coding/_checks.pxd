cimport cython
from libc.stdint cimport int32_t, uint8_t

from ncmad.coding._dense cimport Eliminator
from ncmad.coding._rows cimport Arithmetic, Steps


@cython.final
cdef class CheckSystem:
    cdef Arithmetic arithmetic
    cdef Eliminator plain, small
    cdef void *memory
    cdef void *dependence_memory
    # A byte for each unknown. Two rows of scratch, then the checks.
    cdef uint8_t *scratch
    cdef uint8_t *rows
    # A byte for each free unknown. Each pivot's dependence on them, then a row of scratch.
    cdef uint8_t *dependence
    cdef int32_t *free
    cdef int32_t *accepted
    cdef int32_t *terms
    cdef uint8_t *factors
    cdef ptrdiff_t width, settled_rank, count
    cdef const uint8_t *unpacked(self, const uint8_t *form) noexcept nogil
    cdef void weigh(self, uint8_t *row, const uint8_t *forms, const int32_t *terms,
                    const uint8_t *factors, ptrdiff_t count) noexcept nogil
    cdef void catch_up(self, Steps checks, const uint8_t *forms) noexcept nogil
    cdef const uint8_t *substituted(self, const uint8_t *row) noexcept nogil
    cdef settle(self)
    cdef bint determines(self, const uint8_t *form) noexcept nogil
    cdef int correct(self, Steps steps, const int32_t *rows, int32_t sides) except -1 nogil
