"""All the payload work of a block, run on one strip of the packets at a time.

Rows from 0 are the input packets, then the output packets; spare rows lie below NONE. Only the
output packets exist whole. The others have one strip each, in a workspace that stays in the cache,
and the wanted ones are copied out: after each strip and over the output packets, if those are done
with, or else into a large table as they are made. A short block's workspace is whole, and is itself
the result.
"""

cimport cython
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from ncmad.coding._growth cimport resized, zeroed
from ncmad.coding._rows cimport (
    CACHE_BYTES, NONE, STRIP_BYTES, add_term, end_step, places_t, program_of, table_of,
    whole_vectors)

from ncmad.coding import buffers

cdef extern from *:
    void prefetch "__builtin_prefetch"(const void *) nogil

cdef enum:
    LAST_CACHE_BYTES = 12582912  # as much of a third level as one core can count on
    WHOLE_WORKSPACE_BYTES = 1310720  # beyond this, writing it costs more than copying from strips
    WIDE_STRIP_BYTES = 640  # half of a packet of the usual size


cdef inline ptrdiff_t strip_bytes(ptrdiff_t rows, ptrdiff_t width) noexcept nogil:
    """A wider strip takes fewer passes over the program, while it stays in the second cache."""
    cdef ptrdiff_t whole = whole_vectors(width)
    if rows * whole <= CACHE_BYTES // 2:
        return whole
    if rows * WIDE_STRIP_BYTES <= CACHE_BYTES * 3 // 4:
        return min(whole, WIDE_STRIP_BYTES)
    return min(whole, STRIP_BYTES if rows * STRIP_BYTES <= LAST_CACHE_BYTES else STRIP_BYTES // 2)


cdef inline void copy_strips(Table into, const uint8_t *strips, ptrdiff_t stride) noexcept nogil:
    cdef ptrdiff_t row, line
    for row in range(into.rows):
        if row + 8 < into.rows:
            for line in range(min(into.width, STRIP_BYTES) // 64):
                prefetch(into.start + (row + 8) * into.stride + 64 * line)
        memcpy(into.start + row * into.stride, strips + row * stride, into.width)


cdef program_t selection(Steps steps, uint8_t *needed, int32_t *room) noexcept nogil:
    """The steps that have a target; with `needed`, only those that its flagged rows depend on."""
    cdef ptrdiff_t step, term, count = steps.count, at = count
    cdef int32_t target
    for step in range(count - 1, -1, -1):
        target = steps.targets[step]
        if target == NONE or needed != NULL and not needed[target]:
            continue
        if needed != NULL:
            needed[target] = 0
            for term in range(steps.offsets[step], steps.offsets[step + 1]):
                needed[steps.terms[term]] = 1
        at -= 1
        room[at], room[count + at] = target, steps.offsets[step]
        room[2 * count + at] = steps.offsets[step + 1]
    return program_t(count - at, steps.size, room + at, room + count + at, room + 2 * count + at,
                     steps.terms, steps.factors)


@cython.final
cdef class Schedule:
    def __cinit__(self, ptrdiff_t inputs, Outputs outputs not None):
        self.inputs, self.outputs, self.spare, self.first = inputs, outputs, -NONE, Steps()
        self.unknowns = Steps()
        self.is_zero = <uint8_t *>zeroed(&self.flag_memory, inputs + outputs.count)

    def __dealloc__(self):
        free(self.flag_memory)
        free(self.step_memory)
        free(self.copy_memory)
        free(self.workspace)

    cdef int32_t spare_rows(self, ptrdiff_t count) noexcept nogil:
        """The first of so many new rows."""
        self.spare += count
        return -self.spare

    cdef int add_without_zeros(self, Steps steps, const int32_t *targets) except -1 nogil:
        """Adds the steps to `first` with these targets, and without the rows of `is_zero`."""
        self.first.make_room(steps.count, steps.size)
        # Copies, since the compiler must assume that writing a byte changes any attribute.
        cdef const int32_t *rows = steps.terms
        cdef const uint8_t *weights = steps.factors
        cdef const uint8_t *is_zero = self.is_zero
        cdef int32_t *terms = self.first.terms
        cdef uint8_t *factors = self.first.factors
        cdef ptrdiff_t step, term, at = self.first.size
        cdef int32_t row
        for step in range(steps.count):
            if targets[step] != NONE:
                for term in range(steps.offsets[step], steps.offsets[step + 1]):
                    row = rows[term]
                    terms[at], factors[at] = row, weights[term]
                    at += 1 - is_zero[row]
                self.first.size = at
                end_step(self.first, targets[step])
        return 0

    cdef int select(self, Steps last, const Rows *wanted, int count, bint prunes,
                    program_t *programs) except -1 nogil:
        cdef ptrdiff_t index, rows = self.spare + self.inputs + self.outputs.count
        cdef int32_t *room = <int32_t *>resized(
            &self.step_memory, 3 * (self.first.count + last.count) * sizeof(int32_t))
        cdef uint8_t *needed = NULL
        if prunes:
            needed, self.is_zero = <uint8_t *>zeroed(&self.flag_memory, rows) + self.spare, NULL
            for index in range(count):
                memset(needed + wanted[index].first, 1, wanted[index].count)
        programs[1] = selection(last, needed, room)
        programs[0] = selection(self.first, needed, room + 3 * last.count)
        return 0

    cdef uint8_t **plan_copies(self, const Rows *wanted, int count, Table into) except NULL nogil:
        """Where each input row goes. No last step makes an unknown, so each gets a step here."""
        cdef uint8_t **copies = <uint8_t **>zeroed(&self.copy_memory, self.inputs * sizeof(void *))
        cdef ptrdiff_t index, row
        for index in range(count):
            for row in range(wanted[index].first, wanted[index].first + wanted[index].count):
                copies[row] = into.start
                into.start += into.stride
                if self.is_zero[row]:
                    self.unknowns.make_room(1, 1)
                    add_term(self.unknowns, row, 1)
                    end_step(self.unknowns, row)
        return copies

    cdef int run(self, Arithmetic arithmetic, Steps last, const Rows *wanted, int count,
                 bint prunes, Table into, bint is_workspace) except -1 nogil:
        """Runs `first`, then `last`. It `prunes` the steps that the wanted rows do not need."""
        cdef uint8_t **copies = NULL
        if (not is_workspace and into.rows * into.width > CACHE_BYTES
                and into.start != self.outputs.start
                and arithmetic.field.adds_by_xor and not (<size_t>into.start | into.width) & 63):
            copies = self.plan_copies(wanted, count, into)
        cdef program_t[2] programs
        self.select(last, wanted, count, prunes, programs)
        cdef ptrdiff_t index, rows = self.spare + self.inputs, strip = strip_bytes(rows, into.width)
        cdef ptrdiff_t stride = into.stride if is_workspace else strip
        cdef uint8_t *work = self.spare * stride + (
            into.start if is_workspace else <uint8_t *>resized(&self.workspace, rows * strip))
        cdef places_t places = places_t(work, work, stride, stride, self.inputs, 0,
                                        self.outputs.rows, NULL, rows * strip <= CACHE_BYTES, False)
        cdef Table part = into
        cdef ptrdiff_t length
        while places.at < into.width:
            part.start, part.width = into.start + places.at, min(strip, into.width - places.at)
            length, places.copies = whole_vectors(part.width), NULL
            arithmetic.sweep(&arithmetic.field, programs[0], places, length)
            places.copies = copies
            arithmetic.sweep(&arithmetic.field, programs[1], places, length)
            arithmetic.sweep(&arithmetic.field, program_of(self.unknowns), places, length)
            for index in range(0 if copies or is_workspace else count):
                part.rows = wanted[index].count
                copy_strips(part, work + wanted[index].first * strip, strip)
                part.start += part.rows * part.stride
            places.at += strip
            if is_workspace:
                places.table = places.into = work + places.at
        return 0

    cdef list messages(self, Arithmetic arithmetic, Steps last, const Rows *wanted, int count,
                       bint prunes, ptrdiff_t width, table):
        """Runs it, and returns each run of wanted rows. They may be written to `table`, if any."""
        cdef ptrdiff_t index, first, end = 0, packets = 0, rows = self.spare + self.inputs
        for index in range(count):
            packets += wanted[index].count
        # Whoever keeps a message keeps its whole table.
        cdef bint is_workspace = (rows <= 2 * packets and rows * width <= WHOLE_WORKSPACE_BYTES
                                  and width == whole_vectors(width))
        if is_workspace or table is None:
            table = buffers.table(rows if is_workspace else packets, width)
        cdef Table into = table_of(table, True)
        if into.rows < packets or into.width != width:
            raise ValueError("the table does not fit the blocks")
        with nogil:
            self.run(arithmetic, last, wanted, count, prunes, into, is_workspace)
        found = []
        for index in range(count):
            first = self.spare + wanted[index].first if is_workspace else end
            end = first + wanted[index].count
            found.append(table[first:end])
        return found
