"""The neighbour generator of proto/: SplitMix64, and Floyd's sampling."""

import numpy as np

cdef uint64_t STEP = 0x9E3779B97F4A7C15ULL


cdef inline uint64_t advance(uint64_t *state) noexcept nogil:
    state[0] += STEP
    cdef uint64_t word = state[0]
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9ULL
    word = (word ^ word >> 27) * 0x94D049BB133111EBULL
    return word ^ word >> 31


cdef inline int below(uint64_t *state, int limit) noexcept nogil:
    return <int>((advance(state) >> 32) * <uint64_t>limit >> 32)


def random_words(uint64_t seed, ptrdiff_t count):
    result = np.empty(count, np.uint64)
    cdef uint64_t[::1] words = result
    cdef ptrdiff_t index
    for index in range(count):
        words[index] = advance(&seed)
    return result


cdef class Graph:
    def __init__(self, uint64_t seed, degrees, int active, int inactive, int inactive_degree=0,
                 int verbatim=0):
        cdef int term, degree, weight
        if (min(active, inactive, inactive_degree) < 0 or active + inactive < max(1, verbatim)
                or verbatim < 0 or not 1 <= len(degrees) <= MAX_TERMS):
            raise ValueError(f"a graph needs packets, and 1 to {MAX_TERMS} degrees")
        self.seed, self.active, self.inactive = seed, active, inactive
        self.inactive_degree, self.verbatim = min(inactive_degree, inactive), verbatim
        self.widest = 0 if active else inactive
        for term, (degree, weight) in enumerate(degrees):
            if degree < 1 or not 1 <= weight < 1 << 16:
                raise ValueError("degrees must be positive, and weights from 1 to 65535")
            self.total += weight
            self.degrees[term], self.cumulative[term] = min(degree, active), self.total
            self.widest = max(self.widest, self.degrees[term] + self.inactive_degree)
        self.marks = bytearray(active + inactive)
        self.taken = self.marks

    cdef void sample(self, uint64_t *state, int count, int among, int first,
                     int32_t *into) noexcept nogil:
        cdef int index, last, pick
        cdef char *taken = self.taken
        for index in range(count):
            last = among - count + index
            pick = below(state, last + 1)
            into[index] = pick = first + (last if taken[first + pick] else pick)
            taken[pick] = 1
        for index in range(count):
            taken[into[index]] = 0

    cdef int toss(self, uint64_t *state, uint32_t number, int32_t *into) noexcept nogil:
        cdef uint64_t coins = 0
        cdef int index, count = 0
        if number < self.verbatim:
            into[0] = number
            return 1
        for index in range(self.inactive):
            coins = coins >> 1 if index & 63 else advance(state)
            into[count] = index
            count += coins & 1
        return count

    cdef int draw(self, uint32_t number, int32_t *into) noexcept nogil:
        cdef uint64_t state = self.seed + STEP * number
        cdef int term = 0, extra = self.inactive_degree
        state = advance(&state)
        if not self.active:
            return self.toss(&state, number, into)
        cdef int ticket = below(&state, self.total)
        while self.cumulative[term] <= ticket:
            term += 1
        cdef int degree = self.degrees[term]
        self.sample(&state, degree, self.active, 0, into)
        self.sample(&state, extra, self.inactive, self.active, into + degree)
        return degree + extra

    def neighbours(self, uint32_t first, ptrdiff_t count):
        offsets = np.zeros(count + 1, np.int32)
        members = np.empty(8 * count + self.widest, np.int32)
        cdef int32_t[::1] ends = offsets, found = members
        cdef ptrdiff_t index
        for index in range(count):
            if ends[index] + self.widest > found.shape[0]:
                if found.shape[0] > 1 << 29:
                    raise MemoryError("too many edges in one burst")
                found = members = np.concatenate([members, members])
            ends[index + 1] = ends[index] + self.draw(first + index, &found[ends[index]])
        return offsets, members[:ends[count]]
