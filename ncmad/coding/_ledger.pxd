cimport cython
from libc.stdint cimport int64_t, uint32_t

from ncmad.coding._local cimport MAX_SOURCES, LocalSolver, Matrix


@cython.final
cdef class Ledger:
    cdef LocalSolver local
    cdef int sources, order
    cdef int64_t[MAX_SOURCES] heard, ks
    cdef bytearray rank_memory, demand_memory
    cdef int64_t *have  # NULL until `track_sets`
    cdef double *need
    cdef int track_sets(self) except -1
    cdef int add_to_sets(self, const Matrix *matrix, int64_t count) except -1
    cdef int update(self) except -1
    cdef int64_t packets(self, uint32_t sources) noexcept
    cdef uint32_t supplied(self) noexcept
    cdef uint32_t neediest(self, uint32_t without) noexcept
