"""Reads the phy's report of some slots: which coded packet each source sent in each of them."""

cimport cython
from libc.stdlib cimport free
from libc.string cimport memcpy

from ncmad.coding._growth cimport reserve
from ncmad.coding._numbers cimport big_endian
from ncmad.coding._rows cimport items_of

cdef enum:
    RUN_BYTES = 12  # label, first packet number, first slot within the report, slots


@cython.final
cdef class Runs:
    def __cinit__(self, int sources):
        self.sources = sources

    def __dealloc__(self):
        free(self.runs)

    cdef int read(self, report, dict labels) except -1:
        """Leaves out the runs of unknown labels. The caller fills in the sources before `link`."""
        cdef const unsigned char *data
        cdef ptrdiff_t at, size = items_of(report, 1, <const void **>&data)
        cdef Run *run
        if size % RUN_BYTES:
            raise ValueError("a run is incomplete")
        reserve(&self.runs, &self.room, size // RUN_BYTES, sizeof(Run))
        self.count = 0
        for at in range(0, size, RUN_BYTES):
            block = labels.get(big_endian(&data[at], 4))
            if block is not None:
                run = &self.runs[self.count]
                run.block, run.number, run.next = block, big_endian(&data[at + 4], 4), NONE
                run.start = big_endian(&data[at + 8], 2)
                run.end = run.start + big_endian(&data[at + 10], 2)
                self.count += 1
        return 0

    cdef int link(self, int slots) except -1:
        """Chains each source's runs, which must be in order."""
        cdef int32_t[MAX_SOURCES] lasts
        cdef const Run *run
        cdef int index, source, last
        for source in range(self.sources):
            self.firsts[source] = lasts[source] = NONE
        for index in range(self.count):
            run = &self.runs[index]
            last, lasts[run.source] = lasts[run.source], index
            if run.end > slots or last != NONE and self.runs[last].end > run.start:
                raise ValueError("runs that overlap, or lie outside their slots")
            if last == NONE:
                self.firsts[run.source] = index
            else:
                self.runs[last].next = index
        return 0

    cdef void rewind(self) noexcept:
        memcpy(self.cursors, self.firsts, sizeof(self.firsts))

    cdef int full_slots(self, int slots) noexcept:
        """The slots in which every source sent."""
        cdef const Run *run
        cdef int source, end, latest, start = 0, full = 0
        self.rewind()
        while start < slots:
            latest, end = start, slots
            for source in range(self.sources):
                run = run_from(self, source, start)
                if run == NULL:
                    return full
                latest, end = max(latest, run.start), min(end, run.end)
            full += max(0, end - latest)
            start = max(end, latest)
        return full
