# cython: auto_pickle=False, binding=False
"""The coded packets' way through the phy: into their blocks' queues, and from there into slots."""

from collections import deque

cimport cython
from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.math cimport INFINITY
from libc.stdint cimport int64_t, uint8_t, uint32_t
from libc.string cimport memcmp, memcpy, memset

from ncmad.coding._numbers cimport big_endian
from ncmad.protocol.wire._burst cimport Rows, row_at, rows_of, store

from ncmad.protocol.wire.blocks import PACKET_NUMBERS, Ask

cdef enum:
    BLOCK_BYTES = 4
    NUMBER_BYTES = 4
    RUN_BYTES = 12

cdef int64_t MOST_PLANNED = 1 << 48  # a peer's plan may be any number; sums must not overflow


@cython.final
cdef class Burst:
    """Packets that came together. Each row is a packet's number and its payload."""

    cdef bytes rows
    cdef const uint8_t *next
    cdef ptrdiff_t count, width
    cdef double arrived


@cython.final
cdef class BlockQueue:
    cdef readonly object number, length
    cdef readonly uint32_t label
    cdef readonly double opened_at
    cdef readonly int64_t k, planned, owed, reserve, sent, stock, outstanding
    cdef public int64_t outputs
    cdef int64_t asked, credit
    cdef object bursts

    def __init__(self, announcement, uint32_t label, int64_t reserve, double now):
        self.number, self.label, self.k = announcement.block, label, announcement.code.k
        self.length, self.opened_at, self.bursts = announcement.length, now, deque()
        self.plan(announcement.planned, reserve)
        self.credit = self.outstanding = announcement.count
        self.asked = announcement.first + self.credit

    @property
    def ready_at(self):
        return (<Burst>self.bursts[0]).arrived

    @property
    def next_burst(self):
        return (<Burst>self.bursts[0]).count

    @property
    def lost(self):
        return max(0, self.credit - self.outstanding)

    cpdef plan(self, int64_t planned, int64_t reserve):
        self.planned, self.reserve = min(planned, MOST_PLANNED), reserve
        self.owed, self.outputs = max(0, self.planned - self.sent), 0

    def ask(self, int64_t count):
        if self.asked >= PACKET_NUMBERS:
            if self.outstanding:
                return None
            self.asked = 0
        self.asked, self.credit = self.asked + count, self.credit + count
        self.outstanding += count
        return Ask(self.number, self.asked - count, count)

    cpdef settle(self, int64_t until):
        self.outstanding = max(0, min(self.outstanding, self.asked - until))

    def has_settled(self, int64_t until):
        return self.asked - self.outstanding >= until

    cdef put(self, const uint8_t *rows, ptrdiff_t stride, ptrdiff_t count, ptrdiff_t width,
             double arrived):
        """Keeps no more packets than were asked for."""
        cdef ptrdiff_t row
        count = min(count, self.credit)
        if count <= 0:
            return
        cdef Burst burst = Burst.__new__(Burst)
        burst.rows = PyBytes_FromStringAndSize(NULL, count * width)
        cdef uint8_t *copy = <uint8_t *>PyBytes_AS_STRING(burst.rows)
        for row in range(count):
            memcpy(copy + row * width, rows + row * stride, width)
        burst.next, burst.count, burst.width, burst.arrived = copy, count, width, arrived
        self.bursts.append(burst)
        self.stock, self.credit = self.stock + count, self.credit - count
        self.settle(big_endian(copy + (count - 1) * width, NUMBER_BYTES) + 1)

    cdef ptrdiff_t take(self, ptrdiff_t most, uint8_t *into, ptrdiff_t size, ptrdiff_t at,
                        bytearray runs) except -1:
        """Moves payloads of one burst to the slots from `at` on. Returns how many."""
        cdef Burst burst = self.bursts[0]
        cdef ptrdiff_t row, first = 0, count = min(most, burst.count), width = burst.width
        cdef const uint8_t *rows = burst.next
        cdef uint8_t[RUN_BYTES] run
        if width != NUMBER_BYTES + size:
            raise ValueError("the packets do not have the size of the slots")
        for row in range(1, count + 1):
            memcpy(into + (at + row - 1) * size, rows + (row - 1) * width + NUMBER_BYTES, size)
            if row == count or (big_endian(rows + row * width, NUMBER_BYTES)
                                != big_endian(rows + (row - 1) * width, NUMBER_BYTES) + 1):
                store(run, 4, self.label)
                memcpy(run + 4, rows + first * width, NUMBER_BYTES)
                store(run + 8, 2, at + first)
                store(run + 10, 2, row - first)
                runs += run[:RUN_BYTES]
                first = row
        burst.next, burst.count = rows + count * width, burst.count - count
        if not burst.count:
            self.bursts.popleft()
        self.sent, self.stock = self.sent + count, self.stock - count
        self.owed = max(0, self.owed - count)
        return count


