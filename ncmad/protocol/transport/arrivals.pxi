# Sorts what arrives by kind and connection, and drops what is not ours or not genuine.

cdef ptrdiff_t SHORTEST = HEADER_BYTES + 5
cdef ptrdiff_t KIND_BYTES = 4  # of the prefix; the rest names the connection
cdef dict PLAIN_KINDS = {wire.prefix(kind, False, b""): kind for kind in wire.DatagramKind}
cdef dict ENCRYPTED_KINDS = {wire.prefix(kind, True, b""): kind for kind in wire.DatagramKind}


cdef int drop(machine, str reason, ptrdiff_t count) except -1:
    machine.drops[reason] += count
    return 0


cpdef list sort_burst(machine, datagrams):
    cdef Rows rows = rows_of(datagrams, 0, False)
    cdef ptrdiff_t row, start = 0
    cdef uint8_t *prefix
    cdef list found = []
    if rows.width < SHORTEST:
        drop(machine, "malformed", rows.count)
        return found
    cdef bint has_key = machine.key is not None
    for row in range(1, rows.count + 1):
        prefix = row_at(rows, start)
        if row < rows.count and not memcmp(row_at(rows, row), prefix, PREFIX_BYTES):
            continue
        head = prefix[:KIND_BYTES]
        kind = (ENCRYPTED_KINDS if has_key else PLAIN_KINDS).get(head)
        if kind is None:
            drop(machine, why_foreign(head), row - start)
        else:
            run = datagrams if row - start == rows.count else datagrams[start:row]
            found.append((kind, prefix[KIND_BYTES:PREFIX_BYTES], run))
        start = row
    return found


cdef str why_foreign(bytes head):
    if head in PLAIN_KINDS or head in ENCRYPTED_KINDS:
        return "key"
    return "version" if head[:2] == wire.MAGIC and head[2] != wire.VERSION else "malformed"


def receive(machine, dict connections not None, shake, datagrams, peer, double now):
    cdef Connection connection
    cdef list items = []
    cdef tuple found
    for found in sort_burst(machine, datagrams):
        kind, run = found[0], found[2]
        if <int>kind == HANDSHAKE:
            shake(run, peer, now)
            continue
        connection = connections.get((peer, found[1]))
        if connection is None or connection.closed:
            drop(machine, "stranger", len(run))
            continue
        for item in connection.open(kind, run, now):
            items.append((connection, item))
    return items


cdef without(machine, datagrams, list rows, str reason):
    drop(machine, reason, len(rows))
    return np.delete(datagrams, rows, 0)


cpdef genuine(machine, protection, datagrams):
    cdef list rows = protection.open(datagrams)
    if not rows:
        return datagrams
    reason = "checksum" if machine.key is None else "authentication"
    return without(machine, datagrams, rows, reason)


cpdef list messages_in(machine, datagrams, unsigned int trailer_bytes):
    cdef Rows rows = rows_of(datagrams, HEADER_BYTES + trailer_bytes, False)
    cdef ptrdiff_t row
    cdef list found = []
    bodies = [row_at(rows, row)[HEADER_BYTES:rows.width - trailer_bytes]
              for row in range(rows.count)]
    for body in dict.fromkeys(bodies) if rows.count > 1 else bodies:
        if (message := parse(machine, body)) is not None:
            found.append(message)
    return found


cdef parse(machine, body):
    """The message, or None if it is malformed."""
    try:
        return decode(body)
    except errors.PeerError:
        drop(machine, "malformed", 1)
