"""For every set of sources, the equations that have come and the packets that they must give."""

cimport cython
from libc.stdint cimport uint8_t

from ncmad.coding._precode cimport Precode
from ncmad.coding._rows cimport items_of

from ncmad.channel.matrix import subset_ranks


@cython.final
cdef class Ledger:
    """It counts the batches that `local` has seen. A small system needs only single sources."""

    def __cinit__(self, LocalSolver local not None, int order, list precodes):
        cdef int source
        self.local, self.sources, self.order = local, local.sources, order
        for source in range(self.sources):
            self.ks[source] = (<Precode?>precodes[source]).k

    cdef int track_sets(self) except -1:
        """It must come before the uses of `local` are first taken."""
        cdef ptrdiff_t source, others, index
        if self.have != NULL:
            return 0
        self.rank_memory = bytearray(sizeof(int64_t) << self.sources)
        self.demand_memory = bytearray(sizeof(double) << self.sources)
        self.have = <int64_t *><char *>self.rank_memory
        self.need = <double *><char *>self.demand_memory
        for source in range(self.sources):
            for others in range(1 << source):
                self.need[others | 1 << source] = self.need[others] + self.ks[source]
        for index in range(self.local.matrix_count):
            self.add_to_sets(&self.local.matrices[index], self.local.matrices[index].counted)
        return 0

    cdef int add_to_sets(self, const Matrix *matrix, int64_t count) except -1:
        cdef const uint8_t *each
        cdef ptrdiff_t at, sets = 1 << self.sources
        if matrix.columns == 1:
            for at in range(sets):
                self.have[at] += count if at & matrix.support else 0
            return 0
        ranks = subset_ranks(self.local.columns_of(matrix), self.sources, self.order)
        if items_of(ranks, 1, <const void **>&each) != sets:
            raise ValueError("each set of sources needs one rank")
        for at in range(sets):
            self.have[at] += each[at] * count
        return 0

    cdef int update(self) except -1:
        cdef Matrix *matrix
        cdef ptrdiff_t index, source, count
        for index in range(self.local.matrix_count):
            matrix = &self.local.matrices[index]
            count = matrix.uses - matrix.counted
            if count:
                if self.have != NULL:
                    self.add_to_sets(matrix, count)
                for source in range(self.sources):
                    self.heard[source] += count * (matrix.support >> source & 1)
                matrix.counted = matrix.uses
        return 0

    cdef int64_t packets(self, uint32_t sources) noexcept:
        cdef int64_t total = 0
        cdef int source
        for source in range(self.sources):
            total += self.ks[source] * (sources >> source & 1)
        return total

    cdef uint32_t supplied(self) noexcept:
        """The sources that have as much rank as packets, each by itself."""
        cdef uint32_t found = 0
        cdef int source
        for source in range(self.sources):
            found |= (self.heard[source] >= self.ks[source]) << source
        return found

    cdef uint32_t neediest(self, uint32_t without) noexcept:
        """The first set that minimises rank - packets, of those that share none of `without`."""
        cdef ptrdiff_t at, found = 0
        cdef double least = 0
        for at in range(1 << self.sources):
            if not at & without and self.have[at] - self.need[at] < least:
                found, least = at, self.have[at] - self.need[at]
        return found
