"""A pool of output packets. Payloads never move, so they can be lent to another thread."""

cimport cython
from libc.stdlib cimport free
from libc.string cimport memcpy, memmove, memset

from ncmad.coding._growth cimport reserve
from ncmad.coding._numbers cimport big_endian
from ncmad.coding._pool cimport extend, give_back, is_crowded, take_item
from ncmad.coding._rows cimport VECTOR_BYTES, Table, table_of, whole_vectors

from ncmad.coding import buffers

cdef enum:
    SLOT_BYTES = 8
    FIRST_CHUNK_BYTES = 65536  # light traffic needs no more
    LARGEST_CHUNK_BYTES = 2097152  # one huge page
    WIDEST = FIRST_CHUNK_BYTES // 2  # one row of each chunk is lost to alignment


@cython.final
cdef class Store:
    def __cinit__(self, int order, int sources, ptrdiff_t width):
        if not 1 <= width <= WIDEST:
            raise ValueError(f"width must be from 1 to {WIDEST}, not {width}")
        self.order, self.sources, self.width = order, sources, width
        self.chunks = []

    def __dealloc__(self):
        free(self.outputs)
        free(self.staged)
        free(self.pool.in_use)

    cdef int grow(self) except -1:
        cdef ptrdiff_t row, count = self.pool.count, stride = whole_vectors(self.width)
        cdef ptrdiff_t size = min(max(count * stride, FIRST_CHUNK_BYTES), LARGEST_CHUNK_BYTES)
        cdef ptrdiff_t rows = size // stride - 1
        reserve(&self.outputs, &self.room, count + rows, sizeof(Output))
        chunk = buffers.table(rows + 1, stride)
        self.chunks.append(chunk)
        cdef uint8_t *start = table_of(chunk, True).start
        start += -<size_t>start & (VECTOR_BYTES - 1)
        for row in range(rows):
            self.outputs[count + row].payload = start + row * stride
        return extend(&self.pool, rows)

    cdef int take(self) except -1:
        """It may move `outputs`."""
        if is_crowded(&self.pool):
            self.grow()
        return take_item(&self.pool)

    cdef void release(self, int index) noexcept:
        give_back(&self.pool, index)

    cdef int stage(self, bodies) except -1:
        cdef Table table = table_of(bodies, False)
        cdef const uint8_t *body
        cdef Output *output
        cdef ptrdiff_t row
        cdef int index, source
        cdef uint8_t highest
        if table.width != SLOT_BYTES + self.sources + self.width:
            raise ValueError("output packets of the wrong size")
        reserve(&self.staged, &self.staged_room, self.staged_count + table.rows, sizeof(int32_t))
        for row in range(table.rows):
            body, highest = table.start + row * table.stride, 0
            for source in range(self.sources):
                highest = max(highest, body[SLOT_BYTES + source])
            if not 0 < highest < self.order:
                raise ValueError("a column of zeros, or outside the field")
            index = self.take()
            output = &self.outputs[index]
            output.slot = big_endian(body, SLOT_BYTES)
            memset(output.column, 0, MAX_SOURCES)
            memcpy(output.column, body + SLOT_BYTES, self.sources)
            memcpy(output.payload, body + SLOT_BYTES + self.sources, self.width)
            self.staged[self.staged_count] = index
            self.staged_count += 1
        return 0

    cdef void bring_forward(self, uint64_t first, uint64_t slots) noexcept:
        """Moves the staged packets of these slots before the others, which keep their order."""
        cdef ptrdiff_t at, moved = 0
        cdef int32_t index
        for at in range(self.staged_count):
            index = self.staged[at]
            if self.outputs[index].slot - first < slots:
                memmove(self.staged + moved + 1, self.staged + moved, (at - moved) * sizeof(int32_t))
                self.staged[moved], moved = index, moved + 1

    cdef void unstage(self, ptrdiff_t count) noexcept:
        """The first so many have been released, or belong to a batch now."""
        if count:
            self.staged_count -= count
            memmove(self.staged, self.staged + count, self.staged_count * sizeof(int32_t))

    cdef void discard_staged(self) noexcept:
        while self.staged_count:
            self.staged_count -= 1
            self.release(self.staged[self.staged_count])
