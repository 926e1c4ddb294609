"""The daemons' log and record, for a process whose logging is not ours and which lives on."""

import logging
from contextlib import suppress
from dataclasses import replace

from ncmad.daemon.observers.logs import EventLog, RateLimit
from ncmad.daemon.observers.record import Recorder
from ncmad.errors import printable
from ncmad.protocol.machine import Event, Machine


class GuestLog(EventLog):
    """Does what a daemon's handler does: a peer can neither forge a line nor flood the log."""

    def __init__(self, machine: Machine) -> None:
        super().__init__(machine)
        self._limit = RateLimit()

    def event(self, event: Event) -> None:
        if event.text and logging.getLogger("ncmad").isEnabledFor(event.level):
            line = {"msg": event.text, "levelno": event.level, "event": event.kind}
            if self._limit.filter(record := logging.makeLogRecord(line)):
                super().event(replace(event, text=printable(record.msg)))


class ClosingRecorder(Recorder):
    def close(self, now: float) -> None:
        super().close(now)
        self._machine.submit("record", self._close_file, lambda *_: None)

    def _close_file(self) -> None:
        with suppress(OSError):  # the write that failed has been logged
            self._file.close()
