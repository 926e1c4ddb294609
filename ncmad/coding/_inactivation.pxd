cimport cython
from libc.stdint cimport int32_t, uint8_t

from ncmad.coding._checks cimport CheckSystem
from ncmad.coding._dense cimport Eliminator
from ncmad.coding._outputs cimport Outputs
from ncmad.coding._peeling cimport Block, Peeler
from ncmad.coding._precode cimport Precode
from ncmad.coding._rows cimport Arithmetic, Steps
from ncmad.coding._schedule cimport Schedule


@cython.final
cdef class Solver:
    cdef Peeler peeler
    cdef Arithmetic arithmetic
    cdef Eliminator plain
    cdef CheckSystem weighted
    cdef Steps checks, scratch
    cdef bint packed
    cdef void *form_memory
    cdef void *target_memory
    cdef void *wanted_memory
    cdef uint8_t *forms  # row NONE for a spare equation, then one for each input packet
    cdef int32_t *accepted  # the logged step behind each row of `plain`
    cdef ptrdiff_t inputs, followed, accepted_room
    cdef restart(self)
    cdef void run_on_forms(self, Steps log, ptrdiff_t first, ptrdiff_t last) noexcept nogil
    cdef int follow(self, Steps log) except -1 nogil
    cdef add_checks(self, Block *block, Precode precode)
    cdef int update(self) except -1
    cdef bint determines(self, Block *block, Precode precode) noexcept nogil
    cdef int keep_determined(self) except -1
    cdef int plan_unknowns(self, Schedule schedule) except -1 nogil
    cdef list recover(self, Outputs outputs, ptrdiff_t width, table, bint is_last)
