# What a connection has sent, until a transport ACK says what became of it.
#
# Datagrams leave in the order of their sequence numbers, so an ACK settles all before it.

cdef enum:
    MOST_BURSTS = 1 << 16  # bounds the memory that a silent peer costs
    FORGOTTEN_BURSTS = 1 << 10  # at once, when there are that many

cdef double LOSS_MEMORY_SENDS = 400  # enough to see a loss of 1%
cdef double LEAST_LOSS_SENDS = 20  # so that one early loss is not taken for a terrible link
cdef object NOT_LATE = array("d", [0])

cdef struct Plan:
    # The first three fields of a Pace.
    double at, gap
    ptrdiff_t together

cdef struct Totals:
    int64_t sent, sends, packet_sends
    double sending


@cython.final
@cython.no_gc
cdef class SentBurst:
    cdef int64_t first, count, width
    cdef Totals before
    cdef bint are_packets
    cdef double seconds_each
    cdef Plan plan
    cdef object late

    cdef double late_by(self, ptrdiff_t send) except? -1:
        return self.late[send]

    cdef ptrdiff_t sends(self) noexcept:
        return (self.count - 1) // self.plan.together + 1


@cython.final
cdef class InFlight:
    cdef list bursts
    cdef Totals totals
    cdef TransportAck latest
    cdef int64_t highest
    cdef double slowed, tried, lost
    # What the latest ACK showed: whether it covered packets, the widest datagram that must have
    # arrived, and how many of the width that was asked about it settled.
    cdef bint covers_packets
    cdef int64_t widest, settled

    def __cinit__(self):
        self.bursts, self.latest = [], TransportAck.__new__(TransportAck)

    cdef inline SentBurst at(self, ptrdiff_t place):
        return <SentBurst>self.bursts[place]

    cdef double loss(self) noexcept:
        """The recent share of what was sent that did not arrive, for whatever reason."""
        return max(0, self.lost) / max(self.tried, LEAST_LOSS_SENDS)

    cdef add(self, int64_t first, int64_t count, int64_t width, Plan plan, double rate,
             bint are_packets):
        """Returns the array in which the adapter notes how late each send was."""
        cdef SentBurst burst = SentBurst.__new__(SentBurst)
        burst.first, burst.count, burst.width, burst.plan = first, count, width, plan
        burst.before, burst.are_packets = self.totals, are_packets
        burst.seconds_each, burst.late = (width + FRAMING_BYTES) / rate, NOT_LATE * burst.sends()
        if len(self.bursts) >= MOST_BURSTS:
            del self.bursts[:FORGOTTEN_BURSTS]
        self.bursts.append(burst)
        self.totals.sending += count * burst.seconds_each
        self.totals.sent += count * (width + FRAMING_BYTES)
        self.totals.sends += burst.sends()
        self.totals.packet_sends += burst.sends() * are_packets
        return burst.late

    cdef bint is_news(self, int64_t highest) except -1:
        return highest > self.highest and len(self.bursts) > 0 and highest >= self.at(0).first

    cdef TransportAck acknowledge(self, int64_t highest, int64_t received, double arrived,
                                  int64_t packet_width):
        """Takes an ACK that is news, and is for a datagram that was sent."""
        cdef ptrdiff_t last = 0
        while last + 1 < len(self.bursts) and self.at(last + 1).first <= highest:
            burst = self.at(last)
            if burst.sends() > 1:
                self.slowed += max(0, burst.late_by(burst.sends() - 1) - burst.late_by(0))
            last += 1
        self.settle(last, highest, received - self.latest.received, packet_width)
        del self.bursts[:last]
        burst = self.at(0)
        cdef int64_t count = min(highest - burst.first + 1, burst.count)
        cdef int64_t send = (count - 1) // burst.plan.together
        cdef TransportAck ack = TransportAck.__new__(TransportAck)
        ack.sent = burst.before.sent + count * (burst.width + FRAMING_BYTES)
        ack.sends = burst.before.sends + send + 1
        ack.packet_sends = burst.before.packet_sends + (send + 1) * burst.are_packets
        ack.sending = burst.before.sending + count * burst.seconds_each
        ack.received, ack.arrived = received, arrived
        ack.departed, ack.late = burst.plan.at + send * burst.plan.gap, burst.late_by(send)
        ack.slowed = self.slowed + max(0, ack.late - burst.late_by(0))
        self.count_loss(ack)
        self.latest, self.highest = ack, highest
        return ack

    cdef int64_t newly_settled(self, SentBurst burst, int64_t highest) noexcept:
        return min(highest, burst.first + burst.count - 1) - max(self.highest, burst.first - 1)

    cdef int settle(self, ptrdiff_t last, int64_t highest, int64_t arrived,
                    int64_t packet_width) except -1:
        cdef int64_t count, sent = 0
        cdef ptrdiff_t place
        self.covers_packets, self.widest, self.settled = False, 0, 0
        for place in range(last + 1):
            burst = self.at(place)
            if count := self.newly_settled(burst, highest):
                self.covers_packets |= burst.are_packets
                self.widest = max(self.widest, burst.width)
                self.settled += count * (burst.width == packet_width)
                sent += count * (burst.width + FRAMING_BYTES)
        if arrived < sent:
            self.widest = self.widest_despite_loss(last, highest, arrived)
        return 0

    cdef int64_t widest_despite_loss(self, ptrdiff_t last, int64_t highest,
                                     double arrived) except -1:
        """An ACK names only the last datagram. Of the others it shows one of some width if more
        bytes arrived than all narrower ones had."""
        cdef int64_t count, width, widest = self.at(last).width
        cdef ptrdiff_t place
        cdef dict counts = {}
        for place in range(last + 1):
            burst = self.at(place)
            if count := self.newly_settled(burst, highest):
                counts[burst.width] = counts.get(burst.width, 0) + count
        for width in sorted(counts):
            if arrived >= width + FRAMING_BYTES:
                widest = max(widest, width)
            arrived -= <int64_t>counts[width] * (width + FRAMING_BYTES)
        return widest

    cdef int count_loss(self, TransportAck ack) except -1:
        cdef double sends = ack.sends - self.latest.sends
        cdef double kept = LOSS_MEMORY_SENDS / (LOSS_MEMORY_SENDS + sends)
        self.tried = self.tried * kept + sends
        self.lost = self.lost * kept + sends * min(1, max(-1, ack.loss_since(self.latest)))
        return 0
