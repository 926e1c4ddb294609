"""Ctrl-C, SIGTERM and SIGHUP all end a command in the same orderly way."""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager

_STOPPING = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_ECHO_SECONDS = 1.0


class Interruption:
    """Raises `KeyboardInterrupt` at each of those signals that is not ignored, as under nohup."""

    def __init__(self) -> None:
        self._at: float | None = None
        self._before = {number: signal.getsignal(number) for number in _STOPPING}

    @property
    def happened(self) -> bool:
        return self._at is not None

    def arm(self) -> None:
        for number, handler in self._before.items():
            if handler is not signal.SIG_IGN:
                signal.signal(number, self._raise)

    def _raise(self, *_: object) -> None:
        # A signal often comes twice, to the process and to its group. Let the clean-up finish.
        if self._at is None or time.monotonic() - self._at > _ECHO_SECONDS:
            self._at = time.monotonic()
            raise KeyboardInterrupt

    def disarm(self, exiting: bool) -> None:
        """Python's own handler would print a traceback from the interpreter's shutdown."""
        for number, handler in self._before.items():
            silent = exiting and handler is signal.default_int_handler
            signal.signal(number, signal.SIG_DFL if silent else handler)


@contextmanager
def signals_held() -> Iterator[None]:
    """For imports, where an exception from a handler may be swallowed."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, _STOPPING)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
