from libc.stdint cimport int32_t, uint8_t, uint32_t, uint64_t

cdef enum:
    MAX_TERMS = 256


cdef class Graph:
    cdef uint64_t seed
    cdef readonly int active, inactive, widest
    cdef int total, inactive_degree
    cdef uint32_t verbatim
    cdef int32_t[MAX_TERMS] degrees, cumulative
    cdef bytearray marks
    cdef char *taken
    cdef int draw(self, uint32_t number, int32_t *into) noexcept nogil
    cdef int toss(self, uint64_t *state, uint32_t number, int32_t *into) noexcept nogil
    cdef void sample(self, uint64_t *state, int count, int among, int first,
                     int32_t *into) noexcept nogil
