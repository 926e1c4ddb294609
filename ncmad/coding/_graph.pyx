"""The neighbour generator of proto/: SplitMix64, and Floyd's sampling."""

from libc.stdlib cimport free
from libc.string cimport memset

from ncmad.coding._growth cimport zeroed
from ncmad.coding._rows cimport Arithmetic, Steps, Table, end_step, program_of, strips_pay, table_of

cdef enum:
    # Among so many, two are enough to tell apart any equations but those of degree 1.
    MANY_INACTIVE = 40


cdef inline void sample(Graph graph, uint64_t *state, int count, int32_t *into) noexcept nogil:
    cdef int index, last, pick, among = graph.active
    cdef uint32_t *taken = graph.taken
    graph.draws += 1
    if not graph.draws:
        memset(taken, 0, among * sizeof(uint32_t))
        graph.draws = 1
    cdef uint32_t draw = graph.draws
    for index in range(count):
        last = among - count + index
        pick = below(state, last + 1)
        pick = last if taken[pick] == draw else pick
        into[index], taken[pick] = pick, draw


cdef inline void sample_few(uint64_t *state, int count, int most, int among, int first,
                            int32_t *into) noexcept nogil:
    """`sample` for a `count` up to `most`, 2 or 3, without branch or marks. It writes `most`."""
    cdef uint64_t ahead = state[0]
    cdef int third, last = among - count, one = below(&ahead, last + 1)
    cdef int second = below(&ahead, last + 2)
    second = last + 1 if second == one else second
    into[0], into[1] = first + one, first + second
    if most == 3:
        third = below(&ahead, last + 3)
        into[2] = first + (last + 2 if (third == one) | (third == second) else third)
    state[0] += count * stride()


cdef class Graph:
    def __cinit__(self, uint64_t seed, degrees, int active, int inactive, int inactive_degree=0,
                  int verbatim=0):
        cdef int term, degree, weight, part
        if (min(active, inactive, inactive_degree) < 0 or active + inactive < max(1, verbatim)
                or verbatim < 0 or inactive_degree > SPARE
                or not 1 <= len(degrees) <= MAX_TERMS):
            raise ValueError(f"a graph needs packets, and 1 to {MAX_TERMS} degrees")
        self.seed, self.active, self.inactive = seed, active, inactive
        self.inactive_degree, self.verbatim = min(inactive_degree, inactive), verbatim
        self.fewest_inactive = min(self.inactive_degree, 2 if inactive >= MANY_INACTIVE else SPARE)
        self.total = self.guide_shift = 0
        self.widest = 0 if active else inactive
        for term, (degree, weight) in enumerate(degrees):
            if degree < 1 or not 1 <= weight < 1 << 16:
                raise ValueError("degrees must be positive, and weights from 1 to 65535")
            self.total += weight
            self.degrees[term], self.cumulative[term] = min(degree, active), self.total
            self.widest = max(self.widest, self.degrees[term] + self.inactive_degree)
        while self.total >> self.guide_shift >= GUIDES:
            self.guide_shift += 1
        term = 0
        for part in range(((self.total - 1) >> self.guide_shift) + 1):
            while self.cumulative[term] <= part << self.guide_shift:
                term += 1
            self.guide[part] = term
        if active:
            self.taken = <uint32_t *>zeroed(&self.memory, sizeof(uint32_t) * active)

    def __dealloc__(self):
        free(self.memory)

    cdef int toss(self, uint64_t state, uint32_t number, int32_t *into) noexcept nogil:
        cdef uint64_t coins = 0
        cdef int index, count = 0
        if number < self.verbatim:
            into[0] = number
            return 1
        for index in range(self.inactive):
            coins = coins >> 1 if index & 63 else advance(&state)
            into[count] = index
            count += coins & 1
        return count

    cdef int draw(self, uint32_t number, int32_t *into) noexcept nogil:
        """Writes the members, the inactive ones last, and up to SPARE items past them."""
        cdef uint64_t state = self.seed + stride() * number
        state = advance(&state)
        if not self.active:
            return self.toss(state, number, into)
        cdef int ticket = below(&state, self.total)
        cdef int term = self.guide[ticket >> self.guide_shift]
        while self.cumulative[term] <= ticket:
            term += 1
        cdef int degree = self.degrees[term]
        cdef int extra = self.inactive_degree if degree == 1 else self.fewest_inactive
        if degree <= 2:
            sample_few(&state, degree, 2, self.active, 0, into)
        else:
            sample(self, &state, degree, into)
        sample_few(&state, extra, 3, self.inactive, self.active, into + degree)
        return degree + extra

    cpdef encode(self, Arithmetic arithmetic, uint32_t first, ptrdiff_t count, inputs, into):
        cdef Table read = table_of(inputs, False), written = table_of(into, True)
        cdef Steps steps = Steps()
        cdef ptrdiff_t index
        if (arithmetic is None or read.rows != self.active + self.inactive
                or written.width != read.width or not 0 <= count <= written.rows):
            raise ValueError("the graph and its tables do not fit together")
        steps.make_room(count, 0)
        for index in range(count):
            if steps.size + self.widest + SPARE >= min(steps.term_room, steps.factor_room):
                steps.make_room(0, self.widest + SPARE)
            steps.size += self.draw(first + index, steps.terms + steps.size)
            end_step(steps, index)
        memset(steps.factors, 1, steps.size)
        with nogil:
            arithmetic.execute(program_of(steps), read, written, strips_pay(steps.size, read))


cpdef Graph graph_of(code):
    cdef int k = code.k, inactive = code.inactive
    cdef int active = <int>code.sparse + k + <int>code.dense - inactive
    # With two inactive members, a pair of low-degree packets is too often one equation twice.
    cdef int covers = 2 if code.edition == 1 else 3
    return Graph.__new__(Graph, code.seed, code.weights, active, inactive, covers, k)
