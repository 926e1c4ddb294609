"""How long a source has waited for its peers, and for what.

Only time in which a peer could have made progress counts: not that in which this process was
stopped, its clock jumped, it had nothing to send, or it was reading its own disk.
"""

import math

from ncmad.protocol.machine import HEARTBEAT

_NO_ANSWER = "no answer from the phy (is it running, with the same key?)"
_NO_PHY = "the phy has stopped answering"
_NO_CONTACT = "the sink has stopped answering"
_NO_BLOCKS = "the sink is taking no data"
_NO_ASKS = "the sink is asking for no packets (is its decoder or its disk stalled?)"
_NO_PACKETS = (
    "none of its packets gets through (does the packet size fit the MTU, and does the channel "
    "carry this source?)"
)
# A source looks at the time at least once a heartbeat, so after a longer step it was not running.
_LONGEST_STEP = 2 * HEARTBEAT
_COMPLAIN_AFTER, _COMPLAIN_EVERY = 2.0, 10.0


class Patience:
    def __init__(self) -> None:
        self.stalled = 0.0
        """Seconds without progress."""
        self._silent = self._unasked = self._quiet_for = 0.0
        self._at = math.inf
        self._excuse, self._farewell = _NO_ANSWER, ""
        self._blocks_open = False

    def advance(self, now: float, has_work: bool, own_turn: bool) -> None:
        step, self._at = min(max(0, now - self._at), _LONGEST_STEP), now
        self._silent += step
        self._unasked += step
        self._quiet_for -= step
        if not has_work and self._silent < _COMPLAIN_AFTER:
            self.stalled = 0
        elif not own_turn:
            self.stalled += step

    def progress(self) -> None:
        self.stalled = 0

    def asked(self) -> None:
        self._unasked = 0

    def contact(self, blocks_open: bool) -> None:
        self._silent, self._blocks_open = 0, blocks_open
        self.excuse("")

    def excuse(self, reason: str) -> None:
        """What stands in the way, until the sink is heard again."""
        self._excuse, self._farewell = reason, ""

    def dismissed(self, reason: str) -> None:
        self._farewell = reason

    def link_changed(self) -> None:
        """There is or was a link, so the key is not in doubt."""
        self._excuse = self._farewell or _NO_PHY

    @property
    def obstacle(self) -> str:
        if self._excuse or self._silent > _COMPLAIN_AFTER:
            return self._excuse or _NO_CONTACT
        if not self._blocks_open:
            return _NO_BLOCKS
        return _NO_PACKETS if self._unasked < self.stalled / 2 else _NO_ASKS

    def should_complain(self) -> bool:
        if due := self._silent > _COMPLAIN_AFTER and self._quiet_for <= 0:
            self._quiet_for = _COMPLAIN_EVERY
        return due
