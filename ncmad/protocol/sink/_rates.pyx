# distutils: extra_compile_args = -ffp-contract=off
# cython: auto_pickle=False, binding=False
"""The decaying sums behind each source's rates. `estimate.py` says what they are for."""

cimport cython
from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from libc.string cimport memcpy, memset

cdef enum:
    MAX_SOURCES = 16

cdef enum:
    SENT, HEARD, CLEAN, SHARE, SLOTS, COLUMNS  # the system's tallies are those before SLOTS

cdef double MEMORY_SLOTS = 4000  # holds a rate to about 2%, and follows a change within seconds
cdef double POOLED_SLOTS = 30  # the weight of what was seen with any number of senders
cdef double LEAST_RATE = 0.005  # so that no plan is endless
cdef int BISECTIONS = 10  # find a rate to a thousandth


@cython.final
cdef class Rates:
    def with_share(self, double share):
        return new_rates(self.sent, self.heard, self.clean, share, self.observed)

    def __init__(self):
        raise TypeError("rates come from RateSums")


cdef Rates new_rates(double sent, double heard, double clean, double share, double observed):
    """All are positive, so that they can be divided by."""
    cdef Rates rates = Rates.__new__(Rates)
    rates.sent, rates.heard = most(LEAST_RATE, sent), most(LEAST_RATE, heard)
    rates.clean, rates.share = most(LEAST_RATE, clean), most(LEAST_RATE, share)
    rates.observed = observed
    return rates


cdef void add(double *sums, const double *seen) noexcept:
    cdef double kept = MEMORY_SLOTS / most(sums[SLOTS] + seen[SLOTS], MEMORY_SLOTS)
    cdef int column
    for column in range(COLUMNS):
        sums[column] = (sums[column] + seen[column]) * kept


cdef class RateSums:
    cdef Py_buffer tallies
    cdef int sources
    cdef double[MAX_SOURCES][COLUMNS] seen, pooled
    cdef double[MAX_SOURCES + 1][MAX_SOURCES][COLUMNS] by_senders
    cdef dict known
    cdef readonly double rank

    def __cinit__(self, tallies, list guesses not None, double weight):
        cdef int source
        if len(guesses) > MAX_SOURCES or not weight > 0:
            raise ValueError("there are too many sources, or the guess has no weight")
        PyObject_GetBuffer(tallies, &self.tallies, PyBUF_C_CONTIGUOUS | PyBUF_WRITABLE)
        if <size_t>self.tallies.len != len(guesses) * SLOTS * sizeof(double):
            raise ValueError("the tallies must be four doubles for each source")
        self.sources, self.known = len(guesses), {}
        for source in range(self.sources):
            self.pooled[source][SENT] = self.pooled[source][SLOTS] = weight
            heard, clean, share = guesses[source]
            self.pooled[source][HEARD] = <double>heard * weight
            self.pooled[source][CLEAN] = <double>clean * weight
            self.pooled[source][SHARE] = <double>share * weight

    def __dealloc__(self):
        PyBuffer_Release(&self.tallies)

    cdef int checked(self, int source) except -1:
        if not 0 <= source < self.sources:
            raise IndexError(f"there is no source {source}")
        return source

    cdef int senders(self, Py_ssize_t count) except -1:
        if not 0 <= count <= self.sources:
            raise IndexError(f"{count} of {self.sources} sources cannot be sending")
        return count

    def take_tallies(self):
        cdef double *seen
        cdef int source
        active, self.rank = [], 0
        for source in range(self.sources):
            seen = self.seen[source]
            memcpy(seen, <double *>self.tallies.buf + source * SLOTS, SLOTS * sizeof(double))
            self.rank += seen[SHARE]
            if seen[SENT] or seen[HEARD]:
                active.append((source, <long long>seen[SENT], <long long>seen[HEARD]))
        memset(self.tallies.buf, 0, self.tallies.len)
        return active

    def leave_out(self, int source):
        memset(self.seen[self.checked(source)], 0, COLUMNS * sizeof(double))

    def observe(self, list sending not None, double slots):
        cdef int source, senders = self.senders(len(sending))
        for source in range(self.sources):
            self.seen[source][SLOTS] = self.seen[source][SENT]
        for source in sending:
            self.checked(source)
            self.seen[source][SLOTS] = most(slots, self.seen[source][SENT])
        for source in range(self.sources):
            add(self.pooled[source], self.seen[source])
            add(self.by_senders[senders][source], self.seen[source])
        self.known.clear()

    def rates(self, int senders):
        if (found := self.known.get(senders)) is None:
            self.senders(senders)
            found = [self.rates_of(source, senders) for source in range(self.sources)]
            self.known[senders] = found
        return found

    cdef Rates rates_of(self, int source, int senders):
        cdef double[COLUMNS] sums
        cdef const double *pooled = self.pooled[source]
        cdef double slots, weight = least(POOLED_SLOTS / pooled[SLOTS], 1)
        cdef double prior
        cdef int column
        for column in range(COLUMNS):
            # A source alone has every packet that is heard to itself.
            prior = pooled[HEARD if senders == 1 and CLEAN <= column <= SHARE else column]
            sums[column] = self.by_senders[senders][source][column] + prior * weight
        slots = sums[SLOTS]
        return new_rates(sums[SENT] / slots, sums[HEARD] / slots, sums[CLEAN] / slots,
                         sums[SHARE] / slots, most(slots, pooled[SLOTS] / 2))

    def sum_rate(self, list sending not None):
        cdef int source, senders = self.senders(len(sending))
        cdef double total = 0
        for source in sending:
            total += self.rates_of(self.checked(source), senders).share
        return total

    def fair_rates(self, list sending not None):
        cdef double[MAX_SOURCES] clean, heard, fair
        cdef double level, reached, total = 0, low = 0, high = 1
        cdef int at, senders = self.senders(len(sending))
        cdef Rates own
        for at, source in enumerate(sending):
            own = self.rates_of(self.checked(source), senders)
            clean[at], heard[at], total = own.clean, own.heard, total + own.share
        for _ in range(BISECTIONS):
            level, reached = (low + high) / 2, 0
            for at in range(senders):
                fair[at] = least(most(level, clean[at]), heard[at])
                reached += fair[at]
            if reached < total:
                low = level
            else:
                high = level
        return {source: fair[at] for at, source in enumerate(sending)}

    def cost(self, int source):
        cdef const double *pooled = self.pooled[self.checked(source)]
        return least(most(1, pooled[SENT] / most(pooled[SHARE], 1e-9)), 1 / LEAST_RATE)

    def heard(self, int source):
        cdef const double *pooled = self.pooled[self.checked(source)]
        return pooled[HEARD] / pooled[SENT] if pooled[SENT] else 0.0
