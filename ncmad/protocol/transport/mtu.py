"""Finds the longest datagram that a path carries, once packets are being lost in silence.

This is black hole detection and a search with padded probes, as in RFC 8899. The result is only
reported: the packet size is the sink's, and holds for every source. A datagram's *width* is the
size of its UDP payload.
"""

from dataclasses import dataclass

from ncmad.limits import MAX_SOURCES
from ncmad.protocol.timers import NEVER
from ncmad.protocol.wire.datagrams import HEADER_BYTES, LABEL_BYTES, MAX_DATAGRAM

PROBE_COPIES = 3  # so that random loss seldom looks like a limit
_PROBE_ROUNDS = 2  # so that one burst of loss does not either
_SUSPECT_AFTER = 10  # packets lost in a row, while shorter datagrams were acknowledged
_SEARCH_AFTER = 1.0  # seconds of that; a full queue has drained by then
_SEARCH_EVERY = 10.0  # seconds, to notice that the path has changed again
_HELLO_WIDTH = 300  # the handshake has shown that so much passes
_WIDEST_PROBE = HEADER_BYTES + MAX_DATAGRAM + 4  # the longest control message, with a checksum
_SIZE_STEP = 16  # a suggested packet size is a round number


@dataclass
class _Search:
    """A bisection. `passes` is known to arrive, and `fails` not to."""

    passes: int
    fails: int
    width: int
    rounds: int = 0
    sequence: int = 0
    """Of the probe in flight, if there is one."""


class BlackHole:
    """A possible one. A connection keeps it from the loss of a packet until a packet arrives."""

    def __init__(self) -> None:
        self.lost = self._passes = 0
        self._search_at, self._lost_at = NEVER, -NEVER
        self._search: _Search | None = None

    @property
    def is_suspect(self) -> bool:
        return self.lost >= _SUSPECT_AFTER

    @property
    def is_proven(self) -> bool:
        return self._passes > 0

    def fitting_size(self, trailer_bytes: int) -> int:
        """0, or a packet size that would pass. It leaves room for any channel's column of H."""
        size = self._passes - HEADER_BYTES - LABEL_BYTES - MAX_SOURCES - trailer_bytes
        return max(0, size - size % _SIZE_STEP)

    def take_probe(self, sequence: int) -> int:
        """The width of a probe to send now, from this sequence number on, or 0."""
        if not self._search or self._search.sequence:
            return 0
        self._search.sequence = sequence + PROBE_COPIES - 1
        return self._search.width

    def confirm(self, highest: int, widest: int, lost: int, packet_width: int, now: float) -> None:
        """Takes a transport ACK which shows that nothing wider than `widest` has arrived."""
        if lost:
            self.lost, self._lost_at = self.lost + lost, now
        if self._search:
            self._narrow(self._search, highest, widest, now)
        elif self.is_suspect:
            pause = _SEARCH_EVERY if self._passes else _SEARCH_AFTER
            self._search_at = min(self._search_at, now + pause)
            if now >= self._search_at:
                width = min(packet_width, _WIDEST_PROBE)
                self._search = _Search(_HELLO_WIDTH, width + 1, width)

    def _narrow(self, search: _Search, highest: int, widest: int, now: float) -> None:
        if widest >= search.width:
            search.passes = search.width
        elif not 0 < search.sequence <= highest:
            return
        elif search.rounds + 1 < _PROBE_ROUNDS:
            search.rounds, search.sequence = search.rounds + 1, 0
            return
        else:
            search.fails = search.width
        search.width, search.rounds, search.sequence = (search.passes + search.fails) // 2, 0, 0
        if search.width > search.passes:
            return
        self._search, self._search_at = None, NEVER
        # Packets that are wider than any probe convict the path only if they are still being lost.
        if search.passes < _WIDEST_PROBE or now - self._lost_at < _SEARCH_AFTER / 2:
            self._passes = search.passes
        else:
            self.lost = self._passes = 0
