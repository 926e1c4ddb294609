"""Packet tables from a pool, because touching fresh pages costs more than coding them.

Every table starts on a cache line: a vector that spans two takes twice as long to load.
"""

from collections import defaultdict

import numpy as np

cimport cython
from cpython.buffer cimport PyBuffer_FillInfo
from cpython.mem cimport PyMem_Free, PyMem_Malloc

cdef enum:
    CACHE_LINE = 64
    HUGE_PAGE = 2097152
    SMALLEST_POOLED = 120000  # below this, malloc keeps the pages itself
    LARGEST_POOLED = 134217728
    SPARE_BYTES_PER_SIZE = 134217728

cdef object ndarray = np.ndarray, BYTE = np.dtype("u1"), spares = defaultdict(list)


@cython.final
@cython.no_gc
cdef class Lease:
    """The memory of one table. Every view of the table keeps it alive."""

    cdef char *start
    cdef void *memory  # of a small table
    cdef object storage  # of a large one
    cdef list pool
    cdef Py_ssize_t size

    def __getbuffer__(self, Py_buffer *view, int flags):
        PyBuffer_FillInfo(view, self, self.start, self.size, False, flags)

    def __dealloc__(self):
        PyMem_Free(self.memory)
        if self.pool is not None and len(self.pool) * self.size < SPARE_BYTES_PER_SIZE:
            self.pool.append((self.storage, <size_t>self.start))


cdef tuple aligned_storage(size):
    """NumPy asks for huge pages from 4 MiB on, which spares faults and misses in the TLB."""
    unit = HUGE_PAGE if size >= HUGE_PAGE else CACHE_LINE
    storage = np.empty(size + unit, BYTE)
    return storage, (storage.ctypes.data + unit - 1) // unit * unit


def table(rows, width):
    cdef Lease lease = Lease.__new__(Lease)
    cdef size_t start
    cdef list pool = None
    size = int(rows) * int(width)
    if size < SMALLEST_POOLED:
        lease.size = max(size, 0)
        lease.memory = PyMem_Malloc(lease.size + CACHE_LINE)
        if lease.memory == NULL:
            raise MemoryError
        start = (<size_t>lease.memory + CACHE_LINE - 1) & -<size_t>CACHE_LINE
    else:
        if size <= LARGEST_POOLED:
            size = 1 << (size - 1).bit_length()
            pool = spares[size]
        lease.storage, start = pool.pop() if pool else aligned_storage(size)
        lease.size, lease.pool = size, pool
    lease.start = <char *>start
    return ndarray((rows, width), BYTE, lease)
