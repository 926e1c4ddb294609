cimport cython
from libc.stdint cimport uint8_t

from ncmad.coding._rows cimport Table


@cython.final
cdef class Outputs:
    cdef const uint8_t **rows
    cdef list tables
    cdef object table  # the first that holds copies; it has room for every input packet
    cdef const uint8_t *start  # of that table
    cdef Table unused  # what is left of the last one
    cdef ptrdiff_t count, room, inputs
    cdef int point_to(self, Table payloads) except -1
    cdef int copy(self, Table payloads) except -1
