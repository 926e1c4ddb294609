"""Writes the transfer matrix that the phy drew for each slot, as a trace."""

from pathlib import Path

from ncmad.channel.model import Channel
from ncmad.channel.trace import trace_heading, trace_rows
from ncmad.daemon.observers.record import LineWriter, open_text
from ncmad.protocol.phy.machine import Phy


class TraceWriter(LineWriter):
    def __init__(self, phy: Phy, path: Path, channel: Channel, seed: int) -> None:
        super().__init__(phy, open_text(path, "w"))
        self._phy, self._channel, self._seed = phy, channel, seed
        self._slots = 0
        self.add(trace_heading(channel))

    def tick(self, now: float) -> None:
        if count := self._phy.slots - self._slots:
            # A slot's draw depends only on its number, so it can be made again here.
            self.add(trace_rows(self._channel, self._slots, count, self._seed))
            self._slots += count
        super().tick(now)
