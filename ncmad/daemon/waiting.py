"""Waiting out what is transient: how long, and how often to say so."""

import errno
import logging
import math
import socket
import time
from collections.abc import Callable
from typing import TypeVar

from ncmad.errors import InputError, RunError
from ncmad.throttle import Throttle

LONGEST_STEP = 1.0
"""A process that looks at the clock often, and finds more than this gone, was not running."""
REMIND_EVERY = 10.0
HELD_SECONDS = 3.0
"""How long a predecessor may take to let go of a port, a folder or a device."""
_RETRY_EVERY = 0.2
_HELD = (errno.EADDRINUSE, errno.EAGAIN, errno.EBUSY)
_PASSING = (
    errno.EADDRNOTAVAIL, errno.ENODEV, errno.ENETDOWN, errno.EMFILE, errno.ENFILE, errno.ENOBUFS,
    errno.ENOMEM, errno.ENOSPC, errno.EDQUOT,
)  # fmt: skip
_Result = TypeVar("_Result")


class Stopwatch:
    """Leaves out the time for which this process was stopped. Read it at least once a second."""

    def __init__(self) -> None:
        self._seconds, self._read_at = 0.0, time.monotonic()

    def read(self) -> float:
        now = time.monotonic()
        self._seconds += min(now - self._read_at, LONGEST_STEP)
        self._read_at = now
        return self._seconds


class Reminder:
    """Logs a lasting trouble, throttled by the real clock."""

    def __init__(self, event: str) -> None:
        self._event, self._throttle = event, Throttle(REMIND_EVERY)

    def warn(self, text: str) -> bool:
        if due := self._throttle.allow(time.monotonic()):
            logging.getLogger("ncmad").warning(text, extra={"event": self._event})
        return due


def persist(step: Callable[[], _Result], timeout: float = math.inf) -> _Result:
    """Repeats a step of start-up while the system error behind its `InputError` may pass."""
    waited, held, reminder = Stopwatch(), Stopwatch(), Reminder("waiting")
    while True:
        try:
            return step()
        except InputError as error:
            cause = error.__context__
            number = cause.errno if isinstance(cause, OSError) else None
            if number in _PASSING or isinstance(cause, socket.gaierror):
                held = Stopwatch()
            elif number not in _HELD:
                raise
            elif held.read() > HELD_SECONDS:
                raise (error if number == errno.EAGAIN else RunError(str(error))) from None
            if waited.read() > timeout:
                raise RunError(f"timed out after {timeout:g} s: {error}") from None
            reminder.warn(f"{error}; still trying")
        time.sleep(_RETRY_EVERY)
