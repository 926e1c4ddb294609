"""Tells when the testbed, and not the channel, is what limits a slot clock."""

import logging
import math
from collections import deque
from collections.abc import Mapping

from ncmad.protocol.machine import HEARTBEAT, Machine
from ncmad.protocol.wire.link import LinkLimit

_NOTICE_AFTER, _REPEAT_EVERY = 0.3, 60.0
# A busy link is no trouble unless this share of the slots goes unused. It takes a few heartbeats
# for a link to be known as saturated, and the slots lost meanwhile count too.
_UNUSED_SHARE, _HEARTBEATS_BACK = 0.05, 5


class Shortfall:
    def __init__(self, machine: Machine, slot_time: float) -> None:
        self._machine, self._slot_time = machine, slot_time
        self._due: dict[str, float] = {}
        self._told: dict[str, float] = {}
        self._idle = 0
        self._unexplained: deque[int] = deque(maxlen=_HEARTBEATS_BACK)
        self.slots = 0
        """The slots that passed unused while a link was saturated."""

    def watch(self, limits: Mapping[str, LinkLimit], idle: int, now: float) -> None:
        """`limits` is by the link's name, and `idle` counts all unused slots."""
        self._unexplained.append(unused := idle - self._idle)
        short, self._idle = unused * self._slot_time > _UNUSED_SHARE * HEARTBEAT, idle
        slow = [name for name, limit in limits.items() if limit.saturated and short]
        self._due = {name: self._due.get(name, now + _NOTICE_AFTER) for name in slow}
        while slow and self._unexplained:
            self.slots += self._unexplained.pop()
        for name, due in self._due.items():
            if now >= max(due, self._told.get(name, -math.inf) + _REPEAT_EVERY):
                self._told[name], rate = now, limits[name].rate
                text = (
                    f"the link {name} carries only {rate * 8e-6:.3g} Mbit/s, too little for "
                    f"{1 / self._slot_time:.6g} slots a second; it is the limit, not the channel"
                )
                self._machine.emit("slow_link", now, text, logging.WARNING, link=name, rate=rate)
