"""The daemons of a live run, as child processes that cannot outlive it."""

import json
import os
import selectors
import signal
import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ncmad.daemon.host import LIFELINE
from ncmad.daemon.observers.record import from_json
from ncmad.daemon.waiting import Stopwatch
from ncmad.errors import InputError, RunError

START_SECONDS = 60.0
_STOP_SECONDS = 4.0
_RECORD_LAG_SECONDS = 0.5


@dataclass
class Child:
    name: str
    process: subprocess.Popen[bytes]
    lifeline: int
    pipes: int = 3
    address: str = ""
    complaint: str = ""
    first_error: str = ""
    has_started: bool = False
    is_ready: bool = False
    """Whether it waits for time zero, or the sink takes its live traffic."""
    stopping: bool = False

    @property
    def ended(self) -> bool:
        return not self.pipes


@dataclass
class _Pipe:
    child: Child
    take: Callable[[str], None]
    unfinished: bytearray = field(default_factory=bytearray)


class Children:
    """Passes on each line of their records, and each warning and error that they log.

    With `sched_batch`, the daemons do not preempt each other at every datagram. That is worth 15%
    of goodput when they share two cores, but would add jitter to a slot clock. With `apart`, they
    get none of the terminal's signals. All inherit the descriptors in `shared`.
    """

    def __init__(
        self,
        record: Callable[[dict[str, Any]], None],
        warn: Callable[[str], None],
        sched_batch: bool,
        apart: bool = False,
        shared: Sequence[int] = (),
    ) -> None:
        self._process_group, self._shared = 0 if apart else None, shared
        self._record, self._warn, self._sched_batch = record, warn, sched_batch
        self._selector = selectors.DefaultSelector()
        self._children: list[Child] = []
        self._under_way = False

    def start(
        self,
        name: str,
        words: Sequence[str],
        reads_stdin: bool = False,
        environment: Mapping[str, str] | None = None,
    ) -> Child:
        theirs, ours = os.pipe()
        pipes = [os.pipe() for _ in range(3)]
        out, log, record = (writing for _, writing in pipes)
        common = ["--record", f"/dev/fd/{record}", "--log-level", "warning", "--log-json"]
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "ncmad", words[0], *common, *words[1:]],
            stdin=None if reads_stdin else subprocess.DEVNULL, stdout=out, stderr=log,
            pass_fds=[record, theirs, *self._shared], process_group=self._process_group,
            env={**os.environ, **(environment or {}), LIFELINE: str(theirs), "NOTIFY_SOCKET": ""},
        )  # fmt: skip
        os.close(theirs)
        self._children.append(child := Child(name, process, ours))
        if self._sched_batch:
            with suppress(AttributeError, OSError):
                os.sched_setscheduler(process.pid, os.SCHED_BATCH, os.sched_param(0))
        takers: list[Callable[[str], None]]
        takers = [partial(take, child) for take in (self._printed, self._logged, self._recorded)]
        for (reading, writing), take in zip(pipes, takers, strict=True):
            os.close(writing)
            self._selector.register(reading, selectors.EVENT_READ, _Pipe(child, take))
        return child

    def _printed(self, child: Child, line: str) -> None:
        child.address = line.removeprefix("listening on ")

    def _logged(self, child: Child, line: str) -> None:
        if not line.startswith("{"):
            child.complaint = line.removeprefix("ncmad: ")
            return
        entry = json.loads(line)
        if entry["level"] == "warning" and child.stopping:
            return
        if entry["event"] == "failed":
            child.first_error = child.first_error or entry["message"]
        if (child.name, entry["event"]) != ("sink", "refused"):  # the source says so too
            self._warn(f"{child.name}: {entry['message']}")

    def _recorded(self, child: Child, line: str) -> None:
        self._record(entry := from_json(line))
        self._under_way |= entry["event"] == "start"
        child.has_started = True
        child.is_ready |= entry["event"] in ("ready", "accepted")

    def tell_time_zero(self, zero: float) -> None:
        for child in self._children:
            with suppress(BrokenPipeError):  # `wait` says why it has gone
                os.write(child.lifeline, repr(zero).encode())

    def _read(self, seconds: float) -> None:
        for key, _ in self._selector.select(seconds):
            pipe: _Pipe = key.data
            if not (data := os.read(key.fd, 1 << 16)):
                self._selector.unregister(key.fd)
                os.close(key.fd)
                pipe.child.pipes -= 1
            *lines, pipe.unfinished = (pipe.unfinished + data).split(b"\n")
            for line in filter(None, lines):
                pipe.take(line.decode(errors="replace"))

    def wait(self, done: Callable[[], bool], seconds: float = float("inf")) -> None:
        """Follows the children until `done`. Any of them failing is an error.

        When a source fails, the others may finish, unless the sink is still waiting for it.
        """
        waited, failed_at = Stopwatch(), float("inf")
        while not done():
            if (now := waited.read()) > seconds:
                raise RunError(f"a daemon did not answer within {seconds:g} s")
            self._read(0.1)
            for child in self._failed():
                if child.process.returncode != 1 or not child.name.startswith("source"):
                    raise self._failure(child)
                failed_at = min(failed_at, now)
            if not self._under_way and now > failed_at + _RECORD_LAG_SECONDS:
                break
        if failed := self._failed():
            for child in failed[1:]:
                self._warn(str(self._failure(child)))
            raise self._failure(failed[0])

    def _failed(self) -> list[Child]:
        ended = (child for child in self._children if child.ended)
        return [c for c in ended if c.process.wait() or not c.name.startswith("source")]

    def _failure(self, child: Child) -> Exception:
        if (status := child.process.returncode) < 0:
            names = {number.value: number.name for number in signal.Signals}
            return RunError(f"{child.name} was killed by {names.get(-status, -status)}")
        cause = f"{child.name}: {child.complaint or 'stopped unexpectedly'}"
        if status == 2:
            return InputError(cause)
        if child.first_error and child.first_error in cause:  # that line has been passed on
            return RunError(f"{child.name}: not everything was stored", {"error": cause})
        return RunError(cause)

    def listen(self, name: str, *words: str) -> str:
        child = self.start(name, [name, "--listen", "127.0.0.1:0", *words])
        self.wait(lambda: bool(child.address), START_SECONDS)
        return child.address

    def close(self) -> None:
        """Stops them in the reverse order of their start, and reads their last lines."""
        for child in self._children:
            child.stopping = True
        waited = Stopwatch()
        try:
            for child in reversed(self._children):
                child.process.terminate()
                while not child.ended and waited.read() < _STOP_SECONDS:
                    self._read(0.05)
        finally:
            for child in self._children:
                child.process.kill()
                child.process.wait()
                os.close(child.lifeline)
            for descriptor in list(self._selector.get_map()):
                with suppress(OSError):
                    os.close(descriptor)  # type: ignore[arg-type]
            self._selector.close()
