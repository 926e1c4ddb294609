# One connection: numbered datagrams with a tag or a checksum, each delivered at most once.

cdef datagrams_of(bytes body, ptrdiff_t copies, ptrdiff_t trailer_bytes):
    """Their headers and trailers are still to be written."""
    datagrams = empty((copies, HEADER_BYTES + len(body) + trailer_bytes), BYTE)
    cdef Rows rows = rows_of(datagrams, 0, True)
    cdef ptrdiff_t row
    for row in range(copies):
        memcpy(row_at(rows, row) + HEADER_BYTES, <const char *>body, len(body))
    return datagrams


def single(bytes header not None, message, protection):
    datagram = datagrams_of(encode(message), 1, protection.size)
    stamp(datagram, header[:PREFIX_BYTES], int.from_bytes(header[PREFIX_BYTES:]))
    protection.close(datagram)
    return datagram


def flush_all(dict connections not None, double now):
    cdef Connection connection
    cdef double deadline = INFINITY
    for connection in connections.values():
        deadline = min(deadline, connection.flush(now))
    return deadline


cdef class Connection:
    cdef readonly object peer, features, abilities, id
    cdef readonly double created, heard
    cdef readonly ptrdiff_t trailer_bytes, queued_bytes
    cdef readonly int64_t sequence
    cdef readonly bint answered
    cdef public bint closed
    cdef object machine, sending, receiving, replays, body_columns
    cdef list prefixes
    cdef bint takes_returns

    def __init__(self, machine, peer, transcript, initiated, now, features=()):
        self.machine, self.peer, self.features = machine, peer, features
        self.abilities = known.abilities(features)
        self.id = hashlib.sha256(transcript).digest()[:4]
        key = machine.key
        self.sending = protection_for(key, b"dialler" if initiated else b"listener", transcript)
        self.receiving = protection_for(key, b"listener" if initiated else b"dialler", transcript)
        self.prefixes = [wire.prefix(kind, key is not None, self.id) for kind in wire.DatagramKind]
        self.sequence, self.trailer_bytes = 1, self.sending.size
        self.body_columns = slice(None), slice(HEADER_BYTES, -self.trailer_bytes)
        self.replays = _frames.ReplayWindow()
        self.created = self.heard = now
        self.takes_returns = initiated and self.abilities.carries_ip

    def is_dead(self, double now):
        return self.closed or self.is_silent(now)

    cpdef bint is_silent(self, double now):
        return now - self.heard > DEAD_AFTER

    @property
    def limit(self):
        return NO_LIMIT

    @property
    def shortest_round_trip(self):
        return 0

    @property
    def fitting_size(self):
        return 0

    @property
    def carries_packets(self):
        return False

    def queue_delay(self, now):
        return 0

    def send(self, message):
        self.transmit(CONTROL, datagrams_of(encode(message), 1, self.trailer_bytes), None)

    def send_after_packets(self, message, only_after_loss=False):
        self.send(message)

    def refuse(self, reason):
        self.send(messages.Bye(shorten(reason), True))

    def close(self, reason=""):
        if not self.closed:
            self.send(messages.Bye(reason))
        self.closed = True

    def blank(self, count, ptrdiff_t body):
        datagrams = new_table(count, HEADER_BYTES + body + self.trailer_bytes)
        return datagrams, datagrams[self.body_columns]

    def send_burst(self, int kind, datagrams, now):
        if len(datagrams):
            self.transmit(kind, datagrams, None)

    def send_back(self, bodies, now):
        for body in bodies:
            self.send_burst(RETURN, datagrams_of(bytes(body), 1, self.trailer_bytes), now)

    @cython.final
    @cython.boundscheck(True)
    cdef int transmit(self, int kind, datagrams, pace) except -1:
        cdef ptrdiff_t count = len(datagrams)
        stamp(datagrams, self.prefixes[kind], self.sequence)
        self.sequence += count
        self.sending.close(datagrams)
        self.machine.transmits.append(new_tuple(Transmit, (self.peer, datagrams, pace)))
        if kind == CODED:
            self.machine.packets_sent += count
        return 0

    def hold(self, double until):
        pass

    cpdef double flush(self, double now) except? -1:
        return INFINITY

    cpdef list open(self, int kind, datagrams, double now):
        datagrams = genuine(self.machine, self.receiving, datagrams)
        cdef list repeats = self.replays.repeats(datagrams, PREFIX_BYTES)
        if repeats:
            datagrams = without(self.machine, datagrams, repeats, "replay")
        cdef Rows rows = rows_of(datagrams, HEADER_BYTES + self.trailer_bytes, False)
        if not rows.count:
            return []
        self.heard, self.answered = now, True
        self.note(rows, now)
        if kind == CONTROL:
            return self.unwrap(messages_in(self.machine, datagrams, self.trailer_bytes), now)
        if (kind == RETURN) != self.takes_returns:
            drop(self.machine, "protocol", rows.count)
            return []
        self.note_packets(rows.count, now)
        return [datagrams[self.body_columns]]

    cdef int note(self, Rows rows, double now) except -1:
        """These are genuine and new."""
        return 0

    cdef void note_packets(self, ptrdiff_t count, double now) noexcept:
        pass

    cdef list unwrap(self, list arrived, double now):
        return arrived
