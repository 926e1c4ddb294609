"""The entries of a stream that were not stored, until their source shows that it knows.

An acknowledgement never passes the end of such an entry without a negative acknowledgement
of it, the key `verdict`. So whatever is lost, a source cannot take one for stored.
"""

from collections import deque
from itertools import islice, takewhile

from ncmad.protocol.sink.inbox import SendAgain
from ncmad.protocol.sink.unpacker import Outcome
from ncmad.protocol.wire.fields import shorten
from ncmad.protocol.wire.messages import ENDS_PER_NACK, Nack


def _gist(outcome: Outcome) -> tuple[bool, str]:
    return isinstance(outcome.trouble, SendAgain), shorten(str(outcome.trouble))


class Nacks:
    def __init__(self) -> None:
        self.untold: deque[Outcome] = deque()

    def settle(self, known: int) -> bool:
        """Forgets those up to where the source has got, and says whether there were any."""
        before = len(self.untold)
        while self.untold and self.untold[0].end <= known:
            self.untold.popleft()
        return len(self.untold) < before

    def settled(self, written: int) -> int:
        """How far it is written, short of any rejection that the source has yet to confirm."""
        return min(written, self.untold[0].end) if self.untold else written

    def before_any(self, written: int) -> int:
        """What may be acknowledged without rejecting an entry."""
        return min(written, self.untold[0].start) if self.untold else written

    def next(self, written: int, most: int = ENDS_PER_NACK) -> tuple[int, Nack | None]:
        """One negative acknowledgement for as many as share a reason, and `stored` with it."""
        if not self.untold:
            return written, None
        gist = _gist(self.untold[0])
        oldest = islice(self.untold, min(most, ENDS_PER_NACK))
        alike = takewhile(lambda each: _gist(each) == gist, oldest)
        ends = [each.end for each in alike]
        if len(ends) < len(self.untold):
            written = min(written, self.untold[len(ends)].start)
        return written, Nack(*gist, ends)
