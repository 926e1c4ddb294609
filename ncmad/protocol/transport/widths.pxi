# How wide a connection's datagrams are, and whether the widest arrive. If not, `mtu.py` takes over.

@cython.final
cdef class Widths:
    cdef ptrdiff_t packet, peer  # of our latest packets, and of the peer's widest datagram
    cdef object black_hole  # or None, unless packets have been lost since one arrived
    cdef bint has_carried

    cdef bint is_suspect(self) except -1:
        return self.black_hole is not None and self.black_hole.is_suspect

    cdef ptrdiff_t control(self) except -1:
        """The widest that a bundle may be: no wider than the packets, in either direction."""
        cdef ptrdiff_t width = 0 if self.is_suspect() else self.packet or self.peer
        return max(BASE_DATAGRAM, min(width, MAX_DATAGRAM))

    cdef int confirm(self, Pacer pacer, double now) except -1:
        """Takes the pacer's latest ACK."""
        cdef InFlight acked = pacer.in_flight
        if acked.widest >= self.packet or self.packet <= BASE_DATAGRAM:
            if self.black_hole is not None and self.black_hole.is_proven:
                pacer.forget_loss()  # which the controller may have taken for a policer's
            self.black_hole = None
            self.has_carried |= acked.settled > 0
        elif acked.settled or self.black_hole is not None:
            self.black_hole = self.black_hole or mtu.BlackHole()
            self.black_hole.confirm(acked.highest, acked.widest, acked.settled, self.packet, now)
        return 0
