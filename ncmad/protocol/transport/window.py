"""Flow control: how many packets or slots may be on their way over one hop.

Pacing looks after congestion. The window only has to keep the hop busy, within what the socket
buffers hold, without letting much wait for a slow link or a busy processor.
"""

import math

from ncmad.limits import MAX_WINDOW_SLOTS
from ncmad.protocol.transport.rtt import RoundTrip

FIRST_WINDOW = 48  # half a second of a 1 Mbit/s link
FIRST_CLOCKED_WINDOW = 256  # a clock's slots pass whether they are used or not
_LEAST_WINDOW = 8
_MOST_GROWTH = 3  # times what was confirmed, so four-fold in a round trip
_RTT_ALLOWANCE = 1.25  # times the base RTT, for jitter
_QUEUEING_SECONDS = 0.11  # rides out a busy processor, and stays far below the pacer's limit
_SMALL_WINDOW = 150  # below this, control messages take a noticeable share of the link
_SMALL_WINDOW_SECONDS = 0.02  # so such a window may queue this much longer
_PAUSE_SECONDS = 0.01  # of a receiver, which its socket buffer should ride out
_PATH_CHANGE = 0.02  # seconds; the window follows a smaller rise of the base RTT unaided
_PARTS = 3  # a window moves in parts: one being made, one on its way, and one being used


def datagrams_held(buffer: int, packet_size: int) -> int:
    """By what the kernel charges a receive buffer for one that is not coalesced."""
    return buffer // (packet_size * 5 // 4 + 768)


def _target(base_rtt: float) -> float:
    return _RTT_ALLOWANCE * base_rtt + _QUEUEING_SECONDS


class Window:
    def __init__(self, first: float, least: float = _LEAST_WINDOW) -> None:
        self._least = least
        self._wanted, self.size = first, int(first)
        self._buffered = self._most = float(MAX_WINDOW_SLOTS)
        self._shortest_rtt, self._base_rtt = math.inf, 0.0
        self.round_trip = RoundTrip()

    def limit(self, buffered: float, most: float) -> None:
        """`buffered` fit the receiver's socket buffer, and `most` its memory."""
        self._buffered, self._most = buffered, min(most, MAX_WINDOW_SLOTS)
        self.size = max(1, int(min(self._wanted, self._ceiling)))

    @property
    def _ceiling(self) -> float:
        # What is paced and on its way through a long link is in no buffer.
        return min(self._buffered * max(1, self._base_rtt / _PAUSE_SECONDS - 1), self._most)

    def part(self, size: float) -> int:
        """How much to move at once, in a window that has been cut to this size."""
        return math.ceil(size / _PARTS)

    def resize(self, change: float) -> None:
        self._wanted = max(min(self._wanted, self._ceiling) + change, self._least)
        self.limit(self._buffered, self._most)

    def confirm(self, count: int, rtt: float, was_full: bool, path_rtt: float = 0) -> None:
        """Scales the window by the target RTT over the measured RTT.

        `rtt` includes the wait that this window causes, so it cannot show that the path has grown
        longer. `path_rtt`, the connection's recent shortest, does.
        """
        self.round_trip.sample(rtt)
        self._shortest_rtt = min(self._shortest_rtt, rtt)
        before, self._base_rtt = self._base_rtt, max(self._shortest_rtt, path_rtt)
        target = _target(self._base_rtt)
        if before and self._base_rtt > before + _PATH_CHANGE:
            self._wanted *= target / _target(before)  # the same rate, over the longer path
        target += _SMALL_WINDOW_SECONDS * min(1, _SMALL_WINDOW / self._wanted)
        self.resize(count * min(target / max(rtt, 1e-9) - 1, _MOST_GROWTH * was_full))
