# When a connection's datagrams leave, at the congestion controller's rate and within its window.
#
# Departures are planned a few milliseconds ahead, and the adapter keeps to them. The controller
# is in Python, so its figures are kept here, and it hears of an ACK after the answer has left.

cdef double AHEAD = 0.008  # seconds; rides out a busy event loop, and bounds control's wait
cdef double FAST_AHEAD = 0.02  # fast links make busier hosts
cdef double FAST_BANDWIDTH = 5e6  # bytes a second, from which a link counts as fast
cdef double REFILL_AT = 0.7  # the plan is topped up when this share of it is left
cdef double SEND_SECONDS = 1.4e-4  # one send at 1 Gbit/s then fits a queue of 30 kB
cdef double SLOW_SEND_SECONDS = 1e-3  # slower links can afford longer sends,
cdef double SLOW_SEND_BYTES = 8192  # up to this size,
cdef double LONE_SEND_BYTES = 16384  # or this one for a short burst on an idle link
cdef double LARGEST_SEND = 65000  # GSO's limit
cdef double UNPACED_BANDWIDTH = 2e8  # above 200 MB/s we are CPU-bound, so pacing is off
cdef double MOST_PACKETS = 1e9  # keeps a count within its type
cdef double IDLE_ACK_SECONDS = 0.1  # between ACKs for a controller that has never had packets


@cython.final
cdef class Pacer:
    cdef object controller
    cdef InFlight in_flight
    cdef tuple unheard  # the arguments of `on_ack`, until the controller has had them
    cdef bint congested
    cdef double bandwidth, rate, ahead, window
    cdef ptrdiff_t window_for  # the size of the packets that `window` is for
    cdef double last_at, free_at, noted_at, held_until
    cdef int64_t control_bytes

    def __cinit__(self, controller):
        self.controller, self.in_flight = controller, InFlight()
        self.last_at = self.free_at = self.noted_at = self.held_until = -INFINITY
        self.consult()

    cdef int consult(self) except -1:
        self.bandwidth, self.rate = self.controller.bandwidth, self.controller.pacing_rate
        self.congested = self.controller.congested
        self.ahead = FAST_AHEAD if self.bandwidth > FAST_BANDWIDTH else AHEAD
        if self.window_for:
            self.window = self.controller.window(self.window_for, self.ahead)
        return 0

    cdef int note(self, TransportAck ack, double now, machine) except -1:
        if not self.in_flight.totals.packet_sends and now < self.noted_at + IDLE_ACK_SECONDS:
            return 0  # the next one's counts include this one's
        self.noted_at = now
        if self.unheard is None:
            machine.afterwards.append(self.catch_up)
        self.catch_up()
        self.unheard = ack, self.in_flight.totals.sent, self.in_flight.covers_packets, now
        return 0

    cpdef catch_up(self):
        if self.unheard is not None:
            arguments, self.unheard = self.unheard, None
            self.controller.on_ack(*arguments)
            self.consult()

    cdef int forget_loss(self) except -1:
        self.catch_up()
        self.controller.forget_loss()
        return self.consult()

    cdef void hold(self, double until) noexcept:
        self.held_until, self.last_at = until, max(self.last_at, until)

    cdef double next_at(self) noexcept:
        """When there will be room in the plan again."""
        return self.free_at - self.ahead * REFILL_AT

    cdef bint is_unpaced(self) noexcept:
        return self.bandwidth >= UNPACED_BANDWIDTH

    cdef ptrdiff_t room(self, ptrdiff_t width, double now) except -1:
        """How many packets of this size may be planned now."""
        cdef ptrdiff_t size = width + FRAMING_BYTES
        if now < self.next_at():
            return 0
        if size != self.window_for:
            self.window, self.window_for = self.controller.window(size, self.ahead), size
        cdef int64_t in_flight = self.in_flight.totals.sent - self.in_flight.latest.sent
        cdef double count = floor((self.window - in_flight) / size)
        if not self.is_unpaced():
            count = min(count, (now + self.ahead - max(now, self.free_at)) * self.rate / size + 1)
        return <ptrdiff_t>min(count, MOST_PACKETS) if count > 0 else 0

    cdef Plan plan(self, ptrdiff_t whole, ptrdiff_t width, double now) noexcept:
        """For a burst of `whole` packets, or a part of it."""
        cdef ptrdiff_t together, size = width + FRAMING_BYTES
        if self.is_unpaced():
            return Plan(max(now, self.last_at), 0, max(1, <ptrdiff_t>(LARGEST_SEND / size)))
        cdef bint is_lone = self.free_at <= now and whole * size <= LONE_SEND_BYTES
        cdef double slow = min(self.bandwidth * SLOW_SEND_SECONDS,
                               LONE_SEND_BYTES if is_lone else SLOW_SEND_BYTES)
        together = max(1, <ptrdiff_t>(max(self.bandwidth * SEND_SECONDS, slow) / size))
        return Plan(max(now, self.free_at, self.last_at), together * size / self.rate, together)

    cdef bint leave_at_once(self, ptrdiff_t count, ptrdiff_t width, double now) except -1:
        """Whether these packets would leave now, or when a hold ends, and in one send."""
        cdef Plan plan = self.plan(count, width, now)
        return (plan.at <= max(now, self.held_until) and count <= plan.together
                and count <= self.room(width, now))

    cdef plan_packets(self, int64_t first, ptrdiff_t count, ptrdiff_t whole, ptrdiff_t width,
                      double now):
        cdef Plan plan = self.plan(whole, width, now)
        cdef int64_t size = count * (width + FRAMING_BYTES)
        if not self.is_unpaced():
            # Control bytes count against the pacing rate, up to the burst's data bytes.
            self.free_at = plan.at + (size + min(self.control_bytes, size)) / self.rate
            self.control_bytes = 0
        return self.add(first, count, width, plan, True, False)

    cdef plan_control(self, int64_t first, ptrdiff_t count, ptrdiff_t width, double now,
                      bint joins):
        """Control waits for neither the window nor the rate. It delays the next packets instead."""
        if now < self.free_at:
            self.control_bytes += count * (width + FRAMING_BYTES)
        return self.add(first, count, width, Plan(max(now, self.last_at), 0, 1), False, joins)

    cdef add(self, int64_t first, ptrdiff_t count, ptrdiff_t width, Plan plan, bint are_packets,
             bint joins):
        self.last_at = plan.at + (count - 1) // plan.together * plan.gap
        late = self.in_flight.add(first, count, width, plan, self.rate, are_packets)
        return new_tuple(Pace, (plan.at, plan.gap, plan.together, late, joins))
