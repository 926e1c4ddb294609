"""Incremental batched BP on the joint graph of some blocks. It never touches a payload.

Every coded packet is a node over its input packets. A node is *known* once all of those are
resolved, and *clean* once its batch gives its value; precode checks are clean from the start. A
clean node with one unresolved input resolves it. A clean node with none, that resolved nothing, is
a spare equation. Both are logged as steps, and each edge is visited once. A coded packet of any
other block is interference: a node that never becomes known.

A batch whose output packets are plain sums of different sources' coded packets needs no solving.
Each sum is then one clean node, over the input packets of all its coded packets.
"""

cimport cython
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset

from ncmad.coding._graph cimport SPARE, Graph
from ncmad.coding._growth cimport reserve, resized
from ncmad.coding._local cimport Entry, Formula, batch_size
from ncmad.coding._rows cimport NONE, add_term, end_step

cdef enum:
    CHUNK = 16
    NEVER_KNOWN = 3  # unresolved inputs, too many for a node to be acted on
    AHEAD = 8  # steps, by which a long block's log fetches what it will read

cdef extern from *:
    void prefetch "__builtin_prefetch"(const void *) nogil

cdef uint8_t[256] ONE_BITS
cdef int byte
for byte in range(256):
    ONE_BITS[byte] = ONE_BITS[byte >> 1] + (byte & 1)


cdef inline int popcount(uint32_t sources) noexcept nogil:
    """The compiler's own is a call, unless it may assume a recent processor."""
    return ONE_BITS[sources & 255] + ONE_BITS[sources >> 8]


cdef inline bint is_chosen(Peeler peeler, int packet) noexcept nogil:
    return peeler.blocks[peeler.inputs[packet].block].is_chosen


