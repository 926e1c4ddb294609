from libc.stdint cimport uint8_t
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
    int SOL_SOCKET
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
    ADDRESS_BYTES = 32
    ORIGIN_BYTES = 48

cdef union Control:
    cmsghdr alignment
    uint8_t space[160]

cdef struct Way:
    uint8_t address[ADDRESS_BYTES]
    uint8_t origin[ORIGIN_BYTES]
    size_t address_size, origin_size
