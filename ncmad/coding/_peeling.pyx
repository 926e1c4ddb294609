"""Incremental batched BP on the joint graph of all sources. It never touches a payload.

Every coded packet is a node over its input packets. A node is *known* once all of those are
resolved, and *clean* once its batch gives its value; precode checks are clean from the start. A
clean node with one unresolved input resolves it. A clean node with none, that resolved nothing, is
a spare equation. Both are logged as steps, and each edge is visited once.
"""

import numpy as np

from libc.stdint cimport int32_t, uint8_t, uint32_t
from libc.stdlib cimport free

from ncmad.coding._graph cimport Graph
from ncmad.coding._growth cimport reserve
from ncmad.coding._local cimport MAX_SOURCES, Entry, Formula, LocalSolver

cdef extern from *:
    int popcount "__builtin_popcount"(unsigned int) nogil

cdef enum:
    NONE = -1

cdef struct Input:
    int32_t edge, uses
    uint8_t source, resolved, is_message

cdef struct Edge:
    int32_t node, next

cdef struct Node:
    int32_t first, degree, batch, formula
    int32_t waiting, rest  # the number of unresolved inputs, and the XOR of their indices
    uint8_t source, clean, spent

cdef struct Batch:
    int32_t matrix, node, output
    uint32_t support, known, solved

cdef struct Step:
    int32_t node, resolves


