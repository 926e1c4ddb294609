"""Writes the transfer matrix that the phy drew for each slot, as a trace."""

from pathlib import Path

from ncmad.channel.trace import trace_heading, trace_rows
from ncmad.daemon.observers.record import LineWriter, open_text
from ncmad.medium.interface import Medium
from ncmad.protocol.phy.machine import Phy

# The slots of a long pause on a clock are caught up with bit by bit.
_MOST_AT_ONCE = 200_000


class TraceWriter(LineWriter):
    def __init__(self, phy: Phy, path: Path, medium: Medium) -> None:
        super().__init__(phy, open_text(path, "w"))
        self._phy, self._medium = phy, medium
        self._slots = 0
        self.add(trace_heading(medium.channel))

    def tick(self, now: float) -> None:
        if count := min(self._phy.slots - self._slots, _MOST_AT_ONCE):
            self.add(trace_rows(self._slots, self._medium.outcomes(self._slots, count)))
            self._slots += count
        super().tick(now)
