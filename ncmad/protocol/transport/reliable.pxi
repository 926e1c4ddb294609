# Control messages that arrive once and in order, over datagrams that may not.
#
# Each has a number. On a lossy link a bundle repeats the earlier ones that the peer has not yet
# taken, so a loss is usually made good by whatever comes next, and otherwise by the transport ACK
# that shows the gap. A retransmission is never wider than BASE_DATAGRAM, so no MTU can hold it up.

cdef enum:
    REPEATED_BYTES = 500  # of earlier messages in a bundle: a status and an announcement, or two
    RESENT_BYTES = 1300  # for each loss that shows; the ACK does not say how many more were lost


@cython.final
@cython.no_gc
cdef class Untaken:
    cdef object data
    cdef ptrdiff_t size
    cdef bint is_fragment
    cdef int64_t sequence  # of the last datagram that carried it


@cython.final
cdef class ReliableControl:
    cdef list untaken
    cdef dict early
    cdef int64_t first  # the number of the oldest untaken message
    cdef ptrdiff_t unsent
    cdef ptrdiff_t resend_from, resend_to  # the places in `untaken` of those to retransmit
    cdef uint64_t taken  # how many of the peer's messages have been passed on

    def __cinit__(self):
        self.untaken, self.early = [], {}

    cdef inline Untaken at(self, ptrdiff_t place):
        return <Untaken>self.untaken[place]

    cpdef bint has_news(self) noexcept:
        return self.unsent or self.wants_resend()

    cdef bint wants_resend(self) noexcept:
        return self.resend_from < self.resend_to

    cdef bint fits(self, ptrdiff_t width) except -1:
        """Whether a bundle of all unsent messages is sure to be no wider."""
        cdef ptrdiff_t place, size = BUNDLE_OVERHEAD
        for place in range(len(self.untaken) - self.unsent, len(self.untaken)):
            size += self.at(place).size
        return size <= width

    cpdef int add(self, bytes data, bint is_fragment) except -1:
        cdef Untaken message = Untaken.__new__(Untaken)
        message.data, message.size, message.is_fragment = Raw(data), len(data), is_fragment
        self.untaken.append(message)
        self.unsent += 1
        return 0

    cpdef int suspect_loss(self) except -1:
        cdef ptrdiff_t count = 0, size = 0
        while count < len(self.untaken) - self.unsent:
            size += self.at(count).size
            if size > RESENT_BYTES and count:
                break
            count += 1
        self.resend_from, self.resend_to = 0, count
        return 0

    cpdef tuple next_bundle(self, int64_t last_sequence, bint lossy, ptrdiff_t width):
        cdef ptrdiff_t place, spare, size = 0
        cdef ptrdiff_t start = len(self.untaken) - self.unsent, room = width - BUNDLE_OVERHEAD
        cdef list chosen = []
        if self.wants_resend():
            start, room = self.resend_from, BASE_ROOM
        elif lossy and self.unsent:
            spare = min(<ptrdiff_t>REPEATED_BYTES, room - self.at(start).size)
            # A long message is too dear to repeat, and a part of one is of little use.
            while start and not self.at(start - 1).is_fragment:
                spare -= self.at(start - 1).size
                if spare < 0:
                    break
                start -= 1
        for place in range(start, len(self.untaken)):
            message = self.at(place)
            size += message.size
            if size > room and chosen:
                break
            message.sequence = last_sequence
            chosen.append(message.data)
        self.unsent = min(self.unsent, len(self.untaken) - start - len(chosen))
        self.resend_from = min(self.resend_from + len(chosen), self.resend_to)
        return self.first + start, chosen

    cdef bint confirm(self, int64_t taken, int64_t highest) except -1:
        """Notes what the peer has taken. Returns false if it claims what was never sent."""
        cdef int64_t count = taken - self.first
        if count > len(self.untaken) - self.unsent:
            return False
        if count > 0:
            del self.untaken[:count]
            self.first = taken
            self.resend_from = max(0, self.resend_from - count)
            self.resend_to = max(0, self.resend_to - count)
        if self.untaken and 0 < self.at(0).sequence <= highest:
            self.suspect_loss()
        return True

    cdef list take(self, uint64_t number, list carried):
        """Takes the peer's messages from this number on, and gives those that are next."""
        cdef list ready = []
        if number == self.taken and not self.early:
            self.taken += len(carried)
            return carried
        for data in carried:
            if self.taken <= number < self.taken + MAX_UNTAKEN_MESSAGES:
                self.early[number] = data
            number += 1
        while self.taken in self.early:
            ready.append(self.early.pop(self.taken))
            self.taken += 1
        return ready
