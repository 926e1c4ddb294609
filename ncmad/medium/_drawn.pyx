"""The batches of a run of slots. A live run has so few that a NumPy call would cost more."""

import numpy as np

from cpython.buffer cimport PyBUF_CONTIG_RO, PyBUF_STRIDED_RO, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport int64_t, uint8_t, uint32_t
from libc.string cimport memcpy

cdef enum:
    MAX_SOURCES = 16

cdef object empty = np.empty, NUMBER = np.dtype("u4"), BYTE = np.dtype("u1")


cdef void *start_of(array, ptrdiff_t size) except? NULL:
    """For as long as the caller holds the array, which must have so many bytes."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_CONTIG_RO)
    cdef void *start = view.buf
    cdef bint fits = view.len == size
    PyBuffer_Release(&view)
    if not fits:
        raise ValueError(f"the array needs {size} bytes")
    return start


cdef list slot_columns(drawn, senders, present, heard_columns, int sources):
    cdef ptrdiff_t slot, slots = len(drawn)
    cdef const int64_t *outcomes = <int64_t *>start_of(drawn, slots * sizeof(int64_t))
    cdef int row, count = len(senders)
    cdef int64_t[MAX_SOURCES] bits
    cdef int64_t heard = 0
    cdef Py_buffer flags
    if not count <= sources <= MAX_SOURCES:
        raise ValueError(f"{count} senders do not fit {sources} sources")
    for row in range(count):
        bits[row] = 1 << senders[row]
        heard |= bits[row]
    if present is None:
        return [heard_columns[outcomes[slot] << sources | heard] for slot in range(slots)]
    found = []
    PyObject_GetBuffer(present, &flags, PyBUF_STRIDED_RO)
    try:
        if (flags.ndim != 2 or flags.itemsize != 1 or flags.shape[0] != count
                or flags.shape[1] != slots):
            raise ValueError("each sender needs a flag for each slot")
        for slot in range(slots):
            heard = 0
            for row in range(count):
                heard |= bits[row] * (
                    (<uint8_t *>flags.buf)[row * flags.strides[0] + slot * flags.strides[1]] != 0)
            found.append(heard_columns[outcomes[slot] << sources | heard])
    finally:
        PyBuffer_Release(&flags)
    return found


def lay_out(drawn, int64_t first, senders, present, heard_columns, int sources):
    cdef list matrices = slot_columns(drawn, senders, present, heard_columns, sources)
    cdef bytes matrix
    cdef ptrdiff_t at = 0, size = 0
    cdef uint32_t *number
    cdef uint8_t *entries
    for matrix in matrices:
        if len(matrix) % sources:
            raise ValueError("a column needs an entry for each source")
        size += len(matrix)
    numbers, columns = empty(size // sources, NUMBER), empty((size // sources, sources), BYTE)
    number = <uint32_t *>start_of(numbers, size // sources * sizeof(uint32_t))
    entries = <uint8_t *>start_of(columns, size)
    size = 0
    for matrix in matrices:
        memcpy(entries + size, <const char *>matrix, len(matrix))
        size += len(matrix)
        while at < size:
            number[0] = <uint32_t>first
            number, at = number + 1, at + sources
        first += 1
    return numbers, columns
