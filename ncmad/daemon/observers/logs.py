"""Logs: one safe line for each record, as text or JSON, and never a flood."""

import json
import logging
import sys
from datetime import UTC, datetime
from typing import Any

from ncmad.daemon.host import Observer
from ncmad.errors import printable
from ncmad.protocol.machine import Event, Machine

LINES_IN_A_BURST, LINES_PER_SECOND = 20, 2.0
_HINTS = {
    "key": "a peer uses a key and this side does not, or the other way round",
    "authentication": "a peer has another key, or its datagrams are damaged",
    "version": "a peer speaks another version of the protocol",
    "checksum": "datagrams arrive damaged",
    "limit": "a limit was reached",
}
_DROP_REPORT_SECONDS = 10.0
_log = logging.getLogger("ncmad")


class RateLimit(logging.Filter):
    """A token bucket for each kind of line. The next line that passes says what was left out."""

    def __init__(self) -> None:
        super().__init__()
        self._buckets: dict[object, tuple[float, float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        kind = getattr(record, "event", (record.pathname, record.lineno))
        tokens, since, omitted = self._buckets.get(kind, (LINES_IN_A_BURST, record.created, 0))
        tokens = min(LINES_IN_A_BURST, tokens + max(0, record.created - since) * LINES_PER_SECOND)
        passes = tokens >= 1
        self._buckets[kind] = tokens - passes, record.created, 0 if passes else omitted + 1
        if passes and omitted:
            record.msg = f"{record.msg} ({omitted} similar lines left out)"
        return passes


class _Text(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        level = "" if record.levelno <= logging.INFO else f"{record.levelname.lower()}: "
        return f"{self.formatTime(record, '%H:%M:%S')} {level}{printable(record.msg)}"


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "event": getattr(record, "event", "log"),
            "message": record.msg,
        }
        return json.dumps(getattr(record, "fields", {}) | line)


def start_logging(level: str, as_json: bool) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Json() if as_json else _Text())
    handler.addFilter(RateLimit())
    _log.handlers, _log.propagate = [handler], False
    _log.setLevel(level.upper())


def plain_fields(event: Event) -> dict[str, Any]:
    return {key: value for key, value in event.fields.items() if key != "entry"}


class EventLog(Observer):
    def __init__(self, machine: Machine) -> None:
        self._machine = machine
        self._reported: dict[str, tuple[int, float]] = {}

    def event(self, event: Event) -> None:
        if event.text and _log.isEnabledFor(event.level):
            extra = {"event": event.kind, "fields": plain_fields(event)}
            _log.log(event.level, event.text, extra=extra)

    def tick(self, now: float) -> None:
        for reason, hint in _HINTS.items():
            seen, quiet_until = self._reported.get(reason, (0, now))
            if (count := self._machine.drops[reason] - seen) and now >= quiet_until:
                self._reported[reason] = seen + count, now + _DROP_REPORT_SECONDS
                _log.warning(f"dropped {count} datagrams: {hint}", extra={"event": "drops"})
