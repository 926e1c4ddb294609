"""Runs programs of linear combinations over the rows of a table."""

import numpy as np

cimport cython
from cpython.buffer cimport (
    PyBUF_CONTIG_RO, PyBUF_STRIDED, PyBUF_STRIDED_RO, PyBuffer_Release, PyObject_GetBuffer)
from libc.stdint cimport uint32_t
from libc.stdlib cimport free
from libc.string cimport memcpy

from ncmad.coding._growth cimport reserve
from ncmad.processor._sets cimport set_named

cdef enum:
    MAX_SOURCES = 16
    # A short block makes several programs, and malloc would take a tenth of its time.
    MOST_SPARE_PROGRAMS = 8
    MOST_SPARE_ITEMS = 32768

cdef struct Arrays:
    int32_t *targets
    int32_t *offsets
    int32_t *terms
    uint8_t *factors
    ptrdiff_t target_room, offset_room, term_room, factor_room

cdef Arrays[MOST_SPARE_PROGRAMS] spare_arrays  # guarded by the GIL
cdef int spare_count = 0

cdef struct Layout:
    uint8_t *start
    ptrdiff_t shape[3]
    ptrdiff_t strides[3]


@cython.final
cdef class Steps:
    def __cinit__(self):
        global spare_count
        cdef Arrays *spare
        if spare_count:
            spare_count -= 1
            spare = &spare_arrays[spare_count]
            self.targets, self.target_room = spare.targets, spare.target_room
            self.offsets, self.offset_room = spare.offsets, spare.offset_room
            self.terms, self.term_room = spare.terms, spare.term_room
            self.factors, self.factor_room = spare.factors, spare.factor_room
        reserve(&self.offsets, &self.offset_room, 64, sizeof(int32_t))
        self.offsets[0] = 0

    def __dealloc__(self):
        global spare_count
        if (spare_count < MOST_SPARE_PROGRAMS
                and max(self.target_room, self.term_room) <= MOST_SPARE_ITEMS):
            spare_arrays[spare_count] = Arrays(
                self.targets, self.offsets, self.terms, self.factors, self.target_room,
                self.offset_room, self.term_room, self.factor_room)
            spare_count += 1
            return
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


cdef Layout layout_of(array, int dimensions, ptrdiff_t size, bint writable) except *:
    """An array's items, for as long as the caller holds it. A typed view takes longer to make."""
    cdef Py_buffer view
    cdef Layout layout
    cdef int axis
    PyObject_GetBuffer(array, &view, PyBUF_STRIDED if writable else PyBUF_STRIDED_RO)
    cdef bint fits = view.ndim == dimensions and view.itemsize == size
    layout.start = <uint8_t *>view.buf
    for axis in range(dimensions if fits else 0):
        layout.shape[axis], layout.strides[axis] = view.shape[axis], view.strides[axis]
    PyBuffer_Release(&view)
    if not fits:
        raise ValueError(f"the table needs {dimensions} dimensions, and items of {size} bytes")
    return layout


cdef Table table_of(array, bint writable) except *:
    cdef Layout rows = layout_of(array, 2, 1, writable)
    if rows.shape[0] and rows.shape[1] > 1 and rows.strides[1] != 1:
        raise ValueError("a table needs contiguous rows of bytes")
    return Table(rows.start, rows.shape[0], rows.shape[1], rows.strides[0])