@cython.final
cdef class Peeler:
    """Rows are numbered through all blocks' input packets, then the output packets."""

    def __cinit__(self, LocalSolver local not None, list graphs, list precodes, bint keeps_spares):
        cdef Graph graph
        cdef Precode precode
        cdef int block, index, total = 0
        if not 0 < len(graphs) == len(precodes) <= MAX_BLOCKS:
            raise ValueError("each block needs one graph and one precode")
        self.block_count, self.blocks = len(graphs), <Block *>calloc(len(graphs), sizeof(Block))
        if self.blocks == NULL:
            raise MemoryError("the decoding graph is too large")
        self.local, self.graphs, self.keeps_spares = local, list(graphs), keeps_spares
        for block in range(self.block_count):
            graph, precode = graphs[block], precodes[block]
            if graph is None or precode is None or precode.inputs != graph.active + graph.inactive:
                raise ValueError("a graph and its precode need the same packets")
            self.blocks[block].graph, self.blocks[block].base = <void *>graph, total
            total += precode.inputs
            self.widest = max(self.widest, graph.widest)
        self.precodes, self.log, self.input_count = list(precodes), Steps(), total
        self.users = <int32_t *>resized(
            &self.memory, total * ((USERS + 2) * sizeof(int32_t) + sizeof(Input)))
        self.inactive = self.users + <ptrdiff_t>total * USERS
        self.busiest = self.inactive + total
        self.inputs = <Input *>(self.busiest + total)
        self.make_room(2 * min(total, 1 << 17), 12 * min(total, 1 << 17))
        for block in range(self.block_count):
            self.add_block(block, (<Graph>graphs[block]).active, precodes[block])
        for index in range(total if keeps_spares else 0):
            self.inactive[self.inactive_count] = index
            self.inactive_count += self.inputs[index].resolved
        self.propagate()

    cdef add_block(self, int block, int active, Precode precode):
        cdef Steps checks = precode.steps
        cdef Node *node
        cdef int index, others, first = precode.sparse, last = first + precode.k
        cdef int base = self.blocks[block].base
        for index in range(precode.inputs):
            self.inputs[base + index] = Input(
                NONE, 0, block, index >= active, first <= index < last)
        self.blocks[block].missing = max(0, min(active, last) - first)
        self.all_missing += self.blocks[block].missing
        for index in range(precode.plain):
            others = checks.offsets[index + 1] - checks.offsets[index]
            self.make_room(1, 1 + others)
            self.members[self.edge_count] = checks.targets[index]
            memcpy(self.members + self.edge_count + 1, checks.terms + checks.offsets[index],
                   others * sizeof(int32_t))
            node = self.new_node(NONE, 0)
            self.link(node, base, 1 + others, 0)
            self.watch(self.node_count - 1)

    def __dealloc__(self):
        free(self.blocks)
        free(self.memory)
        free(self.edges)
        free(self.nodes)
        free(self.batches)
        free(self.steps)
        free(self.members)
        free(self.pairs)
        free(self.ripple)

    cdef inline int make_room(self, ptrdiff_t nodes, ptrdiff_t edges) except -1 nogil:
        """Reserves all that so many more nodes can ever need, so that propagation cannot fail."""
        reserve(&self.members, &self.member_room, self.edge_count + edges + CHUNK, sizeof(int32_t))
        reserve(&self.edges, &self.edge_room, self.listed_count + edges, sizeof(Edge))
        nodes += self.node_count + 1  # the queues are written one past their ends
        if nodes > self.pair_room:  # which grows last
            reserve(&self.nodes, &self.node_room, nodes, sizeof(Node))
            reserve(&self.steps, &self.step_room, nodes, sizeof(Step))
            reserve(&self.ripple, &self.ripple_room, nodes, sizeof(int32_t))
            reserve(&self.pairs, &self.pair_room, nodes, sizeof(int32_t))
            self.pair_room = min(self.pair_room, self.node_room, self.step_room, self.ripple_room)
        return 0

    cdef inline Node *new_node(self, int batch, int source) noexcept nogil:
        self.nodes[self.node_count] = Node(
            self.edge_count, 0, batch, NONE, NONE, 0, 0, source, batch == NONE)
        self.node_count += 1
        return &self.nodes[self.node_count - 1]

    cdef inline void link(self, Node *node, int base, int degree, int inactive) noexcept nogil:
        """Gives the newest node the members just written. The last few may be known as inactive."""
        cdef int32_t *members = self.members + self.edge_count
        cdef Input *packet
        cdef int at, member, index = self.node_count - 1, waiting = 0, rest = 0
        for at in range(degree - inactive):
            members[at] = member = members[at] + base
            packet = &self.inputs[member]
            if not packet.resolved:
                if packet.uses < USERS:
                    self.users[<ptrdiff_t>member * USERS + packet.uses] = index
                else:
                    self.edges[self.listed_count] = Edge(index, packet.edge)
                    packet.edge = self.listed_count
                    self.listed_count += 1
                packet.uses += 1
                waiting, rest = waiting + 1, rest ^ member
        for at in range(SPARE):  # past the end if there are fewer, but without a branch
            members[degree - inactive + at] += base
        node.degree += degree
        node.waiting += waiting
        node.rest ^= rest
        self.edge_count += degree

    cdef inline void draw(self, Node *node, int block, uint32_t number) noexcept nogil:
        cdef Block *found = &self.blocks[block]
        cdef int degree = (<Graph>found.graph).draw(number, self.members + self.edge_count)
        self.link(node, found.base, degree, min(degree, (<Graph>found.graph).fewest_inactive))

    cdef inline void watch(self, int index) noexcept nogil:
        """Queues a new node, if it would have been by now."""
        cdef const Node *node = &self.nodes[index]
        self.ripple[self.ripple_end] = self.pairs[self.pair_count] = index
        self.ripple_end += node.waiting <= node.clean
        self.pair_count += (node.waiting == 2) & node.clean

    cdef inline void resolve(self, int index) noexcept nogil:
        """It has no branch on what becomes of a node, since that would often be mispredicted."""
        cdef Input *packet = &self.inputs[index]
        cdef const int32_t *users = self.users + <ptrdiff_t>index * USERS
        cdef int32_t *ready = self.ripple + self.ripple_end
        cdef int32_t *pairs = self.pairs + self.pair_count
        cdef int at, user, waiting, edge = packet.edge
        cdef Node *nodes = self.nodes
        packet.resolved = 1
        self.blocks[packet.block].missing -= packet.is_message
        self.all_missing -= packet.is_message
        for at in range(packet.uses):
            if at < USERS:
                user = users[at]
            else:
                user, edge = self.edges[edge].node, self.edges[edge].next
            nodes[user].waiting = waiting = nodes[user].waiting - 1
            nodes[user].rest ^= index
            ready[0] = pairs[0] = user
            ready += waiting == nodes[user].clean
            pairs += (waiting == 2) & nodes[user].clean
        self.ripple_end, self.pair_count = ready - self.ripple, pairs - self.pairs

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
            if self.nodes[index].waiting:  # or else it is queued already
                self.watch(index)
            fresh &= fresh - 1
        return 0

    cdef int propagate(self) except -1 nogil:
        cdef const Node *node
        cdef int index
        while self.ripple_start < self.ripple_end:
            if self.ripple_start + 2 < self.ripple_end:
                index = self.nodes[self.ripple[self.ripple_start + 2]].rest
                prefetch(self.users + <ptrdiff_t>index * USERS)
                prefetch(self.inputs + index)
            index = self.ripple[self.ripple_start]
            self.ripple_start += 1
            node = &self.nodes[index]
            if node.waiting:
                self.steps[self.step_count] = Step(index, node.rest)
                self.step_count += 1
                self.resolve(node.rest)
            elif node.clean and self.keeps_spares:
                self.steps[self.step_count] = Step(index, NONE)
                self.step_count += 1
            if node.batch != NONE:
                # One packet at a time, so that no equation of the batch is passed over.
                self.batches[node.batch].known |= 1 << node.source
                self.solve_batch(&self.batches[node.batch])
        return 0

    cdef inline int add_sum(self, const int32_t *blocks, const uint32_t *numbers,
                            const uint8_t *column) except -1 nogil:
        cdef int32_t[MAX_SOURCES + 1] senders
        cdef int source, count = 0, lowest = 0
        for source in range(self.local.sources):
            senders[count] = source
            count += column[source]
            lowest = min(lowest, blocks[source] * column[source])
        if count and lowest != NONE:
            self.make_room(1, count * self.widest)
            node = self.new_node(NONE, 0)
            node.output = self.output_count
            for source in range(count):
                self.draw(node, blocks[senders[source]], numbers[senders[source]])
            self.watch(self.node_count - 1)
        self.output_count += 1
        return 0

    cdef int add_coded_packets(self, const int32_t *blocks, const uint32_t *numbers,
                               int matrix) except -1 nogil:
        cdef uint32_t support = self.local.matrices[matrix].support
        cdef int source
        reserve(&self.batches, &self.batch_room, self.batch_count + 1, sizeof(Batch))
        self.make_room(popcount(support), popcount(support) * self.widest)
        self.batches[self.batch_count] = Batch(
            matrix, self.node_count, self.output_count, support, 0, 0)
        for source in range(self.local.sources):
            if support >> source & 1:
                node = self.new_node(self.batch_count, source)
                if blocks[source] == NONE:
                    node.waiting = NEVER_KNOWN
                else:
                    self.draw(node, blocks[source], numbers[source])
                    self.watch(self.node_count - 1)
        self.batch_count += 1
        self.output_count += self.local.matrices[matrix].columns
        return self.solve_batch(&self.batches[self.batch_count - 1])

    cdef int add_batch(self, const int32_t *blocks, const uint32_t *numbers,
                       const uint8_t *columns, int count) except -1 nogil:
        """Takes each source's block, or NONE for interference, and its packet's number."""
        cdef int column, matrix = self.local.intern(columns, count)
        if self.local.matrices[matrix].is_sums:
            for column in range(count):
                self.add_sum(blocks, numbers, columns + column * self.local.sources)
        else:
            self.add_coded_packets(blocks, numbers, matrix)
        return 0

    cdef ptrdiff_t add(self, const uint32_t *numbers, const uint8_t *columns,
                       ptrdiff_t rows) except -1:
        """Takes output packets until plain BP has finished, and says how many it took.

        Each source has one block, and the senders of a slot have one packet number.
        """
        cdef int32_t[MAX_SOURCES] blocks
        cdef uint32_t[MAX_SOURCES] same
        cdef ptrdiff_t source, count, row = 0
        for source in range(self.local.sources):
            blocks[source] = source
        with nogil:
            while row < rows and (self.all_missing or self.keeps_spares):
                count = batch_size(numbers + row, rows - row)
                for source in range(self.local.sources):
                    same[source] = numbers[row]
                self.add_batch(blocks, same, columns + row * self.local.sources, count)
                row += count
                if not self.keeps_spares:
                    self.propagate()
            self.propagate()
        return row

    cdef int busiest_of_a_pair(self) noexcept nogil:
        """An input whose inactivation resolves another at once, if there is one."""
        cdef Node *node
        cdef int edge, best = NONE
        while self.pair_count and best == NONE:
            self.pair_count -= 1
            node = &self.nodes[self.pairs[self.pair_count]]
            if node.waiting == 2:
                edge = node.first
                while self.inputs[self.members[edge]].resolved:
                    edge += 1
                best = self.members[edge]
                if not (is_chosen(self, best) and is_chosen(self, node.rest ^ best)):
                    best = NONE
                elif self.inputs[node.rest ^ best].uses > self.inputs[best].uses:
                    best ^= node.rest
        return best

    cdef ptrdiff_t list_busiest(self) except -1 nogil:
        """Sorts the chosen blocks' unresolved inputs by their uses, and returns their number."""
        cdef int32_t[256] starts
        cdef int index, uses, most = 0, count = 0, total = self.input_count
        memset(starts, 0, sizeof(starts))
        for index in range(total):
            if not self.inputs[index].resolved and is_chosen(self, index):
                uses = min(254, self.inputs[index].uses)
                starts[uses] += 1
                most = max(most, uses)
        for uses in range(most, -1, -1):
            starts[uses], count = count, count + starts[uses]
        for index in range(total):
            if not self.inputs[index].resolved and is_chosen(self, index):
                uses = min(254, self.inputs[index].uses)
                self.busiest[starts[uses]] = index
                starts[uses] += 1
        return count

    cdef inactivate(self, ptrdiff_t limit):
        """Inactivates inputs until the chosen blocks are resolved, or `limit` are inactive."""
        cdef ptrdiff_t index, count, cursor = 0
        with nogil:
            count = self.list_busiest()
            while self.inactive_count < limit:
                while cursor < count and self.inputs[self.busiest[cursor]].resolved:
                    cursor += 1
                if cursor == count:
                    break
                index = self.busiest_of_a_pair()
                index = self.busiest[cursor] if index == NONE else index
                self.inactive[self.inactive_count] = index
                self.inactive_count += 1
                self.resolve(index)
                self.propagate()

    cdef inline int write_node(self, Node *node, int skip, uint8_t factor) except -1 nogil:
        """Copies in whole chunks, since the end of a loop over single members is mispredicted."""
        cdef const int32_t *members = self.members + node.first
        cdef int32_t[CHUNK] chunk
        cdef int at, edge = 0, degree = node.degree - (skip != NONE)
        cdef int32_t last = members[degree]  # takes the place of `skip`
        if self.log.size + degree + CHUNK + MAX_SOURCES >= min(self.log.term_room,
                                                               self.log.factor_room):
            self.log.make_room(0, degree + CHUNK + MAX_SOURCES)  # and the step's output packets
        while edge < degree:
            memcpy(chunk, members + edge, sizeof(chunk))
            for at in range(CHUNK):
                chunk[at] = last if chunk[at] == skip else chunk[at]
            memcpy(self.log.terms + self.log.size + edge, chunk, sizeof(chunk))
            memset(self.log.factors + self.log.size + edge, factor, CHUNK)
            edge += CHUNK
        self.log.size += degree if factor else 0
        return 0

    cdef inline void fetch(self, const Step *steps) noexcept nogil:
        """A step's batch has its other nodes beside its own, and their members too."""
        cdef const char *later = <const char *>&self.nodes[steps[3 * AHEAD].node]
        cdef const Node *node = &self.nodes[steps[AHEAD].node]
        prefetch(later)
        prefetch(later + 2 * sizeof(Node) - 1)
        prefetch(self.members + node.first)
        prefetch(self.members + node.first + CHUNK - 1)
        prefetch(self.members + max(0, node.first - CHUNK // 2))
        if node.batch != NONE:
            prefetch(self.batches + node.batch)

    cdef int update_log(self) except -1 nogil:
        cdef Step step
        cdef Node *node
        cdef Batch *batch
        cdef Formula *formula
        cdef int other, own, column
        cdef uint8_t minus_one = self.local.arithmetic.field.negate[1]
        self.log.size = self.log.offsets[self.log.count]  # memory may have run out within a step
        self.log.make_room(self.step_count - self.log.count,
                           0 if self.log.count else self.edge_count)
        while self.log.count < self.step_count:
            if self.log.count + 3 * AHEAD < self.step_count:
                self.fetch(self.steps + self.log.count)
            step = self.steps[self.log.count]
            node = &self.nodes[step.node]
            if node.batch == NONE:
                self.write_node(node, step.resolves, minus_one)
                add_term(self.log, self.input_count + node.output, node.output != NONE)
            else:
                batch, formula = &self.batches[node.batch], &self.local.formulas[node.formula]
                for other in range(batch.node, batch.node + popcount(batch.support)):
                    node, own = &self.nodes[other], -(other == step.node)  # a branch would miss
                    self.write_node(node, step.resolves | ~own,
                                    formula.coded[node.source] | minus_one & own)
                for column in range(self.local.matrices[batch.matrix].columns):
                    add_term(self.log, self.input_count + batch.output + column,
                             formula.outputs[column])
            end_step(self.log, step.resolves)
        return 0
