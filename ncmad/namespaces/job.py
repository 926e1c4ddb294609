"""The user's command: its terminal, its signals and its exit status."""

import math
import os
import signal
import subprocess
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress

_PASSED_ON = signal.SIGINT, signal.SIGQUIT, signal.SIGTERM, signal.SIGHUP
_GRACE_SECONDS = 2.0  # for the command to end by itself; an interactive shell ignores SIGTERM
_SI_KERNEL = 0x80  # as for a key on the terminal, whose signal goes to a whole process group
_BY_SIGNAL = 128  # plus the signal's number: a status as shells give it
_TERMINAL = 0


def _is_in_foreground() -> bool:
    try:
        return os.tcgetpgrp(_TERMINAL) == os.getpgrp()
    except OSError:
        return False


class Job:
    """While it runs, signals to this process are passed on to it.

    With `takes_terminal`, it becomes the terminal's foreground job if this process is. A shell
    needs that: it cannot name our process group, which began outside its PID namespace.
    """

    def __init__(
        self, words: Sequence[str], environment: Mapping[str, str], takes_terminal: bool
    ) -> None:
        self._has_group = self._has_terminal = takes_terminal and _is_in_foreground()
        self._signals = set(_PASSED_ON)
        if signal.getsignal(signal.SIGHUP) is signal.SIG_IGN:  # as under nohup
            self._signals.remove(signal.SIGHUP)
        self._mask = signal.pthread_sigmask(signal.SIG_BLOCK, {*self._signals, signal.SIGTTOU})
        self._kill_at, self._last_signal = math.inf, 0
        self.status: int | None = None
        try:
            self._process = subprocess.Popen(
                words, env=environment, close_fds=False, preexec_fn=self._prepare
            )
        except OSError:
            self._take_back()
            raise

    def _prepare(self) -> None:
        if self._has_terminal:
            os.setpgid(0, 0)
            os.tcsetpgrp(_TERMINAL, os.getpid())
        signal.pthread_sigmask(signal.SIG_SETMASK, self._mask)

    def _send(self, number: int) -> None:
        with suppress(ProcessLookupError):
            (os.killpg if self._has_group else os.kill)(self._process.pid, number)

    def _suspend(self) -> None:
        """After Ctrl-Z, the caller's shell must see its own job stop."""
        os.killpg(0, signal.SIGTSTP)
        self._has_terminal = False
        self._pass_terminal_on()
        self._send(signal.SIGCONT)

    def _pass_terminal_on(self) -> None:
        """After `fg`, which sends no signal to a job that runs in the background."""
        if self._has_group and not self._has_terminal and _is_in_foreground():
            os.tcsetpgrp(_TERMINAL, self._process.pid)
            self._has_terminal = True

    def has_ended(self) -> bool:
        """Poll this often, since it also passes on signals and the terminal."""
        self._pass_terminal_on()
        while self.status is None and (caught := signal.sigtimedwait(self._signals, 0)):
            if caught.si_code != _SI_KERNEL or caught.si_signo == signal.SIGHUP:
                self._send(caught.si_signo)
                self._kill_at = min(self._kill_at, time.monotonic() + _GRACE_SECONDS)
                self._last_signal = caught.si_signo
            elif self._has_group:
                self._send(caught.si_signo)
        if (status := self._process.poll()) is not None:
            self.status = status if status >= 0 else _BY_SIGNAL - status
        elif time.monotonic() >= self._kill_at:
            self.status = _BY_SIGNAL + self._last_signal
        elif self._has_group and self._has_stopped():
            self._suspend()
        return self.status is not None

    def _has_stopped(self) -> bool:
        try:
            return bool(os.waitid(os.P_PID, self._process.pid, os.WSTOPPED | os.WNOHANG))
        except ChildProcessError:  # it has just ended
            return False

    def _take_back(self) -> None:
        with suppress(OSError):  # the terminal has hung up
            if self._has_terminal:
                os.tcsetpgrp(_TERMINAL, os.getpgrp())
        while signal.sigtimedwait(self._signals, 0):  # they were meant for the command
            pass
        signal.pthread_sigmask(signal.SIG_SETMASK, self._mask)

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        self._take_back()
