# cython: auto_pickle=False, binding=False
"""Sends bursts in order and on time. Its thread never takes the GIL, so Python cannot delay it."""

from collections import deque

from cpython.buffer cimport PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from libc.errno cimport EAGAIN, EINTR, EINVAL, EIO, EMSGSIZE, ENOPROTOOPT, errno
from libc.stdint cimport uint8_t, uint16_t
from libc.string cimport memcpy, memset
from posix.uio cimport iovec

from ncmad.daemon._socket cimport (
    ADDRESS_BYTES, CMSG_DATA, CMSG_LEN, CMSG_SPACE, LEVEL_UDP, ORIGIN_BYTES, Control, Way, cmsghdr,
    msghdr, sendmsg,
)
from ncmad.protocol.wire._burst cimport Rows, rows_of

from ncmad import limits

cdef extern from "timing.h" nogil:
    double steady_seconds()
    void sleep_seconds(double)
    void wake_promptly()

cdef extern from "<poll.h>" nogil:
    struct pollfd:
        int fd
        short events, revents
    short POLLOUT
    int poll(pollfd *, unsigned long, int)

cdef extern from "<pthread.h>" nogil:
    ctypedef struct pthread_mutex_t:
        pass
    ctypedef struct pthread_cond_t:
        pass
    int pthread_mutex_init(pthread_mutex_t *, void *)
    int pthread_mutex_lock(pthread_mutex_t *)
    int pthread_mutex_unlock(pthread_mutex_t *)
    int pthread_cond_init(pthread_cond_t *, void *)
    int pthread_cond_wait(pthread_cond_t *, pthread_mutex_t *)
    int pthread_cond_signal(pthread_cond_t *)

cdef enum:
    UDP_SEGMENT = 103
    # A burst that passes 64 KiB with its headers is cut up again in software, at five times the cost.
    MOST_SEGMENTS = 64
    LARGEST_SEND = 65000
    RING = 4096

# After a late start. Any faster overflowed a queue of 30 kB at 1 Gbit/s.
cdef double CATCH_UP = 1.1
cdef double LONGEST_SLEEP = 0.01
# Seconds without offload after the kernel has refused a burst. The same errors come from a device
# that cannot segment and from a route that is briefly gone, and trying again costs one system call.
cdef double OFFLOAD_PAUSE = 1.0
cdef ptrdiff_t MAX_SEND_QUEUE_BYTES = limits.MAX_SEND_QUEUE_BYTES

cdef struct Burst:
    const uint8_t *rows
    ptrdiff_t count, width, together, begun
    double at, gap
    double *late
    Way way
    # One more datagram, for the end of the last send.
    const uint8_t *tail
    ptrdiff_t tail_width
    double *tail_late

cdef struct Outcome:
    ptrdiff_t refused, refused_width, widest_since
    int error
    Way way


