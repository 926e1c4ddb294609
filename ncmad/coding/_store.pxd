cimport cython
from libc.stdint cimport int32_t, uint8_t, uint64_t

from ncmad.coding._local cimport MAX_SOURCES
from ncmad.coding._pool cimport Pool

cdef struct Output:
    uint8_t *payload
    uint8_t column[MAX_SOURCES]
    uint64_t slot
    int32_t next  # in its batch


@cython.final
cdef class Store:
    cdef list chunks
    cdef Output *outputs
    cdef int32_t *staged  # those whose senders are not known yet, in the order of arrival
    cdef ptrdiff_t width, room, staged_count, staged_room
    cdef Pool pool
    cdef int sources, order
    cdef int grow(self) except -1
    cdef int take(self) except -1
    cdef void release(self, int index) noexcept
    cdef int stage(self, bodies) except -1
    cdef void bring_forward(self, uint64_t first, uint64_t slots) noexcept
    cdef void unstage(self, ptrdiff_t count) noexcept
    cdef void discard_staged(self) noexcept
