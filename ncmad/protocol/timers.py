"""Named timers. A machine reads no clock: it is told the time, and returns the next deadline."""

import math
from enum import IntEnum, auto

NEVER = math.inf


class Timer(IntEnum):  # a plain Enum is hashed in Python
    HEARTBEAT = auto()
    """The phy and the sink look for peers that have gone, and the phy describes itself."""
    STATUS = auto()
    """A source sends its status."""
    ENTRY_CHECK = auto()
    """A source checks that the file on its way has not changed."""
    NO_SINK = auto()
    """The phy says that it has no sink."""
    WORK = auto()
    """The sink decodes, schedules and acknowledges."""


class Timers:
    """Those named at the start are due at once. The others are stopped."""

    def __init__(self, *due: Timer) -> None:
        self._deadlines = dict.fromkeys(due, -math.inf)

    def set(self, timer: Timer, at: float) -> None:
        self._deadlines[timer] = at

    def expire(self, timer: Timer) -> None:
        """Makes it due at once."""
        self._deadlines[timer] = -math.inf

    def stop(self, timer: Timer) -> None:
        self._deadlines.pop(timer, None)

    def deadline(self, timer: Timer) -> float:
        return self._deadlines.get(timer, NEVER)

    def is_due(self, timer: Timer, now: float) -> bool:
        return now >= self._deadlines.get(timer, NEVER)
