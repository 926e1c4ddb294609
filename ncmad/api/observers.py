"""The daemons' log, inside an application that configures logging itself."""

import logging
from dataclasses import replace

from ncmad.daemon.observers.logs import EventLog, RateLimit
from ncmad.errors import printable
from ncmad.protocol.events import Event
from ncmad.protocol.machine import Machine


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
