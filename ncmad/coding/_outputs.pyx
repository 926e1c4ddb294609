"""Where the output packets lie: in copies, or for one call in the caller's array. They never move."""

cimport cython
from libc.stdlib cimport free
from libc.string cimport memcpy

from ncmad.coding._growth cimport reserve
from ncmad.coding._rows cimport VECTOR_BYTES, table_of

from ncmad.coding import buffers


@cython.final
cdef class Outputs:
    def __cinit__(self, ptrdiff_t inputs):
        self.inputs, self.tables = inputs, []

    def __dealloc__(self):
        free(self.rows)

    cdef int point_to(self, Table payloads) except -1:
        """The kernels read whole vectors, and so past the end of a packet of another size."""
        cdef ptrdiff_t row
        reserve(&self.rows, &self.room, self.count + payloads.rows, sizeof(void *))
        for row in range(payloads.rows):
            self.rows[self.count + row] = payloads.start + row * payloads.stride
        self.count += payloads.rows
        return 0

    cdef int copy(self, Table payloads) except -1:
        cdef ptrdiff_t row, width = payloads.width
        cdef ptrdiff_t rows = payloads.rows + (VECTOR_BYTES + width - 1) // width
        if self.unused.rows < rows:
            row = self.inputs * 9 // 8 if self.table is None else self.count // 4
            table = buffers.table(max(rows, row + 16), width)
            self.tables.append(table)
            self.unused = table_of(table, True)
            if self.table is None:
                self.table, self.start = table, self.unused.start
        with nogil:
            for row in range(payloads.rows):
                memcpy(self.unused.start + row * width, payloads.start + row * payloads.stride,
                       width)
        self.point_to(Table(self.unused.start, payloads.rows, width, width))
        self.unused.start += payloads.rows * width
        self.unused.rows -= payloads.rows
        return 0
