# A burst's memory, and the numbers in it. A typed memoryview would take longer than the work.

from cpython.buffer cimport PyBUF_STRIDES, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport uint8_t, uint64_t

cdef struct Rows:
    uint8_t *data
    ptrdiff_t count, width, stride


cdef inline Rows rows_of(table, ptrdiff_t least_width, bint writable) except *:
    """Takes an array, and is valid for as long as the caller keeps that."""
    cdef Py_buffer view
    cdef Rows rows = Rows(NULL, 0, -1, 0)
    PyObject_GetBuffer(table, &view, PyBUF_STRIDES | (PyBUF_WRITABLE if writable else 0))
    if view.ndim == 2 and view.itemsize == 1 and (view.strides[1] == 1 or view.shape[1] < 2):
        rows = Rows(<uint8_t *>view.buf, view.shape[0], view.shape[1], view.strides[0])
    PyBuffer_Release(&view)
    if rows.width < 0 or (rows.count and rows.width < least_width):
        raise ValueError(f"rows must be at least {least_width} adjacent bytes")
    return rows


cdef inline uint8_t *row_at(Rows rows, ptrdiff_t row) noexcept nogil:
    return rows.data + row * rows.stride


cdef inline void store(uint8_t *data, int size, uint64_t value) noexcept nogil:
    cdef int at
    for at in range(size):
        data[size - 1 - at] = value >> 8 * at & 255
