# A connection with the feature "pacing": packets wait for the congestion controller, and control
# messages pass them, arrive in order, and are never lost.
#
# Control that would leave at the same moment as packets follows them in the same send, unless the
# link is lossy. That spares a system call here and a wake-up at the peer.

cdef double LAZY_DELAY = 0.012  # seconds that a transport ACK waits for a message to travel with
cdef double ACK_DELAY = 0.002  # the same, when the sender may be waiting for it
cdef double RESIDUAL_LOSS = 0.003  # a bundle goes in so many copies that all are lost this seldom
cdef double BUSY_MEMORY = 0.25  # seconds over which the share of time with a backlog is averaged
cdef double SATURATED = 0.8  # from this share on, the link is what limits the sender
cdef double PROBE_BACK_OFF = 1.5  # of the timeout, for each probe that gets no answer
cdef double SHORTEST_RTT_PERIOD = 0.25  # seconds; a longer path shows within two of these

cdef enum:
    SHORTEST_TRAIN = 12  # packets that may have filled the sender's window;
    LONG_TRAIN = 150  # this many show that it is wide
    MOST_COPIES = 5  # enough for a loss of 30%
    SHORTEST_RTT_SAMPLES = 8  # a quiet connection's periods are longer, to see past a busy host


@cython.final
@cython.no_gc
cdef class Queued:
    """A burst, or else a control message that must not pass the packets before it."""

    cdef object datagrams, message
    cdef int kind
    cdef ptrdiff_t count, width
    cdef double since
    cdef bint only_after_loss


cdef inline int64_t microseconds(double seconds) noexcept:
    return <int64_t>rint(min(seconds * 1e6, 9e18)) if seconds > 0 else 0


