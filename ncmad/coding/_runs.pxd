cimport cython
from libc.stdint cimport int32_t, uint32_t

from ncmad.coding._local cimport MAX_SOURCES
from ncmad.coding._rows cimport NONE

# What a source sent in consecutive slots: packets of one block with consecutive numbers.
cdef struct Run:
    int32_t block, source, start, end
    int32_t next  # of the same source
    uint32_t number


@cython.final
cdef class Runs:
    cdef Run *runs
    cdef ptrdiff_t count, room
    cdef int sources
    cdef int32_t[MAX_SOURCES] firsts, cursors
    cdef int read(self, report, dict labels) except -1
    cdef int link(self, int slots) except -1
    cdef void rewind(self) noexcept
    cdef int full_slots(self, int slots) noexcept


cdef inline const Run *run_from(Runs runs, int source, int slot) noexcept:
    """The source's first run that ends after the slot, or NULL. Only `rewind` goes back."""
    cdef int32_t at = runs.cursors[source]
    while at != NONE and runs.runs[at].end <= slot:
        at = runs.runs[at].next
    runs.cursors[source] = at
    return NULL if at == NONE else &runs.runs[at]
