"""The clock that the slots run on."""

import math

from ncmad.protocol.phy.slots import GrantedSlots


class SlotClock:
    """Numbers the slots. With a slot time, those that pass while the sink has work count too."""

    def __init__(self, slot_time: float) -> None:
        self._slot_time = slot_time
        self._epoch = -1
        self._zero, self._started = 0.0, math.inf
        self.next = 0

    def schedule(self, granted: GrantedSlots) -> tuple[int, float]:
        """The first slot that they can have, and the time at which the last ends."""
        if not self._slot_time or not granted.count:
            return self.next, granted.ready_at
        if granted.grant.epoch != self._epoch:
            self._epoch = granted.grant.epoch
            self._zero = granted.ready_at - self.next * self._slot_time
        start = max(self.next, math.ceil((granted.ready_at - self._zero) / self._slot_time - 1e-6))
        return start, self._zero + (start + granted.count) * self._slot_time

    def ticks(self, now: float) -> int:
        """Slots gone by, for measuring delay. A clock's also pass while nobody has work."""
        if not self._slot_time:
            return self.next
        self._started = min(self._started, now)
        return int((now - self._started) / self._slot_time)

    def pause(self) -> None:
        self._epoch = -1
