# cython: auto_pickle=False, binding=False
"""Per-datagram loops over a burst: headers, checksums and the replay window."""

from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

from ncmad.coding._numbers cimport big_endian
from ncmad.processor._sets cimport set_named, set_t
from ncmad.protocol.wire._burst cimport Rows, row_at, rows_of, store

cdef extern from "crc32c.h" nogil:
    enum: LANES
    ctypedef void (*crc_t)(uint32_t *, const uint8_t **, ptrdiff_t) noexcept nogil
    void crc_prepare()
    crc_t crc_for(set_t set)
    void crc_rows(crc_t crc, const uint8_t *table, ptrdiff_t stride, ptrdiff_t count,
                  ptrdiff_t length, uint32_t *results)

cdef enum:
    COUNTER_BYTES = 8
    CRC_BYTES = 4
    WINDOW = 16384

crc_prepare()


def stamp(table, bytes prefix not None, uint64_t first):
    cdef ptrdiff_t row, size = len(prefix)
    cdef Rows rows = rows_of(table, size + COUNTER_BYTES, True)
    for row in range(rows.count):
        memcpy(row_at(rows, row), <const char *>prefix, size)
        store(row_at(rows, row) + size, COUNTER_BYTES, first + row)


cdef inline uint32_t checksum(crc_t crc, Rows rows, ptrdiff_t row, uint32_t *crcs) noexcept nogil:
    """For rows in order: `crcs` keeps those of the group that is worked out together."""
    if not row % LANES:
        crc_rows(crc, row_at(rows, row), rows.stride, min(<ptrdiff_t>LANES, rows.count - row),
                 rows.width - CRC_BYTES, crcs)
    return crcs[row % LANES]


cdef class Crc32c:
    size = CRC_BYTES
    cdef crc_t crc

    def __cinit__(self, str kernel):
        self.crc = crc_for(set_named(kernel))

    def close(self, datagrams):
        cdef Rows rows = rows_of(datagrams, CRC_BYTES, True)
        cdef uint32_t[LANES] crcs
        cdef ptrdiff_t row
        for row in range(rows.count):
            store(row_at(rows, row) + rows.width - CRC_BYTES, CRC_BYTES,
                  checksum(self.crc, rows, row, crcs))

    def open(self, datagrams):
        cdef Rows rows = rows_of(datagrams, CRC_BYTES, False)
        cdef uint32_t[LANES] crcs
        cdef ptrdiff_t row
        return [row for row in range(rows.count)
                if big_endian(row_at(rows, row) + rows.width - CRC_BYTES, CRC_BYTES)
                != checksum(self.crc, rows, row, crcs)]


cdef class ReplayWindow:
    # The highest sequence number seen in each residue class: a repeat is never above it.
    cdef uint64_t highest[WINDOW]

    def repeats(self, table, unsigned int offset):
        cdef Rows rows = rows_of(table, <ptrdiff_t>offset + COUNTER_BYTES, False)
        cdef ptrdiff_t row
        cdef uint64_t sequence
        repeated = []
        for row in range(rows.count):
            sequence = big_endian(row_at(rows, row) + offset, COUNTER_BYTES)
            if sequence > self.highest[sequence % WINDOW]:
                self.highest[sequence % WINDOW] = sequence
            else:
                repeated.append(row)
        return repeated


def scatter(table, uint64_t first, into, arrived):
    """Copies the payloads whose labels count from `first`. Returns how many, and where they end."""
    cdef Rows rows = rows_of(table, COUNTER_BYTES + 1, False), places = rows_of(into, 0, True)
    cdef Rows flags = rows_of(arrived[:, None], 1, True)
    cdef ptrdiff_t row, kept = 0
    cdef uint64_t place, end = 0
    if places.width != rows.width - COUNTER_BYTES or places.count != flags.count:
        return 0, 0
    with nogil:
        for row in range(rows.count):
            place = big_endian(row_at(rows, row), COUNTER_BYTES) - first
            if place < <uint64_t>places.count:
                memcpy(row_at(places, place), row_at(rows, row) + COUNTER_BYTES, places.width)
                row_at(flags, place)[0], kept, end = 1, kept + 1, max(end, place + 1)
    return kept, end


def label_outputs(bodies, uint64_t first_slot, numbers, columns):
    cdef Rows matrix = rows_of(columns, 0, False)
    cdef Rows rows = rows_of(bodies, COUNTER_BYTES + matrix.width, True)
    cdef list slots = numbers.tolist()
    cdef ptrdiff_t row
    if not rows.count == matrix.count == len(slots):
        raise ValueError("each output packet needs one number and one column")
    for row in range(rows.count):
        store(row_at(rows, row), COUNTER_BYTES, first_slot + <uint64_t>slots[row])
        memcpy(row_at(rows, row) + COUNTER_BYTES, row_at(matrix, row), matrix.width)
