"""Runs programs of linear combinations over the rows of a table."""

import numpy as np

cimport cython
from cpython.buffer cimport (
    PyBUF_CONTIG_RO, PyBUF_STRIDED, PyBUF_STRIDED_RO, PyBuffer_Release, PyObject_GetBuffer)
from libc.stdint cimport uint32_t
from libc.stdlib cimport free

from ncmad.coding._growth cimport reserve
from ncmad.processor._sets cimport set_named

cdef enum:
    MAX_SOURCES = 16


@cython.final
cdef class Steps:
    def __cinit__(self):
        reserve(&self.offsets, &self.offset_room, 64, sizeof(int32_t))
        self.offsets[0] = 0

    def __dealloc__(self):
        free(self.targets)
        free(self.offsets)
        free(self.terms)
        free(self.factors)

    cdef int make_room(self, ptrdiff_t steps, ptrdiff_t terms) except -1 nogil:
        """For so many more. A term that is written and then dropped needs one to spare."""
        reserve(&self.targets, &self.target_room, self.count + steps, sizeof(int32_t))
        reserve(&self.offsets, &self.offset_room, self.count + steps + 1, sizeof(int32_t))
        reserve(&self.terms, &self.term_room, self.size + terms + 1, sizeof(int32_t))
        return reserve(&self.factors, &self.factor_room, self.size + terms + 1, 1)


cdef Table table_of(array, bint writable) except *:
    """An array's rows, for as long as the caller holds it. A typed view takes longer to make."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_STRIDED if writable else PyBUF_STRIDED_RO)
    try:
        if (view.ndim != 2 or view.itemsize != 1
                or view.len > view.shape[0] and view.strides[1] != 1):
            raise ValueError("a table needs contiguous rows of bytes")
        return Table(<uint8_t *>view.buf, view.shape[0], view.shape[1], view.strides[0])
    finally:
        PyBuffer_Release(&view)


cdef ptrdiff_t items_of(array, ptrdiff_t size, const void **start) except -1:
    """As `table_of`, for a contiguous array with items of that size. Returns their number."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_CONTIG_RO)
    cdef ptrdiff_t length = view.len, item = view.itemsize
    start[0] = view.buf
    PyBuffer_Release(&view)
    if item != size:
        raise ValueError(f"the array needs items of {size} bytes, not {item}")
    return length // size


