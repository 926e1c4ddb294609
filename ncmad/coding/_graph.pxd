from libc.stdint cimport int32_t, uint8_t, uint32_t, uint64_t

from ncmad.coding._rows cimport Arithmetic

cdef enum:
    MAX_TERMS = 256
    GUIDES = 256
    SPARE = 3  # as many as a coded packet has inactive members, at most


cdef inline uint64_t stride() noexcept nogil:
    return 0x9E3779B97F4A7C15ULL


cdef inline uint64_t advance(uint64_t *state) noexcept nogil:
    state[0] += stride()
    cdef uint64_t word = state[0]
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9ULL
    word = (word ^ word >> 27) * 0x94D049BB133111EBULL
    return word ^ word >> 31


cdef inline int below(uint64_t *state, int limit) noexcept nogil:
    return <int>((advance(state) >> 32) * <uint64_t>limit >> 32)


cdef class Graph:
    cdef uint64_t seed
    cdef readonly int active, inactive, widest
    cdef int total, inactive_degree, fewest_inactive
    cdef uint32_t verbatim
    cdef int32_t[MAX_TERMS] degrees, cumulative
    cdef uint8_t[GUIDES] guide  # the first term that each part of the tickets can reach
    cdef int guide_shift
    cdef void *memory
    cdef uint32_t *taken  # for each active packet, the last draw that took it
    cdef uint32_t draws
    cdef int draw(self, uint32_t number, int32_t *into) noexcept nogil
    cdef int toss(self, uint64_t state, uint32_t number, int32_t *into) noexcept nogil
    cpdef encode(self, Arithmetic arithmetic, uint32_t first, ptrdiff_t count, inputs, into)


cpdef Graph graph_of(code)
