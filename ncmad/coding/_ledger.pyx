"""For every set of sources, the equations that have come and the packets that they must give."""

import numpy as np

from libc.stdint cimport int64_t, uint8_t, uint32_t

from ncmad.coding._local cimport MAX_SOURCES


cdef class Ledger:
    cdef readonly object ranks, demand
    cdef int64_t[::1] have
    cdef double[::1] need
    cdef int sources

    def __init__(self, list ks):
        cdef ptrdiff_t source, others
        cdef double k
        if len(ks) > MAX_SOURCES:
            raise ValueError(f"there are at most {MAX_SOURCES} sources")
        self.sources = len(ks)
        self.have = self.ranks = np.zeros(1 << self.sources, np.int64)
        self.need = self.demand = np.zeros(1 << self.sources)
        for source in range(self.sources):
            k = ks[source]
            for others in range(1 << source):
                self.need[others | 1 << source] = self.need[others] + k

    def add(self, const uint8_t[::1] ranks, int64_t count):
        cdef ptrdiff_t at
        if ranks.shape[0] != self.have.shape[0]:
            raise ValueError("each set of sources needs one rank")
        for at in range(ranks.shape[0]):
            self.have[at] += ranks[at] * count

    def supplied(self):
        cdef uint32_t found = 0
        cdef int source
        for source in range(self.sources):
            found |= (self.have[1 << source] >= self.need[1 << source]) << source
        return found

    def neediest(self, uint32_t without):
        cdef ptrdiff_t at, found = 0
        cdef double least = 0
        for at in range(self.have.shape[0]):
            if not at & without and self.have[at] - self.need[at] < least:
                found, least = at, self.have[at] - self.need[at]
        return found