cdef class Arithmetic:
    def __init__(self, field, str kernel):
        cdef const uint8_t[:, ::1] add = field.add, scale = field.scale
        cdef const uint8_t[::1] negate = field.negate, invert = field.invert
        cdef int factor, byte, bit, to
        self.gather, self.sweep = gather_for(set_named(kernel)), sweep_for(set_named(kernel))
        self.field.order = field.order
        self.field.adds_by_xor = field.characteristic == 2
        for factor in range(256):
            self.field.negate[factor] = negate[factor]
            self.field.invert[factor] = invert[factor]
            for byte in range(256):
                self.field.add[factor][byte] = add[factor, byte]
                self.field.scale[factor][byte] = scale[factor, byte]
            for byte in range(16):
                self.field.nibbles[factor][byte] = scale[factor, byte]
                self.field.nibbles[factor][16 + byte] = scale[factor, byte << 4]
            for bit in range(8):
                for to in range(8):
                    if scale[factor, 1 << bit] >> to & 1:
                        self.field.bit_matrix[factor] |= <uint64_t>1 << (8 * (7 - to) + bit)

    cdef void execute(self, program_t program, Table table, Table into,
                      bint in_strips) noexcept nogil:
        cdef ptrdiff_t step, begin, at = 0
        cdef places_t places = one_table(into.start, into.stride, table.start, table.stride, False)
        places.streams = (into.start != table.start and program.steps * into.width > 4 * CACHE_BYTES
                          and not (<size_t>into.start | into.stride) & 63)
        while in_strips and self.field.adds_by_xor and at + STRIP_BYTES <= table.width:
            places.into, places.table = into.start + at, table.start + at
            self.sweep(&self.field, program, places, STRIP_BYTES)
            at += STRIP_BYTES
        for step in range(program.steps if at < table.width else 0):
            begin = program.begins[step]
            self.gather(&self.field, into.start + program.targets[step] * into.stride + at,
                        table.start + at, table.stride, program.terms + begin,
                        program.factors + begin, program.ends[step] - begin, table.width - at)

    def run(self, program, table, into, in_strips=None):
        cdef const int32_t[::1] targets = program.targets, begins = program.begins
        cdef const int32_t[::1] ends = program.ends, terms = program.terms
        cdef const uint8_t[::1] factors = program.factors
        cdef Table read = table_of(table, False), written = table_of(into, True)
        if not targets.shape[0] or not read.width:
            return
        check(targets, begins, ends, terms, factors, written.rows, read.rows)
        if written.width != read.width:
            raise ValueError("the program and its tables do not fit together")
        cdef program_t steps = program_t(targets.shape[0], terms.shape[0], &targets[0], &begins[0],
                                         &ends[0], &terms[0], &factors[0])
        cdef bint strips = strips_pay(steps.size, read) if in_strips is None else in_strips
        with nogil:
            self.execute(steps, read, written, strips)

    def combine(self, const uint32_t[::1] numbers, const uint8_t[:, :] columns, uint32_t first,
                const uint8_t[:, :, ::1] packets, uint8_t[:, :] into):
        cdef int32_t[MAX_SOURCES] terms
        cdef uint8_t[MAX_SOURCES] factors
        cdef ptrdiff_t row, source, count, sources = packets.shape[0], slots = packets.shape[1]
        if (not numbers.shape[0] == columns.shape[0] == into.shape[0]
                or not columns.shape[1] == sources <= MAX_SOURCES
                or into.shape[1] != packets.shape[2] or into.shape[1] > 1 and into.strides[1] != 1):
            raise ValueError("the batches and their packets do not fit together")
        for row in range(numbers.shape[0]):
            if <uint32_t>(numbers[row] - first) >= slots:
                raise IndexError(f"there are no packets with number {numbers[row]}")
        with nogil:
            for row in range(numbers.shape[0]):
                count = 0
                for source in range(sources):
                    terms[count] = source * slots + <uint32_t>(numbers[row] - first)
                    factors[count] = columns[row, source]
                    count += factors[count] != 0
                self.gather(&self.field, &into[row, 0], &packets[0, 0, 0], packets.shape[2], terms,
                            factors, count, packets.shape[2])


cdef int check(const int32_t[::1] targets, const int32_t[::1] begins, const int32_t[::1] ends,
               const int32_t[::1] terms, const uint8_t[::1] factors, size_t target_rows,
               size_t term_rows) except -1:
    cdef ptrdiff_t index
    cdef unsigned int highest = 0
    if not targets.shape[0] == begins.shape[0] == ends.shape[0]:
        raise ValueError("a program needs one begin and one end for each target")
    if factors.shape[0] != terms.shape[0]:
        raise ValueError("a program needs one factor for each term")
    for index in range(targets.shape[0]):
        if (<size_t>targets[index] >= target_rows
                or not 0 <= begins[index] <= ends[index] <= terms.shape[0]):
            raise IndexError(f"step {index} is outside its table")
    for index in range(terms.shape[0]):
        highest = max(highest, <unsigned int>terms[index])
    if terms.shape[0] and highest >= term_rows:
        raise IndexError(f"row {highest} is outside its table")
    return 0


def nonzero_terms(const uint8_t[:, :] matrix, const int32_t[:, :] rows):
    cdef ptrdiff_t step, column, at = 0, size = np.count_nonzero(matrix)
    cdef ptrdiff_t shared = rows.shape[0] == 1
    if rows.shape[1] != matrix.shape[1] or not (shared or rows.shape[0] == matrix.shape[0]):
        raise ValueError("a product needs one row for each factor")
    if size >= 1 << 31:
        raise MemoryError("the product is too large")
    offset_array = np.zeros(matrix.shape[0] + 1, np.int32)
    term_array, factor_array = np.empty(size + 1, np.int32), np.empty(size + 1, np.uint8)
    cdef int32_t[::1] offsets = offset_array, terms = term_array
    cdef uint8_t[::1] factors = factor_array
    with nogil:
        for step in range(matrix.shape[0]):
            for column in range(matrix.shape[1]):
                terms[at], factors[at] = rows[0 if shared else step, column], matrix[step, column]
                at += matrix[step, column] != 0
            offsets[step + 1] = at
    return offset_array, term_array[:size], factor_array[:size]
