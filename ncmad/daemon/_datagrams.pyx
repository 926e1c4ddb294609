"""The loops of system calls that send and receive bursts."""

from libc.errno cimport EAGAIN, EINTR, errno
from libc.stdint cimport uint8_t, uint16_t
from libc.string cimport memcmp, memcpy, memset
from posix.uio cimport iovec

cdef extern from "<sys/socket.h>" nogil:
    struct msghdr:
        void *msg_name
        unsigned int msg_namelen
        iovec *msg_iov
        size_t msg_iovlen
        void *msg_control
        size_t msg_controllen
    struct sockaddr
    struct cmsghdr:
        size_t cmsg_len
        int cmsg_level, cmsg_type
    cmsghdr *CMSG_FIRSTHDR(msghdr *)
    cmsghdr *CMSG_NXTHDR(msghdr *, cmsghdr *)
    uint8_t *CMSG_DATA(cmsghdr *)
    size_t CMSG_LEN(size_t)
    size_t CMSG_SPACE(size_t)
    ptrdiff_t sendmsg(int, const msghdr *, int)
    ptrdiff_t recvmsg(int, msghdr *, int)
    int getpeername(int, sockaddr *, unsigned int *)

cdef enum:
    LEVEL_IP = 0
    LEVEL_UDP = 17
    UDP_SEGMENT = 103
    ADDRESS_BYTES = 32
    ORIGIN_BYTES = 48
    LARGEST_READ = 65536
    READS = 512

cdef union Control:
    cmsghdr alignment
    uint8_t space[128]

cdef struct Way:
    uint8_t address[ADDRESS_BYTES]
    uint8_t origin[ORIGIN_BYTES]
    size_t address_size, origin_size

cdef struct Run:
    ptrdiff_t start, stop, width
    Way way


def peer_of(int socket):
    cdef uint8_t[ADDRESS_BYTES] address
    cdef unsigned int size = ADDRESS_BYTES
    if getpeername(socket, <sockaddr *>address, &size) or size > <unsigned int>ADDRESS_BYTES:
        raise OSError(errno, "the socket has no peer")
    return address[:size]


def send(int socket, const uint8_t[:, ::1] rows, ptrdiff_t per_call, bytes address, bytes origin):
    cdef ptrdiff_t count, sent = 0
    cdef size_t origin_size = len(origin)
    cdef uint16_t width = rows.shape[1]
    cdef int error = 0
    cdef Control control
    cdef iovec data
    cdef msghdr message
    if origin_size > ORIGIN_BYTES or per_call < 1:
        raise ValueError("not an origin from `receive`, or nothing to send in a call")
    memset(&message, 0, sizeof(message))
    memset(&control, 0, sizeof(control))
    memcpy(&control, <const char *>origin, origin_size)
    cdef cmsghdr *segment = <cmsghdr *>(control.space + origin_size)
    segment.cmsg_level, segment.cmsg_type, segment.cmsg_len = LEVEL_UDP, UDP_SEGMENT, CMSG_LEN(2)
    memcpy(CMSG_DATA(segment), &width, 2)
    message.msg_name, message.msg_namelen = <char *>address, len(address)
    message.msg_iov, message.msg_iovlen = &data, 1
    with nogil:
        while sent < rows.shape[0] and not error:
            count = min(per_call, rows.shape[0] - sent)
            data.iov_base, data.iov_len = <void *>&rows[sent, 0], count * rows.shape[1]
            message.msg_controllen = origin_size + (count > 1) * CMSG_SPACE(2)
            message.msg_control = &control if message.msg_controllen else NULL
            if sendmsg(socket, &message, 0) >= 0:
                sent += count
            elif errno != EINTR:
                error = errno
    return sent, error


cdef ptrdiff_t read_control(msghdr *message, Way *way, ptrdiff_t width) noexcept nogil:
    """Notes the address that was asked, and returns the size of the burst's datagrams."""
    cdef cmsghdr *header = CMSG_FIRSTHDR(message)
    cdef uint8_t *origin
    cdef int segment
    while header != NULL:
        if header.cmsg_level == LEVEL_UDP:
            memcpy(&segment, CMSG_DATA(header), sizeof(segment))
            width = segment
        elif header.cmsg_len <= ORIGIN_BYTES:
            memcpy(way.origin, header, header.cmsg_len)
            way.origin_size = CMSG_SPACE(header.cmsg_len - CMSG_LEN(0))
            # The interface index is zeroed, so that routing still chooses the way back.
            origin = way.origin + CMSG_LEN(0)
            memset(origin if header.cmsg_level == LEVEL_IP else origin + 16, 0, 4)
        header = CMSG_NXTHDR(message, header)
    return width


cdef ptrdiff_t extend(Run *runs, ptrdiff_t count, ptrdiff_t start, ptrdiff_t size, ptrdiff_t width,
                      Way *way) noexcept nogil:
    if not size:
        return count
    if count and runs[count - 1].width == width and not memcmp(
            &runs[count - 1].way, way, sizeof(Way)):
        runs[count - 1].stop += size
        return count
    runs[count] = Run(start, start + size, width, way[0])
    return count + 1


def receive(int socket, uint8_t[::1] storage):
    cdef Run[2 * READS] runs
    cdef ptrdiff_t size, width, rest, index, count = 0, end = 0
    cdef Control control
    cdef iovec data
    cdef msghdr message
    cdef Way way
    memset(&message, 0, sizeof(message))
    message.msg_name, message.msg_control = way.address, &control
    message.msg_iov, message.msg_iovlen = &data, 1
    with nogil:
        for index in range(READS):
            if end + LARGEST_READ > storage.shape[0]:
                break
            memset(&way, 0, sizeof(way))
            data.iov_base, data.iov_len = &storage[end], LARGEST_READ
            message.msg_namelen, message.msg_controllen = ADDRESS_BYTES, sizeof(control)
            size = recvmsg(socket, &message, 0)
            if size < 0 and errno == EAGAIN:
                break
            if size > 0:
                way.address_size = min(message.msg_namelen, sizeof(way.address))
                width = read_control(&message, &way, size)
                rest = size % width
                count = extend(runs, count, end, size - rest, width, &way)
                count = extend(runs, count, end + size - rest, rest, rest, &way)
                end += size
    return [
        (runs[index].start, runs[index].stop, runs[index].width,
         runs[index].way.address[:runs[index].way.address_size],
         runs[index].way.origin[:runs[index].way.origin_size])
        for index in range(count)
    ]
