# cython: auto_pickle=False, binding=False
"""The loop of system calls that receives bursts, and the timer that goes with it."""

cimport cython
from libc.errno cimport EAGAIN, errno
from libc.math cimport fabs
from libc.stdint cimport uint8_t
from libc.string cimport memcmp, memcpy, memset
from posix.time cimport timeval
from posix.uio cimport iovec

from ncmad.daemon._socket cimport (
    ADDRESS_BYTES, CMSG_DATA, CMSG_FIRSTHDR, CMSG_LEN, CMSG_NXTHDR, CMSG_SPACE, LEVEL_IP, LEVEL_UDP,
    ORIGIN_BYTES, SOL_SOCKET, Control, Way, cmsghdr, getpeername, msghdr, recvmsg, sockaddr,
)
from ncmad.protocol.wire._burst cimport rows_of

import numpy as np

from ncmad.protocol.wire import constants, datagrams as wire

cdef extern from "timing.h" nogil:
    double steady_seconds()
    double steady_offset()
    int c_open_timer "open_timer"()
    void c_set_timer "set_timer"(int, double)

cdef extern from "<sys/socket.h>":
    int C_SO_TIMESTAMP "SO_TIMESTAMP"

SO_TIMESTAMP = C_SO_TIMESTAMP

cdef enum:
    LARGEST_READ = 65536
    READS = 512
    LOOK_BACK = 64  # groups, so that many peers cannot make the search quadratic
    PIECE_BYTES = 768 << 10  # what is read at once stays in a core's own cache
    KIND_AT = 3  # in a datagram
    # A step of the wall clock may come just after the socket ran empty, so old timestamps can
    # outlast one such read.
    DRAINS_TO_FORGET = 2

cdef double STEP_SECONDS = 0.0005  # a smaller step is lost in the jitter; slewing moves both clocks
cdef double DEAD_AFTER = constants.DEAD_AFTER
cdef int CONTROL = wire.DatagramKind.CONTROL, ENCRYPTED = wire.ENCRYPTED
cdef object ndarray = np.ndarray, BYTE = np.dtype(np.uint8), new_tuple = tuple.__new__

cdef struct Run:
    ptrdiff_t start, stop, width
    double arrived
    Way way


def open_timer():
    return c_open_timer()


def set_timer(int timer, double seconds):
    c_set_timer(timer, seconds)


def peer_of(int socket):
    cdef uint8_t[ADDRESS_BYTES] address
    cdef unsigned int size = ADDRESS_BYTES
    if getpeername(socket, <sockaddr *>address, &size) or size > <unsigned int>ADDRESS_BYTES:
        raise OSError(errno, "the socket has no peer")
    return address[:size]


cdef ptrdiff_t read_control(msghdr *message, Way *way, double *arrived,
                            ptrdiff_t width) noexcept nogil:
    """Notes the time and the address asked, and returns the size of the burst's datagrams."""
    cdef cmsghdr *header = CMSG_FIRSTHDR(message)
    cdef uint8_t *origin
    cdef int segment
    cdef timeval stamp
    while header != NULL:
        if header.cmsg_level == LEVEL_UDP:
            memcpy(&segment, CMSG_DATA(header), sizeof(segment))
            width = segment
        elif header.cmsg_level == SOL_SOCKET:
            memcpy(&stamp, CMSG_DATA(header), sizeof(stamp))
            arrived[0] = stamp.tv_sec + stamp.tv_usec * 1e-6
        elif header.cmsg_len <= ORIGIN_BYTES:
            memcpy(way.origin, header, header.cmsg_len)
            way.origin_size = CMSG_SPACE(header.cmsg_len - CMSG_LEN(0))
            # The interface index is zeroed, so that routing still chooses the way back.
            origin = way.origin + CMSG_LEN(0)
            memset(origin if header.cmsg_level == LEVEL_IP else origin + 16, 0, 4)
        header = CMSG_NXTHDR(message, header)
    return width


cdef ptrdiff_t extend(Run *runs, ptrdiff_t count, ptrdiff_t start, ptrdiff_t size, ptrdiff_t width,
                      double arrived, Way *way) noexcept nogil:
    if not size:
        return count
    if count and runs[count - 1].width == width and not memcmp(
            &runs[count - 1].way, way, sizeof(Way)):
        runs[count - 1].stop += size
        runs[count - 1].arrived = arrived
        return count
    runs[count] = Run(start, start + size, width, arrived, way[0])
    return count + 1


