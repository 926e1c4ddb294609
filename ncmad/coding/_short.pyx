"""Decodes short blocks, which are inactive throughout, by one Gauss-Jordan elimination.

They give BP nothing to peel. So the precode is folded into each equation, which leaves only the
message packets as unknowns, and the payloads take one product with the inverse.
"""

cimport cython
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from ncmad.coding._dense cimport row_of
from ncmad.coding._graph cimport SPARE
from ncmad.coding._growth cimport resized
from ncmad.coding._precode cimport Precode
from ncmad.coding._rows cimport NONE, add_picked, add_term, end_step, field_t
from ncmad.coding._schedule cimport Rows, Schedule

cdef enum:
    # An unknown's roles in the verbatim equations.
    UNUSED = 0
    READ = 1
    SUBSTITUTED = 2


@cython.final
cdef class ShortSolver:
    def __cinit__(self, Arithmetic arithmetic not None, list graphs, list precodes):
        """The blocks must pass `are_short`."""
        cdef Precode precode
        cdef Graph graph
        cdef int block, unknowns = 0, count = len(graphs)
        self.arithmetic, self.owners = arithmetic, graphs + precodes
        self.equation = <uint8_t *>resized(
            &self.memory,
            MOST_INPUTS * (1 + sizeof(int32_t) + sizeof(Verbatim)) + count * sizeof(ShortBlock))
        self.accepted = <int32_t *>(self.equation + MOST_INPUTS)
        self.blocks = <ShortBlock *>(self.accepted + MOST_INPUTS)
        self.verbatim = <Verbatim *>(self.blocks + count)
        for block in range(count):
            graph, precode = graphs[block], precodes[block]
            if precode.inputs != graph.inactive:
                raise ValueError("a graph and its precode need the same packets")
            self.blocks[block] = ShortBlock(
                <void *>graph, precode.generator, unknowns, precode.k, 0)
            unknowns += precode.k
            self.inputs += precode.inputs
        self.system = Eliminator.__new__(Eliminator, arithmetic, unknowns, False)

    def __dealloc__(self):
        free(self.memory)

    cdef void add_output(self, const int32_t *blocks, const uint32_t *numbers,
                         const uint8_t *column, int sources) noexcept nogil:
        """Takes the block and the packet number of each source that the column involves."""
        cdef int32_t[SHORT_INPUTS + SPARE] members
        cdef uint8_t[SHORT_INPUTS] factors, form
        cdef const ShortBlock *block
        cdef int source, degree
        self.output_count += 1
        if self.system.rank == self.system.unknowns:
            return
        cdef Verbatim *terms = &self.verbatim[self.verbatim_count]
        cdef bint is_verbatim = True
        terms.output, terms.count = self.output_count - 1, 0
        memset(self.equation, 0, self.system.width)
        for source in range(sources):
            if not column[source]:
                continue
            block = &self.blocks[blocks[source]]
            degree = (<Graph>block.graph).draw(numbers[source], members)
            if degree == 1 and members[0] < block.k:
                terms.unknowns[terms.count] = block.base + members[0]
                terms.factors[terms.count] = self.equation[block.base + members[0]] = column[source]
                terms.count += 1
            else:
                memset(factors, column[source], SHORT_INPUTS)
                self.arithmetic.gather(&self.arithmetic.field, form, block.generator, SHORT_INPUTS,
                                       members, factors, degree, SHORT_INPUTS)
                memcpy(self.equation + block.base, form, block.k)
                is_verbatim = False
        self.accepted[self.system.rank] = terms.output
        self.verbatim_count += self.system.accept(self.equation) and is_verbatim

    cdef bint determines(self, int index) noexcept nogil:
        cdef ShortBlock *block = &self.blocks[index]
        while block.determined_to < block.k and self.system.rank < self.system.unknowns:
            memset(self.equation, 0, self.system.width)
            self.equation[block.base + block.determined_to] = 1
            if not self.system.determines(self.equation):
                return False
            block.determined_to += 1
        return True

    cdef void substitute(self, Steps steps, const Verbatim *equation, const int32_t *places,
                         uint8_t *roles, int32_t outputs) noexcept:
        """Gives an unknown from the equation's others if it can, which takes few terms."""
        cdef const field_t *field = &self.arithmetic.field
        cdef int at, own = NONE
        for at in range(equation.count):
            if places[equation.unknowns[at]] == NONE:
                return
            if roles[equation.unknowns[at]] == UNUSED:
                own = at
        if own == NONE:
            return
        cdef uint8_t inverse = field.invert[equation.factors[own]]
        for at in range(equation.count):
            roles[equation.unknowns[at]] |= SUBSTITUTED if at == own else READ
            if at != own:
                add_term(steps, places[equation.unknowns[at]],
                         field.negate[field.scale[inverse][equation.factors[at]]])
        add_term(steps, outputs + equation.output, inverse)
        end_step(steps, places[equation.unknowns[own]])

    cdef list recover(self, Outputs outputs, ptrdiff_t width, const uint8_t *is_chosen):
        """The message packets of each chosen block, which must be determined."""
        cdef int32_t[MOST_INPUTS] places
        cdef uint8_t[MOST_INPUTS] roles
        cdef Rows[MOST_INPUTS] wanted
        cdef ptrdiff_t block, index, pivot, count = 0, rows = 0, rank = self.system.rank
        cdef Steps last = Steps()
        if outputs.count != self.output_count:
            raise ValueError("the output packets do not fit the blocks")
        for block in range(len(self.owners) // 2):
            wanted[count] = Rows(rows, self.blocks[block].k)
            count += is_chosen[block]
            for index in range(self.blocks[block].k):
                places[self.blocks[block].base + index] = rows if is_chosen[block] else NONE
                rows += is_chosen[block]
        memset(roles, UNUSED, self.system.unknowns)
        last.make_room(rows, rows * MAX_SOURCES)
        for index in range(self.verbatim_count):
            self.substitute(last, &self.verbatim[index], places, roles, rows)
        cdef Schedule schedule = Schedule.__new__(Schedule, rows, outputs)
        cdef int32_t[MOST_INPUTS] terms, order
        for index in range(rank):
            terms[index], order[index] = rows + self.accepted[index], index
        schedule.first.make_room(rows, rows * rank)
        for index in range(rank):
            pivot = self.system.pivots[index]
            if places[pivot] != NONE and not roles[pivot] & SUBSTITUTED:
                add_picked(schedule.first, terms, row_of(self.system, index) + self.system.width,
                           order, rank)
                end_step(schedule.first, places[pivot])
        return schedule.messages(self.arithmetic, last, wanted, count, False, width, None)
