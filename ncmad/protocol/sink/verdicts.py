"""The entries of a stream that were not stored, until their source shows that it knows.

An acknowledgement never passes the end of such an entry without carrying its verdict. So whatever
is lost, a source cannot take one for stored.
"""

from collections import deque
from itertools import islice, takewhile

from ncmad.protocol.sink.inbox import SendAgain
from ncmad.protocol.sink.unpacker import Outcome
from ncmad.protocol.wire.messages import ENDS_PER_VERDICT, Verdict, shorten


def _gist(outcome: Outcome) -> tuple[bool, str]:
    return isinstance(outcome.trouble, SendAgain), shorten(str(outcome.trouble))


class Verdicts:
    def __init__(self) -> None:
        self.untold: deque[Outcome] = deque()

    def settle(self, known: int) -> bool:
        """Forgets those up to where the source has got, and says whether there were any."""
        before = len(self.untold)
        while self.untold and self.untold[0].end <= known:
            self.untold.popleft()
        return len(self.untold) < before

    def before_any(self, written: int) -> int:
        """What may be acknowledged without a verdict."""
        return min(written, self.untold[0].start) if self.untold else written

    def next(self, written: int) -> tuple[int, Verdict | None]:
        """One verdict for as many as share it, and what may be acknowledged with that."""
        if not self.untold:
            return written, None
        gist = _gist(self.untold[0])
        alike = takewhile(lambda each: _gist(each) == gist, islice(self.untold, ENDS_PER_VERDICT))
        ends = [each.end for each in alike]
        if len(ends) < len(self.untold):
            written = min(written, self.untold[len(ends)].start)
        return written, Verdict(*gist, ends)