cdef ptrdiff_t group_by_peer(Run *runs, ptrdiff_t count, uint8_t *storage,
                             ptrdiff_t free) noexcept nogil:
    """Joins runs that only other peers' have kept apart, by copying them to `free` and beyond.

    Sources that send at once interleave, and Python pays for each run. Each peer's order stays.
    """
    cdef Run[2 * READS] groups
    cdef ptrdiff_t[2 * READS] group_of, sizes
    cdef ptrdiff_t index, group, oldest, size, found = 0
    for index in range(count):
        group, oldest = found - 1, max(0, found - LOOK_BACK)
        while group >= oldest and memcmp(&groups[group].way, &runs[index].way, sizeof(Way)):
            group -= 1
        if group < oldest or groups[group].width != runs[index].width:
            group, found = found, found + 1
            groups[group], sizes[group] = runs[index], 0
        group_of[index], groups[group].arrived = group, runs[index].arrived
        sizes[group] += runs[index].stop - runs[index].start
    for group in range(found):
        if sizes[group] > groups[group].stop - groups[group].start:
            groups[group].start = groups[group].stop = free
            free += sizes[group]
    for index in range(count):
        group, size = group_of[index], runs[index].stop - runs[index].start
        if size < sizes[group]:
            memcpy(storage + groups[group].stop, storage + runs[index].start, size)
            groups[group].stop += size
    memcpy(runs, groups, found * sizeof(Run))
    return found


@cython.final
cdef class StampGuard:
    cdef double offset
    cdef int drains_left

    def __cinit__(self, double offset):
        self.offset = offset

    cpdef bint trusts(self, double offset, bint drained) noexcept:
        if fabs(offset - self.offset) > STEP_SECONDS:
            self.offset, self.drains_left = offset, DRAINS_TO_FORGET
        cdef bint is_trusted = not self.drains_left
        self.drains_left = max(0, self.drains_left - drained)
        return is_trusted


@cython.final
cdef class Receiver:
    cdef Run runs[2 * READS]
    cdef int socket
    cdef uint8_t *data
    cdef object storage, route_type, route
    cdef Way way  # of `route`
    cdef StampGuard stamps
    cdef readonly bint drained
    cdef public ptrdiff_t size, bundles

    def __cinit__(self, int socket, route_type):
        self.socket, self.route_type, self.stamps = socket, route_type, StampGuard(steady_offset())
        self.storage = np.empty((1, 2 * PIECE_BYTES), BYTE)  # the second half is for regrouping
        self.data = rows_of(self.storage, 0, True).data

    def receive(self):
        cdef ptrdiff_t index, count
        cdef double arrived
        cdef Run *run
        with nogil:
            count = self.read()
        cdef double offset = steady_offset(), now = steady_seconds()
        cdef bint is_trusted = self.stamps.trusts(offset, self.drained)
        found = []
        for index in range(count):
            run = &self.runs[index]
            arrived = run.arrived + offset
            if not (is_trusted and now - DEAD_AFTER < arrived < now):
                arrived = now
            self.size += run.stop - run.start
            if run.width > KIND_AT and self.data[run.start + KIND_AT] & ~ENCRYPTED == CONTROL:
                self.bundles += 1
            shape = (run.stop - run.start) // run.width, run.width
            found.append((ndarray(shape, BYTE, self.storage, run.start), self.route_of(&run.way),
                          arrived))
        return found

    cdef route_of(self, Way *way):
        if self.route is None or memcmp(way, &self.way, sizeof(Way)):
            fields = way.address[:way.address_size], way.origin[:way.origin_size]
            self.route, self.way = new_tuple(self.route_type, fields), way[0]
        return self.route

    cdef ptrdiff_t read(self) noexcept nogil:
        """Fills `runs`, and returns how many there are."""
        cdef ptrdiff_t size, width, rest, index, count = 0, end = 0
        cdef Control control
        cdef iovec data
        cdef msghdr message
        cdef Way way
        cdef double arrived
        memset(&message, 0, sizeof(message))
        message.msg_name, message.msg_control = way.address, &control
        message.msg_iov, message.msg_iovlen = &data, 1
        self.drained = False
        for index in range(READS):
            if end + LARGEST_READ > PIECE_BYTES:
                break
            memset(&way, 0, sizeof(way))
            data.iov_base, data.iov_len = self.data + end, LARGEST_READ
            message.msg_namelen, message.msg_controllen = ADDRESS_BYTES, sizeof(control)
            size = recvmsg(self.socket, &message, 0)
            if size < 0 and errno == EAGAIN:
                self.drained = True
                break
            if size > 0:
                way.address_size = min(message.msg_namelen, sizeof(way.address))
                arrived = 0
                width = read_control(&message, &way, &arrived, size)
                rest = size % width
                count = extend(self.runs, count, end, size - rest, width, arrived, &way)
                count = extend(self.runs, count, end + size - rest, rest, rest, arrived, &way)
                end += size
        return group_by_peer(self.runs, count, self.data, end)
