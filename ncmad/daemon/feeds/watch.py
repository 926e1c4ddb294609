"""Sends each file that appears in a folder, once it is complete, and remembers what it has sent.

It polls, which also works on network file systems and misses nothing across a restart.
"""

import fcntl
import hashlib
import logging
import math
import os
import signal
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from ncmad.daemon.feeds.files import FileEntry, is_plain, walk
from ncmad.daemon.host import Observer
from ncmad.daemon.journal import Journal
from ncmad.errors import InputError
from ncmad.limits import MAX_WATCH_QUEUE
from ncmad.protocol.machine import Event
from ncmad.protocol.source.machine import Source

_POLL = 0.25
_FIRST_RETRY, _LAST_RETRY = 5.0, 3600.0
_UNFINISHED = (b".part", b".partial", b".tmp", b".crdownload", b"~")


def _wanted(child: os.DirEntry[bytes]) -> bool:
    hidden = child.name.startswith(b".") or child.name.endswith(_UNFINISHED)
    return not hidden and is_plain(child) and os.access(child.path, os.R_OK)


def _identity(entry: FileEntry) -> str:
    return hashlib.sha256(b"%d %d %s" % (entry.size, entry.modified, entry.name)).hexdigest()[:32]


def _has_writer(path: bytes) -> bool:
    """Linux refuses a read lease on a file that is open for writing. Only owners may ask."""
    if sys.platform != "linux":
        return False
    try:
        with open(path, "rb", 0) as file:
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)  # the default, SIGIO, would kill us
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


@dataclass
class _Candidate:
    due: float
    pause: float = _FIRST_RETRY


class Watcher(Observer):
    """All its state belongs to the "watch" lane."""

    def __init__(self, source: Source, folder: Path, state: Path | None, settle: float) -> None:
        if not folder.is_dir():
            raise InputError(f"{folder}: not a folder")
        self._source, self._folder, self._settle = source, folder, settle
        self._journal = Journal((state or folder) / f".ncmad-{source.name.casefold()}.sent")
        try:
            self._journal.path.parent.mkdir(parents=True, exist_ok=True)
            self._sent = {str(line.get("sent")) for line in self._journal.read()}
            self._journal.append([])
        except OSError as error:
            advice = "name a writable folder with --state"
            raise InputError(f"{self._journal.path}: {error.strerror}; {advice}") from None
        self._candidates: dict[str, _Candidate] = {}
        self._scan_at = -math.inf

    def tick(self, now: float) -> None:
        if now >= self._scan_at and (room := MAX_WATCH_QUEUE - len(self._source.outbox)) > 0:
            self._scan_at, started = math.inf, now

            def done(entries: list[FileEntry], now: float) -> None:
                self._scan_at = now + max(_POLL, 4 * (now - started))
                self._source.offer(entries, now)

            self._source.submit("watch", lambda: self._scan(room), done)

    def _scan(self, room: int) -> list[FileEntry]:
        try:
            found = walk(bytes(self._folder), b"", _wanted)
            present = {_identity(entry): entry for entry in found if entry.kind != "folder"}
        except OSError as error:
            if not self._folder.is_dir():
                logging.getLogger("ncmad").warning(f"{self._folder}: {error.strerror}")
            return []  # something went away in the middle; the next scan will do
        if len(self._sent) > 2 * len(present) + 1000:
            self._sent &= present.keys()
            self._remember(sorted(self._sent), afresh=True)
        now, ready = time.monotonic(), list[FileEntry]()
        self._candidates = {
            identity: self._candidates.get(identity) or _Candidate(now + self._settle)
            for identity in present
            if identity not in self._sent
        }
        for identity, candidate in self._candidates.items():
            entry = present[identity]
            if now >= candidate.due and len(ready) < room and not _has_writer(entry.path):
                candidate.due = math.inf
                try:
                    entry.validate()
                    ready.append(entry)
                except InputError as error:
                    logging.getLogger("ncmad").error(f"not sending a file: {error}")
        return ready

    def _remember(self, identities: list[str], afresh: bool = False) -> None:
        lines = [{"sent": identity} for identity in identities]
        try:
            self._journal.rewrite(lines) if afresh else self._journal.append(lines, durably=True)
        except OSError as error:
            text = f"{self._journal.path}: {error.strerror}; a restart will send some files again"
            logging.getLogger("ncmad").error(text)

    def event(self, event: Event) -> None:
        if isinstance(entry := event.fields.get("entry"), FileEntry):
            identity, sent = _identity(entry), event.kind == "delivered"
            self._source.submit("watch", lambda: self._ended(identity, sent), lambda *_: None)

    def _ended(self, identity: str, sent: bool) -> None:
        if sent:
            self._sent.add(identity)
            self._remember([identity])
        elif candidate := self._candidates.get(identity):
            candidate.due = time.monotonic() + candidate.pause
            candidate.pause = min(2 * candidate.pause, _LAST_RETRY)
