"""Records of a run, in JSON Lines, and the phy's trace. docs/formats.md describes both."""

import json
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TextIO

import msgspec

from ncmad import __version__
from ncmad.daemon.assembly import Daemon
from ncmad.daemon.host import Observer
from ncmad.errors import InputError, RunError
from ncmad.limits import MAX_UNWRITTEN_LINES
from ncmad.protocol.events import Event
from ncmad.protocol.machine import Machine

FORMAT, VERSION = "ncmad-record", 1
_SLOW_TOTALS_SECONDS = 5.0
_FOR_EACH_MESSAGE = frozenset(("delivered", "stored", "block", "generation"))
_ONLY_METRICS = "by_source", "slot_seconds"  # a record has these in its events and its header


def open_text(path: Path, mode: str) -> TextIO:
    try:
        return open(path, mode, encoding="utf-8", newline="")  # type: ignore[return-value]
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def open_record(path: Path) -> tuple[TextIO, str]:
    """Opens it to append, and gives what to write first: a crash may have torn its last line."""
    file = open_text(path, "a")
    return file, "\n" if file.seekable() and file.tell() else ""


@contextmanager
def writing(path: object) -> Iterator[None]:
    """Names the file, which the error of a failed write does not."""
    try:
        yield
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror}") from None


def header(daemon: str, settings: dict[str, Any]) -> dict[str, Any]:
    identity = {"format": FORMAT, "version": VERSION, "ncmad": __version__}
    return {"event": "header", "daemon": daemon, "t": 0, **identity, **settings}


def as_json(line: dict[str, Any]) -> str:
    """One line, in ASCII. A message's own lines come by the thousand, and skip the slow encoder."""
    if line["event"] in _FOR_EACH_MESSAGE:
        with suppress(UnicodeError, TypeError):
            return msgspec.json.format(msgspec.json.encode(line), indent=0).decode("ascii")
    return json.dumps(line)


def from_json(text: str) -> Any:
    try:
        return msgspec.json.decode(text)
    except msgspec.DecodeError:  # only the slow decoder takes Infinity, and lone surrogates
        return json.loads(text)


class LineWriter(Observer):
    """Writes off the event loop. A failing or stuck disk loses lines, never the transfer."""

    def __init__(self, machine: Machine, file: TextIO) -> None:
        self._machine, self._file = machine, file
        self._lines: list[str] = []
        self._writing = self._failing = False

    def add(self, line: str) -> None:
        if len(self._lines) < MAX_UNWRITTEN_LINES:
            self._lines.append(line)
        else:
            self._machine.drops["record"] += 1

    def tick(self, now: float) -> None:
        if self._lines and not self._writing:
            text, self._lines, self._writing = "".join(self._lines), [], True
            self._machine.submit("record", lambda: self._write(text), self._written)

    def _write(self, text: str) -> None:
        try:
            with writing(self._file.name):
                self._file.write(text)
                self._file.flush()
        except RunError as error:
            if not self._failing:
                logging.getLogger("ncmad").error(f"{error}; it will be incomplete")
            self._failing = True
        else:
            self._failing = False

    def _written(self, _: None, now: float) -> None:
        self._writing = False

    def close(self, now: float) -> None:
        self._writing = False
        self.tick(now)
        self._machine.submit("record", self._close_file, lambda *_: None)

    def _close_file(self) -> None:
        with suppress(OSError):  # the write that failed has been logged
            self._file.close()


class RecordLines(Observer):
    """Makes a daemon's lines, with times that count from `zero`, and gives each to `take`."""

    def __init__(
        self, daemon: Daemon[Machine], zero: float, take: Callable[[dict[str, Any]], None]
    ) -> None:
        self._daemon, self._take = daemon, take
        self._zero = self._slow_at = zero
        self._totals: dict[str, Any] = {}
        self._slow_totals: dict[str, Any] = {}
        take(header(daemon.name, daemon.settings))

    def _line(self, kind: str, now: float, fields: dict[str, Any]) -> None:
        seconds = round(now - self._zero, 6)
        self._take({"event": kind, "daemon": self._daemon.name, "t": seconds, **fields})

    def event(self, event: Event) -> None:
        self._line(event.kind, event.time, event.fields)

    def tick(self, now: float) -> None:
        machine = self._daemon.machine
        totals = machine.totals() | {"drops": dict(machine.drops)}
        for key in _ONLY_METRICS:
            totals.pop(key, None)
        if totals != self._totals:
            self._line("totals", now, totals)
        if now >= self._slow_at:
            if (slow := self._daemon.slow_totals()) != self._slow_totals:
                self._line("totals", now, slow)
            self._slow_totals, self._slow_at = slow, now + _SLOW_TOTALS_SECONDS
        self._totals = totals

    def close(self, now: float) -> None:
        self._slow_at = now
        self.tick(now)


class Recorder(RecordLines):
    """Appends them to a file, so that a restart loses nothing."""

    def __init__(self, daemon: Daemon[Machine], path: Path) -> None:
        file, opening = open_record(path)
        self._writer = writer = LineWriter(daemon.machine, file)
        writer.add(opening)
        super().__init__(daemon, time.monotonic(), lambda line: writer.add(as_json(line) + "\n"))

    def tick(self, now: float) -> None:
        super().tick(now)
        self._writer.tick(now)

    def close(self, now: float) -> None:
        super().close(now)
        self._writer.close(now)
