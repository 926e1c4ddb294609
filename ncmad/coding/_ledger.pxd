cimport cython
from libc.stdint cimport int64_t, uint32_t


@cython.final
cdef class Ledger:
    cdef bytearray rank_memory, demand_memory
    cdef int64_t *have
    cdef double *need
    cdef int sources
    cdef int add(self, ranks, int64_t count) except -1
    cdef uint32_t supplied(self) noexcept
    cdef uint32_t neediest(self, uint32_t without) noexcept
