cimport cython
from libc.stdint cimport int32_t, uint8_t

from ncmad.coding._outputs cimport Outputs
from ncmad.coding._rows cimport Arithmetic, Steps, Table, program_t

cdef struct Rows:
    int32_t first, count


@cython.final
cdef class Schedule:
    cdef Outputs outputs
    cdef Steps first, unknowns
    cdef void *flag_memory
    cdef void *step_memory
    cdef void *copy_memory
    cdef void *workspace  # it may start as other memory that has been touched
    cdef uint8_t *is_zero  # in `first`, until the dense system is solved: the unknowns
    cdef ptrdiff_t spare, inputs
    cdef int32_t spare_rows(self, ptrdiff_t count) noexcept nogil
    cdef int add_without_zeros(self, Steps steps, const int32_t *targets) except -1 nogil
    cdef int select(self, Steps last, const Rows *wanted, int count, bint prunes,
                    program_t *programs) except -1 nogil
    cdef uint8_t **plan_copies(self, const Rows *wanted, int count, Table into) except NULL nogil
    cdef int run(self, Arithmetic arithmetic, Steps last, const Rows *wanted, int count,
                 bint prunes, Table into, bint is_workspace) except -1 nogil
    cdef list messages(self, Arithmetic arithmetic, Steps last, const Rows *wanted, int count,
                       bint prunes, ptrdiff_t width, table)