cdef class Sender:
    cdef Burst ring[RING]
    cdef size_t added, finished, released
    cdef pthread_mutex_t lock
    cdef pthread_cond_t has_work
    cdef Outcome outcome
    cdef double rested_at, offload_at
    cdef int socket
    cdef bint closing
    cdef object held
    cdef readonly bint offloads
    cdef ptrdiff_t held_size

    def __cinit__(self, int socket, bint offloads):
        self.socket, self.offloads, self.held = socket, offloads, deque()
        pthread_mutex_init(&self.lock, NULL)
        pthread_cond_init(&self.has_work, NULL)

    cdef bint release(self) except -1:
        """Lets go of the bursts that have left, and says whether all have."""
        pthread_mutex_lock(&self.lock)
        cdef size_t finished = self.finished
        pthread_mutex_unlock(&self.lock)
        while self.released < finished:
            self.held_size -= self.held.popleft()[0]
            self.released += 1
        return finished == self.added

    def send(self, datagrams, route, pace, tail=None):
        cdef bytes address = route[0], origin = route[1]
        cdef Rows last, rows = rows_of(datagrams, 1, False)
        cdef Burst burst
        memset(&burst, 0, sizeof(burst))
        burst.rows, burst.count, burst.width = rows.data, rows.count, rows.width
        burst.at, burst.gap, burst.together = pace[0], pace[1], pace[2]
        if len(address) > ADDRESS_BYTES or len(origin) > ORIGIN_BYTES or burst.together < 1:
            raise ValueError("not a route from `receive`, or nothing to send at a time")
        if rows.count > 1 and rows.stride != rows.width:
            raise ValueError("the datagrams must be adjacent")
        burst.late = numbers_of(pace[3], (rows.count + burst.together - 1) // burst.together)
        if tail is not None:
            last = rows_of(tail[1], 1, False)
            if last.count != 1 or last.width > rows.width or not rows.count:
                raise ValueError("only one datagram, which is no longer, can end a send")
            burst.tail, burst.tail_width = last.data, last.width
            burst.tail_late = numbers_of(tail[2][3], 1)
        burst.way.address_size, burst.way.origin_size = len(address), len(origin)
        memcpy(burst.way.address, <const char *>address, len(address))
        memcpy(burst.way.origin, <const char *>origin, len(origin))
        if self.release():  # so the thread is idle, and waking it would only cost time
            with nogil:
                while burst.count and self.wait_for(&burst) <= 0 and self.send_next(&burst):
                    pass
        if (burst.count and self.added - self.released < RING
                and self.held_size <= MAX_SEND_QUEUE_BYTES):
            self.held.append((rows.count * rows.width, datagrams, pace, tail))
            self.held_size += rows.count * rows.width
            self.ring[self.added % RING] = burst
            pthread_mutex_lock(&self.lock)
            self.added += 1
            pthread_mutex_unlock(&self.lock)
            pthread_cond_signal(&self.has_work)
            return 0
        return burst.count + (burst.tail != NULL)

    cdef double wait_for(self, Burst *burst) noexcept nogil:
        cdef double at = max(burst.at, self.rested_at) if burst.gap else burst.at
        return at - steady_seconds()

    cdef bint send_next(self, Burst *burst) noexcept nogil:
        """Sends the datagrams that go together. Returns false if the socket is full."""
        cdef ptrdiff_t count, left = min(burst.together - burst.begun, burst.count)
        cdef double now = steady_seconds()
        cdef double rest = burst.gap * left / burst.together / CATCH_UP
        cdef int error
        cdef bint offloads, with_tail
        if burst.late and not burst.begun:
            burst.late[0] = now - burst.at
        while left:
            count = min(left, MOST_SEGMENTS, max(1, LARGEST_SEND // burst.width))
            offloads = self.offloads and now >= self.offload_at
            count = count if offloads else 1
            with_tail = (offloads and burst.tail != NULL and burst.count == count < MOST_SEGMENTS
                         and count * burst.width + burst.tail_width <= LARGEST_SEND)
            if with_tail and burst.tail_late:
                burst.tail_late[0] = now - burst.at
            error = send_once(self.socket, burst, count, with_tail)
            if error == EAGAIN:
                return False
            if count + with_tail > 1 and error in (EIO, EINVAL, EMSGSIZE, ENOPROTOOPT):
                self.offload_at = now + OFFLOAD_PAUSE
            elif error != EINTR:
                self.note(burst, count, error)
                burst.rows += count * burst.width
                burst.count, left = burst.count - count, left - count
                burst.begun += count
                if with_tail and not error:
                    burst.tail = NULL
        if burst.tail and not burst.count:  # it could not go with them, and follows alone
            burst.rows, burst.count, burst.width = burst.tail, 1, burst.tail_width
            burst.gap, burst.late, burst.tail = 0, burst.tail_late, NULL
        elif burst.late:
            burst.late += 1
        burst.at, burst.begun = burst.at + burst.gap, 0
        self.rested_at = max(self.rested_at, now - rest) + rest
        return True

    cdef void note(self, Burst *burst, ptrdiff_t count, int error) noexcept nogil:
        pthread_mutex_lock(&self.lock)
        if error:
            self.outcome.refused += count
            self.outcome.error, self.outcome.way = error, burst.way
            self.outcome.refused_width, self.outcome.widest_since = burst.width, 0
        else:
            self.outcome.widest_since = max(self.outcome.widest_since, burst.width)
        pthread_mutex_unlock(&self.lock)

    cdef void drain(self, Burst *burst) noexcept nogil:
        cdef pollfd room = pollfd(self.socket, POLLOUT, 0)
        cdef double wait
        while burst.count:
            wait = self.wait_for(burst)
            if wait > 0 and not self.is_closing():
                sleep_seconds(min(wait, LONGEST_SLEEP))
            elif not self.send_next(burst):
                if self.is_closing():
                    break
                poll(&room, 1, <int>(1000 * LONGEST_SLEEP))

    cdef bint is_closing(self) noexcept nogil:
        pthread_mutex_lock(&self.lock)
        cdef bint closing = self.closing
        pthread_mutex_unlock(&self.lock)
        return closing

    def run(self):
        with nogil:
            wake_promptly()
            pthread_mutex_lock(&self.lock)
            while self.finished < self.added or not self.closing:
                if self.finished == self.added:
                    pthread_cond_wait(&self.has_work, &self.lock)
                    continue
                pthread_mutex_unlock(&self.lock)
                self.drain(&self.ring[self.finished % RING])
                pthread_mutex_lock(&self.lock)
                self.finished += 1
            pthread_mutex_unlock(&self.lock)

    def close(self):
        pthread_mutex_lock(&self.lock)
        self.closing = True
        pthread_mutex_unlock(&self.lock)
        pthread_cond_signal(&self.has_work)

    def take_outcome(self):
        self.release()
        pthread_mutex_lock(&self.lock)
        cdef Outcome seen = self.outcome
        memset(&self.outcome, 0, sizeof(Outcome))
        pthread_mutex_unlock(&self.lock)
        address = seen.way.address[:seen.way.address_size]
        return seen.widest_since, seen.refused, seen.refused_width, seen.error, address


cdef double *numbers_of(late, ptrdiff_t count) except? NULL:
    """The memory of an array of floats, if there is one with room for so many."""
    cdef Py_buffer view
    if late is None:
        return NULL
    PyObject_GetBuffer(late, &view, PyBUF_WRITABLE)
    cdef void *numbers = view.buf if view.len >= count * <ptrdiff_t>sizeof(double) else NULL
    PyBuffer_Release(&view)
    return <double *>numbers


cdef int send_once(int socket, Burst *burst, ptrdiff_t count, bint with_tail) noexcept nogil:
    cdef uint16_t width = burst.width
    cdef Control control
    cdef iovec[2] data
    cdef msghdr message
    cdef cmsghdr *segment = <cmsghdr *>(control.space + burst.way.origin_size)
    memset(&message, 0, sizeof(message))
    memset(&control, 0, sizeof(control))
    memcpy(&control, burst.way.origin, burst.way.origin_size)
    segment.cmsg_level, segment.cmsg_type, segment.cmsg_len = LEVEL_UDP, UDP_SEGMENT, CMSG_LEN(2)
    memcpy(CMSG_DATA(segment), &width, 2)
    message.msg_name, message.msg_namelen = burst.way.address, burst.way.address_size
    data[0] = iovec(<void *>burst.rows, count * burst.width)
    data[1] = iovec(<void *>burst.tail, burst.tail_width)
    message.msg_iov, message.msg_iovlen = data, 1 + with_tail
    message.msg_controllen = burst.way.origin_size + (count + with_tail > 1) * CMSG_SPACE(2)
    message.msg_control = &control if message.msg_controllen else NULL
    return 0 if sendmsg(socket, &message, 0) >= 0 else errno
