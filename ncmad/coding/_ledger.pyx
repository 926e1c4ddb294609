"""For every set of sources, the equations that have come and the packets that they must give."""

cimport cython
from libc.stdint cimport uint8_t

from ncmad.coding._local cimport MAX_SOURCES
from ncmad.coding._rows cimport items_of


@cython.final
cdef class Ledger:
    def __cinit__(self, list ks):
        cdef ptrdiff_t source, others
        cdef double k
        if len(ks) > MAX_SOURCES:
            raise ValueError(f"there are at most {MAX_SOURCES} sources")
        self.sources = len(ks)
        self.rank_memory = bytearray(sizeof(int64_t) << self.sources)
        self.demand_memory = bytearray(sizeof(double) << self.sources)
        self.have = <int64_t *><char *>self.rank_memory
        self.need = <double *><char *>self.demand_memory
        for source in range(self.sources):
            k = ks[source]
            for others in range(1 << source):
                self.need[others | 1 << source] = self.need[others] + k

    cdef int add(self, ranks, int64_t count) except -1:
        """Counts batches whose matrix has these ranks."""
        cdef const uint8_t *each
        cdef ptrdiff_t at, sets = items_of(ranks, 1, <const void **>&each)
        if sets != 1 << self.sources:
            raise ValueError("each set of sources needs one rank")
        for at in range(sets):
            self.have[at] += each[at] * count
        return 0

    cdef uint32_t supplied(self) noexcept:
        """The sources that have as much rank as packets, each by itself."""
        cdef uint32_t found = 0
        cdef int source
        for source in range(self.sources):
            found |= (self.have[1 << source] >= self.need[1 << source]) << source
        return found

    cdef uint32_t neediest(self, uint32_t without) noexcept:
        """The first set that minimises rank - packets, of those that share none of `without`."""
        cdef ptrdiff_t at, found = 0
        cdef double least = 0
        for at in range(1 << self.sources):
            if not at & without and self.have[at] - self.need[at] < least:
                found, least = at, self.have[at] - self.need[at]
        return found