cdef ptrdiff_t items_of(array, ptrdiff_t size, const void **start) except -1:
    """As `layout_of`, for a contiguous array with items of that size. Returns their number."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_CONTIG_RO)
    cdef ptrdiff_t length = view.len, item = view.itemsize
    start[0] = view.buf
    PyBuffer_Release(&view)
    if item != size:
        raise ValueError(f"the array needs items of {size} bytes, not {item}")
    return length // size


cdef int copy_bytes(array, void *into, ptrdiff_t size) except -1:
    cdef const void *start
    if items_of(array, 1, &start) != size:
        raise ValueError(f"a table of the field needs {size} entries")
    memcpy(into, start, size)
    return 0


cdef class Arithmetic:
    def __init__(self, field, str kernel):
        cdef int factor, byte, bit, to
        self.gather, self.sweep = gather_for(set_named(kernel)), sweep_for(set_named(kernel))
        self.field.order = field.order
        self.field.adds_by_xor = field.characteristic == 2
        copy_bytes(field.add, self.field.add, 256 * 256)
        copy_bytes(field.scale, self.field.scale, 256 * 256)
        copy_bytes(field.negate, self.field.negate, 256)
        copy_bytes(field.invert, self.field.invert, 256)
        for factor in range(256):
            for byte in range(16):
                self.field.nibbles[factor][byte] = self.field.scale[factor][byte]
                self.field.nibbles[factor][16 + byte] = self.field.scale[factor][byte << 4]
            for bit in range(8):
                for to in range(8):
                    if self.field.scale[factor][1 << bit] >> to & 1:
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
        targets, begins, ends, terms, factors = map(np.ascontiguousarray, program)
        cdef Table read = table_of(table, False), written = table_of(into, True)
        cdef program_t steps
        steps.steps = items_of(targets, 4, <const void **>&steps.targets)
        steps.size = items_of(terms, 4, <const void **>&steps.terms)
        if not steps.steps or not read.width:
            return
        if (items_of(begins, 4, <const void **>&steps.begins) != steps.steps
                or items_of(ends, 4, <const void **>&steps.ends) != steps.steps):
            raise ValueError("a program needs one begin and one end for each target")
        if items_of(factors, 1, <const void **>&steps.factors) != steps.size:
            raise ValueError("a program needs one factor for each term")
        check(steps, written.rows, read.rows)
        if written.width != read.width:
            raise ValueError("the program and its tables do not fit together")
        cdef bint strips = strips_pay(steps.size, read) if in_strips is None else in_strips
        with nogil:
            self.execute(steps, read, written, strips)

    def combine(self, numbers, columns, uint32_t first, packets, into, senders=None):
        cdef int32_t[MAX_SOURCES] terms
        cdef uint8_t[MAX_SOURCES] factors
        cdef size_t[MAX_SOURCES] places
        cdef const uint32_t *number
        cdef const uint8_t *start
        cdef ptrdiff_t row, source, count, rows = items_of(numbers, 4, <const void **>&number)
        cdef Layout entries = layout_of(columns, 2, 1, False)
        cdef Layout sent = layout_of(packets, 3, 1, False)
        cdef Table written = table_of(into, True)
        cdef ptrdiff_t sources = sent.shape[0], slots = sent.shape[1], width = sent.shape[2]
        items_of(packets, 1, <const void **>&start)
        if (not rows == entries.shape[0] == written.rows or written.width != width
                or not (entries.shape[1] if senders is None else len(senders)) == sources
                or sources > MAX_SOURCES):
            raise ValueError("the batches and their packets do not fit together")
        for source in range(sources):
            places[source] = source if senders is None else <size_t>senders[source]
            if places[source] >= <size_t>entries.shape[1]:
                raise IndexError(f"there is no source {places[source]}")
        for row in range(rows):
            if <uint32_t>(number[row] - first) >= slots:
                raise IndexError(f"there are no packets with number {number[row]}")
        with nogil:
            for row in range(rows):
                count = 0
                for source in range(sources):
                    terms[count] = source * slots + <uint32_t>(number[row] - first)
                    factors[count] = entries.start[
                        row * entries.strides[0] + <ptrdiff_t>places[source] * entries.strides[1]]
                    count += factors[count] != 0
                self.gather(&self.field, written.start + row * written.stride, start, width, terms,
                            factors, count, width)


cdef int check(program_t program, size_t target_rows, size_t term_rows) except -1:
    cdef ptrdiff_t index
    cdef unsigned int highest = 0
    for index in range(program.steps):
        if (<size_t>program.targets[index] >= target_rows
                or not 0 <= program.begins[index] <= program.ends[index] <= program.size):
            raise IndexError(f"step {index} is outside its table")
    for index in range(program.size):
        highest = max(highest, <unsigned int>program.terms[index])
    if program.size and highest >= term_rows:
        raise IndexError(f"row {highest} is outside its table")
    return 0


def nonzero_terms(matrix, rows):
    cdef Layout entries = layout_of(matrix, 2, 1, False), read = layout_of(rows, 2, 4, False)
    cdef ptrdiff_t step, column, at = 0, size = np.count_nonzero(matrix)
    cdef int32_t *offsets
    cdef int32_t *terms
    cdef uint8_t *factors
    if read.shape[1] != entries.shape[1] or read.shape[0] not in (1, entries.shape[0]):
        raise ValueError("a product needs one row for each factor")
    if size >= 1 << 31:
        raise MemoryError("the product is too large")
    if read.shape[0] == 1:
        read.strides[0] = 0
    offset_array = np.zeros(entries.shape[0] + 1, np.int32)
    term_array, factor_array = np.empty(size + 1, np.int32), np.empty(size + 1, np.uint8)
    items_of(offset_array, 4, <const void **>&offsets)
    items_of(term_array, 4, <const void **>&terms)
    items_of(factor_array, 1, <const void **>&factors)
    with nogil:
        for step in range(entries.shape[0]):
            for column in range(entries.shape[1]):
                terms[at] = (<int32_t *>(
                    read.start + step * read.strides[0] + column * read.strides[1]))[0]
                factors[at] = entries.start[step * entries.strides[0] + column * entries.strides[1]]
                at += factors[at] != 0
            offsets[step + 1] = at
    return offset_array, term_array[:size], factor_array[:size]
