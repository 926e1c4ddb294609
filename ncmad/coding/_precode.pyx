"""The precode: parity packets that let a decoder do without the last few input packets.

A block's input packets are its sparse parities, its message packets and its dense parities, in that
order. Each check says that its members sum to zero; edition 2's dense checks weight them first.
"""

from functools import lru_cache

cimport cython
from libc.stdint cimport int32_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from ncmad.coding._graph cimport SPARE, Graph, advance, below, graph_of
from ncmad.coding._growth cimport zeroed
from ncmad.coding._rows cimport (
    Table, add_term, end_step, items_of, program_of, strips_pay, table_of)

from ncmad.coding import buffers, program

cdef enum:
    CHECKS_PER_PACKET = 3
    SPARSE_SEED = 1
    DENSE_SEED = 2
    PIECE_BYTES = 4194304
    # The first seed from 2 on with which sums of a short block's inputs give each message packet
    # every coefficient equally often.
    COEFFICIENT_SEED = 18
    # A weighted check needs only enough random coefficients to look random on the few dimensions
    # that the other equations leave open. So a long block's checks share its packets out, in runs.
    RUNS = 32
    LEAST_MEMBERS = 16


cdef class Precode:
    def __init__(self, Arithmetic arithmetic not None, int k, int sparse, int dense, bint weighted):
        if not (1 <= k <= 1 << 24 and 0 <= sparse <= 1 << 24 and 0 <= dense <= 64):
            raise ValueError("a precode needs packets, and at most 64 dense checks")
        self.arithmetic, self.steps = arithmetic, Steps()
        self.k, self.sparse, self.inputs = k, sparse, sparse + k + dense
        self.plain = sparse if weighted else sparse + dense
        if sparse:
            self.add_sparse_checks()
        if weighted:
            self.add_weighted_checks(dense)
        else:
            self.add_plain_checks(dense)
        if self.inputs <= SHORT_INPUTS:
            self.add_generator()

    def __dealloc__(self):
        free(self.memory)

    cdef add_generator(self):
        cdef int packet
        self.generator = <uint8_t *>zeroed(&self.memory, self.inputs * SHORT_INPUTS)
        for packet in range(self.k):
            self.generator[(self.sparse + packet) * SHORT_INPUTS + packet] = 1
        cdef Table table = Table(self.generator, self.inputs, SHORT_INPUTS, SHORT_INPUTS)
        self.arithmetic.execute(program_of(self.steps), table, table, False)

    cdef add_sparse_checks(self):
        cdef Graph graph = Graph(SPARSE_SEED, [(CHECKS_PER_PACKET, 1)], self.sparse, 0)
        cdef Steps steps = self.steps, drawn = Steps()
        cdef int at, row, each = graph.widest, size = each * self.k
        steps.make_room(self.sparse, size)
        drawn.make_room(0, size + SPARE)
        memset(steps.offsets, 0, (self.sparse + 1) * sizeof(int32_t))
        for at in range(self.k):
            graph.draw(at, drawn.terms + each * at)
        for at in range(size):
            steps.offsets[drawn.terms[at]] += 1
        for row in range(self.sparse):
            steps.targets[row] = row
            steps.offsets[row + 1] += steps.offsets[row]
        for at in range(size - 1, -1, -1):  # each offset falls from its check's end to its start
            row = drawn.terms[at]
            steps.offsets[row] -= 1
            steps.terms[steps.offsets[row]] = self.sparse + at // each
        memset(steps.factors, self.arithmetic.field.negate[1], size)
        steps.count, steps.size = self.sparse, size

    cdef add_plain_checks(self, int count):
        cdef int row, packet, covered = self.sparse + self.k
        cdef uint8_t minus_one = self.arithmetic.field.negate[1]
        cdef uint64_t state
        for row in range(count):
            self.steps.make_room(1, covered)
            state = DENSE_SEED
            for packet in range(covered):
                add_term(self.steps, packet, minus_one * (advance(&state) >> row & 1))
            end_step(self.steps, covered + row)

    cdef add_weighted_checks(self, int count):
        cdef int row, at, members, run, covered = self.sparse + self.k
        cdef int stride = max(1, min(count, covered // LEAST_MEMBERS))
        cdef uint64_t state = COEFFICIENT_SEED
        cdef uint8_t[RUNS] factors
        for row in range(count):
            for at in range(RUNS):
                factors[at] = self.arithmetic.field.negate[
                    1 + below(&state, self.arithmetic.field.order - 1)]
            members = (covered - row % stride + stride - 1) // stride
            run = (members + RUNS - 1) // RUNS
            self.steps.make_room(1, members)
            for at in range(members):
                add_term(self.steps, row % stride + at * stride, factors[at // run])
            end_step(self.steps, covered + row)

    cdef int add_shares(self, Steps steps, Steps part, int32_t *cursors, int end,
                        Table table) except -1 nogil:
        """Adds to each parity its members from its cursor up to `end`."""
        cdef ptrdiff_t step, at
        part.count = part.size = 0
        part.make_room(steps.count, steps.count + steps.size)
        for step in range(steps.count):
            at = cursors[step]
            add_term(part, steps.targets[step], 1)
            while at < steps.offsets[step + 1] and steps.terms[at] < end:
                add_term(part, steps.terms[at], steps.factors[at])
                at += 1
            cursors[step] = at
            end_step(part, steps.targets[step])
        self.arithmetic.execute(program_of(part), table, table, False)
        return 0

    cdef fill_in_pieces(self, Table table, const uint8_t *message, ptrdiff_t size):
        """For a block beyond the caches: each piece is summed just after it was copied."""
        cdef Steps steps = self.steps, part = Steps(), places = Steps()
        cdef ptrdiff_t step, at, length, piece = max(1, PIECE_BYTES // table.width)
        cdef ptrdiff_t first = self.sparse, end = self.sparse + self.k
        places.make_room(0, steps.count)
        cdef int32_t *cursors = places.terms
        with nogil:
            for step in range(steps.count):  # sparse parities are not ready until the end
                at = steps.offsets[step]
                while at < steps.offsets[step + 1] and steps.terms[at] < self.sparse:
                    at += 1
                cursors[step] = at
                memset(table.start + steps.targets[step] * table.width, 0, table.width)
            while first < end:
                piece = min(piece, end - first)
                length = min(size, piece * table.width)
                if table.start + first * table.width != message:
                    memcpy(table.start + first * table.width, message, length)
                memset(table.start + first * table.width + length, 0, piece * table.width - length)
                first, message, size = first + piece, message + length, size - length
                self.add_shares(steps, part, cursors, first, table)
            memcpy(cursors, steps.offsets, steps.count * sizeof(int32_t))
            self.add_shares(steps, part, cursors, self.sparse, table)

    cpdef fill(self, inputs, data, bint with_parities=True):
        cdef const uint8_t *message
        cdef Table table = table_of(inputs, True)
        cdef ptrdiff_t size = items_of(data, 1, <const void **>&message)
        cdef ptrdiff_t room = self.k * table.width
        if table.rows != self.inputs or table.stride != table.width or size > room:
            raise ValueError("the precode, its table and the message do not fit together")
        if size > 3 * PIECE_BYTES:
            return self.fill_in_pieces(table, message, size)
        cdef uint8_t *packets = table.start + self.sparse * table.width
        with nogil:
            if size and packets != message:
                memcpy(packets, message, size)
            memset(packets + size, 0, room - size)
            if with_parities:
                self.add_parities(table)

    cdef void add_parities(self, Table table) noexcept nogil:
        self.arithmetic.execute(program_of(self.steps), table, table,
                                strips_pay(self.steps.size, table))


@lru_cache(maxsize=64)
def _shared_precode(order, k, sparse, dense, weighted):
    return Precode(program.arithmetic(order), k, sparse, dense, weighted)


cpdef Precode precode_of(code):
    return _shared_precode(code.field, code.k, code.sparse, code.dense, code.edition > 1)


@cython.final
cdef class Inputs:
    cdef Graph graph
    cdef Precode precode
    cdef readonly object table
    cdef object width
    cdef bint has_parities

    def __cinit__(self, code, width):
        self.graph, self.precode, self.width = graph_of(code), precode_of(code), width
        self.table = buffers.table(self.precode.inputs, width)

    def fill(self, data):
        # A short block's first K coded packets need no parities, and may be all that is sent.
        self.has_parities = self.precode.generator == NULL or self.graph.active
        self.precode.fill(self.table, data, self.has_parities)

    def encode(self, uint32_t first, ptrdiff_t count, into):
        if into is None:
            into = buffers.table(count, self.width)
        if not self.has_parities and first + count > self.graph.verbatim:
            self.precode.add_parities(table_of(self.table, True))
            self.has_parities = True
        if count:
            self.graph.encode(self.precode.arithmetic, first, count, self.table, into)
        return into
