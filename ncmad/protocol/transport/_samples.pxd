cimport cython
from libc.stdint cimport int64_t


@cython.final
cdef class TransportAck:
    cdef readonly int64_t sent, sends, received, packet_sends
    cdef readonly double sending, departed, arrived, late, slowed

    cpdef double loss_since(self, TransportAck earlier) except? -2


@cython.final
cdef class RoundTrip:
    cdef readonly double mean, high
    cdef readonly bint is_sampled
    cdef double deviation

    cpdef void sample(self, double seconds) noexcept


@cython.final
cdef class WindowedMin:
    cdef readonly double value
    cdef double period, ends, earlier, current
    cdef int64_t samples, count

    cpdef double update(self, double value, double now) noexcept
