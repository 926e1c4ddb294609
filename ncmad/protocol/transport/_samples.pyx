# cython: auto_pickle=False, binding=False
"""What a transport ACK measures, and the filters for round-trip times."""

cimport cython
from libc.math cimport INFINITY, fabs

from ncmad.protocol.wire.constants import DEAD_AFTER

cdef double INITIAL_RTT = 0.02  # seconds; ncmad is made for a LAN
cdef double BUSY_PEER_SECONDS = 0.02  # a timeout also covers a peer that waits for a processor
cdef double LONGEST_TIMEOUT = DEAD_AFTER / 2


@cython.final
cdef class TransportAck:
    def __init__(self, int64_t sent, int64_t sends, double sending, int64_t received,
                 double departed, double arrived, double late=0, double slowed=0,
                 int64_t packet_sends=0):
        self.sent, self.sends, self.sending, self.received = sent, sends, sending, received
        self.departed, self.arrived, self.late, self.slowed = departed, arrived, late, slowed
        self.packet_sends = packet_sends

    @cython.cdivision(False)
    cpdef double loss_since(self, TransportAck earlier) except? -2:
        return 1 - <double>(self.received - earlier.received) / (self.sent - earlier.sent)


@cython.final
cdef class RoundTrip:
    def __init__(self):
        self.mean, self.deviation = INITIAL_RTT, INITIAL_RTT / 2
        self.high = self.mean + 4 * self.deviation

    cpdef void sample(self, double seconds) noexcept:
        seconds = max(seconds, 0)
        if not self.is_sampled:
            self.mean, self.deviation, self.is_sampled = seconds, seconds / 4, True
        self.deviation += (fabs(seconds - self.mean) - self.deviation) / 4
        self.mean += (seconds - self.mean) / 8
        self.high = self.mean + 4 * self.deviation

    @property
    def timeout(self):
        return min(self.high + BUSY_PEER_SECONDS, LONGEST_TIMEOUT)


@cython.final
cdef class WindowedMin:
    def __init__(self, double period, int64_t samples=1):
        self.period, self.samples = period, samples
        self.ends, self.count = -INFINITY, samples
        self.value = self.earlier = self.current = INFINITY

    cpdef double update(self, double value, double now) noexcept:
        if now >= self.ends and self.count >= self.samples:
            self.earlier, self.current = self.current, INFINITY
            self.ends, self.count = now + self.period, 0
        self.current, self.count = min(self.current, value), self.count + 1
        self.value = min(self.earlier, self.current)
        return self.value

    def restart(self, double value, double now):
        self.earlier, self.ends = INFINITY, now + self.period
        self.value = self.current = value
