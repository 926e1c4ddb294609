"""The open blocks of all sources as one system of equations, which blocks join and leave.

It forms batches of the output packets, and has `Matching` count their ranks. When a set of blocks
can be determined, its batches go to an `Attempt`. A decoded block is substituted into the output
packets that remain, and into those that still come. `_system.pyi` describes the methods.
"""

import numpy as np

cimport cython
from libc.stdint cimport INT32_MAX, int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from ncmad.coding._attempt cimport Attempt
from ncmad.coding._graph cimport SPARE, Graph
from ncmad.coding._growth cimport reserve
from ncmad.coding._local cimport MAX_SOURCES, LocalSolver
from ncmad.coding._matching cimport Matching, Vertex
from ncmad.coding._outputs cimport Outputs
from ncmad.coding._peeling cimport Peeler
from ncmad.coding._precode cimport Precode
from ncmad.coding._rows cimport NONE, Arithmetic, Steps, Table, items_of, table_of
from ncmad.coding._runs cimport Run, Runs, run_from
from ncmad.coding._short cimport ShortSolver, are_short
from ncmad.coding._store cimport Output, Store

from ncmad.coding import buffers

cdef enum:
    FREE, OPEN, DECODED

cdef enum:
    SENT, HEARD, CLEAN, SHARE, TALLIES  # the columns of `tallies`

cdef struct Batch:
    uint32_t numbers[MAX_SOURCES]
    int32_t first  # output packet
    int32_t involved  # open blocks
    int64_t attempt  # the last that took it

cdef struct Block:
    int32_t state, place  # its place in the attempt that is being made
    int64_t sent
    bint has_spent  # batches, which have no equations left
    int32_t *batches
    ptrdiff_t heard, batch_room


@cython.final
cdef class Code:
    cdef Graph graph
    cdef Precode precode
    cdef object message, inputs
    cdef Table table  # of `inputs`, which are made from `message` when first needed


