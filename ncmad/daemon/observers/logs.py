"""Logs: one safe line for each record, as text or JSON, and never a flood."""

import json
import logging
import sys
import time
from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime

from ncmad.daemon.host import Observer
from ncmad.daemon.priority import journal_prefix
from ncmad.daemon.waiting import Reminder
from ncmad.errors import printable
from ncmad.limits import MAX_REMEMBERED_TROUBLES
from ncmad.protocol.events import Event
from ncmad.protocol.machine import Machine
from ncmad.throttle import Throttle

LINES_IN_A_BURST, LINES_PER_SECOND = 20, 2.0
_HINTS = {
    "key": "a peer uses a key and this side does not, or the other way round",
    "authentication": "a peer has another key, or its datagrams are damaged",
    "version": "a peer speaks another version of the protocol",
    "checksum": "datagrams arrive damaged",
    "malformed": "they do not parse (is something else sending to this port?)",
    "protocol": "a peer breaks the protocol (does an address name the wrong daemon?)",
    "send_queue": "the system takes them more slowly than they are made",
    "slow_link": "they waited too long for a link that has slowed down, or is losing them",
    "limit": "a limit was reached",
    "overload": "more is offered than the channel carries in time, or nothing reaches the sink",
    "unconfirmed": "they were on their way when the stream ended, and may have arrived",
    "stopped": "they were still waiting when the source stopped",
    "forward": "they could not be sent on, or their receiver refused them",
    "bad_packet": "they are not well-formed IP packets",
    "spoofed": "their source address is not their sender's, by --route",
    "no_route": "no --route covers their destination",
    "return_queue": "more is sent back to a source than its links carry",
    "device": "the TUN device did not take them",
    "record": "a record or a trace cannot be written as fast as it grows",
    "radio_overflow": "the radio's results overflowed the socket's buffer",
    "radio_malformed": "the radio's results have the wrong length, or a column outside the field",
    "radio_stale": "the radio names slots that were never sent, or too long ago",
    "radio_wrong": "the radio's packets are not the combinations that their columns name",
}
_log = logging.getLogger("ncmad")


class RateLimit(logging.Filter):
    """A throttle for each kind of line. The next line that passes says what was left out."""

    def __init__(self) -> None:
        super().__init__()
        self._throttles: dict[object, Throttle] = {}
        self._omitted: Counter[object] = Counter()

    def filter(self, record: logging.LogRecord) -> bool:
        kind = getattr(record, "event", (record.pathname, record.lineno))
        if kind in ("failed", "skipped"):  # each names one of the user's own files, once
            return True
        if kind == "drops":  # throttled where they are counted; leaving one out would lose a count
            return True
        burst = LINES_IN_A_BURST
        # The sink also names each file once, but how many there are is up to its peers.
        is_news = record.levelno > logging.DEBUG
        if kind == "refused" and is_news and "name" in getattr(record, "fields", ()):
            kind, burst = "refused file", MAX_REMEMBERED_TROUBLES
        throttle = self._throttles.setdefault(kind, Throttle(1 / LINES_PER_SECOND, burst))
        if not throttle.allow(time.monotonic()):
            self._omitted[kind] += 1
            return False
        if omitted := self._omitted.pop(kind, 0):
            record.msg = f"{record.msg} ({omitted} similar lines left out)"
        return True


class _Text(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        level = "" if record.levelno <= logging.INFO else f"{record.levelname.lower()}: "
        start = journal_prefix(record.levelname.lower())  # the journal has its own clock
        return f"{start or self.formatTime(record, '%H:%M:%S ')}{level}{printable(record.msg)}"


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "event": getattr(record, "event", "log"),
            "message": record.msg,
        }
        return journal_prefix(line["level"]) + json.dumps(getattr(record, "fields", {}) | line)


def start_logging(level: str, as_json: bool) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Json() if as_json else _Text())
    handler.addFilter(RateLimit())
    logging.raiseExceptions = False  # a log that cannot be written loses lines, and no more
    _log.handlers, _log.propagate = [handler], False
    _log.setLevel(level.upper())


class EventLog(Observer):
    def __init__(self, machine: Machine) -> None:
        self._machine = machine
        self._reported: Counter[str] = Counter()
        self._reminders = {reason: Reminder("drops") for reason in _HINTS}

    def event(self, event: Event) -> None:
        if event.text and _log.isEnabledFor(event.level):
            extra = {"event": event.kind, "fields": event.fields}
            _log.log(event.level, event.text, extra=extra)

    def _unreported(self) -> Iterator[tuple[str, int, str]]:
        for reason, hint in _HINTS.items():
            if count := self._machine.drops[reason] - self._reported[reason]:
                things = "lines" if reason == "record" else "datagrams"
                yield reason, count, f"dropped {count} {things}: {hint}"

    def tick(self, now: float) -> None:
        for reason, count, text in self._unreported():
            if self._reminders[reason].warn(text):
                self._reported[reason] += count

    def close(self, now: float) -> None:
        """What the throttles have held back is told now, so that the log adds up."""
        for reason, count, text in self._unreported():
            _log.warning(text, extra={"event": "drops"})
            self._reported[reason] += count