@cython.final
cdef class PacedConnection(Connection):
    cdef Pacer pacer
    cdef ReliableControl control
    cdef RoundTrip round_trip
    cdef WindowedMin shortest
    cdef Widths widths
    cdef object joiner
    cdef list queue
    cdef int64_t highest, received, train, probes
    cdef double now, arrived, news_at, ack_at, flush_at, busy
    cdef bint streams, urgent, backlogged, awaiting
    cdef ptrdiff_t open_width  # of the packets just transmitted, if a bundle can end their send
    cdef int64_t joined  # the sequence number of the latest bundle that did

    def __init__(self, machine, peer, transcript, initiated, now, features):
        Connection.__init__(self, machine, peer, transcript, initiated, now, features)
        self.pacer, self.control, self.round_trip = Pacer(bbr.Bbr()), ReliableControl(), RoundTrip()
        self.shortest = WindowedMin(SHORTEST_RTT_PERIOD, SHORTEST_RTT_SAMPLES)
        self.widths, self.joiner, self.queue = Widths(), fragments.Joiner(), []
        self.now = self.arrived = self.news_at = self.flush_at = now
        self.ack_at, self.streams = INFINITY, self.abilities.streams

    @property
    def limit(self):
        if not self.pacer.congested or self.widths.is_suspect():
            return NO_LIMIT
        return congestion.LinkLimit(round(self.pacer.bandwidth), self.busy > SATURATED)

    @property
    def shortest_round_trip(self):
        return self.shortest.value if self.shortest.value < INFINITY else 0

    @property
    def fitting_size(self):
        hole = self.widths.black_hole
        return 0 if hole is None else hole.fitting_size(self.trailer_bytes)

    @property
    def carries_packets(self):
        hole = self.widths.black_hole
        return self.widths.has_carried and (hole is None or not hole.lost)

    def queue_delay(self, double now):
        cdef Queued each
        for each in self.queue:
            if each.count:
                return now - each.since
        return 0

    def send(self, message):
        self.add_message(message)
        self.flush_at, self.urgent = -INFINITY, True

    def send_after_packets(self, message, bint only_after_loss=False):
        cdef Queued sequel = Queued.__new__(Queued)
        sequel.message, sequel.only_after_loss = message, only_after_loss
        self.queue.append(sequel)
        self.flush_at = -INFINITY
        self.closed |= len(self.queue) > MAX_UNTAKEN_MESSAGES

    def send_burst(self, int kind, datagrams, double now):
        cdef Rows rows = rows_of(datagrams, HEADER_BYTES + self.trailer_bytes, True)
        cdef Queued burst = Queued.__new__(Queued)
        if self.queued_bytes > MAX_QUEUED_BYTES or len(self.queue) > MAX_UNTAKEN_MESSAGES:
            drop(self.machine, "send_queue", rows.count)
        elif rows.count:
            burst.kind, burst.datagrams, burst.since = kind, datagrams, now
            burst.count, burst.width = rows.count, rows.width
            self.queue.append(burst)
            self.queued_bytes += rows.count * rows.width
            self.flush_at = -INFINITY

    def close(self, reason=""):
        if not self.closed:
            self.send_control(self.now)
            self.send_copies(messages.Bye(reason), max(2, self.copies()), self.now)
        self.closed = True

    def hold(self, double until):
        self.pacer.hold(until)

    cpdef double flush(self, double now) except? -1:
        if self.closed:
            return INFINITY
        if now >= self.flush_at:
            self.flush_at = self.send_due(now)
        return self.flush_at

    cdef int add_message(self, message) except -1:
        cdef bytes data = encode(message)
        if self.streams and len(data) > BASE_ROOM:
            for part in fragments.split(data):
                self.control.add(part, True)
        else:
            self.control.add(data, False)
        self.closed |= len(self.control.untaken) > MAX_UNTAKEN_MESSAGES
        return 0

    cdef int copies(self) noexcept:
        cdef double loss = self.pacer.in_flight.loss()
        if loss <= RESIDUAL_LOSS:
            return 1
        return min(<int>ceil(log(RESIDUAL_LOSS) / log(min(loss, 0.9))), <int>MOST_COPIES)

    cdef int send_copies(self, message, int copies, double now) except -1:
        cdef bytes body = encode(message)
        cdef ptrdiff_t width = HEADER_BYTES + len(body) + self.trailer_bytes
        cdef bint joins = copies == 1 and width <= self.open_width
        self.open_width = 0
        if joins:
            self.joined = self.sequence
        pace = self.pacer.plan_control(self.sequence, copies, width, now, joins)
        return self.transmit(CONTROL, datagrams_of(body, copies, self.trailer_bytes), pace)

    cdef int send_bundle(self, double now, bint probe) except -1:
        cdef int copies = self.copies() if self.control.has_news() or probe else 1
        cdef tuple chosen = (0, [])
        if self.control.has_news():
            chosen = self.control.next_bundle(
                self.sequence + copies - 1, copies > 1, self.widths.control())
        self.send_copies(self.bundle(chosen[0], chosen[1], probe or copies > 1, now), copies, now)
        self.ack_at, self.train = INFINITY, 0
        return 0

    cdef int send_mtu_probe(self, ptrdiff_t width, double now) except -1:
        # Measured with this much padding, whose length then takes as many bytes as it will.
        bundle = replace(self.bundle(0, [], True, now), padding=bytes(width))
        excess = HEADER_BYTES + len(encode(bundle)) + self.trailer_bytes - width
        probe = replace(bundle, padding=bytes(width - excess))
        return self.send_copies(probe, mtu.PROBE_COPIES, now)

    cdef bundle(self, first, carried, bint probe, double now):
        arrived = microseconds(self.arrived - self.created)
        held = microseconds(max(now, self.pacer.last_at) - self.arrived)
        return Bundle(self.control.taken, self.highest, self.received, arrived, first, carried,
                      probe, held)

    cdef int send_control(self, double now) except -1:
        while self.control.has_news():
            self.send_bundle(now, False)
        self.urgent = False
        return 0

    cdef double send_due(self, double now) except? -1:
        self.busy += (self.backlogged - self.busy) * min(1, (now - self.now) / BUSY_MEMORY)
        self.now = now
        if not self.awaiting:
            self.news_at = now
        self.urgent |= self.control.wants_resend() or now >= self.ack_at
        if self.urgent and not self.can_follow_packets(now):
            self.send_control(now)
        self.release(now)
        cdef double release_at = self.pacer.next_at() if self.queue else INFINITY
        self.awaiting = len(self.control.untaken) > 0 or release_at <= now
        if now >= self.probe_at():
            self.control.suspect_loss()
            self.send_bundle(now, True)
            self.news_at, self.probes = now, self.probes + 1
        elif now >= self.ack_at:
            self.send_bundle(now, False)
        self.open_width = 0
        if self.widths.black_hole is not None:
            if width := self.widths.black_hole.take_probe(self.sequence):
                self.send_mtu_probe(width, now)
        self.backlogged = len(self.queue) > 0 or self.pacer.last_at > now
        return min(self.ack_at, self.probe_at(), release_at if release_at > now else INFINITY)

    cdef double probe_at(self) noexcept:
        """The only timer: for when the last datagram of all, or its ACK, was lost."""
        if not self.awaiting:
            return INFINITY
        cdef double delay = ACK_DELAY if self.copies() > 1 else LAZY_DELAY
        cdef double pause = self.round_trip.high + 2 * delay, backed_off = pause
        if self.probes:
            backed_off *= pow(PROBE_BACK_OFF, min(self.probes, 20))
        return self.news_at + max(pause, min(backed_off, HEARTBEAT))

    cdef bint may_join(self) except -1:
        return self.streams and self.copies() == 1 and self.widths.black_hole is None

    cdef bint can_follow_packets(self, double now) except -1:
        """Whether the unsent messages lose no time if they end the send of the next packets."""
        if not self.queue or not self.may_join() or self.control.wants_resend():
            return False
        cdef Queued burst = <Queued>self.queue[0]
        return (burst.count > 0 and burst.kind != RETURN and not self.is_stale(burst, now)
                and self.control.fits(burst.width)
                and self.pacer.leave_at_once(burst.count, burst.width, now))

    cdef bint is_stale(self, Queued burst, double now) noexcept:
        return now - burst.since > MAX_PACING_SECONDS + 2 * self.round_trip.mean

    cdef int release(self, double now) except -1:
        cdef Queued first
        while self.queue:
            first = <Queued>self.queue[0]
            if not first.count:
                self.release_message(first, now)
            elif not self.release_packets(first, now):
                return self.send_control(now) if self.urgent else 0
            if not first.count:
                del self.queue[0]
            if first.count or not self.queue or (<Queued>self.queue[0]).count:
                self.end_send(now)
        return 0

    cdef int release_message(self, Queued sequel, double now) except -1:
        self.add_message(sequel.message)
        if sequel.only_after_loss and self.copies() == 1:
            self.owe_ack(True, now)
        elif self.may_join():
            self.urgent = True  # it shares a bundle with the messages right behind it
        else:
            self.send_control(now)
        return 0

    cdef bint release_packets(self, Queued burst, double now) except -1:
        """Takes what it can from the burst, and says whether that was any."""
        cdef ptrdiff_t count = burst.count
        if not self.pacer.leave_at_once(count, burst.width, now):
            self.pacer.catch_up()
        if self.is_stale(burst, now):
            # The link has slowed down. Others may be waiting for these, and any others will do.
            drop(self.machine, "slow_link", count)
        elif count := min(count, self.pacer.room(burst.width, now)):
            datagrams = burst.datagrams
            if count < burst.count:
                datagrams, burst.datagrams = datagrams[:count], datagrams[count:]
            if burst.kind == CODED or burst.kind == OUTPUT:
                self.widths.packet = burst.width
            pace = self.pacer.plan_packets(self.sequence, count, burst.count, burst.width, now)
            self.transmit(burst.kind, datagrams, pace)
            self.open_width = burst.width if self.may_join() else 0
        self.queued_bytes -= count * burst.width
        burst.count -= count
        return count > 0

    cdef int end_send(self, double now) except -1:
        """Sends the control that is due, or that can travel with packets which leave now."""
        if self.urgent:
            self.send_control(now)
        if self.ack_at < INFINITY and self.pacer.last_at <= now:
            if self.open_width and self.control.fits(self.open_width):
                self.send_bundle(now, False)
        return 0

    cdef int note(self, Rows rows, double now) except -1:
        cdef double arrived = now - <double>self.machine.waited
        cdef uint64_t sequence = big_endian(row_at(rows, rows.count - 1) + PREFIX_BYTES, 8)
        self.flush_at = -INFINITY
        if self.train >= SHORTEST_TRAIN and arrived > self.arrived + ACK_DELAY:
            self.send_bundle(now, False)  # so that a busy receiver still shows each train's delay
        self.widths.peer = max(self.widths.peer, rows.width)
        self.received += rows.count * (rows.width + FRAMING_BYTES)
        if <uint64_t>self.highest < sequence <= <uint64_t>INT64_MAX:
            if <int64_t>sequence - self.highest > rows.count:  # the gap may have held a message
                self.owe_ack(False, now)
            self.highest, self.arrived = sequence, arrived
        return 0

    cdef void note_packets(self, ptrdiff_t count, double now) noexcept:
        self.train += count
        self.owe_ack(not SHORTEST_TRAIN <= self.train < LONG_TRAIN, now)

    cdef list unwrap(self, list arrived, double now):
        cdef list whole = []
        for item in arrived:
            if type(item) is not Bundle:
                whole.append(item)
                continue
            if item.probe or item.messages:
                self.owe_ack(not item.probe, now)
            if not self.take_ack(item, now):
                drop(self.machine, "protocol", 1)
                continue
            for data in self.control.take(item.first, item.messages):
                message = parse(self.machine, data)
                if type(message) is Fragment:
                    whole.extend(self.joiner.join((message,), self.machine.drops))
                elif message is not None:
                    whole.append(message)
        return whole

    cdef bint take_ack(self, bundle, double now) except -1:
        """Returns false for an ACK of a datagram or a message that was never sent."""
        cdef InFlight in_flight = self.pacer.in_flight
        cdef int64_t highest = bundle.highest
        cdef double seconds, held
        if in_flight.is_news(highest):
            if highest >= self.sequence:
                return False
            ack = in_flight.acknowledge(
                highest, bundle.received, <double>bundle.arrived / 1e6, self.widths.packet)
            self.pacer.note(ack, now, self.machine)
            self.news_at, self.probes = now, 0
            seconds, held = now - ack.departed, <double>bundle.held / 1e6
            self.shortest.update(max(0, seconds - held - <double>self.machine.waited), now)
            # A delayed ACK on an idle connection is not an RTT sample.
            if self.awaiting or held < LAZY_DELAY:
                self.round_trip.sample(seconds - min(held, LAZY_DELAY))
            self.widths.confirm(self.pacer, now)
        # No gap shows the loss of a bundle that ended a send, but it would have come by now.
        if highest == self.joined - 1 and <double>bundle.held / 1e6 >= ACK_DELAY:
            highest += 1
        return self.control.confirm(bundle.taken, highest)

    cdef void owe_ack(self, bint lazily, double now) noexcept:
        self.ack_at = min(self.ack_at, now + (LAZY_DELAY if lazily else ACK_DELAY))
