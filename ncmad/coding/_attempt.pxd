cimport cython
from libc.stdint cimport uint8_t

from ncmad.coding._outputs cimport Outputs
from ncmad.coding._peeling cimport Peeler
from ncmad.coding._short cimport ShortSolver


@cython.final
cdef class Attempt:
    cdef readonly list blocks
    cdef readonly ptrdiff_t packets, deficiency
    cdef object owner
    cdef ShortSolver short  # or else:
    cdef Peeler peeler
    cdef Outputs outputs
    cdef ptrdiff_t width, limit
    cdef bint packed
    cdef int take_payload(self, const uint8_t *payload, bint may_change) except -1
    cdef list solve_short(self)
    cdef list solve_long(self)
    cdef list spread(self, list found, const uint8_t *is_chosen)