cdef class BlockQueues:
    cdef readonly dict blocks
    cdef int64_t most_packets

    def __init__(self, int64_t most_packets):
        self.blocks, self.most_packets = {}, most_packets

    def available(self, bint in_order=True):
        cdef BlockQueue block
        cdef int64_t count = 0
        for block in self.blocks.values():
            count += min(block.stock, block.owed)
            if in_order and block.stock < block.owed:
                break
        return count

    @property
    def is_expecting(self):
        cdef BlockQueue block
        for block in self.blocks.values():
            if block.stock < block.owed and block.outstanding:
                return True
        return False

    @property
    def is_owed(self):
        cdef BlockQueue block
        for block in self.blocks.values():
            if block.owed:
                return True
        return False

    @property
    def has_unplanned_block(self):
        cdef BlockQueue block
        for block in self.blocks.values():
            if not (block.planned or block.sent):
                return True
        return False

    cpdef BlockQueue next_block(self, bint with_spare):
        cdef BlockQueue block, spare = None
        for block in self.blocks.values():
            if block.stock and block.owed:
                return block
            if with_spare and block.stock and (
                    spare is None or block.sent - block.planned < spare.sent - spare.planned):
                spare = block
        return spare

    def store(self, bodies, double arrived):
        cdef Rows rows = rows_of(bodies, BLOCK_BYTES + NUMBER_BYTES + 1, False)
        cdef BlockQueue block, each
        cdef ptrdiff_t row, start = 0
        cdef int64_t expected, room
        cdef bint has_lost = False
        strays = []
        for row in range(1, rows.count + 1):
            if row < rows.count and not memcmp(row_at(rows, start), row_at(rows, row), BLOCK_BYTES):
                continue
            number = big_endian(row_at(rows, start), BLOCK_BYTES)
            block = self.blocks.get(number)
            if block is None:
                strays.append((number, bodies[start:row]))
            else:
                expected, room = block.stock + block.outstanding, self.most_packets
                for each in self.blocks.values():
                    room -= each.stock
                block.put(row_at(rows, start) + BLOCK_BYTES, rows.stride, min(row - start, room),
                          rows.width - BLOCK_BYTES, arrived)
                has_lost |= block.stock + block.outstanding < expected
            start = row
        return has_lost, strays


@cython.final
cdef class SlotTable:
    cdef Py_buffer view
    cdef ptrdiff_t senders, slots, size
    cdef object start, first_slot
    cdef readonly bytearray runs, present
    cdef readonly ptrdiff_t sent

    def __cinit__(self, packets, start, first_slot):
        PyObject_GetBuffer(packets, &self.view, PyBUF_C_CONTIGUOUS | PyBUF_WRITABLE)
        if self.view.ndim != 3 or self.view.itemsize != 1:
            raise ValueError("the packets must be bytes, by sender and slot")
        self.senders, self.slots = self.view.shape[0], self.view.shape[1]
        self.size, self.start, self.first_slot = self.view.shape[2], start, first_slot
        self.runs, self.present = bytearray(), bytearray(self.senders * self.slots)

    def __dealloc__(self):
        PyBuffer_Release(&self.view)

    def take(self, BlockQueues queue not None, ptrdiff_t row, ptrdiff_t at, ptrdiff_t until,
             bint with_spare):
        cdef ptrdiff_t taken, end = at
        cdef double ready_at, placed_at = -INFINITY
        cdef BlockQueue block
        if not (0 <= row < self.senders and 0 <= at and until <= self.slots):
            raise ValueError("a place outside the table")
        cdef uint8_t *into = <uint8_t *>self.view.buf + row * self.slots * self.size
        while at < until and (block := queue.next_block(with_spare)) is not None:
            ready_at = (<Burst>block.bursts[0]).arrived
            if ready_at > placed_at:
                at, placed_at = max(at, self.first_slot(ready_at) - self.start), ready_at
                if at >= until:
                    break
            taken = block.take(min(max(block.owed, 1), until - at), into, self.size, at, self.runs)
            memset(<char *>self.present + row * self.slots + at, 1, taken)
            at += taken
            self.sent, end = self.sent + taken, at
        return end


def count_present(present):
    cdef Rows flags = rows_of(present, 0, False)
    cdef ptrdiff_t sender, slot, count, used = 0
    counts = []
    for sender in range(flags.count):
        count = 0
        for slot in range(flags.width):
            count += row_at(flags, sender)[slot]
        counts.append(count)
    for slot in range(flags.width):
        for sender in range(flags.count):
            if row_at(flags, sender)[slot]:
                used += 1
                break
    return counts, used