cdef class Peeler:
    cdef LocalSolver local
    cdef list graphs
    cdef void *graph[MAX_SOURCES]
    cdef int32_t base[MAX_SOURCES + 1]
    cdef int32_t missing[MAX_SOURCES]
    cdef bint keeps_spares
    cdef Input *inputs
    cdef Edge *edges
    cdef Node *nodes
    cdef Batch *batches
    cdef Step *steps
    cdef int32_t *members
    cdef int32_t *ripple
    cdef int32_t *pairs
    cdef ptrdiff_t input_room, edge_room, node_room, batch_room, step_room, member_room
    cdef ptrdiff_t ripple_room, pair_room, node_count, batch_count, ripple_count, pair_count
    cdef ptrdiff_t all_missing, taken
    cdef readonly ptrdiff_t edge_count, step_count, output_count

    def __init__(self, LocalSolver local not None, list graphs, precodes, bint keeps_spares):
        cdef Graph graph
        cdef const int32_t[::1] offsets, members
        cdef int source, index, at, first, last
        if not len(graphs) == len(precodes) == local.sources:
            raise ValueError("each source needs one graph and one precode")
        self.local, self.graphs, self.keeps_spares = local, list(graphs), keeps_spares
        for source in range(local.sources):
            graph = graphs[source]
            self.graph[source] = <void *>graph
            self.base[source + 1] = self.base[source] + graph.active + graph.inactive
        reserve(&self.inputs, &self.input_room, self.base[local.sources], sizeof(Input))
        reserve(&self.ripple, &self.ripple_room, self.base[local.sources], sizeof(int32_t))
        for source in range(local.sources):
            graph, precode = graphs[source], precodes[source]
            first, last = precode.message.start, precode.message.stop
            for index in range(graph.active + graph.inactive):
                self.inputs[self.base[source] + index] = Input(
                    NONE, 0, source, index >= graph.active, first <= index < last)
                if index < graph.active:
                    self.missing[source] += first <= index < last
            self.all_missing += self.missing[source]
            offsets, members = precode.checks
            for index in range(offsets.shape[0] - 1):
                self.make_room(offsets[index + 1] - offsets[index])
                for at in range(offsets[index], offsets[index + 1]):
                    self.members[self.edge_count + at - offsets[index]] = members[at]
                self.link(source, NONE, offsets[index + 1] - offsets[index])
                self.nodes[self.node_count - 1].clean = 1
                self.examine(self.node_count - 1)
                self.propagate()

    def __dealloc__(self):
        free(self.inputs)
        free(self.edges)
        free(self.nodes)
        free(self.batches)
        free(self.steps)
        free(self.members)
        free(self.ripple)
        free(self.pairs)

    cdef inline int make_room(self, int degree) except -1 nogil:
        """Reserves all that one more node can ever need, so that propagation cannot fail."""
        reserve(&self.members, &self.member_room, self.edge_count + degree, sizeof(int32_t))
        reserve(&self.edges, &self.edge_room, self.edge_count + degree, sizeof(Edge))
        reserve(&self.nodes, &self.node_room, self.node_count + 1, sizeof(Node))
        reserve(&self.steps, &self.step_room, self.node_count + 1, sizeof(Step))
        return reserve(&self.pairs, &self.pair_room, self.node_count + 1, sizeof(int32_t))

    cdef inline void link(self, int source, int batch, int degree) noexcept nogil:
        """Adds the node whose members were just written."""
        cdef Node node = Node(self.edge_count, degree, batch, NONE, 0, 0, source, 0, 0)
        cdef Input *packet
        cdef ptrdiff_t edge
        cdef int member, base = self.base[source]
        for edge in range(self.edge_count, self.edge_count + degree):
            self.members[edge] = member = self.members[edge] + base
            packet = &self.inputs[member]
            if not packet.resolved:
                self.edges[edge] = Edge(self.node_count, packet.edge)
                packet.edge = edge
                packet.uses += 1
                node.waiting += 1
                node.rest ^= member
        self.nodes[self.node_count] = node
        self.node_count += 1
        self.edge_count += degree

    cdef inline void resolve(self, int index) noexcept nogil:
        cdef Input *packet = &self.inputs[index]
        packet.resolved = 1
        self.missing[packet.source] -= packet.is_message
        self.all_missing -= packet.is_message
        self.ripple[self.ripple_count] = index
        self.ripple_count += 1

    cdef inline void examine(self, int index) noexcept nogil:
        """Acts on a clean node that is new, or has just lost an unresolved input."""
        cdef Node *node = &self.nodes[index]
        if node.waiting == 2:
            self.pairs[self.pair_count] = index
            self.pair_count += 1
        elif node.waiting == 1 and not self.inputs[node.rest].resolved:
            node.spent = 1
            self.steps[self.step_count] = Step(index, node.rest)
            self.step_count += 1
            self.resolve(node.rest)
        elif node.waiting == 0 and not node.spent and self.keeps_spares:
            self.steps[self.step_count] = Step(index, NONE)
            self.step_count += 1

    cdef int solve_batch(self, Batch *batch) except -1 nogil:
        if batch.known | batch.solved == batch.support:
            return 0
        cdef Entry *entry = self.local.solve(batch.matrix, batch.known)
        cdef uint32_t lower, fresh = entry.solvable & ~batch.solved
        cdef int index
        batch.solved |= fresh
        while fresh:
            lower = (fresh - 1) & ~fresh
            index = batch.node + popcount(batch.support & lower)
            self.nodes[index].clean = 1
            self.nodes[index].formula = entry.formula + popcount(entry.solvable & lower)
            self.examine(index)
            fresh &= fresh - 1
        return 0

    cdef inline int make_known(self, Node *node) except -1 nogil:
        # One packet at a time, so that no equation of the batch is passed over.
        self.batches[node.batch].known |= 1 << node.source
        return self.solve_batch(&self.batches[node.batch])

    cdef int propagate(self) except -1 nogil:
        cdef int packet, edge, index
        cdef Node *node
        while self.ripple_count:
            self.ripple_count -= 1
            packet = self.ripple[self.ripple_count]
            edge = self.inputs[packet].edge
            while edge != NONE:
                index, edge = self.edges[edge].node, self.edges[edge].next
                node = &self.nodes[index]
                node.waiting -= 1
                node.rest ^= packet
                if node.waiting <= 2:
                    if node.clean:
                        self.examine(index)
                    if not node.waiting and node.batch != NONE:
                        self.make_known(node)
        return 0

    cdef int add_batch(self, uint32_t number, const uint8_t *columns, int count) except -1 nogil:
        cdef int source, index, matrix = self.local.intern(columns, count)
        reserve(&self.batches, &self.batch_room, self.batch_count + 1, sizeof(Batch))
        cdef Batch *batch = &self.batches[self.batch_count]
        batch[0] = Batch(matrix, self.node_count, self.output_count,
                         self.local.matrices[matrix].support, 0, 0)
        for source in range(self.local.sources):
            if batch.support >> source & 1:
                self.make_room((<Graph>self.graph[source]).widest)
                self.link(source, self.batch_count, (<Graph>self.graph[source]).draw(
                    number, self.members + self.edge_count))
        self.batch_count += 1
        self.output_count += count
        self.solve_batch(batch)
        for index in range(batch.node, self.node_count):
            if not self.nodes[index].waiting:
                self.make_known(&self.nodes[index])
        return self.propagate()

    def add(self, const uint32_t[::1] numbers, const uint8_t[:, ::1] columns):
        cdef ptrdiff_t row = 0, count, rows = numbers.shape[0]
        if columns.shape[0] != rows or columns.shape[1] != self.local.sources:
            raise ValueError("columns needs a row per output packet and an entry per source")
        with nogil:
            while row < rows and (self.all_missing or self.keeps_spares):
                count = 1
                while (count < MAX_SOURCES and row + count < rows
                       and numbers[row + count] == numbers[row]):
                    count += 1
                self.add_batch(numbers[row], &columns[row, 0], count)
                row += count
        return row

    cdef int busiest_of_a_pair(self, uint32_t sources) noexcept nogil:
        """An input whose inactivation resolves another at once, if there is one."""
        cdef Node *node
        cdef int edge, best = NONE
        while self.pair_count and best == NONE:
            self.pair_count -= 1
            node = &self.nodes[self.pairs[self.pair_count]]
            if node.waiting == 2 and sources >> node.source & 1:
                edge = node.first
                while self.inputs[self.members[edge]].resolved:
                    edge += 1
                best = self.members[edge]
                if self.inputs[node.rest ^ best].uses > self.inputs[best].uses:
                    best ^= node.rest
        return best

    def inactivate(self, uint32_t sources, ptrdiff_t limit):
        cdef ptrdiff_t index, count = 0, cursor = 0, total = self.base[self.local.sources]
        priority = np.zeros(total, np.uint8)
        cdef uint8_t[::1] uses = priority
        for index in range(total):
            if not self.inputs[index].resolved and sources >> self.inputs[index].source & 1:
                uses[index] = min(255, 1 + self.inputs[index].uses)
        cdef const ptrdiff_t[::1] busiest = np.argsort(~priority, kind="stable")[
            :np.count_nonzero(priority)]
        result = np.empty(max(0, min(limit, busiest.shape[0])), np.int32)
        cdef int32_t[::1] chosen = result
        with nogil:
            while count < chosen.shape[0]:
                while cursor < busiest.shape[0] and self.inputs[busiest[cursor]].resolved:
                    cursor += 1
                if cursor == busiest.shape[0]:
                    break
                index = self.busiest_of_a_pair(sources)
                chosen[count] = busiest[cursor] if index == NONE else index
                self.resolve(chosen[count])
                self.propagate()
                count += 1
        return result[:count]

    def finished(self):
        return sum([(self.missing[source] == 0) << source for source in range(self.local.sources)])

    def resolved(self):
        cdef ptrdiff_t index, total = self.base[self.local.sources]
        result = np.empty(total, np.uint8)
        cdef uint8_t[::1] flags = result
        for index in range(total):
            flags[index] = self.inputs[index].resolved
        return result.view(bool)

    cdef inline int write_node(self, Node *node, int skip, uint8_t factor, int32_t *terms,
                               uint8_t *factors, int at) noexcept nogil:
        cdef const int32_t *members = self.members + node.first
        cdef int edge, member, degree = node.degree
        for edge in range(degree):
            member = members[edge]
            terms[at], factors[at] = member, factor
            at += member != skip
        return at

    def take_steps(self):
        cdef ptrdiff_t index, size = 1, count = self.step_count - self.taken
        cdef Step *steps = self.steps + self.taken
        cdef Node *node
        cdef Batch *batch = NULL
        cdef Formula *formula = NULL
        cdef int other, column, at = 0
        for index in range(count):
            node = &self.nodes[steps[index].node]
            if node.batch == NONE:
                size += node.degree
                continue
            batch = &self.batches[node.batch]
            size += self.local.matrices[batch.matrix].columns
            for other in range(batch.node, batch.node + popcount(batch.support)):
                size += self.nodes[other].degree
        if size >= 1 << 30:
            raise MemoryError("the decoding schedule is too large")
        bounds = np.empty((4, count), np.int32)
        term_array, factor_array = np.empty(size, np.int32), np.empty(size, np.uint8)
        cdef int32_t[:, ::1] layout = bounds  # targets, begins, splits, ends
        cdef int32_t[::1] terms = term_array
        cdef uint8_t[::1] factors = factor_array
        cdef uint8_t minus_one = self.local.arithmetic.field.negate[1]
        with nogil:
            for index in range(count):
                node = &self.nodes[steps[index].node]
                layout[0, index] = steps[index].resolves
                layout[1, index] = at
                at = self.write_node(node, steps[index].resolves, minus_one, &terms[0],
                                     &factors[0], at)
                if node.batch != NONE:
                    batch, formula = &self.batches[node.batch], &self.local.formulas[node.formula]
                    for other in range(batch.node, batch.node + popcount(batch.support)):
                        if formula.coded[self.nodes[other].source]:
                            at = self.write_node(
                                &self.nodes[other], NONE, formula.coded[self.nodes[other].source],
                                &terms[0], &factors[0], at)
                layout[2, index] = at
                if node.batch != NONE:
                    for column in range(self.local.matrices[batch.matrix].columns):
                        terms[at] = self.base[self.local.sources] + batch.output + column
                        factors[at] = formula.outputs[column]
                        at += factors[at] != 0
                layout[3, index] = at
        self.taken = self.step_count
        return (*bounds, term_array[:at], factor_array[:at])