@cython.final
cdef class System:
    cdef Arithmetic arithmetic
    cdef Matching matching
    cdef LocalSolver census
    cdef Steps members
    cdef str decoder
    cdef Store store
    cdef Runs runs
    cdef list codes, vacant
    cdef Batch *batches
    cdef Block *blocks
    cdef ptrdiff_t batch_room, block_room
    cdef ptrdiff_t width, limit, most_matrices
    cdef uint8_t *scratch  # for a coded packet
    cdef int sources, order
    cdef int64_t attempts, started
    cdef int64_t[MAX_SOURCES] tiers
    cdef readonly object tallies, ranks
    cdef double (*tally)[TALLIES]
    cdef int64_t *rank_counts
    cdef readonly int64_t full_slots

    def __cinit__(self, Arithmetic arithmetic not None, int order, int sources, ptrdiff_t width,
                  str decoder not None, ptrdiff_t limit, ptrdiff_t most_matrices):
        self.arithmetic, self.order, self.sources, self.width = arithmetic, order, sources, width
        self.decoder, self.limit, self.most_matrices = decoder, limit, most_matrices
        self.census = LocalSolver(arithmetic, sources, decoder)
        self.matching, self.members = Matching(arithmetic, sources), Steps()
        self.store, self.runs = Store(order, sources, width), Runs(sources)
        self.codes, self.vacant = [], []
        self.tallies, self.ranks = np.zeros((sources, TALLIES)), np.zeros(MAX_SOURCES + 1, np.int64)
        items_of(self.tallies, sizeof(double), <const void **>&self.tally)
        items_of(self.ranks, sizeof(int64_t), <const void **>&self.rank_counts)
        cdef int scratch = self.store.take()
        self.scratch = self.store.outputs[scratch].payload

    def __dealloc__(self):
        cdef ptrdiff_t block
        for block in range(self.block_room):
            free(self.blocks[block].batches)
        free(self.batches)
        free(self.blocks)

    @property
    def staged_count(self):
        return self.store.staged_count

    @property
    def kept_count(self):
        return self.store.pool.used - 1  # the scratch packet

    cdef Block *block_at(self, int block, bint must_be_open) except NULL:
        if (not 0 <= block < len(self.codes) or self.blocks[block].state == FREE
                or must_be_open and self.blocks[block].state != OPEN):
            raise IndexError(f"there is no such block as {block}")
        return &self.blocks[block]

    def open(self, int source, Graph graph not None, Precode precode not None):
        cdef ptrdiff_t before = self.block_room
        cdef Code code = Code()
        if not 0 <= source < self.sources or precode.inputs != graph.active + graph.inactive:
            raise ValueError("a block needs a source, and a graph that fits its precode")
        if graph.inactive and self.decoder != "inactivation":
            raise ValueError(f"{self.decoder} cannot decode a code with always-inactive packets")
        if not self.vacant:
            reserve(&self.blocks, &self.block_room, len(self.codes) + 1, sizeof(Block))
            memset(self.blocks + before, 0, (self.block_room - before) * sizeof(Block))
            self.vacant.append(len(self.codes))
            self.codes.append(None)
        cdef int block = self.vacant[len(self.vacant) - 1]
        self.matching.open_block(block, source, precode.k)
        code.graph, code.precode = graph, precode
        self.codes[self.vacant.pop()] = code
        self.blocks[block] = Block(OPEN, NONE, 0, False, NULL, 0, 0)
        return block

    def set_tier(self, int source, uint8_t tier):
        if not 0 <= source < self.sources:
            raise IndexError(f"there is no source {source}")
        self.tiers[source] = <int64_t>tier << 48  # beyond any count of blocks

    def progress(self, int block):
        cdef Block *found = self.block_at(block, True)
        cdef Vertex *vertex = &self.matching.blocks[block]
        return (found.sent, vertex.demand - vertex.matched, vertex.demand - vertex.clean,
                vertex.demand - found.heard)

    def depends_on(self, int block):
        self.block_at(block, True)
        self.matching.reach(block)
        return [self.matching.found[at] for at in range(1, self.matching.found_count)]

    def take_matrices(self):
        uses = self.census.take_uses()
        if self.census.matrix_count >= self.most_matrices:
            self.census = LocalSolver(self.arithmetic, self.sources, self.decoder)
        return uses

    def stage(self, bodies):
        self.store.stage(bodies)

    def discard_staged(self):
        self.store.discard_staged()

    cdef int read_runs(self, data, dict labels, int slots, bint is_counted) except -1:
        cdef Run *run
        cdef ptrdiff_t index
        self.runs.read(data, labels)
        for index in range(self.runs.count):
            run = &self.runs.runs[index]
            self.block_at(run.block, False)
            run.source = self.matching.blocks[run.block].source
        self.runs.link(slots)
        if is_counted:
            self.full_slots += self.runs.full_slots(slots)
            for index in range(self.runs.count):
                run = &self.runs.runs[index]
                if self.blocks[run.block].state == OPEN:
                    self.blocks[run.block].sent += run.end - run.start
                    self.tally[run.source][SENT] += run.end - run.start
        self.runs.rewind()
        return 0

    def commit(self, uint64_t first, int slots, runs, dict labels not None, bint is_late):
        cdef const Output *outputs = self.store.outputs
        cdef const int32_t *staged = self.store.staged
        cdef ptrdiff_t end, start, at = 0, rest = 0, taken = 0, batches = 0
        cdef uint64_t place, latest = 0
        if slots < 0:
            raise ValueError(f"slots must not be negative, but is {slots}")
        self.read_runs(runs, labels, slots, not is_late)
        if is_late:  # the packets before them are of slots that have yet to be reported
            self.store.bring_forward(first, slots)
        for end in range(self.store.staged_count):
            if outputs[staged[end]].slot - first < <uint64_t>slots:
                rest = end + 1
        try:
            while at < rest:
                start, place, at = at, outputs[staged[at]].slot - first, at + 1
                if place >= <uint64_t>slots:  # it came after the report of its own slot
                    self.store.release(staged[start])
                    continue
                end = min(rest, start + self.sources)
                while at < end and outputs[staged[at]].slot == first + place:
                    at += 1
                if place < latest:
                    self.runs.rewind()
                self.add_batch(staged + start, at - start, place, not is_late)
                taken, batches, latest = taken + at - start, batches + 1, place
        finally:  # or they would have two owners once memory has run out
            self.store.unstage(at)
        if not is_late:
            self.rank_counts[0] += max(0, slots - batches)
        return taken

    cdef int add_batch(self, const int32_t *rows, int count, int place, bint is_counted) except -1:
        cdef uint8_t[MAX_SOURCES * MAX_SOURCES] columns
        cdef int32_t[MAX_SOURCES] blocks
        cdef Batch batch
        cdef const Run *run
        cdef Block *block
        cdef int row, source, index, rank, senders = 0
        cdef bint is_heard
        for row in range(count):
            memcpy(columns + row * self.sources, self.store.outputs[rows[row]].column, self.sources)
            self.store.outputs[rows[row]].next = rows[row + 1] if row + 1 < count else NONE
        batch.first, batch.involved, batch.attempt = rows[0], 0, 0
        for source in range(self.sources):
            run, blocks[source], is_heard = run_from(self.runs, source, place), NONE, False
            if run == NULL or run.start > place:
                continue
            senders += 1
            for row in range(count):
                is_heard |= columns[row * self.sources + source] != 0
            batch.numbers[source] = run.number + place - run.start
            if is_heard and self.blocks[run.block].state == DECODED:
                self.substitute(batch.first, source, self.codes[run.block], batch.numbers[source])
            elif is_heard:
                blocks[source], batch.involved = run.block, batch.involved + 1
                block = &self.blocks[run.block]
                reserve(&block.batches, &block.batch_room, block.heard + 1, sizeof(int32_t))
                if not self.matching.blocks[run.block].priority:
                    self.started += 1
                    self.matching.blocks[run.block].priority = self.started + self.tiers[source]
        self.rank_counts[count] += is_counted
        if is_counted and senders == self.sources and self.census.matrix_count < self.most_matrices:
            self.census.intern(columns, count)
        for row in range(count):
            memcpy(columns + row * MAX_SOURCES, self.store.outputs[rows[row]].column, MAX_SOURCES)
        index = self.matching.new_batch(blocks)
        reserve(&self.batches, &self.batch_room, index + 1, sizeof(Batch))
        self.batches[index], rank = batch, self.matching.add(index, columns, count)
        if not rank:
            self.free_batch(index)
            return 0
        for source in range(self.sources):
            if blocks[source] != NONE:
                block = &self.blocks[blocks[source]]
                block.batches[block.heard] = index
                block.heard += 1
                self.tally[source][HEARD] += 1
                self.tally[source][SHARE] += <double>rank / batch.involved
        row = self.matching.batches[index].first
        while row != NONE:
            source = self.matching.equations[row].pivot
            self.tally[source][CLEAN] += self.matching.is_clean(&self.matching.equations[row])
            row = self.matching.equations[row].next
        return 0

    cdef void free_batch(self, int batch) noexcept:
        cdef int following, row = self.batches[batch].first
        while row != NONE:
            following = self.store.outputs[row].next
            self.store.release(row)
            row = following
        self.matching.free(batch)

    cdef int substitute(self, int row, int source, Code code, uint32_t number) except -1:
        """Takes a decoded block's coded packet out of a batch's output packets."""
        cdef int32_t[2] terms = [0, 1]
        cdef uint8_t[2] factors = [1, 0]
        cdef uint8_t *coded = self.scratch
        cdef Output *output
        cdef int at, degree = NONE
        cdef bint remains
        while row != NONE:
            output, remains = &self.store.outputs[row], False
            factors[1] = self.arithmetic.field.negate[output.column[source]]
            output.column[source], row = 0, output.next
            for at in range(self.sources):
                remains |= output.column[at] != 0
            if not (factors[1] and remains):
                continue
            if degree == NONE:
                degree = self.encode(code, number, coded)
            self.arithmetic.gather(&self.arithmetic.field, output.payload, output.payload,
                                   coded - output.payload, terms, factors, 2, self.width)
        return 0

    cdef int encode(self, Code code, uint32_t number, uint8_t *into) except -1:
        if code.inputs is None:
            inputs = buffers.table(code.precode.inputs, self.width)
            code.precode.fill(inputs, np.ascontiguousarray(code.message))
            code.inputs, code.message, code.table = inputs, None, table_of(inputs, False)
        self.members.make_room(0, code.graph.widest + SPARE)
        cdef int degree = code.graph.draw(number, self.members.terms)
        memset(self.members.factors, 1, degree)
        self.arithmetic.gather(&self.arithmetic.field, into, code.table.start, code.table.stride,
                               self.members.terms, self.members.factors, degree, self.width)
        return degree

    def determined(self):
        cdef int block, at, best = NONE
        cdef ptrdiff_t size, least = 0
        for block in range(len(self.codes)):
            if self.blocks[block].state == OPEN and self.matching.is_determined(block):
                size = 0
                for at in range(self.matching.found_count):
                    size += self.matching.blocks[self.matching.found[at]].demand
                if best == NONE or size < least:
                    best, least = block, size
        if best == NONE:
            return []
        self.matching.reach(best)
        return [self.matching.found[at] for at in range(self.matching.found_count)]

    def attempt(self):
        blocks = self.determined()
        return self.prepare(blocks) if blocks else None

    cdef Attempt prepare(self, list blocks):
        cdef Attempt attempt = Attempt()
        cdef Code code
        cdef int block, place
        cdef ptrdiff_t at
        graphs, precodes = [], []
        for block in blocks:
            code = self.codes[block]
            graphs.append(code.graph)
            precodes.append(code.precode)
            attempt.packets += code.precode.k
        attempt.blocks, attempt.owner, attempt.outputs = blocks, self, Outputs(0)
        attempt.width, attempt.limit, attempt.packed = self.width, self.limit, self.order == 2
        self.attempts += 1
        try:
            for place, block in enumerate(blocks):
                self.blocks[block].place = place
            if are_short(graphs, self.limit) and not self.must_cancel(blocks):
                attempt.short = ShortSolver.__new__(ShortSolver, self.arithmetic, graphs, precodes)
            else:
                attempt.peeler = Peeler(LocalSolver(self.arithmetic, self.sources, self.decoder),
                                        graphs, precodes, self.decoder == "inactivation")
            for block in blocks:
                for at in range(self.blocks[block].heard):
                    if self.batches[self.blocks[block].batches[at]].attempt != self.attempts:
                        self.lend(attempt, self.blocks[block].batches[at])
        finally:  # a place that stayed would point outside the next attempt's blocks
            for block in blocks:
                self.blocks[block].place = NONE
        for block in blocks:
            self.matching.blocks[block].is_held = True
        return attempt

    cdef bint has_interference(self, int batch, int row) noexcept:
        """Whether the output packet involves a block outside the attempt."""
        cdef const int32_t *blocks = self.matching.batches[batch].blocks
        cdef int source
        for source in range(self.sources):
            if self.store.outputs[row].column[source] and (
                    blocks[source] == NONE or self.blocks[blocks[source]].place == NONE):
                return True
        return False

    cdef bint must_cancel(self, list blocks) except -1:
        """Whether a batch has two output packets with interference, which may cancel out."""
        cdef int block, batch, row, count
        cdef ptrdiff_t at
        for block in blocks:
            for at in range(self.blocks[block].heard):
                batch = self.blocks[block].batches[at]
                count, row = 0, self.batches[batch].first
                while row != NONE:
                    count += self.has_interference(batch, row)
                    row = self.store.outputs[row].next
                if count > 1:
                    return True
        return False

    cdef int lend(self, Attempt attempt, int batch) except -1:
        """Gives a batch to the attempt, if any of its equations counts for the attempt's blocks."""
        cdef uint8_t[MAX_SOURCES * MAX_SOURCES] columns
        cdef int32_t[MAX_SOURCES] places
        cdef const int32_t *blocks = self.matching.batches[batch].blocks
        cdef int source, count = 0, row = self.matching.batches[batch].first
        cdef bint counts = False, is_shared = False
        self.batches[batch].attempt = self.attempts
        for source in range(self.sources):
            places[source] = NONE if blocks[source] == NONE else self.blocks[blocks[source]].place
            is_shared |= blocks[source] != NONE and places[source] == NONE
        while row != NONE:
            counts |= places[self.matching.equations[row].pivot] != NONE
            row = self.matching.equations[row].next
        row = self.batches[batch].first if counts else NONE
        while row != NONE and attempt.short is not None:
            if not self.has_interference(batch, row):
                attempt.take_payload(self.store.outputs[row].payload, False)
                attempt.short.add_output(places, self.batches[batch].numbers,
                                         self.store.outputs[row].column, self.sources)
            row = self.store.outputs[row].next
        while row != NONE:
            memcpy(columns + count * self.sources, self.store.outputs[row].column, self.sources)
            # Another block may be substituted into it while the attempt runs.
            attempt.take_payload(self.store.outputs[row].payload, is_shared)
            count, row = count + 1, self.store.outputs[row].next
        if count:
            attempt.peeler.add_batch(places, self.batches[batch].numbers, columns, count)
        return 0

    def need_more(self, int block, int equations):
        self.block_at(block, True)
        cdef int most = INT32_MAX - self.matching.blocks[block].demand
        if not 0 <= equations <= most:
            raise ValueError(f"equations must be from 0 to {most}, not {equations}")
        self.matching.blocks[block].demand += equations
        self.matching.blocks[block].is_held = False
        self.matching.rebalance()

    def resolve(self, dict messages not None):
        cdef int block
        cdef Table table
        cdef Code code
        for block, message in messages.items():
            self.block_at(block, True)
            code, table = self.codes[block], table_of(message, False)
            if table.rows != code.precode.k or table.width != self.width:
                raise ValueError("a message that does not fit its block")
        for block, message in messages.items():
            (<Code>self.codes[block]).message, self.blocks[block].state = message, DECODED
        for block in messages:
            self.leave(block, True)
        for block in messages:
            self.vacate(block)
        self.drop_spent()

    cdef int leave(self, int block, bint is_known) except -1:
        """Takes a block out of its batches. Those that only decoded blocks share just go."""
        cdef int batch, other, source = self.matching.blocks[block].source
        cdef const int32_t *blocks
        cdef ptrdiff_t at
        cdef bint remains
        for at in range(self.blocks[block].heard):
            batch, remains = self.blocks[block].batches[at], False
            blocks = self.matching.batches[batch].blocks
            for other in range(self.sources):
                remains |= blocks[other] != NONE and self.blocks[blocks[other]].state == OPEN
            if remains and is_known:
                self.substitute(self.batches[batch].first, source, self.codes[block],
                                self.batches[batch].numbers[source])
            if remains:
                self.matching.remove(batch, source, is_known)
            else:
                self.matching.clear(batch)
            if remains and self.matching.batches[batch].first == NONE:
                for other in range(self.sources):
                    if blocks[other] != NONE:
                        self.blocks[blocks[other]].has_spent = True
            self.let_go(batch)
        return 0

    cdef inline void let_go(self, int batch) noexcept:
        self.batches[batch].involved -= 1
        if not self.batches[batch].involved:
            self.free_batch(batch)

    cdef void drop_spent(self) noexcept:
        """Or a block that is always masked by interference would keep all the others' slots."""
        cdef Block *block
        cdef ptrdiff_t index, at, kept
        cdef int batch
        for index in range(len(self.codes)):
            block, kept = &self.blocks[index], 0
            if not block.has_spent:
                continue
            for at in range(block.heard):
                batch = block.batches[at]
                if self.matching.batches[batch].first == NONE:
                    self.let_go(batch)
                else:
                    block.batches[kept] = batch
                    kept += 1
            block.heard, block.has_spent = kept, False

    cdef void vacate(self, int block) noexcept:
        cdef int source = self.matching.blocks[block].source
        free(self.blocks[block].batches)
        self.blocks[block].batches = NULL
        self.blocks[block].heard = self.blocks[block].batch_room = 0
        self.matching.close_block(block)
        self.matching.blocks[block].source = source

    def forget(self, int block):
        cdef bint is_open = self.block_at(block, False).state == OPEN
        self.blocks[block].state, self.codes[block] = FREE, None
        if is_open:
            self.leave(block, False)
            self.vacate(block)
            self.drop_spent()
            self.matching.rebalance()
        self.vacant.append(block)
